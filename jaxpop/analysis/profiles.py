"""Densities and reproductive values at chosen ages or sizes, each by a quadrature of its own.

With growth g, mortality μ and the growth rate r, a density is inflow × exp(−∫ (μ + r) / g) / g, integrated from the
start of its stage. The reproductive value at x is the births expected from there on, discounted in the same way.
"""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxpop.analysis.demography import lotka
from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.equilibria.equilibrium import MAX_EQUILIBRIA, steady_kernel
from jaxpop.analysis.life import distributions
from jaxpop.analysis.life.table import from_tables
from jaxpop.analysis.life.worlds import empty_world, equilibrium_worlds, worth_of_integrals
from jaxpop.analysis.lifetime.paths import Meshes, Path, follow, individuals
from jaxpop.analysis.lifetime.pure import on_host
from jaxpop.analysis.lifetime.quadrature import Quadrature
from jaxpop.core.geometry import edges, untie
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.rate import Rate
from jaxpop.core.scope import Scope
from jaxpop.core.validity import complete, require_plain, require_success
from jaxpop.errors import InputError, SolverError
from jaxpop.numerics import panels
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.precision import by_precision, epsilon
from jaxpop.status import Status

Positions = ArrayLike | Mapping[str, ArrayLike]
ByDensity = dict[str, Float[Either, " position"]]
Kernel = Callable[[Model, Params, Array, Meshes, ByDensity], ByDensity]  # its array is a steady state or a growth rate

_ROUNDINGS_INSIDE = 64  # how far a position is kept from the ends of its stage, where a rate may be singular
_REFINEMENTS = 3
_RTOL = (1e-6, 1e-2)  # of a profile's peak, in float64 and in float32


def _inside(scope: Scope, stage: str, x: Float[Array, ""]) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether x is in the stage's range, and a position next to it that is safely so."""
    start, *_, end = edges(scope.model, stage, scope)  # type: ignore[arg-type]
    inside = (x >= start) & (x <= end)
    gap = _ROUNDINGS_INSIDE * epsilon() * (abs(x) + jnp.minimum(end - start, 1))
    return inside, jnp.clip(jnp.where(inside, x, start), start + gap, end - gap)


def _densities(
    scope: Scope, paths: dict[str, Path], meshes: Meshes, discount: Float[Array, ""], positions: ByDensity
) -> ByDensity:
    """A density is the outflow of the part of its stage below it, over the growth there."""
    model = scope.model

    def density(stage: str, weight: Rate, x: Float[Array, ""]) -> Float[Array, ""]:
        inside, x = _inside(scope, stage, x)
        path = follow(scope, stage, meshes[stage], paths[stage].entering[0], discount, end=x)
        below = {
            name: (
                model.integrals[model.hierarchies[name].integral][stage](scope.at(stage, path.x)) * path.number
            ).sum()
            for name in path.below
        }
        here = individuals(scope, stage, x, below)
        return jnp.where(
            inside & (path.outflow != 0), weight(here) * path.outflow / model.stages[stage].growth(here), 0
        )

    return {
        name: sum(jax.vmap(partial(density, stage, weight))(x) for stage, weight in model.densities[name].items())
        for name, x in positions.items()
    }


def _equilibrium(
    model: Model, params: Params, state: Float[Array, " unknown"], meshes: Meshes, positions: ByDensity
) -> ByDensity:
    balance = Balance(model, untie(model, params), True)
    values = jnp.where(balance.layout.missing(state), 0, balance.layout.values(jnp.asarray(state)))
    return _densities(balance.frozen(values), balance.paths(values, meshes), meshes, jnp.zeros(()), positions)


def _stable(model: Model, params: Params, rate: Float[Array, ""], meshes: Meshes, positions: ByDensity) -> ByDensity:
    linear = lotka.Lotka(model, untie(model, params), True)
    paths = linear.evaluate(rate[None], meshes).paths
    total = sum(path.number.sum() for path in paths.values())
    return {name: values / total for name, values in _densities(linear.scope(), paths, meshes, rate, positions).items()}


def _reproductive(
    model: Model, params: Params, rate: Float[Array, ""], meshes: Meshes, positions: ByDensity
) -> ByDensity:
    linear = lotka.Lotka(model, untie(model, params), True)
    scope = linear.scope()
    lifetime = sum(part.sum((1, 2)) for part in linear.evaluate(rate[None], meshes).parts.values())

    def future(stage: str, start: Float[Array, ""] | None) -> Float[Array, " integral"]:
        path = follow(scope, stage, meshes[stage], jnp.ones(()), rate, start=start)
        later = (model.stages[name].share(scope) * future(name, None) for name in model.successors(stage))
        return linear.parts(stage, path).sum((1, 2)) + path.outflow * sum(later)

    def value(stage: str, x: Float[Array, ""]) -> Float[Array, ""]:
        inside, x = _inside(scope, stage, x)
        return jnp.where(inside, jax.jvp(linear.births, (lifetime,), (future(stage, x),))[1][0], 0)

    return {name: jax.vmap(partial(value, next(iter(model.densities[name]))))(x) for name, x in positions.items()}


