"""`jaxpop sweep`."""

from __future__ import annotations

import math
import sys
from typing import TYPE_CHECKING, Annotated, TypedDict

import typer

import jaxpop
from jaxpop.batch.parameters.indices import sobol_indices
from jaxpop.batch.parameters.points import as_points
from jaxpop.batch.running import devices
from jaxpop.batch.storage.summary import count_codes, extremes, greatest_at
from jaxpop.cli.request import AsJson, Assignments, Out, Plot, StudyFile, requested
from jaxpop.cli.text import Cell, paragraph, sections, table
from jaxpop.engines.fates import KINDS
from jaxpop.errors import InputError
from jaxpop.numerics.devices import find_devices, start_only
from jaxpop.status import Status

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Device = Annotated[str, typer.Option(metavar="KIND", help="cpu, gpu, tpu, or auto for accelerators if there are any.")]
Precision = Annotated[str | None, typer.Option(metavar="TYPE", help="float64 (the default) or float32.")]
ChunkSize = Annotated[int | None, typer.Option(metavar="N", help="The most points in one unit of work.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")]

_MOST_POINTS_READ_BACK = 10**8  # beyond this, one machine would take longer to read than a cluster took to write
_MOST_VALUES_AT_ONCE = 10**7  # of a variable that is read whole, to say where it is greatest


class _Summary(TypedDict, total=False):
    """What --json prints. The inner keys are the names of parameters and variables."""

    points: int
    failed: int
    status: dict[str, int]
    axes: dict[str, dict[str, float]]
    variables: dict[str, dict[str, float]]
    counts: dict[str, dict[str, int]]
    greatest_at: dict[str, dict[str, float]]
    sobol_indices: dict[str, dict[str, dict[str, float]]]
    out: str | None


def sweep(
    study: StudyFile,
    assignments: Assignments = None,
    as_json: AsJson = False,
    out: Out = None,
    plot: Plot = None,
    device: Device = "auto",
    precision: Precision = None,
    chunk_size: ChunkSize = None,
    scheduler: Scheduler = None,
) -> None:
    """The outputs in [sweep] at each of its points.

    With --out FILE.zarr the results stream to disk, and the same command resumes an interrupted sweep.
    """
    start_only(device)
    devices.as_precision(precision)
    if scheduler is None:
        find_devices(device)
    store = out if out and out.suffix.lower() == ".zarr" else None
    with requested(study, assignments, as_json, None if store else out, plot) as request:
        model, settings = request.study.model, request.study.sweep
        varied = as_points(model, settings["grid"]).names
        for name in request.study.overrides.keys() & varied:
            if isinstance(settings["grid"], dict):
                raise InputError(f"--set {name}: it is an axis of the sweep. Use --set 'sweep.grid.{name}=[1, 2]'.")
            raise InputError(f"--set {name}: the sweep varies it. Change its values under [sweep].")
        settings |= {"device": device, "precision": precision, "chunk_size": chunk_size, "client": scheduler}
        try:
            dataset = jaxpop.sweep(model, **settings, store=store, attrs=request.origin)
        except KeyboardInterrupt:
            if store:
                print(f"Interrupted. The same command finishes {store}.", file=sys.stderr)
            raise
        summary = _summary(dataset, varied)
        summary["out"] = str(out) if out else None
        request.deliver(
            record=summary,
            text=_text(summary),
            dataset=lambda: dataset,
            rows=[*map(str, dataset["status"].dims), *(["time"] if "time" in dataset.dims else [])],
            figure=lambda: jaxpop.plot.sweep(dataset),
        )


def _summary(dataset: Dataset, varied: tuple[str, ...]) -> _Summary:
    counts = count_codes(dataset["status"])
    results = [str(name) for name in dataset.data_vars if name != "status" and not str(name).endswith("_sensitivity")]
    if counts.sum() > _MOST_POINTS_READ_BACK:
        results, varied = [], tuple(name for name in varied if name in dataset.dims)
    summary: _Summary = {
        "points": counts.sum(),
        "failed": counts[1:].sum(),
        "status": {Status(code).name.lower(): count for code, count in enumerate(counts) if count},
        "axes": {name: {"size": dataset[name].size, **extremes(dataset[name])} for name in varied},
        "variables": {name: extremes(dataset[name]) for name in results},
    }
    summary["counts"] = {name: _counts(dataset[name]) for name in results if name in ("n_equilibria", "fate")}
    summary["greatest_at"] = {
        name: greatest_at(dataset[name], varied)
        for name, span in summary["variables"].items()
        if span["min"] < span["max"] and dataset[name].size <= _MOST_VALUES_AT_ONCE and _is_measure(dataset[name])
    }
    if "matrix" in dataset["status"].dims and "matrix" not in varied:
        numbers = [name for name in results if dataset[name].ndim == 2 and dataset[name].dtype.kind == "f"]
        summary["sobol_indices"] = {
            name: sobol_indices(dataset[name]).to_dataframe().to_dict("index") for name in numbers
        }
    return summary


def _counts(array: DataArray) -> dict[str, int]:
    label = KINDS.__getitem__ if array.name == "fate" else str
    return {label(code): count for code, count in enumerate(count_codes(array)) if count}


def _is_measure(array: DataArray) -> bool:
    return array.dtype.kind == "f" and not str(array.name).endswith("_stable")


def _text(summary: _Summary) -> str:
    axes = ((name, f"{axis['size']:,}", axis["min"], axis["max"]) for name, axis in summary["axes"].items())
    shown = list(summary["axes"]) if len(summary["axes"]) <= 2 else []  # more would not fit a terminal
    results: list[list[Cell]] = [
        [name, *span.values(), *(summary["greatest_at"].get(name, {}).get(axis, math.nan) for axis in shown)]
        for name, span in summary["variables"].items()
        if name not in summary["counts"] and not math.isnan(span["min"])
    ]
    counts = [
        paragraph(
            f"{name}: "
            + ", ".join(f"{label} at {count:,} point{'s' * int(count != 1)}" for label, count in own.items())
        )
        for name, own in summary["counts"].items()
        if own
    ]
    indices = [
        table(
            [f"Sobol indices of {name}", "first order", "total order", "error of first", "error of total"],
            ([parameter, *row.values()] for parameter, row in rows.items()),
            digits=3,
        )
        for name, rows in summary.get("sobol_indices", {}).items()
    ]
    failures = [
        paragraph(f"{count:,} flagged {name}: {Status[name.upper()].message}")
        for name, count in summary["status"].items()
        if name != "success"
    ]
    saved = f"The data are in {summary['out']}." if summary["out"] else "Add --out FILE.nc to keep the data."
    return sections(
        table(["parameter", "values", "min", "max"], axes),
        table(["result", "min", "max", *(f"max at {axis}" for axis in shown)], results) if results else "",
        "\n".join(counts),
        *indices,
        *failures,
        paragraph(f"{summary['points'] - summary['failed']:,} of {summary['points']:,} points solved. {saved}"),
    )
