"""The singular strategies of adaptive dynamics: where selection turns, and whether evolution stops there.

With W(y, x) the fitness of a mutant y among residents x, they are the roots of ∂W/∂y at y = x. A scan brackets them,
and Brent's method closes in. One is evolutionarily stable if ∂W/∂y falls through 0 as y alone rises.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from jaxpop.analysis.evolution.resident import Fitness, NoResident, Resident, require_trait
from jaxpop.core.model import Given, Model
from jaxpop.core.validity import complete
from jaxpop.errors import InputError, SolverError
from jaxpop.numerics.precision import by_precision

_LOGARITHMIC_RANGE = 20  # a range whose ends differ by a larger factor is scanned in the logarithm
_LEAST_SCALE = 100  # a range that holds 0 measures steps against at least this part of its width
_BISECTIONS = 6  # towards where the resident ceases to exist. Each costs a search for equilibria
_SAME_RESIDENT = 1e-2  # if P differs by more across a root, the resident has leapt to another branch
_ERROR_MARGIN = 10  # a slope has a sign only if it is so many times its estimated error
_SMOOTH = 0.05  # curvatures from two steps that differ by more show a corner

# In float64 and in float32, relative to the trait.
_ROOT_TOLERANCE = (1e-9, 1e-5)
_LEAST_SLOPE = (1e-9, 1e-4)  # less is rounding
_CURVATURE_STEP = (1e-4, 2e-2)  # a longer step feels higher derivatives, and a shorter one the slopes' error


@dataclass(frozen=True)
class SingularStrategy:
    """A value of a trait at which selection changes direction.

    It is `evolutionarily_stable` if no nearby mutant invades it (None if they are too nearly neutral to call), and
    `convergence_stable` if selection leads towards it. One that is only the second is a branching point.
    `curvature` is the second derivative of fitness by the mutant's trait, and NaN where fitness has a corner.
    """

    value: float
    evolutionarily_stable: bool | None
    convergence_stable: bool
    curvature: float
    totals: dict[str, float]  # of the resident


def singular_strategies(
    model: Model,
    params: Given,
    trait: str,
    range: tuple[float, float],
    *,
    samples: int = 17,
    equilibrium: int | None = None,
    species: str | None = None,
) -> list[SingularStrategy]:
    """The values of a trait, in rising order, at which the selection gradient changes sign.

    The range is scanned at `samples` values, and more closely where the resident ceases to exist. Two strategies
    between neighbouring samples hide each other. `equilibrium` and `species` are as in `invasion_fitness`.
    """
    try:
        low, high = map(float, range)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"range is {range!r}. Give two finite numbers, the smaller first.")
    if not isinstance(samples, int) or samples < 2:
        raise InputError(f"samples is {samples!r}. Give a whole number of at least 2.")
    complete(model, params)
    require_trait(model, {**(params or {}), trait: low}, trait)

    def scale(value: float) -> float:
        return abs(value) if low * high > 0 else max(abs(value), (high - low) / _LEAST_SCALE)

    @cache
    def resident(value: float) -> Resident:
        return Resident(model, {**(params or {}), trait: value}, equilibrium, species)

    @cache
    def gradient(value: float) -> Fitness:
        return resident(value).fitness({}, trait)

    @cache
    def direction(value: float) -> float:
        """1, −1, 0 where selection is lost in the error, or NaN with no resident."""
        try:
            return _sign(gradient(value), scale(value))
        except NoResident:
            return math.nan

    grid = (np.geomspace if low > 0 and high > _LOGARITHMIC_RANGE * low else np.linspace)(low, high, samples).tolist()
    grid = sorted({*grid, *(value for pair in pairwise(grid) for value in _towards_the_end(direction, *pair))})
    if all(math.isnan(direction(value)) for value in grid):
        raise InputError(f"there is no resident at any sampled {trait} from {low:g} to {high:g}. Change the range.")
    if not any(abs(direction(value)) == 1 for value in grid):
        raise InputError(f"{trait} is neutral from {low:g} to {high:g}: it does not change a mutant's fitness.")
    found = []
    for left, right in pairwise(value for value in grid if direction(value) != 0):
        if direction(left) * direction(right) == -1:
            width = by_precision(*_ROOT_TOLERANCE) * min(scale(left), scale(right))
            try:
                value, beyond = _sign_change(lambda value: gradient(value).slope, left, right, width)
            except NoResident:
                raise SolverError(
                    f"The resident vanishes somewhere between {trait} = {left:g} and {right:g}. Raise samples."
                ) from None
            # Where the resident leaps to another branch, selection turns with no singular strategy.
            if math.isclose(resident(value).totals["P"], resident(beyond).totals["P"], rel_tol=_SAME_RESIDENT):
                found.append(_classify(resident(value), trait, scale(value), direction(left) > 0))
    return found


def _sign_change(function: Callable[[float], float], left: float, right: float, width: float) -> tuple[float, float]:
    """Where a function changes sign, and the nearest point at which it was seen to have the other sign."""
    from scipy.optimize import brentq

    seen: dict[float, float] = {}
    root = brentq(lambda x: seen.setdefault(x, function(x)), left, right, xtol=width, maxiter=200)
    return root, min((x for x in seen if seen[x] * seen[root] <= 0), key=lambda x: abs(x - root))


def _sign(fitness: Fitness, scale: float) -> float:
    noise = _ERROR_MARGIN * fitness.slope_error + by_precision(*_LEAST_SLOPE) / scale
    return float(np.sign(fitness.slope)) if abs(fitness.slope) > noise else 0.0


def _towards_the_end(direction: Callable[[float], float], left: float, right: float) -> Iterator[float]:
    """Values that close in on where the resident ceases to exist, if it does so between these two."""
    if math.isnan(direction(left)) != math.isnan(direction(right)):
        for _ in range(_BISECTIONS):
            yield (middle := (left + right) / 2)
            same = math.isnan(direction(middle)) == math.isnan(direction(left))
            left, right = (middle, right) if same else (left, middle)


def _classify(resident: Resident, trait: str, scale: float, attracts: bool) -> SingularStrategy:
    step = scale * by_precision(*_CURVATURE_STEP)
    sides, nearer = resident.beside(trait, step), resident.beside(trait, step / 2)
    value = float(resident.params[trait])
    if len(sides) < 2:
        return SingularStrategy(value, None, attracts, math.nan, resident.totals)
    below, above = (_sign(side, scale) for side in sides)
    is_invaded, is_peak = below < 0 or above > 0, below > 0 > above
    stable = False if is_invaded else True if is_peak else None
    wide, narrow = (sides[1].slope - sides[0].slope) / (2 * step), (nearer[1].slope - nearer[0].slope) / step
    smooth = stable is None or math.isclose(wide, narrow, rel_tol=_SMOOTH)
    return SingularStrategy(value, stable, attracts, narrow if smooth else math.nan, resident.totals)
