"""Invasion fitness and selection gradients, for any parameter of any model."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpop.analysis.evolution.resident import PLAIN, Resident, require_trait
from jaxpop.core.model import Given, Model
from jaxpop.core.validity import require_plain
from jaxpop.errors import InputError, ModelWarning
from jaxpop.numerics.precision import by_precision

# In float64 and in float32, relative to the trait.
_CORNER_STEP = (1e-8, 1e-4)  # so short that a smooth slope barely changes over it
_CORNER_JUMP = (1e-4, 1e-2)  # a change of slope that neither curvature nor the quadrature's error explains


def invasion_fitness(
    model: Model,
    params: Given,
    mutant: Mapping[str, ArrayLike],
    *,
    equilibrium: int | None = None,
    species: str | None = None,
) -> Float[np.ndarray, "..."] | float:
    """The lifetime success of a rare mutant among residents at equilibrium. It invades if this is above 1.

    It is the mean, over the model's `parents`, of the mutant's lifetime output relative to the resident's, times any
    direct effect of its parameters on the birth law. The resident's stability is not checked.

    Args:
        params: The resident's parameters, replacing some or all of the model's own.
        mutant: The parameters in which the mutant differs. Arrays broadcast, and give an array of fitnesses.
        equilibrium: The resident's index in `equilibria`. By default, the one of largest P that holds the species.
        species: The birth flux that the mutant belongs to, where there are several.
    """
    if not isinstance(mutant, Mapping):
        raise InputError('mutant must be a dict of the parameters in which it differs, such as {"b": 6.0}.')
    require_plain(dict(mutant), PLAIN)
    try:
        arrays = dict(zip(mutant, np.broadcast_arrays(*mutant.values()), strict=True))
    except ValueError:
        raise InputError("mutant: the arrays do not broadcast together. Give them one shape.") from None
    fitness = np.empty(np.broadcast_shapes(*(array.shape for array in arrays.values())))
    resident = Resident(model, params, equilibrium, species)
    for index in np.ndindex(fitness.shape):
        fitness[index] = resident.fitness({name: array[index] for name, array in arrays.items()}).value
    return fitness if fitness.ndim else float(fitness)


def selection_gradient(
    model: Model,
    params: Given,
    traits: str | Sequence[str],
    *,
    equilibrium: int | None = None,
    species: str | None = None,
) -> float | dict[str, float]:
    """The derivative of `invasion_fitness` by the mutant's trait, where the mutant equals the resident.

    One name gives a number, and a list of names a dict. Where fitness has a corner the derivative is one-sided, and
    a warning says so.
    """
    names = list(traits) if isinstance(traits, Sequence) and not isinstance(traits, str) else [traits]
    for name in names:
        require_trait(model, params, name)
    resident = Resident(model, params, equilibrium, species)
    gradient = {name: resident.fitness({}, name).slope for name in names}
    for name, slope in gradient.items():
        scale = abs(float(resident.params[name])) or 1.0
        sides = [each.slope for each in resident.beside(name, scale * by_precision(*_CORNER_STEP))]
        if np.ptp([slope, *sides]) > by_precision(*_CORNER_JUMP) * (abs(slope) + 1 / scale):
            warnings.warn(
                f"fitness has a corner at {name} = {resident.params[name]:g}, with slopes "
                f"{' and '.join(f'{side:.4g}' for side in sides)} beside it. The gradient holds on one side at most.",
                ModelWarning,
                stacklevel=3,
            )
    return gradient[traits] if isinstance(traits, str) else gradient
