"""Finds out whether a model has a rate that rounding wipes out at a vanishing density, as it does 1 − exp(−P).

Such a rate does not change as its derivative says it should. The derivative is the one to believe.
"""

import math
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpop.analysis.lifetime.coordinates import absent
from jaxpop.analysis.lifetime.unknowns import generic_values, unknowns
from jaxpop.core.model import Model
from jaxpop.core.scope import Scope
from jaxpop.numerics.flow import HOST

_NUDGE = 0.01  # of a density, relatively
_MISREAD = 0.1  # the share of the predicted change by which the true one must differ
_ROUNDING = 1e-5  # of the rate itself, by which it may differ anyway
_POSITIONS = np.geomspace(1.1e-3, 1.1e3, 13)  # ages or sizes at which weights are read


def _is_misread(model: Model) -> Bool[Array, ""]:
    """With each thing that can be absent rare in turn, and then the whole population."""
    layout, given = unknowns(model), generic_values(model)
    names = [*model.integrals, *layout.names[: layout.optional]]
    cases = np.vstack([np.eye(len(names), dtype=bool), [name not in model.environment for name in names]])

    def rates(densities: Float[Array, " name"]) -> Float[Array, " reading"]:
        scope = Scope(model, given | dict(zip(names, densities, strict=True)), plain=True)
        readings = [model.environment[name](scope) for name in names if name in model.environment]
        readings += [law(scope) for law in model.births.values()]
        for stage, weight in (each for weights in model.integrals.values() for each in weights.items()):
            if not model.reads(weight).isdisjoint(names):
                own = dict.fromkeys([*model.hierarchies, *model.state_names], _POSITIONS)
                readings.append(weight(scope.at(stage, _POSITIONS, own)))
        return jnp.concatenate([jnp.ravel(each) for each in readings])

    densities = np.where(cases, math.exp(absent()), [given[name] for name in names])
    nudges = _NUDGE * densities * cases
    both = jax.vmap(lambda at, nudge: jax.jvp(rates, (at,), (nudge,)))
    (before, after), (predicted, _) = (
        jnp.split(each, 2) for each in both(np.vstack([densities, densities + nudges]), np.vstack([nudges, nudges]))
    )
    return (abs(after - before - predicted) > _MISREAD * abs(predicted) + _ROUNDING * abs(before)).any()


@lru_cache(maxsize=64)
def rounds_off(model: Model) -> bool:
    with jax.enable_x64(True):  # in float32 the derivatives themselves can underflow
        return bool(HOST.call(_is_misread, model))
