"""Invasion fitness, selection gradients and singular strategies, for any parameter of any model."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpop.analysis.balance import Balance
from jaxpop.analysis.equilibrium import MAX_EQUILIBRIA
from jaxpop.analysis.mutant import Mutant, birth_law, world_of
from jaxpop.analysis.pure import GENEROUS, on_host
from jaxpop.analysis.quadrature import Quadrature, accepted_error, fit_mesh
from jaxpop.analysis.stability import steady_kernel
from jaxpop.core.model import Model
from jaxpop.core.validity import admissible, complete, require_plain, require_success
from jaxpop.errors import InputError, ModelWarning, SolverError, suggest
from jaxpop.numerics import panels
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.precision import by_precision
from jaxpop.status import Status

_PLAIN = "invasion analysis. Call it with plain numbers; selection_gradient gives the derivatives"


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


class _Fitness(NamedTuple):
    value: float
    slope: float
    slope_error: float


class _NoResident(InputError):
    pass


@lru_cache(maxsize=8)
def _steady_states(model: Model, values: tuple[tuple[str, float], ...], dtype: np.dtype) -> tuple:
    """The search costs far more than a mutant does, and one resident is usually asked several questions."""
    params: Any = {name: np.asarray(value, dtype) for name, value in values}
    return on_host(steady_kernel, model, params, max_equilibria=MAX_EQUILIBRIA)


class _Resident:
    """An equilibrium, ready to be invaded."""

    def __init__(
        self, model: Model, params: Mapping[str, Any] | None, equilibrium: int | None, species: str | None
    ) -> None:
        self._model, self.params = model, values = complete(model, params)
        require_plain(values, _PLAIN)
        self._flux = flux = _flux_of(model, species)
        if equilibrium is not None and (isinstance(equilibrium, bool) or not isinstance(equilibrium, int | np.integer)):
            raise InputError(f"equilibrium is {equilibrium!r}. Give its index among the equilibria, by rising P.")
        numbers = tuple((name, float(value)) for name, value in values.items())
        found, status, self._quadrature = _steady_states(model, numbers, jnp.result_type(float))
        require_success(status, model, values)
        slot = _choose(found.totals[flux][found.populated], equilibrium, flux)
        self.totals = {name: float(found.totals[name][slot]) for name in model.outputs}
        equations, state = self._quadrature.equations(Balance, model.steady, values), found.states[slot]
        halved = {name: panels.cut(marks) for name, marks in found.meshes.items()}
        with np.errstate(all="ignore"):
            self._worlds = [world_of(model.steady, state, equations.survey(state, m)) for m in (found.meshes, halved)]
        self._require_descent()
        if model.hierarchies and not abs(self.fitness({}).value - 1) < 4 * accepted_error():
            raise SolverError(
                "Residents gather at one size, where growth stops, so a mutant's rank among them is undefined. "
                "Let growth stay positive, or mortality rise, towards that size."
            )

    def _require_descent(self) -> None:
        values, parents = self._worlds[1].values, self._model.parents[self._flux]
        for name in parents:
            if not values[name] > 0:
                raise InputError(f"parents: the resident's '{name}' is {values[name]:g}, so it passes on no genes.")
        childless = values | dict.fromkeys(parents, np.zeros((), values[self._flux].dtype))
        if HOST.call(birth_law, (self._model.steady, self._flux), self.params, childless) > 0:
            raise InputError(
                f"there are births even with no {' or '.join(parents)}, so lifetime output does not decide invasion. "
                "Remove the immigration, or name in `parents` the integrals that newborns descend from."
            )

    def fitness(self, changes: Mapping[str, Any], trait: str | None = None) -> _Fitness:
        """Of one mutant, on the simplest quadrature whose halving changes neither the value nor the slope."""
        model, values = complete(self._model, self.params | dict(changes))
        if not HOST.call(admissible, model.steady, values):
            require_success(Status.INVALID_PARAMETERS, model, values)
        scale = (abs(float(values[trait])) or 1.0) if trait else 1.0
        ladder = [Quadrature(stalls=stalls, on_host=True) for stalls in sorted({self._quadrature.stalls, True})]
        for quadrature in [*ladder, Quadrature(GENEROUS, on_host=True)]:
            mutant: Any = Mutant(model.steady, self._flux, quadrature.stalls, values, self.params, self._worlds[1])
            every = quadrature.meshes(mutant.model)
            own = {stage: marks for stage, marks in every.items() if model.species_of(stage) == self._flux}
            with np.errstate(all="ignore"):
                meshes, errors = fit_mesh(quadrature, mutant, mutant.point, own)
                rough, fine = (
                    mutant.fitness(trait, world, {name: panels.cut(marks, share) for name, marks in meshes.items()})
                    for world, share in zip(self._worlds, (0.0, 0.5), strict=True)
                )
                error = abs(fine - rough)
            allowed = accepted_error() * np.array([abs(fine[0]), 10 * (abs(fine[1]) + abs(fine[0]) / scale)])
            if errors.total <= accepted_error() and np.isfinite(fine).all() and (error <= allowed).all():
                return _Fitness(float(fine[0]), float(fine[1]), float(error[1]))
        status = Status.INACCURATE if np.isfinite(fine).all() else Status.NOT_FINITE
        which = ", ".join(f"{name} = {values[name]:g}" for name in changes) or "the resident's parameters"
        raise SolverError(f"The fitness of a mutant with {which} could not be found. {status.message}")

    def beside(self, trait: str, step: float) -> list[_Fitness]:
        """The mutants a step below and above the resident, where the model allows them."""
        changes = [{trait: self.params[trait] + shift} for shift in (-step, step)]
        allowed = [each for each in changes if HOST.call(admissible, self._model.steady, self.params | each)]
        return [self.fitness(each, trait) for each in allowed]


def _flux_of(model: Model, species: str | None) -> str:
    if species is None and len(model.births) > 1:
        raise InputError(f"the model has several species. Give `species`, one of: {', '.join(model.births)}.")
    flux = next(iter(model.births)) if species is None else species
    if flux not in model.births:
        raise InputError(f"species: no birth flux is named {flux!r}. {suggest(str(flux), model.births)}")
    if not model.parents.get(flux):
        raise InputError(
            f"the model does not say whom the newborns of '{flux}' descend from. Give it a fertility, or name in "
            "`parents` the integrals through which genes are passed on."
        )
    for name in set(model.parents[flux]) - model.integrals.keys():
        raise InputError(f"parents: '{name}' is not an integral. {suggest(name, model.integrals)}")
    return flux


def _choose(births: np.ndarray, equilibrium: int | None, flux: str) -> int:
    present = np.flatnonzero(births > 0)
    if not present.size:
        raise _NoResident(f"no equilibrium has positive {flux}, so there is no resident. Change the parameters.")
    if equilibrium is None:
        return int(present[-1])
    if not -births.size <= equilibrium < births.size or equilibrium % births.size not in present:
        raise _NoResident(f"equilibrium is {equilibrium}, but those with positive {flux} are {present.tolist()}.")
    return equilibrium % births.size


def _require_trait(model: Model, params: Mapping[str, Any] | None, trait: Any) -> None:
    model, values = complete(model, params)
    require_plain(values, _PLAIN)
    if not isinstance(trait, str) or trait not in values:
        raise InputError(f"the model has no parameter {trait!r}. {suggest(str(trait), values)}")
    if np.isinf(values[trait]):
        raise InputError(f"parameters.{trait}: an infinite value has no gradient. Give a finite one.")


def invasion_fitness(
    model: Model,
    params: Mapping[str, Any] | None,
    mutant: Mapping[str, Any],
    *,
    equilibrium: int | None = None,
    species: str | None = None,
) -> Any:
    """The lifetime success of a rare mutant among residents at equilibrium. It invades if this is above 1.

    It is the mean, over the model's `parents`, of the mutant's lifetime output relative to the resident's, times any
    direct effect of its parameters on the birth law. The resident's stability is not checked.

    Args:
        params: The resident's parameters, replacing some or all of the model's own.
        mutant: The parameters in which the mutant differs. Arrays broadcast, and give an array of fitnesses.
        equilibrium: The resident's index in `equilibria`. By default, the one of largest P that holds the species.
        species: The birth flux that the mutant belongs to, where there are several.
    """
    if not isinstance(mutant, Mapping):
        raise InputError('mutant must be a dict of the parameters in which it differs, such as {"b": 6.0}.')
    require_plain(dict(mutant), _PLAIN)
    try:
        arrays = dict(zip(mutant, np.broadcast_arrays(*mutant.values()), strict=True))
    except ValueError:
        raise InputError("mutant: the arrays do not broadcast together. Give them one shape.") from None
    fitness = np.empty(np.broadcast_shapes(*(array.shape for array in arrays.values())))
    resident = _Resident(model, params, equilibrium, species)
    for index in np.ndindex(fitness.shape):
        fitness[index] = resident.fitness({name: array[index] for name, array in arrays.items()}).value
    return fitness if fitness.ndim else float(fitness)


def selection_gradient(
    model: Model,
    params: Mapping[str, Any] | None,
    traits: str | Sequence[str],
    *,
    equilibrium: int | None = None,
    species: str | None = None,
) -> Any:
    """The derivative of `invasion_fitness` by the mutant's trait, where the mutant equals the resident.

    One name gives a number, and a list of names a dict. Where fitness has a corner the derivative is one-sided, and
    a warning says so.
    """
    names = list(traits) if isinstance(traits, Sequence) and not isinstance(traits, str) else [traits]
    for name in names:
        _require_trait(model, params, name)
    resident = _Resident(model, params, equilibrium, species)
    gradient = {name: resident.fitness({}, name).slope for name in names}
    for name, slope in gradient.items():
        scale = abs(float(resident.params[name])) or 1.0
        sides = [each.slope for each in resident.beside(name, scale * by_precision(1e-8, 1e-4))]
        if np.ptp([slope, *sides]) > by_precision(1e-4, 1e-2) * (abs(slope) + 1 / scale):
            warnings.warn(
                f"fitness has a corner at {name} = {resident.params[name]:g}, with slopes "
                f"{' and '.join(f'{side:.4g}' for side in sides)} beside it. The gradient holds on one side at most.",
                ModelWarning,
                stacklevel=2,
            )
    return gradient[traits] if isinstance(traits, str) else gradient


def singular_strategies(
    model: Model,
    params: Mapping[str, Any] | None,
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
    _require_trait(model, {**(params or {}), trait: low}, trait)

    def scale(value: float) -> float:
        return abs(value) if low * high > 0 else max(abs(value), (high - low) / 100)

    @cache
    def resident(value: float) -> _Resident:
        return _Resident(model, {**(params or {}), trait: value}, equilibrium, species)

    @cache
    def gradient(value: float) -> _Fitness:
        return resident(value).fitness({}, trait)

    @cache
    def direction(value: float) -> float:
        """1, −1, 0 where selection is lost in the error, or NaN with no resident."""
        try:
            return _sign(gradient(value), scale(value))
        except _NoResident:
            return math.nan

    grid = (np.geomspace if low > 0 and high > 20 * low else np.linspace)(low, high, samples).tolist()
    grid = sorted({*grid, *(value for pair in pairwise(grid) for value in _towards_the_end(direction, *pair))})
    if all(math.isnan(direction(value)) for value in grid):
        raise InputError(f"there is no resident at any sampled {trait} from {low:g} to {high:g}. Change the range.")
    if not any(abs(direction(value)) == 1 for value in grid):
        raise InputError(f"{trait} is neutral from {low:g} to {high:g}: it does not change a mutant's fitness.")
    found = []
    for left, right in pairwise(value for value in grid if direction(value) != 0):
        if direction(left) * direction(right) == -1:
            width = by_precision(1e-9, 1e-5) * min(scale(left), scale(right))
            try:
                value, beyond = _sign_change(lambda value: gradient(value).slope, left, right, width)
            except _NoResident:
                raise SolverError(
                    f"The resident vanishes somewhere between {trait} = {left:g} and {right:g}. Raise samples."
                ) from None
            # Where the resident leaps to another branch, selection turns with no singular strategy.
            if math.isclose(resident(value).totals["P"], resident(beyond).totals["P"], rel_tol=1e-2):
                found.append(_classify(resident(value), trait, scale(value), direction(left) > 0))
    return found


def _sign_change(function: Callable[[float], float], left: float, right: float, width: float) -> tuple[float, float]:
    """Where a function changes sign, and the nearest point at which it was seen to have the other sign."""
    from scipy.optimize import brentq

    seen: dict[float, float] = {}
    root = brentq(lambda x: seen.setdefault(x, function(x)), left, right, xtol=width, maxiter=200)
    return root, min((x for x in seen if seen[x] * seen[root] <= 0), key=lambda x: abs(x - root))


def _sign(fitness: _Fitness, scale: float) -> float:
    noise = 10 * fitness.slope_error + by_precision(1e-9, 1e-4) / scale
    return float(np.sign(fitness.slope)) if abs(fitness.slope) > noise else 0.0


def _towards_the_end(direction: Callable[[float], float], left: float, right: float) -> Iterator[float]:
    """Values that close in on where the resident ceases to exist, if it does so between these two."""
    if math.isnan(direction(left)) != math.isnan(direction(right)):
        for _ in range(6):
            yield (middle := (left + right) / 2)
            same = math.isnan(direction(middle)) == math.isnan(direction(left))
            left, right = (middle, right) if same else (left, middle)


def _classify(resident: _Resident, trait: str, scale: float, attracts: bool) -> SingularStrategy:
    step = scale * by_precision(1e-4, 2e-2)
    sides, nearer = resident.beside(trait, step), resident.beside(trait, step / 2)
    value = float(resident.params[trait])
    if len(sides) < 2:
        return SingularStrategy(value, None, attracts, math.nan, resident.totals)
    below, above = (_sign(side, scale) for side in sides)
    stable = False if below < 0 or above > 0 else True if below > 0 > above else None
    wide, narrow = (sides[1].slope - sides[0].slope) / (2 * step), (nearer[1].slope - nearer[0].slope) / step
    smooth = stable is None or math.isclose(wide, narrow, rel_tol=0.05)
    return SingularStrategy(value, stable, attracts, narrow if smooth else math.nan, resident.totals)
