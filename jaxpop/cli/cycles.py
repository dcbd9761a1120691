"""`jaxpop cycles`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

import jaxpop
from jaxpop.analysis.cycles.finding import Cycle, find
from jaxpop.analysis.stability.states import finite_names
from jaxpop.cli.arrays import Variable
from jaxpop.cli.request import AsJson, Assignments, Out, Plot, StudyFile, requested
from jaxpop.cli.text import Cell, paragraph, sections, table, verdict
from jaxpop.core.model import Model
from jaxpop.core.validity import complete
from jaxpop.progress import with_progress

if TYPE_CHECKING:
    from xarray import Dataset

_MEASURES = ("min", "mean", "max")


def cycles(
    study: StudyFile, assignments: Assignments = None, as_json: AsJson = False, out: Out = None, plot: Plot = None
) -> None:
    """Periodic solutions and limit cycles, with their stability."""
    with requested(study, assignments, as_json, out, plot) as request:
        model, params = complete(request.study.model, None)
        found, notes = with_progress(find)(model, params, finite_names(params))
        request.deliver(
            record={"cycles": [cycle.to_dict() for cycle in found], "notes": notes},
            text=sections(_text(found, model), *map(paragraph, notes)),
            dataset=lambda: _dataset(found, model).assign_attrs(notes=" ".join(notes)),
            rows=("cycle", "phase"),
            figure=lambda: jaxpop.plot.cycles(found),
        )


def _leading(cycle: Cycle) -> str:
    if not cycle.multipliers.size:
        return f"below {cycle.multipliers_above:.2g}"
    first = cycle.multipliers[0]
    return f"{first.real:.4g} +/- {first.imag:.4g}i" if first.imag else f"{first.real:.4g}"


def _text(found: list[Cycle], model: Model) -> str:
    if not found:
        return f"No {'periodic solution with births' if model.period else 'limit cycle'} was found."
    rows: list[list[Cell]] = [["period", *(cycle.period for cycle in found)]]
    rows += [
        [f"{name} {measure}", *(getattr(cycle, measure)[name] for cycle in found)]
        for name in model.outputs
        for measure in _MEASURES
    ]
    rows += [["stability", *(verdict(cycle.stable) for cycle in found)], ["leading multiplier", *map(_leading, found)]]
    slopes: dict[str, dict[str, float]] = {}
    for number, cycle in enumerate(found, 1):
        if cycle.sensitivity:
            slopes |= {f"period {number}": cycle.sensitivity["period"]} if not model.period else {}
            slopes[f"mean P {number}"] = cycle.sensitivity["mean"]["P"]
    names = [name for name, value in model.params.items() if math.isfinite(value)]
    derivatives = [[name, model.params[name], *(row[name] for row in slopes.values())] for name in names]
    return sections(
        table(["", *(f"cycle {number}" for number, _ in enumerate(found, 1))], rows),
        table(["derivative by", "value", *slopes], derivatives, digits=5) if slopes else "",
    )


def _dataset(found: list[Cycle], model: Model) -> Dataset:
    import xarray as xr

    phases = np.linspace(0, 1, found[0].time.size if found else 0)
    wrt = [name for name, value in model.params.items() if math.isfinite(value)]
    multipliers = np.full(
        (len(found), max((cycle.multipliers.size for cycle in found), default=0)), np.nan + np.nan * 1j
    )
    for padded, cycle in zip(multipliers, found, strict=True):
        padded[: cycle.multipliers.size] = cycle.multipliers

    def along(dimension: str, size: int, rows: Sequence[ArrayLike]) -> Variable:
        return ("cycle", dimension), np.reshape(np.array(rows, float), (len(found), size))

    data: dict[str, Variable] = {
        name: ("cycle", np.array([getattr(each, name) for each in found], float)) for name in ("period", "stable")
    }
    data["time"] = along("phase", phases.size, [cycle.time for cycle in found])
    data["multiplier_real"] = ("cycle", "multiplier"), multipliers.real
    data["multiplier_imaginary"] = ("cycle", "multiplier"), multipliers.imag
    data["period_sensitivity"] = along(
        "wrt", len(wrt), [[each.sensitivity["period"][by] for by in wrt] for each in found]
    )
    for name in model.outputs:
        data[name] = along("phase", phases.size, [cycle[name] for cycle in found])
        data |= {
            f"{name}_{each}": ("cycle", np.array([getattr(cycle, each)[name] for cycle in found], float))
            for each in _MEASURES
        }
        slopes = [[each.sensitivity["mean"][name][by] for by in wrt] for each in found]
        data[f"{name}_mean_sensitivity"] = along("wrt", len(wrt), slopes)
    return xr.Dataset(data, {"cycle": np.arange(1, len(found) + 1), "phase": phases, "wrt": np.array(wrt, str)})
