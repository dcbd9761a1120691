"""What becomes of a run.

A verdict takes three steps. `verdicts` reads it from a run's envelope. The resolution doubles until two runs bear it
out. Then runs from other multiples of the initial densities test what one run cannot show: that a cycle attracts,
that a decline meets no refuge lower down, and that growth meets no limit higher up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpop.core.model import Given, Model, Params
from jaxpop.core.validity import check_values, complete, require_plain, require_success
from jaxpop.engines import verdicts
from jaxpop.engines.choice import prepare
from jaxpop.engines.doubts import warn_of_run
from jaxpop.engines.envelope import MULTIPLE, Envelope, Setting, Shared, scalable, summarise
from jaxpop.engines.simulation import make_job
from jaxpop.engines.verdicts import CYCLING, EXTINCT, GROWING, KINDS, STEADY, UNDECIDED, Flags, PerRun, Verdicts
from jaxpop.errors import InputError
from jaxpop.numerics.compiling import STEPWISE, compiled
from jaxpop.numerics.devices import on_host
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import to_numpy
from jaxpop.status import Status

Values = dict[str, Float[np.ndarray, " run"]]
Compute = Callable[[Setting, Shared, Values], dict[str, np.ndarray]]  # `summarise`, for any number of runs

RESOLUTIONS = (6, 12, 24, 48, 96, 192)
_CAPACITIES = (12, 48, 192)  # those that are compiled. A lower resolution leaves part of one idle
FAIR_RESOLUTION = 48  # from here on, a run that is undecided or not finite is not blamed on the mesh
_STEPS = 25_000  # for each unit of resolution. A Galerkin run that needs more is stiff, and left to the cohorts
_NUDGE = 0.03  # of the initial densities, to see that a cycle attracts
_RETURNS = 0.005  # how near to the cycle that run must end, over its amplitude
_NOBODY = 1e-20  # below any population that a model's units could make of interest
_VAST = (1e24, 1e16)  # above any such population, in float64 and float32
_STAYS_VAST = 1e-4  # the share of that which a run must keep, to show that nothing limits it
_LONGER = 4  # a decline is followed over this multiple of the horizon, in case its survivors have yet to breed


@dataclass(frozen=True)
class Fate:
    """One of extinct, steady, cycling, growing or undecided. A cycle has a period, and an amplitude: half P's range."""

    kind: str
    period: float = math.nan
    amplitude: float = math.nan


class Runs(NamedTuple):
    """How to run a model for some values of its parameters."""

    model: Model
    engines: tuple[str, ...]  # to try in turn
    base: Params
    reference: Params
    horizon: float
    compute: Compute

    def arguments(self, engine: str, resolution: int) -> tuple[Setting, Shared]:
        dtype = jnp.result_type(float)
        base, reference = (own | {MULTIPLE: np.ones((), dtype)} for own in (self.base, self.reference))
        setting = Setting(scalable(self.model), engine, min(size for size in _CAPACITIES if size >= resolution))
        horizon, steps = np.asarray(self.horizon, dtype), np.asarray(_STEPS * resolution, dtype)
        return setting, Shared(base, reference, horizon, np.asarray(resolution, np.int32), steps)

    def __call__(
        self, engine: str, resolution: int, varied: Values, multiple: PerRun
    ) -> tuple[Envelope, Int[np.ndarray, " run"]]:
        results = self.compute(*self.arguments(engine, resolution), varied | {MULTIPLE: multiple})
        return Envelope.unpack(results["summary"]), np.array(results["status"])

    def classify(self, found: Envelope) -> Verdicts:
        return verdicts.classify(found, self.horizon, self.model.depends_on_time)


def _compute_here(setting: Setting, shared: Shared, varied: Values) -> dict[str, np.ndarray]:
    """As many lanes as there are runs. They are few, so the CPU takes them."""
    lanes = {name: np.asarray(values, jnp.result_type(float)) for name, values in varied.items()}
    with on_host():
        return to_numpy(compiled(summarise, STEPWISE)(setting, shared, lanes))


def _rows(varied: Values, rows: np.ndarray) -> Values:
    return {name: values[rows] for name, values in varied.items()}


def _attracts(runs: Runs, engine: str, resolution: int, varied: Values, found: Envelope) -> Flags:
    """An oscillation that fades or grows too slowly to be seen keeps the size that it was started with."""
    nudged, _ = runs(engine, resolution, varied, np.full(len(found.start), 1 + _NUDGE))
    return verdicts.final_gap(nudged, found) <= _RETURNS * verdicts.final_range(found) / 2


