"""Chooses the coarsest fixed quadrature mesh that serves a pilot sample."""

import jax
import numpy as np
from jaxtyping import Float

from jaxpop.analysis.lifetime.equations import Family, Marks, Problem
from jaxpop.analysis.lifetime.paths import Meshes
from jaxpop.analysis.lifetime.quadrature import Errors, Quadrature, accepted_error, measure_lanes, refine
from jaxpop.core.model import Model, Params
from jaxpop.numerics import panels
from jaxpop.numerics.flow import HOST


def fixed_mesh(
    quadrature: Quadrature, family: Family, model: Model, unknowns: Float[np.ndarray, "unknown lane"], params: Params
) -> Problem:
    """Each lane is a parameter set, and the unknowns at which its integrals matter."""
    problem, meshes = quadrature.problem(family, model), quadrature.meshes(model)

    def errors_on(meshes: Meshes) -> Errors:
        each = measure_lanes(problem, unknowns, params, meshes)
        usable = [errors for errors in each if errors.tail < accepted_error() and np.isfinite(errors.total)]
        return jax.tree.map(lambda *errors: np.max(errors, 0), *usable or [jax.tree.map(np.zeros_like, each[0])])

    if unknowns.size:
        coarsest = {name: panels.uniform(int(m[-1]), 1, m.size - int(m[-1]) - 1) for name, m in meshes.items()}
        with np.errstate(all="ignore"):
            meshes = refine(HOST, errors_on, coarsest, accepted_error() / 4)[0]
    return problem._replace(marks=marks_of(meshes))


def marks_of(meshes: Meshes) -> Marks:
    return tuple(tuple(panels.trim(marks).tolist()) for marks in meshes.values())
