"""One variable of a sweep over two axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

import numpy as np
from jaxtyping import Float

from jaxpop.plot._style import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    PALE,
    PURPLE,
    SKY,
    YELLOW,
    Shades,
    cell_edges,
    label,
    scale_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from xarray import DataArray

THRESHOLDS = {"R0": 1.0, "growth_rate": 0.0}
_SHADED_QUANTILE = 0.98  # derivatives diverge at a fold, and the few cells next to one would take the whole scale
_MEANING_COLOURS = {
    **dict.fromkeys(["0", "no equilibrium", "extinct"], PALE),
    **dict.fromkeys(["stable", "steady", "success"], BLUE),
    **dict.fromkeys(["unstable", "cycling"], ORANGE),
    **{"growing": GREEN, "undecided": PURPLE, "1": SKY, "2": BLUE, "3": ORANGE},
}


def categories(values: DataArray) -> dict[int, str]:
    """The meaning of each code of a categorical variable, and nothing for a quantity."""
    if "flag_meanings" in values.attrs:
        codes = np.atleast_1d(values.attrs["flag_values"]).tolist()
        return dict(zip(codes, map(label, values.attrs["flag_meanings"].split()), strict=True))
    if str(values.name).endswith("_stable"):
        return {0: "unstable", 1: "stable"}
    if values.name == "n_equilibria":
        return {count: str(count) for count in range(int(values.fillna(0).max()) + 1)}
    return {}


def draw_map(ax: Axes, values: DataArray, status: DataArray, title: str) -> None:
    """The first dimension runs up, and the second across."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    y, x = (values[dim].values for dim in values.dims)
    ax.set(xlabel=values.dims[1], ylabel=values.dims[0], xscale=scale_of(x), yscale=scale_of(y))
    ax.set_title(title, size=10)

    def paint(cells: Float[np.ndarray, "up across"], **style: Unpack[Shades]) -> QuadMesh:
        edges = cell_edges(x, scale_of(x)), cell_edges(y, scale_of(y))
        return ax.pcolormesh(*edges, np.ma.masked_invalid(cells), rasterized=True, **style)

    cells, failed = values.values.astype(float), (status.values != 0) & (values.name != "status")
    if kinds := categories(values):
        regions = [(cells == code, meaning, _colour(meaning, code)) for code, meaning in kinds.items()]
    else:
        missing = "no equilibrium" if str(values.name).startswith("equilibrium_") else "undefined"
        regions = [(np.isnan(cells), missing, PALE), (np.isinf(cells), "infinite", YELLOW)]
        if np.isfinite(cells).any():
            shades = _shades(str(values.name), cells[np.isfinite(cells)])
            ax.figure.colorbar(paint(cells, **shades), ax=ax, extend="both" if "vmax" in shades else "neither")
        threshold = THRESHOLDS.get(str(values.name), np.nan)
        if (cells < threshold).any() and (cells > threshold).any():
            contour = ax.contour(x, y, np.ma.masked_invalid(cells), [threshold], colors="white", linewidths=1.2)
            ax.clabel(contour, fmt="%g", fontsize=8)
    legend = []
    solved = [(region & ~failed, meaning, colour) for region, meaning, colour in regions]
    for region, meaning, colour in [*solved, (failed, "failed", "black")]:
        if region.any():
            paint(np.where(region, 1.0, np.nan), cmap=ListedColormap([colour]))
            legend.append(Patch(facecolor=colour, edgecolor=GREY, label=meaning))
    if legend:
        # Below the map, where it hides none of it.
        ax.legend(handles=legend, fontsize=8, frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.17))


def _colour(meaning: str, code: int) -> str:
    return _MEANING_COLOURS.get(meaning, COLOURS[(code + 4) % len(COLOURS)])


def _shades(name: str, finite: Float[np.ndarray, " value"]) -> Shades:
    low, high = finite.min(), finite.max()
    if name.endswith("_sensitivity"):
        reach = np.quantile(np.abs(finite), _SHADED_QUANTILE) or np.abs(finite).max() or 1
        return {"cmap": "RdBu", "vmin": -reach, "vmax": reach}
    mostly_small = low > 0 and high > 20 * low and np.median(finite) < high / 10
    return {"cmap": "viridis", "norm": "log" if mostly_small else None}
