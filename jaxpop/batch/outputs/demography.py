"""R0, the growth rate and the generation time across a sweep."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpop.analysis.demography import lotka
from jaxpop.analysis.demography.measures import generation_from, slopes_from
from jaxpop.analysis.lifetime.paths import is_lean
from jaxpop.analysis.lifetime.pure import on_host, quadratures_to_try
from jaxpop.analysis.lifetime.quadrature import Quadrature
from jaxpop.batch.outputs.meshing import fixed_mesh, marks_of
from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import Attempt, Results, Solver, each_point, in_batches, lanes_of, pointwise
from jaxpop.core.model import Model, Params
from jaxpop.core.peaks import with_located_shoulders
from jaxpop.numerics import panels
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.flow import TRACED
from jaxpop.status import Status, first_failure

OUTPUTS = ("R0", "growth_rate", "generation_time")


def _values(
    model: Model, params: Params, quadrature: Quadrature, outputs: tuple[str, ...], wrt: tuple[str, ...] = ()
) -> tuple[dict[str, Float[Either, "..."]], Int[Either, ""]]:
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


def _kernel(static: tuple, params: Params) -> dict:
    model, quadrature, outputs, wrt = static
    params = with_located_shoulders(TRACED.call, model, params)
    values, status = _traced_values((model, quadrature, outputs), params)

    def slopes(name: str) -> dict:
        """One parameter at a time, so that each costs only the part of the model that it touches."""
        moved = lambda x: _traced_values((model, quadrature, outputs), params | {name: x})[0]  # noqa: E731
        return jax.jvp(moved, (params[name],), (jnp.ones_like(params[name]),))[1]

    columns = [slopes(name) for name in wrt]
    for name in (name for name in OUTPUTS[:2] if name in values and wrt):
        row = jnp.stack([column[name] for column in columns])
        values[f"{name}_sensitivity"] = jnp.where(jnp.isfinite(values[name]), row, np.nan)
        if is_lean(quadrature.meshes(model), quadrature.stalls):
            needs_guards = jnp.isfinite(values[name]) & ~jnp.isfinite(row).all()
            status = first_failure((status != 0, status), (needs_guards, Status.NOT_FINITE))
    return values | {"status": status}


@partial(jax.jit, static_argnums=0)
def _traced_values(static: tuple, params: Params) -> tuple[dict[str, Float[Either, "..."]], Int[Either, ""]]:
    model, quadrature, outputs = static
    return _values(model, params, quadrature, outputs)


def _alone(model: Model, outputs: tuple[str, ...], wrt: tuple[str, ...], params: Params) -> Results:
    results, status, _ = on_host(_values, model, params, outputs=outputs, wrt=wrt)
    return results | {"status": np.asarray(status, np.int8)}


def plan(model: Model, base: Params, pilot: Values, outputs: tuple[str, ...], wrt: tuple[str, ...]) -> Solver:
    """A mesh is fitted to the pilot's lifetimes, and then again to those discounted at its growth rates."""
    model, params = model.steady, lanes_of(base, pilot)
    count, adaptive = len(next(iter(pilot.values()))), quadratures_to_try(model)[0]

    def attempt(quadrature: Quadrature) -> Attempt:
        return in_batches(pointwise(_kernel, (model, quadrature, outputs, wrt), base))

    def fitted(quadrature: Quadrature, rates: np.ndarray, params: Params) -> Quadrature:
        problem = fixed_mesh(quadrature, lotka.Lotka, model, rates[None].astype(jnp.result_type(float)), params)
        return Quadrature(marks=problem.marks, stalls=problem.stalls)

    fast = fitted(adaptive, np.zeros(count), params)
    if outputs != ("R0",):
        rates = lotka.rough_growth_rates(adaptive, model, params)
        twice = {name: values if values.size == 1 else np.tile(values, 2) for name, values in params.items()}
        fast = fitted(adaptive, np.append(np.zeros(count), np.nan_to_num(rates)), twice)
    first = adaptive.meshes(model)
    finer = marks_of({name: np.append(panels.cut(own), first[name]) for name, own in fast.meshes(model).items()})
    attempts = (
        attempt(fast),
        attempt(Quadrature(marks=finer)),
        each_point(partial(_alone, model, outputs, wrt), base),
    )
    slopes = {f"{name}_sensitivity": ("wrt",) for name in outputs if wrt and name in OUTPUTS[:2]}
    return Solver(attempts, {**dict.fromkeys(outputs, ()), **slopes})
