"""Cuts time into pieces on which every rate is smooth. An engine ends a step at the end of each, and takes several
steps in each, so that two runs that are compared cannot both step over a window or a pulse.

A piece ends at the next switch, found by bisection, or sooner if a polynomial cannot follow the rates' curves that
far. Pieces are found a few at a time as the run proceeds, since their number depends on parameters that may be traced.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpop.core.dissection import Kind
from jaxpop.core.forcing import Forcing, forcing_of
from jaxpop.core.model import Model, Params
from jaxpop.errors import InputError
from jaxpop.numerics.compiling import compiled
from jaxpop.numerics.precision import by_precision, epsilon

Times = Float[Array, "*lane"]
Peaks = Float[Array, " curve *lane"]  # the largest size that each curve has shown

# A curve is followed if a polynomial of this degree misses it by less than this share of its range on the piece.
_DEGREE, _MISFIT = 5, 0.01
_SPARSE = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2  # enough to see any bend of a monotone curve
# Other curves are sampled at 1/8,192 of the horizon, which sees every feature as wide as 1/5,000.
_DENSE, _DENSE_PIECES = np.linspace(0, 1, 257), 32
_SURVEY = (np.arange(2048) + 0.618) / 2048  # enough to show the order of magnitude of such a feature
_HALVINGS = 10  # of the logarithm of a piece's length, which finds it to 2%
_KEPT = 16  # ends held at once. With more, lanes whose pieces differ wait less for each other
_LONGEST_MERGER = 64  # a piece may span about this many turns of an argument, so that a run's step limit binds
MAX_PIECES = 2**18
_AT_HORIZON = 64  # roundings, within which a piece's end is moved onto it

# In float64 and in float32.
_SLIVER = (1e-10, 1e-4)  # the least length, relative to the time. A shorter one's steps would round to nothing
_NEGLIGIBLE = (1e-9, 1e-5)  # of a curve's peak, and of the horizon
_UNDERFLOW = (1e-290, 1e-30)  # a misfit that is too near the smallest float to count


class Ahead(NamedTuple):
    """The state of the search, which a time loop carries."""

    ends: Float[Array, " piece *lane"]  # the latest, in rising order
    searched: Times
    peaks: Peaks


def _just_after(time: Times, roundings: int = 4) -> Times:
    """Engines read rates 8 roundings inside a step, so times within 4 of each other are one."""
    return time * (1 + roundings * epsilon()) + 1e-30


def _largest(values: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    return jnp.where(jnp.isfinite(values), abs(values), 0).max(axis)


class Timeline:
    """The pieces from time 0 to the last of `times`. Parameters are scalars, or have the lanes as their one axis."""

    def __init__(self, forcing: Forcing, params: Params, times: Float[Array, " time"]) -> None:
        self._forcing, self._times = forcing, jax.lax.stop_gradient(times)
        self._horizon = self._times[-1]
        self._params = {name: jnp.asarray(value, float) for name, value in params.items()}
        self._values = jax.lax.stop_gradient({name: self._params[name] for name in forcing.parameters})
        has_lanes = any(value.ndim for value in self._params.values())
        self._lanes = jnp.broadcast_shapes((1,) * has_lanes, *(value.shape for value in self._values.values()))

    def start(self, kept: int = _KEPT) -> Ahead:
        start = jnp.zeros(self._lanes)
        peaks = jnp.zeros((self._forcing.curve_count, *start.shape))
        if self._forcing.needs_sampling:
            # No turning point will lead the search to a peak, and without one it would follow the faintest tail.
            peaks = _largest(self._forcing.sample(self._spread(_SURVEY, start, self._horizon), self._values).curves, 1)
        return Ahead(jnp.stack([start] * kept), start, peaks)

    def next_stop(
        self, ahead: Ahead, time: Times, target: Float[Array, ""], since: Float[Array, ""] | float = 0.0
    ) -> tuple[Ahead, Times, Times]:
        """Where the step from `time` must end at the latest, and the length to take several steps in.

        That is the part of its piece between the output times `since` and `target`, so that refining divides it too.
        """
        now = _just_after(jax.lax.stop_gradient(time))
        # Lanes that share their pieces keep one until the slowest has left it. The others wait if need be.
        slowest = now if ahead.searched.shape == now.shape else jnp.nanmin(now)

        def has_room(ahead: Ahead) -> Bool[Array, "*lane"]:
            return (ahead.ends[1] <= slowest) & (ahead.ends[-1] < self._horizon)

        ahead = jax.lax.while_loop(
            lambda ahead: jnp.any(has_room(ahead) & (ahead.ends[-1] <= now)),
            lambda ahead: self._extend(ahead, has_room(ahead)),
            jax.lax.stop_gradient(ahead),
        )
        begin = jnp.where(ahead.ends <= now, ahead.ends, 0).max(0)
        end = jnp.where(ahead.ends > now, ahead.ends, jnp.inf).min(0)
        found = jnp.isfinite(end)
        end = jnp.where(found, end, self._horizon)
        moving_end = self._forcing.with_derivative(end, self._params, self._times)
        on_target = target + jnp.where(end <= _just_after(target), moving_end - end, 0)
        stop = jnp.where(_just_after(end) < target, moving_end, on_target)
        length = jnp.minimum(end, jax.lax.stop_gradient(target)) - jnp.maximum(begin, since)
        length = jnp.maximum(length, by_precision(*_SLIVER) * end)
        return (
            ahead,
            jnp.where(found, stop, jnp.where(now < target, time, target)),
            jnp.where(found, length, jnp.inf),
        )

    def next_stop_afresh(self, last: Ahead, time: Times, target: Float[Array, ""]) -> tuple[Ahead, Times, Times]:
        """The same for a loop whose parameters may change at any step. It keeps only the present piece."""
        start = jnp.zeros(self._lanes) + jax.lax.stop_gradient(time)
        ahead, stop, _ = self.next_stop(Ahead(jnp.stack([start] * 2), start, last.peaks), time, target)
        is_same_piece = abs(ahead.ends[1] - last.ends[1]) <= self._forcing.tie * last.ends[1]
        ends = jnp.where(is_same_piece, last.ends, ahead.ends)
        has_length = (ends[1] > ends[0]) & bool(self._forcing.curve_count)
        return ahead._replace(ends=ends), stop, jnp.where(has_length, ends[1] - ends[0], jnp.inf)

    def pieces(
        self, capacity: int
    ) -> tuple[Float[Array, " piece *lane"], Bool[Array, " piece *lane"], Bool[Array, "*lane"]]:
        """The first ends, padded with the horizon; which of them are jumps; and whether they reach the horizon."""

        def unfinished(search: tuple[Ahead, Array, Array]) -> Bool[Array, "*lane"]:
            return (search[0].ends[-1] < self._horizon) & (search[2] < capacity)

        def extend(search: tuple[Ahead, Array, Array]) -> tuple[Ahead, Array, Array]:
            before, ends, count = search
            ahead = self._extend(before, unfinished(search))
            added = ahead.ends[-1] > before.ends[-1]
            slot = jnp.where(added, count, capacity)
            return ahead, ends.at[slot, *map(jnp.arange, self._lanes)].set(ahead.ends[-1], mode="drop"), count + added

        first = self.start(kept=2), jnp.full((capacity, *self._lanes), self._horizon), jnp.zeros(self._lanes, int)
        ahead, ends, _ = jax.lax.while_loop(lambda search: unfinished(search).any(), extend, first)
        inside = ends < self._horizon
        jumps = self._forcing.of_kind(Kind.JUMP, self._forcing.thrown(ends, self._values)).any(0) & inside
        ends = jnp.where(inside, self._forcing.with_derivative(ends, self._params, self._times), ends)
        return ends, jumps, ahead.ends[-1] >= self._horizon

    def _extend(self, ahead: Ahead, wanted: Bool[Array, "*lane"]) -> Ahead:
        """Search as far as the next switch or bend, and end a piece there if the rates change there."""
        forcing, start = self._forcing, ahead.searched
        reach = self._horizon / _DENSE_PIECES if forcing.needs_sampling else jnp.inf
        end, breaks = self._next_switch(start, jnp.where(wanted, jnp.minimum(start + reach, self._horizon), start))
        peaks = ahead.peaks
        if forcing.curve_count:
            end, peaks = self._next_bend(start, end, peaks)
        is_inside = _just_after(end, _AT_HORIZON) < self._horizon
        end = jnp.where(is_inside, jnp.maximum(end, _just_after(start)), self._horizon)
        overdue = end - ahead.ends[-1] > _LONGEST_MERGER * (end - start)
        closes = wanted & (breaks | overdue | (end >= self._horizon) | bool(forcing.curve_count))
        ends = jnp.where(closes, jnp.concatenate([ahead.ends[1:], end[None]]), ahead.ends)
        return Ahead(ends, jnp.where(wanted, end, start), jnp.where(wanted, peaks, ahead.peaks))

    def _next_switch(self, start: Times, limit: Times) -> tuple[Times, Bool[Array, "*lane"]]:
        """The first time at which a switch is on another branch, or the limit; and whether a rate breaks there."""
        forcing = self._forcing
        if not forcing.kinds.size:
            return limit, jnp.zeros(limit.shape, bool)

        def clear_of(time: Times) -> Times:
            return _just_after(time) + (forcing.tie * time if forcing.needs_sampling else 0)

        low = clear_of(start)
        first = forcing.sample(low, self._values).branches

        def bisect(bracket: tuple[Times, Times]) -> tuple[Times, Times]:
            low, high = bracket
            middle = (low + high) / 2
            same = (forcing.sample(middle, self._values).branches == first).all(0)
            is_open = can_shrink(bracket)
            return jnp.where(is_open & same, middle, low), jnp.where(is_open & ~same, middle, high)

        def can_shrink(bracket: tuple[Times, Times]) -> Bool[Array, "*lane"]:
            return bracket[1] - bracket[0] > epsilon() * bracket[1]

        def narrowed(low: Times, high: Times) -> Times:
            return jax.lax.while_loop(lambda bracket: can_shrink(bracket).any(), bisect, (low, high))[1]

        end = narrowed(low, limit)
        if forcing.needs_sampling:
            times = self._spread(_DENSE, low, end)
            differs = (forcing.sample(times, self._values).branches != first[:, None]).any(0)
            high = jnp.where(differs, times, end).min(0)
            end = narrowed(jnp.where(times < high, times, low).max(0), high)
        changed = forcing.sample(clear_of(end), self._values).branches != first
        return end, (forcing.of_kind(Kind.JUMP, changed) | forcing.of_kind(Kind.KINK, changed)).any(0)

    def _next_bend(self, start: Times, limit: Times, peaks: Peaks) -> tuple[Times, Peaks]:
        """How far towards the limit polynomials follow the curves, and the curves' peaks so far."""
        shares = _DENSE if self._forcing.needs_sampling else _SPARSE
        basis = np.linalg.qr(np.polynomial.legendre.legvander(2 * shares - 1, _DEGREE))[0]
        negligible, underflow = by_precision(*_NEGLIGIBLE), by_precision(*_UNDERFLOW)

        def attempt(search: tuple) -> tuple:
            tries, good, bad, trial, peaks = search
            times = self._spread(shares, _just_after(start, 8), (start + trial) * (1 - 8 * epsilon()))
            curves = jnp.moveaxis(self._forcing.sample(times, self._values).curves, 1, -1)
            peaks = jnp.maximum(peaks, _largest(curves, -1))
            curves = curves - curves[..., :1]
            misfit = abs(curves - curves @ basis @ basis.T).max(-1)
            follows = ~(misfit > _MISFIT * jnp.ptp(curves, -1) + negligible * peaks + underflow).any(0)
            good, bad = jnp.where(follows, trial, good), jnp.where(follows, bad, trial)
            return tries + 1, good, bad, jnp.where(good < bad, jnp.sqrt(good) * jnp.sqrt(bad), good), peaks

        def undecided(search: tuple) -> Bool[Array, ""]:
            return (search[0] == 0) | ((search[0] <= _HALVINGS) & jnp.any(search[1] < search[2]))

        whole = limit - start
        shortest = jnp.minimum(negligible * self._horizon, whole)
        _, length, _, _, peaks = jax.lax.while_loop(undecided, attempt, (0, shortest, whole, whole, peaks))
        return jnp.where(length < whole, start + length, limit), peaks

    @staticmethod
    def _spread(shares: np.ndarray, low: Times, high: Times) -> Float[Array, " sample *lane"]:
        return low + (high - low) * shares.reshape(-1, *[1] * low.ndim)


