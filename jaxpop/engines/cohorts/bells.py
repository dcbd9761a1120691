"""Keeps a step from carrying individuals over a narrow bell in a rate, which all its stages could miss.

A change in the bell's offset counts as an error of the step. Steps so close in on the bell until one samples it, and
from there the ordinary error takes over.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpop.core.bells import bell_movers, bell_offsets, inputs
from jaxpop.core.scope import Scope
from jaxpop.engines.cohorts.lineage import Lineage
from jaxpop.engines.cohorts.polynomials import Cohorts, Lanes

_IN_SIGHT = 25.0  # an offset within which the bell itself shows in a step's error
_NOBODY = 1e-12  # a share of the population


def has_bells(lineage: Lineage) -> bool:
    return any(bell_movers(lineage.model, name) for name in lineage.stages)


def _offsets(lineage: Lineage, name: str, scope: Scope, cohorts: Cohorts) -> Float[Array, "bell node cohort lane"]:
    here, shape = lineage.members(scope, name, cohorts), cohorts.numbers.shape
    values = {key: jnp.broadcast_to(here[key], shape).ravel() for key in inputs(lineage.model, name)}
    return jax.vmap(lambda own: bell_offsets(lineage.model, name, own), out_axes=-1)(values).reshape(-1, *shape)


def error_of_approach(
    lineage: Lineage, scopes: tuple[Scope, Scope], start: Cohorts, end: Cohorts, total: Lanes, resolution: Array | int
) -> Lanes:
    largest = jnp.zeros_like(total)
    for name in (name for name in lineage.stages if bell_movers(lineage.model, name)):
        before, after = _offsets(lineage, name, scopes[0], start), _offsets(lineage, name, scopes[1], end)
        stride = abs(after - before) / (_IN_SIGHT + jnp.minimum(abs(before), abs(after)))
        counts = lineage.is_in(name, start.segment) & (abs(start.numbers) > _NOBODY * total) & jnp.isfinite(stride)
        largest = jnp.maximum(largest, jnp.where(counts, stride, 0).max((0, 1, 2)))
    # At resolution 8 a step may change an offset by half its size. That only has to show the bell, so it falls slowly.
    return (largest / resolution**0.5) ** 3
