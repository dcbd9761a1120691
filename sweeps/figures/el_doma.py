"""Pictures of the results of El-Doma (2009). The paper has none, so the rates and the numbers are ours."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import brentq

import jaxpop
from jaxpop.papers import el_doma as paper
from jaxpop.plot._bifurcation import _draw_branch
from jaxpop.plot._style import BLUE, GREEN, GREY, PALE, VERMILION, line, panels


def equilibria() -> Figure:
    """Theorems 2.1 and 3.2, for adults that breed better in company."""
    model = jaxpop.models.size_structured(
        {"max_size": 6.0, "maturation_size": 2.0},
        growth="(1 - s / 10) / (1 + 0.02 * J + 0.005 * A)",
        mortality="0.15 + 0.01 * A * exp(-s) + 0.001 * J",
        fertility="0.04 * s * (1 + 0.3 * A) / (1 + 0.05 * A + 0.01 * J)",
    )
    juveniles, adults = np.linspace(0, 36, 24), np.linspace(0, 40, 24)
    offspring = paper.net_reproduction(model, None, juveniles, adults[:, None])
    figure, (plane, real) = panels(2)
    contours = plane.contour(juveniles, adults, offspring, [0.5, 0.75, 1.25], colors=GREY, linewidths=0.6)
    plane.clabel(contours, fontsize=8)
    plane.clabel(plane.contour(juveniles, adults, offspring, [1], colors="black"), fmt="R = %g", manual=[(14, 33)])
    plane.set(xlabel="juveniles J", ylabel="adults A", title="Net reproduction R(J, A)")

    roots = np.linspace(-0.1, 0.4, 60)
    for state in jaxpop.stability(model, roots=2).equilibria:
        colour, dashes, word = (BLUE, "-", "stable") if state.stable else (VERMILION, "--", "unstable")
        index = paper.instability_index(model, None, state.totals)
        plane.plot(state.totals["J"], state.totals["A"], "o", color=colour, zorder=3)
        side = 1 - paper.characteristic(model, None, roots, state.totals).real
        real.plot(roots, side, dashes, color=colour, label=f"{word}, Ξ = {index:.2f}".replace("-", "−"))
        found = state.roots[(state.roots.imag == 0) & (state.roots.real > roots[0])].real
        real.plot(found, np.ones_like(found), "x", color="black", zorder=3)
    real.plot([], [], "x", color="black", label="roots from jaxpop.stability")
    real.axhline(1, color=GREY, linewidth=0.6)
    real.axvline(0, color=GREY, linewidth=0.6)
    real.set(xlabel="real λ", ylabel="right side of (11)", title="Equation (11) at both equilibria")
    real.legend(frameon=False)
    return figure


def _model(fertility: str, **params: float) -> jaxpop.Model:
    params = {"max_size": math.inf, "maturation_size": 1.5, **params}
    return jaxpop.models.size_structured(params, growth=1, mortality=0.5, fertility=fertility)


def _critical_size(ax: Axes) -> None:
    model, sizes = _model("20 / (1 + alpha * J + A)", alpha=1.0), np.linspace(0, 2.1, 13) ** 2
    for index, alpha in enumerate((0.25, 1, 4)):
        bounds = [paper.stability_condition(model, {"alpha": alpha, "maturation_size": size}).bound for size in sizes]
        ax.plot(sizes, bounds, label=f"α = {alpha}", **line(index))
        ax.plot(paper.critical_maturation_size(model, {"alpha": alpha}), 1, "o", color=line(index)["color"])
    ax.axhspan(0, 1, color=PALE, label="B1 holds")
    ax.set(xlabel="maturation size", ylabel="left side of B1", ylim=(0, None))
    ax.set_title("Example 1: 20 / (1 + α J + A), and T*")


def _steep_crowding(ax: Axes) -> None:
    model = _model("exp(log_b - 0.01 * A)", log_b=1.0)
    diagram = jaxpop.bifurcate(model, None, "log_b", (-1, 8))
    for branch in diagram.branches:
        _draw_branch(ax, branch, "P")
    for point in diagram.points:
        if point.type == "hopf":
            ax.plot(point.parameter, point.totals["P"], "D", color=GREEN, label="Hopf")
    (first,) = (point.parameter for point in diagram.points if point.type == "branch")
    last = brentq(lambda value: paper.stability_condition(model, {"log_b": value}).bound - 1, 1.5, 3, xtol=1e-3)
    ax.axvspan(first, last, color=PALE, label="B1 holds")
    ax.set(xlabel="ln b", ylabel="P at equilibrium", title="Example 2: b exp(−A / 100)")


def _closed_form(ax: Axes, fertility: str, formula: Callable, title: str) -> None:
    model, sizes = _model(fertility), np.linspace(0.1, 4.6, 46)
    exact = [formula(model, {"maturation_size": size}) for size in sizes]
    general = [jaxpop.equilibria(model, {"maturation_size": size}) for size in sizes[::5]]
    for index, total in enumerate("JA"):
        ax.plot(sizes, [each[total] for each in exact], label=total, **line(index))
    found = [[each[total][0] for total in "JA"] for each in general]
    ax.plot(np.repeat(sizes[::5], 2), np.ravel(found), "o", color="black", markersize=3, label="jaxpop.equilibria")
    bounds = [
        paper.stability_condition(model, {"maturation_size": size}, at).bound
        for size, at in zip(sizes, exact, strict=True)
    ]
    if min(bounds) < 0.999:
        ax.axvspan(0, np.interp(1, bounds, sizes), color=PALE, label="B1 holds")
    ax.set(xlabel="maturation size", ylabel="number at equilibrium", title=title, xlim=(0, None), ylim=(0, None))


def examples() -> Figure:
    """Examples 1 to 4, each titled with its fertility. Growth is 1 and mortality is 0.5."""
    figure, axes = panels(4)
    _critical_size(axes[0])
    _steep_crowding(axes[1])
    _closed_form(axes[2], "200 / (J + A)", paper.inverse_sum_equilibrium, "Example 3: 200 / (J + A)")
    _closed_form(axes[3], "200 / (J * A)", paper.inverse_product_equilibrium, "Example 4: 200 / (J A)")
    for ax in axes:
        distinct = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        ax.legend(distinct.values(), distinct.keys(), fontsize="small")
    return figure


FIGURES: dict[str, Callable[[], Figure]] = {"el_doma_equilibria": equilibria, "el_doma_examples": examples}
