"""Fits a grid to a solution: more spans where it changes fast, and edges where its cohorts cross thresholds."""

import numpy as np

from jaxpop.analysis.cycles import grid as grids
from jaxpop.analysis.cycles.equations import Evaluation
from jaxpop.analysis.cycles.orbit import Orbit
from jaxpop.analysis.cycles.splines import JUMP, KINK, SMOOTH

# While searching and following curves: the highest Legendre mode aimed at in a span, and a limit on what that costs.
ROUGH_MODE, MOST_ROUGH_SPANS = 2e-4, 160
_AFTER = 1e-8  # of a period. An edge lies so far past a pulse's crossing, which then falls clearly inside a span
_MOST_MARKS = 40


def marks(evaluation: Evaluation) -> tuple[tuple[float, int], ...]:
    """The edges that depend on the solution: where pulses cross thresholds, and the echoes of the breaks."""
    born, grid = evaluation.born, evaluation.orbit.grid
    crossings = np.array(evaluation.lives.crossings)
    if grid.anchors is None or not crossings.size:
        return ()
    pulses = crossings[..., born.occasion >= 0]
    found = [(phase + _AFTER, JUMP) for phase in pulses[np.isfinite(pulses)]]
    steady = (born.occasion < 0) & (born.span >= 0)
    births = (grid.edges[born.span] + grid.splines.widths[born.span] * born.share)[steady]
    breaks = grid.edges[sorted({edge for edge, anchor in grid.tied if grid.anchors.repeats[anchor] == JUMP})]
    for times in (crossings + np.arange(len(crossings))[:, None, None]).min(0)[:, steady] if steady.any() else ():
        if np.isfinite(times).all() and (np.diff(times) > 0).all() and times[-1] < times[0] + 1:
            found += [
                (edge + age, KINK)
                for edge, age in zip(breaks, np.interp(breaks, births, times - births, period=1), strict=True)
            ]
            found += [
                (edge - age, SMOOTH)
                for edge, age in zip(breaks, np.interp(breaks, times, times - births, period=1), strict=True)
            ]
    start = grid.origin / grid.anchors.period
    return tuple((float(start + phase % 1 * grid.laps), repeats) for phase, repeats in found[: _MOST_MARKS * grid.laps])


def adapted(evaluation: Evaluation, highest_mode: float, most: int) -> Orbit:
    orbit = evaluation.orbit
    return orbit.on(
        grids.build(orbit.demand(highest_mode, most), orbit.grid.anchors, orbit.grid.laps, marks(evaluation))
    )


def is_stale(evaluation: Evaluation) -> bool:
    """Whether a new rough grid would be worth the work of moving to it."""
    orbit, grid = evaluation.orbit, evaluation.orbit.grid
    demand = orbit.demand(ROUGH_MODE, MOST_ROUGH_SPANS)
    new = grids.build(demand, grid.anchors, grid.laps, marks(evaluation))
    has_other_edges = len(set(dict(new.tied))) != len(set(dict(grid.tied))) or bool(marks(evaluation))
    return has_other_edges or np.diff(demand.spans).max() > 1.6 or new.spans < 0.7 * grid.spans
