"""The steady states of a model as one or two parameters vary, seen as curves to follow."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.lifetime.coordinates import search_range
from jaxpop.analysis.lifetime.equations import HostEquations, Outputs
from jaxpop.analysis.lifetime.paths import Meshes
from jaxpop.analysis.lifetime.quadrature import Quadrature, accepted_error, fit_mesh, measured
from jaxpop.analysis.lifetime.unknowns import unknowns
from jaxpop.analysis.stability.spectrum import Spectral
from jaxpop.analysis.stability.winding import Count
from jaxpop.core.model import Model, Params
from jaxpop.core.validity import admissible
from jaxpop.numerics.continuation import Node
from jaxpop.numerics.flow import HOST

_MOST_KEPT = 64  # panels of a mesh that is handed from one count of roots to the next

Share = TypeVar("Share", float, np.ndarray)  # of the way along an axis
_LOGARITHMIC_RANGE = 20  # an axis whose ends differ by a larger factor is followed in the logarithm
_REFIT_MARGIN = 300  # a mesh is fitted again long before its error matters, so that special points do not move with it
RANGE_WEIGHT = 6.0  # in a distance, a whole range counts as much as so many e-folds of the births


@dataclass(frozen=True)
class Axis:
    """A parameter's range as a coordinate from 0 to 1: logarithmic if the range is positive and wide."""

    name: str
    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high > _LOGARITHMIC_RANGE * self.low

    def value(self, share: Share) -> Share:
        return (
            self.low * (self.high / self.low) ** share
            if self.logarithmic
            else self.low + (self.high - self.low) * share
        )

    def share(self, value: float) -> float:
        if self.logarithmic:
            return float(np.log(value / self.low) / np.log(self.high / self.low)) if value > 0 else -np.inf
        return (value - self.low) / (self.high - self.low)

    def slope(self, share: float) -> float:
        return self.value(share) * np.log(self.high / self.low) if self.logarithmic else self.high - self.low


class Family:
    """A point holds a state and then each axis's coordinate. The mesh follows the point last visited."""

    def __init__(self, model: Model, params: Params, axes: tuple[Axis, ...], quadrature: Quadrature) -> None:
        self.model, self.base, self.axes, self.quadrature = model, params, axes, quadrature
        self.layout = unknowns(model)
        self.size = len(self.layout.names)
        self.meshes: Meshes = quadrature.meshes(model)
        self.accurate = True
        self._counted = self.meshes, self.meshes
        self._visited: dict[bytes, Meshes] = {}
        self._outputs: dict[bytes, Outputs] = {}

    @property
    def weights(self) -> np.ndarray:
        return np.append(self.layout.metric, [RANGE_WEIGHT] * len(self.axes))

    def params(self, point: np.ndarray) -> Params:
        shares = zip(self.axes, point[self.size :], strict=False)
        return self.base | {
            axis.name: np.asarray(axis.value(share), self.base[axis.name].dtype) for axis, share in shares
        }

    def equations(self, point: Float[np.ndarray, " coordinate"]) -> HostEquations:
        return HostEquations(self.quadrature.problem(Balance, self.model), self.params(point))

    def missing(self, point: np.ndarray) -> np.ndarray:
        """Which of the unknowns are absent."""
        return self.layout.missing(point[: self.size])  # type: ignore[return-value, arg-type]

    def _key(self, point: np.ndarray) -> bytes:
        return np.concatenate([point, *self.meshes.values()]).tobytes()

    def outputs(self, point: np.ndarray) -> Outputs:
        if (key := self._key(point)) not in self._outputs:
            self._outputs[key] = self.equations(point).outputs(point[: self.size], self.meshes)
        return self._outputs[key]

    def system(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With what is absent held so."""
        equations, state, missing = self.equations(point), point[: self.size], self.missing(point)
        values, slopes = equations.with_slopes(state, self.meshes, tuple(axis.name for axis in self.axes))
        jacobian = np.array(slopes.mismatch)
        jacobian[:, self.size :] *= [
            axis.slope(share) for axis, share in zip(self.axes, point[self.size :], strict=False)
        ]
        jacobian[:, : self.size][:, missing] = 0
        held = np.where(missing[:, None], np.eye(*jacobian.shape), jacobian)
        return np.where(missing, 0, values.mismatch), held

    def visit(self, node: Node) -> Node:
        """Make the mesh fit a point."""
        if (key := node.at.tobytes()) not in self._visited:
            self._fit_mesh(node)
        self.meshes = self._visited.setdefault(key, self.meshes)
        return node

    def _fit_mesh(self, node: Node) -> None:
        equations, state = self.equations(node.at), node.at[: self.size]
        evaluation, errors = measured(equations, state, self.meshes)
        self._outputs.setdefault(self._key(node.at), evaluation.outputs)
        # With no crowding, lives on an infinite range may be endless. No mesh fits that, and none needs to.
        if self.missing(node.at)[: self.layout.species].all() and not errors.tail < accepted_error():
            return
        if not errors.total < accepted_error() / _REFIT_MARGIN:
            self.meshes, errors = fit_mesh(self.quadrature, equations, state, self.quadrature.meshes(self.model))
        self.accurate &= bool(errors.total < accepted_error())

    def room(self, node: Node) -> float:
        """Positive inside the ranges and the population sizes that are searched."""
        shares, state = node.at[self.size : self.size + len(self.axes)], node.at[: self.size]
        present = state[self.layout.is_optional & ~self.missing(node.at)]
        low, high = search_range()
        return float(np.min([*shares, *(1 - shares), *(present - low + 1), *(high - present)]))

    def valid(self, point: np.ndarray) -> bool:
        return bool(HOST.call(admissible, self.model, self.params(point)))

    def spectral(self, point: np.ndarray) -> Spectral:
        """It starts from the mesh that the last count of roots ended on, if that was a refinement of this one."""
        coarse, refined = self._counted
        meshes, state = refined if coarse is self.meshes else self.meshes, point[: self.size]
        return Spectral(self.model, self.params(point), state, meshes, self.quadrature.stalls, near_axis=True)

    def count_unstable(self, point: np.ndarray) -> Count | None:
        spectral = self.spectral(point)
        count = spectral.count_unstable()
        is_small = count is not None and max(marks.size for marks in spectral.meshes.values()) <= _MOST_KEPT
        self._counted = self.meshes, spectral.meshes if is_small else self.meshes
        return count

    def totals(self, point: np.ndarray) -> dict[str, float]:
        totals, extinct = self.outputs(point).totals, self.missing(point)[: self.layout.species].all()
        return {
            name: 0.0 if extinct and name not in self.model.environment else float(totals[name])
            for name in self.model.outputs
        }
