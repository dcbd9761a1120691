"""The orbits of cycles, and their Floquet multipliers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxpop.analysis.cycles.finding import Cycle
from jaxpop.errors import InputError
from jaxpop.plot._style import COLOURS, GREY, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def cycles(found: Sequence[Cycle], total: str = "P") -> Figure:
    """One total over a period of each result of `jaxpop.cycles`, and beside it the multipliers and the unit circle."""
    if not (isinstance(found, Sequence) and all(isinstance(cycle, Cycle) for cycle in found)):
        raise InputError("this draws the list that jaxpop.cycles returns.")
    figure, (orbits, plane) = panels(2)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 201))
    plane.plot(circle.real, circle.imag, color=GREY, linewidth=0.8)
    for index, cycle in enumerate(found):
        colour, verdict = COLOURS[index % 6], {True: "stable", False: "unstable", None: "undecided"}[cycle.stable]
        orbits.plot(
            cycle.time, cycle[total], "-" if cycle.stable else "--", color=colour, label=f"{index + 1}: {verdict}"
        )
        both = np.append(cycle.multipliers, cycle.multipliers.conj())
        plane.plot(both.real, both.imag, "o", color=colour, fillstyle="full" if cycle.stable else "none")
    orbits.set(xlabel="time", ylabel=total)
    plane.set(xlabel="multiplier, real part", ylabel="imaginary part", aspect="equal", adjustable="datalim")
    if found:
        orbits.legend(frameon=False)
    else:
        orbits.text(0.5, 0.5, "no cycle was found", ha="center", transform=orbits.transAxes)
    return figure