def timeline(model: Model, params: Params, times: Float[Array, " time"]) -> Timeline | None:
    """None for a model that has nothing in time to find."""
    forcing = forcing_of(model)
    return Timeline(forcing, params, times) if forcing else None


def untie_times(model: Model, params: Params, horizon: Float[Array, ""]) -> Params:
    """The parameters that both the engine and its timeline must use: see `Forcing.untie`."""
    forcing = forcing_of(model)
    return forcing.untie(params, horizon) if forcing else params


def _pieces(static: tuple[Model, int], params: Params, horizon: Float[Array, ""]) -> tuple[Array, Array, Array]:
    line = timeline(static[0], params, horizon[None])
    assert line
    return line.pieces(static[1])


def piece_ends(
    model: Model, params: Params, horizon: float
) -> tuple[Float[np.ndarray, " end"], Bool[np.ndarray, " end"]]:
    """From Python, for plain numbers: the ends of pieces strictly between 0 and the horizon, and which are jumps."""
    if not forcing_of(model):
        return np.zeros(0), np.zeros(0, bool)
    values = {name: np.asarray(value, jnp.result_type(float)) for name, value in (model.params | params).items()}
    last = np.asarray(horizon, jnp.result_type(float))
    for capacity in (2**10, MAX_PIECES):
        ends, jumps, complete = map(np.asarray, compiled(_pieces)((model, capacity), values, last))
        if complete:
            return ends[ends < last], jumps[ends < last]
    raise InputError(f"the rates jump or turn more than {MAX_PIECES:,} times before t = {horizon:g}. Shorten the run.")
