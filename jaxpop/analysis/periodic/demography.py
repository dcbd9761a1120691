"""What `reproduction_number`, `growth_rate`, `generation_time` and `analyze` do for a seasonal model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.periodic import growth, refinement
from jaxpop.analysis.periodic.growth import Plan, Scalar, Solution
from jaxpop.analysis.periodic.vacant import nobody
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.scope import Scope
from jaxpop.core.seasons import event_limits, limit_message, require_seasons
from jaxpop.core.validity import complete, require_success
from jaxpop.errors import InputError
from jaxpop.numerics.arrays import Either, array_library
from jaxpop.numerics.compiling import STEPWISE, compiled
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.mixed_precision import full_products
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import is_traced, to_numpy, via_forward_mode
from jaxpop.status import Status, first_failure

OUTPUTS = ("R0", "growth_rate", "generation_time")
_TRACED_SPARE = 8  # spans. Traced code cannot refine, so it starts on a finer mesh
_R0, _RATE = False, True  # the two kinds of root, as values of `is_rate`

# Of the birth law in a rare population.
_SAMPLES = 4096  # times in a period at which it is read
_FEW = (1e-60, 1e-15)  # the value of every integral there, in float64 and float32
_NO_BIRTHS, _AS_IDEAL = 1e-10, 1e-9  # how near to 0 and to 1 its share of the ideal births counts as that


def kinds_for(outputs: tuple[str, ...]) -> list[bool]:
    """Which of R0 (false) and the growth rate (true) these outputs need."""
    return [name == "growth_rate" for name in OUTPUTS[:2] if {name, "generation_time"} & set(outputs)]


def results(
    found: Mapping[bool, Solution], outputs: tuple[str, ...]
) -> tuple[dict[str, Float[Either, "*point"]], Int[Either, "*point"]]:
    """The outputs and their status, from a solution of each kind that they need."""
    values = {}
    for name in outputs:
        if name == "generation_time":
            values[name] = growth.generation_time(found[_R0].root, found[_RATE])
        else:
            root = found[name == "growth_rate"].root
            values[name] = array_library(root).exp(root) if name == "R0" else root
    return values, first_failure(*((each.status != 0, each.status) for each in found.values()))


class Solved(NamedTuple):
    solution: Solution
    plan: Plan
    level: int


def solved(model: Model, params: Params, is_rate: bool, plan: Plan | None = None, accepted: float = 0.0) -> Solved:
    """From Python, on the coarsest mesh that is accurate. By default the plan is the point's own."""
    plan = plan or growth.plan_for(model, params)
    solution, level = refinement.alone(plan, params, is_rate, accepted or growth.accepted_difference())
    return Solved(solution, plan, int(level))


def slopes_of(found: Solved, params: Params, is_rate: bool, names: tuple[str, ...]) -> Float[np.ndarray, " name"]:
    root, static = found.solution.root, (found.plan, found.level, names)
    if not (names and np.isfinite(root)):
        return np.full(len(names), np.nan)
    return np.asarray(compiled(growth.slopes, STEPWISE)(static, params, root, np.bool_(is_rate)))


def _require_success(status: Int[Either, ""], model: Model, params: Params) -> None:
    if status == Status.INVALID_EVENT:
        rates = list(event_limits(model))
        unknown = {*model.integrals, *model.environment, *model.state_names}
        suspects = [rate for rate in rates if model.reads(rate) & unknown] or rates
        raise InputError(" Or ".join(limit_message(model, rate) for rate in suspects))
    require_success(status, model, params)


@full_products
def _traced(static: tuple[Plan, str], params: Params) -> tuple[Scalar, Int[Array, ""]]:
    plan, output = static
    found = {kind: growth.differentiable(plan, params, jnp.array(kind)) for kind in kinds_for((output,))}
    values, status = results(found, (output,))
    return values[output], status


def run(output: str, model: Model, params: Given) -> Scalar:
    model, values = complete(model, params)
    if is_traced(values):
        plain = model.params | {name: value for name, value in values.items() if not is_traced(value)}
        return via_forward_mode(_traced, (growth.plan_for(model, plain, _TRACED_SPARE), output), values)[0]
    require_seasons(model, values)
    with jax.core.eval_context():
        solutions = {kind: solved(model, values, kind).solution for kind in kinds_for((output,))}
        found, status = results(solutions, (output,))
        _require_success(status, model, values)
        return jnp.asarray(found[output])


def summary(
    model: Model, params: Params, names: tuple[str, ...]
) -> tuple[dict[str, float], dict[str, Float[np.ndarray, " name"]]]:
    """For `analyze`: the three numbers, and the derivatives of two of them by the named parameters."""
    require_seasons(model, params)
    offspring = solved(model, params, _R0)
    _require_success(offspring.solution.status, model, params)
    rate = solved(model, params, _RATE)
    values, status = results({_R0: offspring.solution, _RATE: rate.solution}, OUTPUTS)
    _require_success(status, model, params)
    level = max(offspring.level, rate.level)  # one kernel then serves both
    slopes = {
        "R0": slopes_of(offspring._replace(level=level), params, _R0, names),
        "growth_rate": slopes_of(rate._replace(level=level), params, _RATE, names),
    }
    return {name: float(value) for name, value in values.items()}, slopes


def _law_when_rare(model: Model, params: Params) -> tuple[Bool[Array, ""], Float[Array, "..."]]:
    """Whether individuals arrive from outside; and over a period, the births of very few as a share of the ideal."""
    assert model.period
    times = model.period(params) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    given = params | {name: value(params) for name, value in model.initial.items()} | {"t": times}
    empty = Scope(model, given | nobody(model))
    stocks = [stock.number for event in model.events.values() for stock in event.stock]
    arrivals = jnp.array([jnp.any(rate(empty) > 0) for rate in (*model.births.values(), *stocks)])
    few = Scope(model, given | dict.fromkeys(model.integrals, by_precision(*_FEW)))
    return arrivals.any(), few["births"] / model.ideal_births(few) if model.ideal_births else jnp.ones(())


@lru_cache(maxsize=16)
def _without_ideal(model: Model) -> Model:
    return replace(model, ideal_births=None)


def rare_offspring(model: Model, params: Params) -> float:
    """R0 with the true birth law, and so allowing for a lack of mates. Infinite if individuals arrive from outside."""
    is_fed, share = to_numpy(HOST.call(_law_when_rare, model, params))
    if is_fed:
        return np.inf
    if np.all(share < _NO_BIRTHS) and not any(event.offspring for event in model.events.values()):
        return 0.0
    own = model if np.allclose(share, 1, rtol=_AS_IDEAL) else _without_ideal(model)
    return float(np.exp(solved(own, params, _R0).solution.root))


def extinction_is_stable(model: Model, params: Params) -> bool | None:
    """None where the margin is within the error."""
    offspring = rare_offspring(model, params)
    return bool(offspring < 1) if abs(offspring - 1) > growth.accepted_difference() else None
