"""The coefficients of the equations in `transfer`, by automatic differentiation of a model's own rates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpop.analysis.life.mesh import Life
from jaxpop.analysis.life.transfer import NODES, Coefficients, Entry
from jaxpop.core.life.individual import Regime, entry_values, individual, leaving
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Sample, Scope
from jaxpop.numerics.tracing import value_and_jacobian

BEFORE, AFTER = NODES, NODES + 1  # a panel's places are its nodes, and its far edge on each side of the event there


def felt_names(model: Model, unknowns: tuple[str, ...]) -> tuple[str, ...]:
    """Those of the unknowns that any individual's life depends on."""
    rates = [rate for stage in model.stages.values() for rate in (*stage.motion(), *stage.entry())]
    used = model.reads(*rates, *(threshold.gap for each in model.thresholds.values() for threshold in each.each))
    return tuple(name for name in unknowns if name in used or (name in model.births and "births" in used))


class World(NamedTuple):
    """The parameters and the unknowns of a steady state, of which those that are felt can be varied."""

    model: Model
    given: Params
    felt: tuple[str, ...]

    @property
    def values(self) -> Float[Array, " felt"]:
        return jnp.array([self.given[name] for name in self.felt], float)

    def scope(self, values: Float[Array, " felt"]) -> Scope:
        return Scope(self.model, self.given | dict(zip(self.felt, values, strict=True)))


class Places(NamedTuple):
    age: Float[Array, "panel place"]
    regime: Regime


class Population(NamedTuple):
    """A stage at its places. Nobody is at the edges, but the responses have derivatives by the numbers there."""

    number: Float[Array, "... panel place"]
    values: Float[Array, "... component panel place"]


def spread(life: Life, number: Float[Array, "panel node"]) -> tuple[Places, Population]:
    def with_edges(nodes: Array, edge: Array) -> Array:
        return jnp.concatenate([nodes, edge[..., None], edge[..., None]], -1)

    is_after = np.arange(AFTER + 1) == AFTER
    before, after = life.regime, life.beyond
    pairs = (after.sides, before.sides), (after.low, before.low), (after.high, before.high)
    sides, low, high = (jnp.where(is_after, *pair) for pair in pairs)
    places = Places(with_edges(life.age, life.far_age), before._replace(sides=sides, low=low, high=high))
    return places, Population(with_edges(number, 0 * life.width), with_edges(life.values, life.far_values))


def sample(model: Model, stage: str, places: Places, population: Population) -> Sample:
    one, (number, values) = individual(model, stage), population

    def total(weight: Array) -> Array:
        return (jnp.where(jnp.isfinite(weight) | (number != 0), weight, 0) * number).sum()

    x = one.inside(places.regime, one.position(places.regime, places.age, values))
    return Sample(x, total, total, one.states(values), one.thresholds.held(places.regime.sides))


def coefficients(
    world: World, stage: str, life: Life, places: Places, population: Population, slopes: Population, arriving: Array
) -> Coefficients:
    """`slopes` are those of the responses, and `arriving` is the flux at each panel's far edge."""
    one, size = individual(world.model, stage), life.end.values.size

    def equations(shift: Array) -> tuple[Array, Array]:
        regime = places.regime._replace(world=one.world(world.scope(world.values + shift[size + 1 :])))
        at = regime, places.age + shift[size], population.values + shift[:size, None, None]
        return jnp.concatenate([one.change(*at), -one.mortality(*at)[None]]), one.trespass(*at)[..., BEFORE]

    (rates, _), (by_shift, gap_by_shift) = value_and_jacobian(equations, jnp.zeros(size + 1 + len(world.felt)))
    has_event = (life.event >= 0)[:, None]
    gap = jnp.where((life.event == np.arange(len(gap_by_shift))[:, None])[..., None], gap_by_shift, 0).sum(0)
    before, after = rates[..., BEFORE].T, jnp.where(life.exits[:, None], 0, rates[..., AFTER].T)
    approach = (gap[:, :size] * before[:, :size]).sum(1, keepdims=True) + gap[:, [size]]
    delay = jnp.where(has_event & (gap != 0), -gap / approach, 0)
    # An event that the unknowns cannot move needs no jump, and its rates may be singular there.
    moves = (jnp.delete(delay, size, 1) != 0).any(1, keepdims=True)

    by_number = slopes.number * population.number
    weight = jnp.concatenate([slopes.values, by_number[:, None]], 1)[..., :NODES].transpose(2, 0, 3, 1)
    moved = (arriving * (slopes.number[..., BEFORE] - jnp.where(life.exits, 0, slopes.number[..., AFTER]))).T
    if world.model.successors(stage):
        weight = jnp.concatenate([weight, jnp.zeros_like(weight[:, :1])], 1)
        moved = jnp.concatenate([moved, life.exits[:, None]], 1)
    at_nodes = by_shift[:, :, :NODES].swapaxes(0, 1)
    return Coefficients(
        width=life.width,
        by_state=at_nodes[..., :size],
        by_unknown=at_nodes[..., size + 1 :],
        delay_by_state=delay[:, :size],
        delay_by_unknown=delay[:, size + 1 :],
        jump=jnp.where(moves, before - after, 0),
        weight=weight,
        moved=jnp.where(moves, moved, 0),
    )


def entry(world: World, stage: str, before: Life | None) -> Entry:
    if before is None:
        return Entry(jax.jacfwd(lambda values: entry_values(world.scope(values), stage, None))(world.values), None)
    source, size = world.model.stages[stage].inflow, before.end.values.size

    def entering(point: Array) -> Array:
        scope = world.scope(point[size + 1 :])
        return entry_values(scope, stage, leaving(scope, source, before.last_regime, point[size], point[:size]))

    slopes = jax.jacfwd(entering)(jnp.concatenate([before.end.values, before.end.age[None], world.values]))
    return Entry(slopes[:, size + 1 :], slopes[:, : size + 1])
