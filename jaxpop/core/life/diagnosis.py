"""Says why a life with states could not be followed, in the terms of the user's own formulas."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpop.core.life.course import Outcome
from jaxpop.core.life.following import MOST_ATTEMPTS, follow_life
from jaxpop.core.life.individual import individual, leaving
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Individuals, Scope
from jaxpop.errors import SolverError
from jaxpop.numerics.flow import HOST

_AHEAD = 10.0 ** np.arange(-14, -2)  # shares of the age by which to look past the last step, for a NaN


class _End(NamedTuple):
    outcome: Int[Array, ""]
    age: Float[Array, ""]
    values: Float[Array, " component"]
    rates: Float[Array, "component+1 place"]  # mortality comes last. They are read there and at some distances ahead
    events: Int[Array, " attempt"]


def _ends(model: Model, params: Params, world: Params) -> dict[str, _End]:
    scope, ends = Scope(model, params | world), {}
    left: dict[str, Individuals] = {}
    for name, stage in model.stages.items():
        course, around = follow_life(scope, name, left.get(stage.inflow), 0.0, MOST_ATTEMPTS)
        one, end = individual(model, name), course.end
        regime = around.regime(end.sides, end.interval)
        left[name] = leaving(scope, name, regime, end.age, end.values)
        steps = np.append(0, _AHEAD) * jnp.where(end.age > 0, end.age, 1)
        speed = jnp.nan_to_num(one.change(regime, end.age, end.values), posinf=0, neginf=0)
        ahead = regime, end.age + steps, end.values[:, None] + speed[:, None] * steps
        rates = jnp.concatenate([one.change(*ahead), one.mortality(*ahead)[None]])
        ends[name] = _End(course.outcome, end.age, end.values, rates, course.attempts.event)
    return ends


def initial_world(model: Model, params: Params) -> Params:
    """The initial environment at time zero, with no population."""
    with jax.core.eval_context():
        environment = {name: np.asarray(value(params)) for name, value in model.initial.items()}
    return dict.fromkeys([*model.integrals, *model.births, "t"], np.zeros((), jnp.result_type(float))) | environment


def explain_life(model: Model, params: Params, world: Params) -> None:
    """Raise if a life fails in this world: its environment, birth fluxes and integrals."""
    ends = HOST.call(_ends, model, params, world)
    reached = set(model.births)
    for name, stage in model.stages.items():
        if stage.inflow in reached and ends[name].outcome >= Outcome.STUCK:
            setting = ", ".join(f"{key} = {float(world[key]):.4g}" for key in model.environment)
            raise SolverError(_explain(model, name, ends[name]) + f" This is at {setting}." * bool(setting))
        if stage.inflow in reached and ends[name].outcome == Outcome.LEFT:
            reached.add(name)


def _explain(model: Model, name: str, end: _End) -> str:
    one, stage = individual(model, name), model.stages[name]
    when = f"at age {float(end.age):.4g}" + f" in the stage '{name}'" * (stage.inflow in model.stages)
    there = ", ".join(f"{state} = {float(value):.4g}" for state, value in zip(one.names, end.values, strict=True))
    undefined = "Look for 0/0, or a root or log of a negative number, and guard it with where() or max()."

    def key(index: int) -> str:
        rate = [*one.rates, stage.mortality][index]
        return model.rates[rate.text].key if rate.text in model.rates and rate.key == rate.text else rate.key

    if end.outcome == Outcome.TOO_MANY_CROSSINGS:
        crossed = np.bincount(end.events[end.events >= 0], minlength=len(one.thresholds.each))
        gap = one.thresholds.each[crossed[: len(one.thresholds.each)].argmax()].gap if one.thresholds.each else None
        what = f"{gap.key}: '{gap}' changes sign" if gap else f"{stage.growth.key}: {stage.variable} crosses its breaks"
        return (
            f"{what} again and again, last {when}. A state that is pushed back from both sides of a threshold cannot "
            "be followed, nor one that keeps swinging across it. Smooth the step with tanh."
        )
    if end.age == 0 and not np.isfinite(end.values).all():
        state = one.names[np.isfinite(end.values).argmin()]
        birth = stage.states[state].birth if state in stage.states else stage.start
        return f"{birth.key if birth else f'states.{state}'}: the value of {state} is not finite. {undefined}"
    is_nan = np.isnan(end.rates)
    if end.outcome == Outcome.STUCK and is_nan.any():
        first = int(is_nan[:, is_nan.any(0).argmax()].argmax())
        return f"{key(first)}: the value is NaN {when}, where {there}. {undefined}"
    fastest = int(np.nan_to_num(abs(end.rates[:-1, 0] / end.values), posinf=0).argmax())
    if end.outcome == Outcome.STUCK:
        return (
            f"{key(fastest)}: {one.names[fastest]} or its rate of change blows up {when}, where {there}, while "
            "individuals are still alive. Bound that rate, or end the stage before then."
        )
    return (
        f"{key(fastest)}: the states change too quickly to be followed for a whole life: {MOST_ATTEMPTS} steps end "
        f"{when}. Replace a state that oscillates quickly by its mean, or end the stage sooner."
    )
