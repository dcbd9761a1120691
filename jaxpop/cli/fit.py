"""`jaxpop fit`."""

import sys
from typing import Annotated, Any

import typer

import jaxpop
from jaxpop.cli.request import AsJson, Assignments, Out, Plot, StudyFile, requested

Seed = Annotated[int | None, typer.Option(min=0, max=2**32 - 1, metavar="N", help="Seed of the search's starts.")]


def _report(line: str) -> None:
    print(line, file=sys.stderr)


def fit(
    study: StudyFile,
    assignments: Assignments = None,
    as_json: AsJson = False,
    out: Out = None,
    plot: Plot = None,
    seed: Seed = None,
) -> None:
    """Estimate the parameters in [fit] from data."""
    with requested(study, assignments, as_json, out, plot) as request:
        settings: dict[str, Any] = request.study.fit | ({} if seed is None else {"seed": seed})
        result = jaxpop.fit(request.study.model, None, **settings, progress=_report if sys.stderr.isatty() else None)
        request.deliver(
            record=result.to_dict(),
            text=result.summary(),
            dataset=result.to_dataset,
            rows=("parameter",),
            figure=lambda: jaxpop.plot.fit(result),
        )
