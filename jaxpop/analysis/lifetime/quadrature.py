"""Adaptive Gauss-Legendre quadrature over a life.

Each panel is compared with its two halves. An error in a panel's hazard scales the number of all who pass it, so it is
charged to that panel with the weight of everything after it. The worst panels are then halved.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxpop.analysis.life.mesh import segment_count
from jaxpop.analysis.lifetime.equations import (
    Evaluation,
    Family,
    HostEquations,
    Marks,
    Point,
    Problem,
    TracedEquations,
)
from jaxpop.analysis.lifetime.newborns import error_of_distributions
from jaxpop.analysis.lifetime.paths import RULE, Meshes, Path
from jaxpop.core.model import Model, Params
from jaxpop.core.peaks import with_located_shoulders
from jaxpop.numerics import panels
from jaxpop.numerics.arrays import Either, array_library
from jaxpop.numerics.calling import call_lanes
from jaxpop.numerics.flow import HOST, TRACED
from jaxpop.numerics.looping import Flow
from jaxpop.numerics.precision import by_precision

Parts = Float[Either, "integral row node"]  # what the nodes of a stage add to each integral

_FIRST_PANELS = 12
_LETHAL = 60.0  # a hazard within one panel, at which those who enter it can be dead before its first node
_WORST_SHARE = 1 / 8  # panels with at least this share of the largest error are halved together
_ANYONE_LEFT = 1e-12  # a lethal panel that a smaller share of the stage enters can hide nothing
_LARGE_TAIL, _NOT_FALLING = 1e-3, 0.999  # an integral diverges if its tail is this share, and its last panel this flat


@dataclass(frozen=True)
class Quadrature:
    """A mesh that adapts itself to each point, with `spare` panels to spend; or fixed marks that a pilot chose.

    Without `stalls`, growth must stay positive, which saves looking for where it does not.
    """

    spare: int = 40
    marks: Marks | None = None
    stalls: bool = True
    on_host: bool = False

    @property
    def adapts(self) -> bool:
        return self.marks is None

    @property
    def flow(self) -> Flow:
        return HOST if self.on_host else TRACED

    def meshes(self, model: Model) -> Meshes:
        if self.marks is not None:
            return {name: np.array(marks) for name, marks in zip(model.stages, self.marks, strict=True)}
        return {name: self.flow.xp.asarray(self._first(model, name)) for name in model.stages}

    def _first(self, model: Model, stage: str) -> np.ndarray:
        segments = segment_count(model, stage)
        each = -(-_FIRST_PANELS // segments)
        # A life can be far shorter than its range, and would slip between evenly spread nodes.
        early = np.array([1 / 16, 1 / 256]) / each
        # The last piece of a tracked life holds all of its dying out.
        late = segments - np.array([1 / 2, 1 / 4] if model.tracks_individuals else []) / each
        return np.sort(np.concatenate([panels.uniform(segments, each, self.spare), early, late]))

    def equations(self, family: Family, model: Model, params: Params) -> Any:
        return (HostEquations if self.on_host else TracedEquations)(self.problem(family, model), params)

    def problem(self, family: Family, model: Model) -> Problem:
        return Problem(family, model, self.stalls, self.marks)


def most_careful(quadratures: Sequence[Quadrature]) -> Quadrature:
    return max(quadratures, key=lambda quadrature: (quadrature.spare, quadrature.stalls))


def mesh_tolerance() -> float:
    """The estimated relative error down to which a mesh is refined."""
    return by_precision(1e-10, 2e-5)


def accepted_error() -> float:
    """The largest estimated relative error of a result that is not flagged."""
    return by_precision(5e-7, 1e-3)


class Measurable(Protocol):
    """Equations whose integrals can be taken on any mesh."""

    model: Model
    flow: Flow

    def evaluate(self, point: Point, meshes: Meshes, /) -> Evaluation: ...


class Errors(NamedTuple):
    """Relative errors of the integrals."""

    panels: dict[str, Float[Either, " panel"]]
    tail: Float[Either, ""]  # that no finer mesh mends: of a range cut short, nodes at birth, and the overshaded
    diverges: Bool[Either, ""]

    @property
    def total(self) -> Float[Either, ""]:
        return sum((errors.sum(-1) for errors in self.panels.values()), self.tail)


def measure(equations: Measurable, unknowns: Point, meshes: Meshes) -> Errors:
    """Compare each panel with its two halves."""
    return measured(equations, unknowns, meshes)[1]


def measured(equations: Measurable, unknowns: Point, meshes: Meshes) -> tuple[Evaluation, Errors]:
    """With the evaluation on whole panels. A cut at its very start leaves a panel whole, so one kernel serves both."""
    model, xp = equations.model, equations.flow.xp
    own = panels.standard(meshes) if equations.flow is HOST else meshes

    def cut(share: Float[Either, ""]) -> Evaluation:
        return equations.evaluate(unknowns, {name: panels.cut(xp.asarray(m), share) for name, m in own.items()})

    shares = xp.array([0.0, 0.5])
    if equations.flow is HOST:
        whole, halved = map(cut, shares)
        return whole, _sized_as(meshes, compare_halves(model, whole, halved))
    both = equations.flow.each(cut, shares)
    whole, halved = (jax.tree.map(itemgetter(index), both) for index in (0, 1))
    return whole, compare_halves(model, whole, halved)


def measure_lanes(problem: Problem, unknowns: np.ndarray, params: Params, meshes: Meshes) -> list[Errors]:
    """The same from Python, for several lanes of unknowns and parameters."""
    own, params = panels.standard(meshes), with_located_shoulders(call_lanes, problem.model, params)
    cuts = ({name: panels.cut(marks, share)[:, None] for name, marks in own.items()} for share in (0.0, 0.5))
    leaves, tree = jax.tree.flatten([call_lanes(Problem.evaluate, problem, unknowns, params, each) for each in cuts])
    lanes = (jax.tree.unflatten(tree, [leaf[..., lane] for leaf in leaves]) for lane in range(unknowns.shape[-1]))
    return [_sized_as(meshes, compare_halves(problem.model, *lane)) for lane in lanes]


def _sized_as(meshes: Meshes, errors: Errors) -> Errors:
    """With as many spare panels as these meshes have."""
    sized = {name: np.append(np.zeros(m.size), errors.panels[name])[1 - m.size :] for name, m in meshes.items()}
    return errors._replace(panels=sized)


def compare_halves(model: Model, whole: Evaluation, halved: Evaluation) -> Errors:
    """In the first, a panel of no width may come before each of the others."""
    xp = array_library(*halved.parts.values())
    size: Float[Either, " integral"] = sum(abs(part).sum((1, 2)) for part in halved.parts.values())
    per_size = xp.where((size > 0) & xp.isfinite(size), 1 / size, xp.where(xp.isnan(size), xp.nan, 0))[:, None]
    errors, tail, diverges = {}, xp.zeros(()), xp.array(False)
    if model.birth_distributions:
        tail += error_of_distributions(model, halved.parts)
    for name, path in halved.paths.items():
        count, parts = path.hazard.size // 2, halved.parts[name]
        shares = _shares(parts, per_size)
        rough = _by_panel(whole.paths[name], _shares(whole.parts[name], per_size), count)
        fine = _by_panel(path, shares, count)
        # Errors made upstream are charged to the panels that made them.
        own = abs(rough.shares * xp.where(rough.entering > 0, fine.entering / rough.entering, 0) - fine.shares).sum(0)
        later = xp.append(xp.cumsum(abs(shares).sum(0)[::-1])[::-1], 0)[2 : 2 * count + 1 : 2]
        if model.successors(name):
            later += path.outflow > 0
        passed_on = xp.where(later > 0, abs(rough.hazard - fine.hazard) * later, 0)
        # The steps of a tracked life end it before any panel can be so lethal as to hide those who enter it.
        is_entered = fine.entering > _ANYONE_LEFT * fine.entering[0]
        unseen = (fine.hazard > _LETHAL) & is_entered & (not model.tracks_individuals)
        errors[name] = xp.minimum(own + passed_on + unseen, 1)
        if path.overshaded is not None:
            tail += _overshaded_share(path.overshaded, parts, size)
        if name in model.unbounded:
            first, last = (abs(parts[:, 2 * count - 1, node]) / RULE.weights[node] for node in (0, -1))
            beyond = xp.where(per_size[:, 0] > 0, last * per_size[:, 0], 0) * path.tail
            tail += beyond.sum()
            is_large, is_not_falling = beyond > _LARGE_TAIL, last > _NOT_FALLING * first
            diverges |= (is_large & is_not_falling).any()
    return Errors(errors, tail, diverges)


class _Panels(NamedTuple):
    shares: Float[Either, "integral panel"]
    hazard: Float[Either, " panel"]
    entering: Float[Either, " panel"]


def _by_panel(path: Path, shares: Float[Either, "integral row"], count: int) -> _Panels:
    """With the pieces of each panel put together again."""
    pieces = path.hazard.size // count
    shares = shares[:, : path.hazard.size].reshape(-1, count, pieces).sum(-1)
    return _Panels(shares, path.hazard.reshape(count, pieces).sum(-1), path.entering[:-1:pieces])


def _shares(parts: Parts, per_size: Float[Either, "integral 1"]) -> Float[Either, "integral row"]:
    return array_library(parts).where(per_size == 0, 0, parts.sum(-1) * per_size)


def truncation_error(model: Model, evaluation: Evaluation) -> Float[Either, ""]:
    """The `tail` of the errors alone, from one evaluation on a fixed mesh."""
    xp = array_library(*evaluation.parts.values())
    size: Float[Either, " integral"] = sum(abs(part).sum((1, 2)) for part in evaluation.parts.values())
    error = xp.zeros(()) + error_of_distributions(model, evaluation.parts)
    for name in sorted(model.unbounded):
        path = evaluation.paths[name]
        last = abs(evaluation.parts[name][:, path.hazard.size - 1, -1]) / RULE.weights[-1]
        error += xp.where(size > 0, last / size, 0).sum() * path.tail
    for name, path in evaluation.paths.items():
        if path.overshaded is not None:
            error += _overshaded_share(path.overshaded, evaluation.parts[name], size)
    return error


def _overshaded_share(
    overshaded: Bool[Either, "panel node"], parts: Parts, size: Float[Either, " integral"]
) -> Float[Either, ""]:
    """Of the integrals, from the first panel in which a hierarchy stops growth. Nobody should have passed it."""
    xp = array_library(overshaded, parts)
    pools = xp.zeros(parts.shape[1] - len(overshaded), bool)
    is_past = xp.cumsum(xp.append(overshaded.any(1), pools)) > 0
    return (xp.where(is_past, abs(parts).sum(2), 0).sum(1) / xp.where(size > 0, size, 1)).sum()


def worst(errors: Errors, counted: Bool[Either, " case"]) -> Errors:
    """The largest errors over a leading axis of cases."""
    xp = array_library(counted, errors.tail)
    return jax.tree.map(lambda e: xp.where(counted, e.T, xp.zeros_like(e.T)).max(-1), errors)


def refine(
    flow: Flow, errors_on: Callable[[Meshes], Errors], meshes: Meshes, tolerance: float
) -> tuple[Meshes, Errors]:
    """Halve the worst panels until the tolerance is met or no spare panel is left."""
    xp = flow.xp

    def step(state: tuple) -> tuple:
        meshes, _, _ = state
        errors = errors_on(meshes)
        largest = xp.stack([each.max() for each in errors.panels.values()]).max()
        threshold = xp.where(errors.total - errors.tail > tolerance, _WORST_SHARE * largest, xp.inf)
        finer = {name: panels.split_worst(marks, errors.panels[name], threshold) for name, marks in meshes.items()}
        return finer, errors, differ(finer, meshes)

    blank = Errors({name: xp.zeros(marks.size - 1) for name, marks in meshes.items()}, xp.zeros(()), xp.array(False))
    meshes, errors, _ = flow.loop(lambda state: state[2], step, (dict(meshes), blank, xp.array(True)))
    return meshes, errors


def refine_for_lanes(
    problem: Problem, unknowns: np.ndarray, params: Params, meshes: Meshes, tolerance: float
) -> Meshes:
    """From Python: one mesh for several lanes, apart from those that no mesh can serve."""

    def errors_on(meshes: Meshes) -> Errors:
        each = measure_lanes(problem, unknowns, params, meshes)
        usable = [errors for errors in each if errors.tail < accepted_error() and np.isfinite(errors.total)]
        return jax.tree.map(lambda *errors: np.max(errors, 0), *usable or [jax.tree.map(np.zeros_like, each[0])])

    return refine(HOST, errors_on, meshes, tolerance)[0]


def differ(one: Meshes, other: Meshes) -> Bool[Either, ""]:
    return sum((one[name] != other[name]).sum() for name in one) > 0  # type: ignore[return-value]


def fit_mesh(quadrature: Quadrature, equations: Measurable, unknowns: Point, meshes: Meshes) -> tuple[Meshes, Errors]:
    """Refine a mesh that adapts; only measure one that is fixed."""
    if not quadrature.adapts:
        halved = {name: panels.cut(marks) for name, marks in meshes.items()}
        return meshes, compare_halves(equations.model, *(equations.evaluate(unknowns, own) for own in (meshes, halved)))
    return refine(equations.flow, lambda meshes: measure(equations, unknowns, meshes), meshes, mesh_tolerance())
