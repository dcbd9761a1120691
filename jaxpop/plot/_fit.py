"""A figure of a fit and its residuals."""

from typing import TYPE_CHECKING

import numpy as np

from jaxpop.calibration.result import Fit
from jaxpop.errors import InputError
from jaxpop.plot._style import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fit(result: Fit) -> "Figure":
    """A row for each series: the data with the fitted curve and its bands, and the residuals. Targets get the last."""
    from jaxpop.plot._figure import NotebookFigure

    if not isinstance(result, Fit):
        raise InputError("this draws the result of jaxpop.fit.")
    if not result.observations:
        raise InputError("this fit failed, so there is nothing to plot. Its notes say why.")
    names, targets = result.band.get("series", ()), np.isnan(result.observations["time"])
    rows = len(names) + int(targets.any())
    figure = NotebookFigure(figsize=(11, 0.6 + 2.8 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, 2, width_ratios=(2, 1))
    for index in range(len(names)):
        _series(figure.add_subplot(grid[index, 0]), figure.add_subplot(grid[index, 1]), result, index)
    if targets.any():
        _targets(figure.add_subplot(grid[-1, :]), {name: own[targets] for name, own in result.observations.items()})
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"AIC {result.aic:.1f}, rmse {result.rmse:.4g}" + ("" if result.converged else ", NOT converged"))
    return figure


def _series(curve: "Axes", residuals: "Axes", result: Fit, index: int) -> None:
    band, table, name = result.band, result.observations, result.band["series"][index]
    level = f"{100 * result.details['confidence']:g}%"
    own = (table["series"] == name) & ~np.isnan(table["time"])
    replicates = list(dict.fromkeys(table["replicate"]))
    for number, replicate in enumerate(band["replicate"]):
        colour = COLOURS[(replicates.index(replicate) if replicate and replicate in replicates else number) % 6]
        for kind, alpha in (("prediction", 0.12), ("confidence", 0.3)):
            low, high = (band[f"{kind}_{side}"][index, number] for side in ("low", "high"))
            label = None if number else f"{level} {kind}"
            curve.fill_between(band["time"], low, high, color=colour, alpha=alpha, linewidth=0, label=label)
        curve.plot(band["time"], band["fitted"][index, number], color=colour, label=None if number else "fitted")
    for replicate in dict.fromkeys(table["replicate"][own]):
        rows = own & (table["replicate"] == replicate)
        colour = COLOURS[replicates.index(replicate) % 6] if replicate else "0.15"
        curve.plot(table["time"][rows], table["observed"][rows], ".", color=colour, label=replicate or "observed")
        residuals.plot(table["time"][rows], table["residual"][rows], ".", color=colour)
    observed = table["observed"][own]
    if result.details["likelihoods"][name] == "lognormal" and observed.min() > 0:
        curve.set_yscale("log")
        curve.set_ylim(bottom=max(curve.get_ylim()[0], observed.min() / 10))
    curve.set(xlabel="time", ylabel=name)
    if index == 0:
        curve.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, fontsize="small")
    residuals.axhspan(-2, 2, color="0.93", zorder=0)
    residuals.axhline(0, color="0.5", linewidth=0.8)
    residuals.set(xlabel="time", ylabel="residual (sd)")
    residuals.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])  # the panel is narrow, and years are long


def _targets(axes: "Axes", table: dict[str, np.ndarray]) -> None:
    rows = zip(table["series"], table["observed"], table["fitted"], strict=True)
    axes.axvspan(-2, 2, color="0.93", zorder=0)
    axes.axvline(0, color="0.5", linewidth=0.8)
    axes.plot(table["residual"], [f"{name}\n{seen:.4g}, fitted {fitted:.4g}" for name, seen, fitted in rows], "o")
    axes.margins(y=0.3)
    axes.set(xlabel="residual of the target (sd)")
