"""The result of a fit: as text, as JSON, as a dataset and as a file."""

import json
import math
import os
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar

import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import ArrayLike

from jaxpop.calibration.uncertainty import BAND
from jaxpop.errors import InputError
from jaxpop.saving import FORMAT_VERSION, provenance, replacing, strict_json, write_netcdf

if TYPE_CHECKING:
    import xarray as xr

_WIDTH = 80
_COLUMNS = ("series", "replicate", "time", "observed", "fitted", "residual")
_AXES = ("series", "replicate", "time")
_SUMMARY = ("params", "noise", "rmse", "rmse_by_series", "log_likelihood", "aic", "converged", "notes", "details")

T = TypeVar("T")


class Details(TypedDict, total=False):
    """How a fit was made."""

    confidence: float
    intervals: str
    likelihoods: dict[str, str]
    bounds: dict[str, list[float]]
    seed: int
    starts: int
    runs: int
    resolution: int


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates and their uncertainty. Read `notes` before using them."""

    estimates: dict[str, float]
    standard_errors: dict[str, float]  # infinite where the data say nothing
    intervals: dict[str, tuple[float, float]]
    correlations: Float[np.ndarray, "free free"]  # in the order of the estimates
    params: dict[str, float] = field(default_factory=dict)  # all of the model's, ready for `simulate`
    noise: dict[str, float] = field(default_factory=dict)  # sd_SERIES or dispersion_SERIES, where estimated
    rmse: float = math.nan  # on the likelihood's scale
    rmse_by_series: dict[str, float] = field(default_factory=dict)
    log_likelihood: float = math.nan
    aic: float = math.nan
    converged: bool = False
    notes: list[str] = field(default_factory=list)
    observations: dict[str, Shaped[np.ndarray, " observation"]] = field(default_factory=dict)  # columns
    band: dict[str, np.ndarray] = field(default_factory=dict)  # axes, and arrays over (series, replicate, time)
    details: Details = field(default_factory=Details)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the observations and the band, fit for strict JSON: None is undefined or infinite."""
        names = list(self.estimates)
        rows = [dict(zip(names, row, strict=True)) for row in self.correlations.tolist()]
        found = {name: getattr(self, name) for name in ("estimates", "standard_errors", "intervals", *_SUMMARY)}
        return strict_json(found | {"correlations": dict(zip(names, rows, strict=True))})

    def summary(self) -> str:
        """A table of the estimates, the quality of the fit, and the notes."""
        width = max(len(name) for name in ("parameter", *self.estimates, *self.noise))
        interval = f"{100 * self.details.get('confidence', 0.95):g}% interval"
        lines = [f"{'parameter':<{width}}  {'estimate':>11}  {'std. error':>10}  {interval}"]
        for name, value in self.estimates.items():
            error, (low, high) = self.standard_errors[name], self.intervals[name]
            lines.append(f"{name:<{width}}  {value:>11.5g}  {error:>10.3g}  {low:.5g} to {high:.5g}")
        lines += [f"{name:<{width}}  {value:>11.5g}" for name, value in self.noise.items()]
        lines += ["", f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, rmse {self.rmse:.5g}"]
        count = len(self.observations.get("time", ()))
        lines.append(f"{count} observation{'s' * (count != 1)}; {'converged' if self.converged else 'NOT converged'}")
        for note in self.notes:
            lines += ["", *textwrap.wrap(f"Note: {note}", _WIDTH)]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def to_dataset(self) -> "xr.Dataset":
        """The whole result. `load_fit` reads it back from a NetCDF file or a Zarr store."""
        import xarray as xr

        names = np.array(list(self.estimates), object)
        low, high = np.array(list(self.intervals.values())).T
        variables: dict[str, tuple[str | tuple[str, ...], ArrayLike]] = {
            "estimate": ("parameter", list(self.estimates.values())),
            "standard_error": ("parameter", list(self.standard_errors.values())),
            "interval_low": ("parameter", low),
            "interval_high": ("parameter", high),
            "correlation": (("parameter", "other_parameter"), self.correlations),
        }
        variables |= {f"observation_{name}": ("observation", _stored(own)) for name, own in self.observations.items()}
        variables |= {name: (_AXES, self.band[name]) for name in BAND if self.band}
        axes = {name: _stored(self.band[name]) for name in _AXES if self.band}
        attributes = provenance() | {
            "jaxpop_result": "fit",
            "summary": json.dumps({name: getattr(self, name) for name in _SUMMARY}),
        }
        return xr.Dataset(variables, {"parameter": names, "other_parameter": names} | axes, attributes)

    def save(self, path: str | os.PathLike) -> None:
        """Write a NetCDF file. An existing one is replaced only by a complete one."""
        path = Path(path)
        if path.suffix.lower() != ".nc":
            raise InputError(f"{path}: a fit is saved as NetCDF. End the name with .nc.")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist. Create it, or save elsewhere.")
        try:
            with replacing(path) as scratch:
                write_netcdf(self.to_dataset(), scratch)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno else error
            raise InputError(f"{path} cannot be written: {reason}. Save elsewhere.") from None


def load_fit(path: str | os.PathLike) -> Fit:
    """Read a result that `Fit.save` or `jaxpop fit --out` wrote."""
    import xarray as xr

    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name.")
    try:
        if path.is_dir():
            saved = xr.load_dataset(path, engine="zarr", consolidated=False)
        else:
            saved = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError):
        saved = xr.Dataset()
    if saved.attrs.get("jaxpop_result") != "fit":
        raise InputError(f"{path} is not a saved fit, or is damaged. Give a .nc file that a fit was saved to.")
    if saved.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} was saved by the newer jaxpop {saved.attrs['jaxpop_version']}. Upgrade to read it.")

    def column(name: str) -> np.ndarray:
        values = saved[name].values
        return values if values.dtype.kind == "f" else np.array(values.tolist(), str)

    def by_parameter(values: Iterable[T]) -> dict[str, T]:
        return dict(zip(column("parameter").tolist(), values, strict=True))

    return Fit(
        by_parameter(column("estimate").tolist()),
        by_parameter(column("standard_error").tolist()),
        by_parameter(zip(column("interval_low").tolist(), column("interval_high").tolist(), strict=True)),
        column("correlation"),
        observations={name: column(f"observation_{name}") for name in _COLUMNS if "observation" in saved.dims},
        band={name: column(name) for name in (*_AXES, *BAND) if "fitted" in saved},
        **json.loads(saved.attrs["summary"]),
    )


def _stored(values: np.ndarray) -> np.ndarray:
    """Text of any length, which both NetCDF and Zarr define."""
    return values.astype(object) if values.dtype.kind == "U" else values
