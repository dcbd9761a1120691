"""Upwind discontinuous Galerkin of degree 3, for ∂p/∂t + ∂(growth p)/∂x = −mortality p.

An element holds n, the number per unit of its own coordinate ξ in [0, 1], at four Gauss nodes. With the flux
f = n growth dξ/dx, and the Lagrange polynomial l and Gauss weight w of a node, the weak form is

    w dn/dt = ∫ f l' dξ + l(0) (flux from the element below) − l(1) (flux out) − w mortality n.

The flux into the first element is the births, or what leaves an earlier stage. `fronts` corrects the flux out of an
element that holds a jump, `runge_kutta` integrates in time, and `tuning` and `separable` are only there for speed.

Arrays run over (node, element, lane), a lane being one run of a batch. With the lanes last every operation
vectorises, which `vmap`, putting them first, does not achieve on a CPU.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.core.forcing import forcing_of
from jaxpop.core.geometry import geometry_parameters
from jaxpop.core.model import Model, Params
from jaxpop.core.positions import tail_length
from jaxpop.core.scope import Sample, Scope
from jaxpop.core.validity import require_transport_only
from jaxpop.engines import fronts
from jaxpop.engines.elements import RULE, Elements, Nodal, PerLane, lagrange, mesh, project
from jaxpop.engines.engine import Engine, State, environment_speed, margin, over_lanes, step_length
from jaxpop.engines.fronts import Fronts, PerFront
from jaxpop.engines.runge_kutta import STAGE_TIMES, runge_kutta_step
from jaxpop.engines.separable import SeparatingScope, separated
from jaxpop.engines.tuning import Tuning, element_sum, largest, node_sum, sum_before
from jaxpop.numerics.precision import epsilon
from jaxpop.numerics.tracing import hoisted
from jaxpop.status import Status, first_failure

_COURANT = 0.215  # the share of an element that may be crossed in a step. A little more is unstable
# At that share a step damps the fastest spurious wave by only 0.88. Where all elements are crossed as fast, it runs
# ahead of a jump and out of the range, with an error that does not fall regularly. This share damps it by 0.63.
_EVEN_COURANT = 0.2
# A front leaves an error of the element's size times the fourth power of that share. Beyond this resolution the share
# therefore falls, by this power of it, while a front has edges ahead. Otherwise totals would be of first order there.
_COARSE, _CARE_AT_FRONTS = 12, 0.4
_MOST_HAZARD = 4  # mortality times a step. The Runge-Kutta method is stable up to 4.6
# The environment's shortest time scale takes 0.4 + resolution / 32 steps. The first term keeps it stable, and
# the second lets a finer run show its error.
_ENVIRONMENT_STEPS, _RESOLUTION_A_STEP = 0.4, 32
_NO_GROWTH = 2.0**100  # a pace that marks a node which does not grow, so that one pass over the nodes finds both
_END_SLACK = 1e-9  # of ξ, by which rounding may put the end of the range outside the last element
_ENTRY, _EXIT = (np.reshape(side / RULE.weights, (-1, 1, 1)) for side in (RULE.left, RULE.right))
_TRANSPORT = (RULE.derivative.T * RULE.weights / RULE.weights[:, None]).T[..., None, None]


class Polynomials(NamedTuple):
    """One stage's population."""

    numbers: Nodal  # per unit of an element's own coordinate
    fronts: Fronts


class Unknowns(NamedTuple):
    """What the Runge-Kutta method advances."""

    numbers: dict[str, Nodal]
    environment: dict[str, PerLane]

    @classmethod
    def of(cls, state: State) -> "Unknowns":
        return cls({name: stage.numbers for name, stage in state.stages.items()}, state.environment)


class StageInput(NamedTuple):
    """What is known in advance of one Runge-Kutta stage."""

    time: PerLane
    next_time: PerLane
    leaks: dict[str, PerFront]  # the false flux out of each element that holds a jump, which is taken back


