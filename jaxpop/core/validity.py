"""Checks the values of parameters: as a flag in traced code, and as a message outside it."""

import warnings
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxpop.core.life.diagnosis import explain_life, initial_world
from jaxpop.core.model import Given, Limits, Model, Params
from jaxpop.core.names import numbers
from jaxpop.core.peaks import with_shoulders
from jaxpop.core.rate import Rate
from jaxpop.core.scope import alone, empty_at_start
from jaxpop.core.seasons import require_seasons, seasons_hold
from jaxpop.errors import InputError, ModelWarning, SolverError
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.calling import call
from jaxpop.numerics.precision import epsilon
from jaxpop.numerics.tracing import is_traced
from jaxpop.status import Status

_TOO_FEW_NODES = (
    " The distribution of newborns may have too few `nodes`. If a threshold lies within its range, give the newborns "
    "on each side a distribution of their own."
)
_PROBES = (np.arange(128) + 0.5) / 128
_ROUNDINGS = 100  # by which a rate may pass its limits, or fall where it must rise


def complete(model: Model, params: Given) -> tuple[Model, Params]:
    """Every parameter as a float array, and the model whose ranges and narrow features match them."""
    if not isinstance(model, Model):
        raise InputError(
            f"expected a model, not {type(model).__name__}. Pass study.model, or call a constructor such as "
            "jaxpop.models.two_sex()."
        )
    if params is not None and not isinstance(params, Mapping):
        raise InputError('params must be a dict of numbers, such as model.params | {"b": 6.0}.')
    given = dict(params or {})
    for name, value in given.items():
        model.require_parameter(name)
        if is_traced(value) and jnp.ndim(value):
            raise InputError(f"parameters.{name}: this is an array. For many values use jax.vmap or jaxpop.sweep.")
    known = model.params | numbers({name: value for name, value in given.items() if not is_traced(value)})
    if any(np.isinf(value) != np.isinf(model.params[name]) for name, value in known.items()):
        model = _with_params(model, tuple(known.items()))
    traced = {name: jnp.asarray(value, float) for name, value in given.items() if is_traced(value)}
    values = {name: np.asarray(value, jnp.result_type(float)) for name, value in known.items()}
    return with_shoulders(model, values), values | traced


@lru_cache(maxsize=16)
def _with_params(model: Model, values: tuple) -> Model:
    return model.replace(dict(values))


def _conditions(model: Model) -> list[tuple[Callable[[Params], Array], str, tuple[str, ...]]]:
    """Each with its test, its message and the parameters to blame."""
    found: list[tuple[Callable[[Params], Array], str, tuple[str, ...]]]
    found = [(partial(_is_true, c.holds), c.message, c.holds.names) for c in model.conditions]
    for name, stage in model.stages.items():
        used = stage.start.names + stage.end.names
        message = f"the range of {stage.variable} runs from {stage.start} to {stage.end}, so the first must be smaller."
        found.append((partial(_is_range, stage.start, stage.end), message, used))
        message = "a range cannot be finite at some points and infinite at others. Build a model for each."
        found.append((partial(_is_endless_if, name in model.unbounded, stage.end), message, used))
    return found


def _is_true(condition: Rate, params: Params) -> Array:
    return condition(params) != 0


def _is_range(start: Rate, end: Rate, params: Params) -> Array:
    return jnp.isfinite(start(params)) & (start(params) < end(params))


def _is_endless_if(is_unbounded: bool, end: Rate, params: Params) -> Array:
    return jnp.isinf(end(params)) == is_unbounded


def _probe(model: Model, params: Params, rate: Rate) -> tuple[Array, Array]:
    """A rate at zero density, over the range of the stage it belongs to."""
    scope = empty_at_start(model, params)
    local = model.reads(rate) & model.local_names
    for name, stage in model.stages.items():
        if local and not local & {*model.state_names} and rate in model.behind(*model.rates_along(name, initial=True)):
            start, end = stage.start(params), stage.end(params)
            x = start + (1e-3 * 1e6**_PROBES if name in model.unbounded else (end - start) * _PROBES)
            return x, rate(alone(scope, name, x)) + 0 * x
    return jnp.full(1, jnp.nan), jnp.zeros(1) if local else rate(scope)[None]


def _outside(values: Array, limits: Limits) -> Array:
    slack = _ROUNDINGS * epsilon()
    falls = limits.rising & (jnp.diff(values, prepend=values[0]) < -slack)
    return (values < limits.low - slack) | (values > limits.high + slack) | falls


def admissible(model: Model, params: Params) -> Array:
    """Whether the parameters meet the model's conditions."""
    params = jax.lax.stop_gradient(params)
    holds = [test(params) for test, _, _ in _conditions(model)] + [~jnp.isnan(params[n]) for n in model.params]
    for name, limits in model.limits.items():
        if limits.strict and name in model.rates:
            holds.append(~_outside(_probe(model, params, model.rates[name])[1], limits).any())
    return jnp.all(jnp.stack(holds + seasons_hold(model, params)))


