"""The Gauss nodes of a span or a step, and sums over them. Arrays have the nodes and then the lanes last."""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate, repeat

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpop.numerics.gauss import gauss

NODES = 6
RULE = gauss(NODES)
POINTS = np.append(RULE.nodes, 1.0)[:, None]  # of a step: its nodes and its end
INTEGRAL = np.vstack([RULE.integral, RULE.weights])  # from the start of a step to each of those points
LEGENDRE = (RULE.powers @ np.linalg.inv(RULE.modes))[::-1].T  # each polynomial's coefficients, by rising power

Lanes = Float[Array, " lane"]


def polynomial(values: Float[Array, " node *lane"], share: Float[Array, "... lane"]) -> Float[Array, "... lane"]:
    """The polynomial with these values at the nodes of a span."""
    result = jnp.zeros(())
    for coefficient in jnp.tensordot(RULE.powers, values, 1):
        result = result * (2 * share - 1) + coefficient
    return result


def power_moments(
    amounts: Float[Array, "integral node lane"], share: Float[Array, "node lane"]
) -> Float[Array, "integral power lane"]:
    """Against the powers of 2 share − 1, which are quicker than Legendre's polynomials and give them afterwards."""
    terms = accumulate(repeat(2 * share - 1, NODES - 1), jnp.multiply, initial=amounts)
    return jnp.stack([over_nodes(jnp.add, term) for term in terms], 1)


def over_nodes(
    combine: Callable[[Array, Array], Array], values: Float[Array, "... node lane"]
) -> Float[Array, "... lane"]:
    """A reduction written out, since XLA vectorises that across the lanes."""
    return reduce(combine, (values[..., node, :] for node in range(values.shape[-2])))


def along_nodes(
    matrix: Float[np.ndarray, "row node"], values: Float[Array, "... node lane"]
) -> Float[Array, "... row lane"]:
    return reduce(jnp.add, (matrix[:, node, None] * values[..., node, None, :] for node in range(NODES)))


def highest_mode(values: Float[Array, "... node lane"]) -> Float[Array, "... lane"]:
    return abs(along_nodes(RULE.modes[-1:], values)[..., 0, :])


def largest(values: Float[Array, "... node lane"]) -> Float[Array, "... lane"]:
    return over_nodes(jnp.maximum, values)
