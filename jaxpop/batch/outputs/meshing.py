"""Chooses the coarsest fixed quadrature mesh that serves a pilot sample."""

from collections.abc import Collection
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.lifetime.equations import Family, Marks, Problem
from jaxpop.analysis.lifetime.paths import Meshes
from jaxpop.analysis.lifetime.quadrature import Quadrature, accepted_error, refine_for_lanes
from jaxpop.core.model import Model, Params
from jaxpop.numerics import panels

# Under a strong hierarchy newborns crowd into a layer that thins as births rise. A mesh that misses it shows its
# error in later panels, and gives a search false turning points.
_NEAR_BIRTH = np.array([1 / 1024, 1 / 128, 1 / 16, 1 / 4])


def fixed_mesh(
    quadrature: Quadrature,
    family: Family,
    model: Model,
    unknowns: Float[np.ndarray, "unknown lane"],
    params: Params,
    ranked: Collection[str] = (),
) -> Problem:
    """Each lane is a parameter set, and the unknowns at which its integrals matter.

    The `ranked` stages feel a hierarchy. If they need more than one panel a segment, they get several near birth.
    """
    problem, meshes = quadrature.problem(family, model), quadrature.meshes(model)
    if not unknowns.size:
        return problem._replace(marks=marks_of(meshes))
    fitted = partial(refine_for_lanes, problem, unknowns, params, tolerance=accepted_error() / 4)
    coarsest = {name: panels.uniform(int(m[-1]), 1, m.size - int(m[-1]) - 1) for name, m in meshes.items()}
    meshes = fitted(coarsest)
    crowded = [name for name in ranked if panels.trim(meshes[name])[1] < 1]
    if crowded:
        meshes = fitted(coarsest | {name: np.sort(np.append(coarsest[name], _NEAR_BIRTH)) for name in crowded})
    return problem._replace(marks=marks_of(meshes))


def marks_of(meshes: Meshes) -> Marks:
    return tuple(tuple(panels.trim(marks).tolist()) for marks in meshes.values())
