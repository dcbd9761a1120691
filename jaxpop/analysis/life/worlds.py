"""The worlds that a life is read in: the values of the environment, the birth fluxes and the integrals."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analysis.demography.lotka import Lotka
from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.equilibria.equilibrium import MAX_EQUILIBRIA, steady_kernel
from jaxpop.analysis.evolution.mutant import world_of
from jaxpop.analysis.lifetime.pure import on_host
from jaxpop.core.model import Model, Params
from jaxpop.core.validity import require_success
from jaxpop.numerics.flow import HOST


def _vacant_environment(model: Model, params: Params) -> Params:
    given = Lotka(model, params, True).given
    return {name: given[name] for name in model.environment}


def empty_world(model: Model, params: Params) -> Params:
    """Where the environment settles with no population."""
    environment = HOST.call(_vacant_environment, model, params) if model.environment else {}
    return dict.fromkeys([*model.integrals, *model.births], 0.0) | environment


def equilibrium_worlds(model: Model, params: Params, max_equilibria: int = MAX_EQUILIBRIA) -> list[Params]:
    """By rising P."""
    found, status, quadrature = on_host(steady_kernel, model, params, max_equilibria=max_equilibria)
    require_success(status, model, params)
    equations, worlds = quadrature.equations(Balance, model.steady, params), []
    for state in found.states[found.populated]:
        with np.errstate(all="ignore"):
            worlds.append(world_of(model.steady, state, equations.evaluate(state, found.meshes)).values)
    return worlds


def _births_by_integral(model: Model, params: Params, lifetime: Params) -> dict[str, Array]:
    linear = Lotka(model, params, True)
    slopes = jax.jacfwd(linear.births)(jnp.stack([lifetime[name] for name in linear.counted]))[0]
    return dict(zip(linear.counted, slopes, strict=True))


def worth_of_integrals(model: Model, params: Params, lifetime: dict[str, float]) -> dict[str, float]:
    """In a rare population of one species: the births that one more of each integral gives."""
    arrays = {name: np.asarray(value, jnp.result_type(float)) for name, value in lifetime.items()}
    return {name: float(slope) for name, slope in HOST.call(_births_by_integral, model, params, arrays).items()}
