"""The population at vanishing density and with unlimited mates: its lifetime offspring and its growth rate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analysis.paths import Meshes, Path, follow_all, weigh
from jaxpop.analysis.quadrature import Errors, Quadrature, accepted_error, differ, fit_mesh, measure
from jaxpop.analysis.unknowns import absent, environment_of, vacant_state
from jaxpop.core.geometry import untie
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope, alone, empty
from jaxpop.core.validity import admissible
from jaxpop.numerics.linear import perron_root
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import implicit_root
from jaxpop.status import Status, first_failure


class Answer(NamedTuple):
    """A number, which is NaN if the status is not success or if it is undefined, and the mesh it was found on."""

    value: Array
    status: Array
    meshes: Meshes


@dataclass(frozen=True)
class Lotka:
    """The linear model at given parameters and environment. A `discount` is a growth rate on trial."""

    model: Model
    params: Params
    environment: Params
    stalls: bool = True

    @classmethod
    def of(cls, model: Model, params: Params, stalls: bool = True) -> "Lotka":
        params = untie(model, params)
        return cls(model, params, environment_of(model, vacant_state(model, params)), stalls)

    def detached(self) -> "Lotka":
        return Lotka(self.model, *jax.lax.stop_gradient((self.params, self.environment)), self.stalls)

    @cached_property
    def counted(self) -> list[str]:
        """The integrals that births are made of."""
        model = self.model
        used = model.reads(*([model.ideal_births] if model.ideal_births else model.births.values()))
        return [name for name in model.integrals if name in used] or list(model.integrals)[:1]

    def scope(self) -> Scope:
        return empty(self.model, self.params, self.environment)

    def parts(self, stage: str, path: Path) -> Array:
        here = alone(self.scope(), stage, path.x)
        weights = [self.model.integrals[name].get(stage) for name in self.counted]
        return jnp.stack([weigh(weight(here) if weight else jnp.zeros(()), path.number) for weight in weights])

    def integrands(self, meshes: Meshes, discount: Array | float) -> tuple[dict[str, Path], dict[str, Array]]:
        paths = follow_all(self.scope(), meshes, discount, self.stalls, dict.fromkeys(self.model.births, 1.0))
        return paths, {name: self.parts(name, path) for name, path in paths.items()}

    def errors(self, meshes: Meshes, discount: Array | float) -> Errors:
        return measure(self.model, lambda meshes: self.integrands(meshes, discount), meshes)

    def births(self, integrals: Array) -> Array:
        """Each species' births, given the counted integrals."""
        model = self.model

        def law(values: Array) -> Array:
            scope = Scope(model, self.params | self.environment | dict(zip(self.counted, values, strict=True)))
            return jnp.stack([model.ideal_births(scope)] if model.ideal_births else [scope[b] for b in model.births])

        if model.ideal_births:
            return law(integrals)
        # The slope is taken just off zero, where a law such as F M / (F + M) has one.
        tiny = math.exp(absent())
        slope = jax.jvp(law, (tiny * jnp.nan_to_num(integrals, posinf=1.0),), (integrals,))[1]
        return jnp.where(abs(slope) < math.sqrt(tiny), 0, slope)

    def lifetime_integrals(self, meshes: Meshes, discount: Array | float) -> Array:
        """Rows: what one newborn of each species adds to the counted integrals over its life."""
        _, parts = self.integrands(meshes, discount)
        own = [[part.sum((1, 2)) for name, part in parts.items() if self.model.species_of(name) == flux] for flux in self.model.births]
        return jnp.stack([sum(stages, jnp.zeros(len(self.counted))) for stages in own])

    def offspring(self, meshes: Meshes, discount: Array | float) -> Array:
        return perron_root(jnp.stack([self.births(row) for row in self.lifetime_integrals(meshes, discount)]))


def _status(model: Model, params: Params, lotka: Lotka, inaccurate: Array) -> Array:
    settled = jnp.all(jnp.isfinite(jnp.array(list(lotka.environment.values()))))
    return first_failure(
        (~admissible(model, params), Status.INVALID_PARAMETERS),
        (~settled, Status.NOT_FINITE),
        (inaccurate, Status.INACCURATE),
    )


