"""An individual's states, survival and fertility by age."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.life.history import LifeHistory
from jaxpop.errors import InputError
from jaxpop.plot._style import PALE, label, line, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FLAT = 1e-6  # a curve that varies by less than this share is drawn as the constant that it is


def life_history(history: LifeHistory) -> Figure:
    """One panel for each state, and for survival and fertility. Pale lines mark the thresholds that are crossed."""
    if not isinstance(history, LifeHistory):
        raise InputError("this draws the result of jaxpop.life_history.")
    order = np.argsort(history.age)
    age, names = history.age[order], dict[str, None]()
    for curves in history.routes.values():
        names |= {name: None for name, values in curves.items() if not _is_age(values, history.age)}
    ordered = sorted(names, key=lambda name: name in ("survival", "fertility"))
    figure, axes = panels(len(ordered), size=(3.6, 2.6))
    events = np.unique(np.concatenate(list(history.events.values())))
    for ax, name in zip(axes, ordered, strict=True):
        for at in events[(events > age[0]) & (events < age[-1])]:
            ax.axvline(at, color=PALE, zorder=0)
        for index, (route, curves) in enumerate(history.routes.items()):
            if name in curves:
                ax.plot(age, curves[name][order], label=route, **line(index))
        low, high = ax.dataLim.intervaly
        if high - low < _FLAT * abs(high) or name in ("survival", "fertility"):
            ax.update_datalim([(age[0], 0)])
            ax.autoscale_view()
        ax.set(xlabel="age", ylabel=label(name))
    if len(history.routes) > 1:
        figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _is_age(values: Float[np.ndarray, " age"], age: Float[np.ndarray, " age"]) -> bool:
    known = np.isfinite(values)
    return known.sum() > 1 and np.allclose(values[known], age[known], atol=1e-9 * age.max())
