"""Fits a grid to a solution: more spans where it changes fast, and edges where its cohorts cross thresholds."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.cycles import grid as grids
from jaxpop.analysis.cycles.cuts import COHORTS
from jaxpop.analysis.cycles.equations import Evaluation
from jaxpop.analysis.cycles.formulas import delicate_integrals
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.cycles.orbit import Orbit, Phases
from jaxpop.analysis.cycles.splines import JUMP, KINK, SMOOTH

# While searching and following curves: the highest Legendre mode aimed at in a span, and a limit on what that costs.
ROUGH_MODE, MOST_ROUGH_SPANS = 2e-4, 160
# The rest are shares of the solution's period.
AFTER = 3e-8  # an edge lies so far past a pulse's crossing, which then falls clearly inside a span
_TOGETHER = 1e-8  # cohorts of a pulse that cross within so long make one jump
CUT_MARGIN = 1.5e-4  # an edge lies so far before the births that an event cuts: clear of rounding, short of a cohort
_CLEAR_OF_CUT = 20 * CUT_MARGIN  # a cut has an edge of its own, which another so close would spoil

_MOST_MARKS = 40  # in a seasonal period
# A grid is stale once any of its spans should be so many, or a new grid would need only this share of them.
_TOO_COARSE, _TOO_FINE = 1.6, 0.7


def pulse_crossings(evaluation: Evaluation) -> tuple[Phases, Phases]:
    """When a whole pulse crosses a threshold; and when one that a hierarchy has spread out begins and ends to."""
    born, crossings = evaluation.born, np.array(evaluation.lives.crossings)
    if not (crossings.size and (born.occasion >= 0).any()):
        return np.zeros(0), np.zeros(0)
    if not shape_of(evaluation.orbit.model).hierarchies:
        own = crossings[..., born.occasion >= 0]
        return own[np.isfinite(own)], np.zeros(0)
    pulses = [crossings[..., born.occasion == index] for index in np.unique(born.occasion[born.occasion >= 0])]
    first = np.concatenate([each.min(-1).ravel() for each in pulses])
    last = np.concatenate([each.max(-1).ravel() for each in pulses])
    is_whole = np.isfinite(first) & (last <= first + _TOGETHER)
    spread = np.append(first[~is_whole], last[~is_whole])
    return last[is_whole], spread[np.isfinite(spread)]


def _continuous_crossings(evaluation: Evaluation) -> tuple[Phases, Float[np.ndarray, "crossing phase"]]:
    """When the cohorts of continuous births are born, and when they first cross each threshold, in periods."""
    born, grid, crossings = evaluation.born, evaluation.orbit.grid, np.array(evaluation.lives.crossings)
    steady = (born.occasion < 0) & (born.span >= 0)
    if not (crossings.size and steady.any()):
        return np.zeros(0), np.zeros((0, 0))
    births = (grid.edges[born.span] + grid.splines.widths[born.span] * born.share)[steady]
    return births, (crossings + np.arange(len(crossings))[:, None, None]).min(0)[:, steady]


def cut_births(evaluation: Evaluation) -> Phases:
    """The births that are just at a threshold when an event comes.

    The time of crossing kinks there, so it is extrapolated from the younger cohorts alone.
    """
    orbit, (births, crossings) = evaluation.orbit, _continuous_crossings(evaluation)
    found = []
    for times in crossings if shape_of(orbit.model).cuts else ():
        born, crossed = (np.concatenate([each[-1:] - 1, each, each[:COHORTS] + 1]) for each in (births, times))
        for event in orbit.grid.edges[sorted({edge for edge, _ in orbit.layout.occasions})]:
            laps = np.floor(crossed - event - AFTER)  # those whom the event itself takes across are the older
            for older in np.flatnonzero(np.isfinite(laps[:-1]) & (laps[1:] > laps[:-1])):
                younger = slice(older + 1, older + 1 + COHORTS)
                delays = crossed[younger] - event - laps[older + 1]
                if older < births.size and np.isfinite(delays).all() and (np.diff(delays) > 0).all():
                    guess = np.polynomial.Polynomial.fit(delays, born[younger], COHORTS - 1)(0)
                    found.append(np.clip(guess, born[older], born[older + 1]) % 1)
    return np.array(found)


def _echoes(evaluation: Evaluation, cuts: Phases) -> list[tuple[float, int]]:
    """Where those who are born at a break or a cut cross a threshold, and where those are born who cross at a break."""
    grid, (births, crossings) = evaluation.orbit.grid, _continuous_crossings(evaluation)
    assert grid.anchors
    breaks = grid.edges[sorted({edge for edge, anchor in grid.tied if grid.anchors.repeats[anchor] == JUMP})]
    found, sources = [], np.append(breaks, cuts)
    for times in crossings:
        if np.isfinite(times).all() and (np.diff(times) > 0).all() and times[-1] < times[0] + 1:
            later = sources + np.interp(sources, births, times - births, period=1)
            earlier = breaks - np.interp(breaks, times, times - births, period=1)
            found += [*((phase, KINK) for phase in later), *((phase, SMOOTH) for phase in earlier)]
    return [each for each in found if not (abs(grids.apart(cuts, each[0])) < _CLEAR_OF_CUT).any()]


def marks(evaluation: Evaluation) -> tuple[tuple[float, int], ...]:
    """The edges that depend on the solution: where pulses cross thresholds, where events cut, and the echoes."""
    grid = evaluation.orbit.grid
    if grid.anchors is None:
        return ()
    (whole, spread), cuts = pulse_crossings(evaluation), cut_births(evaluation)
    found = [(phase + AFTER, JUMP) for phase in whole] + [(phase - CUT_MARGIN, SMOOTH) for phase in cuts]
    found += [(phase, KINK) for phase in spread] + _echoes(evaluation, cuts)
    start = grid.origin / grid.anchors.period
    return tuple((float(start + phase % 1 * grid.laps), repeats) for phase, repeats in found[: _MOST_MARKS * grid.laps])


def _rough_marks(evaluation: Evaluation) -> tuple[tuple[float, int], ...]:
    return () if evaluation.orbit.blurred else marks(evaluation)


def adapted(evaluation: Evaluation, highest_mode: float, most: int) -> Orbit:
    """The same solution, on the grid that `Orbit.demand` asks for."""
    orbit, grid = evaluation.orbit, evaluation.orbit.grid
    return orbit.on(grids.build(orbit.demand(highest_mode, most), grid.anchors, grid.laps, _rough_marks(evaluation)))


def roughened(orbit: Orbit, laps: int) -> Orbit:
    """A checked solution as a start for a search, over so many seasonal periods."""
    orbit = replace(orbit, blurred=delicate_integrals(orbit.model))
    return orbit.on(grids.build(orbit.demand(ROUGH_MODE, MOST_ROUGH_SPANS), orbit.grid.anchors, laps))


def is_stale(evaluation: Evaluation) -> bool:
    """Whether a new rough grid would be worth the work of moving to it."""
    orbit, grid = evaluation.orbit, evaluation.orbit.grid
    demand = orbit.demand(ROUGH_MODE, MOST_ROUGH_SPANS)
    new = grids.build(demand, grid.anchors, grid.laps, own := _rough_marks(evaluation))
    has_other_edges = len(set(dict(new.tied))) != len(set(dict(grid.tied))) or bool(own)
    return has_other_edges or np.diff(demand.spans).max() > _TOO_COARSE or new.spans < _TOO_FINE * grid.spans