def reproduction(model: Model, params: Params, quadrature: Quadrature) -> Answer:
    """R0. It is undefined where a rate is 0/0 at zero density."""
    lotka = Lotka.of(model, params, quadrature.stalls)
    meshes, errors = fit_mesh(quadrature, lambda m: lotka.detached().errors(m, 0.0), quadrature.meshes(model))
    value = jnp.where(errors.diverges, jnp.inf, lotka.offspring(meshes, 0.0))
    doubtful = ~(errors.total <= accepted_error())
    # On a fixed mesh, NaN may only mean that growth stalled unexpectedly.
    status = _status(model, params, lotka, doubtful & jnp.isfinite(value) if quadrature.adapts else doubtful | jnp.isnan(value))
    return Answer(value * jnp.where(status == 0, 1, jnp.nan), status, meshes)


def growth(model: Model, params: Params, quadrature: Quadrature, offspring: Answer) -> Answer:
    """The real root of Lotka's equation, given R0."""
    lotka = Lotka.of(model, params, quadrature.stalls)
    detached = lotka.detached()
    exists = (offspring.value > 0) & jnp.isfinite(offspring.value)

    def attempt(root: Array, meshes: Meshes) -> tuple[Array, Array, Meshes, Errors]:
        root, found = _falling_root(lambda rate: jnp.log(detached.offspring(meshes, rate)), root, exists)
        return root, found, *fit_mesh(quadrature, lambda m: detached.errors(m, root), meshes)

    meshes = quadrature.meshes(model)
    if quadrature.adapts:

        def again(state: tuple) -> tuple:
            root, found, finer, errors = attempt(state[0], state[2])
            return root, found, finer, errors.total, errors.diverges, differ(finer, state[2])

        first = (jnp.zeros(()), False, meshes, jnp.zeros(()), False, True)
        root, found, meshes, error, diverges, _ = jax.lax.while_loop(lambda state: state[-1], again, first)
        # On an infinite range the integrals may diverge before the equation is met.
        exists &= ~(diverges | ~found) if model.unbounded else True
    else:
        root, found, _, errors = attempt(jnp.zeros(()), meshes)
        error = errors.total

    def equation(rate: Array, given: tuple, traced: Meshes) -> Array:
        return jnp.log(Lotka(model, *given, quadrature.stalls).offspring(traced or meshes, rate[0]))[None]

    given = (lotka.params, lotka.environment)
    root = implicit_root(equation, root[None], given, meshes if quadrature.adapts else {})[0]
    own = _status(model, params, lotka, exists & ~(found & (error <= accepted_error())))
    status = jnp.where(offspring.status != 0, offspring.status, own)
    return Answer(root * jnp.where(exists & (status == 0), 1, jnp.nan), status, meshes)


def _falling_root(function: Callable[[Array], Array], start: Array, wanted: Array) -> tuple[Array, Array]:
    """Newton's method kept inside a bracket. NaN counts as positive: it is where an integral diverges."""
    tolerance = by_precision(1e-9, 1e-4)  # the step made after meeting it squares it

    def step(state: tuple) -> tuple:
        x, low, high, _, count = state
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value <= 0, low, x), jnp.where(value <= 0, x, high)
        newton = x - value / slope
        closed = jnp.isfinite(low) & jnp.isfinite(high)
        fallback = jnp.where(closed, (low + high) / 2, x + jnp.where(value <= 0, -1, 1) * jnp.maximum(abs(x), 1))
        trusted = (newton >= low) & (newton <= high) & jnp.isfinite(newton) & ((abs(value) < 2) | ~closed)
        met = abs(value) < tolerance
        return jnp.where(trusted, newton, jnp.where(met, x, fallback)), low, high, met, count + 1

    first = (start, -jnp.inf, jnp.inf, False, 0)
    root, _, _, found, _ = jax.lax.while_loop(lambda state: wanted & ~state[3] & (state[4] < 100), step, first)
    return root, found
