"""What was observed: series over time, and targets on R0, the growth rate or an equilibrium."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from jaxtyping import Float, Int

from jaxpop.calibration import checks
from jaxpop.calibration.columns import Columns, Data, from_table, opened
from jaxpop.calibration.likelihoods import COUNTS, LIKELIHOODS, NOISE_NAMES
from jaxpop.calibration.outputs import Bin, read_bins, with_outputs
from jaxpop.core.model import Model
from jaxpop.core.validity import require_autonomous
from jaxpop.engines.engine import require_initial
from jaxpop.errors import InputError, suggest
from jaxpop.numerics.arrays import Either, array_library
from jaxpop.tables.table import Table

EQUILIBRIUM = "equilibrium_"
# As a share of the data's mean. It keeps logarithms finite, and bounds what one empty prediction costs.
_LEAST_MEAN = 1e-9
# Times that begin later than the first, and than so many of their spans, look like years.
_YEARS_FROM, _YEARS_SPANS = 1000, 3
_COUNT_ROUNDING = 1e-6  # how far from a whole number a count may be


class Series(NamedTuple):
    """Observations that share a likelihood. A target is a series of one, with no time."""

    name: str
    output: str  # what the model calls it
    likelihood: str
    values: Float[np.ndarray, "set observation"]  # with the offset added and NaN for gaps
    noise: Float[np.ndarray, "set observation"] | None  # None if it is to be estimated
    offset: float = 0.0
    times: Float[np.ndarray, " observation"] = np.full(1, np.nan)
    replicates: Int[np.ndarray, " observation"] = np.zeros(1, int)
    equilibrium: int | None = None  # which one a target means, by rising P; None is the largest

    @property
    def noise_name(self) -> str:
        return f"{NOISE_NAMES[self.likelihood]}_{self.name}"

    @property
    def least_mean(self) -> float:
        return -np.inf if self.likelihood == "normal" else _LEAST_MEAN * (float(np.nanmean(self.values)) or 1.0)

    def mean(self, predicted: Float[Either, "*shape"]) -> Float[Either, "*shape"]:
        """A prediction as the likelihood takes it. Near zero it can come out negative, so it is held above that."""
        return array_library(predicted).maximum(predicted + self.offset, self.least_mean)


class Observations(NamedTuple):
    model: Model  # with the bins and formulas among its totals
    series: tuple[Series, ...]
    targets: tuple[Series, ...]
    replicates: tuple[str, ...]
    times: Float[np.ndarray, " time"]  # the model's, distinct and rising
    start_time: float  # the data's time at the model's time 0


class ObservationOptions(TypedDict, total=False):
    """The arguments of `fit` that say what the data are."""

    time: str
    observe: Mapping[str, object] | None
    likelihood: str
    bins: Mapping[str, object] | None
    replicate: str | None
    start_time: float | None
    targets: Mapping[str, object] | None


class Entry(NamedTuple):
    """One entry of `observe`."""

    name: str
    columns: tuple[str, ...]
    total: str
    likelihood: str
    noise: float | str | None
    offset: float


def read_entries(observe: object, likelihood: object) -> list[Entry]:
    checks.choice(likelihood, "fit.likelihood", LIKELIHOODS)
    found = []
    for name, entry in checks.entries(observe, "fit.observe", 'P = "count"').items():
        key = f"fit.observe.{name}"
        given = checks.options(entry, key, ("column", "total", "likelihood", "sd", "dispersion", "offset"))
        listed = given["column"] if isinstance(given["column"], list | tuple) and given["column"] else [given["column"]]
        columns = tuple(checks.text(column, key, "a column's name") for column in listed)
        if len(set(columns)) < len(columns):
            raise InputError(f"{key}: a column is listed twice, which would count its data double. List each once.")
        own = checks.choice(given.get("likelihood", likelihood), f"{key}.likelihood", LIKELIHOODS)
        allowed = {NOISE_NAMES.get(own), "offset" if own == "lognormal" else None}
        for option in ({"sd", "dispersion", "offset"} - allowed) & given.keys():
            raise InputError(f"{key}.{option}: the {own} likelihood has no {option}. Remove it.")
        noise = given.get(NOISE_NAMES.get(own, ""))
        if noise is not None and not isinstance(noise, str):
            noise = checks.number(noise, f"{key}.{NOISE_NAMES[own]}", positive=True)
        offset = checks.number(given["offset"], f"{key}.offset", positive=True) if "offset" in given else 0.0
        total = checks.text(given.get("total", name), f"{key}.total", "a total or a formula")
        found.append(Entry(name, columns, total, own, noise, offset))
    return found


def columns_of(entries: list[Entry]) -> dict[str, str]:
    """Each column of numbers, and the series that uses it."""
    return {name: entry.name for entry in entries for name in (*entry.columns, entry.noise) if isinstance(name, str)}


def read_targets(targets: object, count: int = 1) -> tuple[Series, ...]:
    found = []
    for name, entry in checks.entries(targets, "fit.targets", "R0 = [2.5, 0.1]").items():
        key = f"fit.targets.{name}"
        if not isinstance(entry, dict):
            entry = dict(zip(("value", "sd"), checks.pair(entry, key, "[value, sd]"), strict=True))
        given = checks.options(entry, key, ("value", "sd", "likelihood", *["index"] * name.startswith(EQUILIBRIUM)))
        if "sd" not in given:
            raise InputError(f"{key}.sd: missing. Say how closely the target is known, as a standard deviation.")
        likelihood = checks.choice(given.get("likelihood", "normal"), f"{key}.likelihood", ("normal", "lognormal"))
        value = checks.number(given["value"], f"{key}.value", positive=likelihood == "lognormal")
        sd = checks.number(given["sd"], f"{key}.sd", positive=True)
        index = checks.whole(given["index"], f"{key}.index", 0) if "index" in given else None
        found.append(
            Series(name, name, likelihood, np.full((count, 1), value), np.full((count, 1), sd), equilibrium=index)
        )
    return tuple(found)


def gather(
    model: Model,
    datasets: Sequence[Data | None],
    *,
    time: str = "time",
    observe: Mapping[str, object] | None = None,
    likelihood: str = "normal",
    bins: Mapping[str, object] | None = None,
    replicate: str | None = None,
    start_time: float | None = None,
    targets: Mapping[str, object] | None = None,
) -> Observations:
    """Check the observations against the model. Several data sets must share their times and replicates."""
    own_bins, own_targets = read_bins(bins), read_targets(targets, len(datasets))
    entries = read_entries(observe, likelihood)
    start = 0.0 if start_time is None else checks.number(start_time, "fit.start_time")
    if datasets[0] is None:
        if entries or not own_targets:
            raise InputError("fit.data: missing. Give the table of observations, or only fit.targets.")
        found = Observations(with_outputs(model, own_bins, ()), (), own_targets, ("",), np.zeros(0), start)
    else:
        require_initial(model)
        many, datasets = len(datasets) > 1, [opened(data) for data in datasets]
        entries = entries or read_entries(_same_names(model, own_bins, Columns(datasets[0])), likelihood)
        datasets = [
            from_table(d, time, replicate, columns_of(entries)) if isinstance(d, Table) else d for d in datasets
        ]
        tables = [Columns(data, f"fit.data[{i}]" if many else "fit.data") for i, data in enumerate(datasets)]
        model, outputs = _resolve(model, own_bins, entries)
        times, labels = _design(tables, time, replicate, start)
        look_like_years = times.min() > max(_YEARS_FROM, _YEARS_SPANS * np.ptp(times))
        if start_time is None and look_like_years:
            raise InputError(
                f"fit.start_time: missing. The times begin at {times.min():g}, as calendar years do, but a run begins "
                f"at 0. Give the time at which the initial state holds, as in start_time = {times.min():g}."
            )
        names = tuple(dict.fromkeys(labels))
        replicates = np.array([names.index(label) for label in labels])
        series = tuple(_series(entry, outputs[entry.name], tables, times, replicates) for entry in entries)
        distinct = np.unique(np.concatenate([each.times for each in series]))
        found = Observations(model, series, own_targets, names, distinct, start)
    known = ["R0", "growth_rate", *(EQUILIBRIUM + name for name in found.model.outputs)]
    for target in own_targets:
        checks.choice(target.name, f"fit.targets.{target.name}", known)
        require_autonomous(found.model)
    return found


def _same_names(model: Model, bins: tuple[Bin, ...], table: Columns) -> dict[str, str]:
    names = {name: name for name in (*model.outputs, *(each.name for each in bins)) if name in table.names}
    if not names:
        raise InputError(
            'fit.observe: missing. Say which column holds which total, as in observe = { P = "count" }. '
            f"The totals are {', '.join(model.outputs)}."
        )
    return names


def _resolve(model: Model, bins: tuple[Bin, ...], entries: list[Entry]) -> tuple[Model, dict[str, str]]:
    """The model that reports every series, and its name for each."""
    known = [*model.outputs, *(each.name for each in bins)]
    outputs, formulas = {}, []
    for number, entry in enumerate(entries):
        outputs[entry.name] = entry.total if entry.total in known else f"observed_{number}"
        if entry.total not in known:
            if entry.total == entry.name or entry.total.isidentifier():
                raise InputError(
                    f"fit.observe.{entry.name}: the model has no total '{entry.total}'. {suggest(entry.total, known)} "
                    "The total goes on the left and the column on the right."
                )
            formulas.append((outputs[entry.name], entry.total, f"fit.observe.{entry.name}.total"))
    return with_outputs(model, bins, tuple(formulas)), outputs


def _design(
    tables: list[Columns], time: str, replicate: str | None, start: float
) -> tuple[Float[np.ndarray, " row"], list[str]]:
    """Each row's time in the model, and its replicate."""
    designs = []
    for table in tables:
        times = table.times(time, "fit.time") - start
        table.refuse(time, times < 0, f"is before the run starts, at {start:g}. Set fit.start_time to an earlier time.")
        designs.append((times, [""] * times.size if replicate is None else table.labels(replicate, "fit.replicate")))
    for index, (times, labels) in enumerate(designs):
        if not np.array_equal(times, designs[0][0]) or labels != designs[0][1]:
            raise InputError(
                f"fit.data[{index}]: its times or replicates differ from the first data set's. Give all the same "
                "rows, with NaN for gaps."
            )
    return designs[0]


