"""The distribution of cohorts over age, size or any state."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpop.engines.cohorts import polynomials
from jaxpop.engines.cohorts.polynomials import NODES, Cohorts, mean, over_cohorts


def number_below(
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
