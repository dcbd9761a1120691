"""The distribution of cohorts over age, size or any state.

The density at x is the number within a narrow window around x, over the window's width. Numbers are exact integrals of
each cohort's cubic, up to the label at which it passes an end of the window.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxpop.engines.cohorts import merging, polynomials
from jaxpop.engines.cohorts.lineage import FAR, Lineage
from jaxpop.engines.cohorts.polynomials import NODES, Cohorts, mean, over_cohorts

# A window's radius is the scale of its position over this times the resolution. A wider one blurs more.
_WINDOWS_PER_RESOLUTION = 16
_MOST_NARROWING = 16  # of a window at an end of the range


def _number_below(
    cohorts: Cohorts, row: int, counted: Bool[Array, "cohort lane"], limits: Float[Array, "position lane"]
) -> Float[Array, "position lane"]:
    """How many individuals have less of one state than each limit."""
    gaps = cohorts.states[row] - limits[:, None, None]
    young, old = (end < 0 for end in polynomials.ends(gaps))
    label = polynomials.root(gaps, young != old)
    # The integral of the numbers from 0 to ξ is a quartic with no constant term.
    powers = np.linalg.inv(np.vander(NODES.ravel(), increasing=True)) / np.arange(1, 5)[:, None]
    younger = jnp.zeros_like(label)
    for factors in powers[::-1]:
        younger = (younger + polynomials.node_sum(factors[:, None, None] * cohorts.numbers)) * label
    below = jnp.where(young, younger, jnp.where(old, mean(cohorts.numbers) - younger, 0))
    return over_cohorts(jnp.where(counted, below, 0))


def density(
    lineage: Lineage, cohorts: Cohorts, name: str, x: Float[Array, "position lane"], resolution: Array | int
) -> Float[Array, "position lane"]:
    """Over the age or size of the stage with this name, or else over the state. A window makes a pulse visible."""
    is_state = name not in lineage.model.stages
    stages = [own for own in lineage.counted if own == name or (is_state and name in lineage.model.stages[own].states)]
    if not stages:
        return jnp.zeros_like(x)
    row = 1 + lineage.state_names.index(name) if is_state else 0
    start, end = (-FAR, FAR) if is_state else (lineage.edges[name][0], lineage.edges[name][-1])
    scale = abs(x - (0 if is_state else start)) + merging.measure(lineage, cohorts).typical[row]
    radius = scale / (_WINDOWS_PER_RESOLUTION * resolution)
    # Near an end the window narrows rather than shifts, which would bias it.
    radius = lax.stop_gradient(jnp.clip(jnp.minimum(x - start, end - x), radius / _MOST_NARROWING, radius))
    low, high = jnp.maximum(x - radius, start), jnp.minimum(x + radius, end)
    counted = reduce(jnp.logical_or, (lineage.is_in(own, cohorts.segment) for own in stages))
    below = jnp.split(_number_below(cohorts, row, counted, jnp.concatenate([low, high])), 2)
    is_inside = (x >= start) & (x <= end)
    return jnp.where(is_inside, jnp.maximum(below[1] - below[0], 0) / jnp.where(is_inside, high - low, 1), 0)
