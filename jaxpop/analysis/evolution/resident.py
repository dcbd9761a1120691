"""An equilibrium as the world that mutants are tried in."""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.equilibria.equilibrium import MAX_EQUILIBRIA, steady_kernel
from jaxpop.analysis.equilibria.steady import Steady
from jaxpop.analysis.evolution.mutant import Mutant, birth_law, world_of
from jaxpop.analysis.lifetime.pure import on_host, quadratures_to_try
from jaxpop.analysis.lifetime.quadrature import Quadrature, accepted_error, fit_mesh
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.validity import admissible, complete, require_plain, require_success
from jaxpop.errors import InputError, SolverError, suggest
from jaxpop.numerics import panels
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.flow import HOST
from jaxpop.status import Status

PLAIN = "invasion analysis. Call it with plain numbers; selection_gradient gives the derivatives"
# As multiples of the quadrature's accepted error.
_OWN_FITNESS_ERROR = 4  # a resident whose own fitness is further from 1 has no defined rank
_SLOPE_ERROR = 10  # a derivative converges later than its value


class Fitness(NamedTuple):
    value: float
    slope: float
    slope_error: float


class NoResident(InputError):
    """There is no equilibrium that holds the species."""


@lru_cache(maxsize=8)
def _steady_states(
    model: Model, values: tuple[tuple[str, float], ...], dtype: np.dtype
) -> tuple[Steady, Status, Quadrature]:
    """The search costs far more than a mutant does, and one resident is usually asked several questions."""
    params = {name: np.asarray(value, dtype) for name, value in values}
    return on_host(steady_kernel, model, params, max_equilibria=MAX_EQUILIBRIA)


class Resident:
    """An equilibrium, ready to be invaded."""

    def __init__(self, model: Model, params: Given, equilibrium: int | None, species: str | None) -> None:
        self._model, self.params = model, values = complete(model, params)
        require_plain(values, PLAIN)
        self._flux = flux = _flux_of(model, species)
        is_index = isinstance(equilibrium, int | np.integer) and not isinstance(equilibrium, bool)
        if equilibrium is not None and not is_index:
            raise InputError(f"equilibrium is {equilibrium!r}. Give its index among the equilibria, by rising P.")
        numbers = tuple((name, float(value)) for name, value in values.items())
        found, status, self._quadrature = _steady_states(model, numbers, jnp.result_type(float))
        require_success(status, model, values)
        slot = _choose(found.totals[flux][found.populated], equilibrium, flux)
        self.totals = {name: float(found.totals[name][slot]) for name in model.outputs}
        equations, state = self._quadrature.equations(Balance, model.steady, values), found.states[slot]
        halved = {name: panels.cut(marks) for name, marks in found.meshes.items()}
        with np.errstate(all="ignore"):
            self._worlds = [world_of(model.steady, state, equations.evaluate(state, m)) for m in (found.meshes, halved)]
        self._require_descent()
        if model.hierarchies and not abs(self.fitness({}).value - 1) < _OWN_FITNESS_ERROR * accepted_error():
            raise SolverError(
                "Residents gather at one size, where growth stops, so a mutant's rank among them is undefined. "
                "Let growth stay positive, or mortality rise, towards that size."
            )

    def _require_descent(self) -> None:
        values, parents = self._worlds[1].values, self._model.parents[self._flux]
        for name in parents:
            if not values[name] > 0:
                raise InputError(f"parents: the resident's '{name}' is {values[name]:g}, so it passes on no genes.")
        childless = values | dict.fromkeys(parents, np.zeros((), values[self._flux].dtype))
        if HOST.call(birth_law, (self._model.steady, self._flux), self.params, childless) > 0:
            raise InputError(
                f"there are births even with no {' or '.join(parents)}, so lifetime output does not decide invasion. "
                "Remove the immigration, or name in `parents` the integrals that newborns descend from."
            )

    def fitness(self, changes: Params, trait: str | None = None) -> Fitness:
        """Of one mutant, on the simplest quadrature whose halving changes neither the value nor the slope."""
        model, values = complete(self._model, self.params | dict(changes))
        if not HOST.call(admissible, model.steady, values):
            require_success(Status.INVALID_PARAMETERS, model, values)
        scale = (abs(float(values[trait])) or 1.0) if trait else 1.0
        for quadrature in quadratures_to_try(model, self._quadrature.stalls):
            mutant = Mutant(model.steady, self._flux, quadrature.stalls, values, self.params, self._worlds[1])
            every = quadrature.meshes(mutant.model)
            own = {stage: marks for stage, marks in every.items() if model.species_of(stage) == self._flux}
            with np.errstate(all="ignore"):
                meshes, errors = fit_mesh(quadrature, mutant, mutant.point, own)
                rough, fine = (
                    mutant.fitness(trait, world, {name: panels.cut(marks, share) for name, marks in meshes.items()})
                    for world, share in zip(self._worlds, (0.0, 0.5), strict=True)
                )
                error = abs(fine - rough)
            allowed = accepted_error() * np.array([abs(fine[0]), _SLOPE_ERROR * (abs(fine[1]) + abs(fine[0]) / scale)])
            halving_agrees = np.isfinite(fine).all() and (error <= allowed).all()
            if errors.total <= accepted_error() and halving_agrees:
                return Fitness(float(fine[0]), float(fine[1]), float(error[1]))
        status = Status.INACCURATE if np.isfinite(fine).all() else Status.NOT_FINITE
        which = ", ".join(f"{name} = {values[name]:g}" for name in changes) or "the resident's parameters"
        raise SolverError(f"The fitness of a mutant with {which} could not be found. {status.message}")

    def beside(self, trait: str, step: float) -> list[Fitness]:
        """The mutants a step below and above the resident, where the model allows them."""
        changes = [{trait: self.params[trait] + shift} for shift in (-step, step)]
        allowed = [each for each in changes if HOST.call(admissible, self._model.steady, self.params | each)]
        return [self.fitness(each, trait) for each in allowed]


def _flux_of(model: Model, species: str | None) -> str:
    if species is None and len(model.births) > 1:
        raise InputError(f"the model has several species. Give `species`, one of: {', '.join(model.births)}.")
    flux = next(iter(model.births)) if species is None else species
    if flux not in model.births:
        raise InputError(f"species: no birth flux is named {flux!r}. {suggest(str(flux), model.births)}")
    if not model.parents.get(flux):
        raise InputError(
            f"the model does not say whom the newborns of '{flux}' descend from. Give it a fertility, or name in "
            "`parents` the integrals through which genes are passed on."
        )
    for name in set(model.parents[flux]) - model.integrals.keys():
        raise InputError(f"parents: '{name}' is not an integral. {suggest(name, model.integrals)}")
    return flux


def _choose(births: Float[Either, " equilibrium"], equilibrium: int | None, flux: str) -> int:
    present = np.flatnonzero(births > 0)
    if not present.size:
        raise NoResident(f"no equilibrium has positive {flux}, so there is no resident. Change the parameters.")
    if equilibrium is None:
        return int(present[-1])
    if not -births.size <= equilibrium < births.size or equilibrium % births.size not in present:
        raise NoResident(f"equilibrium is {equilibrium}, but those with positive {flux} are {present.tolist()}.")
    return equilibrium % births.size


def require_trait(model: Model, params: Given, trait: str) -> None:
    model, values = complete(model, params)
    require_plain(values, PLAIN)
    model.require_parameter(trait)
    if np.isinf(values[trait]):
        raise InputError(f"parameters.{trait}: an infinite value has no gradient. Give a finite one.")