class Step(NamedTuple):
    """What is settled before a step is taken."""

    dt: PerLane
    end: PerLane
    ceiling: PerLane  # the largest mortality that counts where nobody lives, or at a front
    inputs: StageInput  # of every stage, along a first axis
    midpoints: dict[str, PerFront]  # where the fronts will be halfway through
    crosses: dict[str, Bool[Array, "front lane"]]  # whether each ends in the next element


class StepLimits(NamedTuple):
    pace: PerLane  # the steps per unit time that stability asks
    grows: Bool[Array, " lane"]  # whether growth is positive everywhere, as upwinding assumes


class Operators(NamedTuple):
    """The methods of `Galerkin` that run in the time loop, less all that does not change during a run."""

    slopes: Callable[..., Unknowns]
    integrals: Callable[..., Params]
    step_limits: Callable[..., StepLimits]


def _just_after(time: PerLane) -> PerLane:
    """Rates that jump in time are read on the later side: a few roundings on, and past 0 itself."""
    return time + jax.lax.stop_gradient(8 * epsilon() * time + 1e-30)


def _is_crossed_evenly(model: Model, stage: str) -> bool:
    has_even_mesh = not model.breaks[stage] and stage not in model.unbounded
    return has_even_mesh and model.reads(model.stages[stage].growth).isdisjoint(model.local_names)


