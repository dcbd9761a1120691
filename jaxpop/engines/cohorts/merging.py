"""Keeps the number of cohorts fixed: for each new one, the two neighbours that one cubic fits best are merged.

A merged cohort is the least-squares projection of the two. It keeps their number and the mean of each state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxpop.engines.cohorts import polynomials
from jaxpop.engines.cohorts.lineage import Lineage
from jaxpop.engines.cohorts.polynomials import (
    NODES,
    WEIGHTS,
    ByCohort,
    Cohorts,
    choose,
    mean,
    node_sum,
    once,
    over_cohorts,
)

# Even an empty cohort counts a little: a derivative may live in it, and its states must stay in bounds.
_LEAST_IMPORTANCE = 1e-5
# What a wide cohort costs even where a cubic fits it. The rates vary across it, and its quadrature must follow them.
_COST_OF_SPREAD = 0.01
_LEAST_WEIGHT = 1e-12  # of a cohort in the typical states, which an empty population then has too
# Powers of the least floating-point number: one that is safe to divide by, and one whose square is too.
_SAFE_DIVISOR, _SAFE_SQUARED_DIVISOR = 0.9, 0.4
_MERGED, _NEW = -1, -2  # in place of the slot that a cohort comes from


class Scales(NamedTuple):
    """What errors are measured against."""

    population: Float[Array, " lane"]
    typical: Float[Array, "state 1 lane"]  # the geometric mean of each state, since sizes may span many decades

    def importance(self, numbers: ByCohort) -> ByCohort:
        """The root of the share of the population. Rare individuals are often large, and matter beyond their number."""
        return jnp.sqrt(abs(numbers) / self.population)


def sizes(lineage: Lineage, cohorts: Cohorts) -> Float[Array, "state cohort lane"]:
    """Each state's magnitude. Age or size counts from the start of the stage."""
    start = lineage.by_stage(cohorts.segment, lambda name: lineage.edges[name][0])
    is_first = (np.arange(len(cohorts.states)) == 0)[:, None, None]
    return lax.stop_gradient(abs(mean(cohorts.states) - is_first * start))


def measure(lineage: Lineage, cohorts: Cohorts) -> Scales:
    tiny = jnp.finfo(cohorts.width.dtype).tiny ** _SAFE_DIVISOR
    numbers, size = abs(mean(lax.stop_gradient(cohorts.numbers))), sizes(lineage, cohorts)
    population = over_cohorts(numbers) + tiny
    counts = (size > tiny) & (cohorts.width > 0)
    weight = jnp.where(counts, numbers / population + _LEAST_WEIGHT, 0)
    logarithm = over_cohorts(weight * jnp.log(jnp.where(counts, size, 1))) / (over_cohorts(weight) + tiny)
    return Scales(population, jnp.exp(logarithm)[:, None])


def _labels(young: Cohorts, old: Cohorts) -> tuple[Array, Array, Array]:
    """The younger cohort's share of the joint label, and both cohorts' nodes in that label."""
    both = young.width + old.width
    share = once(lax.stop_gradient(young.width / jnp.where(both > 0, both, 1)))
    return share, share * NODES, share + (1 - share) * NODES


def _misfits(labels: Array) -> tuple[Array, Array]:
    """The Legendre polynomials of degree 4 and 5 times the weights. What a cubic leaves out lies mostly in these."""
    z = 2 * labels - 1
    square = z * z
    quartic = WEIGHTS * ((4.375 * square - 3.75) * square + 0.375)
    quintic = WEIGHTS * z * ((7.875 * square - 8.75) * square + 1.875)
    return quartic, quintic


def _costs(lineage: Lineage, cohorts: Cohorts, scales: Scales) -> ByCohort:
    """For each pair of neighbours, about how far a merge would misplace individuals, times how much they matter."""
    young, old = polynomials.part(cohorts, 0, -1), polynomials.part(cohorts, 1, None)
    share, *labels = _labels(young, old)
    of_numbers = of_states = jnp.zeros(())
    for on_young, on_old in zip(*map(_misfits, labels), strict=True):
        of_numbers += abs(node_sum(on_young * young.numbers + on_old * old.numbers))
        of_states += abs(node_sum(share * on_young * young.states + (1 - share) * on_old * old.states))
    numbers = mean(abs(young.numbers) + abs(old.numbers))
    least, most = polynomials.extremes(cohorts.states)
    size = sizes(lineage, cohorts)
    unit = 1 / ((size[:, 1:] + size[:, :-1]) / 2 + scales.typical)
    if lineage.shoulders:  # a peak is about a quarter as wide as its shoulders
        unit = unit.at[0].max(4 / lineage.peak_width(young.segment, least[0, :-1], most[0, :-1]))
    spread = (jnp.maximum(most[:, 1:], most[:, :-1]) - jnp.minimum(least[:, 1:], least[:, :-1])) * unit
    unevenness = of_numbers / jnp.where(numbers > 0, numbers, 1)
    misplaced = sum(spread * unevenness + 2 * of_states * unit + _COST_OF_SPREAD * spread**4)
    is_alike = young.segment == old.segment
    for first, second in zip(young.sides, old.sides, strict=True):
        is_alike &= first == second
    return jnp.where(is_alike, (scales.importance(numbers) + _LEAST_IMPORTANCE) * misplaced, jnp.inf)


