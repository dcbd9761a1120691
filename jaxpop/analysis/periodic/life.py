"""Cohorts followed across one span of time and from stage to stage, in surroundings that are given.

What a cohort adds to an integral is returned as Legendre moments over the span. Unlike values at fixed times, those
change smoothly as a threshold moves past, so they have exact derivatives.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxpop.analysis.periodic.nodes import Lanes, along_nodes
from jaxpop.analysis.periodic.span import LONGEST_STRIDE, Cohorts, Population, Span
from jaxpop.analysis.periodic.steps import GONE, Progress, Stepping
from jaxpop.core.scope import Scope


class Crossed(NamedTuple):
    population: Population
    moments: Mapping[str, Mapping[str, Float[Array, "mode lane"]]]  # by integral and species, as means over the span
    crossings: Float[Array, "crossing lane"]  # the share of the span at which each was first met; inf if it was not
    failed: Bool[Array, " lane"]


def cross(
    span: Span, population: Population, begin: Lanes, integrals: tuple[str, ...], records: bool = False
) -> Crossed:
    """Take every stage to the end of the span. Each lane sets out at its share `begin`."""
    model = span.model
    after, crossings, failed = {}, [], jnp.zeros(begin.size, bool)
    moments: dict[str, dict[str, Array]] = {name: {} for name in integrals}
    leavers: dict[str, tuple[Lanes, Progress]] = {}
    for name, stage in model.stages.items():
        cohorts, own_begin = population[name], begin
        if stage.inflow in leavers:
            number, before = leavers[stage.inflow]
            leaving = span.individuals(stage.inflow, before.share, before.traits)
            states = Scope(model, span.params).entering(name, leaving)
            traits = jnp.stack(jnp.broadcast_arrays(begin, stage.start(span.params), *states.values())[1:])
            entrants = Cohorts(number * stage.share(span.params), traits, before.left, cohorts.stride)
            cohorts = merged(before.left, entrants, cohorts)
            own_begin = jnp.where(before.left, before.share, begin)
        counted = tuple(each for each in integrals if name in model.integrals[each])
        stepping = Stepping(span, name, counted)
        end = stepping.cross(cohorts, own_begin, records)
        number, stays = cohorts.number * end.survival, cohorts.present & ~end.left & (end.survival > GONE)
        staying, stride = jnp.where(stays, number, 0), jnp.where(stays, end.trial, LONGEST_STRIDE)
        after[name] = Cohorts(staying, end.traits, stays, stride)
        leavers[name] = number, end
        for each, part in zip(counted, along_nodes(stepping.rule.legendre, end.moments), strict=True):
            species = model.species_of(name)
            added = jnp.where(cohorts.present, cohorts.number * part, 0)
            moments[each][species] = moments[each].get(species, 0) + added
        crossings.append(end.crossings)
        failed |= end.going | jnp.isnan(end.survival)
    return Crossed(after, moments, jnp.concatenate(crossings), failed)


def merged(chosen: Bool[Array, " lane"], then: Cohorts, otherwise: Cohorts) -> Cohorts:
    """Lane by lane, one or the other."""
    return Cohorts(*(jnp.where(chosen, one, other) for one, other in zip(then, otherwise, strict=True)))


def newborns(scope: Scope, numbers: Mapping[str, Lanes]) -> Population:
    """So many of each species, in lanes over which the scope's values may vary. Later stages are empty."""
    model, population = scope.model, {}
    lanes = jnp.broadcast_shapes(*(number.shape for number in numbers.values()))
    for name, stage in model.stages.items():
        is_first = stage.inflow in numbers
        states = scope.entering(name).values() if is_first else [jnp.ones(())] * len(stage.states)
        traits = jnp.stack([jnp.broadcast_to(value, lanes) for value in (stage.start(scope), *states)])
        number = numbers[stage.inflow] * stage.share(scope) if is_first else 0.0
        population[name] = Cohorts(
            number=jnp.broadcast_to(number, lanes).astype(float),
            traits=traits,
            present=jnp.full(lanes, is_first),
            stride=jnp.full(lanes, LONGEST_STRIDE, float),
        )
    return population
