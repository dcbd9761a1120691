"""Quadrature meshes that stay put while the breaks between their segments move.

A mesh is a sorted array of marks: mark 2.25 lies a quarter of the way through the third segment.
Leading zeros are spare panels of no width, so a mesh can be refined without changing its shape.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Inexact

from jaxpop.numerics.arrays import Either, array_library

SMALLEST = 24  # panels
_UNROLLED = 4  # so few values are added one by one, which XLA fuses more readily than a cumulative sum


def uniform(segments: int, each: int, spare: int = 0) -> Float[np.ndarray, " mark"]:
    return np.concatenate([np.zeros(spare), np.arange(segments * each + 1) / each])


def cut(marks: Float[Either, " mark"], share: Float[Either, ""] | float = 0.5) -> Float[Either, " finer"]:
    """Make two panels of each."""
    xp = array_library(marks)
    pairs = xp.stack([marks[:-1], marks[:-1] + share * (marks[1:] - marks[:-1])], axis=1)
    return xp.append(pairs.ravel(), marks[-1])


def trim(marks: Float[Either, " mark"]) -> Float[np.ndarray, " kept"]:
    """A concrete mesh without its spare panels."""
    return np.unique(np.asarray(marks))


def standard(meshes: Mapping[str, Float[Either, " _mark"]]) -> dict[str, Float[np.ndarray, " _mark"]]:
    """Concrete meshes with just enough spare panels to have one of a few sizes. Halving one gives the next."""
    padded = {}
    for name, marks in meshes.items():
        count, size = marks.size - 1, SMALLEST
        if count % size or (count // size).bit_count() > 1:
            marks = marks[np.searchsorted(marks, 0, "right") - 1 :]
            size <<= ((marks.size - 2) // size).bit_length()
            marks = np.concatenate([np.zeros(size + 1 - marks.size), marks])
        padded[name] = marks
    return padded


def split_worst(
    marks: Float[Either, " mark"], errors: Float[Either, " panel"], threshold: Float[Either, ""] | float
) -> Float[Either, " mark"]:
    """Halve the panels whose error passes the threshold, worst first, while spare panels last."""
    xp = array_library(marks, errors)
    spare = xp.sum(marks == 0) - 1
    rank = xp.sum(errors[None, :] > errors[:, None], 1) + xp.sum(xp.tril(errors[None, :] == errors[:, None], -1), 1)
    middles = xp.where((errors > threshold) & (rank < spare), (marks[:-1] + marks[1:]) / 2, 0)
    return xp.sort(xp.concatenate([marks, middles]))[-marks.size :]


def place(
    marks: Float[Either, " mark"], edges: Float[Either, " edge"]
) -> tuple[Float[Either, " panel"], Float[Either, " panel"]]:
    """The left end and the width of each panel, given the edges of the segments."""
    xp = array_library(marks)  # a constant mesh needs no gather at run time
    segment = xp.minimum(xp.floor((marks[:-1] + marks[1:]) / 2), edges.size - 2).astype(int)
    start, length = edges[segment], edges[segment + 1] - edges[segment]
    return start + (marks[:-1] - segment) * length, (marks[1:] - marks[:-1]) * length


def sum_before(values: Inexact[Either, "*shape"]) -> Inexact[Either, "*shape"]:
    """For each index along the first axis, the sum of the values before it."""
    xp = array_library(values)
    if values.shape[0] <= _UNROLLED:
        return xp.stack([sum(values[:index], xp.zeros_like(values[0])) for index in range(values.shape[0])])
    return xp.concatenate([xp.zeros_like(values[:1]), xp.cumsum(values[:-1], 0)])
