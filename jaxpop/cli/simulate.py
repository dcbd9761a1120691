"""`jaxpop simulate`."""

from __future__ import annotations

import numpy as np

import jaxpop
from jaxpop.cli.arrays import Arrays, Variable
from jaxpop.cli.request import AsJson, Assignments, Out, Plot, StudyFile, requested
from jaxpop.cli.text import sections, table
from jaxpop.engines.simulation import Trajectory

_MOST_ROWS = 30


def simulate(
    study: StudyFile, assignments: Assignments = None, as_json: AsJson = False, out: Out = None, plot: Plot = None
) -> None:
    """Births and totals over the times in [simulate]."""
    with requested(study, assignments, as_json, out, plot, as_arrays=True) as request:
        model, settings = request.study.model, request.study.simulate
        if not (out or plot):
            settings["densities"] = False
        result = jaxpop.simulate(model, None, **settings)
        columns = {name: np.asarray(values) for name, values in {"time": result.time, **result.totals}.items()}
        request.deliver(
            record=columns,
            text=_text(columns),
            dataset=lambda: _arrays(result),
            rows=("time",),
            figure=lambda: jaxpop.plot.trajectory(result, model),
        )


def _text(columns: dict[str, np.ndarray]) -> str:
    count = columns["time"].size
    shown = sorted({*range(0, count, -(-count // _MOST_ROWS)), count - 1})
    note = f"{len(shown)} of {count:,} times are shown. --json and --out give them all." * (len(shown) < count)
    return sections(table(list(columns), ([values[row] for values in columns.values()] for row in shown)), note)


def _arrays(result: Trajectory) -> Arrays:
    data: dict[str, Variable] = {name: ("time", np.asarray(values)) for name, values in result.totals.items()}
    coordinates = {"time": np.asarray(result.time)}
    for name, values in result.densities.items():
        data[name] = ("time", f"{name}_position"), np.asarray(values)
        coordinates[f"{name}_position"] = np.asarray(result.positions[name])
    error = float(result.error)
    return Arrays(
        data, coordinates, {"engine": result.engine, "resolution": result.resolution, "error_estimate": error}
    )
