"""`stability`: the characteristic roots of extinction and of each equilibrium."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Complex, Float

from jaxpop.analysis.equilibria import steady
from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.equilibria.equilibrium import MAX_EQUILIBRIA, steady_kernel
from jaxpop.analysis.lifetime.coordinates import fed_from_outside, negligible_integral
from jaxpop.analysis.lifetime.paths import Meshes
from jaxpop.analysis.lifetime.pure import on_host
from jaxpop.analysis.lifetime.quadrature import Quadrature, fit_mesh
from jaxpop.analysis.lifetime.unknowns import unknowns, vacant_state
from jaxpop.analysis.stability.spectrum import Roots, Spectral
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.validity import complete, require_plain, require_success
from jaxpop.errors import InputError
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.precision import by_precision

_MOST_ROOTS = 100
_INVADES = (1e-7, 1e-3)  # the growth of something absent that is told from zero, in float64 and in float32


@dataclass(frozen=True)
class Spectrum:
    """A steady state and its rightmost roots, each with im ≥ 0. A perturbation grows as exp(root t).

    `stable` is None where a root is too close to the imaginary axis to call, or none could be found accurately.
    Every root with a real part above `right_of` is listed. `sensitivity` holds the derivatives of the first root.
    """

    totals: dict[str, float]
    stable: bool | None
    roots: Complex[np.ndarray, " root"]
    right_of: float
    sensitivity: dict[str, complex] = field(default_factory=dict)


@dataclass(frozen=True)
class Stability:
    extinction: Spectrum
    equilibria: list[Spectrum]  # those with positive births, by rising P


def finite_names(params: Params) -> tuple[str, ...]:
    return tuple(name for name, value in params.items() if np.isfinite(value))


def spectrum_of(
    model: Model,
    params: Params,
    quadrature: Quadrature,
    state: Float[Either, " unknown"],
    meshes: Meshes,
    wanted: int,
    sensitivities: bool,
) -> Spectrum:
    equations = quadrature.equations(Balance, model, params)
    evaluation = equations.outputs(state, meshes)
    missing = unknowns(model).missing(state)
    invasion = np.max(evaluation.mismatch[missing], initial=-np.inf)
    totals = {
        name: float(evaluation.totals[name]) * (not missing.all() or name in model.environment)
        for name in model.outputs
    }
    if missing[: len(model.births)].all():
        totals |= {name: 0.0 for name in totals if abs(totals[name]) < negligible_integral()}
    if fed_from_outside(invasion):
        return Spectrum(totals, False, np.zeros(0, complex), np.inf)
    spectral = Spectral(model, params, state, meshes, quadrature.stalls)
    roots: Roots = spectral.roots(wanted)
    slopes = {}
    if sensitivities and roots.values.size:
        names = finite_names(params)
        moves, _ = steady.sensitivities(equations, state, meshes, names)
        slopes = dict(zip(names, map(complex, spectral.root_sensitivity(roots.values[0], moves, names)), strict=True))
    stable = False if invasion > by_precision(*_INVADES) else roots.stable
    stable = None if stable and np.isnan(invasion) else stable
    return Spectrum(totals, stable, roots.values, roots.right_of, slopes)


def _empty_world(model: Model, params: Params, quadrature: Quadrature) -> tuple[Float[np.ndarray, " unknown"], Meshes]:
    """The state with no population, in the environment that the initial values lead to, and a mesh for it."""
    state = HOST.call(vacant_state, model, params) if model.environment else unknowns(model).vacant
    return state, fit_mesh(quadrature, quadrature.equations(Balance, model, params), state, quadrature.meshes(model))[0]


def extinction_of(model: Model, params: Params, quadrature: Quadrature, wanted: int, sensitivities: bool) -> Spectrum:
    return spectrum_of(model, params, quadrature, *_empty_world(model, params, quadrature), wanted, sensitivities)


def extinction_is_stable(model: Model, params: Params, quadrature: Quadrature) -> bool | None:
    """If anything can invade it is not, and no root need be found."""
    state, meshes = _empty_world(model, params, quadrature)
    mismatch = quadrature.equations(Balance, model, params).outputs(state, meshes).mismatch
    if (mismatch[unknowns(model).missing(state)] > by_precision(*_INVADES)).any():
        return False
    return spectrum_of(model, params, quadrature, state, meshes, 1, False).stable


def stability(
    model: Model,
    params: Given = None,
    *,
    roots: int = 6,
    sensitivities: bool = False,
    max_equilibria: int = MAX_EQUILIBRIA,
) -> Stability:
    """The rightmost characteristic roots of extinction and of each equilibrium.

    Args:
        params: Replaces some or all of the model's own.
        roots: The most roots to list for each state. Fewer are listed where the rest lie far to the left.
        sensitivities: Also differentiate each leading root by every parameter.
    """
    model, values = complete(model, params)
    require_plain(values, 'stability. For many points use jaxpop.sweep with outputs=["stability"]')
    if not isinstance(roots, int) or not 1 <= roots <= _MOST_ROOTS:
        raise InputError(f"roots is {roots!r}. Give a whole number from 1 to {_MOST_ROOTS}.")
    found, status, quadrature = on_host(steady_kernel, model, values, max_equilibria=max_equilibria)
    require_success(status, model, values)
    with np.errstate(all="ignore"):
        return Stability(
            extinction_of(model.steady, values, quadrature, roots, sensitivities),
            [
                spectrum_of(model.steady, values, quadrature, state, found.meshes, roots, sensitivities)
                for state in found.states[found.populated]
            ],
        )
