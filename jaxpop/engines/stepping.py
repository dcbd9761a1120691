"""The pure step function under `simulate`, for loops of your own."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.core.model import Given, Model, Params
from jaxpop.core.timeline import timeline
from jaxpop.core.validity import complete
from jaxpop.engines.cohorts.engine import CohortEngine
from jaxpop.engines.engine import Engine, State, Tree, require_initial
from jaxpop.engines.galerkin import Galerkin
from jaxpop.engines.trajectory import ENGINES, as_lanes
from jaxpop.engines.tuning import Tuning
from jaxpop.errors import InputError, suggest
from jaxpop.numerics.mixed_precision import full_products

_FARTHEST = 1e3  # with no end given, the rates are examined up to about this multiple of the present time


class Stepper(NamedTuple):
    """Three jitted functions. A state is a pytree with the fields `time`, `environment` and `status`.

    `init(params)` gives the state at time 0. `step(state, params, until)` takes one stable step, which ends at
    `until` at the latest. `totals(state, params)` gives a dict.
    """

    init: Callable[..., State]
    step: Callable[..., State]
    totals: Callable[..., dict[str, Array]]


def stepper(model: Model, *, resolution: int = 32, engine: str = "galerkin") -> Stepper:
    """Step functions at a fixed resolution. Unlike `simulate`, they do not check their accuracy.

    Parameters may change from step to step, except those that move a break or an end of the range. A model with
    states, events or a threshold that moves is always stepped by the cohort engine.
    """
    model, reference = complete(model, None)
    require_initial(model)
    if engine not in ENGINES:
        raise InputError(f"engine: there is no '{engine}'. {suggest(str(engine), ENGINES)}")
    if not isinstance(resolution, int) or resolution < 4:
        raise InputError(f"resolution: {resolution!r} is out of range. Give a whole number of at least 4.")
    by_cohorts = engine == "cohorts" or bool(model.events) or model.tracks_individuals

    def build(given: Given) -> tuple[Engine, Params]:
        params = jax.tree.map(jnp.asarray, complete(model, given)[1])
        if by_cohorts:
            return CohortEngine(model, as_lanes(params), resolution, resolution, model.outputs).by_whole_steps(), params
        lanes, horizon = as_lanes(params), jnp.array(jnp.inf)
        galerkin = Galerkin(model, lanes, reference, horizon, resolution, resolution, Tuning(reverse=True))
        return galerkin.engine(), params

    def enter(state: State) -> State:
        return jax.tree.map(lambda leaf: leaf[..., None], state._replace(ahead=None))

    def leave(result: Tree) -> Tree:
        return jax.tree.map(lambda leaf: leaf[..., 0], result)

    def init(params: Given = None) -> State:
        built, values = build(params)
        pieces = timeline(model, values, jnp.ones(1))
        return leave(built.init())._replace(ahead=pieces.start(kept=2) if pieces else None)

    def step(state: State, params: Given, until: float) -> State:
        built, values = build(params)
        ahead, stop, length = state.ahead, jnp.maximum(until, state.time), jnp.array(jnp.inf)
        if pieces := timeline(model, values, jnp.minimum(stop, _FARTHEST * (1 + state.time))[None]):
            ahead, stop, length = pieces.next_stop_afresh(ahead, state.time, stop)
        state = built.refresh(enter(state))
        return leave(built.advance(state, stop + 0 * state.time, length / (resolution // 4)))._replace(ahead=ahead)

    def totals(state: State, params: Given = None) -> dict[str, Array]:
        scope = build(params)[0].observe(enter(state))
        return leave({name: scope[name] + 0 * enter(state).time for name in model.outputs})

    return Stepper(jax.jit(full_products(init)), jax.jit(full_products(step)), jax.jit(full_products(totals)))