def _checked(
    kernel: Kernel, model: Model, params: Params, unknowns: Float[Either, "..."], meshes: Meshes, positions: ByDensity
) -> dict[str, Float[np.ndarray, " position"]]:
    """Halve the mesh until two results agree. It is stretched over the part of the range that a position needs."""
    for _ in range(_REFINEMENTS):
        finer = {name: panels.cut(marks) for name, marks in meshes.items()}
        padded = {name: panels.cut(marks, 0.0) for name, marks in meshes.items()}
        coarse, fine = (HOST.call(kernel, model, params, unknowns, each, positions) for each in (padded, finer))
        tolerance = by_precision(*_RTOL)
        if all((abs(fine[name] - coarse[name]) <= tolerance * abs(fine[name]).max()).all() for name in fine):
            return {name: fine[name] for name in positions}
        meshes = {name: panels.cut(panels.trim(marks)) for name, marks in finer.items()}
    raise SolverError(Status.INACCURATE.message)


def _growth(model: Model, params: Params, quadrature: Quadrature) -> tuple[lotka.Answer, Array]:
    answer = lotka.growth(model, params, quadrature, lotka.reproduction(model, params, quadrature))
    return answer, answer.status


def _tracked(
    model: Model, params: Params, kernel: Kernel, rate: float, levels: ByDensity
) -> dict[str, Float[np.ndarray, " position"]]:
    def values(tables: distributions.Tables) -> dict[str, np.ndarray]:
        if kernel is _stable:
            return distributions.stable_densities(model, levels, tables)
        lifetime = {
            name: sum(tables[s].total(tables[s].weights[name]) for s in model.integrals[name])
            for name in model.integrals
        }
        return distributions.reproductive_values(model, worth_of_integrals(model, params, lifetime), levels, tables)

    return from_tables(model, params, empty_world(model, params), rate, values)


def _asymptotic(kernel: Kernel, model: Model, params: Given, x: Positions) -> dict[str, Float[np.ndarray, " position"]]:
    model, values = complete(model, params)
    require_plain(values, "a profile. Call it on plain numbers")
    if len(model.births) > 1:
        raise InputError("each species has a profile of its own. Build a model of one species to get it.")
    positions = distributions.levels_for(model, values, x)
    answer, status, _ = on_host(_growth, model, values)
    require_success(status, model, values)
    if np.isnan(answer.value):
        raise InputError(
            "there is no growth rate at these parameters, as when R0 is 0 or infinite, so there is no profile."
        )
    if model.tracks_individuals:
        return _tracked(model, values, kernel, float(answer.value), positions)
    return _checked(kernel, model.steady, values, answer.value, answer.meshes, positions)


def stable_profile(model: Model, params: Given, x: Positions) -> dict[str, Float[np.ndarray, " position"]]:
    """The densities that the population tends to while it grows at `growth_rate`, scaled so that P is 1.

    `x` holds ages or sizes: one array for all of the model's densities, or a dict by name. A dict may also
    name a state, for the density over that state.
    """
    return _asymptotic(_stable, model, params, x)


def reproductive_value(model: Model, params: Given, x: Positions) -> dict[str, Float[np.ndarray, " position"]]:
    """Fisher's reproductive value: future births discounted at `growth_rate`, relative to a newborn's.

    Where sex follows from age, as in the hermaphrodite model, it is the mean over both sexes.
    """
    return _asymptotic(_reproductive, model, params, x)


def equilibrium_profiles(
    model: Model, params: Given, x: Positions, *, max_equilibria: int = MAX_EQUILIBRIA
) -> dict[str, Float[np.ndarray, "equilibrium position"]]:
    """The densities of each equilibrium with positive births, as (equilibrium, position), by rising P.

    Individuals who have stopped growing sit at one size, and have no density.
    """
    model, values = complete(model, params)
    require_plain(values, "a profile. Call it on plain numbers")
    positions = distributions.levels_for(model, values, x)
    if model.tracks_individuals:
        rows = [
            from_tables(model, values, world, 0.0, partial(distributions.densities, model, world, positions))
            for world in equilibrium_worlds(model, values, max_equilibria)
        ]
    else:
        found, status, _ = on_host(steady_kernel, model, values, max_equilibria=max_equilibria)
        require_success(status, model, values)
        rows = [
            _checked(_equilibrium, model.steady, values, state, found.meshes, positions)
            for state in found.states[found.populated]
        ]
    return {name: np.reshape([row[name] for row in rows], (len(rows), len(at))) for name, at in positions.items()}
