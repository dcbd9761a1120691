"""The results of Calsina and Ripoll (2007) for `jaxpop.models.hermaphrodite`, from the paper's own equations.

An equilibrium is a dict of its births, P, F and M. Under protandry the males are the first sex in every formula.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache, cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxpop.core.model import Given, Model, Params
from jaxpop.errors import InputError, SolverError
from jaxpop.papers._shared.arguments import checked, each_number
from jaxpop.papers._shared.resolved_life import Diverges, resolve
from jaxpop.papers.calsina_ripoll._life import (
    ages_of,
    is_protandrous,
    largest,
    life_at,
    outputs,
    rates_at,
    replacement,
    roots_in,
)
from jaxpop.papers.calsina_ripoll._linear_chain import linear_chain

__all__ = [
    "bounds",
    "characteristic",
    "equilibria",
    "equilibrium_without_competition",
    "extinction_conditions",
    "invasion_fitness",
    "linear_chain",
    "unbeatable_age",
    "unstable_root",
]

_SIZES = np.append(0, np.geomspace(1e-12, 1e16, 85))  # values of P at which the rates are sampled
_SIZE_ZOOMS = 6  # each closes in on an extreme fourfold
_NEUTRAL = 1e-7  # a mutant whose fitness is this near 1 is within the quadrature's error of the resident
_ROUNDING = 1e-15  # of 1 − sex_change

T = TypeVar("T")


class Bounds(NamedTuple):
    """Bounds (12). Every equilibrium has lowest ≤ P ≤ highest, and there is none if mean_age < least_mean_age."""

    lowest: float  # the larger of μ0 / k1 and 1 / (k1 mean_age)
    highest: float  # K
    mean_age: float  # E[X], the expected age at sex change
    least_mean_age: float  # 1 / k2. It is 0 under protandry, where an early change leaves plenty of females


class Extinction(NamedTuple):
    """Proposition 4. A population dies out if it starts with P `below` μ0 / k1, and `always` if k2 < μ0."""

    below: float
    always: bool


def equilibria(model: Model, params: Given = None) -> list[dict[str, float]]:
    """The solutions of (11), by rising P. Sizes from 1e-12 to 1e16 are searched."""
    return _equilibria(*checked(model, params, "hermaphrodite"))


def equilibrium_without_competition(model: Model, params: Given = None) -> dict[str, float] | None:
    """The equilibrium (14) with every rate held at P = 0, or None if R0 ≤ 1. It is unstable (theorem 5)."""
    model, values = checked(model, params, "hermaphrodite")
    life, male, eggs, sperm = outputs(model, values, 0.0)
    surplus = eggs * sperm - values["handling_time"] * male
    return _totals(life / surplus, life, male) if surplus > 0 else None


def characteristic(model: Model, params: Given, root: ArrayLike) -> Complex[np.ndarray, "..."] | complex:
    """1 minus the right side of (17): zero at each characteristic root of the equilibrium without competition."""
    model, values = checked(model, params, "hermaphrodite")
    if equilibrium_without_competition(model, values) is None:
        raise InputError("R0 is at most 1, so there is no equilibrium without competition. Change the parameters.")
    _, _, eggs, sperm = outputs(model, values, 0.0)
    weights = np.array([0, -values["handling_time"] / (eggs * sperm), 1 / eggs, 1 / sperm])
    return each_number(lambda root: 1 - weights @ outputs(model, values, 0.0, root), complex, root=root)


def unstable_root(model: Model, params: Given = None) -> float:
    """A positive root of (17), which theorem 5 promises."""
    from scipy.optimize import brentq

    def gap(root: float) -> float:
        return float(characteristic(model, params, root).real)

    high = 1.0
    while gap(high) <= 0:
        high *= 4
    while gap(high / 4) > 0:
        high /= 4
    return brentq(gap, high / 4, high, xtol=1e-300, rtol=1e-12)


def bounds(model: Model, params: Given = None) -> Bounds:
    """The region (12) that holds every equilibrium. The extremes of the rates are found by sampling."""
    model, values = checked(model, params, "hermaphrodite")
    limits, mean_age = _limits(model, values), _mean_age(model, values)
    lowest = _quotient(max(limits.mu0, _quotient(1, mean_age)), limits.k1)
    return Bounds(lowest, limits.capacity, mean_age, 0.0 if is_protandrous(model) else _quotient(1, limits.k2))


def extinction_conditions(model: Model, params: Given = None) -> Extinction:
    """The two sufficient conditions of proposition 4. The extremes of the rates are found by sampling."""
    limits = _limits(*checked(model, params, "hermaphrodite"))
    return Extinction(_quotient(limits.mu0, limits.k1), limits.k2 < limits.mu0)


def invasion_fitness(
    model: Model, params: Given, mutant: Mapping[str, ArrayLike], *, equilibrium: int = -1
) -> Float[np.ndarray, "..."] | float:
    """Section 8: the mean of a rare mutant's lifetime female and male output, each relative to the resident's.

    `mutant` holds the parameters in which it differs, as numbers or arrays. `equilibrium` picks the resident among
    `equilibria`. For a mutant `handling_time`, and for gradients, use `jaxpop.invasion_fitness`.
    """
    model, values = checked(model, params, "hermaphrodite")
    if not isinstance(mutant, Mapping) or not mutant or "handling_time" in mutant:
        raise InputError('mutant must be a dict of parameters other than handling_time, such as {"mean_age": 3}.')
    total = _pick(_equilibria(model, values), equilibrium)["P"]
    usual = outputs(model, values, total)[2:]

    def fitness(*changed: float) -> float:
        own = checked(model, values | dict(zip(mutant, changed, strict=True)), "hermaphrodite")
        return np.mean(outputs(*own, total)[2:] / usual)

    return each_number(fitness, float, **mutant)


def unbeatable_age(model: Model, params: Given = None, *, equilibrium: int = -1) -> dict[str, float]:
    """The one age at sex change that no other law can invade, under "age", and the equilibrium that it leads to.

    The model's own `sex_change` is ignored. `equilibrium` picks among such equilibria, by rising P. With rates that
    ignore age, the age is ln 2 / mortality. Where every single age can be invaded, this raises.
    """
    model, values = checked(model, params, "hermaphrodite")
    protandry = is_protandrous(model)

    def ratio(total: float) -> float:
        return replacement(total, values["handling_time"], *_best_change(model, values, total, protandry)[2])

    total = _pick(roots_in(ratio, *_limits(model, values).search_range), equilibrium)
    age, best_mutant, (life, male, _, _) = _best_change(model, values, total, protandry)
    if best_mutant > 1 + _NEUTRAL:
        raise InputError(
            f"no single age is unbeatable: at the best, {age:.4g}, a mutant has fitness {best_mutant:.4g}. "
            "The first sex gains on the second with age, so a mixed law or the other order of the sexes does better."
        )
    return {"age": age, **_totals(total, life, male)}


def _totals(total: float, life: float, male: float) -> dict[str, float]:
    births = float(total / life)
    return {"births": births, "P": float(total), "F": births * float(life - male), "M": births * float(male)}


def _equilibria(model: Model, params: Params) -> list[dict[str, float]]:
    def ratio(total: float) -> float:
        return replacement(total, params["handling_time"], *outputs(model, params, total))

    totals = roots_in(ratio, *_limits(model, params).search_range)
    return [_totals(total, *outputs(model, params, total)[:2]) for total in totals]


def _pick(found: list[T], index: object) -> T:
    if not isinstance(index, int) or not -len(found) <= index < len(found):
        raise InputError(f"equilibrium is {index!r}, but there are {len(found)} equilibria. Change it, or params.")
    return found[index]


def _quotient(top: float, bottom: float) -> float:
    return float(top / bottom) if bottom else math.inf


def _best_change(
    model: Model, params: Params, total: float, protandry: bool
) -> tuple[float, float, Float[np.ndarray, "4"]]:
    """The age that maximises the product of the two outputs, the fitness of its best mutant, and its `outputs`.

    No other age can be unbeatable, since a mean of two ratios is at least the root of their product.
    """
    from scipy.optimize import brentq

    sexes = ("fertility", "male_efficiency")[:: -1 if protandry else 1]
    life = life_at(model, params, total, weights=("everyone", *sexes))
    alive, early, late = (life[name] * life.density() for name in ("everyone", *sexes))
    before, after = life.cumulative(early), life.total(late) - life.cumulative(late)
    if not (before * after).max() > 0:
        return 0.0, 1.0, np.array([life.total(alive), 0.0, 0.0, 0.0])

    def slope(age: float) -> float:
        at = [life.interpolate(each, age) for each in (early, after, late, before)]
        return at[0] * at[1] - at[2] * at[3]

    ages, peak = np.concatenate([[0], life.x.ravel(), life.marks[-1:]]), np.argmax(before * after)
    if slope(ages[peak]) * slope(ages[peak + 2]) > 0:
        raise SolverError("The best age at sex change could not be located. Look for a very sharp rate.")
    age = brentq(slope, ages[peak], ages[peak + 2], xtol=1e-300, rtol=1e-14, maxiter=500)
    first, second, young = (life.interpolate(each, age) for each in (before, after, life.cumulative(alive)))
    best = max((before / first + after / second).max(), life.total(early) / first, life.total(late) / second) / 2
    whole = life.total(alive)
    return age, best, np.array([whole, young if protandry else whole - young, first, second])


def _mean_age(model: Model, params: Params) -> float:
    rates = rates_at(model, params, 0.0)

    def unchanged(x: Float[np.ndarray, "*x"]) -> dict[str, Float[np.ndarray, "*x"]]:
        share = 1 - rates(x)["sex_change"]
        return {"unchanged": np.where(share < _ROUNDING, 0, share)}

    try:
        life = resolve(unchanged, ages_of(model, params), lambda life: [life["unchanged"]])
    except Diverges:
        return math.inf
    return float(life.total(life["unchanged"]))


def _limits(model: Model, params: Params) -> "_Limits":
    return _sampled_limits(model, tuple((name, float(value)) for name, value in params.items()))


@lru_cache(maxsize=16)
def _sampled_limits(model: Model, values: tuple[tuple[str, float], ...]) -> "_Limits":
    return _Limits(model, dict(values))


class _Limits:
    """The constants of hypotheses 2 and 3: births ≤ k1 F M, births ≤ k2 F, and mortality ≥ μ0."""

    def __init__(self, model: Model, params: Params) -> None:
        edges, self._handling = ages_of(model, params), float(params["handling_time"])
        towards = np.concatenate([np.geomspace(1e-12, 1e-2, 20), np.linspace(0.02, 0.98, 200)])
        towards = np.concatenate([towards, 1 - towards[:20]])
        far = np.geomspace(1e-12, 1e15, 760)
        pieces = [a + (far if np.isinf(b) else (b - a) * towards) for a, b in pairwise(edges)]
        ages = np.unique(np.concatenate(pieces))

        @cache
        def extremes(total: float) -> tuple[float, float]:
            """The largest product of the fertilities, and the least mortality, at one size."""
            rates = rates_at(model, params, total)

            def rows(ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, "3 age"]:
                found = rates(ages)
                return np.array([found["fertility"], found["male_efficiency"], -found["mortality"]])

            eggs, sperm, gain = largest(rows, ages)
            return float(eggs) * float(sperm) if eggs > 0 and sperm > 0 else 0.0, -gain

        def over_sizes(function: Callable[[float], float]) -> float:
            return float(largest(lambda sizes: np.array([function(size) for size in sizes]), _SIZES, _SIZE_ZOOMS)[0])

        self._extremes = extremes
        self.k1 = over_sizes(lambda size: extremes(size)[0])
        self.mu0 = -over_sizes(lambda size: -extremes(size)[1])
        self.k2 = _quotient(self.k1, self._handling) if self.k1 else 0.0

    @cached_property
    def capacity(self) -> float:
        """K of (8): beyond it, the least mortality exceeds the most births per head."""
        from scipy.optimize import brentq

        def surplus(total: float) -> float:
            product, mortality = self._extremes(total)
            return product - self._handling * mortality

        def best(sizes: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
            seen.update((size, surplus(size)) for size in sizes)
            return np.array([seen[size] for size in sizes])

        seen: dict[float, float] = {}
        largest(best, _SIZES, _SIZE_ZOOMS)
        low = max((size for size, value in seen.items() if value > 0), default=None)
        if low is None or low == _SIZES[-1]:
            return 0.0 if low is None else math.inf
        return brentq(surplus, low, min(size for size in seen if size > low), xtol=1e-300, rtol=1e-12, maxiter=500)

    @property
    def search_range(self) -> tuple[float, float]:
        """The strip of (12), with room to spare."""
        low = float(np.clip(_quotient(self.mu0, self.k1) / 2, _SIZES[1], _SIZES[-1] / 4))
        return low, float(np.clip(2 * self.capacity, 4 * low, _SIZES[-1]))
