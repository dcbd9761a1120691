"""Reads a fate from the envelopes of runs, and says whether two resolutions bear it out. All runs are read at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.engines.envelope import JITTER, LOOPS, WINDOWS, Envelope
from jaxpop.numerics.precision import by_precision

PerRun = Float[np.ndarray, " run"]
Flags = Bool[np.ndarray, " run"]

KINDS = ("undecided", "extinct", "steady", "cycling", "growing")  # stored by position
UNDECIDED, EXTINCT, STEADY, CYCLING, GROWING = range(len(KINDS))

# A smaller threshold below gives fewer false verdicts, and more that are undecided.
_SETTLED = 1e-3  # the swing of a steady P over the last quarter, relative to P
_SHRINKS = 0.8  # that swing, over the one of the quarter before
_RIPPLE = 2e-4  # the same, for a swing that shrinks with the mesh and not with time
_RARE, _VANISHED = 1e-4, 1e-9  # of its peak, for a P that is still falling and for one that need not be
_FALLS = 0.7  # a falling P, over that an eighth of the run before
_LEAST_RISE = 0.1  # of log P in each eighth of the run, for growth
_REPEATS = 0.02  # by how much a cycle's extremes may differ, over its range. Its times may differ by half that
_MOST_LOOPS = 8  # in one period
_DISTINCT = 2e-3  # loops that differ by less are alike
_AGREE = 5e-3  # the difference between two resolutions. The finer one's error is about an eighth of it
_STILL_SHRINKS = 0.95  # the range of the last eighth, over that of the one before
_KEEPS_PACE = 0.85  # the last rise in log P, over the first. Slower growth may be levelling off
_FORCED_SWING = 10  # times what rounding can cause: the swing of a steady P whose rates depend on time
_BETTER_FIT = 10  # by which a period of more loops must beat one of fewer
_RIPPLE_FALLS = 4  # from one resolution to the next, for a swing that belongs to the mesh


class Verdicts(NamedTuple):
    kind: Int[np.ndarray, " run"]
    period: PerRun
    amplitude: PerRun


def _still() -> float:
    """A relative swing that rounding can cause."""
    return by_precision(1e-7, 1e-5)


def _blocks(runs: Envelope, count: int) -> tuple[Float[np.ndarray, "run block"], Float[np.ndarray, "run block"]]:
    """The least and the greatest P in each of so many parts of the run."""
    shape = (len(runs.low), count, WINDOWS // count)
    return runs.low.reshape(shape).min(2), runs.high.reshape(shape).max(2)


def sizes(runs: Envelope) -> Float[np.ndarray, "run eighth"]:
    """The greatest |P| in each eighth of the run. Rounding may leave a vanished population negative."""
    low, high = _blocks(runs, 8)
    return np.maximum(abs(low), abs(high))


def is_dying(runs: Envelope) -> Flags:
    size = sizes(runs)
    peak, before, last = size.max(1), size[:, -2], size[:, -1]
    is_falling = (last < _RARE * peak) & (last < _FALLS * before)
    has_vanished = (last <= _VANISHED * peak) & (last <= (1 + _SETTLED) * before)
    return is_falling | has_vanished


def _is_steady(runs: Envelope, horizon: float, is_forced: bool) -> Flags:
    """A population that has not replaced itself may only be waiting to breed or to die, so it is not yet steady."""
    level = sizes(runs)[:, -1]
    quarters, eighths = ((high - low) / level[:, None] for low, high in (_blocks(runs, 4), _blocks(runs, 8)))
    is_shrinking = (quarters[:, -1] < _SHRINKS * quarters[:, -2]) & (eighths[:, -1] < _STILL_SHRINKS * eighths[:, -2])
    # A fading transient could hide a small forced cycle.
    is_small = quarters[:, -1] < (_FORCED_SWING * _still() if is_forced else _SETTLED)
    has_turned_over = runs.births * horizon >= level
    return ((quarters[:, -1] < _still()) | (is_small & is_shrinking)) & has_turned_over


def _is_growing(runs: Envelope) -> Flags:
    """At least exponentially."""
    low, high = (part[:, 4:] for part in _blocks(runs, 8))
    rises = np.diff(np.log(low) / 2 + np.log(high) / 2, axis=1)
    return (rises.min(1) > _LEAST_RISE) & (rises[:, -1] > _KEEPS_PACE * rises[:, 0])


def _spread(values: Float[np.ndarray, "run loop"], loops: int) -> PerRun:
    """The largest range among values that lie a multiple of so many loops apart."""
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % loops)), constant_values=np.nan)
    alike = padded.reshape(len(values), -1, loops)
    return (np.fmax.reduce(alike, 1) - np.fmin.reduce(alike, 1)).max(1)


def _cycles(runs: Envelope, horizon: float) -> tuple[PerRun, PerRun]:
    """The period and the amplitude, or NaN. A period is as many loops as it takes for them to repeat."""
    period, amplitude = np.full((2, len(runs.low)), np.nan)
    misfits: dict[int, PerRun] = {}
    for loops in range(1, _MOST_LOOPS + 1):
        spans = runs.loop_time[:, :-loops] - runs.loop_time[:, loops:]
        mean = np.nansum(spans, 1) / np.isfinite(spans).sum(1)
        width = runs.loop_high[:, :loops].max(1) - runs.loop_low[:, :loops].min(1)
        extremes = np.maximum(_spread(runs.loop_low, loops), _spread(runs.loop_high, loops))
        misfits[loops] = np.maximum(extremes / width, 2 * _spread(spans, 1) / mean)
        repeats = np.isfinite(runs.loop_time[:, min(2 * loops, LOOPS - 1)]) & (misfits[loops] < _REPEATS)
        for fewer in (fewer for fewer in range(1, loops) if loops % fewer == 0):
            # Otherwise the loops are alike, or their difference is dying away.
            repeats &= misfits[fewer] > np.maximum(_BETTER_FIT * misfits[loops], _DISTINCT)
        period, amplitude = np.where(repeats, mean, period), np.where(repeats, width / 2, amplitude)

    # The loops may cover only the end. Every part of the second half that holds a period must have the same range.
    holds = np.ones(len(period), bool)
    for windows in (2**power for power in range(WINDOWS.bit_length() - 2)):
        low, high = (part[:, WINDOWS // windows // 2 :] for part in _blocks(runs, WINDOWS // windows))
        spans_a_period = (windows - 2 * JITTER * (windows < WINDOWS // 8)) * horizon / WINDOWS >= period
        holds &= ~spans_a_period | (np.maximum(np.ptp(low, axis=1), np.ptp(high, axis=1)) < _REPEATS * 2 * amplitude)
    holds &= amplitude > _still() * sizes(runs)[:, -1]
    return np.where(holds, period, np.nan), np.where(holds, amplitude, np.nan)


def classify(runs: Envelope, horizon: float, is_forced: bool) -> Verdicts:
    """What each run appears to be doing in its second half. `is_forced` says that the rates depend on time."""
    with np.errstate(all="ignore"):
        period, amplitude = _cycles(runs, horizon)
        signs = [_is_steady(runs, horizon, is_forced), np.isfinite(period), _is_growing(runs), is_dying(runs)]
    kind = np.select(signs, [STEADY, CYCLING, GROWING, EXTINCT], UNDECIDED)
    return Verdicts(kind, *(np.where(kind == CYCLING, value, np.nan) for value in (period, amplitude)))


def final_gap(one: Envelope, other: Envelope) -> PerRun:
    """By how much the extremes of the last quarter differ."""
    return np.max([abs(a - b)[:, -1] for a, b in zip(_blocks(one, 4), _blocks(other, 4), strict=True)], 0)


def final_range(runs: Envelope) -> PerRun:
    low, high = _blocks(runs, 4)
    return (high - low)[:, -1]


def _damp_alike(fine: Envelope, coarse: Envelope, floor: PerRun) -> Flags:
    """Whether the swing that is yet to come fades at much the same rate. A coarse mesh can damp a real cycle away."""

    def log_swing(runs: Envelope) -> Float[np.ndarray, "run window"]:
        swing = np.maximum.accumulate(runs.high[:, ::-1], 1) - np.minimum.accumulate(runs.low[:, ::-1], 1)
        return np.log(swing + floor[:, None])

    own, other = log_swing(fine), log_swing(coarse)
    return (abs(own - other) <= np.log(2) + (own[:, -1:] - own) / 2).all(1)


def ripples(fine: Envelope, coarse: Envelope) -> Flags:
    """Whether the final swing is small and belongs to the mesh. Cohorts that are merged leave such a ripple."""
    swing = final_range(fine)
    return (swing < _SETTLED * sizes(fine)[:, -1]) & (swing < final_range(coarse) / _RIPPLE_FALLS)


def is_steady_under_ripple(fine: Envelope, coarse: Envelope, horizon: float, is_forced: bool) -> Flags:
    level, ripple = sizes(fine)[:, -1], final_range(fine)
    third, fourth = ((fine.low + fine.high) / 2).reshape(len(level), 4, -1).mean(2).T[2:]
    is_faint = ripple < (_FORCED_SWING * _still() if is_forced else _RIPPLE) * level
    is_level = (abs(fourth - third) < ripple / 4) & (final_gap(fine, coarse) <= _AGREE * level)
    with np.errstate(all="ignore"):
        damp_alike = _damp_alike(fine, coarse, final_range(coarse))
    return ripples(fine, coarse) & is_faint & is_level & damp_alike & (fine.births * horizon >= level)


def agree(fine: Envelope, coarse: Envelope, verdicts: Verdicts, others: Verdicts) -> Flags:
    """Whether two resolutions give the same verdict, and the same numbers for it. Their phases may drift apart."""
    with np.errstate(all="ignore"):
        size, other_size, gap = sizes(fine), sizes(coarse), final_gap(fine, coarse)
        same_end = gap <= _AGREE * size[:, -2:].max(1)
        last_loops = [runs.loop_time[:, 0] - runs.loop_time[:, 1] for runs in (fine, coarse)]
        ratio = np.where(others.kind == CYCLING, verdicts.period / others.period, last_loops[0] / last_loops[1])
        same_period = abs(ratio - 1) <= _AGREE / 2
        log_growth = np.log(size[:, -1] / size[:, 0])
        by_kind = {
            UNDECIDED: same_end,
            EXTINCT: (abs(size - other_size).max(1) <= _AGREE * size.max(1)) & (others.kind == EXTINCT),
            STEADY: same_end & _damp_alike(fine, coarse, _still() * size[:, -1]),
            CYCLING: same_period & (gap <= _AGREE * 2 * verdicts.amplitude),
            GROWING: abs(np.log(size[:, -1] / other_size[:, -1])) <= 4 * _AGREE * log_growth,
        }
    # Where the numbers agree, a run that is undecided has only just missed a threshold.
    no_conflict = (verdicts.kind == others.kind) | (verdicts.kind == UNDECIDED) | (others.kind == UNDECIDED)
    return no_conflict & np.choose(verdicts.kind, [by_kind[kind] for kind in range(len(KINDS))])
