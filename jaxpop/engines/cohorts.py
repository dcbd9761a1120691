"""Cohorts that move along characteristics, in a buffer of fixed size. Second order, and never negative.

A cohort is a number of individuals spread evenly between two edges. Breaks cut it into pieces, each with two Gauss
nodes. Where deaths thin it unevenly it is refitted to the mean and variance of the survivors. Each step adds a cohort
of newborns, and makes room by merging the two neighbours that differ least.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.positions import tail_length
from jaxpop.core.scope import Sample, Scope, alone
from jaxpop.core.validity import require_transport_only
from jaxpop.engines.buffer import Buffer, Cohorts, Range, cut, make_room, refit, seed
from jaxpop.engines.engine import Engine, State, environment_speed, initial_density, margin, step_length
from jaxpop.numerics.precision import by_precision, epsilon

COHORTS_PER_RESOLUTION = 8


def _survival_on_arrival(exposure: Array) -> Array:
    """The share still alive of those who arrived evenly over a step: (1 − exp(−z)) / z.

    A step's survival exp(−z) is split into this factor after the move and the rest before it. Both are close to
    exp(−z / 2), and the split stays exact for the number standing in a zone of huge mortality.
    """
    small = abs(exposure) < 1e-4
    safe = jnp.where(small, 1, exposure)
    return jnp.where(small, 1 - exposure / 2 + exposure**2 / 6, -jnp.expm1(-safe) / safe)


def _sample(buffer: Buffer) -> Sample:
    def below(weight: Array) -> Array:
        each = weight * buffer.numbers
        whole = each.sum((0, 1))
        within = jnp.cumsum(each.reshape(-1, whole.size), 0).reshape(each.shape) - each / 2
        return jnp.cumsum(whole) - whole + within

    return Sample(buffer.x, lambda weight: jnp.sum(jnp.where(buffer.numbers == 0, 0, weight * buffer.numbers)), below)


class _Moving(NamedTuple):
    """Cohorts about to move, with the speeds of their (left, right) edges."""

    cohorts: Cohorts
    speeds: Array


class CohortEngine:
    """One run: parameters are scalars."""

    def __init__(self, model: Model, params: Params, reference: Params, horizon: Array, resolution: int) -> None:
        require_transport_only(model, "the cohort engine")
        self.model, self.params, self.count = model, params, COHORTS_PER_RESOLUTION * resolution
        self.ranges = {}
        for name in model.stages:
            edges = geometry.edges(model, name, params)
            tail = tail_length(model, reference, name, horizon) if name in model.unbounded else None
            self.ranges[name] = Range(edges, tail)

    def scope(self, time: Array, buffers: dict[str, Buffer], environment: Params) -> Scope:
        return Scope(self.model, self.params | environment | {"t": time}, {n: _sample(b) for n, b in buffers.items()})

    def observe(self, state: State) -> Scope:
        return self.scope(state.time, state.stages, state.environment)

    def init(self) -> State:
        model, params, buffers = self.model, self.params, {}
        for name, span in self.ranges.items():
            jumps = geometry.inner_edges(model.initial_breaks[name], params, span.start, span.end)
            cohorts = seed(span, jumps, lambda x, name=name: initial_density(model, params, name, x), self.count)  # type: ignore[misc]
            buffers[name] = cut(span, cohorts)
        environment = {name: value(params) for name, value in model.initial.items()}
        return State(jnp.zeros(()), buffers, environment, {}, jnp.zeros((), int), jnp.zeros((), jnp.int8))

    def _below_edges(self, scope: Scope, name: str, buffer: Buffer) -> dict[str, Array]:
        """For each hierarchy that growth feels, how much lies below each cohort's (left, right) edge."""
        model, below = self.model, {}
        for hierarchy in model.reads(model.stages[name].growth) & model.hierarchies.keys():
            weight = model.integrals[model.hierarchies[hierarchy].integral][name](scope.stage(name))
            rights = jnp.cumsum((weight * buffer.numbers).sum((0, 1)))
            below[hierarchy] = jnp.stack([jnp.append(0, rights[:-1]), rights])
        return below

    def _growth(self, scope: Scope, name: str, x: Array, below: dict[str, Array]) -> Array:
        span, rate = self.ranges[name], self.model.stages[name].growth
        felt = {hierarchy: scope.hierarchy(hierarchy, part) for hierarchy, part in below.items()}
        growth = rate(scope.at(name, span.inside(x), felt)) + 0 * x
        if not self.model.growth_jumps(name):
            return growth
        # Those who halt creep on imperceptibly, so that a cohort's edges still tell what share of it has arrived.
        creep = by_precision(1e-9, 0.0) * abs(rate(alone(scope, name, span.inside(span.start))))
        return jnp.where(growth == 0, jax.lax.stop_gradient(creep), growth)

    def _pace(self, scope: Scope, state: State, time: Array, mortality: dict[str, Array]) -> Array:
        speed = jnp.zeros(())
        for name, buffer in state.stages.items():
            growth = abs(self.model.stages[name].growth(scope.stage(name))) / self.ranges[name].scale(buffer.x)
            alive = buffer.numbers > 0
            entering = abs(
                self._growth(scope, name, self.ranges[name].start, dict.fromkeys(self.model.hierarchies, jnp.zeros(())))
            )
            moving = jnp.maximum(
                jnp.where(alive, growth, 0).max(), entering / self.ranges[name].scale(self.ranges[name].start)
            )
            dying = jnp.where(alive, abs(mortality[name]) * buffer.numbers, 0).sum() / (buffer.numbers.sum() + 1e-30)
            speed = jnp.maximum(speed, moving / 2 + dying / 24)
        given = self.params | {name: scope[name] for name in self.model.integrals} | {"t": time}
        return self.count * speed + environment_speed(self.model, given, state.environment) * (0.7 + self.count / 96)

    def _move(self, name: str, moving: _Moving, dt: Array, scope: Scope, later: Array | None, below: dict) -> Array:
        """The edges after a step: by Euler's method, or by Heun's given `later` positions and a scope for then."""
        span, x, speeds = self.ranges[name], moving.cohorts.edges, moving.speeds
        ahead = x + dt * speeds
        moved = ahead if later is None else x + dt * (speeds + self._growth(scope, name, later, below)) / 2
        if self.model.growth_jumps(name):
            met, crosses = span.first_break(x, ahead)
            past = met + jnp.sign(speeds) * margin(met, span.scale(met))
            beyond = self._growth(scope, name, past, below)
            left_over = dt - (met - x) / jnp.where(crosses, speeds, 1)
            moved = jnp.where(crosses, past + jnp.where(beyond * speeds > 0, beyond * left_over, 0), moved)
        return jnp.maximum(moved, span.start)

    def _arrive(
        self, moving: dict[str, _Moving], births: Params, dt: Array, scope: Scope, guess: dict | None
    ) -> tuple[dict, dict]:
        """Each stage's buffer and moved edges after a step. `guess` holds those of the predictor, if it has run."""
        model, buffers, edges, outflows = self.model, {}, {}, dict[str, Array]()
        for name, stage in model.stages.items():
            span, cohorts = self.ranges[name], moving[name].cohorts
            below = cohorts.below if guess is None else self._below_edges(scope, name, guess[name][0])
            edges[name] = (
                self._move(name, moving[name], dt, scope, guess[name][1] if guess else None, below)
                .at[0, 0]
                .set(span.start)
            )
            source = dt * births[stage.inflow] if stage.inflow in model.births else outflows[stage.inflow]
            numbers = cohorts.numbers.at[0].set(stage.share(scope) * source)
            left, right = edges[name].min(0), edges[name].max(0)
            leaves = right > span.end
            staying = jnp.where(
                leaves,
                jnp.clip(
                    jnp.where(leaves, span.end - left, 0) / jnp.where(leaves & (right > left), right - left, 1), 0, 1
                ),
                1,
            )
            outflows[name] = jnp.sum(numbers * (1 - staying))
            arrived = Cohorts(jnp.minimum(jnp.stack([left, right]), span.end), numbers * staying, {})
            middle = {hierarchy: part.mean(0) for hierarchy, part in below.items()}
            growth = (
                (lambda x, name=name, middle=middle: self._growth(scope, name, x, middle))
                if model.growth_jumps(name)
                else None
            )
            buffer = cut(span, arrived, growth)
            felt = {h: self._felt(scope, name, h, buffer, guess is None) for h in model.felt_hierarchies(name)}
            mortality = stage.mortality(scope.at(name, buffer.x, felt))
            buffers[name] = buffer._replace(numbers=buffer.numbers * _survival_on_arrival(_exposure(mortality, dt)))
        return buffers, edges

    def _felt(self, scope: Scope, name: str, hierarchy: str, buffer: Buffer, predicting: bool) -> Array:
        if not predicting:
            return scope.stage(name)[hierarchy]
        weight = self.model.integrals[self.model.hierarchies[hierarchy].integral][name](scope.at(name, buffer.x))
        return scope.hierarchy(hierarchy, _sample(buffer).below(weight))

    def advance(self, state: State, stop: Array, longest: Array) -> State:
        model = self.model
        # Rates that jump in time are read from inside the step.
        now = state.time * (1 + 8 * epsilon()) + 1e-30
        before = self.scope(now, state.stages, state.environment)
        mortality = {name: stage.mortality(before.stage(name)) for name, stage in model.stages.items()}
        dt, whole = step_length(stop - state.time, self._pace(before, state, now, mortality), longest)
        end = jnp.where(whole, stop, state.time + dt)

        moving = {}
        for name, buffer in state.stages.items():
            exposure = _exposure(mortality[name], dt)
            survivors = buffer._replace(numbers=buffer.numbers * jnp.exp(-exposure) / _survival_on_arrival(exposure))
            cohorts = make_room(
                self.ranges[name], refit(self.ranges[name], survivors, self._below_edges(before, name, buffer))
            )
            moving[name] = _Moving(cohorts, self._growth(before, name, cohorts.edges, cohorts.below))

        births = {name: before[name] for name in model.births}
        changes = {name: change(before) for name, change in model.environment.items()}
        predicted, edges = self._arrive(moving, births, dt, before, None)
        after = self.scope(
            end * (1 - 8 * epsilon()), predicted, {n: y + dt * changes[n] for n, y in state.environment.items()}
        )
        buffers, _ = self._arrive(
            moving,
            {name: (flux + after[name]) / 2 for name, flux in births.items()},
            dt,
            after,
            {n: (predicted[n], edges[n]) for n in edges},
        )
        environment = {n: y + dt * (changes[n] + model.environment[n](after)) / 2 for n, y in state.environment.items()}
        return State(end, buffers, environment, {}, state.steps + 1, state.status)

    def density(self, state: State, stage: str, x: Array) -> Array:
        """The number per unit length over a window about two cohorts wide."""
        span, buffer = self.ranges[stage], state.stages[stage]
        left, right = buffer.cuts[0], buffer.cuts[-1]
        reach = 2 * span.scale(x) / self.count
        # Near an end the window narrows rather than shifts, which would bias it.
        reach = jnp.clip(jnp.minimum(x - span.start, span.end - x), reach / 16, reach)
        low, high = jnp.maximum(x - reach, span.start), jnp.minimum(x + reach, span.end)

        def below(at: Array) -> Array:
            return jnp.clip((at[:, None] - left) / jnp.maximum(right - left, 1e-30), 0, 1) @ buffer.numbers.sum((0, 1))

        return jnp.where((x >= span.start) & (x <= span.end), (below(high) - below(low)) / (high - low), 0)

    def engine(self) -> Engine:
        return Engine(self.init, self.advance, self.observe, self.density)


def _exposure(mortality: Array, dt: Array) -> Array:
    return jnp.minimum(mortality, 1e20) * dt
