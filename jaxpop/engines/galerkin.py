"""Upwind discontinuous Galerkin of degree 3, with a five-stage Runge-Kutta method of order 4.

Arrays run over (node, element, lane), a lane being one run of a batch. With the lanes last every operation
vectorises, which `vmap`, putting them first, does not achieve on a CPU.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core.geometry import geometry_parameters
from jaxpop.core.model import Model, Params
from jaxpop.core.positions import tail_length
from jaxpop.core.scope import Sample, Scope
from jaxpop.core.validity import require_transport_only
from jaxpop.engines import fronts
from jaxpop.engines.elements import RULE, Elements, mesh, project
from jaxpop.engines.engine import Engine, State, environment_speed, margin, over_lanes, step_length
from jaxpop.engines.fronts import Fronts, Whereabouts
from jaxpop.engines.reverse import once
from jaxpop.numerics.precision import epsilon
from jaxpop.numerics.tracing import hoisted, stored
from jaxpop.status import Status, first_failure

# Carpenter and Kennedy (1994): what each stage keeps of the last, what it adds, and when the next one is.
_SCHEME = np.array(
    [
        [0.0, 1432997174477 / 9575080441755, 1432997174477 / 9575080441755],
        [-567301805773 / 1357537059087, 5161836677717 / 13612068292357, 2526269341429 / 6820363962896],
        [-2404267990393 / 2016746695238, 1720146321549 / 2090206949498, 2006345519317 / 3224310063776],
        [-3550918686646 / 2091501179385, 3134564353537 / 4481467310338, 2802321613138 / 2924317926251],
        [-1275806237668 / 842570457699, 2277821191437 / 14882151754819, 1.0],
    ]
)
_COURANT = 0.215
_NO_GROWTH = 2.0**100
_NODES = range(RULE.nodes.size)
_ENTRY, _EXIT = (np.reshape(side / RULE.weights, (-1, 1, 1)) for side in (RULE.left, RULE.right))
_TRANSPORT = RULE.derivative.T * RULE.weights / RULE.weights[:, None] - np.outer(_EXIT, RULE.right)


class Polynomials(NamedTuple):
    numbers: Array  # per unit of an element's own coordinate
    fronts: Fronts
    front_elements: Array


def _combine(factors: Any, values: Array) -> Array:
    """A sum over nodes, written out so that XLA fuses it with its neighbours."""
    return reduce(jnp.add, (factors[node] * values[node] for node in _NODES))


def _reversible(factors: np.ndarray, values: Array) -> Array:
    """The same sum. Run backwards it is written out too, where each slice of `_combine` would be padded."""
    combined = jax.custom_jvp(partial(_combine, factors))

    def change(tangent: Array, *_: Array) -> Array:
        if factors.ndim == 1:
            return (factors[:, None, None] * tangent).sum(0)
        return jnp.stack([(factors[:, node] * tangent).sum(0) for node in _NODES])

    combined.defjvps(change)
    return combined(values)


def _sample(x: Array, numbers: Array, combine: Callable) -> Sample:
    def below(weight: Array) -> Array:
        each = weight * numbers
        whole = _combine(RULE.weights, each)
        return _combine(RULE.integral.T[:, :, None, None], each) + jnp.cumsum(whole, 0) - whole

    # A product with ones vectorises over the lanes, where a sum does not.
    return Sample(x, lambda weight: np.ones(x.shape[1]) @ combine(RULE.weights, weight * numbers), below)


class Galerkin:
    """Parameters have shape (1,) or (lanes,). `reference` holds typical scalar values, to scale infinite ranges by."""

    def __init__(
        self,
        model: Model,
        params: Params,
        reference: Params,
        horizon: Array,
        resolution: Any,
        capacity: int,
        reverse: bool,
    ) -> None:
        require_transport_only(model, "the Galerkin engine")
        self.model, self.params, self.resolution, self.plain = model, params, resolution, not reverse
        variables = [stage.variable for stage in model.stages.values()]
        self.fixed = frozenset([*params, *variables] if reverse else [])
        self.combine: Callable = _reversible if reverse else _combine
        self.once: Callable = once if reverse else lambda tree: tree
        self.lanes = jnp.zeros(jnp.broadcast_shapes((1,), *(value.shape for value in params.values())))
        self.elements: dict[str, Elements] = {}
        self.x, self.per_length, self.far, self.last = {}, {}, {}, {}
        for name in model.stages:
            tail = tail_length(model, reference, name, horizon) if name in model.unbounded else jnp.zeros(())
            elements = self.elements[name] = over_lanes(
                lambda own, name=name, tail=tail: mesh(model, name, own, resolution, capacity, tail),
                {key: params[key] for key in geometry_parameters(model)},
            )
            self.x[name], stretch = elements.locate(RULE.nodes[:, None, None])
            self.per_length[name] = jnp.where(elements.live, 1 / stretch, 0)
            self.last[name] = elements.live & ~jnp.roll(elements.live, -1, 0).at[-1].set(False)
            tail_start = jnp.where(elements.curve > 0, elements.left, jnp.inf).min(0)
            self.far[name] = self.x[name] > tail_start + tail
        felt = [rate for stage in model.stages.values() for rate in (stage.growth, stage.mortality)]
        used = model.reads(*felt, *model.births.values(), *model.environment.values())
        self.carried = [name for name in model.integrals if name in used]

    def scope(self, time: Array, numbers: dict[str, Array], given: Params) -> Scope:
        samples = {name: _sample(self.x[name], own, self.combine) for name, own in numbers.items()}
        return Scope(self.model, self.params | given | {"t": time}, samples, self.plain, self.fixed)

    def observe(self, state: State) -> Scope:
        numbers = {name: stage.numbers for name, stage in state.stages.items()}
        return self.scope(state.time, numbers, state.environment)

    def integrals(self, time: Array, numbers: dict[str, Array], environment: Params) -> Params:
        scope = self.scope(time, numbers, environment)
        return {name: jnp.broadcast_to(scope[name], self.lanes.shape) for name in self.carried}

    def refresh(self, state: State) -> State:
        time = state.time + self._just_after(state.time)
        return state._replace(integrals=self.integrals(time, self._moving(state)[0], state.environment))

    def _speeds(self, scope: Scope, name: str) -> Array:
        return self.model.stages[name].growth(scope.stage(name)) * self.per_length[name]

    def _mortality(self, scope: Scope, name: str, ceiling: Array) -> Array:
        """Far out on an infinite range mortality may be astronomical. Nobody is there, so a large rate does as well."""
        mortality = self.model.stages[name].mortality(scope.stage(name))
        return (
            jnp.where(self.far[name] & (mortality > ceiling), ceiling, mortality)
            if name in self.model.unbounded
            else mortality
        )

    def init(self) -> State:
        model, numbers = self.model, {}
        for name, stage in model.stages.items():
            used = model.reads(*filter(None, [stage.initial]))
            given = {key: value for key, value in self.params.items() if key in used}
            numbers[name] = over_lanes(partial(project, model, name), given, self.elements[name]) + self.lanes
        environment = {name: value(self.params) + self.lanes for name, value in model.initial.items()}
        time = self.lanes
        scope = self.scope(time, numbers, environment)
        stages, outflows = {}, dict[str, Array]()
        for name, stage in model.stages.items():
            source = scope[stage.inflow] if stage.inflow in model.births else outflows[stage.inflow]
            growth = stage.growth(scope.stage(name)) + 0 * self.x[name]
            entering = stage.share(scope) * source / _combine(RULE.left, growth)[0] + self.lanes
            stages[name] = Polynomials(
                numbers[name], *fronts.launch(model, name, self.params, self.elements[name], entering)
            )
            outflows[name] = jnp.sum(
                self.last[name] * _combine(RULE.right, self._speeds(scope, name) * numbers[name]), 0
            )
        return self.refresh(State(time, stages, environment, {}, time.astype(int), time.astype(jnp.int8)))

    @staticmethod
    def _just_after(time: Array) -> Array:
        """Rates that jump in time are read on the later side."""
        return jax.lax.stop_gradient(8 * epsilon() * time + 1e-30)

    def changes(self, time: Array, moving: tuple, integrals: Params, whereabouts: dict, ceiling: Array) -> tuple:
        """The time derivative of (numbers, fronts, environment)."""
        model, (numbers, jumps, environment) = self.model, moving
        scope = self.scope(time, numbers, environment | integrals)
        number_changes, front_changes, outflows = {}, {}, dict[str, Array]()
        for name, stage in model.stages.items():
            front_changes[name], leaks = fronts.motion(scope, name, jumps[name], whereabouts[name], ceiling)
            flux = self.once(self._speeds(scope, name) * numbers[name])
            leaving = self.combine(RULE.right, flux)
            if name in model.unbounded:
                leaks = jnp.where(self.last[name], leaving, leaks)
            leaks = stored(leaks)
            leaving = stored(leaving - leaks)
            source = scope[stage.inflow] if stage.inflow in model.births else outflows[stage.inflow]
            arriving = jnp.concatenate([(stage.share(scope) * source + self.lanes)[None], leaving[:-1]])
            if model.successors(name):
                outflows[name] = jnp.sum(jnp.where(self.last[name], leaving, 0), 0)
            if not isinstance(self.resolution, int):
                arriving = jnp.where(self.elements[name].live, arriving, 0)
            transport = self.combine(_TRANSPORT.T[:, :, None, None], flux) + _ENTRY * arriving + _EXIT * leaks
            number_changes[name] = self.once(transport - self._mortality(scope, name, ceiling) * numbers[name])
        return (
            number_changes,
            front_changes,
            {name: change(scope) + self.lanes for name, change in model.environment.items()},
        )

    def survey(self, state: State, whereabouts: dict) -> tuple[Array, Array, Array, dict[str, Array]]:
        """The steps per unit time that stability asks, a ceiling for mortality, whether growth is positive,
        and the speeds of the fronts."""
        model = self.model
        numbers = {name: stage.numbers for name, stage in state.stages.items()}
        time = state.time + self._just_after(state.time)
        scope = self.scope(time, numbers, state.environment | state.integrals)
        pace = self.lanes
        for name in model.stages:
            speeds = self._speeds(scope, name) / _COURANT
            ceiling = reduce(jnp.maximum, speeds).max(0) if name in model.unbounded else self.lanes
            # Marking a node that does not grow lets one pass over the nodes answer both questions.
            rates = jnp.where(
                (speeds <= 0) & self.elements[name].live,
                _NO_GROWTH,
                speeds + abs(self._mortality(scope, name, ceiling)) / 4,
            )
            pace = jnp.maximum(pace, rates.max((0, 1)))
        grows = pace != _NO_GROWTH
        speed = environment_speed(model, self.params | state.integrals | {"t": time}, state.environment)
        front_speeds = {
            name: fronts.speed(scope, name, stage.fronts, whereabouts[name]) for name, stage in state.stages.items()
        }
        return pace + speed * (0.4 + self.resolution / 32), pace / 2, grows, front_speeds

    def engine(self) -> Engine:
        first = self.init()
        whereabouts = self._whereabouts(first)
        moving = self._moving(first)
        survey = hoisted(self.survey, first, whereabouts)
        changes = hoisted(self.changes, first.time, moving, first.integrals, whereabouts, self.lanes)
        integrals = hoisted(self.integrals, first.time, moving[0], first.environment)

        def advance(state: State, stop: Array, longest: Array) -> State:
            return self._advance(state, stop, longest, survey, changes, integrals)

        return Engine(lambda: first, advance, self.observe, self.density, self.refresh)

    def _whereabouts(self, state: State) -> dict[str, Whereabouts]:
        return {name: Whereabouts.of(self.elements[name], stage.front_elements) for name, stage in state.stages.items()}

    @staticmethod
    def _moving(state: State) -> tuple:
        stages = state.stages.items()
        return {name: s.numbers for name, s in stages}, {name: s.fronts for name, s in stages}, state.environment

    def _advance(
        self, state: State, stop: Array, longest: Array, survey: Callable, changes: Callable, integrals: Callable
    ) -> State:
        whereabouts = self._whereabouts(state)
        pace, ceiling, grows, speeds = survey(state, whereabouts)
        pace, ceiling = jax.lax.stop_gradient((pace, ceiling))
        # A step ends where a front leaves its element, since the flux jumps there.
        arrivals = {
            name: jnp.where(
                at.active,
                jnp.maximum(at.high - state.stages[name].fronts.x, 0) / jnp.where(at.active, speeds[name], 1),
                jnp.inf,
            )
            for name, at in whereabouts.items()
        }
        remaining = stop - state.time
        arrival = reduce(jnp.minimum, (own for each in arrivals.values() for own in each))
        dt, whole = step_length(jnp.where(arrival < remaining, arrival, remaining), pace, longest)
        end = jnp.where(whole & ~(arrival < remaining), stop, state.time + dt)

        def stage(carry: tuple, coefficients: Any) -> tuple[tuple, None]:
            moving, memory, totals, time = carry
            moving, totals = (self.once(moving[0]), *moving[1:]), self.once(totals)
            keep, add, when = self.once(tuple(coefficients))
            memory = jax.tree.map(
                lambda old, new: keep * old + dt * new, memory, changes(time, moving, totals, whereabouts, ceiling)
            )
            memory = (self.once(memory[0]), *memory[1:])
            moving = jax.tree.map(lambda old, new: old + add * new, moving, memory)
            moving = (self.once(moving[0]), *moving[1:])
            time = jnp.where(when == 1, end + self._just_after(end), state.time + when * dt)
            return (moving, memory, integrals(time, moving[0], moving[2]), time), None

        moving = self._moving(state)
        carry: tuple = (
            moving,
            jax.tree.map(jnp.zeros_like, moving),
            state.integrals,
            state.time + self._just_after(state.time),
        )
        # Backwards, a stage is quicker to repeat than all that it computes is to keep.
        body = stage if self.plain else jax.checkpoint(stage, prevent_cse=False)
        ((numbers, jumps, environment), _, totals, _), _ = jax.lax.scan(body, carry, _SCHEME)

        stages = {}
        for name, at in whereabouts.items():
            crosses = whole & (arrivals[name] <= dt) & (remaining > 0)
            stages[name] = Polynomials(numbers[name], jumps[name], at.index + crosses)
        status = first_failure((state.status != 0, state.status), (~grows, Status.NEEDS_COHORTS))
        return self._across_jumps(
            State(jnp.where(grows, end, jnp.nan), stages, environment, totals, state.steps + (remaining > 0), status),
            whereabouts,
        )

    def _across_jumps(self, state: State, before: dict[str, Whereabouts]) -> State:
        """Where growth jumps it is a front's flux that carries over, not its height."""
        stages, scope = dict(state.stages), None
        for name, stage in state.stages.items():
            if self.model.growth_jumps(name):
                scope = scope or self.scope(state.time, self._moving(state)[0], state.environment | state.integrals)
                now = Whereabouts.of(self.elements[name], stage.front_elements)
                old, new = (fronts.speed(scope, name, stage.fronts, at) for at in (before[name], now))
                height = stage.fronts.height * jnp.where(now.active, old / new, 1)
                stages[name] = stage._replace(fronts=stage.fronts._replace(height=height))
        return state._replace(stages=stages)

    def density(self, state: State, stage: str, x: Array) -> Array:
        elements = self.elements[stage]
        x = x[:, None] + self.lanes
        index = elements.index_of(x + margin(x, 0.0))
        own = elements.take(index)
        xi = own.coordinate(x)
        numbers = jnp.take_along_axis(state.stages[stage].numbers, index[None], 1, mode="clip")
        inside = (index >= 0) & (xi <= 1 + 1e-9)
        return jnp.where(inside, _combine(jnp.moveaxis(RULE.basis(xi), -1, 0), numbers) / own.locate(xi)[1], 0)
