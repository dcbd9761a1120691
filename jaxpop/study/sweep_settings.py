"""[sweep], as keyword arguments of `jaxpop.sweep`."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxpop.batch.outputs.reductions import REDUCTIONS
from jaxpop.batch.parameters.points import MAX_POINTS, Listed, Points
from jaxpop.batch.parameters.sampling import MAX_SAMPLE, METHODS, sample
from jaxpop.batch.planning import MOST_SLOTS, OUTPUTS
from jaxpop.core.model import Model
from jaxpop.errors import prefixed, suggest
from jaxpop.study.document import Section
from jaxpop.study.lookups import table_of

_IN_TIME = ("trajectory", "fate")
_SOURCES = ("grid", "sample", "list")


def sweep_settings(
    section: Section, model: Model, simulate: Mapping[str, object] | None, study: Path
) -> dict[str, object]:
    section.only("outputs", "wrt", "reduce", "max_equilibria", *_SOURCES)
    grid = _points(section, model, study)
    outputs = section.choices("outputs", OUTPUTS, "output") if "outputs" in section else ("R0",)
    if not outputs:
        raise section.error("outputs", f"the list is empty. Choose from: {', '.join(OUTPUTS)}.")
    wrt = section.choices("wrt", model.params, "parameter") if "wrt" in section else ()
    settings: dict[str, object] = {"grid": grid, "outputs": outputs, "wrt": wrt}
    if "max_equilibria" in section:
        settings["max_equilibria"] = section.count("max_equilibria", MOST_SLOTS)
    if "reduce" in section:
        settings["reduce"] = section.choices("reduce", REDUCTIONS, "reduction")
        if settings["reduce"] and "trajectory" not in outputs:
            raise section.error("reduce", "this applies to trajectories. Add 'trajectory' to outputs, or leave it out.")
    if in_time := [output for output in outputs if output in _IN_TIME]:
        if simulate is None:
            raise section.error("outputs", f"'{in_time[0]}' needs times. Add them under [simulate].")
        settings |= {key: simulate[key] for key in ("times", "rtol", "totals", "engine")}
    return settings


def _points(section: Section, model: Model, study: Path) -> dict[str, np.ndarray] | Points:
    given = [source for source in _SOURCES if source in section]
    if len(given) > 1:
        raise section.error(given[1], f"the points are already given by [sweep.{given[0]}]. Keep one of the two.")
    if given == ["sample"]:
        return _sample(section.section("sample"), model)
    if given == ["list"]:
        return _listed(section.section("list"), model, study)
    axes = _by_parameter(section, "grid", model, "[sweep.grid] with an axis, such as b = [1, 2, 3]")
    grid = {name: axes.axis(name) for name in axes}
    if (points := math.prod(axis.size for axis in grid.values())) > MAX_POINTS:
        raise section.error("grid", f"this has {points:,} points, and {MAX_POINTS:,} is the limit. Shorten an axis.")
    return grid


def _by_parameter(section: Section, key: str, model: Model, wanted: str) -> Section:
    """A table that has parameters as its keys, and at least one."""
    table = section.section(key)
    if not table.entries:
        raise section.error(key, f"missing. Add {wanted}.")
    for name in table:
        if name not in model.params:
            raise table.error(name, f"there is no such parameter. {suggest(name, model.params)}")
    return table


def _sample(section: Section, model: Model) -> Points:
    section.only("method", "size", "seed", "log", "bounds")
    ranges = _by_parameter(section, "bounds", model, "[sweep.sample.bounds] with a range, such as b = [1, 3]")
    bounds, size = {name: ranges.interval(name) for name in ranges}, section.count("size", MAX_SAMPLE)
    method = section.choice("method", METHODS, "method", "sobol")
    log = section.choices("log", bounds, "sampled parameter") if "log" in section else ()
    seed = section.get("seed", int, "a whole number", 0)
    with prefixed(section.prefix):
        return sample(bounds, size, method=method, log=log, seed=seed)


def _listed(section: Section, model: Model, study: Path) -> Points:
    section.only("file", "columns", "sheet", "decimal", "encoding")
    wanted = "a file, or [sweep.list.columns] with lists, such as b = [1, 2, 3]"
    if "file" not in section:
        lists = _by_parameter(section, "columns", model, wanted)
        columns = {name: lists.numbers(name, "a list of numbers, or a column's name with `file`") for name in lists}
        with prefixed(f"{section.prefix}columns: "):
            return Listed(columns)
    table = table_of(section, study)
    if "columns" in section:
        named = _by_parameter(section, "columns", model, 'the column of each parameter, such as b = "fertility"')
        headings = {name: named.text(name) for name in named}
    else:
        headings = {heading: heading for heading in table.columns}
        for heading in table.columns:
            if heading not in model.params:  # to pass over it would hide a misspelling
                raise section.error(
                    "file",
                    f"its column '{heading}' is no parameter. {suggest(heading, model.params)} "
                    'Or name the columns to use, as in columns = { b = "fertility" }.',
                )
    with prefixed(f"{section.prefix}file: "):
        return Listed({name: table.numbers(heading) for name, heading in headings.items()})
