"""How the Galerkin engine's arithmetic is laid out for XLA. Nothing here changes a result beyond rounding.

XLA makes one kernel of each group of operations that it can fuse. A step's time follows the number of kernels and what
each computes again. The time to compile follows the number that differ, however small. The best layout changes when a
run is differentiated backwards.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxpop.numerics.arrays import Either
from jaxpop.numerics.lanes import in_any_lane
from jaxpop.numerics.tracing import stored

T = TypeVar("T")
Inputs = dict[str, Array]
_MOST_FOR_A_MATRIX = 128  # elements, in `sum_before`


def node_sum(factors: Float[Either, "node ..."], values: Float[Array, "node ..."]) -> Float[Array, "..."]:
    """The sum over nodes of factors times values, written out so that it fuses with its neighbours."""
    return reduce(jnp.add, (factors[node] * values[node] for node in range(len(values))))


def _reversible_node_sum(factors: np.ndarray, values: Float[Array, "node element lane"]) -> Float[Array, "..."]:
    """The same sum. Run backwards it is written out too, where each slice of `node_sum` would be padded."""
    summed = jax.custom_jvp(partial(node_sum, factors))

    def change(tangent: Array, *_: Array) -> Array:
        if factors.ndim == 1:
            return (factors[:, None, None] * tangent).sum(0)
        return jnp.stack([(factors[:, node] * tangent).sum(0) for node in range(len(tangent))])

    summed.defjvps(change)
    return summed(values)


def element_sum(values: Float[Array, "element lane"]) -> Float[Array, " lane"]:
    """A product with ones vectorises over the lanes, where a sum does not."""
    return jnp.matmul(np.ones(len(values)), values)


def largest(values: Float[Array, "node element lane"]) -> Float[Array, " lane"]:
    """Over the nodes first, since what is fused into a reduction is not vectorised. It may pass over a NaN."""
    return stored(reduce(lambda one, other: jnp.where(one > other, one, other), values)).max(0)


def sum_before(values: Float[Array, "element lane"]) -> Float[Array, "element lane"]:
    """For each element, the sum over those below it. For few, a triangular matrix is quicker than a running sum."""
    count = len(values)
    return jnp.matmul(np.tri(count, k=-1), values) if count <= _MOST_FOR_A_MATRIX else jnp.cumsum(values, 0) - values


def with_small_jacobian(function: Callable[[Inputs], Array], inputs: Inputs) -> Float[Array, "output front lane"]:
    """An elementwise function of many inputs, whose partial derivatives are taken together in forward mode.

    Reverse mode then keeps one array and runs a few kernels, in place of some for each input.
    """
    wrapped = jax.custom_jvp(function)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Array, Array]:
        (given,), value = primals, wrapped(*primals)
        moving = {name: tangent for name, tangent in tangents[0].items() if not isinstance(tangent, SymbolicZero)}

        def along(direction: dict[str, Float[Array, ""]]) -> Array:
            unit = {name: jnp.full_like(given[name], direction[name]) for name in moving}
            return jax.jvp(lambda moved: function(given | moved), ({name: given[name] for name in moving},), (unit,))[1]

        slopes = jax.vmap(along)(dict(zip(moving, np.eye(len(moving)), strict=True)))
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)  # zero times infinity, where a rate has saturated
        changes = jnp.stack([jnp.broadcast_to(tangent, value.shape[1:]) for tangent in moving.values()])
        return value, (slopes * changes[:, None]).sum(0)

    return wrapped(inputs)


def row_of(rows: Shaped[Either, "row ..."], index: int | Int[Array, ""]) -> Shaped[Array, "..."]:
    """rows[index], without the kernels that would wrap a negative index round."""
    if isinstance(index, int):
        return rows[index]
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def hidden(numbers: Iterable[int], behind: Iterable[Array]) -> list[Int[Array, ""]]:
    """Whole numbers that XLA cannot see, so that it compiles one kernel for all the code that differs only in them."""
    never = reduce(jnp.logical_or, (value.ravel()[0] > np.inf for value in behind), jnp.array(False))
    zero = in_any_lane(never).astype(np.int32)
    # A scalar would be written into its kernel. Read from an array, every number takes the same one.
    return [row_of(np.array([number, -1], np.int32), zero) for number in numbers]


class Tuning(NamedTuple):
    """The choices that depend on how a run is used. `trajectory.Method` explains the two uses."""

    reverse: bool
    lasting: bool = False
    turns: tuple[Int[Array, ""], ...] = ()  # the numbers of the stages, if they are hidden

    def hiding_turns(self, count: int, params: Inputs) -> "Tuning":
        return self._replace(turns=tuple(hidden(range(count), params.values()))) if self.reverse else self

    def node_sum(self, factors: np.ndarray, values: Float[Array, "node element lane"]) -> Float[Array, "..."]:
        return (_reversible_node_sum if self.reverse else node_sum)(factors, values)

    def keep(self, value: Float[Array, "*shape"], known: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Make XLA keep a value in memory, and its cotangent, where it would compute them again for every use.

        It never repeats a division. Backwards the divisor is a 1 disguised by a `known` array, which is at hand there.
        """
        if self.reverse:
            return value / (1 + 0 * jax.lax.stop_gradient(known))
        return jax.lax.optimization_barrier(value) if self.lasting else stored(value)

    def keep_backwards(self, value: Float[Array, "*shape"], known: Float[Array, "*shape"] | None = None) -> Array:
        """`keep`, where only reverse mode needs it. A small array may as well be its own disguise."""
        return self.keep(value, value if known is None else known) if self.reverse else value

    def spread(self, value: Float[Array, " lane"], over: Float[Array, "*shape"]) -> Float[Array, "..."]:
        """For what every stage uses. Its cotangent is then summed once: a kernel of many sums compiles slowly."""
        return jnp.broadcast_to(value, over.shape) if self.reverse else value

    def keep_stage(self, tree: T, known: T) -> T:
        """`keep`, for what one stage hands to the next. A loop does that by itself."""
        return jax.tree.map(self.keep, tree, known) if self.reverse or self.lasting else tree

    def at_fronts(self, function: Callable[[Inputs], Array], inputs: Inputs) -> Float[Array, "output front lane"]:
        return with_small_jacobian(function, inputs) if self.reverse else function(inputs)

    def rates_at_fronts(
        self, rates: Callable[[Inputs], list[Array]], inputs: Inputs, live: Bool[Array, "front lane"]
    ) -> list[Float[Array, "front lane"]]:
        """They are 0 at a front that is not live. Stacked they take one kernel, but it is not vectorised."""
        if self.lasting:
            return jax.lax.optimization_barrier([jnp.where(live, rate, 0) for rate in rates(inputs)])
        stacked = self.at_fronts(lambda own: jnp.stack(rates(own)), inputs)
        return list(self.keep_backwards(jnp.where(live, stacked, 0)))

    def stages(self, stage: Callable[[T, tuple], T], carry: T, rows: tuple) -> T:
        """Apply `stage` to each row in turn. A loop compiles sooner, but copies its arrays at every turn."""
        if not (self.reverse or self.lasting):
            return jax.lax.scan(lambda carry, row: (stage(carry, row), None), carry, rows)[0]
        traced_once = jax.jit(stage)
        for turn in self.turns or range(len(rows[0])):
            carry = traced_once(carry, jax.tree.map(partial(row_of, index=turn), rows))
        return carry
