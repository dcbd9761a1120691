"""What is reported of an orbit: its totals over time, their range and their means."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.cycles import kernels
from jaxpop.analysis.cycles.births import NOBODY
from jaxpop.analysis.cycles.lives import setting_of
from jaxpop.analysis.cycles.newton import ROUGH
from jaxpop.analysis.cycles.orbit import Orbit, Vector

_INSET = 1e-9  # of a span, so that its ends are read on its own side of a jump
_SHARES = np.linspace(_INSET, 1 - _INSET, 25)  # of each span. A peak between two of them is missed by less than 1e-5
_WAVER = 1e-9  # of its peak: a spline wavers a little about a total that rests at zero
_JUST_AFTER = 1e-11  # of the period, so that a time on a jump is read after it
_RANGE_SLACK = 10  # times the tolerance of the period and the means, for the least and greatest values
Totals = Float[np.ndarray, " output"]


def _rates(orbit: Orbit, phases: Float[np.ndarray, " phase"]) -> kernels.Rates:
    times = orbit.grid.origin + orbit.period * phases
    return kernels.rates_at(orbit.model, setting_of(orbit, ROUGH.accuracy), times, orbit.values(phases))


def totals_at(orbit: Orbit, phases: Float[np.ndarray, " phase"]) -> Float[np.ndarray, "output phase"]:
    totals = _rates(orbit, phases).values.totals
    return np.where(abs(totals) < NOBODY, 0, totals)


def means(orbit: Orbit) -> Totals:
    splines = orbit.grid.splines
    return totals_at(orbit, splines.phases.ravel()) @ splines.weights


def mean_changes(orbit: Orbit, change: Vector) -> Totals:
    """To first order in a change of the unknowns."""
    splines = orbit.grid.splines
    slopes, changes = _rates(orbit, splines.phases.ravel()).slopes.totals, orbit.values(splines.phases.ravel(), change)
    found = (slopes * changes.T).sum(-1, where=abs(changes.T) >= NOBODY)
    return np.asarray(found @ splines.weights)


class Measures(NamedTuple):
    period: float
    least: Totals
    greatest: Totals
    mean: Totals

    @property
    def sizes(self) -> Totals:
        return np.maximum(abs(self.least), abs(self.greatest)) + NOBODY

    def resembles(self, other: "Measures", tolerance: float) -> bool:
        gaps = abs(np.array(self[1:]) - np.array(other[1:])) / self.sizes
        same_period = abs(self.period / other.period - 1) < tolerance
        return bool(same_period and gaps[2].max() < tolerance and gaps.max() < _RANGE_SLACK * tolerance)

    @property
    def swing(self) -> float:
        """The widest range of any total, relative to its size."""
        return float(((self.greatest - self.least) / self.sizes).max())


def measure(orbit: Orbit) -> Measures:
    splines = orbit.grid.splines
    totals = totals_at(orbit, (splines.edges[:-1, None] + splines.widths[:, None] * _SHARES).ravel())
    least, greatest = totals.min(1), totals.max(1)
    return Measures(orbit.period, np.where(abs(least) < _WAVER * greatest, 0, least), greatest, means(orbit))


def course(orbit: Orbit, count: int) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "output time"]]:
    """At even times over one period. A seasonal one starts at time 0, and a limit cycle at the peak of its births."""
    shares = np.linspace(0, 1, count)
    start = -orbit.grid.origin / orbit.period
    if not orbit.model.period:
        phases = orbit.grid.splines.phases.ravel()
        start = phases[totals_at(orbit, phases)[0].argmax()]
    return orbit.period * shares, totals_at(orbit, (start + shares + _JUST_AFTER) % 1)
