"""One step of the Radau IIA collocation method with 8 stages, for y' = f(t, y). It has order 15 and is L-stable.

The increments Z at the nodes c solve D Z = h f(t + c h, y + Z), where D differentiates the polynomial through 0 and Z.
They are found by the simplified Newton method: the Jacobian of f is held at its value at the start of the step, so
that the eigenvectors of D split the linear system into one small complex system for each pair of eigenvalues.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float
from numpy.polynomial import legendre

from jaxpop.numerics.elimination import eliminate

STAGES = 8
MAX_ITERATIONS = 16  # a step that needs more is cheaper to take again, shorter

Increments = Float[Array, "component stage"]

NODES = (np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) + 1) / 2
NODES[-1] = 1.0
POINTS = np.append(0.0, NODES)
MODES = np.linalg.inv(legendre.legvander(2 * POINTS - 1, STAGES))  # Legendre coefficients, from values at POINTS
DERIVATIVE = 2 * legendre.legval(2 * NODES - 1, legendre.legder(MODES)).T[:, 1:]
_INTEGRAL = np.linalg.inv(DERIVATIVE)
_POWERS = np.linalg.inv(np.vander(2 * NODES - 1)) / NODES


def _spectrum() -> tuple[
    Complex[np.ndarray, " pair"], Float[np.ndarray, "stage 2*stage"], Float[np.ndarray, "stage stage"]
]:
    """One of each pair of eigenvalues of D, and the changes of basis to their eigenvectors and back, in real numbers.

    A vector z of that basis is held as (Re z, Im z). The first change gives both z and i z.
    """
    values, vectors = np.linalg.eig(DERIVATIVE)
    upper = values.imag > 0
    there, back = np.linalg.inv(vectors)[upper], 2 * vectors[:, upper].T
    there = np.concatenate([there.real, there.imag, -there.imag, there.real]).T
    return values[upper], there, np.concatenate([back.real, -back.imag])


_EIGENVALUES, _TO_EIGENVECTORS, _FROM_EIGENVECTORS = _spectrum()


def solve(
    slopes: Callable[[Increments], Increments],
    jacobian: Float[Array, "coupled coupled"],
    floor: Float[Array, " component"],
    tolerance: float | Array,
) -> tuple[Increments, Float[Array, ""]]:
    """The increments, and the number of iterations: infinite if they did not converge.

    `slopes` and `jacobian` are those of h f. Each component past the coupled ones depends only on those before it, and
    so needs no Jacobian. A component's error is measured against its increments and its `floor`.
    """
    size = len(jacobian)
    blocks = eliminate(_EIGENVALUES[:, None, None] * np.eye(size) - jacobian, jnp.eye(size, dtype=complex))
    columns = [jnp.concatenate([blocks[..., column].T] * 2, 1) for column in range(size)]

    parts = [(column.real, column.imag) for column in columns]

    def improve(state: tuple) -> tuple:
        increments, _, count = state
        residual = slopes(increments) - increments @ DERIVATIVE.T
        plain, turned = jnp.split(residual[:size] @ _TO_EIGENVECTORS, 2, 1)
        terms = (real * plain[row] + imaginary * turned[row] for row, (real, imaginary) in enumerate(parts))
        solved = sum(terms, jnp.zeros((size, STAGES)))
        correction = jnp.concatenate([solved @ _FROM_EIGENVECTORS, residual[size:] @ _INTEGRAL.T])
        increments = increments + correction
        excess = abs(correction) - tolerance * (floor + abs(increments[:, -1]) + abs(increments[:, 3]))[:, None]
        return increments, excess.max(), count + 1

    most = MAX_ITERATIONS + floor.size  # a chain of components is settled one link at a time
    first = jnp.zeros((floor.size, STAGES)), jnp.ones(()), jnp.zeros(())
    increments, excess, count = jax.lax.while_loop(lambda state: (state[1] > 0) & (state[2] < most), improve, first)
    return increments, jnp.where(excess <= 0, count, jnp.inf)


def polynomial(increments: Increments) -> Float[Array, "component power"]:
    """The coefficients that `increment_at` takes, once they are transposed."""
    return increments @ _POWERS.T


def increment_at(
    coefficients: Sequence[Array] | Float[Array, "power ..."], share: Float[Array, "..."]
) -> Float[Array, "..."]:
    """The change since the step's start, after a share of the step. It stays accurate as the share tends to 0."""
    value, centred = coefficients[0], 2 * share - 1
    for power in range(1, STAGES):
        value = value * centred + coefficients[power]
    return value * share


def last_mode(increments: Increments) -> Float[Array, " component"]:
    """The highest Legendre coefficients. The polynomial's error is about a tenth of this, and far less at its end."""
    return abs(increments @ MODES[-1, 1:]) + abs(increments @ MODES[-2, 1:]) / 50


def increments_of(coefficients: Float[Array, "component power"]) -> Increments:
    return coefficients @ np.linalg.inv(_POWERS).T
