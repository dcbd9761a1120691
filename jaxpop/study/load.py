"""`load`: a study file as a model and the settings of each job."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

from jaxpop.core.model import Model
from jaxpop.core.validity import check_values
from jaxpop.errors import InputError, prefixed
from jaxpop.study.building import CUSTOM_TABLES, build_model
from jaxpop.study.document import Section, override, parse
from jaxpop.study.lookups import read_beside, read_lookups, warn_of_gaps
from jaxpop.study.settings import bifurcate_settings, simulate_settings
from jaxpop.tables.text import read_text

_JOBS = {
    "simulate": "times = { start = 0, stop = 50, num = 51 }",
    "sweep": 'outputs = ["R0"], and a [sweep.grid] with one axis a parameter',
    "bifurcate": 'parameter = "NAME" and range = [low, high]',
    "fit": "data, time and observe, and a [fit.free] with bounds",
}
_TABLES = ("parameters", "rates", "initial", "tables", "options", "seasons", "events", *CUSTOM_TABLES, *_JOBS)


@dataclass(frozen=True, eq=False)
class Study:
    """A checked study file. `simulate`, `sweep`, `bifurcate` and `fit` are keyword arguments of those functions."""

    model: Model
    path: Path
    text: str = field(repr=False)
    overrides: Mapping[str, object]
    _settings: Mapping[str, Mapping[str, object]] = field(repr=False)
    _absolute: Path = field(repr=False)

    @property
    def simulate(self) -> dict[str, Any]:
        """For `jaxpop.simulate(study.model, None, **study.simulate)`."""
        return self._table("simulate")

    @property
    def sweep(self) -> dict[str, Any]:
        """For `jaxpop.sweep(study.model, **study.sweep)`."""
        return self._table("sweep")

    @property
    def bifurcate(self) -> dict[str, Any]:
        """For `jaxpop.bifurcate(study.model, None, **study.bifurcate)`."""
        return self._table("bifurcate")

    @cached_property
    def fit(self) -> dict[str, Any]:
        """For `jaxpop.fit(study.model, None, **study.fit)`. The observations are read on first use."""
        from jaxpop.study.fit_settings import fit_arguments

        with prefixed(f"{self.path}: "):
            return fit_arguments(self._table("fit"), partial(read_beside, self._absolute))

    def _table(self, name: str) -> dict[str, Any]:
        if name not in self._settings:
            raise InputError(f"{self.path}: there is no [{name}] table. Add one, with {_JOBS[name]}.")
        return dict(self._settings[name])


def load(path: str | PathLike[str], overrides: Mapping[str, object] | None = None) -> Study:
    """Read and check a study file. Nothing in it can run code.

    Args:
        path: A TOML file, such as `jaxpop new two_sex` prints.
        overrides: New values for parameters, as `{"b": 6}`, or for any entry, as `{"simulate.rtol": 1e-6}`.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"expected the path of a study file, not {type(path).__name__}.")
    path, overrides = Path(path), dict(overrides or {})
    text = read_text(path)
    with prefixed(f"{path}: "):
        entries = parse(text)
        for key, value in overrides.items():
            override(entries, key, value)
        document = Section(entries)
        _check_layout(document)
        lookups = read_lookups(document.section("tables"), path)
        model = build_model(document, lookups)
        settings = _settings(document, model, path)
        check_values(model)
    if lookups:
        warn_of_gaps(model, lookups, settings["simulate"]["times"][-1] if "simulate" in settings else None)
    return Study(model, path, text, overrides, settings, path.absolute())


def _check_layout(document: Section) -> None:
    for name, value in document.entries.items():
        if name not in _TABLES and isinstance(value, int | float) and name != "model":
            raise document.error(name, "this stands outside any table. Move it under [parameters], or its own table.")
        if "model" not in document and isinstance(value, dict) and "model" in value:
            raise document.error(f"{name}.model", "this line belongs above the first [table]. Move it to the top.")
    document.only("model", *_TABLES)


def _settings(document: Section, model: Model, path: Path) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if "simulate" in document:
        settings["simulate"] = simulate_settings(document.section("simulate"), model)
    if "sweep" in document:
        from jaxpop.study.sweep_settings import sweep_settings  # it brings most of the package with it

        settings["sweep"] = sweep_settings(document.section("sweep"), model, settings.get("simulate"), path)
    if "bifurcate" in document:
        settings["bifurcate"] = bifurcate_settings(document.section("bifurcate"), model)
    if "fit" in document:
        settings["fit"] = document.section("fit").entries
    return settings
