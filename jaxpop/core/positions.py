"""The ages or sizes at which densities are reported."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import alone, empty_at_start
from jaxpop.errors import InputError, suggest
from jaxpop.numerics.flow import HOST

_POSITIONS = 200  # by default
_TAIL_HAZARD = 2  # the cumulative mortality at which a tail ends


def tail_length(model: Model, params: Params, stage: str, horizon: Array | float) -> Array:
    """On an infinite range: the distance past the last break within which most of what matters happens."""
    params = jax.lax.stop_gradient(params)
    distances = 2.0 ** np.arange(-20, 40, 0.5)
    scope = empty_at_start(model, params)
    here = alone(scope, stage, geometry.edges(model, stage, params)[-2] + distances)
    growth = model.stages[stage].growth(here) + 0 * distances
    durations = jnp.where(growth > 0, np.diff(distances, prepend=0) / growth, jnp.inf)
    hazard = jnp.cumsum(durations * model.stages[stage].mortality(here))
    within = (hazard < _TAIL_HAZARD) & (jnp.cumsum(durations) < horizon / 2)
    return jnp.where(within[0], jnp.asarray(distances)[jnp.argmin(within.at[-1].set(False))], 1.0)


def _default_positions(static: tuple[Model, float], params: Params) -> dict[str, Array]:
    (model, horizon), positions = static, {}
    for name, weights in model.densities.items():
        stage = next(iter(weights))
        edges = geometry.edges(model, stage, params)
        end = edges[-1]
        if stage in model.unbounded:  # mortality that depends on states says little by itself, so the horizon decides
            own = model.stages[stage]
            end = edges[-2] + (horizon if own.states else 3 * tail_length(model, params, stage, jnp.inf))
        positions[name] = edges[0] + (end - edges[0]) * (np.arange(_POSITIONS) + 0.5) / _POSITIONS
    return positions


def positions_for(
    model: Model, params: Params, wanted: bool | ArrayLike | Mapping[str, ArrayLike], horizon: float | None = None
) -> dict[str, Array]:
    """Ages or sizes for some of the model's densities: True covers each range, and one array serves them all.

    A simulation, which has a `horizon`, may also name a state and give values of it.
    """
    if isinstance(wanted, bool):
        return HOST.call(_default_positions, (model, horizon or 1.0), params) if wanted else {}
    chosen = wanted if isinstance(wanted, Mapping) else dict.fromkeys(model.densities, wanted)
    positions = {}
    for name, x in chosen.items():
        if name not in (known := [*model.densities, *(model.state_names if horizon is not None else ())]):
            raise InputError(f"the model has no density '{name}'. {suggest(name, known)}")
        positions[name] = np.atleast_1d(np.asarray(x, float))
        if positions[name].ndim > 1 or not np.isfinite(positions[name]).all():
            raise InputError(f"the positions for '{name}' must be one list of finite ages or sizes.")
    return positions  # type: ignore[return-value]
