"""What becomes of a run, and how large a population must be to survive."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpop.core.model import Model, Stage
from jaxpop.core.validity import check_values, complete, require_plain
from jaxpop.engines import accuracy
from jaxpop.engines.engine import require_initial
from jaxpop.engines.simulation import make_job, simulate
from jaxpop.errors import InputError, SolverError
from jaxpop.status import Status

KINDS = ("undecided", "extinct", "steady", "cycling", "growing")  # stored by position
RTOL = 1e-3


@dataclass(frozen=True)
class Fate:
    """One of extinct, steady, cycling, growing or undecided. A cycle has a period, and an amplitude: half P's range."""

    kind: str
    period: float = math.nan
    amplitude: float = math.nan


def sample_times(horizon: float) -> np.ndarray:
    if not isinstance(horizon, int | float) or not 0 < horizon < math.inf:
        raise InputError(f"horizon: {horizon!r} is not a length of time. Give a positive number.")
    return np.linspace(0, horizon, 801)


def _dies(population: np.ndarray) -> bool:
    tenth = len(population) // 10
    peak, before, last = (
        abs(part).max() for part in (population, population[-2 * tenth : -tenth], population[-tenth:])
    )
    return bool(last <= 1e-9 * peak or (last < 1e-4 * peak and last < 0.7 * before))


def classify(times: np.ndarray, population: np.ndarray) -> Fate:
    """Judge evenly sampled P by the second half of the run."""
    half = len(times) // 2
    third, fourth = np.array_split(population[half:], 2)
    if not np.isfinite(population).all():
        return Fate("undecided")
    if _dies(population):
        return Fate("extinct")
    swing = np.ptp(fourth) / abs(fourth.mean())
    if swing < 1e-7 or (swing < RTOL and np.ptp(fourth) < 0.8 * np.ptp(third)):
        return Fate("steady")
    means = np.array([part.mean() for part in np.array_split(population[half:], 4)])
    if (means > 0).all() and (rises := np.diff(np.log(means))).min() > 0.1 and rises[-1] > 0.85 * rises[0]:
        return Fate("growing")
    return _cycle(times[half:], population[half:])


def _cycle(times: np.ndarray, population: np.ndarray) -> Fate:
    """A cycle repeats both the times at which it rises through its middle and the extremes between them."""
    from scipy.interpolate import CubicSpline

    curve = CubicSpline(times, population)
    rising = curve.solve((population.max() + population.min()) / 2, extrapolate=False)
    rising = rising[curve(rising, 1) > 0]
    turns = curve.derivative().roots(extrapolate=False)
    for rises in range(1, min(8, (rising.size - 1) // 2) + 1):
        starts = rising[::rises]
        periods = np.diff(starts)
        if periods.min() < 6 * (times[1] - times[0]):  # too few samples to tell from an alias
            continue
        ranges = np.array(
            [np.ptp(curve(turns[(turns > a) & (turns < a + p)])) for a, p in zip(starts, periods, strict=False)]
        )
        drift = np.ptp(ranges) * (times[-1] - times[0]) / (starts[-2] - starts[0] + periods[-1])
        if np.ptp(periods) < 0.01 * periods.mean() and drift < 0.02 * ranges.mean():
            return Fate("cycling", float(periods.mean()), float(ranges[-1] / 2))
    return Fate("undecided")


def fate(model: Model, params: Mapping[str, Any] | None, horizon: float, *, engine: str = "auto") -> Fate:
    """What the population is doing in the second half of a run. If it is undecided, lengthen the horizon."""
    require_plain(complete(model, params)[1], 'fate. For many points use jaxpop.sweep with outputs=["fate"]')
    times = sample_times(horizon)
    return classify(times, np.asarray(simulate(model, params, times, rtol=RTOL, totals=["P"], engine=engine)["P"]))


_MULTIPLE = "initial_multiple"
_LANES = 16


def _scalable(model: Model) -> Model:
    rates, stages = dict(model.rates), {}
    for name, stage in model.stages.items():
        rates[f"unscaled_{name}"] = stage.initial  # type: ignore[assignment]
        stages[name] = Stage(**vars(stage) | {"initial": f"{_MULTIPLE} * unscaled_{name}"})
    return replace(model, params=model.params | {_MULTIPLE: 1.0}, rates=rates, stages=stages)


def critical_multiple(model: Model, params: Mapping[str, Any] | None, horizon: float, *, rtol: float = 1e-3) -> float:
    """The least multiple of the initial densities from which the population does not die out.

    It is 0 if any population survives, and infinite if none does, judged on multiples from 1e-8 to 1e8. The
    horizon must be long enough for runs near the threshold to leave it; if it is not, this raises.
    """
    model, values = complete(model, params)
    require_plain(values, "critical_multiple. Call it on plain numbers")
    require_initial(model)
    check_values(model, values)
    job = make_job(model, sample_times(horizon)[::4], ["P"], rtol, "auto")._replace(model=_scalable(model))
    values |= {_MULTIPLE: np.ones_like(values[next(iter(values))]) if values else np.ones(())}

    def threshold(engine: str, resolution: int, samples: int, near: float = math.nan) -> float:
        guessed = 0 < near < math.inf
        low, high = (near / (1 + 3 * rtol), near * (1 + 3 * rtol)) if guessed else (1e-8, 1e8)
        while high / low > 1 + rtol / 4:
            multiples = np.geomspace(low, high, _LANES)
            run = accuracy.attempt(
                job, engine, resolution, values | {_MULTIPLE: multiples}, values, max_steps=200_000
            ).run
            dies = np.array([_dies(np.asarray(own[:samples])) for own in run.totals["P"].T])
            first = int(np.argmin(dies))
            if run.status[first] == Status.NEEDS_COHORTS:
                return threshold("cohorts", resolution, samples, near)
            if guessed and (dies.all() or not first):
                return threshold(engine, resolution, samples)
            if run.status[first] == Status.TOO_MANY_STEPS and not dies.all():
                dies, first = np.ones(_LANES, bool), 0  # only absurdly crowded populations are this stiff
            if dies.all() and high / low > 1e3 and low == 1e-8:
                low, high = 1e-2, 1e4  # survival may need a population that is neither too small nor too large
                continue
            if not dies.all() and run.status[first] == Status.NOT_FINITE and (not first or high / low < 2):
                return math.nan  # a run that failed says nothing of survival
            if dies.all() or not first:
                return math.inf if dies.all() else 0.0
            low, high = multiples[first - 1 : first + 1]
        return math.sqrt(low * high)

    previous, samples = math.nan, len(job.times)
    for resolution in (16, 32, 64, 128, 256):
        found = threshold("galerkin", resolution, samples, previous)
        if math.isnan(found) and resolution >= 64:  # a coarse mesh can be unstable
            raise SolverError(f"Runs at the threshold fail. {Status.NOT_FINITE.message}")
        if math.isclose(found, previous, rel_tol=rtol):
            if not math.isclose(found, threshold("galerkin", resolution, samples * 3 // 4, found), rel_tol=rtol):
                raise SolverError("Runs near the threshold are still undecided at the end. Lengthen the horizon.")
            return found
        previous = found
    raise SolverError(Status.INACCURATE.message)
