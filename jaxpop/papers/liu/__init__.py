"""The results of Liu (2017) for `jaxpop.models.juvenile_adult`, from the paper's own equations.

The paper's B(t) is the density of juveniles at the maturation size, not the births. Growth must stay positive up to
that size, as in the paper.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from jaxpop.analysis.demography.measures import growth_rate
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.positions import positions_for
from jaxpop.errors import InputError
from jaxpop.papers._renewal.amplitude import birth_amplitude
from jaxpop.papers._renewal.equation import RTOL, Renewal
from jaxpop.papers._renewal.fixed_rates import StageRates
from jaxpop.papers._shared.arguments import checked, checked_times, each_number
from jaxpop.papers._shared.piecewise import Piecewise, tabulate
from jaxpop.papers._shared.resolved_life import RULE
from jaxpop.papers.liu._lotka_roots import rightmost_roots

__all__ = ["amplitude", "asymptotic_profiles", "characteristic", "maturation", "renewal", "roots"]

_MOST_ROOTS = 100
_INSIDE = 1 - 1e-13  # a stage's rates are read just short of its end, where they may jump
_STALLED = 1e-10  # growth below this share of its peak counts as none
_UNDERFLOW = 750  # e-folds, past which a discount is below the smallest float
_JUST_BEFORE = 1 - 1e-9  # the share of the delay at which founders are counted, while they are still juveniles


class Maturation(NamedTuple):
    delay: float  # τ(s2), the time from birth
    survival: float  # the share of newborns who get there
    growth: float  # g(s2), which turns B into the flux of new adults


def maturation(model: Model, params: Given = None) -> Maturation:
    """How long the juvenile stage takes, who survives it, and how fast they leave it."""
    return _maturation(*checked(model, params, "juvenile_adult"))


def characteristic(model: Model, params: Given, root: ArrayLike) -> Complex[np.ndarray, "..."] | complex:
    """The left side of (4.2), 1 − exp(−root τ) K̂(root). At 0 it is 1 − R0. `root` may be complex, and an array."""
    model, values = checked(model, params, "juvenile_adult")
    (delay, survival, _), adults = _maturation(model, values), StageRates(model, values, "adults")

    def at(root: complex) -> complex:
        return 1 - survival * np.exp(-root * delay) * adults.transforms(["offspring"], root)[0]

    return each_number(at, complex, root=root)


def roots(model: Model, params: Given = None, count: int = 6) -> Complex[np.ndarray, " root"]:
    """The rightmost roots of (4.2), each with im ≥ 0. The first is real, and is the growth rate (theorem 4.1).

    None is skipped. Fewer than `count` are listed where the rest lie far to the left, or K̂ diverges there.
    """
    model, values = checked(model, params, "juvenile_adult")
    (delay, survival, _), adults = _maturation(model, values), StageRates(model, values, "adults")
    if not isinstance(count, int) or not 1 <= count <= _MOST_ROOTS:
        raise InputError(f"count is {count!r}. Give a whole number from 1 to {_MOST_ROOTS}.")
    if math.isnan(real_root := float(growth_rate(model, values))):
        raise InputError("there is no growth rate at these parameters, as when R0 is 0, so (4.2) has no real root.")

    def kernel(root: complex) -> tuple[Float[np.ndarray, " age"], Float[np.ndarray, " age"], Float[np.ndarray, " age"]]:
        life = adults.life(["offspring"], root)
        offspring = survival * life["offspring"] * life.density()
        return delay + life.x.ravel(), offspring.ravel(), (life.width * RULE.weights).ravel()

    return rightmost_roots(kernel, real_root, count)


def renewal(
    model: Model, params: Given, times: ArrayLike, *, rtol: float = RTOL
) -> dict[str, Float[np.ndarray, " time"]]:
    """Solve the delayed renewal system (3.6). Gives "B" and "M" at `times`, and also "births", "P", "J" and "A"."""
    model, values = checked(model, params, "juvenile_adult")
    at, (delay, survival, growth) = checked_times(model, times), _maturation(model, values)
    born = np.maximum(at - delay, 0)
    every = np.union1d(at, born)
    system = Renewal(model, values, at[-1] or 1.0)
    totals = system.solve(every, rtol).totals()
    just_before = delay * _JUST_BEFORE
    founders = system.lineages[0].founders(np.array(just_before), np.minimum(at, just_before))
    flux = np.where(at > delay, survival * totals["births"][np.searchsorted(every, born)], founders)
    return {"B": flux / growth} | {name: totals[name][np.searchsorted(every, at)] for name in model.outputs}


def amplitude(model: Model, params: Given = None, *, rtol: float = RTOL) -> float:
    """b0 of theorem 4.2: from the model's initial state, B(t) approaches b0 exp(growth_rate × t)."""
    model, values = checked(model, params, "juvenile_adult")
    delay, survival, growth = _maturation(model, values)
    births, rate = birth_amplitude(model, values, rtol)
    return births * survival * math.exp(-rate * delay) / growth


def asymptotic_profiles(
    model: Model, params: Given, x: ArrayLike | Mapping[str, ArrayLike], *, rtol: float = RTOL
) -> dict[str, Float[np.ndarray, " position"]]:
    """Theorem 4.3: the limits of the densities of "juveniles" and "adults" over exp(growth_rate × t).

    `x` holds sizes and ages: one array for both, or a dict by name. Outside its stage a density is zero.
    """
    model, values = checked(model, params, "juvenile_adult")
    positions = positions_for(model, values, x)
    delay, survival, _ = _maturation(model, values)
    births, rate = birth_amplitude(model, values, rtol)
    inflows = {"juveniles": births, "adults": births * survival * math.exp(-rate * delay)}
    profiles = {}
    for name, given in positions.items():
        stage = StageRates(model, values, name)
        offsets = np.asarray(given, float) - stage.start
        inside = (offsets >= 0) & (offsets <= stage.length)
        end = min(stage.length, _UNDERFLOW / rate) if name == "adults" else stage.length
        offsets = offsets.clip(0, end * _INSIDE)
        age, hazard = _age_and_hazard(stage, offsets.max(initial=0) or end / 2)(offsets).T
        profiles[name] = inside * inflows[name] * np.exp(-hazard - rate * age) / stage.rates(offsets)["growth"]
    return profiles


def _age_and_hazard(stage: StageRates, end: float) -> Piecewise:
    """The time and the hazard from the start of a stage."""

    def slopes(x: Float[np.ndarray, " x"]) -> Float[np.ndarray, "x 2"]:
        rates = stage.rates(x)
        return np.stack([1 / rates["growth"], rates["mortality"] / rates["growth"]], 1)

    return tabulate(slopes, np.unique(np.minimum(stage.edges, end)), largest=np.array([np.inf, 1])).integral()


def _maturation(model: Model, params: Params) -> Maturation:
    juveniles = StageRates(model, params, "juveniles")
    if not np.isfinite(juveniles.length):
        raise InputError("parameters.maturation_size: it is infinite, so nobody matures. Give a finite size.")
    sizes = np.linspace(0, juveniles.length * _INSIDE, 1024)[1:]
    growth = juveniles.rates(sizes)["growth"]
    if (stalled := ~(growth > _STALLED * abs(growth).max())).any():
        raise InputError(
            f"rates.growth: it is not positive at {juveniles.start + sizes[stalled][0]:.4g}, so nobody matures. "
            "Keep it positive up to maturation_size."
        )
    delay, hazard = _age_and_hazard(juveniles, juveniles.length)(juveniles.length)
    return Maturation(float(delay), math.exp(-hazard), float(growth[-1]))
