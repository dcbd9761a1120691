"""Fates across a sweep."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxpop.batch import trajectories
from jaxpop.batch.points import Values
from jaxpop.batch.solver import Results, Scale, Solver
from jaxpop.core.model import Model, Params
from jaxpop.engines import fates
from jaxpop.engines.accuracy import Job


def plan(model: Model, horizon: float, base: Params, pilot: Values, engine: str, scale: Scale) -> Solver:
    times = fates.sample_times(horizon)
    solver = trajectories.plan(Job(model, ("P",), tuple(times.tolist())), base, pilot, fates.RTOL, engine, scale)
    return replace(solver, dims=dict.fromkeys(("fate", "period", "amplitude"), ()), finish=partial(_fates, times))


def _fates(times: np.ndarray, results: Results) -> Results:
    found = [fates.classify(times, population) for population in results["P"].astype(float)]
    return {
        "fate": np.array([fates.KINDS.index(each.kind) for each in found], np.int8),
        "period": np.array([each.period for each in found], results["P"].dtype),
        "amplitude": np.array([each.amplitude for each in found], results["P"].dtype),
        "status": results["status"],
    }
