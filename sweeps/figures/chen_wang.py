"""Figures 1 to 6 of Chen and Wang (2022), from their rates, and a counterexample with ours."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

import jaxpop
from jaxpop.papers import chen_wang as paper
from jaxpop.plot._style import BLUE, GREY, panels


def examples() -> Figure:
    """The paper's surfaces, seen from above. Shades are bands of a logarithmic scale."""
    figure, axes = panels(6, size=(3.5, 2.9))
    times, levels = np.linspace(0, 10, 101), np.arange(-3, 3.1, 0.5)
    for number, ax in enumerate(axes, 1):
        model = paper.example(number)
        run = jaxpop.simulate(model, None, times, densities=True, totals=["P"])
        logs = np.log10(np.maximum(run.densities["density"], 1e-9))
        bands = ax.contourf(times, run.positions["density"], logs.T, levels, extend="both", antialiased=False)
        offspring, (first, last) = paper.discounted_offspring(model, None, 0), np.asarray(run["P"])[[0, -1]]
        ax.set_title(f"{number}: K(0) = {offspring:.3g}, P from {first:.3g} to {last:.3g}", size=10)
        ax.set(xlabel="time", ylabel="size")
    scale = figure.colorbar(bands, ax=axes, label="density", ticks=levels[::2], aspect=35)
    scale.set_ticklabels([f"{10**level:g}" for level in levels[::2]])
    return figure


def counterexample() -> Figure:
    """Theorem 3.2: only fertility feels E, and yet the equilibrium is unstable."""
    model = jaxpop.models.hierarchical(
        {"max_size": 5, "alpha": 0.05, "b": 200},
        growth=1,
        mortality=0.1,
        fertility="where(2 <= s <= 2.5, b * exp(-0.1 * E), 0)",
        harvest=0.02,
        density="23 * exp(-0.12 * s)",
    )
    (state,) = jaxpop.stability(model, roots=3).equilibria
    figure, (plane, run) = panels(2)
    plane.plot(np.tile(state.roots.real, 2), np.append(state.roots.imag, -state.roots.imag), "o", color=BLUE)
    plane.axvline(0, color=GREY, linewidth=0.6)
    plane.set(xlabel="Re λ", ylabel="Im λ", title="Rightmost roots of the equilibrium")
    times = np.linspace(0, 50, 251)
    run.plot(times, jaxpop.simulate(model, None, times, totals=["P"], rtol=1e-2)["P"], color=BLUE)
    run.axhline(state.totals["P"], color=GREY, linewidth=0.8)
    run.set(xlabel="time", ylabel="P", title="A run that starts 0.4% below it", ylim=(0, None))
    return figure


FIGURES: dict[str, Callable[[], Figure]] = {
    f"chen_wang_{maker.__name__}": maker for maker in (examples, counterexample)
}
