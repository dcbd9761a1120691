"""One step of the Radau IIA collocation method with 8 stages, for y' = f(t, y). It has order 15 and is L-stable.

The increments Z at the nodes c solve D Z = h f(t + c h, y + Z), where D differentiates the polynomial through 0 and Z.
They are found by the simplified Newton method: the Jacobian of f is held at its value at the start of the step, so
that the eigenvectors of D split the linear system into one small complex system for each pair of eigenvalues.
Derivatives come from the implicit function theorem, so they do not depend on how the iteration went.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int
from numpy.polynomial import legendre

from jaxpop.numerics.elimination import eliminate
from jaxpop.numerics.precision import by_precision

STAGES = 8
MAX_ITERATIONS = 16  # a step that needs more is cheaper to take again, shorter

Increments = Float[Array, "component stage"]
# change(arguments, times, values), for any number of points along the last axis
Change = Callable[[Any, Float[Array, " point"], Float[Array, "component point"]], Float[Array, "component point"]]

NODES = (np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) + 1) / 2
NODES[-1] = 1.0
POINTS = np.append(0.0, NODES)
MODES = np.linalg.inv(legendre.legvander(2 * POINTS - 1, STAGES))  # Legendre coefficients, from values at POINTS
_DERIVATIVE = 2 * legendre.legval(2 * NODES - 1, legendre.legder(MODES)).T[:, 1:]
_INTEGRAL = np.linalg.inv(_DERIVATIVE)
_POWERS = np.linalg.inv(np.vander(2 * NODES - 1)) / NODES


def _spectrum() -> tuple[np.ndarray, np.ndarray]:
    """One of each pair of eigenvalues of D, and the real matrices that stand for its real and its imaginary part."""
    values, vectors = np.linalg.eig(_DERIVATIVE)
    projections = np.einsum("ik,kj->kij", vectors, np.linalg.inv(vectors))[values.imag > 0]
    return values[values.imag > 0], 2 * np.concatenate([projections.real, -projections.imag])


_EIGENVALUES, _PROJECTIONS = _spectrum()


class Equation(NamedTuple):
    """Each component past the first `coupled` depends only on those before it, and so needs no Jacobian."""

    change: Change
    coupled: int


class Step(NamedTuple):
    """What a step starts from. Derivatives are taken by `arguments`, `time` and `start`."""

    arguments: Any
    time: Float[Array, ""]
    start: Float[Array, " component"]


class Newton(NamedTuple):
    """How the step's equations are solved."""

    length: Float[Array, ""]
    inverse: Float[Array, "coupled stage coupled_stage"]  # of D − h J
    floor: Float[Array, " component"]  # the least size that a component's error is measured against
    tolerance: Float[Array, ""]


def newton(
    equation: Equation, length: Array, jacobian: Float[Array, "component component"], floor: Array, tolerance: float
) -> Newton:
    size = equation.coupled
    matrix = jnp.zeros((0, STAGES, 0))
    if size:
        shifted = _EIGENVALUES[:, None, None] * np.eye(size) - length * jacobian[:size, :size]
        blocks = eliminate(shifted, jnp.eye(size, dtype=shifted.dtype))
        parts = jnp.concatenate([blocks.real, blocks.imag])
        matrix = jnp.einsum("kab,kij->aibj", parts, _PROJECTIONS).reshape(size, STAGES, size * STAGES)
    return Newton(length, matrix, floor, jnp.asarray(tolerance, floor.dtype))


def polynomial(increments: Increments) -> Float[Array, "component power"]:
    """The coefficients that `increment_at` takes."""
    return increments @ _POWERS.T


def increment_at(coefficients: Float[Array, "... power"], share: Float[Array, "..."]) -> Float[Array, "..."]:
    """The change since the step's start, after a share of the step. It stays accurate as the share tends to 0."""
    value, centred = coefficients[..., 0], 2 * share - 1
    for power in range(1, STAGES):
        value = value * centred + coefficients[..., power]
    return value * share


