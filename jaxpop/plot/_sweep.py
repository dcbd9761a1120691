"""Sweeps: lines along one axis, and maps over two."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxpop.batch.storage.summary import extremes
from jaxpop.errors import InputError, suggest
from jaxpop.plot._style import BLUE, GREY, VERMILION, LineStyle, label, line, panels, scale_of
from jaxpop.plot._sweep_maps import THRESHOLDS, categories, draw_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import DataArray, Dataset

_MOST_PANELS = 12
_MOST_RUNS = 16
_MOST_ALONG_AN_AXIS = 1024
_MOST_DOTS = 4096
_MAIN_SENSITIVITIES = ("R0_sensitivity", "growth_rate_sensitivity", "equilibrium_P_sensitivity", "P_sensitivity")


def sweep(dataset: Dataset, variables: Sequence[str] | str | None = None) -> Figure:
    """A panel for each variable of `jaxpop.sweep`'s result, with failed points marked.

    A map shows the largest equilibrium and the last time. Of more than two axes the two longest are drawn, at the
    middle value of the rest. Choose another slice with `dataset.sel`. A sample or a list is drawn against each
    parameter in turn. A very large sweep is thinned.
    """
    if "status" not in getattr(dataset, "data_vars", ()):
        raise InputError("this draws the result of jaxpop.sweep. Pass the whole Dataset, and name the variables.")
    names = _chosen(dataset, variables)
    if "point" in dataset["status"].dims and "point" not in dataset.coords:
        return _scattered(dataset, names, every=bool(variables))
    dataset, grid, held = _sliced(dataset)
    if len(grid) == 1:
        if "equilibrium_stable" in names and "equilibrium_P" in names:
            names.remove("equilibrium_stable")  # the markers show it
        figure, axes = panels(len(names))
        for ax, name in zip(axes, names, strict=True):
            _draw_lines(ax, dataset, dataset[name], grid[0])
    else:
        maps = [each for name in names for each in _maps(dataset, dataset[name])]
        maps = maps if variables else maps[:_MOST_PANELS]
        figure, axes = panels(len(maps), size=(4.8, 4.0))
        for ax, (title, values) in zip(axes, maps, strict=True):
            draw_map(ax, values.transpose(*grid[::-1]), dataset["status"].transpose(*grid[::-1]), title)
    if held:
        figure.suptitle(f"at {', '.join(held)}")
    return figure


def _chosen(dataset: Dataset, variables: Sequence[str] | str | None) -> list[str]:
    known = [str(name) for name in dataset.data_vars]
    if not variables:
        results = [name for name in known if name != "status" and not name.endswith(("_sensitivity", "_elasticity"))]
        results = [name for name in results if "phase" not in dataset[name].dims]
        if "extinction_stable" in results and len(set(extremes(dataset["extinction_stable"]).values())) == 1:
            results.remove("extinction_stable")
        if "period" in results and "fate" in results and np.isnan(extremes(dataset["period"])["max"]):
            results = [name for name in results if name not in ("period", "amplitude")]  # nothing cycles
        return (results + [name for name in _MAIN_SENSITIVITIES if name in known])[:_MOST_PANELS] or ["status"]
    names = [variables] if isinstance(variables, str) else list(variables)
    for name in names:
        if name not in known:
            raise InputError(f"the sweep has no variable '{name}'. {suggest(name, known)}")
    return names


def _sliced(dataset: Dataset) -> tuple[Dataset, list[str], list[str]]:
    """The slice to draw, its one or two axes, and the values at which the others are held."""
    every = [str(dim) for dim in dataset["status"].dims]
    if not every:
        raise InputError("this is a single point of a sweep. Keep one or two of its axes to draw along.")
    longest = sorted((dim for dim in every if dataset.sizes[dim] > 1), key=lambda dim: -dataset.sizes[dim])[:2]
    grid = [dim for dim in every if dim in longest] or every[:1]
    dataset = dataset.isel({dim: dataset.sizes[dim] // 2 for dim in every if dim not in grid})
    dataset = dataset.thin({dim: -(-dataset.sizes[dim] // _MOST_ALONG_AN_AXIS) for dim in grid}).sortby(grid)
    held = {name: value.item() for name, value in dataset.coords.items() if not value.ndim}
    return (
        dataset,
        grid,
        [f"{name} = {value:{'' if isinstance(value, str) else '.4g'}}" for name, value in held.items()],
    )


def _scattered(dataset: Dataset, names: list[str], every: bool) -> Figure:
    """The first points of a sample fill its box as evenly as any others, and are the quickest to read."""
    dataset = dataset.isel(point=slice(_MOST_DOTS), matrix=0, missing_dims="ignore")
    parameters = [str(name) for name, values in dataset.coords.items() if values.dims == ("point",)]
    pairs = [(*each, parameter) for name in names for each in _maps(dataset, dataset[name]) for parameter in parameters]
    pairs = pairs if every else pairs[:_MOST_PANELS]
    figure, axes = panels(len(pairs), columns=len(parameters) if 2 <= len(parameters) <= 4 else None)
    failed = dataset["status"].values != 0
    for ax, (title, values, parameter) in zip(axes, pairs, strict=True):
        x, shown = dataset[parameter].values, ~failed | (values.name == "status")
        ax.plot(x[shown], values.values[shown], ".", color=BLUE, markersize=3)
        ax.set(xlabel=parameter, ylabel=title, xscale=_scale_of_sample(x))
        if kinds := categories(values):
            ax.set_yticks(list(kinds), list(kinds.values()))
        _mark_failed(ax, x[failed])
    return figure


def _scale_of_sample(x: Float[np.ndarray, " point"]) -> str:
    """Logarithmic where the median lies nearer the geometric middle of the range than the plain one."""
    low, middle, high = np.quantile(x, [0, 0.5, 1])
    return "log" if 0 < 10 * low <= high and middle < (np.sqrt(low * high) + (low + high) / 2) / 2 else "linear"


def _mark_failed(ax: Axes, x: Float[np.ndarray, " point"]) -> None:
    if x.size:
        ax.plot(x, np.zeros(x.size), "kx", transform=ax.get_xaxis_transform(), clip_on=False, label="failed")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=8)


def _maps(dataset: Dataset, values: DataArray) -> Iterator[tuple[str, DataArray]]:
    name = str(values.name)
    title = "stability" if name == "equilibrium_stable" else label(name.removeprefix("equilibrium_"))
    title = title.removesuffix(" sensitivity")
    where = ""
    if "equilibrium" in values.dims:
        count = dataset["equilibrium_P"].notnull().sum("equilibrium")
        values = values.isel(equilibrium=(count - 1).clip(0)).where(count > 0)
        if name == "equilibrium_stable":
            values = values.where(values.isin([0, 1]), 2).where(count > 0, 3)
            values.attrs = {"flag_values": [0, 1, 2, 3], "flag_meanings": "unstable stable undecided no_equilibrium"}
        where = ", largest equilibrium" if count.max() > 1 else " at equilibrium"
    if "time" in values.dims:
        values = values.isel(time=-1)
        where = f" at time {values['time'].item():g}"
    if "phase" in values.dims:
        values, where = values.isel(phase=0), " at phase 0"
    if "wrt" in values.dims:
        yield from ((f"d {title} / d {by}{where}", values.sel(wrt=by)) for by in values["wrt"].values)
    else:
        yield title + where, values


def _draw_lines(ax: Axes, dataset: Dataset, values: DataArray, axis: str) -> None:
    x, name = dataset[axis].values, str(values.name)
    if "time" in values.dims and "wrt" not in values.dims:
        _draw_runs(ax, values, axis)
        return
    ax.set(xlabel=axis, xscale=scale_of(x))
    if "equilibrium" in values.dims and "wrt" not in values.dims and name != "equilibrium_stable":
        _draw_equilibria(ax, dataset, values, axis)
    else:
        for index, (title, curve) in enumerate(_maps(dataset, values)):
            if kinds := categories(curve):
                ax.plot(x, curve.where(dataset["status"] == 0), "o", color=BLUE, markersize=3)
                ax.set_yticks(list(kinds), list(kinds.values()))
            else:
                named = title.partition(",")[0].partition(" at ")[0] if "wrt" in values.dims else None
                ax.plot(x, curve, label=named, marker="." if x.size <= 32 else None, **line(index))
            ax.set_ylabel("derivative" + title.removeprefix(named) if "wrt" in values.dims and named else title)
        if name in THRESHOLDS and values.min() < THRESHOLDS[name] < values.max():
            ax.axhline(THRESHOLDS[name], color=GREY, linewidth=0.8)
    _mark_failed(ax, x[dataset["status"].values != 0])


def _draw_equilibria(ax: Axes, dataset: Dataset, values: DataArray, axis: str) -> None:
    """As markers, since the nth equilibrium is not one branch where two are born at a fold."""
    x = dataset[axis].broadcast_like(values).transpose(*values.dims).values
    kinds: list[tuple[Bool[np.ndarray, "*shape"] | bool, LineStyle]] = [(True, {"color": BLUE})]
    if "equilibrium_stable" in dataset:
        stable = dataset["equilibrium_stable"].transpose(*values.dims).values
        kinds = [
            (stable == 1, {"label": "stable", "color": BLUE}),
            (stable == 0, {"label": "unstable", "color": VERMILION, "markerfacecolor": "none"}),
            (~np.isin(stable, [0, 1]), {"label": "undecided", "color": GREY, "marker": "^"}),
        ]
    for of_kind, style in kinds:
        if (shown := of_kind & np.isfinite(values.values)).any():
            ax.plot(x[shown], values.values[shown], linestyle="", markersize=3.5, **LineStyle(marker="o") | style)
    ax.update_datalim([(x.min(), 0), (x.max(), 0)])
    ax.set_ylabel(f"{str(values.name).removeprefix('equilibrium_')} at equilibrium")


def _draw_runs(ax: Axes, values: DataArray, axis: str) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm, Normalize

    x = values[axis].values
    colours = ScalarMappable((LogNorm if scale_of(x) == "log" else Normalize)(x[0], x[-1]), "viridis")
    for index in np.unique(np.linspace(0, x.size - 1, _MOST_RUNS).round().astype(int)):
        ax.plot(values["time"], values.isel({axis: index}), color=colours.to_rgba(x[index]), linewidth=1)
    ax.figure.colorbar(colours, ax=ax, label=axis)
    ax.set(xlabel="time", ylabel=label(values.name))
    if failed := int(values.isnull().all("time").sum()):
        ax.set_title(f"{failed} of {x.size} runs failed", size=9)
