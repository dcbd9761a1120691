"""Pictures of the results of Liu (2017). The paper has none, so the rates and the numbers are ours."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

import jaxpop
from jaxpop.papers import liu as paper
from jaxpop.plot._style import BLUE, GREY, VERMILION, line, panels


def asymptotics() -> Figure:
    """Theorems 4.1 to 4.3."""
    model, times = jaxpop.models.juvenile_adult(), np.linspace(0, 80, 321)
    figure, (plane, flux, *stages) = panels(4, size=(4.4, 3.1))
    roots = paper.roots(model, None, 8)
    rate = roots[0].real
    plane.plot(np.tile(roots.real, 2), np.append(roots.imag, -roots.imag), "o", color=BLUE)
    plane.axvline(0, color=GREY, linewidth=0.6)
    plane.annotate("α", (rate, 0), (0, 7), textcoords="offset points", ha="center")
    plane.set(xlabel="Re λ", ylabel="Im λ", title="Rightmost roots of (4.2)")

    flux.semilogy(times, paper.renewal(model, None, times, rtol=1e-4)["B"], label="system (3.6)", **line(0))
    flux.semilogy(times, paper.amplitude(model) * np.exp(rate * times), label="b0 exp(α t)", **line(1))
    flux.set(xlabel="time", ylabel="B", title="Juveniles at the maturation size")
    flux.legend(frameon=False)

    shown, x = [20, 35, 80], {"juveniles": np.linspace(0.51, 2.99, 100), "adults": np.linspace(0.01, 7.99, 100)}
    run = jaxpop.simulate(model, None, shown, densities=x)
    limits = paper.asymptotic_profiles(model, None, x)
    for ax, name, variable in zip(stages, x, ("size", "age since maturation"), strict=True):
        for index, time in enumerate(shown):
            ax.plot(x[name], run.densities[name][index] * np.exp(-rate * time), label=f"t = {time}", **line(index))
        ax.plot(x[name][::9], limits[name][::9], "k.", label="theorem 4.3")
        ax.set(xlabel=variable, ylabel=f"{name} × exp(−α t)", ylim=(0, None))
    stages[1].legend(frameon=False)
    return figure


def counterexample() -> Figure:
    """Theorem 3.3 needs the juveniles bounded too. At equilibrium both stages have an inflow of 2."""
    model = jaxpop.models.juvenile_adult(
        {"birth_size": 0, "maturation_size": 3, "max_age": 2, "young": 0},
        growth=1,
        juvenile_mortality=0,
        adult_mortality="1 / (max_age - a)",
        fertility=2,
        male_fraction=0.5,
        mating="M / (1 + M)",
        juveniles="young * 2",
        adults="1.2 * 2 * (1 - a / max_age)",
    )
    figure, (ax,) = panels(1, size=(6.0, 3.2))
    times = np.linspace(0, 18, 181)
    for young, name, colour, dashes in ((1.2, "juveniles too", BLUE, "-"), (0, "no juveniles", VERMILION, "--")):
        ax.plot(times, paper.renewal(model, {"young": young}, times)["P"], dashes, color=colour, label=name)
    ax.axhline(8, color=GREY, linewidth=0.8, label="equilibrium")
    ax.set(xlabel="time", ylabel="P", title="Adults start 20% above their equilibrium", ylim=(0, None))
    ax.legend(frameon=False)
    return figure


FIGURES: dict[str, Callable[[], Figure]] = {f"liu_{maker.__name__}": maker for maker in (asymptotics, counterexample)}
