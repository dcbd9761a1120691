"""A root between two points, by false position with the Anderson-Björck correction.

The secant through the two ends gives the next point. An end that is kept has its value shrunk, so that it too moves in
time. SciPy's `brentq` does the same job, but takes as long to import as a twentieth of a diagram does to compute.
"""

import math
from collections.abc import Callable

_MOST_STEPS = 200
_PATIENCE = 4  # steps within which the bracket must halve. Otherwise it is bisected, which also finds a jump
_LEAST_STEP = 0.9  # times the tolerance, so that the bracket closes once the root is reached from one side


def root_between(function: Callable[[float], float], one: float, other: float, tolerance: float) -> float | None:
    """None if the ends have the same sign, or a value is NaN."""
    (kept, at_kept), (last, at_last) = ((x, float(function(x))) for x in (one, other))
    if at_kept == 0 or not at_kept * at_last <= 0:
        return kept if at_kept == 0 else None
    widths = [math.inf] * _PATIENCE
    for _ in range(_MOST_STEPS):
        if at_last == 0 or (width := abs(last - kept)) <= tolerance:
            return last
        share = at_last / (at_last - at_kept)
        if width > widths[-_PATIENCE] / 2 or not 0 < share < 1:
            share = 0.5
        new = last + (kept - last) * max(share, _LEAST_STEP * tolerance / width)
        if math.isnan(at_new := float(function(new))):
            return None
        if (at_new > 0) != (at_last > 0):
            kept, at_kept = last, at_last
        else:
            at_kept *= shrink if (shrink := 1 - at_new / at_last) > 0 else 0.5
        last, at_last, widths = new, at_new, [*widths, width]
    return None
