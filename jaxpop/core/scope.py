"""Gives every name of a model its value, each at most once and only when something asks for it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate
from jaxpop.core.thresholds import Sides
from jaxpop.errors import InputError
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.precision import epsilon


class Sample(NamedTuple):
    """One stage's individuals as a solver holds them: their positions, and how to sum a weight over them."""

    x: Array
    total: Callable[[Array], Array]
    below: Callable[[Array], Array]  # for each position, the sum over smaller individuals
    states: Mapping[str, Array] | None = None
    sides: Sides | None = None  # without them, each formula makes its own comparisons


class Scope:
    """Values of the population as a whole. An integral that is not given is summed over the samples.

    In a `plain` scope rates are evaluated without their guard for reverse mode, which hides them from `hoisted`.
    Otherwise the parts of a formula that use only `fixed` names get a guard of their own, and can still be hoisted.
    """

    def __init__(
        self,
        model: Model,
        given: Params,
        samples: Mapping[str, Sample] | None = None,
        plain: bool = False,
        fixed: frozenset[str] = frozenset(),
    ) -> None:
        self.model, self.plain, self.fixed = model, plain, fixed
        self.samples = samples or {}
        self._values = dict(given)
        self._stages: dict[str, Individuals] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            self._values[name] = self._compute(name)
        return self._values[name]

    def _compute(self, name: str) -> Any:
        model = self.model
        if name in model.integrals:
            weights = model.integrals[name].items()
            return sum(self.total(stage, weight) for stage, weight in weights)
        if name in model.births:
            return model.births[name](self)
        if name == "births":
            return sum(self[flux] for flux in model.births)
        return model.rates[name](self)

    def total(self, stage: str, weight: Rate) -> Array:
        return self.samples[stage].total(weight(self.stage(stage)))

    def stage(self, name: str) -> "Individuals":
        """The individuals of a stage's sample."""
        if name not in self._stages:
            sample = self.samples[name]
            self._stages[name] = self.at(name, sample.x, states=sample.states, sides=sample.sides)
        return self._stages[name]

    def at(
        self,
        stage: str,
        x: Float[Either, "..."] | float,
        hierarchies: Mapping[str, Float[Either, "..."] | float] | None = None,
        *,
        states: Mapping[str, Float[Either, "..."] | float] | None = None,
        sides: Sides | None = None,
    ) -> "Individuals":
        """Individuals of other ages or sizes, with these states, who feel the given hierarchies."""
        return Individuals(self, stage, x, {**(hierarchies or {}), **(states or {})}, sides)

    def entering(self, stage: str, leaving: "Individuals | None" = None) -> dict[str, Array]:
        """The states of newborns; for a later stage, of those who come as `leaving` from the stage before."""
        own = self.model.stages[stage]
        here = self.at(stage, own.start(self)) if leaving is None else leaving
        return {name: state.birth(here) if state.birth else here[name] for name, state in own.states.items()}

    def hierarchy(self, name: str, below: Float[Either, "..."] | float) -> Array:
        """What an individual feels who has this much of the hierarchy's integral below it."""
        integral, lower, upper = self.model.hierarchies[name]
        total = self[integral]
        # Rounding, or a guess of the total, must not leave a negative number of individuals on either side.
        # A rounding's worth stays above, since a rate such as sqrt(E) has no slope at 0.
        least, most = jnp.minimum(total, 0), jnp.maximum(total, 0) * (1 - epsilon())
        below = jnp.where(below < least, least, jnp.where(below > most, most, below))
        return (lower(self) - upper(self)) * below + upper(self) * total  # type: ignore[operator]


class Individuals:
    """Values that differ between individuals, on top of a Scope."""

    def __init__(
        self,
        scope: Scope,
        stage: str,
        x: Float[Either, "..."] | float,
        own: Mapping[str, Float[Either, "..."] | float],
        sides: Sides | None = None,
    ) -> None:
        self._scope, self.plain, self.fixed = scope, scope.plain, scope.fixed
        self._stage = stage
        self._values = {scope.model.stages[stage].variable: x, **own, **(sides.values if sides else {})}
        self.branches = sides.branches if sides else {}

    def __getitem__(self, name: str) -> Any:
        scope, model = self._scope, self._scope.model
        if name not in self._values:
            if name not in model.local_names:
                return scope[name]
            if name in model.state_names:
                raise InputError(f"states.{name}: this calculation is not available for a model with states.")
            if name in model.hierarchies:
                weight = model.integrals[model.hierarchies[name].integral][self._stage](self)
                self._values[name] = scope.hierarchy(name, scope.samples[self._stage].below(weight))
            else:
                self._values[name] = model.rates[name](self)
        return self._values[name]


def empty(model: Model, params: Params, environment: Params, plain: bool = False) -> Scope:
    """The world with no population in it, at time zero."""
    return Scope(model, params | dict.fromkeys([*model.integrals, *model.births, "t"], 0.0) | environment, plain=plain)


def empty_at_start(model: Model, params: Params) -> Scope:
    """The same, with the environment at its initial values."""
    return empty(model, params, {name: value(params) for name, value in model.initial.items()})


def alone(scope: Scope, stage: str, x: Float[Either, "..."] | float) -> Individuals:
    """Individuals who feel no hierarchy."""
    return scope.at(stage, x, dict.fromkeys(scope.model.hierarchies, 0.0))
