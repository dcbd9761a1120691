"""One step of the classical Runge-Kutta method, for the nodes of all cohorts and the environment.

Each stage takes the slopes in the world as it then is, moves everyone, and sums the integrals for the next stage.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxpop.core.feedback_switches import feedback_switches
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.engines.cohorts import crossing, merging, movement, pacing
from jaxpop.engines.cohorts.crossing import Path, Rows
from jaxpop.engines.cohorts.integrals import Census
from jaxpop.engines.cohorts.lineage import Lineage, paths
from jaxpop.engines.cohorts.movement import Moment
from jaxpop.engines.cohorts.polynomials import Cohorts, Lanes, once
from jaxpop.engines.cohorts.world import HISTORY, World, time_within
from jaxpop.engines.engine import State

# For each stage: when it is taken, its weight, its sign in the second difference, and when the next one is.
_RUNGE_KUTTA = np.array([[0, 1 / 6, 1, 0.5], [0.5, 1 / 3, -1, 0.5], [0.5, 1 / 3, -1, 1], [1, 1 / 6, 1, 1]])


class Slopes(NamedTuple):
    """Rates of change, or sums of them."""

    cohorts: list[Rows]
    environment: Params


class Progress(NamedTuple):
    """What the Runge-Kutta stages hand on."""

    moments: list[Moment]
    environment: Params
    integrals: Params
    history: Float[Array, "stage name lane"]
    first: list[Rows]  # dt k1
    mean: Slopes  # dt (k1 + 2 k2 + 2 k3 + k4) / 6, as far as it is summed
    bend: Slopes  # dt (k1 − k2 − k3 + k4), which estimates the error


class RungeKutta:
    """It carries the integrals that anything feels, and those that the `outputs` need."""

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
        model = self.model
        length, is_founding = end - start, is_stale & (start == 0)
        first = self.scope(state.integrals | state.environment, time_within(start, length, 0.0))
        befores = [
            crossing.levels(lineage, first, own) if lineage.can_cross else None
            for lineage, own in zip(self.lineages, cohorts, strict=True)
        ]

        spans = once(
            Slopes([jnp.where(own.width > 0, length, 0) for own in cohorts], dict.fromkeys(model.environment, length))
        )

        def stage(progress: Progress, coefficients: tuple[Array, Array, Array]) -> tuple[Progress, None]:
            index, (at, weight, sign, share), extrapolation = once(coefficients)
            scope = self.scope(progress.integrals | progress.environment, time_within(start, length, at))
            slopes = Slopes(
                [
                    lineage.motion(scope, own.uncut)
                    for lineage, own in zip(self.lineages, progress.moments, strict=True)
                ],
                {name: change(scope) + self.lanes for name, change in model.environment.items()},
            )
            slopes = jax.tree.map(jnp.multiply, slopes, spans)
            tangent = [
                jnp.where(index == 0, new, old) if movement.follows_paths(lineage) else old
                for lineage, old, new in zip(self.lineages, progress.first, slopes.cohorts, strict=True)
            ]
            mean = jax.tree.map(lambda old, new: old + weight * new, progress.mean, slopes)
            bend = jax.tree.map(lambda old, new: old + sign * new, progress.bend, slopes)
            change = jax.tree.map(lambda whole, new: jnp.where(index == 3, whole, share * new), mean, slopes)

            values = jnp.stack([scope[name] + self.lanes for name in self.names])
            history = jnp.where((index == np.arange(4))[:, None, None] | is_stale, values, progress.history)
            factors = reduce(jnp.add, (extrapolation[:, taken, None, None] * history[taken] for taken in range(4)))
            world = World(model, self.params, self.names, once(factors), start, length, previous_length)
            environment = {name: value + change.environment[name] for name, value in state.environment.items()}
            now = world.at(share, environment)
            moments = [
                movement.moment(lineage, world, now, Path(own, share * first, moved, share), before, is_founding)
                for lineage, own, first, moved, before in zip(
                    self.lineages, cohorts, tangent, change.cohorts, befores, strict=True
                )
            ]
            time = jnp.where((index == 3) & ~is_stale, end, now["t"])
            pieces = [(lineage, own.pieces) for lineage, own in zip(self.lineages, moments, strict=True)]
            census = Census(model, self.params | environment | {"t": time}, now, pieces)
            integrals = {name: census[name] + self.lanes for name in self.integrals}
            return Progress(moments, environment, integrals, history, tangent, mean, bend), None

        zero = Slopes(
            [jnp.zeros((1 + len(own.states), *own.numbers.shape)) for own in cohorts],
            dict.fromkeys(model.environment, self.lanes),
        )
        moments = [movement.at_rest(lineage, own) for lineage, own in zip(self.lineages, cohorts, strict=True)]
        history = jnp.zeros((4, len(self.names), *self.lanes.shape))
        progress = Progress(moments, state.environment, state.integrals, history, zero.cohorts, zero, zero)
        return lax.scan(stage, progress, (jnp.arange(4), jnp.asarray(_RUNGE_KUTTA), jnp.asarray(HISTORY)))[0]

    def scope(self, values: Params, time: Array) -> Scope:
        return Scope(self.model, self.params | values | {"t": time})

    def error(
        self, cohorts: list[Cohorts], scales: list[merging.Scales], state: State, done: Progress, length: Lanes
    ) -> Lanes:
        """The largest relative error of the step, in any lineage or the environment. It is NaN if any integral is."""
        tiny, errors = jnp.finfo(length.dtype).tiny, []
        for lineage, own, scale, end, bend in zip(
            self.lineages, cohorts, scales, done.moments, done.bend.cohorts, strict=True
        ):
            births = length * done.history[:, self.names.index(lineage.flux)]
            births = births * self.model.stages[lineage.stages[0]].share(self.params)
            of_births = abs(births[0] - births[1] - births[2] + births[3]) / (scale.population + abs(births[1]))
            errors.append(of_births + pacing.error_of_cohorts(lineage, scale, own, end.uncut, bend))
        for name, bend in done.bend.environment.items():
            errors.append(2 * abs(bend) / (abs(state.environment[name]) + abs(done.environment[name]) + tiny))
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
        flicks = self.lanes != 0
        if self.switches:
            times = time_within(start, end - start, jnp.asarray(_RUNGE_KUTTA[:, :1]))
            stages = self.scope(dict(zip(self.names, done.history.swapaxes(0, 1), strict=True)), times)
            before, after, within = (
                jnp.stack([gap(scope) + 0 * scope["t"] for gap in self.switches]) for scope in (first, last, stages)
            )
            found.append(pacing.Watched(before, after, 0 * lax.stop_gradient(before)))
            flicks = ((within > 0) != (before > 0)[:, None]).any((0, 1))
        return jax.tree.map(lambda *each: jnp.concatenate(each), *found) if found else None, flicks
