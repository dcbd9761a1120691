"""`jaxpop fit`."""

import sys
from typing import Annotated

import typer

import jaxpop
from jaxpop.cli.request import AsJson, Assignments, Out, Plot, StudyFile, requested
from jaxpop.numerics.devices import find_devices, start_only

Seed = Annotated[int | None, typer.Option(min=0, max=2**32 - 1, metavar="N", help="Seed of the search's starts.")]
Device = Annotated[
    str, typer.Option(metavar="KIND", help="For the wide search: cpu, gpu, tpu, or auto for the fastest.")
]


def _report(line: str) -> None:
    print(line, file=sys.stderr)


def fit(
    study: StudyFile,
    assignments: Assignments = None,
    as_json: AsJson = False,
    out: Out = None,
    plot: Plot = None,
    seed: Seed = None,
    device: Device = "auto",
) -> None:
    """Estimate the parameters in [fit] from data."""
    start_only(device)
    find_devices(device)
    with requested(study, assignments, as_json, out, plot) as request:
        settings = dict(request.study.fit)
        settings["device"] = device
        if seed is not None:
            settings["seed"] = seed
        result = jaxpop.fit(request.study.model, None, **settings, progress=_report if sys.stderr.isatty() else None)
        request.deliver(
            record=result.to_dict(),
            text=result.summary(),
            dataset=result.to_dataset,
            rows=("parameter",),
            figure=lambda: jaxpop.plot.fit(result),
        )
