"""Colours and layout that the pictures share."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, TypedDict

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, YELLOW = COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#F0E442"),
)
PALE, GREY = "#E6E6E6", "#777777"
_DASHES = ("-", "--", "-.", ":")


class LineStyle(TypedDict, total=False):
    label: str
    color: str
    linestyle: str
    linewidth: float
    marker: str
    markersize: float
    markerfacecolor: str


class Shades(TypedDict, total=False):
    """How the values of a map become colours."""

    cmap: str | Colormap
    norm: str | None
    vmin: float
    vmax: float | None


def panels(count: int, columns: int | None = None, size: tuple[float, float] = (4.6, 3.4)) -> tuple[Figure, list[Axes]]:
    """A figure with this many axes, each of some size in inches."""
    from jaxpop.plot._figure import NotebookFigure

    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    figure = NotebookFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def line(index: int) -> LineStyle:
    """Lines differ in dashes too, so that they survive printing in grey."""
    return {"color": COLOURS[index % 6], "linestyle": _DASHES[index % len(_DASHES)]}


def label(name: object) -> str:
    special = {"n_equilibria": "number of equilibria", "extinction_stable": "stability of extinction"}
    return special.get(str(name), str(name).replace("_", " "))


def scale_of(values: Float[np.ndarray, " value"]) -> str:
    """Logarithmic for an axis whose values were spaced that way."""
    values = np.sort(values)
    if values.size < 3 or values[0] <= 0:
        return "linear"
    steps, ratios = np.diff(values), np.diff(np.log(values))
    spans_a_decade = values[-1] >= 10 * values[0]
    ratios_are_more_even = ratios.std() / ratios.mean() < steps.std() / steps.mean()
    return "log" if spans_a_decade and ratios_are_more_even else "linear"


def cell_edges(centres: Float[np.ndarray, " cell"], scale: str = "linear") -> Float[np.ndarray, " edge"]:
    """The edges of the cells of a map. The outer cells are as wide on either side."""
    if scale == "log":
        return np.exp(cell_edges(np.log(centres)))
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
