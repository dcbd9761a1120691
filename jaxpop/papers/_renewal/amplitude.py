"""The size of a growing population in the long run: the limit of its births over exp(growth_rate × t)."""

import math

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.demography.measures import growth_rate
from jaxpop.core.model import Model, Params
from jaxpop.engines.engine import require_initial
from jaxpop.errors import InputError, SolverError
from jaxpop.papers._renewal.equation import RULE, History, Renewal
from jaxpop.papers._renewal.fixed_rates import Factor
from jaxpop.papers._shared.piecewise import tabulate

_MATING_LIMIT_TOLERANCE = 1e-9
_FIRST_HORIZON, _HORIZONS = 24, 7  # in e-folds of growth, and how many are tried, each twice the last
_ROUGH_RTOL = 1e-2  # enough to tell whether a horizon is long enough
_DIED_OUT = 1e-9  # as a share of the founders
_FOUNDERS_SHARE = 0.1  # of rtol, that the founders may still add to the late offspring


def birth_amplitude(model: Model, params: Params, rtol: float) -> tuple[float, float]:
    """The limit of births × exp(−α t), and α.

    The residue (F̂ − ĝ) / ∫ a K exp(−α a) cancels badly for a population that lingers at its threshold. Its numerator
    is also the discounted reproductive value that is left once mates abound, which is what is summed here.
    """
    require_initial(model)
    if abs((limit := Factor(model, params, "mating").limit) - 1) > _MATING_LIMIT_TOLERANCE:
        raise InputError(f"rates.mating: it tends to {limit:.6g}, not 1. Move that factor into the fertility.")
    rate = float(growth_rate(model, params))
    if not rate > 0:
        raise InputError("R0 is not above 1, so the population does not grow. Raise the fertility.")
    for doubling in range(_HORIZONS):
        system = Renewal(model, params, _FIRST_HORIZON / rate * 2**doubling)
        if (b0 := _amplitude_within(system, rate, rtol)) is not None:
            return b0, rate
    raise SolverError("Mates are still short after a long run. Start further above the equilibrium, or raise rtol.")


def _amplitude_within(system: Renewal, rate: float, rtol: float) -> float | None:
    """None if mates are still short, or the founders still count, at the horizon."""
    horizon = system.horizon
    rough = system.solve(np.array([0, horizon]), _ROUGH_RTOL)
    first, last = rough.scaled["P"]
    if last <= _DIED_OUT * first * math.exp(-rough.log_scale[-1]):
        raise InputError("initial: the population dies out from this state. Start it above the equilibrium.")

    def discounted(age: Float[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
        return system.kernels(age)[:, 0] * np.exp(-rate * age)

    so_far = tabulate(discounted, system.marks).columns(0).integral()
    end = system.marks[-1]
    mean_age = so_far(end) * end - so_far.integral()(end)

    def times(history: History) -> Float[np.ndarray, "step node"]:
        return (np.arange(len(history.births))[:, None] + RULE.nodes) * history.step

    history = rough.history
    late = slice(3 * len(history.births) // 4, None)
    scale = np.exp(history.log_scale[late] - history.log_scale[-1])[:, None]
    founders = system.forcing(times(history)[late])[..., 0].sum() * math.exp(-history.log_scale[-1])
    offspring = history.offspring[late] * scale
    unmated = abs(offspring - history.births[late] * scale).sum() / max(offspring.sum(), 1e-300)
    founders_are_gone = founders < _FOUNDERS_SHARE * rtol * offspring.sum()
    # The mean favours the last generations, so it tells what is yet to be lost.
    mates_are_short = unmated * horizon / mean_age > rtol
    if mates_are_short or not founders_are_gone:
        return None

    def amplitude(history: History) -> float:
        born = times(history)
        values = history.births * np.exp(history.log_scale[:, None] - rate * born)
        return float((values * (so_far(end) - so_far(horizon - born)) @ RULE.weights).sum() * history.step / mean_age)

    return system.converge(amplitude, lambda fine, coarse: abs(coarse / fine - 1), rtol)
