"""How many of a steady inflow are alive at each node of a life: the flux is inflow exp(−∫ mortality)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analysis.life.mesh import RULE, Life
from jaxpop.core.life.course import Outcome
from jaxpop.core.life.individual import individual
from jaxpop.core.scope import Scope
from jaxpop.numerics.panels import sum_before


def survive(scope: Scope, stage: str, life: Life, inflow: Array, discount: Array | float) -> dict[str, Array]:
    """The arrays of a Path. They are NaN if the life could not be followed and anyone lives it."""
    one = individual(scope.model, stage, scope.plain)
    x = one.inside(life.regime, one.position(life.regime, life.age, life.values))
    duration = jnp.broadcast_to(life.width[:, None], x.shape)
    is_live, is_entered = duration > 0, inflow != 0
    risk = jnp.where(is_live & is_entered, (one.mortality(life.regime, life.age, life.values) + discount) * duration, 0)
    hazard = risk @ RULE.weights
    passed = sum_before(jnp.append(hazard, 0))
    # The polynomial through a steeply rising hazard swings far below zero between its nodes.
    within = jnp.maximum(risk @ RULE.integral.T, jnp.minimum(hazard, 0)[:, None] - 3)
    inflow = inflow * jnp.where(is_entered & (life.outcome >= Outcome.STUCK.value), jnp.nan, 1)
    flux, entering = inflow * jnp.exp(-passed[:-1, None] - within), inflow * jnp.exp(-passed)
    number = jnp.where(is_entered, flux * duration * RULE.weights, 0)
    is_cut_short = (life.outcome == Outcome.DIED.value) | (life.outcome == Outcome.ENDLESS.value)
    if stage not in scope.model.unbounded:  # nothing else looks for divergence on a finite range
        is_last = np.arange(len(hazard))[:, None] == len(hazard) - 1
        number *= jnp.where(is_last & is_entered & (life.outcome == Outcome.ENDLESS.value), jnp.inf, 1)
    return {
        "x": x,
        "number": number,
        "duration": duration,
        "flux": flux,
        "hazard": hazard,
        "entering": entering,
        "outflow": jnp.where(is_cut_short, 0, entering[-1]),
        "tail": jnp.where(is_cut_short, life.end.age / life.width[-1], 0),
        "stalled": jnp.array(False),
        "halted": jnp.array(False),
    }
