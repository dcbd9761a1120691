"""The parameter sets of a sweep. They are made a chunk at a time, so their number costs no memory."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike

from jaxpop.core.model import Model
from jaxpop.errors import InputError, suggest

MAX_POINTS = 10**11

Values = dict[str, Shaped[np.ndarray, "point ..."]]  # by parameter


class Points(ABC):
    """An array of parameter sets, any of which can be had from its flat index."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The parameters that vary."""

    @property
    @abstractmethod
    def dims(self) -> dict[str, int]: ...

    @abstractmethod
    def values(self, index: Int[np.ndarray, " point"]) -> Values: ...

    @abstractmethod
    def pilot(self, count: int) -> Values:
        """At most this many points, which stand for them all."""

    @property
    def labels(self) -> Values:
        """The coordinates along those dimensions that have any."""
        return {}

    @property
    def size(self) -> int:
        return math.prod(self.dims.values())


def spread(width: int, count: int) -> Float[np.ndarray, "point parameter"]:
    """Corners of the unit cube, where the hardest points usually are, and then points spread evenly inside."""
    rng = np.random.default_rng(0)
    few = 2**width <= count // 2
    corners = np.array(list(product((0, 1), repeat=width))) if few else rng.integers(0, 2, (count // 2, width))
    inner = count - len(corners)
    return np.concatenate([corners, (np.stack([rng.permutation(inner) for _ in range(width)], 1) + 0.5) / inner])


@dataclass(frozen=True, eq=False)
class Grid(Points):
    """Every combination of the axes' values, the last axis changing fastest."""

    axes: Values

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.axes)

    @property
    def dims(self) -> dict[str, int]:
        return {name: axis.size for name, axis in self.axes.items()}

    @property
    def labels(self) -> Values:
        return self.axes

    def values(self, index: Int[np.ndarray, " point"]) -> Values:
        positions = np.unravel_index(index, tuple(self.dims.values()))
        return {name: axis[at] for (name, axis), at in zip(self.axes.items(), positions, strict=True)}

    def pilot(self, count: int) -> Values:
        last = np.array(list(self.dims.values())) - 1
        ranks = np.unique(np.round(spread(len(self.axes), count) * last).astype(int), axis=0)
        return {name: np.sort(axis)[rank] for (name, axis), rank in zip(self.axes.items(), ranks.T, strict=True)}


@dataclass(frozen=True, eq=False)
class Listed(Points):
    """The rows of a table."""

    columns: Values

    def __post_init__(self) -> None:
        if len({column.size for column in self.columns.values()}) > 1:
            lengths = ", ".join(f"{name} has {column.size:,}" for name, column in self.columns.items())
            raise InputError(f"the columns differ in length ({lengths}). Give each one value a point.")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def dims(self) -> dict[str, int]:
        return {"point": len(self.columns[self.names[0]])}

    def values(self, index: Int[np.ndarray, " point"]) -> Values:
        return {name: column[index] for name, column in self.columns.items()}

    def pilot(self, count: int) -> Values:
        """The rows that hold each column's extremes, and others at random."""
        known = [np.nan_to_num(column) for column in self.columns.values()]
        extremes = [int(row) for column in known for row in (column.argmin(), column.argmax())][: count // 2]
        others = np.random.default_rng(0).choice(self.size, min(count, self.size), replace=False).tolist()
        return self.values(np.sort(list(dict.fromkeys(extremes + others))[:count]))


def _columns(given: Iterable[tuple[str, ArrayLike]]) -> Values:
    columns = {}
    for name, column in given:
        if name in columns:
            raise InputError(f"grid.{name}: two columns have this name. Keep one.")
        try:
            values = np.asarray(column)
        except ValueError:
            values = np.zeros(())
        if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
            raise InputError(f"grid.{name}: give a list of numbers. To fix a parameter, put it in params.")
        columns[name] = values.astype(float)
    return columns


def _read(grid: object) -> Points:
    if isinstance(grid, Points):
        return grid
    if isinstance(grid, Mapping) and grid:
        return Grid(_columns(grid.items()))
    if hasattr(grid, "columns") and hasattr(grid, "items") and len(grid.columns):  # a DataFrame
        return Listed(_columns(grid.items()))
    if isinstance(grid, list | tuple) and grid and all(isinstance(row, Mapping) and row for row in grid):
        for number, row in enumerate(grid):
            if row.keys() != grid[0].keys():
                raise InputError(f"grid: sets 0 and {number} name different parameters. Give each set the same ones.")
        return Listed(_columns((name, [row[name] for row in grid]) for name in grid[0]))
    raise InputError(
        'grid: give a dict of axes, such as {"b": [1, 2, 3]}; a DataFrame or a list of dicts, with one parameter set '
        "each; or the result of jaxpop.sample."
    )


def as_points(model: Model, grid: object) -> Points:
    points = _read(grid)
    for name in points.names:
        if name not in model.params:
            raise InputError(f"grid.{name}: the model has no such parameter. {suggest(str(name), model.params)}")
    if points.size > MAX_POINTS:
        raise InputError(f"grid: this has {points.size:,} points, and {MAX_POINTS:,} is the limit. Shorten an axis.")
    return points
