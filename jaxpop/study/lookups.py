"""A study's [tables]: columns or histograms that formulas call like functions."""

import ast
import keyword
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxpop.core.formula import CONSTANTS, RESERVED_FUNCTIONS, Lookup, names_in
from jaxpop.core.model import Model
from jaxpop.core.rate import Rate
from jaxpop.errors import InputError, ModelWarning, prefixed
from jaxpop.study.document import Section
from jaxpop.tables.table import OPTIONS, Table, read_table

Column = Callable[[Section, str], Float[np.ndarray, " row"]]  # the numbers under one key of a section


def read_beside(study: Path, file: str, **options: str) -> Table:
    """Read a table whose path is relative to a study file."""
    if not file.isprintable():
        raise InputError(f"in the path {file!r} a backslash became a control character. Write / in place of \\.")
    return read_table(study.parent / file.replace("\\", "/"), **options)


def table_of(section: Section, study: Path) -> Table:
    """The table that a section names under `file`, read with its options."""
    file, options = section.text("file"), {name: section.text(name) for name in OPTIONS if name in section}
    with prefixed(f"{section.prefix}file: "):
        return read_beside(study, file, **options)


def read_lookups(tables: Section, study: Path) -> dict[str, Lookup]:
    lookups = {}
    for name in tables:
        is_taken = keyword.iskeyword(name) or name in (*RESERVED_FUNCTIONS, *CONSTANTS)
        if is_taken or not name.isidentifier():
            raise tables.error(
                name, "a formula could not call this. Choose a name of letters, digits and _ of its own."
            )
        section = tables.section(name)
        form = ("histogram",) if "histogram" in section else ("x", "y", "interpolate")
        section.only("file", *form, "histogram", *OPTIONS)
        column = _columns(section, study)
        lookups[name] = _histogram(section.section("histogram"), column) if len(form) == 1 else _curve(section, column)
    return lookups


def _columns(section: Section, study: Path) -> Column:
    """What gives a key its numbers: the column that it names if there is a file, and otherwise its own list."""
    if "file" not in section:
        return lambda keys, name: keys.numbers(name, "a list of numbers, or a column's name together with `file`")
    table = table_of(section, study)

    def column(keys: Section, name: str) -> Float[np.ndarray, " row"]:
        heading = keys.get(name, str, f"the name of a column ({', '.join(table.columns)}) in quotation marks")
        with prefixed(f"{keys.prefix}{name}: "):
            return table.times(heading) if name == "x" else table.numbers(heading)

    return column


def _curve(section: Section, column: Column) -> Lookup:
    x, y = column(section, "x"), column(section, "y")
    interpolate = section.choice("interpolate", ("step", "linear"), "interpolation")
    with prefixed(f"{section.prefix[:-1]}: "):
        return Lookup(x, y, interpolate)


def _histogram(section: Section, column: Column) -> Lookup:
    """Counts spread evenly over their bins, and zero outside them."""
    section.only("edges", "counts", *(() if "edges" in section else ("lower", "upper")))
    counts = column(section, "counts")
    if "lower" in section or "upper" in section:
        key, lower, upper = "lower", column(section, "lower"), column(section, "upper")
    else:
        edges = column(section, "edges")
        key, lower, upper = "edges", edges[:-1], edges[1:]
    if not lower.size == upper.size == counts.size:
        raise section.error(
            "counts", f"there are {counts.size} counts. Give one edge more than counts, or a lower and upper for each."
        )
    if (lower >= upper).any() or (lower[1:] < upper[:-1]).any():
        raise section.error(key, "the bins are empty, overlap or are out of order. List them from small to large.")
    if counts.min() < 0:
        raise section.error("counts", f"{counts.min():g} is negative. Give the number of individuals in each bin.")
    steps = {min(lower[0], 0) - 1: 0.0} | dict.fromkeys(upper, 0.0)
    steps |= dict(zip(lower, counts / (upper - lower), strict=True))
    x = sorted(steps)
    return Lookup(np.array(x), np.array([steps[edge] for edge in x]), "step")


def warn_of_gaps(model: Model, lookups: Mapping[str, Lookup], horizon: float | None) -> None:
    """Warn where a table is called beyond its rows, unless it has come down to zero there."""
    uses = [("t", 0.0, horizon, model.behind(*model.dynamics()))] if horizon else []
    for name, stage in model.stages.items():
        rates = model.behind(*model.rates_along(name, initial=True))
        uses.append((stage.variable, _value(stage.start, model), _value(stage.end, model), rates))
    gaps = {}
    for variable, start, end, rates in uses:
        for name in (name for rate in rates for name in _unguarded_calls(rate, variable) if name in lookups):
            x, y = lookups[name].x, lookups[name].y
            # The last row of a step table stands for an interval like the others.
            reach = x[-1] + (np.diff(x).max(initial=0) if lookups[name].interpolate == "step" else 0)
            starts_late, ends_early = start < x[0] and y[0], end > reach and y[-1]
            if starts_late or ends_early:
                gaps[name] = f"{x[0]:g} to {x[-1]:g}, but {variable} runs from {start:g} to {end:g}"
    for name, gap in gaps.items():
        message = f"tables.{name}: its rows run from {gap}. The nearest row's value is used; add rows to change that."
        warnings.warn(message, ModelWarning, stacklevel=3)


def _value(bound: Rate, model: Model) -> float:
    return model.params[bound.text] if bound.text in model.params else float(bound(model.params))


def _unguarded_calls(rate: Rate, variable: str) -> Iterator[str]:
    nodes = list(ast.walk(rate.tree)) if rate.tree else []
    if not any(isinstance(node, ast.Compare) and variable in names_in(node) for node in nodes):
        for node in nodes:
            match node:
                case ast.Call(func=ast.Name(id=name), args=[ast.Name(id=argument)]) if argument == variable:
                    yield name
