"""Runs an engine through a list of times, for a batch of lanes, at one resolution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxpop.core import geometry
from jaxpop.core.features import feature_count, peak_offsets
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.core.timeline import timeline, untie_times
from jaxpop.engines.approach import first_approach, next_approach
from jaxpop.engines.cohorts.engine import CohortEngine
from jaxpop.engines.engine import Engine, State
from jaxpop.engines.galerkin import Galerkin
from jaxpop.engines.reverse import Record, reversible_march
from jaxpop.engines.tuning import Tuning
from jaxpop.numerics.mixed_precision import full_products
from jaxpop.status import Status, first_failure

ENGINES = ("galerkin", "cohorts")
MAX_STEPS = 2_000_000
_TRIAL_STEPS = 50  # before a lane's pace is judged
_HOPELESS = 50  # times max_steps: a lane on course to need more is dropped


@dataclass(frozen=True)
class Method:
    """What is fixed when a run is compiled.

    With `reverse`, exactly `max_steps` steps are laid out, and those not needed are skipped. That is what reverse-mode
    differentiation needs. Its memory grows as their square root.

    A `lasting` Galerkin kernel takes half as long again to compile, and runs in two thirds of the time. It needs the
    compiler options of `compiling.STEPWISE`.
    """

    engine: str
    resolution: int
    max_steps: int = MAX_STEPS
    reverse: bool = False
    lasting: bool = False


class Run(NamedTuple):
    """Arrays whose last axis is the lane. A lane that failed holds NaN."""

    totals: dict[str, Float[Array, "time lane"]]
    densities: dict[str, Float[Array, "time position lane"]]
    steps: Int[Array, " _lane"]
    status: Int[Array, " lane"]


def as_lanes(params: Params) -> Params:
    return {name: jnp.atleast_1d(jnp.asarray(value, float)) for name, value in params.items()}


@full_products
def run(
    model: Model,
    method: Method,
    outputs: tuple[str, ...],
    params: Params,
    reference: Params,
    times: Array,
    points: dict[str, Array] | None = None,
    resolution: Array | None = None,
    loop: Callable | None = None,  # in place of `_march`, to record something other than totals at the times
) -> Run:
    """Simulate from time 0, with no error control.

    Each parameter is a scalar or has one value a lane. `reference` holds typical scalar values, which only shape the
    mesh. `points` gives positions for some of the model's densities. Either engine can be run at a traced
    `resolution` below the method's, which saves compiling again.
    """
    params = untie_times(model, as_lanes(params), times[-1])

    def drive(engine: Engine, own: Params, used_resolution: Int[Array, ""] | int) -> Run:
        def record(state: State) -> tuple[dict, dict]:
            scope = engine.observe(state)
            totals = {name: scope[name] + 0 * state.time for name in outputs}
            return totals, {name: _density(engine, state, scope, name, x) for name, x in (points or {}).items()}

        pieces = timeline(model, own, times)
        # Steps shrink with the mesh even where output times are dense, so that refining shows their error too.
        # Each interval, and each piece between two breaks in time, takes a step for about every 4 of resolution.
        longest = jnp.maximum(jnp.diff(times, prepend=0), 1e-30) / ((used_resolution + 3) // 4)

        def advance(state: State, slot: Array) -> State:
            (ahead, approach), stop, limit = state.ahead, times[slot] + 0 * state.time, longest[slot]
            if pieces:
                since = jnp.where(slot > 0, times[slot - 1], 0)
                ahead, stop, length = pieces.next_stop(ahead, state.time, times[slot], since)
                limit = jnp.minimum(limit, length / (used_resolution // 4))
            limit = jnp.minimum(limit, approach.longest) if approach else limit
            moved = engine.advance(state._replace(ahead=None), stop, limit)
            if approach:
                approach = next_approach(approach, engine.observe(moved), times[-1], used_resolution)
                if method.engine == "galerkin":  # it cannot take a step back, as the cohort engine does
                    moved = _stopped(moved, approach.has_leapt, Status.NEEDS_COHORTS)
            # A lane that could never finish is dropped now, so that it does not hold up the rest.
            # One that starts with a pulse takes many short steps, and is given longer to show its pace.
            steps_vary = pieces or approach or method.engine == "cohorts"
            has_settled = moved.steps > _TRIAL_STEPS * (used_resolution if steps_vary else 1)
            crawls = has_settled & (moved.time * method.max_steps * _HOPELESS < times[-1] * moved.steps)
            spent = (moved.steps > method.max_steps) | crawls
            return _stopped(moved, spent, Status.TOO_MANY_STEPS)._replace(ahead=(ahead, approach))

        first, approach = engine.init(), None
        if feature_count(model, peak_offsets):
            approach = first_approach(engine.observe(first), jnp.zeros_like(first.time), times[-1])
        first = first._replace(ahead=(pieces.start() if pieces else None, approach))
        march = loop or (reversible_march if method.reverse else _march)
        last, (totals, densities) = march(first, advance, record, times, method.max_steps)
        finite = jnp.stack([jnp.isfinite(total).all(0) for total in totals.values()]).all(0)
        status = first_failure(
            (last.status != 0, last.status),
            (last.time < times[-1], Status.TOO_MANY_STEPS),
            (~finite | jnp.isnan(last.time), Status.NOT_FINITE),
        )
        totals, densities = jax.tree.map(lambda values: jnp.where(status == 0, values, jnp.nan), (totals, densities))
        return Run(totals, densities, last.steps, status)

    used_resolution = method.resolution if resolution is None else resolution
    if method.engine == "galerkin":
        tuning = Tuning(method.reverse, method.lasting)
        galerkin = Galerkin(model, params, reference, times[-1], used_resolution, method.resolution, tuning)
        return drive(galerkin.engine(), params, used_resolution)
    params = geometry.untie_lanes(model, params)
    cohorts = CohortEngine(model, params, used_resolution, method.resolution, outputs)
    return drive(cohorts.engine(), params, used_resolution)


def _stopped(state: State, lanes: Array, reason: Status) -> State:
    """With these lanes failed. Their time is NaN, so the loop no longer waits for them."""
    status = first_failure((state.status != 0, state.status), (lanes, reason))
    return state._replace(time=jnp.where(lanes, jnp.nan, state.time), status=status)


def _density(engine: Engine, state: State, scope: Scope, name: str, x: Array) -> Array:
    if name in scope.model.state_names:
        return engine.density(state, name, x)
    at = x[:, None]
    weights = scope.model.densities[name].items()
    return sum(weight(scope.at(stage, at)) * engine.density(state, stage, x) for stage, weight in weights)  # type: ignore[return-value]


def _march(
    state: State,
    advance: Callable[[State, Array], State],
    record: Callable[[State], Record],
    times: Float[Array, " time"],
    _: int,
) -> tuple[State, Record]:
    def until(state: State, slot: Int[Array, ""]) -> tuple[State, Record]:
        state = jax.lax.while_loop(lambda s: jnp.any(s.time < times[slot]), lambda s: advance(s, slot), state)
        return state, record(state)

    return jax.lax.scan(until, state, jnp.arange(times.size))
