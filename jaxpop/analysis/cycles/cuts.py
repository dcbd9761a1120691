"""An event with a threshold, among cohorts that stand for a continuum of births.

A group of cohorts lies at the Gauss nodes ξ_i, with weights w_i, of a stretch of birth times. The threshold cuts it at
some ξ*, and there the event's effect jumps by Δ. Reading the effect at the nodes alone would make a staircase in ξ*,
with no derivative. So the step H(ξ − ξ*) is replaced by its projection on the group's Lagrange polynomials L_i:

    effect_i += Δ (θ_i − H(ξ_i − ξ*)),    θ_i = ∫ L_i(ξ) dξ / w_i  from ξ* to 1.

The traits between the nodes are interpolated, which is accurate unless they kink within the group.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.periodic.nodes import Lanes
from jaxpop.analysis.periodic.pulses import Outcome
from jaxpop.analysis.periodic.span import Population, individuals
from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate
from jaxpop.core.scope import Individuals, Scope
from jaxpop.numerics.gauss import gauss

COHORTS = 4  # in a group. So many sum the integral of a quintic exactly
BIRTHS = gauss(COHORTS)
_HALVINGS = 36  # of a group, to find a cut
_ASIDE = 1e-6  # of a group: how far to each side of a cut the effect is read. Closer cuts count as one

Groups = Float[Array, " group"]
Profile = Float[Array, "row group cohort"]  # the traits, and then what is given before the event


def read_integrals(model: Model, event: str) -> list[str]:
    """The integrals that an event reads."""
    own = model.events[event]
    needed = model.needs(*own.on_whole(), *(rate for stage in model.stages for rate in own.on_individuals(stage)))
    return [name for name in model.integrals if name in needed]


def is_selective(model: Model) -> bool:
    """Whether any event reads the individuals."""
    acts = any(event.on_individuals(stage) for event in model.events.values() for stage in model.stages)
    return acts or any(read_integrals(model, name) for name in model.events)


class Effect(NamedTuple):
    """Of an event, for each individual."""

    survival: Float[Array, "..."]
    offspring: Float[Array, "..."]
    weights: dict[str, Float[Array, "..."]]  # in the integrals that it reads


def _interpolated(profile: Profile, place: Groups) -> Float[Array, "row group"]:
    return (profile * BIRTHS.basis(place)).sum(-1)


def _projected_step(place: Groups) -> Float[Array, "group cohort"]:
    """θ − H."""
    nodes = place[:, None] + (1 - place[:, None]) * BIRTHS.nodes
    share = (1 - place[:, None]) * (BIRTHS.weights[:, None] * BIRTHS.basis(nodes)).sum(1) / BIRTHS.weights
    return share - (place[:, None] < BIRTHS.nodes)


def _root(gap: Callable[[Profile, Groups], Groups], profile: Profile) -> tuple[Groups, Bool[Array, " group"]]:
    """Where a gap changes sign, by bisection, with the derivatives of the implicit function; and whether it does."""

    def fixed(place: Groups) -> Groups:
        return jax.lax.stop_gradient(gap(profile, place))

    zero = jnp.zeros(profile.shape[1])
    first, last = fixed(zero), fixed(zero + 1)

    def halve(count: int, low: Groups) -> Groups:
        middle = low + 0.5 ** (count + 1)
        return jnp.where((fixed(middle) > 0) == (first > 0), middle, low)

    place, exists = jax.lax.fori_loop(0, _HALVINGS, halve, zero), first * last < 0
    slope = jnp.where(exists, (fixed(place + _ASIDE) - fixed(place - _ASIDE)) / (2 * _ASIDE), 1)
    return place - jnp.where(exists, gap(profile, place) - fixed(place), 0) / slope, exists


class Cutting:
    """One event. `given` makes the values of the formulas' names from the rows of `before`."""

    def __init__(
        self,
        model: Model,
        event: str,
        given: Callable[[Float[Array, "value ..."]], Params],
        before: Float[Array, "value lane"],
        population: Population,
        is_grouped: Bool[Array, " lane"],
    ) -> None:
        self.model, self.event, self.given, self.before = model, model.events[event], given, before
        self.population, self.is_grouped, self.integrals = population, is_grouped, read_integrals(model, event)
        self.params = given(before)

    def _at(self, stage: str, rows: Float[Array, "row ..."]) -> Individuals:
        count = len(rows) - len(self.before)
        return individuals(self.model, self.given(rows[count:]), stage, rows[:count])

    def _effect(self, stage: str, rows: Float[Array, "row group"]) -> Effect:
        here, weights = self._at(stage, rows), {name: self.model.integrals[name] for name in self.integrals}

        def read(formulas: Mapping[str, Rate], default: float = 0.0) -> Groups:
            return jnp.broadcast_to(formulas[stage](here) if stage in formulas else default, rows.shape[1:])

        sums = {name: read(each) for name, each in weights.items()}
        return Effect(read(self.event.survival, 1.0), read(self.event.offspring), sums)

    def _on_entry(self, stage: str, rows: Float[Array, "row group"], inside: Effect) -> Effect:
        """The effect on those who have just left a stage. The later stages that it leads to share one survival."""
        model, effect = self.model, jax.tree.map(jnp.zeros_like, inside)._replace(survival=inside.survival)
        for later in model.successors(stage):
            own, states = model.stages[later], Scope(model, self.params).entering(later, self._at(stage, rows))
            traits = jnp.stack(jnp.broadcast_arrays(rows[0], own.start(self.params), *states.values())[1:])
            new = self._effect(later, jnp.concatenate([traits, rows[-len(self.before) :]]))
            effect = jax.tree.map(lambda old, more, own=own: old + own.share(self.params) * more, effect, new)
            effect = effect._replace(survival=new.survival)
        return effect

    def _profile(self, traits: Float[Array, "trait lane"]) -> Profile:
        return jnp.concatenate([traits, self.before]).reshape(len(traits) + len(self.before), -1, COHORTS)

    def _correction(
        self, jump: Effect, place: Groups, counts: Bool[Array, " group"], holds: Bool[Array, " lane"]
    ) -> Effect:
        """Δ (θ − H), in the groups that are cut and whose cohorts are all there."""
        counts &= (holds & self.is_grouped).reshape(-1, COHORTS).all(1)
        step = _projected_step(place)
        return jax.tree.map(lambda each: jnp.where(counts[:, None], each[:, None] * step, 0).ravel(), jump)

    def _within(self, stage: str) -> Effect | None:
        """The correction for a stage's breaks and thresholds."""
        cohorts, thresholds = self.population[stage], self.model.thresholds[stage]
        breaks, profile = geometry.edges(self.model, stage, self.params)[1:-1], self._profile(cohorts.traits)
        if not (count := breaks.size + len(thresholds.each)):
            return None

        def gap(index: Int[Array, ""], profile: Profile, place: Groups) -> Groups:
            rows = _interpolated(profile, place)
            gaps = jnp.concatenate([rows[0] - breaks[:, None], thresholds.gaps(self._at(stage, rows), place.shape)])
            return gaps[index]

        def correction(place: Groups, counts: Bool[Array, " group"]) -> Effect:
            younger, older = (self._effect(stage, _interpolated(profile, place + side)) for side in (_ASIDE, -_ASIDE))
            return self._correction(jax.tree.map(jnp.subtract, younger, older), place, counts, cohorts.present)

        places, exist = jax.vmap(lambda index: _root(partial(gap, index), profile))(jnp.arange(count))
        is_earlier = np.tri(count, k=-1, dtype=bool)[..., None] & exist
        repeated = (is_earlier & (abs(places[:, None] - places) < _ASIDE)).any(1)
        return jax.tree.map(lambda each: each.sum(0), jax.vmap(correction)(places, exist & ~repeated))

    def _at_exit(self, stage: str) -> Effect:
        """The correction for a stage's end. Those who have left are put as far beyond it as they would have grown."""
        model, cohorts = self.model, self.population[stage]
        end, traits, holds = model.stages[stage].end(self.params), cohorts.traits, cohorts.present
        for later in model.successors(stage)[:1]:
            left = self.population[later]
            old, new = (
                model.stages[name].growth(individuals(model, self.params, name, self.population[name].traits))
                for name in (stage, later)
            )
            beyond = end + (left.traits[0] - model.stages[later].start(self.params)) * old / new
            traits, holds = traits.at[0].set(jnp.where(left.present, beyond, traits[0])), holds | left.present
        profile = self._profile(traits)
        place, exists = _root(lambda profile, place: _interpolated(profile, place)[0] - end, profile)
        rows = _interpolated(profile, place + _ASIDE)
        inside = self._effect(stage, rows)
        jump = jax.tree.map(jnp.subtract, inside, self._on_entry(stage, rows, inside))
        return self._correction(jump, place, exists, holds)

    def corrected(self, plain: Outcome) -> Outcome:
        """The outcome, given the one that reads the formulas at the cohorts alone."""
        model = self.model
        population, offspring, integrals = dict(plain.population), dict(plain.offspring), dict(plain.integrals)

        def add(stage: str, correction: Effect, share: Float[Array, ""] | float = 1.0) -> None:
            number: Lanes = jnp.where(self.population[stage].present, self.population[stage].number, 0)
            survivors = population[stage].number + number * correction.survival
            population[stage] = population[stage]._replace(number=survivors)
            offspring[model.species_of(stage)] += number / share * correction.offspring
            integrals.update({name: integrals[name] + number / share * x for name, x in correction.weights.items()})

        for stage in model.stages:
            if correction := self._within(stage):
                add(stage, correction)
            if stage not in model.unbounded:
                add(stage, correction := self._at_exit(stage))
                shares = sum(model.stages[later].share(self.params) for later in model.successors(stage))
                for later in model.successors(stage):
                    add(later, correction, jnp.where(shares > 0, shares, 1))
        return Outcome(population, offspring, integrals, plain.faults)
