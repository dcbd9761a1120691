"""Counts the characteristic roots right of a vertical line by the argument principle, with no eigensolver."""

from typing import NamedTuple

import numpy as np

from jaxpop.analysis.characteristic import Characteristic
from jaxpop.numerics.flow import AnyArray

_MAX_BLOCKS = 3000


class Count(NamedTuple):
    roots: AnyArray  # a complex pair counts twice
    clearance: AnyArray  # the least modulus of the function on the line
    frequency: AnyArray  # no root right of the line lies much higher
    resolved: AnyArray  # the mesh followed the oscillations up to there


class _Walk(NamedTuple):
    frequency: AnyArray
    last: AnyArray  # the value there
    step: AnyArray
    angle: AnyArray  # turned so far
    clearance: AnyArray
    unsettled: AnyArray  # the highest frequency at which the function was far from 1
    resolved: AnyArray
    stop: AnyArray
    blocks: AnyArray


def count_roots(
    function: Characteristic,
    shift: AnyArray,
    block: int,
    wanted: AnyArray | bool = True,
    highest: float = np.inf,
    first_is_enough: bool = False,
) -> Count:
    """Walk up the line Re λ = shift, `block` points at a time, until the function has settled near 1.

    With `first_is_enough`, a negative value on the real axis ends the walk: a real root lies to the right.
    """
    flow, xp = function.flow, function.flow.xp
    delay = function.delay(shift)
    least = xp.maximum(function.renewal_bound(shift), 6 / delay)
    lengths = xp.concatenate([clock.panel for clock in function.clocks.values()])
    driven = any(p.speed is not None or p.loss is not None for p in function.linear.passages.values())
    # With feedback on growth or mortality, an error made in one panel is carried to all later ones.
    importance = function.onward_importance(shift) if driven else function.importance(shift)
    shares = xp.concatenate([importance[name] for name in function.clocks])
    offsets = np.arange(1, block + 1)

    def walk(state: _Walk) -> _Walk:
        frequency, last, step, angle, clearance, unsettled, resolved, _, blocks = state
        # The first pass stays at zero, to read the value there.
        frequencies = frequency + step * offsets * (blocks > 0)
        values = function(shift + 1j * frequencies, shift - 1 / delay)
        before = xp.where(blocks > 0, xp.append(last, values[:-1]), values)
        change = abs(values - before) / xp.minimum(abs(values), abs(before))
        good = xp.cumsum(~(change < 0.9)) == 0 if block > 1 else change < 0.9
        taken = good.sum()
        newest = xp.maximum(taken - 1, 0)
        frequency, last = xp.where(taken > 0, frequencies[newest], frequency), xp.where(taken > 0, values[newest], last)
        clearance = xp.minimum(clearance, xp.where(good | (blocks == 0), abs(values), xp.inf).min())
        unsettled = xp.maximum(unsettled, xp.where(good & (abs(values - 1) > 0.6), frequencies, 0).max())
        # The error of a Gauss rule of 8 nodes on an oscillation.
        aliasing = (shares * xp.minimum(abs(shift + 1j * frequency) * lengths / (13 if driven else 18), 1) ** 16).sum()
        resolved &= (frequency < highest + block / delay) & (
            aliasing * xp.maximum(abs(last - 1), 1) < 0.03 * xp.minimum(abs(last), 1)
        )
        growth = xp.where(
            blocks == 0, 1, xp.clip(0.55 / (xp.nan_to_num(change[xp.minimum(taken, block - 1)], nan=9) + 1e-9), 0.2, 2)
        )
        step = xp.minimum(step * growth, xp.sqrt(xp.minimum(abs(last), 1)) / delay)
        finished = (frequency > least) & (frequency > 1.6 * unsettled)
        finished |= first_is_enough & (blocks == 0) & (values[0].real < 0)
        stop = finished | ~resolved | ~(step * delay > 1e-9)
        angle = angle + xp.where(good, xp.angle(values / before), 0).sum()
        clearance = xp.where(step * delay > 1e-9, clearance, 0 * clearance)
        return _Walk(frequency, last, step, angle, clearance, unsettled, resolved, stop, blocks + 1)

    zero, idle = xp.zeros(()), ~xp.asarray(wanted)
    first = _Walk(zero, zero + 1 + 0j, 0.3 / delay, zero, zero + xp.inf, zero, xp.array(True), idle, xp.zeros((), int))
    end = flow.loop(lambda state: ~state.stop & (state.blocks < _MAX_BLOCKS), walk, first)
    left_over = xp.where(end.frequency == 0, abs(xp.angle(end.last)), xp.angle(end.last))
    roots = xp.round(xp.nan_to_num(left_over - end.angle) / np.pi).astype(int)
    resolved = end.resolved & end.stop & (roots >= 0) & ~xp.isnan(end.clearance)
    return Count(roots, end.clearance, xp.maximum(end.frequency, least), resolved)
