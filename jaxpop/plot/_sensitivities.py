"""Which parameters matter most."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpop.errors import InputError, suggest
from jaxpop.plot._style import BLUE, VERMILION, label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def sensitivities(report: Mapping[str, Any], total: str = "P", *, relative: bool = True) -> Figure:
    """Bars for R0, the growth rate and one total of each equilibrium, from the result of `jaxpop.analyze`.

    With `relative` they are elasticities, which compare across parameters of different units.
    """
    kind = "elasticity" if relative else "sensitivity"
    if not isinstance(report, Mapping) or kind not in report:
        raise InputError("this draws the result of jaxpop.analyze. For the sensitivities of a sweep, use plot.sweep.")
    rows = {f"{label(name)} = {report[name]:.4g}": row for name, row in report[kind].items()}
    for number, each in enumerate(report["equilibria"], 1):
        if total not in each[kind]:
            raise InputError(f"the equilibria have no total '{total}'. {suggest(total, each[kind])}")
        verdict = {True: ", stable", False: ", unstable", None: ""}[each["stable"]]
        rows[f"equilibrium {number}{verdict}: {total} = {each[total]:.4g}"] = each[kind][total]
    names = list(report[kind]["R0"])
    figure, axes = panels(len(rows), size=(4.2, 1.3 + 0.28 * len(names)))
    for ax, (title, row) in zip(axes, rows.items(), strict=True):
        values = np.array([row[name] for name in names], float)
        known = np.isfinite(values)
        bars = ax.barh(names, np.where(known, values, 0), color=np.where(values < 0, VERMILION, BLUE))
        ax.bar_label(
            bars, [f"{value:.3g}" if np.isfinite(value) else "undefined" for value in values], padding=3, size=8
        )
        ax.axvline(0, color="black", linewidth=0.8)
        ax.use_sticky_edges = False
        ax.margins(x=0.3)
        ax.invert_yaxis()
        ax.set_title(title, size=10)
        ax.set_xlabel("elasticity (% change for 1% more)" if relative else "derivative")
    return figure
