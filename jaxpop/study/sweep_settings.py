"""[sweep], as keyword arguments of `jaxpop.sweep`."""

import math
from collections.abc import Mapping
from typing import Any

from jaxpop.batch.planning import OUTPUTS
from jaxpop.core.model import Model
from jaxpop.errors import suggest
from jaxpop.study.document import Section

MAX_POINTS = 100_000_000
_IN_TIME = ("trajectory", "fate")


def sweep_settings(section: Section, model: Model, simulate: Mapping[str, Any] | None) -> dict[str, Any]:
    section.only("outputs", "wrt", "grid", "max_equilibria")
    axes = section.section("grid")
    for name in axes:
        if name not in model.params:
            raise axes.error(name, f"there is no such parameter. {suggest(name, model.params)}")
    grid = {name: axes.axis(name) for name in axes}
    if not grid:
        raise section.error("grid", "missing. Add [sweep.grid] with an axis, such as b = [1, 2, 3].")
    if (points := math.prod(axis.size for axis in grid.values())) > MAX_POINTS:
        raise section.error("grid", f"this has {points:,} points, and {MAX_POINTS:,} is the limit. Shorten an axis.")

    outputs = section.choices("outputs", OUTPUTS, "output") if "outputs" in section else ("R0",)
    if not outputs:
        raise section.error("outputs", f"the list is empty. Choose from: {', '.join(OUTPUTS)}.")
    wrt = section.choices("wrt", model.params, "parameter") if "wrt" in section else ()
    settings: dict[str, Any] = {"grid": grid, "outputs": outputs, "wrt": wrt}
    if "max_equilibria" in section:
        settings["max_equilibria"] = section.count("max_equilibria", 64)
    if in_time := [output for output in outputs if output in _IN_TIME]:
        if simulate is None:
            raise section.error("outputs", f"'{in_time[0]}' needs times. Add them under [simulate].")
        settings |= {key: simulate[key] for key in ("times", "rtol", "totals", "engine")}
    return settings