def _series(
    entry: Entry,
    output: str,
    tables: list[Columns],
    times: Float[np.ndarray, " row"],
    replicates: Int[np.ndarray, " row"],
) -> Series:
    key = f"fit.observe.{entry.name}"
    values = np.array([np.concatenate([_values(entry, table, name) for name in entry.columns]) for table in tables])
    seen = ~np.isnan(values)
    if not seen.any(1).all():
        raise InputError(f"{key}: column '{entry.columns[0]}' holds no value. Remove the series.")
    noise = None
    if isinstance(entry.noise, str):
        noise = np.tile([table.numbers(entry.noise, key) for table in tables], len(entry.columns))
        for table, wrong in zip(tables, seen & ~(noise > 0), strict=True):
            table.refuse(entry.noise, wrong.reshape(-1, times.size).any(0), "must be a positive number.")
    elif entry.noise is not None or entry.likelihood == "poisson":
        noise = np.full(values.shape, entry.noise or 1.0)
    kept = seen.any(0)
    noise = None if noise is None else np.where(seen, noise, 1)[:, kept]
    times, replicates = (np.tile(column, len(entry.columns))[kept] for column in (times, replicates))
    return Series(entry.name, output, entry.likelihood, values[:, kept], noise, entry.offset, times, replicates)


def _values(entry: Entry, table: Columns, column: str) -> Float[np.ndarray, " row"]:
    values = table.numbers(column, f"fit.observe.{entry.name}") + entry.offset
    if entry.likelihood == "lognormal":
        table.refuse(
            column,
            values <= 0,
            'has no logarithm. For counts with zeros use likelihood = "negative_binomial", or add an offset, as in '
            f'observe = {{ {entry.name} = {{ column = "{column}", offset = 1 }} }}.',
        )
    if entry.likelihood in COUNTS:
        wrong = (values < 0) | (abs(values - np.round(values)) > _COUNT_ROUNDING)
        table.refuse(column, wrong, f'is not a count, as "{entry.likelihood}" needs. Use "normal" or "lognormal".')
    return values
