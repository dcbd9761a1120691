"""A steady inflow followed through each stage by quadrature, with the environment held still.

The flux of individuals past the size x, and their density there, are

    F(x) = inflow exp(−∫ mortality / growth dx),        p(x) = F(x) / growth(x).

Both integrals are taken on panels of 8 Gauss nodes, in the coordinate of `extent`. Those whose growth stops form a
pool, of F / mortality individuals.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpop.analysis.life.mesh import Carried, Life, carried, live
from jaxpop.analysis.life.survival import survive
from jaxpop.analysis.lifetime.extent import extent
from jaxpop.analysis.lifetime.picard import settle
from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Individuals, Sample, Scope
from jaxpop.numerics import panels
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.gauss import gauss
from jaxpop.numerics.precision import by_precision, epsilon

RULE = gauss(8)
_MOST_SWEEPS, _MOST_LEAN_SWEEPS = 150, 50  # of Picard iteration. A point that fails on a lean mesh is done again
_ANYWHERE = 0.37  # a share of the way that is no round number
_JUST_PAST = (1e-13, 1e-6)  # how far a pool lies beyond a jump that halts growth, relatively, in float64 and in float32
_MOST_SWING = 3  # of the hazard within a panel, below its values at both ends
Meshes = Mapping[str, Float[Either, " _mark"]]


class Path(NamedTuple):
    """Where growth may stall, `x` and `number` have one more row than there are panels, for the pool."""

    x: Float[Either, "row node"]
    number: Float[Either, "row node"]  # individuals that each node stands for
    duration: Float[Either, "panel node"]  # of the way through each panel, as a derivative by its own coordinate
    flux: Float[Either, "panel node"]
    hazard: Float[Either, " panel"]  # of each panel as a whole
    entering: Float[Either, " panel+1"]  # the flux into each panel, and out of the last
    outflow: Float[Either, ""]
    below: dict[str, Float[Either, "row node"]]  # for each hierarchy that growth or mortality feels
    tail: Float[Either, ""]  # on an infinite range, how many last panels one e-fold of distance is long
    stalled: Bool[Either, ""]
    halted: Bool[Either, ""]
    life: Life | None = None  # if the model tracks individuals
    overshaded: Bool[Either, "panel node"] | None = None  # where a hierarchy stops growth: see `follow`


def within_panels(values: Array) -> Array:
    """At each node, the integral from its panel's start."""
    return (values.reshape(-1, RULE.nodes.size) @ RULE.integral.T).reshape(values.shape)


def cumulative(numbers: Array) -> Array:
    """At each node, the sum of everything below it."""
    within = (numbers.reshape(-1, RULE.nodes.size) @ (RULE.integral / RULE.weights).T).reshape(numbers.shape)
    return within + panels.sum_before(numbers.sum(-1).T).T[..., None]


def is_lean(meshes: Meshes, stalls: bool) -> bool:
    """A sweep's fixed mesh does without the guards against NaN: a point that needs them fails, and is done again."""
    return not stalls and all(isinstance(marks, np.ndarray) for marks in meshes.values())


def weigh(weight: Array, number: Array, lean: bool = False) -> Array:
    """Their product, in which nobody counts for nothing even where the weight overflows."""
    return weight * number if lean else jnp.where(number == 0, 0, weight * number)


def sample(x: Array, number: Array, own: Carried | tuple = (), lean: bool = False) -> Sample:
    return Sample(
        x,
        lambda weight: weigh(weight, number, lean).sum(),
        lambda weight: cumulative(weigh(weight, number, lean)),
        *own,
    )


def at_nodes(scope: Scope, stage: str, path: Path) -> Individuals:
    """The individuals of a path, who feel no hierarchy unless the scope imposes one."""
    states, sides = carried(scope.model, stage, path.life)
    return scope.at(stage, path.x, dict.fromkeys(scope.model.hierarchies, 0.0), states=states, sides=sides)


def individuals(scope: Scope, stage: str, x: Array, below: Mapping[str, Array]) -> Individuals:
    return scope.at(stage, x, {name: scope.hierarchy(name, part) for name, part in below.items()})


def may_stall(model: Model, stage: str) -> bool:
    """Whether `stalls` matters. Where individuals are tracked, it gives a life room for more steps."""
    return model.tracks_individuals or bool(model.reads(model.stages[stage].growth) - model.rates.keys())


