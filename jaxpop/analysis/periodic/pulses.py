"""What an event does to cohorts and to the environment. Every formula reads the state just before it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxpop.analysis.periodic.nodes import Lanes
from jaxpop.analysis.periodic.span import Cohorts, Population, grows_steadily, individuals
from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate
from jaxpop.core.scope import Individuals, Scope
from jaxpop.core.seasons import event_limits
from jaxpop.numerics.precision import by_precision

_ROUNDING = 1e-12  # by which a survival or a number of offspring may leave its range
_ON_A_BREAK = (1e-7, 1e-5)  # the relative distance that rounding may leave a pulse from it, in float64 and float32


def age_margin() -> float:
    """An event takes cohorts of continuous births to be younger by this share of the period.

    A threshold at a whole number of periods then cuts off a sliver of them, whose width carries the derivative.
    """
    return by_precision(1e-8, 0.0)


class Outcome(NamedTuple):
    population: Population
    offspring: dict[str, Lanes]  # by species
    integrals: dict[str, Lanes]  # what each lane added to them just before
    faults: Bool[Array, "limit lane"]  # for each of `event_limits`, whether its formula left them


def _as_seen(model: Model, stage: str, given: Params, position: Lanes, is_pulse: Bool[Array, " lane"]) -> Lanes:
    """A pulse that is within rounding of a break in age is exactly on it."""
    if not grows_steadily(model, stage):
        return position
    assert model.period
    per_period = model.stages[stage].growth(Scope(model, given)) * model.period(given)
    misses = geometry.edges(model, stage, given)[:, None] - position
    nearest = jnp.take_along_axis(misses, abs(misses).argmin(0)[None], 0)[0]
    on_break = abs(nearest) < by_precision(*_ON_A_BREAK) * (abs(position) + per_period)
    margin = jnp.minimum(age_margin() * per_period, position - model.stages[stage].start(given))
    return position + jax.lax.stop_gradient(jnp.where(is_pulse, jnp.where(on_break, nearest, 0), -margin))


def strike(
    model: Model,
    name: str,
    given: Params,
    population: Population,
    is_pulse: Bool[Array, " lane"],
    integrals: tuple[str, ...] = (),
) -> Outcome:
    """One event. `given` holds the parameters, the time, and the integrals and environment just before it."""
    event, nothing = model.events[name], jnp.zeros(is_pulse.shape)
    after, offspring, sums = {}, dict.fromkeys(model.births, nothing), dict.fromkeys(integrals, nothing)
    faults = dict.fromkeys(event_limits(model), nothing != 0)

    def total(here: Individuals, cohorts: Cohorts, rate: Rate) -> Lanes:
        """A formula's value times the number in each cohort. It notes any value that is out of range."""
        value = rate(here)
        if rate in faults:
            faults[rate] |= cohorts.present & ((value < -_ROUNDING) | (value > event_limits(model)[rate] + _ROUNDING))
        return jnp.where(cohorts.present, value * cohorts.number, 0)

    for stage, (number, traits, present, stride) in population.items():
        here = individuals(model, given, stage, traits.at[0].set(_as_seen(model, stage, given, traits[0], is_pulse)))

        times_number = partial(total, here, population[stage])
        for each in (each for each in integrals if stage in model.integrals[each]):
            sums[each] += times_number(model.integrals[each][stage])
        if stage in event.offspring:
            offspring[model.species_of(stage)] += times_number(event.offspring[stage])
        for row, state in enumerate(model.stages[stage].states, 1):
            if reset := event.states.get(stage, {}).get(state):
                traits = traits.at[row].set(jnp.where(present, reset(here), traits[row]))
        survivors = times_number(event.survival[stage]) if stage in event.survival else number
        after[stage] = Cohorts(survivors, traits, present, stride)
    return Outcome(after, offspring, sums, jnp.array(list(faults.values()), bool).reshape(-1, is_pulse.size))


def reset_environment(model: Model, name: str, given: Params) -> list[Float[Array, ""]]:
    scope, resets = Scope(model, given), model.events[name].environment
    return [resets[each](scope) if each in resets else given[each] for each in model.environment]
