"""What the lanes of a `vmap` do together."""

import jax
from jax import Array
from jaxtyping import Bool


@jax.custom_batching.custom_vmap
def in_any_lane(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """The condition; under `vmap`, whether it holds in any lane. A loop that tests this selects nothing by lane."""
    return condition


@in_any_lane.def_vmap
def _over_lanes(size: int, batched: list[bool], condition: Bool[Array, " lane"]) -> tuple[Bool[Array, ""], bool]:
    return in_any_lane(condition.any()), False
