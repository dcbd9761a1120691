"""The life of a rare mutant, with parameters of its own, in the frozen world of a resident equilibrium.

Its fitness is b × the mean, over the model's `parents`, of L / I. L is its lifetime output of one of them, I is the
residents' integral of it, and b is the birth law at the residents' totals and the mutant's parameters.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpop.analysis.lifetime.equations import Evaluation
from jaxpop.analysis.lifetime.paths import RULE, Meshes, Path, at_nodes, follow, weigh
from jaxpop.analysis.lifetime.unknowns import unknowns
from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import rate
from jaxpop.core.scope import Individuals, Scope
from jaxpop.core.thresholds import Sides
from jaxpop.numerics import panels
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.flow import HOST


class Ranking(NamedTuple):
    """How much of a hierarchy's integral lies below each size, as a polynomial on each of the resident's panels."""

    left: Float[Either, " panel"]  # of each panel, rising; those of no width come last
    x: Float[Either, "panel node"]
    below: Float[Either, "panel node"]
    top: Float[Either, ""]  # the largest size

    def at(self, x: Float[Array, "*x"], total: Float[Array, ""]) -> Float[Array, "*x"]:
        inside = jnp.where(x < self.left[0], self.left[0], jnp.where(x > self.top, self.top, x))
        panel = jnp.maximum(jnp.sum(inside[..., None] >= self.left, -1) - 1, 0)
        nodes, own = self.x[panel], np.eye(RULE.nodes.size, dtype=bool)
        gaps = jnp.where(own, 1, nodes[..., :, None] - nodes[..., None, :])
        lagrange = jnp.where(own, 1, (inside[..., None] - nodes)[..., None, :] / gaps).prod(-1)
        return jnp.where(x > self.top, total, (lagrange * self.below[panel]).sum(-1))


class World(NamedTuple):
    """All that a mutant feels of the residents."""

    values: dict[str, Float[Either, ""]]  # integrals, birth fluxes and environment variables
    rankings: dict[str, Ranking]  # by integral


def ranked_stages(model: Model) -> dict[str, str]:
    """For each integral that a hierarchy splits, its stage."""
    return {each.integral: next(iter(model.integrals[each.integral])) for each in model.hierarchies.values()}


def world_of(model: Model, state: Float[Either, " unknown"], evaluation: Evaluation) -> World:
    layout = unknowns(model)
    held = np.where(layout.is_optional, np.exp(state) * ~layout.missing(state), np.sinh(state) * layout.scales)
    values = dict(zip(layout.names, held, strict=True))
    integrals = np.sum([part.sum((1, 2)) for part in evaluation.parts.values()], 0)
    values |= zip(model.integrals, integrals, strict=True)
    rankings = {
        integral: _ranking(evaluation.paths[stage], evaluation.parts[stage][list(model.integrals).index(integral)])
        for integral, stage in ranked_stages(model).items()
    }
    return World(values, rankings)


def _ranking(path: Path, part: Float[Either, "row node"]) -> Ranking:
    count = len(path.duration)
    x, part, live = path.x[:count], part[:count], (path.duration > 0).any(1) & (np.diff(path.x[:count]) > 0).all(1)
    below = (part / RULE.weights) @ RULE.integral.T + panels.sum_before(part.sum(1))[:, None]
    order = np.argsort(~live, stable=True)
    return Ranking(np.where(live, x @ RULE.left, np.inf)[order], x[order], below[order], x[live][-1] @ RULE.right)


class _AmongResidents(Scope):
    """A scope in which rank is taken among the residents, whatever the mutants' own numbers."""

    def __init__(self, model: Model, params: Params, world: World) -> None:
        super().__init__(model, params | world.values)
        self._rankings = world.rankings

    def at(
        self,
        stage: str,
        x: Float[Either, "..."],
        hierarchies: Mapping[str, Float[Either, "..."] | float] | None = None,
        *,
        states: Mapping[str, Float[Either, "..."]] | None = None,
        sides: Sides | None = None,
    ) -> Individuals:
        felt = {
            name: self.hierarchy(name, self._rankings[each.integral].at(x, self[each.integral]))
            for name, each in self.model.hierarchies.items()
            if stage in self.model.integrals[each.integral]
        }
        return super().at(stage, x, felt, states=states, sides=sides)


