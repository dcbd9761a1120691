"""The model linearised about a steady state, as coefficients along each stage's path.

A perturbation u of the unknowns, growing as exp(λ t), puts individuals ahead of their steady path by a time ξ and
changes their log number by η − μ ξ. Along the path, in the time τ since entering the stage,

    dξ/dτ = −λ ξ + δg/g,        dη/dτ = −λ η + μ δg/g − δμ.

Following individuals rather than sizes keeps everything bounded where growth stalls. Every coefficient comes from
automatic differentiation of the model's own rates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.life.linear import Tracked, linearise_lives
from jaxpop.analysis.lifetime.paths import RULE, Meshes, Path, individuals, sample
from jaxpop.core.model import Model, Params
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.tracing import value_and_jacobian

_UNUSED_POOL_MORTALITY = 1e6  # where nobody stalls. It puts the empty pool's pole far to the left


class SumSlopes(NamedTuple):
    """How sums over a stage respond: to η and to ξ at the nodes, and to ξ at each panel's far edge."""

    number: Float[Either, "sum panel node"]
    lead: Float[Either, "sum panel node"]
    edge_lead: Float[Either, "sum panel"]


class Rank(NamedTuple):
    """A hierarchy that growth or mortality feels."""

    sum_slopes: SumSlopes  # of its integral
    reweighted: Float[Either, "unknown panel node"]  # the direct change in what each node adds
    crossing: Float[Either, "panel node"]  # its weight times the flux
    speed: Float[Either, "panel node"]  # δg/g for a unit more below
    loss: Float[Either, "panel node"]


class Pool(NamedTuple):
    """Those who have stopped growing."""

    number: Float[Either, ""]
    inflow: Float[Either, ""]
    growth: Float[Either, ""]
    contraction: Float[Either, ""]  # −dg/dx
    mortality: Float[Either, ""]
    mortality_slope: Float[Either, ""]
    growth_by: Float[Either, " unknown"]
    mortality_by: Float[Either, " unknown"]
    weight: Float[Either, " sum"]
    weight_slope: Float[Either, " sum"]


class LinearStage(NamedTuple):
    """One stage. A term that the model cannot have is None."""

    duration: Float[Either, "panel node"]
    mortality: Float[Either, "panel node"]
    entering: Float[Either, " panel+1"]
    entry: Float[Either, " unknown"]  # the relative change of the births
    speed: Float[Either, "unknown panel node"] | None  # δg/g
    loss: Float[Either, "unknown panel node"] | None  # δμ
    sum_slopes: SumSlopes  # of the responses
    ranks: dict[str, Rank]
    pool: Pool | None
    tracked: Tracked | None = None  # takes the place of speed, ranks and pool where individuals are tracked


class Linear(NamedTuple):
    stages: dict[str, LinearStage]
    direct: Float[Either, "unknown unknown"]  # the responses by the unknowns, with the population held
    mismatch: Float[Either, " unknown"]


def _sum_slopes(weights: Array, path: Path, mortality: Array, pooled: Array | float) -> SumSlopes:
    """A lead ξ trades each individual's weight for that a little further on, which at an edge may be a jump."""
    count = path.duration.shape[0]
    number = weights * path.number[:count]
    lead = (weights @ RULE.derivative.T) * RULE.weights * path.flux - number * mortality
    beyond = jnp.concatenate([(weights @ RULE.left)[:, 1:], jnp.broadcast_to(pooled, weights.shape[:1])[:, None]], 1)
    return SumSlopes(number, lead, (beyond - weights @ RULE.right) * path.entering[1:])


def linearise(model: Model, params: Params, state: Array, meshes: Meshes, stalls: bool) -> Linear:
    balance = Balance(model, params, stalls)
    values = balance.layout.values(state)
    paths = balance.paths(values, meshes)
    if model.tracks_individuals:
        direct, found, lives = linearise_lives(balance, values, paths)
        stages = {
            name: _linearise_tracked_stage(balance, name, values, paths[name], *life) for name, life in lives.items()
        }
        return Linear(stages, direct, balance.compare(state, found))
    nodes = {name: (path.x, path.number) for name, path in paths.items()}

    def responses(values: Array, nodes: dict) -> tuple[Array, Array]:
        samples = {name: sample(*each) for name, each in nodes.items()}
        return (result := balance.responses(balance.census(values, samples))), result

    (direct, by_nodes), found = jax.jacrev(responses, argnums=(0, 1), has_aux=True)(values, nodes)
    stages = {name: _linearise_stage(balance, name, values, path, *by_nodes[name]) for name, path in paths.items()}
    return Linear(stages, direct, balance.compare(state, found))


