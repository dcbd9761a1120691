"""The Gauss nodes of a span or a step, and sums over them. Arrays have the nodes and then the lanes last."""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate, repeat
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpop.numerics.gauss import Rule, gauss

NODES = 6  # unless a span asks for more
RULE = gauss(NODES)

Lanes = Float[Array, " lane"]


class StepRule(NamedTuple):
    """A Gauss rule, as a step uses it."""

    points: Float[np.ndarray, "point 1"]  # its nodes and its end
    integral: Float[np.ndarray, "point node"]  # from its start to each of those
    legendre: Float[np.ndarray, "mode power"]  # each polynomial's coefficients, by rising power

    @classmethod
    def of(cls, rule: Rule) -> "StepRule":
        legendre = (rule.powers @ np.linalg.inv(rule.modes))[::-1].T
        return cls(np.append(rule.nodes, 1.0)[:, None], np.vstack([rule.integral, rule.weights]), legendre)


def polynomial(values: Float[Array, " node *lane"], share: Float[Array, "... lane"]) -> Float[Array, "... lane"]:
    """The polynomial with these values at the nodes of a span."""
    result = jnp.zeros(())
    for coefficient in jnp.tensordot(gauss(len(values)).powers, values, 1):
        result = result * (2 * share - 1) + coefficient
    return result


def power_moments(
    amounts: Float[Array, "integral node lane"], share: Float[Array, "node lane"]
) -> Float[Array, "integral power lane"]:
    """Against the powers of 2 share − 1, which are quicker than Legendre's polynomials and give them afterwards."""
    terms = accumulate(repeat(2 * share - 1, len(share) - 1), jnp.multiply, initial=amounts)
    return jnp.stack([over_nodes(jnp.add, term) for term in terms], 1)


def over_nodes(
    combine: Callable[[Array, Array], Array], values: Float[Array, "... node lane"]
) -> Float[Array, "... lane"]:
    """A reduction written out, since XLA vectorises that across the lanes."""
    return reduce(combine, (values[..., node, :] for node in range(values.shape[-2])))


def along_nodes(
    matrix: Float[np.ndarray, "row node"], values: Float[Array, "... node lane"]
) -> Float[Array, "... row lane"]:
    """A matrix product, written out likewise."""
    return reduce(jnp.add, (matrix[:, node, None] * values[..., node, None, :] for node in range(matrix.shape[1])))


def highest_mode(values: Float[Array, "... node lane"]) -> Float[Array, "... lane"]:
    """The size of the last Legendre coefficient, which estimates the error."""
    return abs(along_nodes(gauss(values.shape[-2]).modes[-1:], values)[..., 0, :])


def largest(values: Float[Array, "... node lane"]) -> Float[Array, "... lane"]:
    return over_nodes(jnp.maximum, values)
