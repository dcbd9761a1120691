"""The cohort engine: the method of characteristics, of order 4.

A cohort is a family of individuals with a label ξ from 0 to 1. Its numbers n(ξ) and its states y(ξ), of which age or
size is the first, are cubics, held at four Gauss nodes. Each node is an individual's life:

    dy/dt = change(y, world),    dn/dt = −mortality(y, world) n,    an integral = Σ over cohorts ∫ weight(y) n dξ

The classical Runge-Kutta method moves the nodes and the environment. It integrates the hazard and not the numbers, so
no mortality is too stiff. Each step adds a cohort of newborns (`movement`), splits those that a jump in the rates runs
through (`crossing`), and merges as many as it has added (`merging`). Across such a jump the order is 2.

The integrals of a state come from the end of the step before. When anything else changes them, such as an event,
steps of no length bring them up to date, and until then the time that the state shows falls just short of the stop.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.core.validity import require_newborn_stock
from jaxpop.engines.cohorts import events, merging, movement, pacing
from jaxpop.engines.cohorts.densities import density
from jaxpop.engines.cohorts.founders import founders, slots_per_stage
from jaxpop.engines.cohorts.lineage import FAR, Lineage
from jaxpop.engines.cohorts.polynomials import Cohorts, Lanes, once
from jaxpop.engines.cohorts.step import RungeKutta
from jaxpop.engines.engine import Engine, State
from jaxpop.numerics.precision import by_precision, epsilon
from jaxpop.status import Status, first_failure

T = TypeVar("T")


class Clock(NamedTuple):
    time: Lanes
    previous_length: Lanes  # of the last step that had any
    pace: pacing.Pace
    stale: Int[Array, " lane"]  # steps of no length that are due
    event: Int[Array, " lane"]  # the one that is due
    passed: Int[Array, "date lane"]  # how often each date has come
    has_slid: Bool[Array, " lane"]  # along a switch, which leaves no derivative to be had


class CohortEngine(RungeKutta):
    """Parameters have shape (1,) or (lane,). Each stage has `resolution` cohorts, in arrays made for `capacity`."""

    def __init__(
        self, model: Model, params: Params, resolution: Array | int, capacity: int, outputs: Sequence[str]
    ) -> None:
        require_newborn_stock(model, model.hierarchies)
        super().__init__(model, params, outputs)
        self.resolution, self.capacity = resolution, capacity
        self.calendar = events.Calendar(model, params, self.lanes)
        weights = [weight for name in self.integrals for weight in model.integrals[name].values()]
        self.weights_see_time = "t" in model.needs(*weights)
        # One step finds the integrals, and each further one can place one threshold and find them again.
        self.settling = 2 + max(len(lineage.thresholds) + lineage.has_until for lineage in self.lineages)

    def init(self) -> State:
        model, lanes = self.model, self.lanes
        environment = {name: value(self.params) + lanes for name, value in model.initial.items()}
        guesses = dict.fromkeys(self.integrals, lanes + 1)
        scope = Scope(model, self.params | environment | guesses | {"t": lanes})
        cohorts = [founders(lineage, scope, lanes, self.resolution, self.capacity) for lineage in self.lineages]
        count = lanes.astype(jnp.int32)
        passed = jnp.zeros(self.calendar.first.shape, jnp.int32)
        clock = Clock(
            time=lanes,
            previous_length=lanes,
            pace=pacing.first_pace(lanes),
            stale=count + self.settling,
            event=count + events.NONE,
            passed=passed,
            has_slid=lanes != 0,
        )
        stages = {"cohorts": cohorts, "clock": clock}
        return State(_just_before(lanes), stages, environment, guesses, lanes.astype(int), lanes.astype(jnp.int8))

    def refresh(self, state: State) -> State:
        """Mark the integrals as out of date. The next call of `advance` finds them again."""
        clock = state.stages["clock"]
        stages = state.stages | {"clock": clock._replace(stale=jnp.maximum(clock.stale, 1))}
        return state._replace(time=jnp.minimum(state.time, _just_before(clock.time)), stages=stages)

    def observe(self, state: State) -> Scope:
        clock = state.stages["clock"]
        values = _without_derivative(state.environment | state.integrals, clock.has_slid)
        return Scope(self.model, self.params | values | {"t": clock.time})

    def advance(self, state: State, stop: Array, longest: Array) -> State:
        """One attempt at a step. A lane whose attempt fails stays where it is, and tries a shorter one next time."""
        clock, cohorts, original = state.stages["clock"], state.stages["cohorts"], state
        is_active, is_stale = state.time < stop, clock.stale > 0
        goal, date = stop, clock.event
        arrivals: list[list[Cohorts]] = [[] for _ in cohorts]
        is_invalid = meets_event = self.lanes != 0
        if self.model.events:  # the one that is due happens, and the next may come before the stop
            scope = self.scope(state.integrals | state.environment, clock.time)
            populations = list(zip(self.lineages, cohorts, strict=True))
            width = lax.stop_gradient(jnp.where(clock.pace.proposal > 0, jnp.minimum(clock.pace.proposal, 1), 1))
            cohorts, arrivals, environment, is_invalid = events.happen(
                clock.event, scope, populations, state.environment, width
            )
            state = state._replace(environment=environment)
            upcoming, date = self.calendar.upcoming(clock.passed)
            meets_event = upcoming <= stop + events.same_instant(stop)
            goal = jnp.where(meets_event, upcoming, stop)

        planned = pacing.plan(clock.pace, clock.time, goal, longest + self.lanes, self.resolution)
        end = jnp.where(is_stale | ~is_active, clock.time, planned.end)
        done = self.step(cohorts, state, clock.time, end, clock.previous_length, is_stale)
        scales = [merging.measure(lineage, own) for lineage, own in zip(self.lineages, cohorts, strict=True)]
        error = self.error(*lax.stop_gradient((cohorts, scales, state, done, end - clock.time)))
        watched, is_thrown = self.watched(cohorts, scales, state, done, clock.time, end)
        is_accepted, pace = pacing.judge(clock.pace, planned, clock.time, error, self.resolution, watched, is_thrown)
        moves = is_active & ~is_stale & is_accepted
        is_kept = once(moves | (is_active & is_stale))

        settled = [
            movement.settled(lineage, moment, new, scale, self._slots_in_use(lineage))
            for lineage, moment, new, scale in zip(self.lineages, done.moments, arrivals, scales, strict=True)
        ]
        cohorts, environment, integrals, time = jax.tree.map(
            lambda new, old: jnp.where(is_kept, new, old),
            (settled, done.environment, done.integrals, end),
            (original.stages["cohorts"], original.environment, original.integrals, clock.time),
        )

        at_goal = moves & planned.reaches_stop
        at_event, has_arrived = at_goal & meets_event, at_goal & ~meets_event
        clock = self._with_calendar(clock, is_kept, has_arrived, at_event, date)
        pace = jax.tree.map(lambda new, old: jnp.where(is_active & ~is_stale, new, old), pace, clock.pace)
        length = lax.stop_gradient(jnp.where(time > clock.time, time - clock.time, clock.previous_length))
        has_slid = clock.has_slid | (pace.sliding > 0)
        clock = clock._replace(time=time, previous_length=length, pace=pace, has_slid=has_slid)

        is_lost = moves & ~jnp.isfinite(error)
        status = first_failure(
            (state.status != 0, state.status),
            (is_active & is_invalid, Status.INVALID_EVENT),
            (is_lost, Status.NOT_FINITE),
        )
        # The time loop sees `shown`, which stays short of the stop until the lane has arrived.
        shown = jnp.where(has_arrived, stop, jnp.minimum(time, _just_before(stop)))
        shown = jnp.where(status != 0, jnp.nan, jnp.where(is_active, shown, state.time))
        stages = {"cohorts": cohorts, "clock": clock}
        return State(shown, stages, environment, integrals, state.steps + is_active, status)

    def _with_calendar(self, clock: Clock, is_kept: Array, has_arrived: Array, at_event: Array, date: Array) -> Clock:
        """Notes which event is due, and how many steps of no length must first bring the totals up to date."""
        stale = jnp.where(is_kept, jnp.maximum(clock.stale - 1, has_arrived & self.weights_see_time), clock.stale)
        if not self.model.events:
            return clock._replace(stale=stale)
        still_due = jnp.where(is_kept, events.NONE, clock.event)
        return clock._replace(
            stale=jnp.where(at_event, self.settling, stale),
            event=jnp.where(at_event, jnp.asarray(self.calendar.events)[date], still_due),
            passed=clock.passed + (at_event & (np.arange(len(clock.passed))[:, None] == date)),
        )

    def _slots_in_use(self, lineage: Lineage) -> Array | int:
        return len(lineage.stages) * slots_per_stage(lineage, self.resolution)

    def density(self, state: State, name: str, x: Array) -> Array:
        """The number per unit of a stage's age or size, or of a state, averaged over a narrow window."""
        found = self.lanes + 0 * x[:, None]
        for lineage, cohorts in zip(self.lineages, state.stages["cohorts"], strict=True):
            found += density(lineage, cohorts, name, x[:, None] + self.lanes, self.resolution)
        return _without_derivative(found, state.stages["clock"].has_slid)

    def engine(self) -> Engine:
        return Engine(self.init, self.advance, self.observe, self.density, self.refresh)

    def by_whole_steps(self) -> Engine:
        """The same for a user's own loop. Each function takes the steps of no length that it needs."""

        def repeated(state: State, stop: Array, longest: Array, count: int, last_to_move: int) -> State:
            """So many attempts. After `last_to_move`, only steps of no length that are due are taken."""

            def attempt(state: State, index: Array) -> tuple[State, None]:
                is_wanted = (index <= last_to_move) | (state.stages["clock"].stale > 0)
                return self.advance(state, jnp.where(is_wanted, stop, state.time), longest), None

            return lax.scan(attempt, state, jnp.arange(count))[0]

        def init() -> State:
            count = (1 + len(self.model.events)) * (1 + self.settling)
            return repeated(self.init(), self.lanes, self.lanes + FAR, count, last_to_move=count)

        def advance(state: State, stop: Array, longest: Array) -> State:
            return repeated(state, stop, longest, 2 + self.settling * bool(self.model.events), last_to_move=1)

        def observe(state: State) -> Scope:
            return self.observe(self.advance(self.refresh(state), state.time + 1, self.lanes + FAR))

        return Engine(init, advance, observe, self.density, self.refresh)


def _just_before(time: Array) -> Array:
    return lax.stop_gradient(time * (1 - epsilon()) - by_precision(1e-300, 1e-36))


def _without_derivative(values: T, is_lost: Bool[Array, " lane"]) -> T:
    """The same values, whose derivatives are NaN in some lanes."""
    return jax.tree.map(lambda value: _blanked(value, jnp.where(is_lost, jnp.nan, 1.0)), values)


@jax.custom_jvp
def _blanked(value: Array, factor: Array) -> Array:
    return value


_blanked.defjvps(lambda tangent, _, value, factor: tangent * factor, None)
