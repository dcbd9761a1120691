"""Periodic solutions across a sweep. Each point is searched in full, from Python."""

from functools import partial

import numpy as np

from jaxpop.analysis.cycles.finding import Cycle, find
from jaxpop.analysis.cycles.support import require_supported
from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import PHASES, Results, Solver, each_point, rows_of
from jaxpop.core.model import Model, Params
from jaxpop.errors import InputError, SolverError
from jaxpop.status import Status

_CHUNK = 16  # points, each of which takes seconds
_EVERY = 5  # of the times at which a single call reports an orbit
_MEASURES = ("mean", "min", "max")


def _dims(model: Model, wrt: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(
        ["n_cycles", "cycle_stable", "cycle_multiplier", "cycle_period"], ()
    )
    dims |= {f"cycle_{name}_{measure}": () for measure in _MEASURES for name in model.outputs}
    dims |= {f"cycle_{name}": ("phase",) for name in model.outputs}
    slopes = ["period", *(f"{name}_mean" for name in model.outputs)] if wrt else []
    return dims | {f"cycle_{name}_sensitivity": ("wrt",) for name in slopes}


def _described(cycle: Cycle) -> dict:
    results: dict = {
        "cycle_stable": np.nan if cycle.stable is None else cycle.stable,
        "cycle_multiplier": abs(cycle.multipliers).max(initial=cycle.multipliers_above),
        "cycle_period": cycle.period,
    }
    for name, orbit in cycle.totals.items():
        results |= {f"cycle_{name}_{measure}": getattr(cycle, measure)[name] for measure in _MEASURES}
        results[f"cycle_{name}"] = orbit[::_EVERY]
    if cycle.sensitivity:
        slopes = {"period": cycle.sensitivity["period"]} | {
            f"{k}_mean": v for k, v in cycle.sensitivity["mean"].items()
        }
        results |= {f"cycle_{name}_sensitivity": list(row.values()) for name, row in slopes.items()}
    return results


def _alone(model: Model, wrt: tuple[str, ...], params: Params) -> Results:
    """The stable cycle with the largest mean P, or if none is stable the largest of all."""
    sizes = {"phase": PHASES.size, "wrt": len(wrt)}
    results: dict = {name: np.full([sizes[dim] for dim in dims], np.nan) for name, dims in _dims(model, wrt).items()}
    try:
        found, notes = find(model, params, wrt)
        inaccurate = not all(cycle.accurate for cycle in found)
        status = Status.INACCURATE if inaccurate else Status.SEARCH_INCOMPLETE if notes else Status.SUCCESS
    except InputError:
        status = Status.INVALID_PARAMETERS
    except SolverError:
        status = Status.SEARCH_INCOMPLETE
    if not status:
        results["n_cycles"] = len(found)
        results |= _described(max(found, key=lambda cycle: (bool(cycle.stable), cycle.mean["P"]))) if found else {}
    return {name: np.asarray(value, float) for name, value in results.items()} | {"status": np.array(status, np.int8)}


def plan(model: Model, base: Params, pilot: Values, wrt: tuple[str, ...]) -> Solver:
    require_supported(model, rows_of(base, pilot)[0])
    return Solver((each_point(partial(_alone, model, wrt), base),), _dims(model, wrt), chunk=_CHUNK)
