"""How large a population must be to survive: a search on the multiple of its initial densities."""

import math

import numpy as np

from jaxpop.core.model import Given, Model
from jaxpop.engines.fates import FAIR_RESOLUTION, RESOLUTIONS, Runs, single_runs
from jaxpop.engines.simulation import make_job
from jaxpop.engines.verdicts import CYCLING, EXTINCT, GROWING, STEADY
from jaxpop.errors import SolverError
from jaxpop.status import Status

_LANES = 16
# Searched in turn for a population that dies beside a larger one that does not.
_USUAL, _SMALL, _MODERATE = (1e-8, 1e8), (1e-24, 1e-8), (1e-2, 1e4)
_PROOF_OF_GROWTH = 1e12  # a rise that no single brood explains
_AROUND_GUESS = 3  # times rtol: the bracket around the threshold of an earlier search
_FINAL_BRACKETS = 4  # that fit in rtol, which leaves most of it to the error of the runs
_SOONER = 0.75  # of the horizon. Runs linger near the threshold, so a horizon that is too short moves it
_TOO_SHORT = "Runs near the threshold are still undecided at the end. Lengthen the horizon."


class _NeedsCohorts(Exception):
    pass


def _threshold(runs: Runs, engine: str, resolution: int, rtol: float, near: float) -> float:
    """Narrow a bracket, sixteen runs at a time. The result is NaN if the runs that matter fail."""
    guessed = 0 < near < math.inf
    bracket = (near / (1 + _AROUND_GUESS * rtol), near * (1 + _AROUND_GUESS * rtol)) if guessed else _USUAL
    while bracket[1] / bracket[0] > 1 + rtol / _FINAL_BRACKETS:
        multiples = np.geomspace(*bracket, _LANES)
        found, status = runs(engine, resolution, {}, multiples)
        kinds = runs.classify(found).kind
        first = int(np.argmin(kinds == EXTINCT))  # the smallest that does not die out
        if status[first] == Status.NEEDS_COHORTS:
            raise _NeedsCohorts
        # Only absurdly crowded populations are stiff where smaller ones are not.
        all_die = (kinds == EXTINCT).all() or (status[first] == Status.TOO_MANY_STEPS and first > 0)
        if guessed and (all_die or not first):
            return _threshold(runs, engine, resolution, rtol, math.nan)
        if all_die and bracket == _USUAL:
            bracket = _MODERATE  # survival may need a population that is neither too small nor too large
        elif all_die:
            return math.inf
        elif status[first] == Status.TOO_MANY_STEPS and engine == "galerkin":
            raise _NeedsCohorts
        elif status[first] and (not first or bracket[1] / bracket[0] < 2):
            return math.nan  # a run that failed says nothing of survival
        elif first:
            bracket = multiples[first - 1], multiples[first]
        elif bracket != _SMALL:
            bracket = _SMALL
        elif kinds[0] in (STEADY, CYCLING, GROWING) or found.low[0, -1] > _PROOF_OF_GROWTH * found.start[0] > 0:
            return 0.0
        else:
            raise SolverError(
                "The smallest populations have neither died out nor grown by the end. Lengthen the horizon."
            )
    return math.sqrt(bracket[0] * bracket[1])


def _converged(runs: Runs, engine: str, rtol: float) -> float:
    previous = math.nan
    for resolution in RESOLUTIONS[1:]:
        found = _threshold(runs, engine, resolution, rtol, previous)
        if math.isnan(found) and resolution >= FAIR_RESOLUTION:
            raise SolverError(f"Runs at the threshold fail. {Status.NOT_FINITE.message}")
        if math.isclose(found, previous, rel_tol=rtol):
            sooner = runs._replace(horizon=_SOONER * runs.horizon)
            if found and not math.isclose(found, _threshold(sooner, engine, resolution, rtol, found), rel_tol=rtol):
                raise SolverError(_TOO_SHORT)
            return found
        previous = found
    raise SolverError(Status.INACCURATE.message)


def critical_multiple(model: Model, params: Given, horizon: float, *, rtol: float = 1e-3) -> float:
    """The least multiple of the initial densities from which the population does not die out.

    It is 0 if any population survives, and infinite if none does, judged on multiples from 1e-24 to 1e8. The
    horizon must be long enough for runs near the threshold to leave it; if it is not, this raises.
    """
    runs = single_runs(model, params, horizon, "auto", "critical_multiple. Call it on plain numbers")
    make_job(runs.model, [horizon], ["P"], rtol, "auto")
    for engine in runs.engines:
        try:
            return _converged(runs, engine, rtol)
        except _NeedsCohorts:
            continue
    raise SolverError(Status.TOO_MANY_STEPS.message)
