"""Totals and densities over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxpop.core.model import Model
from jaxpop.engines.simulation import Trajectory
from jaxpop.errors import InputError
from jaxpop.plot._style import Shades, cell_edges, line, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDE = (7.0, 2.5)
_SHARED_RANGE = 20  # totals whose peaks differ by more get panels of their own
_LOG_GROWTH = 1e3  # a run that grows by more is drawn on a logarithmic scale
_SHADED_QUANTILE = 0.995  # a density may be singular, and its peak would then leave the rest in one colour


def trajectory(result: Trajectory, model: Model | None = None) -> Figure:
    """The totals of a run, and below them its densities if it has any. The model names the structuring variable."""
    _require_one_run(result)
    totals = {name: np.asarray(values) for name, values in result.totals.items()}
    groups = _by_magnitude(totals)
    figure, axes = panels(len(groups) + len(result.densities), 1, _WIDE)
    for ax, names in zip(axes, groups, strict=False):
        for index, name in enumerate(names):
            ax.plot(result.time, totals[name], label=name, marker="o" if result.time.size < 3 else None, **line(index))
        ax.set_ylabel(", ".join(names))
        first = totals[names[0]]
        if first[0] > 0 and first[-1] > _LOG_GROWTH * first[0]:
            ax.set_yscale("log", nonpositive="mask")
        else:
            ax.update_datalim([(float(result.time[0]), 0)])
            ax.autoscale_view()
        if len(names) > 1:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    _draw_densities(axes[len(groups) :], result, model)
    return _share_time(figure, axes, result)


def densities(result: Trajectory, model: Model | None = None) -> Figure:
    """Each density as a map over time and age or size. The run needs `densities=True`."""
    _require_one_run(result)
    if not result.densities:
        raise InputError("this run holds no densities. Simulate with densities=True.")
    figure, axes = panels(len(result.densities), 1, (_WIDE[0], 3.2))
    _draw_densities(axes, result, model)
    return _share_time(figure, axes, result)


def _require_one_run(result: Trajectory) -> None:
    if not isinstance(result, Trajectory) or np.ndim(result.time) != 1:
        raise InputError("this draws one result of jaxpop.simulate. For many runs, use jaxpop.sweep and plot.sweep.")


def _by_magnitude(totals: dict[str, Float[np.ndarray, " time"]]) -> list[list[str]]:
    """Births are a rate and not a number, so they stand alone."""
    peaks = {name: np.abs(values).max() for name, values in totals.items()}
    groups: list[list[str]] = []
    for name in (name for name in totals if name != "births"):
        for group in groups:
            if peaks[group[0]] / _SHARED_RANGE <= peaks[name] <= peaks[group[0]] * _SHARED_RANGE:
                group.append(name)
                break
        else:
            groups.append([name])
    return groups + [["births"]] * ("births" in totals)


def _draw_densities(axes: list[Axes], result: Trajectory, model: Model | None) -> None:
    for ax, name in zip(axes, result.positions, strict=True):
        order = np.argsort(result.positions[name])
        x, values = np.asarray(result.positions[name])[order], np.asarray(result.densities[name])[:, order]
        top = np.quantile(values[np.isfinite(values)], _SHADED_QUANTILE) if np.isfinite(values).any() else 0
        shades: Shades = {"vmin": 0, "vmax": top or None}
        if 0 < _LOG_GROWTH * values[0].max() < values[-1].max():
            shades = {"norm": "log", "vmin": values[0].max() / 100, "vmax": top}
            values = np.maximum(values, shades["vmin"])
        mesh = ax.pcolormesh(cell_edges(np.asarray(result.time)), cell_edges(x), values.T, rasterized=True, **shades)
        ax.figure.colorbar(mesh, cax=ax.inset_axes((1.02, 0, 0.025, 1)), label=name, extend="max")
        variable = model.stages[next(iter(model.densities[name]))].variable if model else "age or size"
        ax.set_ylabel({"a": "age", "s": "size"}.get(variable, variable))


def _share_time(figure: Figure, axes: list[Axes], result: Trajectory) -> Figure:
    for ax in axes[:-1]:
        ax.sharex(axes[-1])
        ax.tick_params(labelbottom=False)
    axes[-1].set_xlabel("time")
    if result.time.size > 1:
        axes[-1].set_xlim(float(result.time[0]), float(result.time[-1]))
    figure.align_ylabels(axes)
    return figure
