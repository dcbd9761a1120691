"""R0, the growth rate and the generation time across a sweep."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxpop.analysis import lotka
from jaxpop.analysis.demography import generation_from, slopes_from
from jaxpop.analysis.pure import on_host
from jaxpop.analysis.quadrature import Quadrature, accepted_error, most_careful
from jaxpop.batch.meshing import fixed_mesh
from jaxpop.batch.points import Values
from jaxpop.batch.solver import Kernel, Results, Scale, Solver, each_point, rows_of
from jaxpop.core.model import Model, Params
from jaxpop.numerics.flow import AnyArray
from jaxpop.numerics.precision import full_products
from jaxpop.numerics.tracing import with_sensitivities

OUTPUTS = ("R0", "growth_rate", "generation_time")


def _values(
    model: Model, params: Params, quadrature: Quadrature, outputs: tuple[str, ...], wrt: tuple[str, ...] = ()
) -> tuple[dict, AnyArray]:
    """`wrt` is for the host, which has no other way to derivatives."""
    offspring = last = lotka.reproduction(model, params, quadrature)
    if outputs != ("R0",):
        last = lotka.growth(model, params, quadrature, offspring)
    values = {"R0": offspring.value, "growth_rate": last.value}
    if "generation_time" in outputs:
        values["generation_time"] = generation_from(model, params, quadrature, offspring, last.value)
    results: dict = {name: values[name] for name in outputs}
    if wrt:
        slopes = slopes_from(model, params, quadrature, offspring, last, wrt)
        results |= {f"{name}_sensitivity": slopes[name] for name in outputs if name in slopes}
    return results, last.status


@full_products
def _kernel(static: tuple, base: Params, varied: Params) -> dict:
    model, quadrature, outputs, wrt = static

    def point(own: Params) -> dict:
        (values, status), (slopes, _) = with_sensitivities(
            lambda params: _values(model, params, quadrature, outputs), base | own, wrt
        )
        defined = {
            name: jax.numpy.where(jax.numpy.isfinite(values[name]), slopes[name], np.nan) for name in values if wrt
        }
        return (
            values
            | {f"{name}_sensitivity": defined[name] for name in OUTPUTS[:2] if name in defined}
            | {"status": status}
        )

    return jax.vmap(point)(varied)


def _alone(model: Model, outputs: tuple[str, ...], wrt: tuple[str, ...], params: Params) -> Results:
    results, status, _ = on_host(_values, model, params, outputs=outputs, wrt=wrt)
    return results | {"status": np.int8(status)}


def plan(
    model: Model, base: Params, pilot: Values, outputs: tuple[str, ...], wrt: tuple[str, ...], scale: Scale
) -> Solver:
    model, rows = model.steady, rows_of(base, pilot)
    careful = Kernel(_kernel, (model, Quadrature(), outputs, wrt), 16, base, blocks=1, quick=True)
    cures = (careful, each_point(partial(_alone, model, outputs, wrt), base))
    dims: dict = dict.fromkeys(outputs, ()) | {
        f"{name}_sensitivity": ("wrt",) for name in outputs if wrt and name in OUTPUTS[:2]
    }
    if scale is Scale.FEW:
        return Solver(None, cures, dims)

    wanted = OUTPUTS[: 1 if outputs == ("R0",) else 2]
    answers = [on_host(_values, model, params, outputs=wanted) for params in rows]
    good = [
        (params, values, quadrature)
        for params, (values, status, quadrature) in zip(rows, answers, strict=True)
        if not status
    ]
    if not good:
        return Solver(careful, cures[1:], dims)

    cases = [
        (params, np.array([rate]))
        for params, values, _ in good
        for rate in (0.0, values.get("growth_rate", np.nan))
        if np.isfinite(rate)
    ]
    quadrature = fixed_mesh(model, lotka.Lotka, most_careful([quadrature for *_, quadrature in good]), cases)
    # A mesh so coarse that it misses a narrow feature altogether would not notice. The pilot does.
    checked = replace(quadrature, on_host=True)
    if not all(_agrees(_values(model, params, checked, ("R0",))[0]["R0"], values["R0"]) for params, values, _ in good):
        return Solver(careful, cures[1:], dims)
    return Solver(Kernel(_kernel, (model, quadrature, outputs, wrt), 256, base, quick=scale is Scale.MANY), cures, dims)


def _agrees(fast: AnyArray, careful: AnyArray) -> bool:
    return bool(np.isnan(fast) or np.isclose(fast, careful, rtol=2 * accepted_error(), atol=0))
