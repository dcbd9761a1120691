"""The rates of the hermaphrodite model along a life, at a fixed population size."""

from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.errors import SolverError
from jaxpop.papers._shared.resolved_life import Life, Rates, edges_of, evaluator, resolve

OUTPUTS = ("everyone", "male_share", "female_output", "male_output")

# The search for roots, in log P. Denser samples miss fewer narrow pairs, and each costs a quadrature.
_SAMPLES_AN_E_FOLD, _SAMPLES = 4, (16, 120)
_SQUASH = 50  # e-folds of the ratio, beyond which it is flattened so that it stays finite
_PEAK = 1e-10  # how far a sample must stand out from its neighbours to be more than rounding
_ROOT_RESIDUAL = 1e-8  # more is left only at a jump across 1, which is no root
_PEAK_TOLERANCE, _ROOT_TOLERANCE = 1e-7, 1e-13  # a peak is flat, so its place is known to half the digits


def _kernel(model: Model, given: Params, x: Float[Array, " x"]) -> dict[str, Float[Array, " x"]]:
    here = Scope(model, given).at("u", x)
    found = {name: here[name] for name in ("sex_change", "mortality", "fertility", "male_efficiency")}
    female, male = (sum(weight(here) for weight in model.densities[sex].values()) for sex in ("females", "males"))
    found |= {"everyone": 1.0, "male_share": male, "female_output": female * found["fertility"]}
    found["male_output"] = male * found["male_efficiency"]
    return {name: value + jnp.zeros_like(x) for name, value in found.items()}


def is_protandrous(model: Model) -> bool:
    return sum(float(weight({"sex_change": 0.0})) for weight in model.densities["males"].values()) == 1


def rates_at(model: Model, params: Params, total: float) -> Rates:
    return evaluator(_kernel, model, params | {"P": total})


def ages_of(model: Model, params: Params) -> Float[np.ndarray, " edge"]:
    """0, the breaks, and the largest age."""
    return edges_of(model.breaks["u"], params, params["max_age"])


def life_at(
    model: Model, params: Params, total: float, discount: complex = 0.0, weights: Iterable[str] = OUTPUTS
) -> Life:
    def integrands(life: Life) -> list[Inexact[np.ndarray, "panel node"]]:
        return [life[name] * life.density(discount) for name in weights]

    return resolve(rates_at(model, params, total), ages_of(model, params), integrands, discount)


def outputs(model: Model, params: Params, total: float, discount: complex = 0.0) -> Inexact[np.ndarray, "4"]:
    """A newborn's expected lifetime, its time as a male, and its output as a female and as a male."""
    life = life_at(model, params, total, discount)
    return np.array([life.total(life[name] * life.density(discount)) for name in OUTPUTS])


def replacement(total: float, handling_time: float, life: float, male: float, eggs: float, sperm: float) -> float:
    """The right side of (11) over its left."""
    return total * eggs * sperm / (life + total * handling_time * male)


def largest(
    function: Callable[[Float[np.ndarray, " x"]], Float[np.ndarray, "*row x"]],
    grid: Float[np.ndarray, " x"],
    zooms: int = 3,
) -> Float[np.ndarray, " row"]:
    """The maximum of each row of a function, on a grid that closes in on it. Where it is NaN is left out."""
    values = np.nan_to_num(np.atleast_2d(function(grid)), nan=-np.inf, posinf=np.inf)
    best, grids = values.max(1), np.tile(grid, (len(values), 1))
    rows = np.arange(len(values))
    for _ in range(zooms):
        around = (values.argmax(1) + np.array([[-1], [1]])).clip(0, grids.shape[1] - 1)
        left, right = grids[rows, around]
        grids = np.linspace(left, right, 65 if len(rows) > 1 else 9).T
        values = np.nan_to_num(np.reshape(function(grids.ravel()), (len(rows), *grids.shape))[rows, rows], nan=-np.inf)
        best = np.maximum(best, values.max(1))
    return best


def roots_in(ratio: Callable[[float], float], low: float, high: float) -> list[float]:
    """Where a function of the population size is 1. Each sampled peak is climbed, to find pairs near a fold."""
    from scipy.optimize import brentq, minimize_scalar

    def excess(log: float) -> float:
        return float(np.tanh(np.log(max(ratio(np.exp(log)), 1e-300)) / _SQUASH))

    logs = np.linspace(np.log(low), np.log(high), int(np.clip(_SAMPLES_AN_E_FOLD * np.log(high / low), *_SAMPLES)))
    values = np.array([excess(log) for log in logs])
    if np.isnan(values).any():
        raise SolverError(f"A rate is NaN at P = {np.exp(logs[np.isnan(values)][0]):.4g}. Guard it with where().")
    samples = dict(zip(logs, values, strict=True))
    for index in range(1, logs.size - 1):
        side = np.sign(values[index])
        if (side * values[[index - 1, index + 1]] > side * values[index] + _PEAK).all():
            bounds, options = logs[[index - 1, index + 1]], {"xatol": _PEAK_TOLERANCE}
            peak = minimize_scalar(lambda log, side=side: side * excess(log), bounds=bounds, options=options)
            samples[peak.x] = side * peak.fun
    logs = np.array(sorted(samples))
    crossings = np.flatnonzero(np.diff([samples[log] > 0 for log in logs]))
    roots = [brentq(excess, logs[index], logs[index + 1], xtol=_ROOT_TOLERANCE) for index in crossings]
    return [float(np.exp(root)) for root in roots if abs(excess(root)) < _ROOT_RESIDUAL]