def _meets_no_refuge(runs: Runs, engine: str, resolution: int, varied: Values, found: Envelope) -> Flags:
    """Each further run starts as small as the last one ended, until nobody is left."""
    if runs.model.period or not runs.model.depends_on_time:
        runs = runs._replace(horizon=_LONGER * runs.horizon)
    dies, multiple, size = np.ones(len(found.start), bool), np.ones(len(found.start)), verdicts.sizes(found)
    # Founders may not matter, as when all individuals are stocked. The multiple shrinks all the same.
    start = size.max(1)
    while (rows := np.flatnonzero(dies & (size[:, -1] > _NOBODY) & (multiple * start > _NOBODY))).size:
        multiple[rows] *= size[rows, -1] / size[rows].max(1)
        smaller, _ = runs(engine, resolution, _rows(varied, rows), multiple[rows])
        dies[rows], size[rows] = runs.classify(smaller).kind == EXTINCT, verdicts.sizes(smaller)
    return dies


def _meets_no_limit(runs: Runs, engine: str, resolution: int, varied: Values, found: Envelope) -> Flags:
    """A run that starts from a vast population must still grow."""
    vast = by_precision(*_VAST)
    larger, _ = runs(engine, resolution, varied, np.maximum(vast / verdicts.sizes(found)[:, -1], 1))
    return (runs.classify(larger).kind == GROWING) & (verdicts.sizes(larger)[:, -1] > _STAYS_VAST * vast)


_TESTS = {CYCLING: _attracts, EXTINCT: _meets_no_refuge, GROWING: _meets_no_limit}


def _judge_on(runs: Runs, engine: str, varied: Values, count: int) -> tuple[Verdicts, Int[np.ndarray, " run"]]:
    """`judge` on one engine. Only the runs that are still open go on to the next resolution."""
    judged = Verdicts(np.full(count, UNDECIDED), np.full(count, np.nan), np.full(count, np.nan))
    statuses, rows, coarse = np.zeros(count, np.int8), np.arange(count), None
    for resolution in RESOLUTIONS:
        fine, status = runs(engine, resolution, _rows(varied, rows), np.ones(rows.size))
        statuses[rows], found, is_fair = status, runs.classify(fine), resolution >= FAIR_RESOLUTION
        done = (status != 0) & ((status != Status.NOT_FINITE) | is_fair)  # a coarse mesh can be unstable
        if coarse is not None:
            is_forced = runs.model.depends_on_time
            steady = verdicts.is_steady_under_ripple(fine, coarse, runs.horizon, is_forced)
            agreed = steady | verdicts.agree(fine, coarse, found, runs.classify(coarse))
            found.kind[steady], found.period[steady], found.amplitude[steady] = STEADY, np.nan, np.nan
            # A ripple, or few steps to a season, can blur a verdict while the envelopes agree.
            may_stay_undecided = is_fair | (agreed & ~verdicts.ripples(fine, coarse) & (not is_forced))
            done |= (status == 0) & np.where(found.kind == UNDECIDED, may_stay_undecided, agreed)
            for kind, holds in _TESTS.items():
                if (some := np.flatnonzero(agreed & (found.kind == kind))).size:
                    agreed[some] = holds(runs, engine, resolution // 2, _rows(varied, rows[some]), coarse.take(some))
            for whole, part in zip(judged, found, strict=True):
                whole[rows[agreed]] = part[agreed]
        rows, coarse = rows[~done], fine.take(~done)
        if not rows.size:
            break
    return judged, statuses


def judge(runs: Runs, varied: Values, count: int) -> tuple[Verdicts, Int[np.ndarray, " run"]]:
    """The fate and the status of each of so many points. One that failed is undecided."""
    first, *others = runs.engines
    judged, status = _judge_on(runs, first, varied, count)
    for other in others:
        if (rows := np.flatnonzero((status != 0) & (status != Status.INVALID_PARAMETERS))).size:
            again, status[rows] = _judge_on(runs, other, _rows(varied, rows), rows.size)
            for whole, part in zip(judged, again, strict=True):
                whole[rows] = part
    return judged, status


def check_horizon(horizon: float) -> float:
    if not isinstance(horizon, int | float) or not 0 < horizon < math.inf:
        raise InputError(f"horizon: {horizon!r} is not a length of time. Give a positive number.")
    return float(horizon)


def single_runs(model: Model, params: Given, horizon: float, engine: str, caller: str) -> Runs:
    """Check a call on plain numbers."""
    model, values = complete(model, params)
    require_plain(values, caller)
    make_job(model, [check_horizon(horizon)], ["P"], rtol=0.1, engine=engine)  # only for its checks
    check_values(model, values)
    values = {name: np.asarray(value, jnp.result_type(float)) for name, value in values.items()}
    warn_of_run(model, horizon, values)
    model, engines = prepare(model, float(horizon), [values], engine, rough=True)
    return Runs(model, engines, values, values, float(horizon), _compute_here)


def fate(model: Model, params: Given, horizon: float, *, engine: str = "auto") -> Fate:
    """What the population is doing in the second half of a run. If it is undecided, lengthen the horizon."""
    runs = single_runs(model, params, horizon, engine, 'fate. For many points use jaxpop.sweep with outputs=["fate"]')
    found, status = judge(runs, {}, 1)
    require_success(status[0], runs.model, runs.base)
    return Fate(KINDS[found.kind[0]], float(found.period[0]), float(found.amplitude[0]))
