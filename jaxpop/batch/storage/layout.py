"""The variables of a sweep's result, in memory and in a store alike."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from jaxpop.batch.parameters.points import Points, Values
from jaxpop.batch.planning import Request
from jaxpop.batch.solver import PHASES, Solver
from jaxpop.engines.fates import KINDS
from jaxpop.errors import InputError
from jaxpop.status import Status

PENDING = -1  # the status of a point that a store does not hold yet
_CODES = ("status", "n_equilibria", "fate")


class Flags(TypedDict, total=False):
    """What the codes of a variable mean, by the CF conventions. A quantity has none."""

    flag_values: list[int]
    flag_meanings: str


@dataclass(frozen=True)
class Variable:
    """What each point holds of it."""

    dims: dict[str, int]
    dtype: np.dtype
    attrs: Flags

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dims.values())


@dataclass(frozen=True)
class Layout:
    dims: dict[str, int]  # of the points
    variables: dict[str, Variable]
    labels: Values  # the coordinates along dimensions
    columns: tuple[str, ...]  # the parameters that are no dimension, and so have a value at each point

    @property
    def point_bytes(self) -> int:
        return 8 * len(self.columns) + sum(math.prod(v.shape) * v.dtype.itemsize for v in self.variables.values())


def _flags(meanings: Sequence[str]) -> Flags:
    return {"flag_values": list(range(len(meanings))), "flag_meanings": " ".join(meanings)}


def lay_out(request: Request, points: Points, solvers: Sequence[Solver], precision: str) -> Layout:
    named = [*((name, dims) for solver in solvers for name, dims in solver.dims.items()), ("status", ())]
    inner = {dim for _, dims in named for dim in dims}
    columns = tuple(name for name in points.names if name not in points.labels or name not in points.dims)
    for name, uses in Counter([*(name for name, _ in named), *inner, *points.dims, *columns]).items():
        if uses > 1:
            raise InputError(f"'{name}' would name two things in the result. Rename the parameter or the total.")

    labels = {"time": np.array(request.job.times if request.job else []), "wrt": np.array(request.wrt, object)}
    labels["phase"] = PHASES
    sizes = {dim: values.size for dim, values in labels.items()} | {"equilibrium": max(each.slots for each in solvers)}
    attrs = {"status": _flags([status.name.lower() for status in Status]), "fate": _flags(KINDS)}
    variables = {
        name: Variable(
            {dim: sizes[dim] for dim in dims},
            np.dtype("int8" if name in _CODES and not dims else precision),
            attrs.get(name, {}),
        )
        for name, dims in named
    }
    return Layout(points.dims, variables, points.labels | {dim: labels[dim] for dim in labels if dim in inner}, columns)
