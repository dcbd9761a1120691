"""What the commands on a study share: their flags, and the delivery of a result as text, JSON, data or a picture."""

from __future__ import annotations

import json
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import jax
import typer

from jaxpop.cli import files
from jaxpop.cli.arrays import Arrays
from jaxpop.errors import InputError, prefixed
from jaxpop.numerics.compiling import when_idle
from jaxpop.saving import provenance, strict_json
from jaxpop.study.load import Study, load

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.", show_default=False)]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter, or any entry such as simulate.rtol."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]
Out = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Save the data as .nc, .zarr or .csv.")]
Plot = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Save a picture as .png, .svg or .pdf.")]


@dataclass(frozen=True)
class Request:
    """A study, and the forms in which its result is wanted."""

    study: Study
    as_json: bool
    out: Path | None
    plot: Path | None

    def deliver(
        self,
        *,
        record: Mapping[str, object],
        text: str,
        dataset: Callable[[], Dataset | Arrays],
        rows: Sequence[str],
        figure: Callable[[], Figure],
    ) -> None:
        """Save, print and draw a result. `rows` names the dimensions that run down a CSV file."""
        try:
            if self.out:
                data = dataset()
                made = self.origin | provenance() | {"device": jax.devices()[0].device_kind}
                files.write_data(data.assign_attrs({**made, **data.attrs}), self.out, rows)
        finally:
            print(json.dumps(strict_json(record), allow_nan=False) if self.as_json else text)
        if self.plot:
            files.write_figure(figure(), self.plot)

    @property
    def origin(self) -> dict[str, str]:
        """The attributes that record the study."""
        return {
            "study": self.study.text,
            "study_path": str(self.study.path),
            "study_overrides": json.dumps(self.study.overrides, default=str),
        }


@contextmanager
def requested(
    path: Path,
    assignments: list[str] | None,
    as_json: bool,
    out: Path | None,
    plot: Path | None,
    *,
    as_arrays: bool = False,
) -> Iterator[Request]:
    """Check all that can be checked before computing. Bad input that is found later still names the study.

    A result that comes `as_arrays` is written to NetCDF without xarray.
    """
    if out:
        files.check_target(out, "--out")
        when_idle(partial(files.import_writers, not as_arrays or out.suffix != ".nc"))
    if plot:
        files.check_target(plot, "--plot")
    study = load(path, dict(map(_assignment, assignments or ())))
    with prefixed(f"{path}: "):
        yield Request(study, as_json, out, plot)


def _assignment(text: str) -> tuple[str, object]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {text}: write NAME=VALUE with no spaces, as in --set b=6.")
    try:
        return key, float(value)
    except ValueError:
        if "." not in key:
            raise InputError(f"--set {text}: '{value}' is not a number. Give one, such as 0.5 or 1e-3.") from None
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value  # the shell has taken the quotation marks of a name or a formula
