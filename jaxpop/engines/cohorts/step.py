"""One step of the classical Runge-Kutta method, for the nodes of all cohorts and the environment.

Each stage takes the slopes in the world as it then is, moves everyone, and sums the integrals for the next stage.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxpop.core.feedback_switches import feedback_switches
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.engines.cohorts import bells, crossing, merging, movement, pacing
from jaxpop.engines.cohorts.crossing import Path, Rows
from jaxpop.engines.cohorts.integrals import Census
from jaxpop.engines.cohorts.lineage import Lineage, paths
from jaxpop.engines.cohorts.movement import Moment
from jaxpop.engines.cohorts.polynomials import Cohorts, Lanes, once
from jaxpop.engines.cohorts.world import HISTORY, World, time_within
from jaxpop.engines.engine import State

# For each stage: when it is taken, and when the next one is.
_RUNGE_KUTTA = np.array([[0, 0.5], [0.5, 0.5], [0.5, 1], [1, 1]])


class Slopes(NamedTuple):
    """Rates of change, or the changes that they make."""

    cohorts: list[Rows]
    environment: Params


class Progress(NamedTuple):
    """What the Runge-Kutta stages hand on."""

    moments: list[Moment]
    environment: Params
    integrals: Params
    history: Float[Array, "rk_stage name lane"]  # the feedback at each Runge-Kutta stage so far
    slopes: Slopes  # dt k1 to dt k4 along a first axis. XLA would not vectorise a sum that is kept up in place

    @property
    def second_difference(self) -> Slopes:
        """Of the slopes. It estimates the error."""
        return jax.tree.map(lambda k: k[0] - k[1] - k[2] + k[3], self.slopes)


class RungeKutta:
    """It carries the integrals that anything feels, and those that the `outputs` need."""

    resolution: Array | int

    def __init__(self, model: Model, params: Params, outputs: Sequence[str]) -> None:
        self.model, self.params = model, params
        self.lanes = jnp.zeros(jnp.broadcast_shapes((1,), *(value.shape for value in params.values())))
        self.lineages = [Lineage(model, stages, params) for stages in paths(model)]
        self.switches = feedback_switches(model)
        acting = [rate for stage in model.stages.values() for rate in (*stage.motion(), *stage.entry())]
        acting += [*model.births.values(), *model.environment.values(), *model.seasonal_rates(), *self.switches]
        reported = [weight for weights in model.densities.values() for weight in weights.values()]
        reported += [model.rates[name] for name in outputs if name in model.rates]
        reported += [weight for name in outputs for weight in model.integrals.get(name, {}).values()]
        needed = model.needs(*acting, *reported) | {*outputs}
        self.integrals = [name for name in model.integrals if name in needed]
        self.names = (*self.integrals, *model.births, *model.environment)

    def step(
        self,
        cohorts: list[Cohorts],
        state: State,
        start: Lanes,
        end: Lanes,
        previous_length: Lanes,
        is_stale: Bool[Array, " lane"],
    ) -> Progress:
        """From `start` to `end`. A lane that `is_stale` takes a step of no length, to find its integrals again."""
        model = self.model
        length, is_founding = end - start, is_stale & (start == 0)
        first = self.scope(state.integrals | state.environment, time_within(start, length, 0.0))
        first_levels = [
            crossing.levels(lineage, first, own) if lineage.can_cross else None
            for lineage, own in zip(self.lineages, cohorts, strict=True)
        ]
        by_cohort = [jnp.where(own.width > 0, length, 0) for own in cohorts]  # a vacant slot stands still
        spans = once(Slopes(by_cohort, dict.fromkeys(model.environment, length)))

        def stage(progress: Progress, coefficients: tuple[Array, Array, Array]) -> tuple[Progress, None]:
            index, (at, share), extrapolation = once(coefficients)
            scope = self.scope(progress.integrals | progress.environment, time_within(start, length, at))
            populations = zip(self.lineages, progress.moments, strict=True)
            slopes = Slopes(
                [lineage.motion(scope, own.uncut) for lineage, own in populations],
                {name: change(scope) + self.lanes for name, change in model.environment.items()},
            )
            slopes = jax.tree.map(jnp.multiply, slopes, spans)
            taken = jax.tree.map(partial(lax.dynamic_update_index_in_dim, index=index, axis=0), progress.slopes, slopes)

            def so_far(k: Array) -> Array:
                """The change from the start of the step to the next stage, or after the last stage to its end."""
                latest = lax.dynamic_index_in_dim(k, index, keepdims=False)
                return jnp.where(index == 3, (k[0] + 2 * (k[1] + k[2]) + k[3]) * (1 / 6), share * latest)

            change = jax.tree.map(so_far, taken)

            # The feedback so far is fitted by a polynomial in time, which `World` reads anywhere in the step.
            values = jnp.stack([scope[name] + self.lanes for name in self.names])
            history = jnp.where((index == np.arange(4))[:, None, None] | is_stale, values, progress.history)
            factors = reduce(jnp.add, (extrapolation[:, row, None, None] * history[row] for row in range(4)))
            world = World(model, self.params, self.names, once(factors), start, length, previous_length)
            environment = {name: value + change.environment[name] for name, value in state.environment.items()}
            now = world.at(share, environment)
            moments = [
                movement.moment(lineage, world, now, Path(own, share * k[0], moved, share), before, is_founding)
                for lineage, own, k, moved, before in zip(
                    self.lineages, cohorts, taken.cohorts, change.cohorts, first_levels, strict=True
                )
            ]
            time = jnp.where((index == 3) & ~is_stale, end, now["t"])
            pieces = [(lineage, own.pieces) for lineage, own in zip(self.lineages, moments, strict=True)]
            census = Census(model, self.params | environment | {"t": time}, now, pieces)
            integrals = {name: census[name] + self.lanes for name in self.integrals}
            return Progress(moments, environment, integrals, history, taken), None

        zero = Slopes(
            [jnp.zeros((4, 1 + len(own.states), *own.numbers.shape)) for own in cohorts],
            dict.fromkeys(model.environment, jnp.zeros((4, *self.lanes.shape))),
        )
        moments = [movement.at_rest(lineage, own) for lineage, own in zip(self.lineages, cohorts, strict=True)]
        history = jnp.zeros((4, len(self.names), *self.lanes.shape))
        progress = Progress(moments, state.environment, state.integrals, history, zero)
        return lax.scan(stage, progress, (jnp.arange(4), jnp.asarray(_RUNGE_KUTTA), jnp.asarray(HISTORY)))[0]

    def scope(self, values: Params, time: Array) -> Scope:
        return Scope(self.model, self.params | values | {"t": time})

    def error(
        self, cohorts: list[Cohorts], scales: list[merging.Scales], state: State, done: Progress, length: Lanes
    ) -> Lanes:
        """The largest relative error of the step, in any lineage or the environment. It is NaN if any integral is."""
        tiny, errors, differences = jnp.finfo(length.dtype).tiny, [], done.second_difference
        for lineage, own, scale, end, difference in zip(
            self.lineages, cohorts, scales, done.moments, differences.cohorts, strict=True
        ):
            births = length * done.history[:, self.names.index(lineage.flux)]
            births = births * self.model.stages[lineage.stages[0]].share(self.params)
            of_births = abs(births[0] - births[1] - births[2] + births[3]) / (scale.population + abs(births[1]))
            errors.append(of_births + pacing.error_of_cohorts(lineage, scale, own, end.uncut, difference))
            if bells.has_bells(lineage):
                first = self.scope(state.integrals | state.environment, state.time)
                last = self.scope(done.integrals | done.environment, state.time + length)
                scopes, total = (first, last), scale.population
                errors.append(bells.error_of_approach(lineage, scopes, own, end.uncut, total, self.resolution))
        for name, difference in differences.environment.items():
            errors.append(2 * abs(difference) / (abs(state.environment[name]) + abs(done.environment[name]) + tiny))
        return reduce(jnp.maximum, errors) + 0 * sum(done.integrals.values())

    def watched(
        self,
        cohorts: list[Cohorts],
        scales: list[merging.Scales],
        state: State,
        done: Progress,
        start: Lanes,
        end: Lanes,
    ) -> tuple[pacing.Watched | None, Array]:
        """What may jump for many at once, and whether a switch on the totals was thrown at any stage."""
        first = self.scope(state.integrals | state.environment, time_within(start, end - start, 0.0))
        last = self.scope(done.integrals | done.environment, time_within(start, end - start, 1.0))
        found = [
            pacing.watched_cohorts(lineage, scale, first, own, last, moment.uncut)
            for lineage, own, scale, moment in zip(self.lineages, cohorts, scales, done.moments, strict=True)
            if pacing.is_watched(lineage)
        ]
        is_thrown = self.lanes != 0
        if self.switches:
            times = time_within(start, end - start, jnp.asarray(_RUNGE_KUTTA[:, :1]))
            stages = self.scope(dict(zip(self.names, done.history.swapaxes(0, 1), strict=True)), times)
            before, after, within = (
                jnp.stack([gap(scope) + 0 * scope["t"] for gap in self.switches]) for scope in (first, last, stages)
            )
            found.append(pacing.Watched(before, after, 0 * lax.stop_gradient(before)))
            is_thrown = ((within > 0) != (before > 0)[:, None]).any((0, 1))
        return jax.tree.map(lambda *each: jnp.concatenate(each), *found) if found else None, is_thrown
