"""The results of El-Doma (2009) for `jaxpop.models.size_structured`, from the paper's own equations.

A `state` is a steady state, as a dict with "J" and "A" such as the `totals` of `jaxpop.stability`. By default it is
the equilibrium of largest P. Growth must be positive, as in the paper.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxpop.core.model import Given, Model, Params
from jaxpop.errors import InputError
from jaxpop.papers._shared.arguments import balance_tolerance, checked, each_number, totals_at
from jaxpop.papers.el_doma._linearisation import Linear, life_at, rates_at

__all__ = [
    "birth_feedback",
    "characteristic",
    "critical_maturation_size",
    "instability_index",
    "inverse_product_equilibrium",
    "inverse_sum_equilibrium",
    "net_reproduction",
    "stability_condition",
]

_PROBES = ((0.7, 1.3), (3.0, 0.4), (0.02, 0.05), (11.0, 17.0))  # values of (J, A) at which a form is checked
_FORM_RTOL, _SLOPE_RTOL = 1e-10, 1e-8  # how closely a fertility, and its slopes, must have that form
_BOUND_MARGIN = 1e-4  # several times the error of B1, so that a bound of exactly 1 never passes


class Condition(NamedTuple):
    """Condition B1. It `holds`, and the state is stable, if the `bound` is below 1 by more than its error."""

    bound: float
    holds: bool
    corollaries: tuple[str, ...]  # those of "3.5" to "3.8" that the rates fall under, and that B1 then equals


def net_reproduction(model: Model, params: Given, J: ArrayLike, A: ArrayLike) -> Float[np.ndarray, "..."] | float:
    """R(J, A) of (7): lifetime offspring among J juveniles and A adults. Arrays broadcast."""
    model, values = checked(model, params, "size_structured")

    def offspring(juveniles: float, adults: float) -> float:
        if min(juveniles, adults) < 0:
            raise InputError(f"J is {juveniles:g} and A is {adults:g}. Give numbers that are not negative.")
        life = life_at(model, values, juveniles, adults)
        return life.total(life["fertility"] * life.density()).item()

    return each_number(offspring, float, J=J, A=A)


def characteristic(
    model: Model, params: Given, root: ArrayLike, state: Given = None
) -> Complex[np.ndarray, "..."] | complex:
    """1 minus the right side of (11), which is det(I − M(root)). It is zero at each characteristic root.

    At the state J = A = 0 this is (18). `root` may be complex, and an array.
    """
    model, values = checked(model, params, "size_structured")
    totals = _steady(model, values, state, extinct=True)

    def at(root: complex) -> complex:
        if not any(totals):
            life = life_at(model, values, 0.0, 0.0, root)
            return 1 - life.total(life["fertility"] * life.density(root))
        return np.linalg.det(np.eye(3) - Linear.at(model, values, *totals, root).matrix(root))

    return each_number(at, complex, root=root)


def instability_index(model: Model, params: Given = None, state: Given = None) -> float:
    """Ξ of (19). The state is unstable if it is positive (theorem 3.2), and 0 is a root if it is zero (3.3)."""
    model, values = checked(model, params, "size_structured")
    juveniles, adults = _steady(model, values, state)
    linear = Linear.at(model, values, juveniles, adults)
    life = linear.life

    def slope(total: str) -> float:
        change = life[f"ratio_{total}"] + life.cumulative(linear.risk(total))
        return life.total((life[f"fertility_{total}"] - life["fertility"] * change) * linear.profile).item()

    (g_jj, g_ja), (g_aj, g_aa) = -linear.matrix(0.0)[1:, 1:].real
    return float(
        ((1 + g_aa) * juveniles - g_ja * adults) * slope("J") + ((1 + g_jj) * adults - g_aj * juveniles) * slope("A")
    )


def stability_condition(model: Model, params: Given = None, state: Given = None) -> Condition:
    """Condition B1 of theorem 3.4, to about 1e-5. It is sufficient for stability, and far from necessary."""
    model, values = checked(model, params, "size_structured")
    bound = Linear.at(model, values, *_steady(model, values, state)).bound()
    felt = _felt(model)
    cases = {"3.5": not felt, "3.6": "A" not in felt, "3.7": "J" not in felt}
    cases["3.8"] = "s" not in model.reads(*(model.rates[name] for name in ("growth", "mortality", "fertility")))
    return Condition(bound, bound < 1 - _BOUND_MARGIN, tuple(name for name, applies in cases.items() if applies))


def birth_feedback(model: Model, params: Given = None, state: Given = None) -> dict[str, float]:
    """Example 2: the change in births through fertility for one more juvenile (γ, under "J") or adult (δ, "A")."""
    model, values = checked(model, params, "size_structured")
    linear = Linear.at(model, values, *_steady(model, values, state))
    return {total: float(linear.birth_feedback(total)) for total in "JA"}


def critical_maturation_size(model: Model, params: Given = None) -> float:
    """Example 1: the maturation size T* at which A = α J, where fertility alone feels crowding, through α J + A.

    α is read from the fertility. Below T* an equilibrium is stable if crowding lowers births (δ < 0), but
    nowhere by more than an adult's own fertility (β + δ ≥ 0).
    """
    from scipy.optimize import brentq

    model, values = checked(model, params, "size_structured")
    sizes = _adult_sizes(model, values, "example 1")
    probes = [rates_at(model, values, *totals)(sizes) for totals in _PROBES]
    by_j, by_a = (np.concatenate([probe[f"fertility_{total}"] for probe in probes]) for total in "JA")
    alpha = by_j @ by_a / (by_a @ by_a) if by_a.any() else math.nan
    if not (alpha > 0 and np.allclose(by_j, alpha * by_a, rtol=_SLOPE_RTOL, atol=1e-200)):
        raise InputError("rates.fertility: example 1 needs it to feel J and A only through α J + A, with one α > 0.")

    def excess(size: float) -> float:
        juveniles, adults = _residence(model, values | {"maturation_size": size})
        return adults - alpha * juveniles

    high = float(values["max_size"]) if np.isfinite(values["max_size"]) else 1.0
    while np.isinf(values["max_size"]) and excess(high) > 0:
        high *= 2
    return brentq(excess, 0, high, xtol=1e-300, rtol=1e-12, maxiter=500)


def inverse_sum_equilibrium(model: Model, params: Given = None) -> dict[str, float]:
    """Example 3, with fertility c / (J + A): the one equilibrium (24). It is stable if J < A."""
    c, juveniles, adults = _inverse_law(model, params, "example 3", "c / (J + A)", lambda J, A: J + A)
    births = c * adults / (juveniles + adults)
    return {"births": births, "P": c * adults, "J": births * juveniles, "A": births * adults}


def inverse_product_equilibrium(model: Model, params: Given = None) -> dict[str, float]:
    """Example 4, with fertility c / (J A): the one equilibrium. It is always stable, though B1 is exactly 1."""
    c, juveniles, adults = _inverse_law(model, params, "example 4", "c / (J * A)", lambda J, A: J * A)
    if not juveniles:
        raise InputError("parameters.maturation_size: example 4 needs juveniles. Make it positive.")
    births = math.sqrt(c / juveniles)
    return {"births": births, "P": births * (juveniles + adults), "J": births * juveniles, "A": births * adults}


def _felt(model: Model) -> set[str]:
    return model.reads(model.rates["growth"], model.rates["mortality"]) & {"J", "A"}


def _residence(model: Model, params: Params, totals: tuple[float, float] = (1.0, 1.0)) -> tuple[float, float]:
    """The time that a newborn can expect to spend as a juvenile, and as an adult."""
    life = life_at(model, params, *totals, weights=())
    return float(life.total((1 - life["adult"]) * life.density())), float(life.total(life["adult"] * life.density()))


def _adult_sizes(model: Model, params: Params, example: str) -> Float[np.ndarray, " size"]:
    if felt := _felt(model):
        raise InputError(f"in {example} growth and mortality depend on size alone. Take {min(felt)} out of them.")
    sizes = life_at(model, params, 1.0, 1.0, weights=()).x
    return sizes[sizes > params["maturation_size"]]


def _inverse_law(
    model: Model, params: Given, example: str, form: str, divisor: Callable[[float, float], float]
) -> tuple[float, ...]:
    model, values = checked(model, params, "size_structured")
    sizes = _adult_sizes(model, values, example)
    c = np.concatenate([rates_at(model, values, *totals)(sizes)["fertility"] * divisor(*totals) for totals in _PROBES])
    if not (c[0] > 0 and np.allclose(c, c[0], rtol=_FORM_RTOL, atol=0)):
        raise InputError(f"rates.fertility: {example} needs it to be {form}, with a constant c > 0.")
    return float(c[0]), *_residence(model, values)


def _steady(model: Model, params: Params, state: Given, extinct: bool = False) -> tuple[float, float]:
    """J and A, checked against (6) and (8)."""
    juveniles, adults = totals_at(model, params, state, ["J", "A"], "Change the parameters.")
    if extinct and juveniles == adults == 0:
        return 0.0, 0.0
    if not (0 <= juveniles < math.inf and 0 < adults < math.inf):
        raise InputError(f"state: J is {juveniles:g} and A is {adults:g}. Give an equilibrium with adults in it.")
    life = life_at(model, params, juveniles, adults)
    number, grown, offspring = (life.total(w * life.density()) for w in (1, life["adult"], life["fertility"]))
    if not np.allclose([offspring, grown / number * (juveniles + adults) / adults], 1, balance_tolerance(), 0):
        raise InputError(
            f"state: J = {juveniles:g}, A = {adults:g} is not an equilibrium: R is {offspring:.6g}, and the share of "
            f"adults would be {grown / number:.6g}. Take the totals from jaxpop.equilibria, unrounded."
        )
    return juveniles, adults