@lru_cache(maxsize=64)
def _with_resident_edges(model: Model) -> Model:
    """A hierarchy kinks at the resident's breaks and ends, so the mutant's mesh has edges there as well."""
    names = {
        stage: [f"_resident_{stage}_{index}" for index in range(len(model.breaks[stage]) + 2)]
        for stage in ranked_stages(model).values()
    }
    if not names or not geometry.geometry_parameters(model):
        return model
    return replace(
        model,
        params=model.params | {name: 0.0 for each in names.values() for name in each},
        integrals={**model.integrals, "_edges": {stage: rate(0, breaks=each) for stage, each in names.items()}},
    )


def _resident_edges(model: Model, params: Params) -> Params:
    every = {name: (stage.start, *model.breaks[name], stage.end) for name, stage in model.stages.items()}
    return {
        f"_resident_{stage}_{index}": edge(params)
        for stage in ranked_stages(model).values()
        for index, edge in enumerate(every[stage])
    }


def birth_law(static: tuple[Model, str], params: Params, values: Params) -> Float[Array, ""]:
    model, flux = static
    return model.births[flux](Scope(model, params | values))


def _kernel(
    static: tuple[Model, str, bool],
    point: Float[Array, " parameter"],
    direction: Float[Array, " parameter"],
    world: World,
    meshes: Meshes,
) -> tuple[Evaluation, Float[Array, ""]]:
    """The evaluation's `mismatch` is the fitness. Its derivative along the direction comes with it."""
    model, flux, stalls = static

    def evaluate(point: Float[Array, " parameter"]) -> tuple[Float[Array, ""], Evaluation]:
        scope = _AmongResidents(model, geometry.untie(model, dict(zip(model.params, point, strict=True))), world)
        paths: dict[str, Path] = {}
        parts = {}
        for name, stage in model.stages.items():
            if name in meshes:
                source = jnp.ones(()) if stage.inflow == flux else paths[stage.inflow].outflow
                inflow, before = stage.share(scope) * source, paths.get(stage.inflow)
                paths[name] = path = follow(scope, name, meshes[name], inflow, 0.0, stalls, before=before)
                weights = [model.integrals[parent].get(name) for parent in model.parents[flux]]
                here = at_nodes(scope, name, path)
                parts[name] = jnp.stack([weigh(w(here) if w else jnp.zeros(()), path.number) for w in weights])
        output = sum(part.sum((1, 2)) for part in parts.values())
        # The resident's lifetime output is its integral over its births; and its births are its birth law.
        relative = output / jnp.stack([world.values[parent] for parent in model.parents[flux]])
        fitness = relative.mean() * model.births[flux](scope)
        return fitness, Evaluation(fitness, {}, paths, parts)

    _, slope, evaluation = jax.jvp(evaluate, (point,), (direction,), has_aux=True)
    return evaluation, slope


class Mutant:
    """A mutant's equations, in the form that the quadrature can measure and refine."""

    flow = HOST

    def __init__(self, model: Model, flux: str, stalls: bool, params: Params, resident: Params, world: World) -> None:
        self.model, self._world = _with_resident_edges(model), world
        self._static = (self.model, flux, stalls)
        values = params if self.model is model else params | HOST.call(_resident_edges, model, resident)
        self.point = np.array([values[name] for name in self.model.params])

    def unit(self, trait: str | None) -> Float[np.ndarray, " parameter"]:
        return np.array([name == trait for name in self.model.params], self.point.dtype)

    def evaluate(self, point: Float[Either, " parameter"], meshes: Meshes) -> Evaluation:
        return HOST.call(_kernel, self._static, point, self.unit(None), self._world, meshes)[0]

    def fitness(self, trait: str | None, world: World, meshes: Meshes) -> Float[np.ndarray, "2"]:
        """The fitness, and its derivative by a trait."""
        evaluation, slope = HOST.call(_kernel, self._static, self.point, self.unit(trait), world, meshes)
        return np.array([evaluation.mismatch, slope])