def follow(
    scope: Scope,
    name: str,
    marks: Array,
    inflow: Array,
    discount: Array | float = 0.0,
    stalls: bool = True,
    start: Array | None = None,
    end: Array | None = None,
    before: Path | None = None,
) -> Path:
    """One stage, or its part between `start` and `end`. `discount` is added to mortality.

    Where individuals are tracked, the stage is followed whole, and needs the path of any stage `before` it.
    """
    model, stage = scope.model, scope.model.stages[name]
    if model.tracks_individuals:
        assert start is None and end is None and (before or stage.inflow in model.births)
        life = live(scope, name, marks, discount, stalls, before and before.life)
        return Path(below={}, life=life, **survive(scope, name, life, inflow, discount))
    felt = model.felt_hierarchies(name)
    on_top = {hierarchy: scope[model.hierarchies[hierarchy].integral] for hierarchy in felt}
    edges = geometry.edges(model, name, scope)  # type: ignore[arg-type]
    if start is not None:
        edges = jnp.maximum(edges, start)
    if end is not None:
        edges = jnp.minimum(edges, end)
    reach = extent(
        edges,
        lambda x: stage.growth(individuals(scope, name, x, on_top)) + 0 * x,
        lambda x: stage.mortality(individuals(scope, name, x, on_top)) + discount,
        name in model.unbounded and end is None,
        stalls and may_stall(model, name),
    )
    left, width = panels.place(marks, reach.edges)
    is_live = (width > 0)[:, None]
    # A panel of no width may sit on a singularity, so its nodes are moved off it.
    nodes = jnp.where(is_live, left[:, None] + width[:, None] * RULE.nodes, _ANYWHERE * reach.edges[-1])
    x, stretch = reach.locate(nodes)
    if name not in model.unbounded:  # nor may rounding put a node on the end itself
        x = jnp.minimum(x, edges[-1] - 2 * epsilon() * abs(edges[-1]))
    count = width.size
    if reach.pool is not None:
        just_past = jnp.where(reach.halted, by_precision(*_JUST_PAST) * (abs(reach.pool) + edges[1] - edges[0]), 0)  # type: ignore[arg-type]
        just_past = jnp.where(jnp.isfinite(just_past), just_past, _JUST_PAST[0])
        pool = jnp.where(reach.stalled, reach.pool + just_past, x[-1, 0])  # type: ignore[arg-type]
        x = jnp.concatenate([x, jnp.broadcast_to(pool, x[:1].shape)])

    stalled, halted = (jnp.array(False) if flag is None else flag for flag in (reach.stalled, reach.halted))
    if reach.bend is None:
        tail = jnp.zeros(())
    else:
        tail = jnp.where(stalled | (reach.bend < 0), 0, 1 / (reach.bend * width[-1]))

    def growth_of(here: Individuals) -> Array:
        return jnp.broadcast_to(stage.growth(here), x.shape)[:count]

    # A guess at a hierarchy may stop those whom the true one lets grow. They go on as if nobody were above them, so
    # that a search can come back from there. If any are left at its end, `quadrature` counts them as an error.
    unshaded = growth_of(individuals(scope, name, x, on_top)) if model.reads(stage.growth) & set(felt) else None

    def given(below: dict[str, Array]) -> Path:
        here = individuals(scope, name, x, below)
        growth, overshaded = growth_of(here), None
        if unshaded is not None:
            overshaded, growth = is_live & (growth <= 0), jnp.where(growth <= 0, unshaded, growth)
        loss = jnp.broadcast_to(stage.mortality(here) + discount, x.shape)
        duration = width[:, None] * stretch * jax.lax.stop_gradient(jnp.where(growth > 0, 1, jnp.nan)) / growth
        if not scope.plain:
            duration = jnp.where(is_live, duration, 0)
        risk = loss[:count] * duration if scope.plain else jnp.where(is_live, loss[:count] * duration, 0)
        hazard = risk @ RULE.weights
        passed = panels.sum_before(jnp.append(hazard, 0))
        # The polynomial through a steeply rising hazard swings far below zero between its nodes.
        within = within_panels(risk)
        if not scope.plain or name in model.unbounded:
            within = jnp.maximum(within, jnp.minimum(hazard, 0)[:, None] - _MOST_SWING)
        entering = inflow * jnp.exp(-passed)
        flux = inflow * jnp.exp(-passed[:-1, None] - within)
        number, outflow = flux * (duration * RULE.weights), entering[-1]
        if reach.stalled is not None:
            leaving = loss[-1] @ RULE.weights
            gathers = reach.stalled & (outflow != 0)
            pooled = jnp.where(leaving > 0, outflow / jnp.where(leaving > 0, leaving, 1), jnp.inf)
            number = jnp.concatenate([number, jnp.where(gathers, pooled, 0) * RULE.weights[None]])
            outflow = jnp.where(reach.stalled, 0, outflow)
        path = Path(x, number, duration, flux, hazard, entering, outflow, below, tail, stalled, halted)
        return path._replace(overshaded=overshaded)

    if not felt:
        return given({})
    # The scope keeps what it computes, so it must not first compute anything inside the loop.
    for rate in (stage.growth, stage.mortality):
        rate(individuals(scope, name, x, on_top))
    here = scope.at(name, x)
    weights = {h: model.integrals[model.hierarchies[h].integral][name](here) for h in felt}

    def sweep(below: dict[str, Array]) -> tuple[dict[str, Array], tuple[Array, Array]]:
        path = given(below)
        sums = {hierarchy: cumulative(weigh(weight, path.number)) for hierarchy, weight in weights.items()}
        return sums, (path.number, path.outflow)

    # The last sweep gives all that a search reads, so the model need not be compiled again outside the loop.
    guess = {hierarchy: total / 2 + 0 * x for hierarchy, total in on_top.items()}
    most = _MOST_LEAN_SWEEPS if scope.plain else _MOST_SWEEPS
    below, (number, outflow) = settle(sweep, guess, (jnp.zeros_like(x), jnp.zeros((), x.dtype)), most)
    return given(below)._replace(number=number, outflow=outflow)


def follow_all(scope: Scope, meshes: Meshes, discount: Array | float, stalls: bool, births: Params) -> dict[str, Path]:
    """Every stage, fed by the given birth fluxes."""
    paths: dict[str, Path] = {}
    for name, stage in scope.model.stages.items():
        source = births[stage.inflow] if stage.inflow in scope.model.births else paths[stage.inflow].outflow
        inflow, before = stage.share(scope) * source, paths.get(stage.inflow)
        paths[name] = follow(scope, name, meshes[name], inflow, discount, stalls, before=before)
    return paths
