"""Events: when they fall, and what they do to the cohorts and the environment. A pulse is a cohort of one point."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxpop.core.model import Model, Params
from jaxpop.core.parts import Event
from jaxpop.core.scope import Scope
from jaxpop.engines.cohorts.integrals import total
from jaxpop.engines.cohorts.lineage import FAR, Lineage
from jaxpop.engines.cohorts.polynomials import NODES, Cohorts, Lanes, choose
from jaxpop.numerics.precision import epsilon

NONE = -1  # in place of the index of an event
_SLACK = 100  # roundings, by which a survival or a number of offspring may leave its range


def same_instant(time: Array) -> Array:
    """Times that differ by less than this differ by rounding."""
    return lax.stop_gradient(16 * epsilon() * abs(time))


class Calendar:
    """Each time of each event is a date. In a seasonal model it comes round in every period."""

    def __init__(self, model: Model, params: Params, lanes: Lanes) -> None:
        dates = [(index, time) for index, event in enumerate(model.events.values()) for time in event.times]
        self.events = np.array([index for index, _ in dates], np.int32)
        self.period = model.period(params) if model.period else None
        self.first = jnp.stack([time(params) + lanes for _, time in dates]) if dates else jnp.zeros((0, *lanes.shape))
        if self.period is not None:
            self.first = self.first % self.period

    def upcoming(self, passed: Int[Array, "date lane"]) -> tuple[Lanes, Int[Array, " lane"]]:
        """The next time, and its date. Those at one instant keep the model's order."""
        if self.period is None:
            times = jnp.where((passed == 0) & (self.first >= 0), jnp.minimum(self.first, FAR), FAR)
        else:
            times = self.first + passed * self.period
        soonest = times.min(0)
        date = jnp.argmax(times <= soonest + same_instant(soonest), 0).astype(jnp.int32)
        return jnp.take_along_axis(times, date[None], 0, mode="clip")[0], date


class Outcome(NamedTuple):
    cohorts: list[Cohorts]
    arrivals: list[list[Cohorts]]  # for each lineage, those born or stocked
    environment: Params
    is_invalid: Bool[Array, " lane"]  # a survival outside 0 to 1, or a negative number


def _point(lineage: Lineage, scope: Scope, name: str, number: Array, x: Array, states: Params, width: Lanes) -> Cohorts:
    """A cohort whose members are all alike."""
    numbers = jnp.broadcast_to(number, (len(NODES), 1, *width.shape))
    return lineage.placed(scope, name, numbers, lineage.states_from(x, states, numbers), width[None])


def _outcome(event: Event, scope: Scope, populations: list[tuple[Lineage, Cohorts]], width: Lanes) -> Outcome:
    model, faults, changed = scope.model, [jnp.zeros(width.shape, bool)], []
    pulses: dict[str, Array] = {}

    def check(values: Float[Array, "node cohort lane"], present: Array, most: float) -> None:
        slack = _SLACK * epsilon()
        faults.append((present & ((values < -slack) | (values > most + slack))).any((0, 1)))

    for lineage, cohorts in populations:
        numbers, states = cohorts.numbers, cohorts.states
        for name in lineage.stages:
            here = lineage.members(scope, name, cohorts, snap=True)
            is_in = lineage.is_in(name, cohorts.segment) & (cohorts.width > 0)
            present = is_in & (cohorts.numbers > 0)
            if name in event.offspring and name in lineage.counted:
                each = event.offspring[name](here)
                check(each, present, np.inf)
                pulses[lineage.flux] = pulses.get(lineage.flux, 0) + total(jnp.where(is_in, each, 0) * cohorts.numbers)
            if name in event.survival:
                check(survival := event.survival[name](here), present, 1)
                numbers = numbers * jnp.where(is_in, survival, 1)
            for state, value in event.states.get(name, {}).items():
                row = 1 + lineage.state_names.index(state)
                states = states.at[row].set(jnp.where(is_in, value(here), states[row]))
        changed.append(cohorts._replace(numbers=numbers, states=states))

    arrivals: list[list[Cohorts]] = []
    for lineage, _ in populations:
        arrivals.append([])
        for stock in (stock for stock in event.stock if stock.stage in lineage.stages):
            number, x, (start, *_, end) = stock.number(scope), stock.at(scope), lineage.edges[stock.stage]
            faults.append((number < 0) | (x < start) | (x > end))
            own = {name: value(scope) for name, value in stock.states.items()}
            arrivals[-1].append(_point(lineage, scope, stock.stage, number, x, own, width))
        if lineage.flux in pulses:
            name = lineage.stages[0]
            number = model.stages[name].share(scope) * pulses[lineage.flux]
            pulse = _point(lineage, scope, name, number, lineage.edges[name][0], scope.entering(name), width)
            arrivals[-1].append(pulse)
    environment = {name: value(scope) for name, value in event.environment.items()}
    return Outcome(changed, arrivals, environment, reduce(jnp.logical_or, faults))


def happen(
    due: Int[Array, " lane"],
    scope: Scope,
    populations: list[tuple[Lineage, Cohorts]],
    environment: Params,
    width: Lanes,
) -> Outcome:
    """The outcome of the event that is `due` in each lane. Where that is NONE, nothing changes."""
    cohorts, environment = [cohorts for _, cohorts in populations], dict(environment)
    arrivals: list[list[Cohorts]] = [[] for _ in populations]
    is_invalid = jnp.zeros(due.shape, bool)
    for index, event in enumerate(scope.model.events.values()):
        outcome, is_due = _outcome(event, scope, populations, width), due == index
        cohorts = [choose(is_due, new, old) for new, old in zip(outcome.cohorts, cohorts, strict=True)]
        environment |= {name: jnp.where(is_due, new, environment[name]) for name, new in outcome.environment.items()}
        is_invalid |= is_due & outcome.is_invalid
        for slots, pieces in zip(arrivals, outcome.arrivals, strict=True):
            for slot, piece in enumerate(pieces):
                if slot == len(slots):
                    slots.append(piece._replace(width=0 * piece.width))
                slots[slot] = choose(is_due, piece, slots[slot])
    return Outcome(cohorts, arrivals, environment, is_invalid)
