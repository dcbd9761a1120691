"""Counts the characteristic roots right of a vertical line by the argument principle, with no eigensolver.

The characteristic function f tends to 1 far out, and is real on the real axis. So the number of its zeros right of
Re λ = shift is −1/π times the angle through which f(shift + iω) turns as ω rises from 0 to infinity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxpop.analysis.stability.characteristic import Characteristic
from jaxpop.numerics.arrays import Either

Number = Float[Either, ""]
Truth = Bool[Either, ""]

_MAX_BLOCKS = 3000
LEAST_TURNING = 6.0  # radians of exp(−λ delay) that are always followed
# The relative change of f over a step. Below the first its angle is certain; the second is aimed at.
_MOST_CHANGE, _BEST_CHANGE = 0.9, 0.55
_SETTLED, _BEYOND = 0.6, 1.6  # the walk ends at this multiple of the last frequency with |f − 1| above the first
_SHORTEST = 1e-9  # a step, in units of 1 / delay, below which a root is taken to lie on the line
_RADIANS = {False: 18.0, True: 13.0}  # in a panel, at which a Gauss rule fails, without and with feedback on the life
_MOST_ALIASING = 0.03  # the error of the quadrature, as a share of |f|
_FIRST_STEP = 0.3  # in units of 1 / delay
_STEP_FACTORS = (0.2, 2)  # the most that a step shrinks and grows from one block to the next
_CHANGE_IF_NAN = 9  # large enough to shrink the step by that most


class Count(NamedTuple):
    roots: Int[Either, ""]  # a complex pair counts twice
    clearance: Number  # the least modulus of the function on the line
    frequency: Number  # no root right of the line lies much higher
    resolved: Truth  # the mesh followed the oscillations up to there


class _Walk(NamedTuple):
    frequency: Number
    last: Complex[Either, ""]  # the value there
    step: Number
    angle: Number  # turned so far
    clearance: Number
    unsettled: Number  # the highest frequency at which the function was far from 1
    resolved: Truth
    stop: Truth
    blocks: Int[Either, ""]


def count_roots(
    function: Characteristic,
    shift: Number | float,
    block: int,
    highest: float = np.inf,
    first_is_enough: bool = False,
    known: Sequence[float] = (),
) -> Count:
    """Walk up the line Re λ = shift, `block` points at a time, until the function has settled near 1.

    With `first_is_enough`, a negative value on the real axis ends the walk: a real root lies to the right.
    Real roots on the right that are `known` are mirrored in the line and counted apart, so that it settles sooner. The
    frequency is then no bound on their size.
    """
    flow, xp = function.flow, function.flow.xp
    delay = function.delay(shift)
    least = xp.maximum(function.renewal_bound(shift), LEAST_TURNING / delay)
    lengths = xp.concatenate([clock.panel for clock in function.clocks.values()])
    driven = any(p.speed is not None or p.loss is not None for p in function.linear.stages.values())
    # With feedback on growth or mortality, an error made in one panel is carried to all later ones.
    importance = function.onward_importance(shift) if driven else function.importance(shift)
    shares = xp.concatenate([importance[name] for name in function.clocks])
    offsets = np.arange(1, block + 1)

    def at(values: Either, index: Int[Either, ""]) -> Either:
        return values[index if block > 1 else 0]

    def walk(state: _Walk) -> _Walk:
        frequency, last, step, angle, clearance, unsettled, resolved, _, blocks = state
        frequencies = frequency + step * (offsets - (blocks == 0))  # the first block starts at zero itself
        values = function(shift + 1j * frequencies, shift - 1 / delay)
        for root in known:
            values = values * (1j * frequencies + (root - shift)) / (1j * frequencies - (root - shift))
        before = xp.append(xp.where(blocks > 0, last, values[0]), values[:-1])
        change = abs(values - before) / xp.minimum(abs(values), abs(before))
        kept = xp.cumsum(~(change < _MOST_CHANGE)) == 0 if block > 1 else change < _MOST_CHANGE
        taken = kept.sum()
        newest = xp.maximum(taken - 1, 0)
        frequency = xp.where(taken > 0, at(frequencies, newest), frequency)
        last = xp.where(taken > 0, at(values, newest), last)
        angle = angle + xp.where(kept, xp.angle(values / before), 0).sum()
        clearance = xp.minimum(clearance, xp.where(kept | (frequencies == 0), abs(values), xp.inf).min())
        unsettled = xp.maximum(unsettled, xp.where(kept & (abs(values - 1) > _SETTLED), frequencies, 0).max())

        # The error of a Gauss rule of 8 nodes on an oscillation is of order 16.
        aliasing = (shares * xp.minimum(abs(shift + 1j * frequency) * lengths / _RADIANS[driven], 1) ** 16).sum()
        is_accurate = aliasing * xp.maximum(abs(last - 1), 1) < _MOST_ALIASING * xp.minimum(abs(last), 1)
        resolved &= is_accurate & (frequency < highest + block / delay)

        seen = xp.nan_to_num(at(change, xp.minimum(taken, block - 1)), nan=_CHANGE_IF_NAN) + 1e-9
        growth = xp.where(blocks == 0, 1, xp.clip(_BEST_CHANGE / seen, *_STEP_FACTORS))
        step = xp.minimum(step * growth, xp.sqrt(xp.minimum(abs(last), 1)) / delay)
        has_settled = (frequency > least) & (frequency > _BEYOND * unsettled)
        has_real_root = first_is_enough & (blocks == 0) & (values[0].real < 0)
        can_move = step * delay > _SHORTEST
        stop = has_settled | has_real_root | ~resolved | ~can_move
        clearance = xp.where(can_move, clearance, 0 * clearance)
        return _Walk(frequency, last, step, angle, clearance, unsettled, resolved, stop, blocks + 1)

    zero, yes = xp.zeros(()), xp.array(True)
    first = _Walk(zero, zero + 1 + 0j, _FIRST_STEP / delay, zero, zero + xp.inf, zero, yes, ~yes, xp.zeros((), int))
    end = flow.loop(lambda state: ~state.stop & (state.blocks < _MAX_BLOCKS), walk, first)
    left_over = xp.where(end.frequency == 0, abs(xp.angle(end.last)), xp.angle(end.last))
    roots = xp.round(xp.nan_to_num(left_over - end.angle) / np.pi).astype(int)
    resolved = end.resolved & end.stop & (roots >= 0) & ~xp.isnan(end.clearance)
    return Count(roots + len(known), end.clearance, xp.maximum(end.frequency, least), resolved)