class Galerkin:
    """Parameters have shape (1,) or (lanes,). `reference` holds typical scalar values, to scale infinite ranges by.

    A traced `resolution` uses part of arrays made for `capacity`.
    """

    def __init__(
        self,
        model: Model,
        params: Params,
        reference: Params,
        horizon: Float[Array, ""],
        resolution: int | Int[Array, ""],
        capacity: int,
        tuning: Tuning,
    ) -> None:
        require_transport_only(model, "the Galerkin engine")
        self.model, self.params, self.resolution, self.capacity = model, params, resolution, capacity
        self.tuning = tuning.hiding_turns(STAGE_TIMES.size, params)
        variables = [stage.variable for stage in model.stages.values()]
        self.fixed = frozenset([*params, *variables] if tuning.reverse else [])
        self.lanes = jnp.zeros(jnp.broadcast_shapes((1,), *(value.shape for value in params.values())))
        self.separates = tuning.lasting and self.lanes.size > 1  # it takes longer to trace
        self.elements: dict[str, Elements] = {}
        # By stage: the nodes, dξ/dx there, which lie far out in the tail, the last element, and the fronts' table.
        self.x, self.per_length, self.far, self.last, self.tables = {}, {}, {}, {}, {}
        for name in model.stages:
            tail = tail_length(model, reference, name, horizon) if name in model.unbounded else jnp.zeros(())
            elements = self.elements[name] = over_lanes(
                lambda own, name=name, tail=tail: mesh(model, name, own, resolution, capacity, tail),
                {key: params[key] for key in geometry_parameters(model)},
            )
            self.x[name], stretch = elements.locate(RULE.nodes[:, None, None])
            self.per_length[name] = jnp.where(elements.live, 1 / stretch, 0)
            self.last[name] = elements.live & (jnp.arange(1, len(elements.live) + 1)[:, None] == elements.live.sum(0))
            self.tables[name] = fronts.element_table(elements)
            if name in model.unbounded:
                self.far[name] = self.x[name] > jnp.where(elements.curve > 0, elements.left, jnp.inf).min(0) + tail
        felt = [rate for stage in model.stages.values() for rate in (stage.growth, stage.mortality)]
        used = model.reads(*felt, *model.births.values(), *model.environment.values())
        self.carried = [name for name in model.integrals if name in used]

    def engine(self) -> Engine:
        first = self.init()
        unknowns, index = Unknowns.of(first), {name: stage.fronts.element for name, stage in first.stages.items()}
        given = StageInput(first.time, first.time, {name: stage.fronts.height for name, stage in first.stages.items()})
        operators = Operators(
            hoisted(self.slopes, index, self.lanes, unknowns, first.integrals, given),
            hoisted(self.integrals, unknowns, given),
            hoisted(self.step_limits, first),
        )
        return Engine(lambda: first, partial(self.advance, operators), self.observe, self.density, self.refresh)

    def advance(self, operators: Operators, state: State, stop: PerLane, longest: PerLane) -> State:
        """One stable step towards `stop`."""
        pace, grows = operators.step_limits(state)
        step = self._plan_step(state, stop, longest, pace)
        elements = {name: stage.fronts.element for name, stage in state.stages.items()}
        slopes = partial(operators.slopes, elements, step.ceiling)
        after, integrals = runge_kutta_step(
            slopes, operators.integrals, Unknowns.of(state), state.integrals, step.dt, step.inputs, self.tuning
        )
        jumps = self._move_fronts(state, step, after, integrals)
        return state._replace(
            time=jnp.where(grows, step.end, jnp.nan),
            stages={name: Polynomials(after.numbers[name], jumps[name]) for name in jumps},
            environment=after.environment,
            integrals=integrals,
            steps=state.steps + (stop > state.time),
            status=first_failure((state.status != 0, state.status), (~grows, Status.NEEDS_COHORTS)),
        )

    def slopes(
        self,
        front_elements: dict[str, Int[Array, "front lane"]],
        ceiling: PerLane,
        unknowns: Unknowns,
        integrals: Params,
        given: StageInput,
    ) -> Unknowns:
        """The weak form at the head of this file, and the environment's own equations."""
        model, tuning = self.model, self.tuning
        scope = self.scope(given.time, unknowns, integrals)
        changes, outflows = {}, dict[str, PerLane]()
        for name, stage in model.stages.items():
            numbers = unknowns.numbers[name]
            flux_sum = self._flux_sums(scope, name, numbers)
            at_edge = flux_sum(RULE.right)
            held_back = fronts.by_element(given.leaks[name], front_elements[name], numbers.shape[1])
            if name in model.unbounded:  # nobody passes infinity
                held_back = jnp.where(self.last[name], at_edge, held_back)
            leaving = tuning.keep(at_edge - held_back, numbers[0])
            source = scope[stage.inflow] if stage.inflow in model.births else outflows[stage.inflow]
            inflow = stage.share(scope) * source + self.lanes
            arriving = jnp.concatenate([tuning.keep(inflow, numbers[0, 0])[None], leaving[:-1]])
            if not isinstance(self.resolution, int):
                arriving = jnp.where(self.elements[name].live, arriving, 0)
            if model.successors(name):
                outflows[name] = element_sum(jnp.where(self.last[name], leaving, 0))
            transport = flux_sum(_TRANSPORT) + _ENTRY * arriving - _EXIT * leaving
            changes[name] = tuning.keep_backwards(transport - self._mortality(scope, name, ceiling) * numbers, numbers)
        return Unknowns(changes, {name: change(scope) + self.lanes for name, change in model.environment.items()})

    def step_limits(self, state: State) -> StepLimits:
        model, time, pace = self.model, _just_after(state.time), self.lanes
        scope = self.scope(time, Unknowns.of(state), state.integrals)
        for name in model.stages:
            transport = self._speeds(scope, name) / (_EVEN_COURANT if _is_crossed_evenly(model, name) else _COURANT)
            fastest_transport = reduce(jnp.maximum, transport).max(0) if name in model.unbounded else self.lanes
            needed = transport + abs(self._mortality(scope, name, ceiling=fastest_transport)) / _MOST_HAZARD
            stalls = transport <= jnp.where(self.elements[name].live, 0, -jnp.inf)
            pace = jnp.maximum(pace, largest(jnp.where(stalls, _NO_GROWTH, needed)))
        speed = environment_speed(model, self.params | state.integrals | {"t": time}, state.environment)
        # The environment's steps shrink with the mesh, so that refining shows their error too.
        steps_a_time_scale = _ENVIRONMENT_STEPS + self.resolution / _RESOLUTION_A_STEP
        return StepLimits(jax.lax.stop_gradient(pace + speed * steps_a_time_scale), pace != _NO_GROWTH)

    def _plan_step(self, state: State, stop: PerLane, longest: PerLane, pace: PerLane) -> Step:
        """A step ends early where a front leaves its element, since the flux jumps there."""
        start, remaining = _just_after(state.time), stop - state.time
        # Mortality far out and at fronts is capped at what this step keeps stable, which is more in the short steps
        # across a pulse. It may use half of that stability, and transport the rest.
        ceiling = jnp.maximum(pace, _MOST_HAZARD / jax.lax.stop_gradient(longest)) / 2
        scope = self.scope(start, Unknowns.of(state), state.integrals)
        courses = {
            name: fronts.course(stage.fronts, self._front_motion(scope, name, ceiling))
            for name, stage in state.stages.items()
        }
        arrival = reduce(jnp.minimum, (own for course in courses.values() for own in course.arrival))
        cut_short = arrival < remaining
        if self.capacity > _COARSE and not forcing_of(self.model):  # within a pulse two runs could then share a step
            needs_care = reduce(jnp.logical_or, (own for course in courses.values() for own in course.has_edges_ahead))
            pace *= jnp.where(needs_care, jnp.maximum(self.resolution / _COARSE, 1) ** _CARE_AT_FRONTS, 1)
        dt, is_last = step_length(jnp.where(cut_short, arrival, remaining), pace, longest)
        end = jnp.where(is_last & ~cut_short, stop, state.time + dt)
        elapsed = STAGE_TIMES[:, None] * dt
        leaks = {name: fronts.leaks(course, dt, STAGE_TIMES, self.tuning) for name, course in courses.items()}
        return Step(
            dt,
            end,
            ceiling,
            inputs=StageInput(start + elapsed, jnp.vstack([start + elapsed[1:], _just_after(end)]), leaks),
            midpoints={name: course.fronts.x + dt / 2 * course.motion.growth for name, course in courses.items()},
            crosses={name: is_last & (course.arrival <= dt) & (remaining > 0) for name, course in courses.items()},
        )

    def _move_fronts(self, state: State, step: Step, after: Unknowns, integrals: Params) -> dict[str, Fronts]:
        """By the midpoint rule."""
        mean = jax.tree.map(lambda old, new: (old + new) / 2, (Unknowns.of(state), state.integrals), (after, integrals))
        halfway, moved = self.scope(_just_after(state.time) + step.dt / 2, *mean), {}
        for name, stage in state.stages.items():
            rates = self._front_motion(halfway, name, step.ceiling)
            jumps = self.model.growth_jumps(name)
            moved[name] = fronts.moved(stage.fronts, rates, step.midpoints[name], step.dt, step.crosses[name], jumps)
        return moved

    def _front_motion(self, scope: Scope, name: str, ceiling: PerLane) -> fronts.MotionAt:
        return partial(fronts.motion, scope, name, self.tables[name], ceiling, self.tuning)

    def _speeds(self, scope: Scope, name: str) -> Nodal:
        """Growth in each element's own coordinate."""
        return self.model.stages[name].growth(scope.stage(name)) * self.per_length[name]

    def _flux_sums(self, scope: Scope, name: str, numbers: Nodal) -> Callable[[np.ndarray], Array]:
        """Gives the sum over nodes of some factors times the flux."""
        tuning, per_length, growth = self.tuning, self.per_length[name], self.model.stages[name].growth
        if self.separates and per_length.shape[-1] == 1 and (found := separated(scope, name, growth)):
            speeds = found.profile * per_length
            return lambda factors: found.level * node_sum([*map(jnp.multiply, factors, speeds)], numbers)
        return partial(tuning.node_sum, values=tuning.keep(self._speeds(scope, name) * numbers, numbers))

    def _mortality(self, scope: Scope, name: str, ceiling: PerLane) -> Nodal:
        """Far out on an infinite range mortality may be astronomical. Nobody is there, so a large rate does as well."""
        mortality = self.model.stages[name].mortality(scope.stage(name))
        return jnp.where(self.far[name] & (mortality > ceiling), ceiling, mortality) if name in self.far else mortality

    def scope(self, time: PerLane, unknowns: Unknowns, integrals: Params) -> Scope:
        samples = {name: self._sample(name, own) for name, own in unknowns.numbers.items()}
        given = self.params | unknowns.environment | integrals | {"t": time}
        if self.separates:
            return SeparatingScope(self.model, given, samples, unknowns.numbers)
        return Scope(self.model, given, samples, not self.tuning.reverse, self.fixed)

    def _sample(self, name: str, numbers: Nodal) -> Sample:
        def total(weight: Nodal) -> PerLane:
            return element_sum(self.tuning.node_sum(RULE.weights, weight * numbers))

        def below(weight: Nodal) -> Nodal:
            each = weight * numbers
            whole = self.tuning.node_sum(RULE.weights, each)
            within = self.tuning.node_sum(RULE.integral.T[:, :, None, None], each)
            return self.tuning.keep_backwards(within + sum_before(whole), numbers)

        return Sample(self.x[name], total, below)

    def integrals(self, unknowns: Unknowns, given: StageInput) -> Params:
        """Those that the rates feel, at the time of the next stage."""
        scope = self.scope(given.next_time, unknowns, {})
        return {name: jnp.broadcast_to(scope[name], self.lanes.shape) for name in self.carried}

    def observe(self, state: State) -> Scope:
        return self.scope(state.time, Unknowns.of(state), {})

    def refresh(self, state: State) -> State:
        given = StageInput(state.time, _just_after(state.time), {})
        return state._replace(integrals=self.integrals(Unknowns.of(state), given))

    def init(self) -> State:
        model, time, numbers = self.model, self.lanes, {}
        for name, stage in model.stages.items():
            used = model.reads(*filter(None, [stage.initial]))
            given = {key: value for key, value in self.params.items() if key in used}
            numbers[name] = over_lanes(partial(project, model, name), given, self.elements[name]) + self.lanes
        unknowns = Unknowns(numbers, {name: value(self.params) + self.lanes for name, value in model.initial.items()})
        integrals = self.integrals(unknowns, StageInput(time, _just_after(time), {}))
        scope = self.scope(_just_after(time), unknowns, integrals)
        stages, outflows = {}, dict[str, PerLane]()
        for name, stage in model.stages.items():
            source = scope[stage.inflow] if stage.inflow in model.births else outflows[stage.inflow]
            growth = jnp.broadcast_to(stage.growth(scope.stage(name)), numbers[name].shape)
            entering = stage.share(scope) * source / self.tuning.node_sum(RULE.left, growth[:, :1])[0]
            jumps = fronts.launch(model, name, self.params, self.elements[name], entering)
            stages[name] = Polynomials(numbers[name], jumps)
            if model.successors(name):
                at_edge = self.tuning.node_sum(RULE.right, self._speeds(scope, name) * numbers[name])
                outflows[name] = element_sum(self.last[name] * at_edge)
        return State(time, stages, unknowns.environment, integrals, time.astype(int), time.astype(jnp.int8))

    def density(self, state: State, stage: str, x: Float[Array, " position"]) -> Float[Array, "position lane"]:
        elements = self.elements[stage]
        x = x[:, None] + self.lanes
        index = elements.index_of(x + margin(x, 0.0))
        own = elements.take(index)
        xi = own.coordinate(x)
        numbers = jnp.take_along_axis(state.stages[stage].numbers, index[None], 1, mode="clip")
        inside = (index >= 0) & (xi <= 1 + _END_SLACK)
        return jnp.where(inside, node_sum(lagrange(xi), numbers) / own.locate(xi)[1], 0)