def merged(young: Cohorts, old: Cohorts) -> Cohorts:
    share, *labels = _labels(young, old)
    projections = (jnp.swapaxes(WEIGHTS[:, None] * polynomials.basis(at), 0, 1) / WEIGHTS[:, None] for at in labels)
    on_young, on_old = once(tuple(projections))
    numbers = once(node_sum(on_young * young.numbers + on_old * old.numbers))
    states = once(node_sum(share * on_young * young.states[:, None] + (1 - share) * on_old * old.states[:, None]))
    # A shift restores the mean of each state, and no state may leave the range that the two had.
    missing = mean(young.numbers * young.states + old.numbers * old.states - numbers * states)
    count = mean(numbers)
    is_peopled = abs(count) > jnp.finfo(count.dtype).tiny ** _SAFE_SQUARED_DIVISOR
    states += jnp.where(is_peopled, missing / jnp.where(is_peopled, count, 1), 0)[:, None]
    least, most = (at[:, None] for at in polynomials.extremes(jnp.concatenate([young.states, old.states], 1)))
    states = jnp.where(states < least, least, jnp.where(states > most, most, states))
    return young._replace(numbers=numbers, states=states, width=young.width + old.width)


def inserted(
    lineage: Lineage,
    cohorts: Cohorts,
    new: Cohorts,
    places: Int[Array, "new lane"],
    scales: Scales,
    in_use: Array | int,
) -> Cohorts:
    """With each new cohort that is not vacant put before the slot that `places` names. Only slots `in_use` serve."""
    slots = jnp.arange(len(cohorts.width), dtype=jnp.int32)[:, None]

    def insert(carry: tuple[Cohorts, Array], index: Array | int) -> tuple[tuple[Cohorts, Array], None]:
        cohorts, places = once(carry)
        one, place = jax.tree.map(lambda each: lax.dynamic_slice_in_dim(each, index, 1, each.ndim - 2), (new, places))
        costs = once(_costs(lineage, lax.stop_gradient(cohorts), scales))
        costs = jnp.concatenate([jnp.full_like(costs[:1], jnp.inf), costs])
        # The slot to free is a vacant one, or else that of the older of the cheapest pair.
        costs = jnp.where(slots < in_use, jnp.where(cohorts.width > 0, costs, -1), jnp.inf)
        freed = jnp.argmin(once(costs), 0, keepdims=True).astype(jnp.int32)
        pair = polynomials.pick(cohorts, jnp.concatenate([freed - 1, freed]))
        young, old = polynomials.part(pair, 0, 1), polynomials.part(pair, 1, 2)
        is_needed, is_merge = one.width > 0, old.width > 0
        joint = merged(young, old)
        # With more kinds of cohort than slots no two can be merged, and the run must fail.
        joint = joint._replace(numbers=jnp.where(freed == 0, jnp.nan, joint.numbers))
        joint, one = once((joint, one))
        # The cohorts between the freed slot and the new one's place move over by one.
        target = jnp.where(freed < place, place - 1, place)
        source = slots - ((slots > target) & (slots <= freed)) + ((slots >= freed) & (slots < target))
        source = jnp.where(is_merge & (source == freed - 1), _MERGED, source)
        source = once(jnp.where(is_needed, jnp.where(slots == target, _NEW, source), slots))
        is_new, is_joint = source == _NEW, source == _MERGED
        moved = choose(is_new, one, choose(is_joint, joint, polynomials.pick(cohorts, jnp.maximum(source, 0))))
        return (moved, jnp.where(is_needed, places - (places > freed) + (places > place), places)), None

    if len(places) == 1:
        return insert((cohorts, places), 0)[0][0]
    return lax.scan(insert, (cohorts, places), jnp.arange(len(places)))[0][0]
