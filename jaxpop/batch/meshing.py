"""Chooses the coarsest fixed quadrature mesh that serves a pilot sample."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxpop.analysis.equations import Family
from jaxpop.analysis.paths import Meshes
from jaxpop.analysis.quadrature import Errors, Quadrature, accepted_error, measure, refine
from jaxpop.core.model import Model, Params
from jaxpop.numerics import panels
from jaxpop.numerics.flow import HOST, AnyArray


def fixed_mesh(
    model: Model, family: Family, quadrature: Quadrature, cases: Sequence[tuple[Params, AnyArray]]
) -> Quadrature:
    """Each case is a parameter set and the unknowns at which its integrals matter."""
    equations = [(quadrature.equations(family, model, params), unknowns) for params, unknowns in cases]

    def errors_on(meshes: Meshes) -> Errors:
        each = [measure(own, unknowns, meshes) for own, unknowns in equations]
        usable = [errors for errors in each if errors.tail < accepted_error() and np.isfinite(errors.total)]
        return jax.tree.map(lambda *errors: np.max(errors, 0), *usable or [jax.tree.map(np.zeros_like, each[0])])

    meshes = quadrature.meshes(model)
    coarsest = {
        name: panels.uniform(int(marks[-1]), 1, marks.size - int(marks[-1]) - 1) for name, marks in meshes.items()
    }
    with np.errstate(all="ignore"):
        meshes = dict(refine(HOST, errors_on, coarsest, accepted_error() / 4)[0]) if cases else meshes
    return with_marks(quadrature, meshes)


def with_marks(quadrature: Quadrature, meshes: Meshes) -> Quadrature:
    return replace(quadrature, marks=tuple(tuple(panels.trim(m).tolist()) for m in meshes.values()), on_host=False)
