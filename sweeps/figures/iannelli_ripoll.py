"""The figures of Iannelli and Ripoll, and the stability map they left open. The numbers are ours."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxpop
from jaxpop.papers import iannelli_ripoll as paper
from jaxpop.plot._bifurcation import _draw_branch
from jaxpop.plot._style import BLUE, GREY, VERMILION, line, panels

STUDY = Path(__file__).parents[1] / "two_sex.toml"


@cache
def _basic() -> jaxpop.Model:
    return jaxpop.models.two_sex({"b": 1.2}, competition=1, density="12 * (1 - a / max_age)^2")


def equilibria() -> Figure:
    """Figures 1 to 3."""
    figure, (alone, crowded, factors) = panels(3, size=(4.0, 3.4))
    competing = jaxpop.models.two_sex({"theta": 2})
    for ax, model, largest, title in (
        (alone, _basic(), 4, "Figure 1: no competition"),
        (crowded, competing, 8, "Figure 2: competition"),
    ):
        per_b = float(jaxpop.reproduction_number(model, {"b": 1.0}))
        # Towards R0 = 1 the branch runs off to infinity, so it is followed only where it is in view.
        for branch in jaxpop.bifurcate(model, None, "b", (1.1 / per_b, largest / per_b)).branches:
            drawn = len(ax.lines)
            _draw_branch(ax, branch, "S")
            for curve in ax.lines[drawn:]:
                curve.set_xdata(per_b * np.asarray(curve.get_xdata()))
        ax.plot([0, 1.1], [0, 0], color=BLUE, linewidth=2)
        ax.axvline(paper.threshold(model).R0, color=GREY, linewidth=0.8, label="1 / M")
        ax.set(xlabel="R0", ylabel="males S at equilibrium", title=title, xlim=(0, largest), ylim=(-3, 130))
    handles, labels = alone.get_legend_handles_labels()
    distinct = dict(zip(labels, handles, strict=True))
    alone.legend(distinct.values(), distinct.keys(), frameon=False, loc="upper right")

    least, males = paper.threshold(competing), np.linspace(0, 150, 200)
    mating = competing.rates["mating"](competing.params | {"S": males})
    competition = competing.rates["competition"](competing.params | {"P": males * least.P / least.S})
    for index, (name, values) in enumerate(
        {"their product": mating * competition, "mating Φ": mating, "competition Ψ": competition}.items()
    ):
        factors.plot(males, values, label=name, **line(index))
    factors.plot(least.S, 1 / least.R0, "ko")
    factors.annotate("M", (least.S, 1 / least.R0), (0, -15), textcoords="offset points", ha="center")
    factors.set(xlabel="males S", title="Figure 3: the two factors", ylim=(0, 1.02))
    factors.legend(frameon=False, loc="center right")
    return figure


def growth() -> Figure:
    """Theorem 6 and (24)."""
    model, times, ages = _basic(), np.linspace(0, 60, 121), np.linspace(0, 10, 200)
    figure, (births, profiles) = panels(2)
    rate = float(jaxpop.growth_rate(model))
    births.semilogy(times, paper.renewal(model, None, times)["births"], label="renewal system (8)", **line(0))
    births.semilogy(times, paper.amplitude(model) * np.exp(rate * times), label="b0 exp(α t)", **line(1))
    births.set(xlabel="time", ylabel="births", title="Growth once mates abound")
    births.legend(frameon=False)

    shown = [0, 4, 15, 100]
    for index, profile in enumerate(paper.profile_form(model, None, shown, ages).profile):
        profiles.plot(ages, profile, label=f"t = {shown[index]}", **line(index))
    limit = jaxpop.stable_profile(model, None, ages[::12])["density"]
    profiles.plot(ages[::12], limit, "k.", label="limit (19)")
    profiles.set(xlabel="age", ylabel="density / P", title="The profile of (16)")
    profiles.legend(frameon=False)
    return figure


def stability() -> Figure:
    """The larger equilibrium, over fertility and the sharpness of competition."""
    study = jaxpop.load(STUDY)
    figure = jaxpop.plot.sweep(jaxpop.sweep(study.model, **study.sweep), "equilibrium_stable")
    thetas = np.asarray(study.sweep["grid"]["theta"])
    per_b = float(jaxpop.reproduction_number(study.model, {"b": 1.0}))
    (ax,) = figure.axes
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.plot([paper.threshold(study.model, {"theta": theta}).R0 / per_b for theta in thetas], thetas, "k")
    ax.set(**limits, xlabel="fertility b", ylabel="sharpness of competition θ")
    ax.set_title("The larger equilibrium. The line is R0 = 1 / M", size=10)
    figure.set_size_inches(6.4, 4.4)
    return figure


def persistence() -> Figure:
    """The counterexample to proposition 7."""
    model = jaxpop.load(STUDY).model.replace(density="where(4 <= a <= 5, 100, 0)")
    figure, (ax,) = panels(1, size=(7.5, 3.0))
    times = np.linspace(0, 500, 1001)
    for b, colour in ((25, BLUE), (24, VERMILION)):
        name = f"b = {b}, R0 = {jaxpop.reproduction_number(model, {'b': b}):.2f}"
        ax.plot(times, paper.renewal(model, {"b": b}, times, rtol=1e-3)["P"], color=colour, linewidth=0.8, label=name)
    ax.set(xlabel="time", ylabel="P", title=f"Two runs below 1 / M = {paper.threshold(model).R0:.2f}", ylim=(0, None))
    ax.legend(frameon=False, ncols=2)
    return figure


def cycles() -> Figure:
    """The branch of cycles that outlives both equilibria."""
    diagram = jaxpop.bifurcate(jaxpop.load(STUDY).model, None, "b", (23.5, 29), cycles=True)
    figure = jaxpop.plot.bifurcation(diagram)
    figure.axes[0].set_xlabel("fertility b")
    return figure


FIGURES: dict[str, Callable[[], Figure]] = {
    f"iannelli_ripoll_{maker.__name__}": maker for maker in (equilibria, growth, stability, persistence, cycles)
}
