"""A cohort as cubic polynomials in a label ξ from 0 to 1, held by their values at four Gauss nodes.

The label stays with an individual for life, and rises from a cohort's youngest member to its oldest.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxpop.numerics.gauss import gauss

RULE = gauss(4)
NODES = RULE.nodes[:, None, None]
WEIGHTS = RULE.weights[:, None, None]
_POWERS = np.linalg.inv(np.vander(RULE.nodes, increasing=True))  # (power of ξ, node)
_NEWTON_STEPS = 3
_POSITIVE_FLOOR = 1e-6  # of a positive state between the nodes, as a share of its least value at them

T = TypeVar("T")
Lanes = Float[Array, " lane"]
ByCohort = Float[Array, "cohort lane"]
AtNodes = Float[Array, "node cohort lane"]
States = Float[Array, "state node cohort lane"]


class Cohorts(NamedTuple):
    """Youngest first. The last axis of every array is the lane: one run of a batch."""

    numbers: AtNodes  # individuals per unit of the label
    states: States  # age or size; the model's states; then how much of each hierarchy lies below
    width: ByCohort  # the span of birth times, or of the founders' sizes. It is 0 in a vacant slot
    segment: Int[Array, "cohort lane"]  # the stage, and the interval between its breaks
    sides: Bool[Array, "threshold cohort lane"]


def once(values: T) -> T:
    """The same values, which XLA then computes in a loop of their own, and not again inside each of their uses."""
    return jax.tree.map(lax.optimization_barrier, values)


def concatenated(parts: Sequence[Array], axis: int = 0) -> Array:
    """A plain copy. A loop that also computed the parts would not be vectorised."""
    return once(jnp.concatenate(once(list(parts)), axis))


def stack(parts: Sequence[Array]) -> Array:
    return concatenated([each[None] for each in parts])


def choose(condition: Bool[Array, "..."], one: Cohorts, other: Cohorts) -> Cohorts:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)


def select(options: Sequence[Array] | Array, index: Int[Array, "cohort lane"]) -> Array:
    """For each cohort, the option that its index names."""
    found = options[0]
    for number in range(1, len(options)):
        found = jnp.where(index == number, options[number], found)
    return found


def join(*parts: Cohorts) -> Cohorts:
    return jax.tree.map(lambda *each: concatenated(each, -2), *parts)


def part(cohorts: Cohorts, start: int, stop: int | None) -> Cohorts:
    return jax.tree.map(lambda each: lax.slice_in_dim(each, start, stop, axis=each.ndim - 2), cohorts)


def pick(cohorts: Cohorts, index: Int[Array, "chosen lane"]) -> Cohorts:
    """Each lane's own choice of cohorts."""

    def taken(each: Array) -> Array:
        return jnp.take_along_axis(each, lax.expand_dims(index, range(each.ndim - 2)), -2, mode="clip")

    return once(jax.tree.map(taken, once(cohorts)))


def each_node(values: Float[Array, "... node cohort lane"]) -> list[Float[Array, "... cohort lane"]]:
    """Sums over nodes are written out, because XLA then fuses them with their neighbours."""
    return [lax.index_in_dim(values, node, values.ndim - 3, False) for node in range(values.shape[-3])]


def node_sum(values: Float[Array, "... node cohort lane"]) -> Float[Array, "... cohort lane"]:
    return reduce(lax.add, each_node(values))


def mean(values: Float[Array, "... node cohort lane"]) -> Float[Array, "... cohort lane"]:
    """The integral over the label."""
    return node_sum(once(values) * WEIGHTS)


def extremes(values: Float[Array, "... node cohort lane"]) -> tuple[Array, Array]:
    nodes = each_node(once(values))
    return reduce(lax.min, nodes), reduce(lax.max, nodes)


def ends(values: Float[Array, "... node cohort lane"]) -> tuple[Array, Array]:
    """The values at ξ = 0 and ξ = 1."""
    values = once(values)
    return once((node_sum(RULE.left[:, None, None] * values), node_sum(RULE.right[:, None, None] * values)))


def over_cohorts(values: Float[Array, "... cohort lane"]) -> Float[Array, "... lane"]:
    """A product with ones vectorises over the lanes, where a sum does not."""
    return jnp.matmul(np.ones(values.shape[-2], values.dtype), once(values))


def basis(labels: Float[Array, "point cohort lane"]) -> Float[Array, "point node cohort lane"]:
    """The polynomials that are 1 at one node and 0 at the others."""
    at = labels[:, None]
    highest, lower = _POWERS[-1, :, None, None], _POWERS[-2::-1]
    return reduce(lambda value, factors: value * at + factors[:, None, None], lower, highest)  # type: ignore[return-value]


def interpolate(
    values: Float[Array, "... node cohort lane"], labels: Float[Array, "point cohort lane"]
) -> Float[Array, "... point cohort lane"]:
    return once(node_sum(once(basis(labels)) * once(values)[..., None, :, :, :]))


def _powers(values: Float[Array, "... node cohort lane"]) -> list[Float[Array, "... cohort lane"]]:
    """The factors of 1, ξ, ξ² and ξ³."""
    return each_node(once(node_sum(once(values)[..., None, :, :, :] * _POWERS[:, :, None, None])))


def by_horner(
    values: Float[Array, "... node cohort lane"], labels: Float[Array, "point cohort lane"]
) -> Float[Array, "... point cohort lane"]:
    """The same as `interpolate`, and quicker where the points outnumber the nodes."""
    factors, labels = [each[..., None, :, :] for each in _powers(values)], once(labels)
    return reduce(lambda value, factor: value * labels + factor, reversed(factors))


def kept_positive(
    values: Float[Array, "state point cohort lane"], states: States
) -> Float[Array, "state point cohort lane"]:
    """A state that is positive at every node stays so between them, since a rate may take its root."""
    least = once(lax.stop_gradient(extremes(states)[0]))[:, None]
    return jnp.where((least >= 0) & (values < _POSITIVE_FLOOR * least), _POSITIVE_FLOOR * least, values)


def interpolate_states(states: States, labels: Float[Array, "point cohort lane"]) -> States:
    return kept_positive(interpolate(states, labels), states)


def partial_integrals(values: Float[Array, "... node cohort lane"]) -> Float[Array, "... node cohort lane"]:
    """From ξ = 0 to each node."""
    return node_sum(RULE.integral[:, :, None, None] * values[..., None, :, :, :])


def root(values: Float[Array, "... node cohort lane"], exists: Bool[Array, "... cohort lane"]) -> Array:
    """The label at which a polynomial with ends of opposite sign is zero, by Newton's method; 1 if none `exists`.

    Only the last step is differentiated, which gives the derivative of the implicit function.
    """
    factors, exists = _powers(values), once(exists)

    def improved(label: Array, constant: Array, linear: Array, square: Array, cube: Array) -> Array:
        value = constant + label * (linear + label * (square + label * cube))
        slope = linear + label * (2 * square + 3 * label * cube)
        moved = label - value / jnp.where(exists & (slope != 0), slope, 1)
        return jnp.where(moved < 0, label / 2, jnp.where(moved > 1, (label + 1) / 2, moved))

    fixed = lax.stop_gradient(factors)
    label = jnp.clip(-fixed[0] / jnp.where(exists, fixed[1] + fixed[2] + fixed[3], 1), 0, 1)
    for _ in range(_NEWTON_STEPS - 1):
        label = improved(label, *fixed)
    return once(jnp.where(exists, improved(label, *factors), 1))
