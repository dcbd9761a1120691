"""`analyze`: everything that can be said of one set of parameters without time stepping."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpop.analysis.demography import lotka
from jaxpop.analysis.demography.measures import generation_from, slopes_from
from jaxpop.analysis.equilibria import steady
from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.equilibria.equilibrium import steady_kernel
from jaxpop.analysis.lifetime.pure import on_host
from jaxpop.analysis.lifetime.quadrature import Quadrature
from jaxpop.analysis.lifetime.unknowns import rests_unstably, with_resting_environment
from jaxpop.analysis.periodic import demography as seasonal
from jaxpop.analysis.stability.states import extinction_is_stable, finite_names, spectrum_of
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.validity import complete, require_plain, require_success
from jaxpop.numerics.threads import in_this_precision
from jaxpop.status import Status

_MOST_EQUILIBRIA = 32
_ROOTS = 4  # the leading characteristic roots that are reported

Table = dict[str, dict[str, float]]  # by result, and then by parameter


def _demography(model: Model, params: Params, quadrature: Quadrature) -> tuple[dict[str, float | Table], Array]:
    resting = with_resting_environment(quadrature.flow, model, params)
    offspring = lotka.reproduction(model, resting, quadrature)
    rate = lotka.growth(model, resting, quadrature, offspring)
    values = {"R0": float(offspring.value), "growth_rate": float(rate.value)}
    slopes = slopes_from(model, resting, quadrature, offspring, rate, finite_names(params))
    generation = float(generation_from(model, resting, quadrature, offspring, rate.value))
    return values | {"generation_time": generation} | _derivatives(values, slopes, params), rate.status


def _derivatives(
    values: dict[str, float], slopes: dict[str, Float[np.ndarray, " parameter"]], params: Params
) -> dict[str, Table]:
    """Sensitivities, and elasticities: the relative change of a result for a relative change of a parameter."""
    sensitivity = {
        result: {name: float(slope) + 0.0 for name, slope in zip(finite_names(params), row, strict=True)}
        for result, row in slopes.items()
    }
    elasticity = {
        result: {
            name: slope * float(params[name]) / values[result] + 0.0 if values[result] else math.nan
            for name, slope in row.items()
        }
        for result, row in sensitivity.items()
    }
    return {"sensitivity": sensitivity, "elasticity": elasticity}


def _seasonal_report(model: Model, params: Params) -> dict[str, Any]:
    values, slopes = seasonal.summary(model, params, finite_names(params))
    stable = seasonal.extinction_is_stable(model, params)
    notes = ["A seasonal model has periodic solutions in place of equilibria. `cycles` finds them."]
    notes += ["The stability of extinction is undecided: a rare population only just replaces itself."] * (
        stable is None
    )
    return (
        values | _derivatives(values, slopes, params) | {"extinction_stable": stable, "equilibria": [], "notes": notes}
    )


def analyze(model: Model, params: Given = None) -> dict[str, Any]:
    """R0, the growth rate and every equilibrium with its stability, and their derivatives by every parameter.

    The result is the plain dict that `jaxpop analyze --json` prints. What could not be computed is NaN or None,
    and `notes` says why. If the equilibria cannot be trusted, this raises.
    """
    model, values = complete(model, params)
    require_plain(values, "analyze. Differentiate reproduction_number, growth_rate or equilibria instead")
    if model.period:
        return _seasonal_report(model, values)
    linear = cache(partial(on_host, _demography, model, values))
    with ThreadPoolExecutor(1) as pool, steady.while_searching(model.steady, linear):
        if model.tracks_individuals:  # its kernels have to be compiled, which threads can do side by side
            pool.submit(in_this_precision(linear))
        found, status, quadrature = on_host(steady_kernel, model, values, max_equilibria=_MOST_EQUILIBRIA)
    report, linear_status, _ = linear()
    notes = [f"R0 or the growth rate could not be computed. {linear_status.message}"] * bool(linear_status)
    if status in (Status.NOT_ISOLATED, Status.SEARCH_INCOMPLETE):
        notes.append(status.message)
    else:
        require_success(status, model, values)

    model, equilibria = model.steady, []
    with np.errstate(all="ignore"):
        vanishes = extinction_is_stable(model, values, quadrature)
        equations = quadrature.equations(Balance, model, values)
        for state in found.states[found.populated]:
            spectrum = spectrum_of(model, values, quadrature, state, found.meshes, _ROOTS, False)
            _, slopes = steady.sensitivities(equations, state, found.meshes, finite_names(values))
            verdict = {"stable": spectrum.stable, "roots": [[root.real, root.imag] for root in spectrum.roots.tolist()]}
            ordered = {name: slopes[name] for name in model.outputs}
            equilibria.append(spectrum.totals | verdict | _derivatives(spectrum.totals, ordered, values))
    if not vanishes and rests_unstably(model, values):
        notes.append(
            "The environment oscillates even with no population. R0 and the growth rate hold at its unstable state of "
            "rest, and do not say whether a rare population grows. Simulate one to see."
        )
    for label, stable in [
        ("extinction", vanishes),
        *((f"the equilibrium at P = {e['P']:.6g}", e["stable"]) for e in equilibria),
    ]:
        if stable is None:
            notes.append(f"The stability of {label} is undecided. {Status.MARGINAL.message}")
    return report | {"extinction_stable": vanishes, "equilibria": equilibria, "notes": notes}
