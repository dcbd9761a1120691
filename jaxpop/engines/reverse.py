"""A march through time that reverse mode can differentiate, by the discrete adjoint.

Going forwards it keeps the state before each step. Going backwards it takes each step again, last first, and pulls the
cotangent of the state back through it. If those states would fill much memory, it keeps only the first of each block of
steps, and takes each block but the last again too. Memory then grows as the square root of the run's length.
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from jaxpop.engines.engine import State
from jaxpop.engines.tuning import hidden, row_of
from jaxpop.numerics.adjoint import Arrays, Places, Reversible, with_adjoint
from jaxpop.numerics.lanes import in_any_lane
from jaxpop.numerics.primitives import replaced
from jaxpop.numerics.tracing import is_float, stored

_MOST_BYTES = 2**22  # of states that are all kept. Under `vmap` each run takes as much
_BLOCK_SHARE = 0.5  # of that, at least, for a block. Most runs need far fewer steps than they have room for

Record = TypeVar("Record")  # arrays, which gain a first axis of times
Carry = TypeVar("Carry")
Slot = Int[Array, ""]  # the index of the next time to record
Packed = Float[Array, " number"]  # a state's arrays and its slot end to end, since XLA would store each by a kernel


class Kept(NamedTuple):
    """What held before each of some steps, or blocks of steps."""

    length: Int[Array, ""]
    states: Float[Array, "turn number"]

    def with_turn(self, state: Packed) -> "Kept":
        return Kept(self.length + 1, _with_row(self.states, self.length, state))

    def emptied(self) -> "Kept":
        return self._replace(length=jnp.int32(0))


class Forwards(NamedTuple):
    state: Packed
    records: Arrays
    kept: tuple[Kept, ...]  # of the blocks, if there are any, and of the latest block's steps


class Cotangents(NamedTuple):
    """By the places of their arrays. A constant's is summed over the steps."""

    constants: dict[int, Array]
    state: dict[int, Array]


def reversible_march(
    state: State,
    advance: Callable[[State, Array], State],
    record: Callable[[State], Record],
    times: Float[Array, " time"],
    steps: int,
) -> tuple[State, Record]:
    """The same steps as `_march`, but no more than about `steps`. The last state has no derivatives."""
    leaves, tree = jax.tree.flatten(state)

    def step(leaves: Arrays, slot: Slot) -> tuple[Arrays, Slot, Record]:
        ahead = jnp.minimum(slot, times.size - 1)
        state = advance(jax.tree.unflatten(tree, leaves), ahead)
        has_arrived = ~jnp.any(state.time < row_of(times, ahead)) & (slot < times.size)
        return jax.tree.leaves(state), slot + has_arrived, record(state)

    program, (of_state, _, shapes) = jax.make_jaxpr(step, return_shape=True)(leaves, jnp.int32(0))
    packed, unpack = ravel_pytree(leaves)
    starts = hidden(accumulate((each.size for each in leaves[:-1]), initial=0), [jax.lax.stop_gradient(packed).sum()])
    most = _MOST_BYTES // packed.nbytes
    block = max(int(_BLOCK_SHARE * most), math.isqrt(steps))
    lengths = (steps,) if steps <= most else (math.ceil(steps / block), block)
    march = March(program.jaxpr, of_state, jax.tree.leaves(shapes), times.size, lengths)
    arguments = [*map(jnp.asarray, program.consts), *starts, *leaves]
    last = march.forwards(jax.lax.stop_gradient(arguments))
    function = Reversible(lambda own: march.forwards(own).records, march.backwards)
    records = with_adjoint(function, arguments, last.records, last.kept)
    return jax.tree.unflatten(tree, unpack(last.state[:-1])), jax.tree.unflatten(jax.tree.structure(shapes), records)


