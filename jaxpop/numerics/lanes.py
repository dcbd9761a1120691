"""What the lanes of a `vmap` do together."""

import jax
from jax import Array
from jaxtyping import Bool, PyTree


@jax.custom_batching.custom_vmap
def in_any_lane(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """The condition; under `vmap`, whether it holds in any lane. A loop that tests this selects nothing by lane."""
    return condition


@in_any_lane.def_vmap
def _over_lanes(size: int, batched: list[bool], condition: Bool[Array, " lane"]) -> tuple[Bool[Array, ""], bool]:
    return in_any_lane(condition.any()), False


@jax.custom_batching.custom_vmap
def in_every_lane(arrays: list[Array], others: PyTree[Array]) -> list[Array]:
    """The arrays; under `vmap`, each has the axis of lanes if any of them or of the others has."""
    return arrays


@in_every_lane.def_vmap
def _repeated(size: int, batched: list, arrays: list[Array], others: PyTree[Array]) -> tuple[list[Array], list[bool]]:
    pairs = zip(arrays, batched[0], strict=True)
    whole = [each if has_lanes else jax.lax.broadcast(each, (size,)) for each, has_lanes in pairs]
    return in_every_lane(whole, others), [True] * len(whole)