def _entry(balance: Balance, name: str, values: Array) -> Array:
    source = balance.model.species_of(name)
    return jnp.where(jnp.array([other == source for other in balance.layout.names]), 1 / values, 0)


def _linearise_tracked_stage(
    balance: Balance, name: str, values: Array, path: Path, number: Array, tracked: Tracked
) -> LinearStage:
    none, entry = jnp.zeros_like(path.duration), _entry(balance, name, values)
    sum_slopes = SumSlopes(number, 0 * number, 0 * number[..., 0])
    loss = none[None] if tracked.entry.by_unknown.size else None  # which tells that the unknowns drive the stage
    return LinearStage(path.duration, none, path.entering, entry, None, loss, sum_slopes, {}, None, tracked)


def _linearise_stage(
    balance: Balance, name: str, values: Array, path: Path, by_position: Array, weights: Array
) -> LinearStage:
    model, stage, count = balance.model, balance.model.stages[name], path.duration.shape[0]
    live = path.duration > 0

    def rates(values: Array, x: Array = path.x, below: dict = path.below) -> Array:
        here = individuals(balance.frozen(values), name, x, below)
        return jnp.stack([stage.growth(here) + 0 * x, stage.mortality(here) + 0 * x])

    both, slopes = value_and_jacobian(rates, values)
    growth, mortality = both
    growth_by, mortality_by = jnp.moveaxis(slopes, -1, 1)
    unknown = {*balance.layout.names}

    def on_path(values: Array) -> Array:
        return jnp.where(live, values[..., :count, :], 0)

    pool, pooled_weight = None, jnp.zeros(())
    if path.x.shape[0] > count:
        number = path.number[-1].sum()
        _, along = jax.jvp(lambda x: rates(values, x), (path.x,), (jnp.ones_like(path.x),))
        pooled_weight, drifts = weights[:, -1] @ RULE.weights, path.stalled & ~path.halted
        pool = Pool(
            number=number,
            inflow=jnp.where(path.stalled, path.entering[-1], 0),
            growth=jnp.where(drifts, growth[-1, 0], 0),
            contraction=jnp.where(drifts, -along[0, -1, 0], 0),
            mortality=jnp.where(path.stalled, mortality[-1] @ RULE.weights, _UNUSED_POOL_MORTALITY),
            mortality_slope=jnp.where(drifts, along[1, -1] @ RULE.weights, 0),
            growth_by=jnp.where(drifts, growth_by[:, -1] @ RULE.weights, 0),
            mortality_by=jnp.where(path.stalled, mortality_by[:, -1] @ RULE.weights, 0),
            weight=pooled_weight,
            weight_slope=jnp.where(
                drifts & (number > 0), by_position[:, -1].sum(-1) / jnp.where(number > 0, number, 1), 0
            ),
        )

    def rank(hierarchy: str) -> Rank:
        rate = model.integrals[model.hierarchies[hierarchy].integral][name]
        weight, by = value_and_jacobian(lambda v: rate(balance.frozen(v).at(name, path.x)) + 0 * path.x, values)
        _, felt = jax.jvp(
            lambda part: rates(values, below=path.below | {hierarchy: part}),
            (path.below[hierarchy],),
            (jnp.ones_like(path.x),),
        )
        sum_slopes = _sum_slopes(on_path(weight)[None], path, on_path(mortality), 0.0)
        reweighted = on_path(jnp.moveaxis(by, -1, 0) * path.number)
        return Rank(sum_slopes, reweighted, on_path(weight) * path.flux, on_path(felt[0] / growth), on_path(felt[1]))

    return LinearStage(
        duration=path.duration,
        mortality=on_path(mortality),
        entering=path.entering,
        entry=_entry(balance, name, values),
        speed=on_path(growth_by / growth) if model.reads(stage.growth) & unknown else None,
        loss=on_path(mortality_by) if model.reads(stage.mortality) & unknown else None,
        sum_slopes=_sum_slopes(on_path(weights), path, on_path(mortality), pooled_weight),
        ranks={hierarchy: rank(hierarchy) for hierarchy in path.below},
        pool=pool,
    )
