"""Cuts an array of points into chunks: the units of work, and of a store."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Tiling:
    """Boxes of shape `tile`, numbered in C order. Each is a run of consecutive points."""

    shape: tuple[int, ...]
    tile: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], most: int) -> "Tiling":
        """Boxes of at most this many points: whole along the last axes, and cut evenly along one."""
        tile: list[int] = []
        for length in reversed(shape):
            tile.insert(0, math.ceil(length / math.ceil(length / most)))
            most = max(most // length, 1)
        return cls(shape, tuple(tile))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-length // step) for length, step in zip(self.shape, self.tile, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def place(self, number: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(number, self.counts)))

    def box(self, number: int) -> tuple[slice, ...]:
        return tuple(
            slice(at * step, min((at + 1) * step, length))
            for at, step, length in zip(self.place(number), self.tile, self.shape, strict=True)
        )

    def span(self, number: int) -> range:
        """The flat indices of a box's points."""
        box = self.box(number)
        start = int(np.ravel_multi_index([side.start for side in box], self.shape))
        return range(start, start + math.prod(side.stop - side.start for side in box))
