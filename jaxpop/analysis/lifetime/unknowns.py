"""Which unknowns a model has, and their values in a world with no population."""

import math
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpop.analysis.lifetime.coordinates import Unknowns, absent
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.inversion import solve
from jaxpop.numerics.looping import Flow
from jaxpop.numerics.precision import by_precision, epsilon
from jaxpop.numerics.tracing import implicit_root, value_and_jacobian

_MOST_RELAXATIONS = 400
# Their length, over the fastest time scale. Quicker growth ends sooner, and may leap to another resting state.
_FIRST_STEP, _STEP_GROWTH, _LONGEST_STEP = 0.05, 1.1, 1e12
_AT_REST = (1e-10, 1e-4)  # the last relative change, in float64 and in float32
_LEAST_SPIRAL = 1e-6  # growth in each radian of an oscillation. Less may be rounding
_LINEAR_BELOW = 1e-3  # of its initial value, a variable that can change sign is measured linearly, and above in e-folds
_RESTING = "the resting environment"  # no parameter can have this name


@lru_cache(maxsize=64)
def unknowns(model: Model) -> Unknowns:
    stay_zero, starts = HOST.call(_environment_facts, model) if model.environment else (dict[str, bool](),) * 2
    vanishing = [name for name in model.environment if stay_zero[name]]
    others = [name for name in model.environment if name not in vanishing]
    scales = tuple(_LINEAR_BELOW * (abs(float(starts[name])) or 1.0) for name in others)
    names = (*model.births, *vanishing, *others, *model.feedback)
    return Unknowns(names, len(model.births) + len(vanishing), len(model.births), scales)


def generic_values(model: Model) -> dict[str, float]:
    """Of all shared names. Parameters are moved off their own, so that one that happens to be zero hides nothing."""
    generic = {key: 1.01 * value + 0.013 * (value == 0) for key, value in model.params.items()}
    others = [*model.integrals, *model.births, *model.environment]
    return generic | {other: 0.7 + 0.1 * index for index, other in enumerate(others)} | {"t": 0.0}


def _environment_facts(model: Model) -> tuple[dict[str, Array], dict[str, Array]]:
    """Whether each variable stays at zero once it is there, and its initial value."""
    given = generic_values(model)
    stay_zero = {name: change(Scope(model, given | {name: 0.0})) == 0 for name, change in model.environment.items()}
    return stay_zero, {name: model.initial[name](model.params) for name in model.environment}


def _own_change(model: Model, part: Array, params: Params) -> Array:
    """With no population, the rate of change of each environment variable, or of its logarithm if it has one."""
    layout = unknowns(model)
    names, logarithmic = layout.names[layout.environment], layout.is_optional[layout.environment]
    values = {name: jnp.exp(x) if log else x for name, x, log in zip(names, part, logarithmic, strict=True)}
    scope = Scope(model, params | dict.fromkeys([*model.integrals, *model.births], 0.0) | values)
    changes = (model.environment[name](scope) for name in names)
    return jnp.stack([c / values[name] if log else c for c, name, log in zip(changes, names, logarithmic, strict=True)])


def _relax(static: tuple[Model, bool], params: Params) -> Array:
    """Implicit Euler steps that lengthen into Newton's method find the state that the dynamics lead to."""
    model, bare = static
    layout, params = unknowns(model), jax.lax.stop_gradient(params)
    logarithmic, scales = layout.is_optional[layout.environment], layout.scales[layout.environment]

    def step(state: tuple) -> tuple:
        part, step_length, _, count = state
        rates, jacobian = value_and_jacobian(lambda part: _own_change(model, part, params), part)
        gone = logarithmic & (part <= absent())
        rates, jacobian = jnp.where(gone, 0, rates), jnp.where(gone[:, None] | gone, 0, jacobian)
        speed = abs(jnp.diag(jacobian)).max() + abs(rates * logarithmic).max() + 1e-30
        # In units of the speed, or the determinant would underflow in float32 where nothing moves.
        shift = solve(np.eye(part.size) / step_length - jacobian / speed, rates / speed)
        moved = jnp.where(logarithmic, jnp.maximum(part + jnp.clip(shift, -1, 1), absent()), part + shift)
        size = abs(moved - part) / jnp.where(logarithmic, 1, abs(moved) + scales)
        return moved, jnp.minimum(step_length * _STEP_GROWTH, _LONGEST_STEP), size.max(), count + 1

    start = jnp.stack([model.initial[name](params) for name in layout.names[layout.environment]])
    start = jnp.where(logarithmic, absent() if bare else jnp.log(jnp.maximum(start, math.exp(absent()))), start)
    first = (start, jnp.asarray(_FIRST_STEP, start.dtype), jnp.asarray(jnp.inf, start.dtype), 0)
    part, _, size, _ = jax.lax.while_loop(lambda s: (s[2] > epsilon()) & (s[3] < _MOST_RELAXATIONS), step, first)
    return jnp.where(size < by_precision(*_AT_REST), part, jnp.nan)


def with_resting_environment(flow: Flow, model: Model, params: Params) -> Params:
    """The parameters with what `vacant_state` would otherwise search for each time."""
    if not model.environment or _RESTING in params:
        return params
    return params | {_RESTING: flow.call(_relax, (model, False), params)}


def vacant_state(model: Model, params: Params, bare: bool = False) -> Array:
    """Where the environment settles from its initial values with no population; NaN if nowhere.

    With `bare`, every variable that can be absent is.
    """
    layout = unknowns(model)
    inner, vacant = layout.environment, jnp.asarray(layout.vacant)
    if not model.environment:
        return vacant
    logarithmic, params = layout.is_optional[inner], dict(params)
    part = params.pop(_RESTING) if _RESTING in params and not bare else _relax((model, bare), params)

    def residual(part: Array, params: Params, found: Array) -> Array:
        change = _own_change(model, part, params) - 1e-30 * (part - found)
        return jnp.where(logarithmic & (found <= absent()), part - found, change)

    part = implicit_root(residual, part, params, part)
    part = jnp.where(logarithmic, part, jnp.arcsinh(part / layout.scales[inner]))
    return jnp.concatenate([vacant[: inner.start], part, vacant[inner.stop :]])


def _rest_jacobian(model: Model, params: Params) -> Float[Array, "variable variable"]:
    return jax.jacfwd(lambda part: _own_change(model, part, params))(params[_RESTING])


def rests_unstably(model: Model, params: Params) -> bool:
    """From Python: whether the environment spirals away from its state of rest, even with no population."""
    if len(model.environment) < 2:
        return False
    jacobian = HOST.call(_rest_jacobian, model, with_resting_environment(HOST, model, params))
    roots = np.linalg.eigvals(np.nan_to_num(jacobian))
    return bool((roots.real > _LEAST_SPIRAL * abs(roots))[roots.imag != 0].any())


def bare_state(model: Model, params: Params) -> Array:
    return vacant_state(model, params, bare=True)


def environment_of(model: Model, state: Float[Either, " unknown"]) -> dict[str, Float[Either, ""]]:
    """The environment variables of a state, with the absent ones exactly zero."""
    layout = unknowns(model)
    values = jnp.where(layout.missing(state), 0, layout.values(jnp.asarray(state)))
    return dict(zip(layout.names[layout.environment], values[layout.environment], strict=True))
