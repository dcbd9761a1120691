"""The one view that searches have of a model: a few equations in a few unknowns, evaluated on a mesh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.analysis.paths import Meshes, Path
from jaxpop.core.geometry import untie
from jaxpop.core.model import Model, Params
from jaxpop.numerics import panels
from jaxpop.numerics.flow import HOST, TRACED, AnyArray
from jaxpop.numerics.tracing import value_and_jacobian


class Survey(NamedTuple):
    mismatch: AnyArray
    totals: dict[str, AnyArray]
    paths: dict[str, Path]
    parts: dict[str, AnyArray]  # what each stage's nodes add to the integrals that matter, as (integral, panel, node)


class Slopes(NamedTuple):
    """Derivatives, along a last axis."""

    mismatch: AnyArray
    totals: dict[str, AnyArray]


# family(model, params, stalls) has the methods mismatch(unknowns, meshes) and survey(unknowns, meshes).
Family = Callable[[Model, Params, bool], Any]


class TracedEquations:
    """Inside a trace. Nothing carries derivatives by the parameters."""

    flow = TRACED

    def __init__(self, family: Family, model: Model, params: Params, stalls: bool) -> None:
        self.model, self.params = model, jax.lax.stop_gradient(params)
        self._equations = family(model, untie(model, self.params), stalls)

    def survey(self, unknowns: AnyArray, meshes: Meshes) -> Survey:
        return self._equations.survey(unknowns, meshes)

    def linearise(self, unknowns: AnyArray, meshes: Meshes) -> tuple[AnyArray, AnyArray]:
        return value_and_jacobian(lambda moved: self._equations.mismatch(moved, meshes), unknowns)


def _kernel(static: tuple, point: AnyArray, directions: AnyArray, meshes: Meshes) -> tuple[Survey, Slopes]:
    """The point holds the unknowns and then the parameters."""
    family, model, stalls = static

    def evaluate(point: AnyArray) -> tuple[Slopes, Survey]:
        size = point.size - len(model.params)
        params = untie(model, dict(zip(model.params, point[size:], strict=True)))
        survey = family(model, params, stalls).survey(point[:size], meshes)
        return Slopes(survey.mismatch, survey.totals), survey

    def along(direction: AnyArray) -> tuple[Survey, Slopes]:
        _, slopes, survey = jax.jvp(evaluate, (point,), (direction,), has_aux=True)
        return survey, slopes

    return jax.vmap(along, out_axes=(None, -1))(directions)


class HostEquations:
    """From Python. One compiled kernel serves every question, on meshes the size of `like` or their halves."""

    flow = HOST

    def __init__(self, family: Family, model: Model, params: Params, stalls: bool, like: Meshes) -> None:
        self.model, self.params = model, params
        self._static = (family, model, stalls)
        self._values = np.array([params[name] for name in model.params])
        self._sizes = {name: marks.size for name, marks in like.items()}
        self._recent: dict[bytes, tuple[Survey, Slopes]] = {}

    def _evaluate(self, unknowns: AnyArray, meshes: Meshes, columns: Any) -> tuple[Survey, Slopes]:
        point = np.concatenate([unknowns, self._values])
        directions = np.eye(point.size)[np.resize(columns, len(unknowns))]
        meshes = {name: panels.cut(m, 0.0) if m.size == self._sizes[name] else m for name, m in meshes.items()}
        key = np.concatenate([point, directions.ravel(), *meshes.values()]).tobytes()
        if key not in self._recent:
            if len(self._recent) > 32:
                self._recent.clear()
            self._recent[key] = HOST.call(_kernel, self._static, point, directions, meshes)
        return self._recent[key]

    def survey(self, unknowns: AnyArray, meshes: Meshes) -> Survey:
        return self._evaluate(unknowns, meshes, range(len(unknowns)))[0]

    def linearise(self, unknowns: AnyArray, meshes: Meshes) -> tuple[AnyArray, AnyArray]:
        survey, slopes = self._evaluate(unknowns, meshes, range(len(unknowns)))
        return survey.mismatch, slopes.mismatch

    def slopes(self, unknowns: AnyArray, meshes: Meshes, names: tuple[str, ...]) -> Slopes:
        """Partial derivatives by the unknowns and then by the named parameters."""
        size = len(unknowns)
        columns = [*range(size), *(size + list(self.model.params).index(name) for name in names)]
        blocks = [self._evaluate(unknowns, meshes, columns[at : at + size])[1] for at in range(0, len(columns), size)]
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., : len(columns)], *blocks)


Equations = TracedEquations | HostEquations
