"""The results of Iannelli and Ripoll for `jaxpop.models.two_sex`, from the paper's own equations.

The model may have one mortality, or one for each sex.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.typing import ArrayLike

from jaxpop.core.model import Given, Model, Params
from jaxpop.errors import InputError, SolverError
from jaxpop.papers._renewal.amplitude import birth_amplitude
from jaxpop.papers._renewal.equation import RTOL, Renewal, Solution
from jaxpop.papers._renewal.fixed_rates import Factor, StageRates
from jaxpop.papers._shared.arguments import balance_tolerance, checked, checked_times, each_number, totals_at
from jaxpop.papers._shared.piecewise import tabulate

__all__ = ["amplitude", "characteristic", "joint_rates", "profile_form", "renewal", "threshold"]

# The search for the peak of mating × competition, in log S.
_LOG_RANGE, _SAMPLES = (-140, 140), 8192
_ZOOMS, _ZOOM_SAMPLES = 3, 257
_UNBOUNDED = 1e30  # a peak above this is taken to have no bound
_DIED_OUT = 1e-6  # a population below this share of its founders has lost its profile in the solver's error
_ROUNDING = 1e-14  # an end of the search that is within this share of the peak is the peak
_NEARLY_CONVERGED = 10  # times rtol. Only below it is the total's own error measured, and its dying out believed


class Threshold(NamedTuple):
    """The least `R0` that allows an equilibrium, and the totals of the one that appears there."""

    R0: float
    S: float
    P: float


class ProfileForm(NamedTuple):
    """The state of (16) over time. The density is exp(log_total) × profile."""

    log_total: Float[np.ndarray, " time"]  # the natural logarithm of P
    profile: Float[np.ndarray, "time age"]
    birth_rate: Float[np.ndarray, " time"]  # births / P
    male_share: Float[np.ndarray, " time"]  # S / P


def threshold(model: Model, params: Given = None) -> Threshold:
    """1 / M of (29). Without competition it is 1, and the equilibrium comes in from infinity."""
    model, values = checked(model, params, "two_sex")
    _, males, everyone = _transforms(model, values)
    if not males > 0:
        raise InputError("rates.male_fraction: there are no males at any age, so (29) is undefined. Add some.")
    mating, competition = (Factor(model, values, name) for name in ("mating", "competition"))

    def product(logs: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
        return np.nan_to_num(mating(np.exp(logs)) * competition(np.exp(logs) * everyone / males), nan=-np.inf)

    logs = np.linspace(*_LOG_RANGE, _SAMPLES)
    products = product(logs)
    if not 0 < products.max() < _UNBOUNDED:
        raise InputError("rates.mating: mating × competition must be positive somewhere, and bounded. Keep both to 1.")
    ends = products[np.isfinite(products)][[0, -1]]
    for end, size in zip(ends, (0.0, math.inf), strict=True):
        if end >= products.max() * (1 - _ROUNDING):
            return Threshold(float(1 / end), size, size)
    for _ in range(_ZOOMS):
        best = np.clip(products.argmax(), 1, logs.size - 2)
        logs = np.linspace(logs[best - 1], logs[best + 1], _ZOOM_SAMPLES)
        products = product(logs)
    size = math.exp(logs[products.argmax()])
    return Threshold(float(1 / products.max()), size, float(size * everyone / males))


def characteristic(
    model: Model, params: Given, root: ArrayLike, state: Given = None
) -> Complex[np.ndarray, "..."] | complex:
    """1 minus the right side of (30). It is zero at each characteristic root. `root` may be complex, and an array.

    `state` is an equilibrium, as a dict with "S" such as the `totals` of `jaxpop.stability`. By default it is the
    largest.
    """
    model, values = checked(model, params, "two_sex")
    lifetime = _transforms(model, values)
    offspring, males, everyone = lifetime
    size = _males_at(model, values, state)
    total = size * everyone / males
    mating, competition = (Factor(model, values, name) for name in ("mating", "competition"))
    if not abs((balance := offspring * mating(size) * competition(total)) - 1) < balance_tolerance():
        raise InputError(
            f"state: S = {size:g} is not an equilibrium, since R0 × mating × competition is {balance:.6g}. Take the "
            "totals from jaxpop.equilibria, unrounded."
        )
    by_males = offspring * size * mating.slope(size) * competition(total)
    by_crowding = offspring * total * mating(size) * competition.slope(total)
    weights = np.array([1, by_males, by_crowding]) / lifetime
    return each_number(lambda root: 1 - weights @ _transforms(model, values, root), complex, root=root)


def renewal(
    model: Model, params: Given, times: ArrayLike, *, rtol: float = RTOL
) -> dict[str, Float[np.ndarray, " time"]]:
    """Solve the renewal system (8), with competition if the model has it. Gives "births", "P" and "S" at `times`."""
    model, values = checked(model, params, "two_sex")
    at = checked_times(model, times)
    totals = Renewal(model, values, at[-1] or 1.0).solve(at, rtol).totals()
    return {name: totals[name] for name in model.outputs}


def profile_form(model: Model, params: Given, times: ArrayLike, ages: ArrayLike, *, rtol: float = RTOL) -> ProfileForm:
    """The age profile and the logarithm of the total, the unknowns of (16). They stay finite however long growth lasts.

    `rtol` bounds the relative error of the total, and does not cover the profile.
    """
    model, values = checked(model, params, "two_sex")
    at, positions = checked_times(model, times), np.atleast_1d(each_number(float, float, ages=ages))
    if positions.ndim > 1:
        raise InputError("ages: give one list of ages.")
    system = Renewal(model, values, at[-1] or 1.0)
    if not (founders := system.exact_forcing(np.zeros(1))[0, system.names.index("P")]) > 0:
        raise InputError("initial: the population is empty, so it has no profile. Give it some individuals.")

    def log_total(solution: Solution) -> Float[np.ndarray, " time"]:
        logs = np.log(np.maximum(solution.scaled["P"], 1e-300)) + solution.log_scale
        if (gone := logs < math.log(_DIED_OUT * founders)).any():
            raise SolverError(
                f"The population has all but died out by time {at[gone][0]:g}, and its profile is lost in rounding. "
                "Stop sooner, or use renewal."
            )
        return logs

    def distance(fine: Solution, coarse: Solution) -> float:
        error = fine.distance(coarse)
        if error > _NEARLY_CONVERGED * rtol:
            return error
        return max(error, abs(log_total(fine) - log_total(coarse)).max())

    solution = system.solve(at, rtol, distance)
    births, males, total = (solution.scaled[name] for name in ("births", "S", "P"))
    profile = system.density(solution, at, positions) / total[:, None]
    return ProfileForm(log_total(solution), profile, births / total, males / total)


def amplitude(model: Model, params: Given = None, *, rtol: float = RTOL) -> float:
    """b0 of (24): from the model's initial state, births approach b0 exp(growth_rate × t).

    With α the growth rate and g the births lost for want of mates, b0 = (F̂(α) − ĝ(α)) / ∫ a K(a) exp(−α a) da.
    """
    model, values = checked(model, params, "two_sex")
    competition = Factor(model, values, "competition")
    if not np.allclose(competition(10.0 ** np.arange(-10, 30)), 1, rtol=1e-12, atol=0):
        raise InputError("rates.competition: (24) is for growth without competition. Set it to 1.")
    return birth_amplitude(model, values, rtol)[0]


def joint_rates(model: Model, params: Given, ages: ArrayLike) -> dict[str, Float[np.ndarray, "*age"]]:
    """Section 2, case ii: the `male_fraction`, `mortality` and `fertility` that follow from rates given by sex."""
    model, values = checked(model, params, "two_sex")
    if "males" not in model.stages:
        raise InputError("this is for a model with rates by sex. Give male_mortality and female_mortality.")
    at = np.asarray(each_number(float, float, ages=ages))
    if not ((at >= 0) & (at < values["max_age"])).all():
        raise InputError("ages: each must be at least 0, and below max_age.")
    males, females = (StageRates(model, values, sex) for sex in ("males", "females"))
    end = float(at.max(initial=0)) or min(1.0, males.length / 2)
    edges = np.unique(np.minimum([*males.edges, *females.edges], end))
    excess = tabulate(lambda a: males.rates(a)["mortality"] - females.rates(a)["mortality"], edges, largest=1)
    with np.errstate(divide="ignore", over="ignore"):
        fraction = 1 / (1 + np.exp(np.log(females.share) - np.log(males.share) + excess.columns(0).integral()(at)))
    male, female = males.rates(at), females.rates(at)
    return {
        "male_fraction": fraction,
        "mortality": fraction * male["mortality"] + (1 - fraction) * female["mortality"],
        "fertility": (1 - fraction) * female["offspring"],
    }


def _transforms(model: Model, params: Params, root: complex = 0.0) -> Inexact[np.ndarray, "3"]:
    """The Laplace transforms of β Π, σ Π and Π."""
    stages = (StageRates(model, params, name) for name in model.stages)
    return np.sum([stage.transforms(("offspring", "S", "P"), root) for stage in stages], 0)


def _males_at(model: Model, params: Params, state: Given) -> float:
    (size,) = totals_at(model, params, state, ["S"], "Raise R0 above the threshold.")
    if not 0 < size < math.inf:
        raise InputError(f"state: S is {size:g}, but (30) is for an equilibrium with males. Give one.")
    return size
