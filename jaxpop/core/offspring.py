"""The birth laws as R0 and the growth rate read them: for a rare population, and with unlimited mates."""

import math
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.numerics.precision import by_precision

# The relative change of a birth law's slope when a rare population is 16 times rarer. Between these it has not yet
# reached its limit, and is NaN.
_SETTLED = (1e-7, 1e-3)  # in float64 and in float32
_AS_A_POWER = 0.02


def counted_integrals(model: Model) -> tuple[str, ...]:
    """Those that continuous births depend on."""
    used = model.reads(*([model.ideal_births] if model.ideal_births else model.births.values()))
    return tuple(name for name in model.integrals if name in used)


def sources_of(flux: str, fluxes: Collection[str]) -> tuple[str, str]:
    """For a flux that has immigrants, the names of the two rates that add up to it: its own births, and them."""
    prefix = "" if len(fluxes) == 1 else f"{flux}_"
    return f"{prefix}own_births", f"{prefix}immigration"


def rare_births(model: Model, given: Params, integrals: Params) -> list[Array]:
    """Of each species, given the counted integrals.

    Immigrants who would come to an empty world too are nobody's offspring, so their number is held at that.
    """
    scope = Scope(model, given | integrals)
    if model.ideal_births:
        return [model.ideal_births(scope)]
    nobody, held = Scope(model, given | {name: jnp.zeros_like(value) for name, value in integrals.items()}), {}
    for flux in model.births:
        if (name := sources_of(flux, model.births)[1]) in model.rates:
            held[name] = jnp.where(nobody[name] > 0, nobody[name], scope[name])
    return [law(Scope(model, given | integrals | held) if held else scope) for law in model.births.values()]


def slope_when_rare(law: Callable[[Array], Array], mix: Array, direction: Array, tiny: float) -> Array:
    """That of a birth law at `tiny` times a mix of integrals, where a law such as F M / (F + M) has one.

    A power of the integrals has the slope 0 or infinity.
    """
    # By a power of 2, so that a law which only weighs ratios is rounded alike at both.
    slope, less_rare = (jax.jvp(law, (share * mix,), (direction,))[1] for share in (tiny, 16 * tiny))
    rise = jnp.where((slope > 0) & (less_rare > 0), slope / less_rare - 1, 0)
    limit = jnp.where(abs(rise) > _AS_A_POWER, jnp.where(rise > 0, jnp.inf, 0), jnp.nan)
    return jnp.where(abs(slope) < math.sqrt(tiny), 0, jnp.where(abs(rise) > by_precision(*_SETTLED), limit, slope))
