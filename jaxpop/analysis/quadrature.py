"""Measures the quadrature error panel by panel, and refines the mesh where it lies, all in traced code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analysis.paths import RULE, Meshes, Path
from jaxpop.core.model import Model
from jaxpop.numerics import panels
from jaxpop.numerics.precision import by_precision

# On given meshes: each stage's path, and what its nodes add to the integrals that matter, as (integral, panel, node).
Integrands = Callable[[Meshes], tuple[dict[str, Path], dict[str, Array]]]


@dataclass(frozen=True)
class Quadrature:
    """A mesh that adapts itself to each point, with `spare` panels to spend; or fixed marks that a pilot chose."""

    spare: int = 40
    marks: tuple[tuple[float, ...], ...] | None = None
    stalls: bool = True

    @property
    def adapts(self) -> bool:
        return self.marks is None

    def meshes(self, model: Model) -> dict:
        if self.marks is not None:
            return {name: np.array(marks) for name, marks in zip(model.stages, self.marks, strict=True)}
        return {name: jnp.asarray(self._first(len(breaks) + 1)) for name, breaks in model.breaks.items()}

    def _first(self, segments: int) -> np.ndarray:
        each = -(-12 // segments)
        # A life can be far shorter than its range, and would slip between evenly spread nodes.
        early = np.array([1 / 16, 1 / 256]) / each
        return np.sort(np.concatenate([panels.uniform(segments, each, self.spare), early]))


def mesh_tolerance() -> float:
    return by_precision(1e-10, 2e-5)


def accepted_error() -> float:
    """The largest estimated relative error of a result that is not flagged."""
    return by_precision(5e-7, 1e-3)


class Errors(NamedTuple):
    """Relative errors of the integrals."""

    panels: dict[str, Array]
    tail: Array  # from cutting an infinite range short
    diverges: Array

    @property
    def total(self) -> Array:
        return sum((errors.sum() for errors in self.panels.values()), self.tail)


def measure(model: Model, integrands: Integrands, meshes: Meshes, exits: bool = False) -> Errors:
    """Compare each panel with its two halves. `exits` says that the outflow of a last stage matters too."""

    def cut(share: Array) -> tuple[dict[str, Path], dict[str, Array]]:
        return integrands({name: panels.cut(jnp.asarray(marks), share) for name, marks in meshes.items()})

    paths, parts = jax.vmap(cut)(jnp.array([0.0, 0.5]))
    size = sum(abs(part[1]).sum((1, 2)) for part in parts.values())
    per_size = jnp.where((size > 0) & jnp.isfinite(size), 1 / size, 0)[:, None]  # type: ignore[arg-type, operator]
    errors, tail, diverges = {}, jnp.zeros(()), jnp.array(False)
    for name, path in paths.items():
        count = meshes[name].size - 1
        shares = jnp.where(per_size > 0, parts[name].sum(-1) * per_size, 0)
        whole, halves = shares[..., : 2 * count].reshape(2, -1, count, 2).sum(-1)
        hazard = path.hazard.reshape(2, count, 2).sum(-1)
        # Errors made upstream are charged to the panels that made them.
        entering = path.entering[:, :-1:2]
        own = abs(whole * jnp.where(entering[0] > 0, entering[1] / entering[0], 0) - halves).sum(0)
        later = jnp.cumsum(abs(shares[1]).sum(0)[::-1])[::-1]
        later = jnp.append(later, 0)[2 : 2 * count + 1 : 2] + (exits or bool(model.successors(name))) * (path.outflow[1] > 0)
        passed_on = jnp.where(later > 0, abs(hazard[0] - hazard[1]) * later, 0)
        unseen = (hazard[1] > 60) & (entering[1] > 1e-12 * entering[1, 0])
        errors[name] = jnp.minimum(own + passed_on + unseen, 1)
        if name in model.unbounded and not exits:
            first, last = (abs(parts[name][1, :, 2 * count - 1, node]) / RULE.weights[node] for node in (0, -1))
            reach = jax.tree.map(lambda both: both[1], path.extent)
            _, width = panels.place(meshes[name], reach.edges)
            per_fold = jnp.where(per_size[:, 0] > 0, last * per_size[:, 0], 0) * 2 / abs(reach.bend * width[-1])
            if reach.stalled is not None:
                per_fold = jnp.where(reach.stalled, 0, per_fold)
            tail += per_fold.sum()
            diverges |= ((per_fold > 1e-3) & (last > 0.999 * first)).any()
    return Errors(errors, tail, diverges)


def worst(errors: Errors, counted: Array) -> Errors:
    """The largest errors over a leading axis of cases."""
    return jax.tree.map(lambda e: jnp.where(counted.reshape(-1, *[1] * (e.ndim - 1)), e, jnp.zeros_like(e)).max(0), errors)


def refine(errors_on: Callable[[Meshes], Errors], meshes: Meshes, tolerance: float) -> tuple[Meshes, Errors]:
    """Halve the worst panels until the tolerance is met or no spare panel is left."""

    def step(state: tuple) -> tuple:
        meshes, _, _ = state
        errors = errors_on(meshes)
        largest = jnp.max(jnp.stack([each.max() for each in errors.panels.values()]))
        threshold = jnp.where(errors.total - errors.tail > tolerance, largest / 8, jnp.inf)
        finer = {name: panels.split_worst(marks, errors.panels[name], threshold) for name, marks in meshes.items()}
        return finer, errors, differ(finer, meshes)

    blank = Errors({name: jnp.zeros(marks.size - 1) for name, marks in meshes.items()}, jnp.zeros(()), jnp.array(False))
    meshes, errors, _ = jax.lax.while_loop(lambda state: state[2], step, (dict(meshes), blank, jnp.array(True)))
    return meshes, errors


def differ(one: Meshes, other: Meshes) -> Array:
    return jnp.any(jnp.stack([(one[name] != other[name]).any() for name in one]))


def fit_mesh(quadrature: Quadrature, errors_on: Callable[[Meshes], Errors], meshes: Meshes) -> tuple[Meshes, Errors]:
    """Refine a mesh that adapts; only measure one that is fixed."""
    return refine(errors_on, meshes, mesh_tolerance()) if quadrature.adapts else (meshes, errors_on(meshes))
