"""The parameter sets of a sweep. They are made a chunk at a time, so their number costs no memory."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.core.model import Model
from jaxpop.errors import InputError, suggest

Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Grid:
    """Every combination of the axes' values, the last axis changing fastest."""

    axes: Values

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.axes)

    @property
    def dims(self) -> dict[str, int]:
        return {name: axis.size for name, axis in self.axes.items()}

    @property
    def size(self) -> int:
        return math.prod(self.dims.values())

    def values(self, index: np.ndarray) -> Values:
        positions = np.unravel_index(index, tuple(self.dims.values()))
        return {name: axis[at] for (name, axis), at in zip(self.axes.items(), positions, strict=True)}

    def pilot(self, count: int) -> Values:
        """Corners, where the hardest points usually are, and then points spread evenly inside."""
        rng = np.random.default_rng(0)
        width = len(self.axes)
        corners = (
            np.array(list(product((0, 1), repeat=width)))
            if 2**width <= count // 2
            else rng.integers(0, 2, (count // 2, width))
        )
        inner = count - len(corners)
        shares = np.concatenate([corners, (np.stack([rng.permutation(inner) for _ in range(width)], 1) + 0.5) / inner])
        ranks = np.unique(np.round(shares * (np.array(list(self.dims.values())) - 1)).astype(int), axis=0)
        return {name: np.sort(axis)[rank] for (name, axis), rank in zip(self.axes.items(), ranks.T, strict=True)}


def as_points(model: Model, grid: Mapping[str, ArrayLike]) -> Grid:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('grid: give a dict with one axis a parameter, such as {"b": numpy.linspace(1, 3, 100)}.')
    axes = {}
    for name, axis in grid.items():
        if name not in model.params:
            raise InputError(f"grid.{name}: the model has no such parameter. {suggest(str(name), model.params)}")
        values = np.asarray(axis)
        if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
            raise InputError(f"grid.{name}: an axis is a list of numbers. To fix a parameter, put it in params.")
        axes[name] = values.astype(float)
    return Grid(axes)
