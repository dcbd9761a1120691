"""Bifurcation diagrams."""

from __future__ import annotations

from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from jaxpop.analysis.bifurcation.diagram import Branch, Diagram
from jaxpop.errors import InputError, suggest
from jaxpop.plot._style import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, LineStyle, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS_INSIDE = 5  # a longer legend would hide the branches, and goes beside them
_BRANCHES: dict[bool, LineStyle] = {
    True: {"label": "stable", "color": BLUE, "linestyle": "-", "linewidth": 2},
    False: {"label": "unstable", "color": VERMILION, "linestyle": "--"},
}
_POINTS: dict[str, LineStyle] = {
    "fold": {"label": "fold", "marker": "o", "color": "black"},
    "hopf": {"label": "Hopf", "marker": "D", "color": GREEN},
    "branch": {"label": "branch point", "marker": "s", "color": PURPLE},
    "cycle_fold": {"label": "fold of cycles", "marker": "o", "color": "black", "markerfacecolor": "white"},
    "period_doubling": {"label": "period doubling", "marker": "^", "color": ORANGE},
    "torus": {"label": "torus", "marker": "*", "color": SKY, "markersize": 10},
}


def bifurcation(diagram: Diagram, total: str = "P") -> Figure:
    """One total along the branches of `jaxpop.bifurcate`, and beside it the curves in two parameters if asked for.

    A branch of cycles is a thin line through their means, in a band that covers their range.
    """
    if not isinstance(diagram, Diagram):
        raise InputError("this draws the result of jaxpop.bifurcate.")
    has_cycles = any(branch.period is not None for branch in diagram.branches)
    figure, axes = panels(2 if diagram.second else 1, size=(8.0 if has_cycles else 5.6, 4.0))
    for branch in diagram.branches:
        if total not in branch.totals:
            raise InputError(f"the diagram has no total '{total}'. {suggest(total, branch.totals)}")
        _draw_branch(axes[0], branch, total)
    for point in diagram.points:
        axes[0].plot(point.parameter, point.totals[total], linestyle="", zorder=3, **_POINTS[point.type])
    _finish(
        axes[0], diagram.parameter, total if has_cycles else f"{total} at equilibrium", "no equilibria in this range"
    )
    if diagram.second:
        for curve in diagram.curves:
            style = _POINTS[curve.type] | {
                "marker": "",
                "linestyle": "-" if curve.type == "fold" else "-.",
            }
            axes[1].plot(curve.parameter, curve.second, **style)
        _finish(axes[1], diagram.parameter, diagram.second, "no fold or Hopf curve")
    return figure


def _draw_branch(ax: Axes, branch: Branch, total: str) -> None:
    x, y, stable = np.asarray(branch.parameter), np.asarray(branch.totals[total]), np.asarray(branch.stable, bool)
    segments = (stable[:-1] & stable[1:]).tolist()  # a bifurcation counts as stable if one side is
    start = 0
    for is_stable, run in groupby(segments):
        stop = start + len(list(run))
        part, style = slice(start, stop + 1), _BRANCHES[is_stable]
        if branch.min and branch.max:
            label = f"{style['label']} cycle: mean and range"
            ends = branch.min[total][part], branch.max[total][part]
            ax.fill_between(x[part], *ends, color=style["color"], alpha=0.15, linewidth=0)
            ax.plot(x[part], np.transpose(ends), color=style["color"], linestyle=style["linestyle"], linewidth=0.6)
            style = style | {"label": label, "linewidth": 1.2}
        ax.plot(x[part], y[part], **style)
        start = stop


def _finish(ax: Axes, across: str, up: str, if_empty: str) -> None:
    ax.set(xlabel=across, ylabel=up)
    handles, labels = ax.get_legend_handles_labels()
    if distinct := dict(zip(labels, handles, strict=True)):
        if len(distinct) > _MOST_LABELS_INSIDE:
            ax.legend(distinct.values(), distinct.keys(), frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        else:
            ax.legend(distinct.values(), distinct.keys(), frameon=False)
    else:
        ax.text(0.5, 0.5, if_empty, ha="center", transform=ax.transAxes)
