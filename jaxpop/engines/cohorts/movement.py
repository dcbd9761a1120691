"""One lineage at a moment within a step: its newborns, those who have crossed something, and everyone else.

Newborns and crossers began their present course during the step. Each of their nodes is integrated from its own
moment of entry, by Heun's method of order 3, in the world that the Runge-Kutta stages so far describe.
"""

import ast
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxpop.core.formula import names_in
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.engines.cohorts import crossing, integrals, merging, polynomials
from jaxpop.engines.cohorts.crossing import Cut, Levels, Path
from jaxpop.engines.cohorts.lineage import Lineage
from jaxpop.engines.cohorts.polynomials import NODES, RULE, AtNodes, Cohorts, choose, join, part
from jaxpop.engines.cohorts.world import World
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.precision import by_precision

_HEUN = np.array([[0, 1 / 4], [1 / 3, 0], [2 / 3, 3 / 4]])  # where each stage is taken, and its weight
YOUNG = 6  # so many cohorts are still too near a singular birth for Runge-Kutta
_STEEP_HAZARD = 2  # a change across a cohort beyond which its nodes no longer integrate the survival

# Of a mortality that is singular at birth. Pairs are for float64 and float32.
_NEARER_AGE, _FURTHER_AGE = (1e-12, 1e-6), (1e-9, 1e-4)  # at which it is probed
_SINGULAR_RISE = 1.05  # from the further to the nearer, which a bounded rate does not show
_TANH_SINH_STEP = 0.35
_POINTS_TOWARDS_BIRTH, _OTHER_POINTS = (12, 9), 8  # of that rule


class Moment(NamedTuple):
    uncut: Cohorts  # as if nobody had crossed anything
    pieces: Cohorts  # the newborns; the crossers of each cohort, if there can be any; and what is left of each
    cut: Cut


def _mortality_near_birth(static: tuple[Model, tuple[str, ...]], params: Params) -> Array:
    """At the nearer and the further age, with every total at 1."""
    model, stages = static
    lineage, like = Lineage(model, stages, params), jnp.ones((2, 1, 1))
    environment = {name: value(params) for name, value in model.initial.items()}
    scope = Scope(model, params | environment | dict.fromkeys([*model.integrals, *model.births], 1.0) | {"t": 0.0})
    states = lineage.states_from(lineage.edges[stages[0]][0], scope.entering(stages[0]), like)
    width, segment = like[0], jnp.zeros((1, 1), jnp.int32)
    born = Cohorts(like, states, width, segment, sides=jnp.zeros((len(lineage.thresholds), 1, 1), bool))
    ages = np.array([by_precision(*_NEARER_AGE), by_precision(*_FURTHER_AGE)])[:, None, None]
    aged = born._replace(states=states + ages * lineage.motion(scope, born)[1:])
    return (lineage.mortality(scope, aged) * like).ravel()


@cache
def is_singular_at_birth(model: Model, stages: tuple[str, ...]) -> bool:
    """Whether mortality may grow without bound towards birth, as Weibull's of shape below 1 and Lorenzen's do."""
    mortality = model.stages[stages[0]].mortality
    suspects = [rate for rate in model.behind(mortality) if model.reads(rate) & model.local_names]
    parts = [node for rate in suspects if rate.tree for node in ast.walk(rate.tree)]
    operations = [node for node in parts if isinstance(node, ast.BinOp)]

    def is_local(node: ast.expr) -> bool:
        return bool(model.local_names.intersection(names_in(node)))

    powers = [node for node in operations if isinstance(node.op, ast.Pow) and is_local(node.left)]
    if any(names_in(node.right) for node in powers):  # the parameters may make it so
        return True
    divides = any(isinstance(node.op, ast.Div) and is_local(node.right) for node in operations)
    may_take_log = any(rate.tree is None or "log" in rate.text for rate in suspects)
    if not (powers or divides or may_take_log):
        return False
    nearer, further = HOST.call(_mortality_near_birth, (model, stages), model.params)
    return bool(nearer > _SINGULAR_RISE * further > 0)


