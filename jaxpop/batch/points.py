"""The parameter sets of a sweep. They are made a chunk at a time, so their number costs no memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.core.model import Model
from jaxpop.errors import InputError, suggest

MAX_POINTS = 10**11

Values = dict[str, np.ndarray]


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
    def values(self, index: np.ndarray) -> Values: ...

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


def spread(width: int, count: int) -> np.ndarray:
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

    def values(self, index: np.ndarray) -> Values:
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

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def dims(self) -> dict[str, int]:
        return {"point": len(self.columns[self.names[0]])}

    def values(self, index: np.ndarray) -> Values:
        return {name: column[index] for name, column in self.columns.items()}

    def pilot(self, count: int) -> Values:
        """The rows that hold each column's extremes, and others at random."""
        known = [np.nan_to_num(column) for column in self.columns.values()]
        extremes = [int(row) for column in known for row in (column.argmin(), column.argmax())][: count // 2]
        others = np.random.default_rng(0).choice(self.size, min(count, self.size), replace=False).tolist()
        return self.values(np.sort(list(dict.fromkeys(extremes + others))[:count]))


def _columns(given: Mapping[str, ArrayLike], key: str) -> Values:
    columns = {}
    for name, column in given.items():
        try:
            values = np.asarray(column)
        except ValueError:
            values = np.zeros(())
        if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
            raise InputError(f"{key}.{name}: give a list of numbers. To fix a parameter, put it in params.")
        columns[name] = values.astype(float)
    return columns


def listed(table: Any) -> Points:
    """Parameter sets for `sweep`, one a row: a DataFrame, or a dict of equally long columns."""
    if not hasattr(table, "items") or not (columns := _columns(dict(table.items()), "points")):
        raise InputError('points: give a DataFrame or a dict of columns, such as {"b": [1, 2], "m": [0.1, 0.3]}.')
    if len({column.size for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {column.size:,}" for name, column in columns.items())
        raise InputError(f"points: the columns differ in length ({lengths}). Give each one value a point.")
    return Listed(columns)


def as_points(model: Model, grid: Mapping[str, ArrayLike] | Points) -> Points:
    if not isinstance(grid, Points) and not (isinstance(grid, Mapping) and grid):
        raise InputError(
            'grid: give a dict with one axis a parameter, such as {"b": numpy.linspace(1, 3, 100)}, '
            "or the result of jaxpop.sample or jaxpop.listed."
        )
    points = grid if isinstance(grid, Points) else Grid(_columns(grid, "grid"))
    for name in points.names:
        if name not in model.params:
            raise InputError(f"grid.{name}: the model has no such parameter. {suggest(str(name), model.params)}")
    if points.size > MAX_POINTS:
        raise InputError(f"grid: this has {points.size:,} points, and {MAX_POINTS:,} is the limit. Shorten an axis.")
    return points
