"""The lives of a rare population's newborns, period after period, in the seasons of an otherwise empty world."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.periodic import life
from jaxpop.analysis.periodic.calendar import Calendar, Echoes, Mesh, occasions
from jaxpop.analysis.periodic.nodes import NODES, Lanes, polynomial
from jaxpop.analysis.periodic.pulses import strike
from jaxpop.analysis.periodic.span import Population, Span, grows_steadily
from jaxpop.analysis.periodic.vacant import Course, nobody, vacant_course
from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate
from jaxpop.core.scope import Scope
from jaxpop.numerics.gauss import gauss
from jaxpop.numerics.precision import by_precision

_ECHO_STEPS = 7  # of Newton's method, for the births that reach a threshold just at a break in time
_RAREST = 1e-14  # survival below which a threshold counts as never reached
MOST_PERIODS = 20_000
_LEAST_SLOPE = 0.05  # of the time of a crossing in the time of birth. Newton's method divides by it
_MOVES_A_PERIOD = 3  # limits its step, which far from the root may leap over a whole season
# In float64 and float32.
_ECHO_TOLERANCE = (1e-6, 1e-3)  # of the steps along the lives that place the echoes
_NUDGE = (1e-6, 1e-3)  # of a period, for the finite difference that gives that slope


class Birthdays(NamedTuple):
    """When in the period each cohort is born: at a share of a span, or in the event at its start."""

    span: Int[Array, " lane"]
    share: Lanes
    is_pulse: Bool[Array, " lane"]


class Lap(NamedTuple):
    """What some cohorts do in one period."""

    moments: Float[Array, "span integral species mode lane"]
    offspring: Float[Array, "span species lane"]
    crossings: Float[Array, "span crossing lane"]
    failed: Bool[Array, " span"]
    invalid: Bool[Array, " span"]


# A span's index, start, width and occasion, and the environment on it.
_Stretch = tuple[Int[Array, ""], Float[Array, ""], Float[Array, ""], Int[Array, ""], Course | None]
# Some cohorts, their ages at the crossings, and the periods since their birth.
_Followed = tuple[Population, Float[Array, "crossing lane"], Int[Array, ""]]


class World:
    """The seasons on one mesh, with so many nodes in each span."""

    def __init__(self, model: Model, params: Params, days: Calendar, mesh: Mesh, nodes: int = NODES) -> None:
        self.model, self.params, self.days, self.mesh, self.rule = model, params, days, mesh, gauss(nodes)
        felt = [rate for name, stage in model.stages.items() for rate in (*model.rates_along(name), *stage.entry())]
        felt += filter(None, [*model.births.values(), model.ideal_births])
        feels_environment = model.reads(*felt) & model.environment.keys()
        self.course = vacant_course(model, params, days, mesh, self.rule) if feels_environment else None

    def given(self, environment: list[Float[Array, "..."]] | Float[Array, " variable"]) -> Params:
        values = zip(self.model.environment, environment, strict=False)
        return self.params | nobody(self.model) | dict(values)

    def at_birth(self, born: Birthdays) -> Params:
        """A pulse meets the environment as it was just before its event."""
        environment = []
        if self.course:
            nodes = jnp.moveaxis(self.course.nodes[born.span], 0, -1)
            steady = jnp.stack([polynomial(each, born.share) for each in nodes])
            environment = list(jnp.where(born.is_pulse, self.course.before[born.span].T, steady))
        time = self.mesh.edges[born.span] + self.mesh.widths[born.span] * born.share
        if self.days.events.size:
            time = jnp.where(born.is_pulse, self.days.events[self.mesh.occasion[born.span]], time)
        return self.given(environment) | {"t": time}

    def newborns(self, born: Birthdays) -> Population:
        ones = dict.fromkeys(self.model.births, jnp.ones(born.span.size))
        return life.newborns(Scope(self.model, self.at_birth(born)), ones)

    def lap(
        self,
        population: Population,
        born: Birthdays,
        lag: Int[Array, ""],
        integrals: tuple[str, ...],
        tolerance: float,
        discount: Float[Array, ""] | float = 0.0,
        records: bool = False,
    ) -> tuple[Population, Lap]:
        """The period that comes `lag` periods after that of their birth."""
        model, lanes, nodes = self.model, born.span.size, self.rule.nodes.size

        def across(population: Population, span: _Stretch) -> tuple[Population, Lap]:
            index, start, width, occasion, course = span
            offspring, invalid = jnp.zeros((len(model.births), lanes)), jnp.array(False)
            # Until it is born, a cohort waits in its lane as one that is not present.
            unborn = (lag == 0) & (index <= born.span)
            waiting, population = population, _without(unborn, population)
            for name in model.events:
                places = np.flatnonzero(np.array(occasions(model)) == name)
                given = self.given(course.before if course else []) | {"t": self.days.events[occasion]}
                outcome, now = strike(model, name, given, population, born.is_pulse), (occasion == places).any()
                population = jax.tree.map(partial(jnp.where, now), outcome.population, population)
                offspring += jnp.where(now, jnp.stack(list(outcome.offspring.values())), 0)
                invalid |= now & outcome.faults.any()
            arrives = unborn & (index == born.span)
            population = _mixed(arrives, waiting, population)

            def surroundings(share: Float[Array, "... lane"]) -> Params:
                return self.given([polynomial(each, share) for each in course.nodes] if course else [])

            stretch = Span(model, self.params, start, width, surroundings, tolerance, discount, nodes)
            crossed = life.cross(stretch, population, jnp.where(arrives, born.share, 0), integrals, records)
            none = jnp.zeros((nodes, lanes))
            by_species = [[crossed.moments[name].get(each, none) for each in model.births] for name in integrals]
            moments = width * jnp.array(by_species).reshape(len(integrals), len(model.births), nodes, lanes)
            met = jnp.isfinite(crossed.crossings)
            crossings = jnp.where(met, start + width * jnp.where(met, crossed.crossings, 0), jnp.inf)
            result = Lap(moments, offspring, crossings, crossed.failed.any(), invalid)
            return _mixed(unborn & ~arrives, waiting, crossed.population), result

        mesh = self.mesh
        spans = (jnp.arange(mesh.occasion.size), mesh.edges[:-1], mesh.widths, mesh.occasion, self.course)
        return jax.lax.scan(across, population, spans)

    def crossing_ages(self, times: Lanes) -> Float[Array, "crossing lane"]:
        """The age at which those born at these times first meet each break, end and threshold; NaN if never."""
        model, edges, period = self.model, self.mesh.edges, self.days.period
        times = edges[0] + (times - edges[0]) % period
        span = jnp.clip((edges <= times[:, None]).sum(1) - 1, 0, edges.size - 2)
        born = Birthdays(span, (times - edges[span]) / self.mesh.widths[span], jnp.zeros(times.size, bool))
        wanted = jumping_crossings(model)

        def next_period(state: _Followed) -> _Followed:
            population, ages, lag = state
            population, lap = self.lap(population, born, lag, (), by_precision(*_ECHO_TOLERANCE), records=True)
            ages = jnp.where(jnp.isfinite(ages), ages, lap.crossings.min(0)[wanted] + lag * period - times)
            return population, ages, lag + 1

        def unfinished(state: _Followed) -> Bool[Array, ""]:
            population, ages, lag = state
            return (jnp.isinf(ages) & (alive(population) > _RAREST)).any() & (lag < MOST_PERIODS)

        first = (self.newborns(born), jnp.full((wanted.size, times.size), jnp.inf), jnp.array(0))
        ages = jax.lax.while_loop(unfinished, next_period, first)[1]
        return jnp.where(jnp.isfinite(ages), ages, jnp.nan)


def alive(population: Population) -> Lanes:
    return sum((abs(cohorts.number) for cohorts in population.values()), jnp.zeros(()))


def _without(gone: Bool[Array, " lane"], population: Population) -> Population:
    return {name: each._replace(present=each.present & ~gone) for name, each in population.items()}


def _mixed(chosen: Bool[Array, " lane"], then: Population, otherwise: Population) -> Population:
    return {name: life.merged(chosen, then[name], otherwise[name]) for name in then}


def jumping_crossings(model: Model) -> Int[np.ndarray, " crossing"]:
    """Of the crossings that `life.cross` records, those at which a rate may jump."""
    jumps: list[bool] = []
    for name in model.stages:
        jumps += [True] * len(model.breaks[name]) + [name not in model.unbounded]
        jumps += [each.jumps for each in model.thresholds[name].each]
    return np.flatnonzero(jumps)


def shaping_rates(model: Model) -> list[Rate]:
    """The formulas that decide an individual's traits, and when it meets a threshold."""
    rates = [reset for event in model.events.values() for each in event.states.values() for reset in each.values()]
    for name, stage in model.stages.items():
        rates += [rate for rate in (*stage.motion(), *stage.entry()) if rate is not stage.mortality]
        rates += [each.gap for each in model.thresholds[name].each]
    return rates


