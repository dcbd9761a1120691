"""Chooses the coarsest fixed quadrature mesh that serves a pilot sample."""

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.lifetime.equations import Family, Marks, Problem
from jaxpop.analysis.lifetime.paths import Meshes
from jaxpop.analysis.lifetime.quadrature import Quadrature, accepted_error, refine_for_lanes
from jaxpop.core.model import Model, Params
from jaxpop.numerics import panels


def fixed_mesh(
    quadrature: Quadrature, family: Family, model: Model, unknowns: Float[np.ndarray, "unknown lane"], params: Params
) -> Problem:
    """Each lane is a parameter set, and the unknowns at which its integrals matter."""
    problem, meshes = quadrature.problem(family, model), quadrature.meshes(model)
    if unknowns.size:
        coarsest = {name: panels.uniform(int(m[-1]), 1, m.size - int(m[-1]) - 1) for name, m in meshes.items()}
        meshes = refine_for_lanes(problem, unknowns, params, coarsest, accepted_error() / 4)
    return problem._replace(marks=marks_of(meshes))


def marks_of(meshes: Meshes) -> Marks:
    return tuple(tuple(panels.trim(marks).tolist()) for marks in meshes.values())