def _probed(model: Model, params: Params) -> tuple[list[Array], dict[str, tuple[Array, Array, Array]]]:
    """Whether each condition holds; and for each rate with limits, where it was read, its values and which offend."""
    probes = {name: _probe(model, params, model.rates[name]) for name in model.limits if name in model.rates}
    return [test(params) for test, _, _ in _conditions(model)], {
        name: (x, values, _outside(values, model.limits[name])) for name, (x, values) in probes.items()
    }


def check_values(model: Model, params: Params | None = None) -> None:
    """Raise for parameters or rates that the model cannot take, and warn of suspicious ones."""
    model, params = complete(model, params)
    holding, probes = call(_probed, model, params)
    for holds, (_, message, names) in zip(holding, _conditions(model), strict=True):
        if not holds:
            values = ", ".join(f"{name} = {params[name]:g}" for name in names)
            raise InputError(f"parameters.{names[0]}: {message} Now {values}." if names else f"structure: {message}")
    for name, (x, values, outside) in probes.items():
        _judge(model, model.rates[name], model.limits[name], x, values, outside)
    require_seasons(model, params)


def _judge(model: Model, rate: Rate, limits: Limits, x: np.ndarray, values: np.ndarray, outside: np.ndarray) -> None:
    def where(index: int | np.integer) -> str:
        return "" if np.isnan(x[index]) else f" at {x[index]:.4g}"

    # A rate of the population may be 0/0 in an empty world, and one far out on an infinite range may overflow.
    undefined = np.isnan(values)[: values.size // 2 + 1 if model.unbounded else None]
    if undefined.any() and not model.reads(rate) & model.integrals.keys():
        raise InputError(
            f"{rate.key}: the value is NaN{where(undefined.argmax())}. Look for 0/0, or a root or log of a negative "
            "number, and guard it with where()."
        )
    if not outside.any():
        return
    first = outside.argmax()
    found = f"{rate.key}: the value is {values[first]:.4g}{where(first)}"
    wanted = "not be negative" if limits.high == np.inf else f"lie between {limits.low:g} and {limits.high:g}"
    if limits.rising:
        wanted = f"be a distribution function: {wanted}, and never fall"
    if limits.strict:
        raise InputError(f"{found}, but it must {wanted}.")
    warnings.warn(f"{found}, though it should {wanted}. It is solved as given.", ModelWarning, stacklevel=4)


def require_success(status: Int[Either, ""] | int, model: Model, params: Params) -> None:
    """Raise for a failure, unless it is traced: there the status and NaN have to speak."""
    if is_traced(status) or not status:
        return
    if not is_traced(params):
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            check_values(model, params)
        if model.tracks_individuals and status in (Status.NOT_FINITE, Status.INACCURATE, Status.SEARCH_INCOMPLETE):
            explain_life(model, params, initial_world(model, params))
    hint = _TOO_FEW_NODES if model.birth_distributions and status == Status.INACCURATE else ""
    raise SolverError(Status(int(status)).message + hint)


def require_plain(params: Params, function_and_fix: str) -> None:
    if is_traced(params):
        raise InputError(f"jit, vmap and grad cannot go through {function_and_fix}.")


def require_transport_only(model: Model, solver: str) -> None:
    """For a solver that knows only a density over one variable, which changes without interruption."""
    for name in model.events:
        raise InputError(f"events.{name}: {solver} cannot solve a model with events. Leave the choice of engine open.")
    if model.tracks_individuals:
        raise InputError(
            f"{solver} cannot solve a model with states, `until` or a threshold that moves. "
            "Leave the choice of engine open."
        )


def require_newborn_stock(model: Model, hierarchies: Collection[str]) -> None:
    """A hierarchy is read from the order of the cohorts, so newcomers must be the smallest."""
    for name, event in model.events.items() if hierarchies else ():
        for stock in event.stock:
            stage = model.stages[stock.stage]
            if stage.inflow not in model.births or stock.at.text != stage.start.text:
                raise InputError(
                    f"events.{name}.stock: with a hierarchy, only newborns can be stocked. "
                    f"Leave out {stage.variable} and stage, or use an integral in place of the hierarchy."
                )


def require_autonomous(model: Model) -> None:
    if model.period and model.depends_on_time:
        raise InputError(
            "seasons: a seasonal model has no equilibrium. Ask for its R0, its growth_rate or its cycles instead."
        )
    for name in model.events:
        raise InputError(f"events.{name}: a model with events has no equilibrium. Simulate it, or remove them.")
    if model.depends_on_time:
        key = next(rate.key for rate in model.behind(*model.dynamics()) if "t" in rate.names)
        raise InputError(
            f"{key}: this depends on the time t, so there is no R0 and no equilibrium. Simulate the model, "
            "replace t by a parameter, or if the rates repeat give seasons.period."
        )
