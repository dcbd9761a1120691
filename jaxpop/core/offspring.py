"""The birth laws as R0 and the growth rate read them: for a rare population, and with unlimited mates."""

import jax.numpy as jnp
from jax import Array

from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope


def counted_integrals(model: Model) -> tuple[str, ...]:
    """Those that continuous births depend on."""
    used = model.reads(*([model.ideal_births] if model.ideal_births else model.births.values()))
    return tuple(name for name in model.integrals if name in used)


def rare_births(model: Model, given: Params, integrals: Params) -> list[Array]:
    """Of each species, given the counted integrals.

    Immigrants who would come to an empty world too are nobody's offspring, so their number is held at that.
    """
    scope = Scope(model, given | integrals)
    if model.ideal_births:
        return [model.ideal_births(scope)]
    nobody, held = Scope(model, given | {name: jnp.zeros_like(value) for name, value in integrals.items()}), {}
    for flux in model.births:
        if (name := "immigration" if len(model.births) == 1 else f"{flux}_immigration") in model.rates:
            held[name] = jnp.where(nobody[name] > 0, nobody[name], scope[name])
    return [law(Scope(model, given | integrals | held) if held else scope) for law in model.births.values()]
