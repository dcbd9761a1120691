"""Gauss-Legendre nodes on [0, 1], with the matrices of their interpolating polynomial."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from jaxpop.numerics.arrays import Either


class Rule(NamedTuple):
    """Each matrix or vector acts on a function's values at the nodes."""

    nodes: Float[np.ndarray, " node"]
    weights: Float[np.ndarray, " node"]
    integral: Float[np.ndarray, "node node"]  # from 0 up to each node
    derivative: Float[np.ndarray, "node node"]
    left: Float[np.ndarray, " node"]  # the value at 0
    right: Float[np.ndarray, " node"]  # the value at 1
    powers: Float[np.ndarray, "power node"]  # coefficients in 2 x - 1, highest power first
    modes: Float[np.ndarray, "mode node"]  # coefficients of the Legendre polynomials

    def basis(self, x: Float[Either, "*x"]) -> Float[Either, "*x node"]:
        """The polynomials that are 1 at one node and 0 at the others, along a new last axis."""
        return ((2 * x[..., None] - 1) ** np.arange(self.nodes.size)[::-1]) @ self.powers


@cache
def gauss(count: int) -> Rule:
    nodes, weights = legendre.leggauss(count)
    modes = np.linalg.inv(legendre.legvander(nodes, count - 1))
    return Rule(
        nodes=(nodes + 1) / 2,
        weights=weights / 2,
        integral=legendre.legval(nodes, legendre.legint(modes, lbnd=-1)).T / 2,
        derivative=legendre.legval(nodes, legendre.legder(modes)).T * 2,
        left=np.asarray(legendre.legval(-1.0, modes)),
        right=np.asarray(legendre.legval(1.0, modes)),
        powers=np.linalg.inv(np.vander(nodes)),
        modes=modes,
    )