def has_clocks(model: Model) -> bool:
    """Whether every rate jumps at fixed ages only."""
    has_thresholds = any(each.jumps for own in model.thresholds.values() for each in own.each)
    return not has_thresholds and all(grows_steadily(model, name) for name in model.stages)


def _ages_by_the_clock(model: Model, params: Params) -> Float[Array, " crossing"]:
    """The age at each of the `jumping_crossings`, in a model that `has_clocks`."""
    ages, entered = [], dict.fromkeys(model.births, jnp.zeros(()))
    for name, stage in model.stages.items():
        edges = geometry.edges(model, name, params)
        ages.append(entered[stage.inflow] + (edges[1:] - edges[0]) / stage.growth(Scope(model, params)))
        entered[name] = ages[-1][-1]
        ages.append(jnp.zeros(len(model.thresholds[name].each)))
    chosen = jnp.concatenate(ages)[jumping_crossings(model)]
    return jnp.where(jnp.isfinite(chosen), chosen, jnp.nan)


def echoes(model: Model, params: Params, days: Calendar, mesh: Mesh) -> Echoes | None:
    """`mesh` serves to follow a few lives, where the ages cannot be read off the breaks."""
    breaks, count = days.breaks, jumping_crossings(model).size
    if not (breaks.size and count):
        return None
    if has_clocks(model):
        ages = jnp.broadcast_to(_ages_by_the_clock(model, params), (breaks.size, count))
        return Echoes(ages, ages)
    world, times = World(model, params, days, mesh), jnp.nan_to_num(breaks)
    has_resets = any(event.states for event in model.events.values())
    depends_on_birthday = has_resets or model.reads(*shaping_rates(model)) & {"t", *model.environment}
    if not depends_on_birthday:
        ages = jnp.broadcast_to(world.crossing_ages(mesh.edges[:1]).T, (breaks.size, count))
        return Echoes(ages, ages)

    nudge, own = by_precision(*_NUDGE) * days.period, np.eye(count, dtype=bool)[:, None, None]

    def newton(step: int, found: Echoes) -> Echoes:
        """Solves before = age(time − before). The first step starts from 0, and so finds `after`."""
        births = times[:, None] - jnp.nan_to_num(found.before)
        ages = world.crossing_ages(jnp.stack([births, births + nudge]).ravel()).reshape(count, 2, *births.shape)
        age, later = jnp.where(own, ages, 0).sum(0)
        slope = jax.lax.stop_gradient(jnp.where(step == 0, 1, 1 + (later - age) / nudge))
        move = (age - found.before) / jnp.maximum(slope, _LEAST_SLOPE)
        move = jnp.clip(move, -days.period / _MOVES_A_PERIOD, days.period / _MOVES_A_PERIOD)
        return Echoes(jnp.where(step == 0, age, found.after), jnp.where(step == 0, age, found.before + move))

    zeros = jnp.zeros((breaks.size, count))
    return jax.lax.fori_loop(0, 1 + _ECHO_STEPS, newton, Echoes(zeros, zeros))
