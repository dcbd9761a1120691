"""The figures of Calsina and Ripoll (2007). The rates are those of their section 7.2, and the numbers are ours."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import jaxpop
from jaxpop import shapes
from jaxpop.core.rate import Rate
from jaxpop.papers import calsina_ripoll as paper
from jaxpop.plot._bifurcation import _draw_branch
from jaxpop.plot._style import BLUE, GREY, PALE, VERMILION, line, panels

EXPONENTIAL, HEAVISIDE = shapes.exponential_sex_change("mean_age"), shapes.heaviside_sex_change("mean_age")


def _model(
    law: Rate, fertility: str = "0.3 + 0.2 * a * exp(-0.5 * a)", efficiency: str = "0.5 + 0.3 * a * exp(-0.3 * a)"
) -> jaxpop.Model:
    return jaxpop.models.hermaphrodite(
        {"max_age": math.inf, "handling_time": 0.1, "mean_age": 2.0},
        system="reduced",
        sex_change=law,
        mortality="0.4 + 0.3 * (1 - exp(-0.01 * P))",
        fertility=f"(1 - tanh(0.02 * (P - 120))) / 2 * ({fertility})",
        male_efficiency=f"(1 - tanh(0.01 * (P - 200))) / 2 * ({efficiency})",
        females="10 * exp(-a)",
        males=0,
    )


def closed_curve(law: Rate, last: float, title: str) -> Figure:
    """Figures 2 and 3: the equilibria over the mean age at sex change, inside the strip (12)."""
    model, first = _model(law), 0.1
    diagram, limits = jaxpop.bifurcate(model, None, "mean_age", (first, last)), paper.bounds(model)
    k1 = model.params["handling_time"] / limits.least_mean_age
    strip = np.geomspace(limits.least_mean_age, last, 200)
    lowest = np.maximum(paper.extinction_conditions(model).below, 1 / (k1 * strip))
    ages = np.geomspace(first, last, 240)
    unlimited = [paper.equilibrium_without_competition(model, {"mean_age": age}) or {"P": math.nan} for age in ages]

    figure, axes = panels(2)
    for ax in axes:
        ax.fill_between(strip, lowest, limits.highest, color=PALE, label="bounds (12)")
        ax.plot(ages, [each["P"] for each in unlimited], ":", color="black", label="no competition (14)")
        for branch in diagram.branches:
            _draw_branch(ax, branch, "P")
        for point in diagram.points:
            ax.plot(point.parameter, point.totals["P"], "o", color="black", markersize=4, label=point.type)
        ax.set(xlabel="mean age at sex change", ylabel="P at equilibrium")
    axes[0].set(xlim=(0, last), ylim=(-4, 1.1 * limits.highest))
    axes[1].set(xscale="log", yscale="log", xlim=(first, last), ylim=(0.7, 2 * limits.highest))
    distinct = {label: handle for handle, label in zip(*axes[0].get_legend_handles_labels(), strict=True)}
    figure.legend(distinct.values(), distinct.keys(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(title)
    return figure


def _printed_chain(_: float, moments: np.ndarray) -> np.ndarray:
    """The ODEs of section 5.1 as printed, for the rates of `_model`."""
    F, F0, F1, M, M0, M1 = moments
    P = F + M
    births = (1 - math.tanh(0.02 * (P - 120))) * (1 - math.tanh(0.01 * (P - 200))) / 4
    births *= (0.3 * F + 0.2 * F1) * (0.5 * M + 0.3 * M1) / (1 + 0.1 * M)
    gains = [births, births - 0.5 * F0, F0 - 0.5 * F1, 0, -0.3 * M0, M0 - 0.3 * M1]
    changing = moments[:3] / 2
    return gains + np.append(-changing, changing) - (0.4 + 0.3 * (1 - math.exp(-0.01 * P))) * moments


def linear_chain() -> Figure:
    """The chain follows the simulation only once the male moments are fed at their own decay rate."""
    model, times = _model(EXPONENTIAL), np.linspace(0, 15, 151)
    chain = paper.linear_chain(model, None, times, fertility_decay=0.5, efficiency_decay=0.3)
    run = jaxpop.simulate(model, None, times[::10])
    start = 10 * np.array([1 / 1.5, 1 / 2, 1 / 2**2, 1 - 1 / 1.5, 1 / 1.3 - 1 / 1.8, 1 / 1.3**2 - 1 / 1.8**2])
    printed = solve_ivp(_printed_chain, (0, times[-1]), start, t_eval=times, rtol=1e-8).y

    figure, axes = panels(2)
    for ax, total, name, as_printed in zip(axes, "FM", ("females", "males"), printed[::3], strict=True):
        ax.plot(times, chain[total], color=BLUE, label="linear chain")
        ax.plot(times, as_printed, "--", color=VERMILION, label="chain as printed")
        ax.plot(run.time, run[total], "o", color="black", markersize=4, label="simulation")
        ax.set(xlabel="time", ylabel=name, ylim=(0, None))
    axes[0].legend(frameon=False)
    return figure


def unbeatable_age() -> Figure:
    """Section 8, where males improve with age: mutants beat an early or a late resident, but not the best one."""
    model = _model(HEAVISIDE, fertility="3", efficiency="0.08 + 0.05 * a * exp(-0.02 * a)")
    best, ages = paper.unbeatable_age(model)["age"], np.linspace(0.05, 4, 80)
    figure, (fitness, selection) = panels(2)
    for index, (age, kind) in enumerate([(best, "unbeatable"), (0.6 * best, "early"), (1.5 * best, "late")]):
        values = paper.invasion_fitness(model, {"mean_age": age}, {"mean_age": ages})
        fitness.plot(ages, values, label=f"{kind} resident, {age:.2f}", **line(index))
        fitness.plot(age, 1, "o", color=line(index)["color"])
    fitness.axhline(1, color=GREY, linewidth=0.6)
    fitness.set(xlabel="mutant's age at sex change", ylabel="invasion fitness")
    fitness.legend(frameon=False)

    residents = best * np.linspace(0.5, 1.8, 14)
    gradients = [jaxpop.selection_gradient(model, {"mean_age": age}, "mean_age") for age in residents]
    selection.plot(residents, gradients, color="black", label="jaxpop.selection_gradient")
    selection.plot(best, 0, "o", color=BLUE, label="unbeatable_age")
    selection.axhline(0, color=GREY, linewidth=0.6)
    selection.set(xlabel="resident's age at sex change", ylabel="selection gradient")
    selection.legend(frameon=False)
    return figure


FIGURES: dict[str, Callable[[], Figure]] = {
    "calsina_ripoll_heaviside": partial(closed_curve, HEAVISIDE, 10, "Everyone changes sex at one age"),
    "calsina_ripoll_exponential": partial(closed_curve, EXPONENTIAL, 60, "Sex changes at a constant rate"),
    "calsina_ripoll_linear_chain": linear_chain,
    "calsina_ripoll_unbeatable_age": unbeatable_age,
}