def last_mode(increments: Increments) -> Float[Array, " component"]:
    """The highest Legendre coefficients. The polynomial's error is about a tenth of this, and far less at its end."""
    return abs(increments @ MODES[-1, 1:]) + abs(increments @ MODES[-2, 1:]) / 50


def _iterate(residual: Callable[[Increments], Increments], how: Newton, floor: Array, tolerance: Any) -> tuple:
    size = how.inverse.shape[0]

    def improve(state: tuple) -> tuple:
        increments, _, count = state
        left_over = residual(increments)
        coupled = (how.inverse * left_over[:size].ravel()).sum(-1)
        correction = jnp.concatenate([coupled, left_over[size:] @ _INTEGRAL.T])
        increments = increments + correction
        excess = abs(correction) - tolerance * (floor + abs(increments[:, -1]) + abs(increments[:, 3]))[:, None]
        return increments, excess.max(), count + 1

    most = MAX_ITERATIONS + how.floor.size  # a chain of components is settled one link at a time
    first = jnp.zeros((how.floor.size, STAGES)), jnp.ones(()), jnp.zeros(())
    increments, excess, count = jax.lax.while_loop(lambda state: (state[1] > 0) & (state[2] < most), improve, first)
    return increments, jnp.where(excess <= 0, count, jnp.inf)


def _slopes(equation: Equation, step: Step, length: Array, increments: Increments) -> Increments:
    return length * equation.change(step.arguments, step.time + length * NODES, step.start[:, None] + increments)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(equation: Equation, step: Step, how: Newton) -> tuple[Increments, Int[Array, ""]]:
    """The increments, and the number of iterations: infinite if they did not converge."""

    def residual(increments: Increments) -> Increments:
        return _slopes(equation, step, how.length, increments) - increments @ _DERIVATIVE.T

    return _iterate(residual, how, how.floor, how.tolerance)


@partial(solve.defjvp, symbolic_zeros=True)
def _solve_derivative(equation: Equation, primals: tuple, tangents: tuple) -> tuple:
    step, how = primals
    increments, count = solve(equation, step, how)
    values, tree = jax.tree.flatten(step)
    moving = {i: each for i, each in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(each, SymbolicZero)}

    def by_step(changed: dict) -> Increments:
        moved = jax.tree.unflatten(tree, [changed.get(i, value) for i, value in enumerate(values)])
        return _slopes(equation, moved, how.length, increments)

    def by_component(direction: Array) -> Increments:
        slopes = partial(_slopes, equation, step, how.length)
        return jax.jvp(slopes, (increments,), (jnp.broadcast_to(direction[:, None], increments.shape),))[1]

    _, source = jax.jvp(by_step, ({i: values[i] for i in moving},), (moving,))
    jacobians = jax.vmap(by_component)(jnp.eye(len(increments)))
    return (increments, count), (_solve_linear(jacobians, source, how), jnp.zeros_like(count))


def _times(jacobians: Float[Array, "by component stage"], increments: Increments) -> Increments:
    return sum(
        (jacobian * row for jacobian, row in zip(jacobians[1:], increments[1:], strict=True)),
        jacobians[0] * increments[0],
    )


@jax.custom_jvp
def _solve_linear(jacobians: Float[Array, "by component stage"], source: Increments, how: Newton) -> Increments:
    """D Z = h J Z + source. It has its own test of convergence: a solution at rest has derivatives that are not."""

    def residual(increments: Increments) -> Increments:
        return source + _times(jacobians, increments) - increments @ _DERIVATIVE.T

    return _iterate(residual, how, 0 * how.floor, by_precision(10, 1) * how.tolerance)[0]


@_solve_linear.defjvp
def _solve_linear_derivative(primals: tuple, tangents: tuple) -> tuple[Increments, Increments]:
    jacobians, _, how = primals
    solution = _solve_linear(*primals)
    return solution, _solve_linear(jacobians, tangents[1] + _times(tangents[0], solution), how)