class March(NamedTuple):
    """A function of the constants of a step, each array's start in a packed state, and the first state's arrays."""

    program: core.Jaxpr  # of a step
    state: list[jax.ShapeDtypeStruct]
    records: list[jax.ShapeDtypeStruct]
    times: int
    lengths: tuple[int, ...]  # the most blocks, if there are any, and the most steps in each

    def forwards(self, arguments: Arrays) -> Forwards:
        constants, first = self._parted(arguments)
        # Every step writes in the row of the time ahead. A run that has ended while others go on has a spare row.
        blank = [jnp.zeros((self.times + 1, *each.shape), each.dtype) for each in self.records]
        state = _packed(first, jnp.int32(0))
        kept = tuple(Kept(jnp.int32(0), jnp.zeros((length, state.size), state.dtype)) for length in self.lengths)
        last = self._go(constants, Forwards(state, blank, kept))
        return last._replace(records=[each[:-1] for each in last.records])

    def backwards(self, arguments: Arrays, of_records: Arrays, places: Places, kept: tuple[Kept, ...] | None) -> Arrays:
        constants, first = self._parted(arguments)
        *blocks, steps = kept or self.forwards(arguments).kept

        def step_back(_: Array, state: Packed, after: Cotangents) -> Cotangents:
            return self._step_back(constants, of_records, state, after)

        def block_back(is_last: Array, state: Packed, carry: tuple[Kept, Cotangents]) -> tuple:
            steps, after = carry
            # The last block's steps are still kept. From a slot past the end none is taken again.
            state = _packed([state[:-1]], jnp.where(is_last, self.times, _slot(state)))
            (again,) = self._go(constants, Forwards(state, [], (steps.emptied(),))).kept
            again = again._replace(length=jnp.where(is_last, steps.length, again.length))
            return again, _last_first(step_back, again, after)

        count = len(constants)
        at_the_end = Cotangents(
            {at: jnp.zeros_like(constants[at]) for at in places if at < count},
            {at: jnp.zeros_like(leaf) for at, leaf in enumerate(first) if is_float(leaf)},
        )
        if blocks:
            _, found = _last_first(block_back, blocks[0], (steps, at_the_end))
        else:
            found = _last_first(step_back, steps, at_the_end)
        return [found.constants[at] if at < count else found.state[at - count] for at in places]

    def _parted(self, arguments: Arrays) -> tuple[Arrays, Arrays]:
        return arguments[: -len(self.state)], arguments[-len(self.state) :]

    def _unpacked(self, constants: Arrays, state: Packed) -> Arrays:
        """The densities are kept in memory, so that a step's first stage has the same kernels as the others."""
        arrays = []
        for start, like in zip(constants[len(self.program.constvars) :], self.state, strict=True):
            own = jax.lax.dynamic_slice_in_dim(state, start, like.size, allow_negative_indices=False)
            arrays.append(own.reshape(like.shape).astype(like.dtype))
        return [stored(each) if is_float(each) and each.ndim > 2 else each for each in arrays]

    def _step(self, constants: Arrays, state: Arrays, slot: Slot) -> tuple[Arrays, Slot, Arrays]:
        results = jax.core.eval_jaxpr(self.program, constants[: len(self.program.constvars)], *state, slot)
        return results[: len(state)], results[len(state)], results[len(state) + 1 :]

    def _go(self, constants: Arrays, start: Forwards) -> Forwards:
        """Until the run ends, or there is no room to keep more."""

        def is_going(now: Forwards) -> Array:
            return in_any_lane(_slot(now.state) < self.times) & (now.kept[0].length < len(now.kept[0].states))

        def turn(now: Forwards) -> Forwards:
            kept, slot = now.kept[0].with_turn(now.state), _slot(now.state)
            if now.kept[1:]:
                after = self._go(constants, now._replace(kept=(now.kept[1].emptied(),)))
                return after._replace(kept=(kept, *after.kept))
            state, later, latest = self._step(constants, self._unpacked(constants, now.state), slot)
            records = [_with_row(rows, slot, row) for rows, row in zip(now.records, latest, strict=False)]
            return Forwards(_packed(state, later), records, (kept,))

        return jax.lax.while_loop(is_going, turn, start)

    def _step_back(self, constants: Arrays, of_records: Arrays, packed: Packed, after: Cotangents) -> Cotangents:
        before, slot = self._unpacked(constants, packed), _slot(packed)
        used = [at for at, each in enumerate(of_records) if each is not None]

        def step(own: Cotangents) -> tuple[tuple[dict[int, Array], Arrays], Slot]:
            state, later, latest = self._step(replaced(constants, own.constants), replaced(before, own.state), slot)
            return ({at: state[at] for at in own.state}, [latest[at] for at in used]), later

        point = Cotangents({at: constants[at] for at in after.constants}, {at: before[at] for at in after.state})
        _, pull_back, later = jax.vjp(step, point, has_aux=True)
        (own,) = pull_back((after.state, [jnp.where(later > slot, row_of(of_records[at], slot), 0) for at in used]))
        return own._replace(constants=jax.tree.map(jnp.add, after.constants, own.constants))


def _packed(arrays: Arrays, slot: Slot) -> Packed:
    return ravel_pytree([*arrays, slot])[0]


def _slot(state: Packed) -> Slot:
    return state[-1].astype(jnp.int32)


def _last_first(back: Callable[[Array, Packed, Carry], Carry], kept: Kept, after: Carry) -> Carry:
    """`back` is told whether its turn is the last that was kept."""

    def turn(carry: tuple[Array, Carry]) -> tuple[Array, Carry]:
        index, after = carry
        return index - 1, back(index == kept.length - 1, row_of(kept.states, index), after)

    return jax.lax.while_loop(lambda carry: carry[0] >= 0, turn, (kept.length - 1, after))[1]


def _with_row(rows: Array, index: Int[Array, ""], row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)