def _singular_hazard(lineage: Lineage, world: World, path: Path, begins: AtNodes) -> AtNodes:
    """The hazard along a path that `begins` within the step, by the tanh-sinh rule. Its points crowd at the start."""
    steps = np.arange(-by_precision(*_POINTS_TOWARDS_BIRTH), _OTHER_POINTS) * _TANH_SINH_STEP
    points = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    weights = np.cosh(steps) * points * (1 - points)
    points, weights = (each[:, None, None, None] for each in (points, weights / weights.sum()))
    tangent, change, span = path.tangent[1:, None], path.change[1:, None], path.share - begins
    states = path.start.states[:, None] + points * (tangent + points * (change - tangent))
    mortality = lineage.mortality(world.at(begins + points * span), path.start._replace(states=states))
    return (weights * mortality).sum(0) * span * world.length


def _survival(hazard: AtNodes) -> AtNodes:
    """exp(−hazard), but where that falls too steeply across a cohort for its nodes, scaled to the right total.

    Without this the few who stand in a zone of huge mortality would be missed at every resolution.
    """
    nodes = polynomials.each_node(hazard)
    fall = abs(nodes[-1] - nodes[0]) / (RULE.nodes[-1] - RULE.nodes[0])
    is_steep, least = fall > _STEEP_HAZARD, polynomials.extremes(hazard)[0]
    fall = jnp.where(is_steep, fall, 1)
    relative = jnp.exp(least - hazard)
    at_edge = jnp.exp(-jnp.where(is_steep, jnp.maximum(least - fall * RULE.nodes[0], 0), least))
    return relative * at_edge * jnp.where(is_steep, (1 - jnp.exp(-fall)) / (fall * polynomials.mean(relative)), 1)


def _newborns(lineage: Lineage, world: World, share: Array) -> tuple[Cohorts, AtNodes, AtNodes]:
    """Those born so far in the step, as they were at birth; when that was; and the flux then."""
    name, born = lineage.stages[0], share * (1 - NODES) + jnp.zeros_like(world.length)
    scope, span = world.at(born), share * world.length
    flux = lineage.model.stages[name].share(scope) * world.value(lineage.flux, born)
    states = lineage.states_from(lineage.edges[name][0], scope.entering(name), born)
    width = lax.stop_gradient(jnp.maximum(span, 0))[None] * lineage.is_fed
    cohort = lineage.placed(scope, name, span * flux, states, width)
    if lineage.model.stages[name].until:  # it may hold from birth
        cohort = crossing.handed_on(lineage, scope, cohort, cohort.segment, lineage.has_ended(scope, cohort))
    return cohort, born, flux


def _since_entry(
    lineage: Lineage, world: World, entrants: Cohorts, entry: AtNodes, share: Array, flux: AtNodes
) -> Cohorts:
    """Newborns and crossers, each node taken from its share `entry` of the step to the present `share`."""
    duration = (share - entry) * world.length
    is_newborn = (np.arange(len(entrants.width)) == 0)[:, None]

    def stage(carry: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], Array]:
        (last, change), (at, weight) = carry, polynomials.once(factors)
        scope, now = world.at(entry + at * (share - entry)), entrants._replace(states=entrants.states + at * last[1:])
        slopes = lineage.motion(scope, now)
        if lineage.hierarchies:  # a newborn has below it those who were born later
            passed = [
                is_newborn * flux * lineage.weight(scope, scope.model.hierarchies[name].integral, now, stage)
                for name, stage in lineage.hierarchies.items()
            ]
            slopes = jnp.concatenate([slopes[: -len(passed)], jnp.stack(passed)])
        step = duration * slopes
        return (step, change + weight * step), step[:, :, :1]

    nothing = jnp.zeros((1 + len(entrants.states), *entrants.numbers.shape))
    (_, change), steps = lax.scan(stage, (nothing, nothing), jnp.asarray(_HEUN))
    hazard, states = change[0], entrants.states + change[1:]
    if is_singular_at_birth(lineage.model, lineage.stages):
        since_birth = Path(part(entrants, 0, 1), steps[0], change[:, :, :1], share)
        newborns = _singular_hazard(lineage, world, since_birth, entry[:, :1])
        hazard = jnp.concatenate([newborns, hazard[:, 1:]], 1)
    return entrants._replace(numbers=entrants.numbers * _survival(hazard), states=states)


