"""R0, the growth rate and the generation time, as pure functions of the parameters."""

import numpy as np
from jax import Array
from jaxtyping import Int

from jaxpop.analysis.demography import lotka
from jaxpop.analysis.lifetime.pure import run
from jaxpop.analysis.lifetime.quadrature import Quadrature
from jaxpop.analysis.periodic import demography as seasonal
from jaxpop.core.geometry import untie
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.seasons import is_seasonal
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.tracing import value_and_jacobian

_NEAR_ONE = 1e-3  # of R0. Nearer, log R0 / growth rate loses its digits; further, the slope half way is too rough


def offspring_kernel(model: Model, params: Params, quadrature: Quadrature) -> tuple[lotka.Number, Int[Either, ""]]:
    return lotka.reproduction(model, params, quadrature)[:2]


def growth_kernel(model: Model, params: Params, quadrature: Quadrature) -> tuple[lotka.Number, Int[Either, ""]]:
    return lotka.growth(model, params, quadrature, lotka.reproduction(model, params, quadrature))[:2]


def generation_kernel(model: Model, params: Params, quadrature: Quadrature) -> tuple[lotka.Number, Int[Either, ""]]:
    offspring = lotka.reproduction(model, params, quadrature)
    rate, status, _ = lotka.growth(model, params, quadrature, offspring)
    return generation_from(model, params, quadrature, offspring, rate), status


def generation_from(
    model: Model, params: Params, quadrature: Quadrature, offspring: lotka.Answer, rate: lotka.Number
) -> lotka.Number:
    xp, halfway = quadrature.flow.xp, (rate / 2)[None]
    if quadrature.on_host:
        value, slope = quadrature.equations(lotka.Lotka, model, params).linearise(halfway, offspring.meshes)
    else:
        linear = lotka.Lotka(model, untie(model, params), quadrature.stalls)
        value, slope = value_and_jacobian(lambda discount: linear.mismatch(discount, offspring.meshes), halfway)
    # At R0 = 1 the quotient is 0/0. It is the slope of log R0 in the discount, half way to the growth rate.
    near_one = abs(offspring.value - 1) < _NEAR_ONE
    return xp.where(near_one, -slope[0, 0] / value[0], xp.log(offspring.value) / xp.where(near_one, 1, rate))


def slopes_from(
    model: Model,
    params: Params,
    quadrature: Quadrature,
    offspring: lotka.Answer,
    rate: lotka.Answer,
    names: tuple[str, ...],
) -> dict[str, np.ndarray]:
    """From Python: the derivatives of R0 and of the growth rate by the named parameters."""
    equations = quadrature.equations(lotka.Lotka, model, params)
    by_offspring = equations.slopes(np.zeros(1), offspring.meshes, names).mismatch[0]
    by_rate = equations.slopes(np.nan_to_num([rate.value]), rate.meshes, names).mismatch[0]
    return {
        "R0": np.where(np.isfinite(offspring.value), by_offspring[1:], np.nan),
        "growth_rate": np.where(np.isfinite(rate.value), -by_rate[1:] / by_rate[0], np.nan),
    }


def reproduction_number(model: Model, params: Given = None) -> Array:
    """R0: lifetime offspring with no competition and unlimited mates. It may be 0 or infinite.

    For a seasonal model it is the spectral radius of the next-generation operator over the times of birth.

    `params` replaces some or all of the model's own. Like `growth_rate` and `equilibria`, this composes with
    `jit`, `vmap`, `grad` and `jacfwd`. A failure raises; under a transformation it gives NaN.
    """
    return seasonal.run("R0", model, params) if is_seasonal(model) else run(offspring_kernel, model, params)


def growth_rate(model: Model, params: Given = None) -> Array:
    """The real root of Lotka's equation in the limit that defines R0. NaN if R0 is 0 or infinite.

    For a seasonal model it is the Floquet exponent of a rare population.
    """
    return seasonal.run("growth_rate", model, params) if is_seasonal(model) else run(growth_kernel, model, params)


def generation_time(model: Model, params: Given = None) -> Array:
    """The time in which the population grows by a factor R0: log(R0) / growth_rate."""
    return (
        seasonal.run("generation_time", model, params) if is_seasonal(model) else run(generation_kernel, model, params)
    )
