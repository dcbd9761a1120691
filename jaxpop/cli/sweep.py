"""`jaxpop sweep`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

import jaxpop
from jaxpop import plot as plots
from jaxpop.cli.request import AsJson, Assignments, Out, Plot, StudyFile, requested
from jaxpop.cli.text import paragraph, sections, table
from jaxpop.errors import InputError
from jaxpop.status import Status

if TYPE_CHECKING:
    from xarray import Dataset


def sweep(
    study: StudyFile, assignments: Assignments = None, as_json: AsJson = False, out: Out = None, plot: Plot = None
) -> None:
    """The outputs in [sweep] at every point of its grid."""
    with requested(study, assignments, as_json, out, plot) as request:
        settings = request.study.sweep
        axes = list(settings["grid"])
        for name in request.study.overrides.keys() & axes:
            raise InputError(f"--set {name}: it is an axis of the sweep. Use --set 'sweep.grid.{name}=[1, 2]'.")
        dataset = jaxpop.sweep(request.study.model, **settings)
        summary = _summary(dataset, axes) | {"out": out and str(out)}
        request.deliver(
            record=summary,
            text=_text(summary),
            dataset=lambda: dataset,
            rows=[*axes, *(["time"] if "time" in dataset.dims else [])],
            figure=lambda: plots.sweep(dataset),
        )


def _span(values: np.ndarray) -> dict[str, float]:
    known = values[~np.isnan(values)].astype(float)
    return {"min": known.min(), "max": known.max()} if known.size else {"min": np.nan, "max": np.nan}


def _summary(dataset: Dataset, axes: list[str]) -> dict[str, Any]:
    status = dataset["status"].values
    codes, counts = np.unique(status, return_counts=True)
    return {
        "points": status.size,
        "failed": np.count_nonzero(status),
        "status": {Status(int(code)).name.lower(): count for code, count in zip(codes, counts, strict=True)},
        "axes": {name: {"size": dataset.sizes[name], **_span(dataset[name].values)} for name in axes},
        "variables": {name: _span(values.values) for name, values in dataset.data_vars.items() if name != "status"},
    }


def _text(summary: dict[str, Any]) -> str:
    results = {name: span for name, span in summary["variables"].items() if not name.endswith("_sensitivity")}
    failures = [
        paragraph(f"{count:,} flagged {name}: {Status[name.upper()].message}")
        for name, count in summary["status"].items()
        if name != "success"
    ]
    saved = f"The data are in {summary['out']}." if summary["out"] else "Add --out FILE.nc to keep the data."
    return sections(
        table(["axis", "values", "min", "max"], ([name, *axis.values()] for name, axis in summary["axes"].items())),
        table(["result", "min", "max"], ([name, *span.values()] for name, span in results.items())),
        *failures,
        paragraph(f"{summary['points'] - summary['failed']:,} of {summary['points']:,} points solved. {saved}"),
    )