def _not_below_start(lineage: Lineage, cohorts: Cohorts) -> Cohorts:
    """Whoever shrinks to the start of the range stays there."""
    start = lineage.by_stage(cohorts.segment, lambda name: lineage.edges[name][0])
    is_first = (np.arange(len(cohorts.states)) == 0)[:, None, None, None]
    return cohorts._replace(states=jnp.where(is_first & (cohorts.states < start), start, cohorts.states))


def moment(
    lineage: Lineage,
    world: World,
    now: Scope,
    path: Path,
    before: tuple[Levels, Levels] | None,
    is_founding: Bool[Array, " lane"],
) -> Moment:
    """`now` is the world at the end of the path, and `before` holds the levels at its start."""
    if is_singular_at_birth(lineage.model, lineage.stages):
        young = Path(part(path.start, 0, YOUNG), path.tangent[:, :, :YOUNG], path.change[:, :, :YOUNG], path.share)
        hazard = _singular_hazard(lineage, world, young, jnp.zeros_like(young.start.numbers))
        path = path._replace(change=path.change.at[0, :, :YOUNG].set(hazard))
    uncut = _not_below_start(lineage, path.at(1))
    entrants, entry, flux = _newborns(lineage, world, path.share)
    kept, cut = uncut, crossing.no_cut(uncut)
    if before is not None:
        after = crossing.levels(lineage, now, uncut)[0]
        kept, cut = crossing.cut_off(uncut, before[0], after, before[1], is_founding)
        if lineage.most_splits:
            crossed, crossed_at = crossing.crossers(lineage, world, path, cut, before[0], after)
            entrants, entry = join(entrants, crossed), jnp.concatenate([entry, crossed_at], 1)
    entrants = _not_below_start(lineage, _since_entry(lineage, world, entrants, entry, path.share, flux))
    if lineage.growth_jumps:
        entrants = join(part(entrants, 0, 1), crossing.held_at_breaks(lineage, part(entrants, 1, None), uncut, cut))
    pieces = join(entrants, kept)
    if lineage.hierarchies:
        older_crossed = cut.is_older_part if lineage.most_splits else None
        pieces, uncut = integrals.ranked(lineage, now, pieces, uncut, older_crossed)
    return Moment(uncut, pieces, cut)


def at_rest(lineage: Lineage, cohorts: Cohorts) -> Moment:
    """A Moment for the start of a step, of which only `uncut` means anything."""
    pieces = join(part(cohorts, 0, 1), *[cohorts] * (1 + bool(lineage.most_splits)))
    return Moment(cohorts, pieces, crossing.no_cut(cohorts))


def settled(
    lineage: Lineage, end: Moment, arrivals: list[Cohorts], scales: merging.Scales, in_use: Array | int
) -> Cohorts:
    """The cohorts for the next step. Each new piece takes its place in the order, and room is made for it."""
    count, cut = len(end.uncut.width), end.cut
    new, cohorts = [part(end.pieces, 0, 1), *arrivals], part(end.pieces, -count, None)
    new = new if lineage.is_fed or not (arrivals or lineage.most_splits) else new[1:]
    places = [jnp.zeros_like(cohorts.segment[:1])] * len(new)
    if lineage.most_splits:
        crossed, slots = part(end.pieces, 1, 1 + count), np.arange(count)[:, None]
        waiting = (cut.share > 0) & (cut.share < 1) & (crossed.width > 0)
        for _ in range(lineage.most_splits):  # the most numerous first. Any left over wait, uncut, for the next step
            slot = jnp.argmax(jnp.where(waiting, abs(crossed.numbers[1]), -1), 0, keepdims=True).astype(jnp.int32)
            piece, is_split = polynomials.pick(crossed, slot), waiting.any(0)
            new.append(piece._replace(width=jnp.where(is_split, piece.width, 0)))
            places.append(slot + jnp.take_along_axis(cut.is_older_part, slot, 0, mode="clip"))
            waiting &= slots != slot
        cohorts = choose(cut.share >= 1, crossed, choose(waiting, end.uncut, cohorts))
    return merging.inserted(lineage, cohorts, join(*new), jnp.concatenate(places), scales, in_use)
