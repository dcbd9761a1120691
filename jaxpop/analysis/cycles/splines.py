"""Quintic splines over one period, in which the integrals are held. Phases run from 0 to 1.

A cohort that crosses a threshold makes a step in an integral, so the cohorts together make a staircase. Its projection
on smooth splines loses the steps, where one on separate polynomials would keep them.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxpop.analysis.periodic.nodes import NODES, RULE

DEGREE = NODES - 1
SMOOTH, KINK, JUMP = 1, DEGREE, DEGREE + 1  # how often a knot is repeated


def _b_splines(knots: np.ndarray, phases: np.ndarray) -> Float[np.ndarray, "phase spline"]:
    from scipy.interpolate import BSpline

    return BSpline.design_matrix(phases, knots, DEGREE).toarray() if phases.size else np.zeros((0, knots.size - NODES))


class Splines:
    """Coefficients are those of B-splines that break at phase 0. Where a solution does not, it lies in a subspace."""

    def __init__(self, edges: Float[np.ndarray, " edge"], repeats: Int[np.ndarray, " span"]) -> None:
        self.edges, self.repeats, self.widths = edges, repeats, np.diff(edges)
        self.spans = self.widths.size
        self.phases = edges[:-1, None] + self.widths[:, None] * RULE.nodes
        self.weights = (self.widths[:, None] * RULE.weights).ravel()
        self._knots = np.repeat(edges, [JUMP, *repeats[1:], JUMP])
        self.at_nodes = self.at(self.phases.ravel())
        self.size = self.at_nodes.shape[1]
        self.first = np.cumsum([0, *repeats[1:]])  # of the splines that do not vanish in each span

    def at(self, phases: Float[np.ndarray, " phase"]) -> Float[np.ndarray, "phase spline"]:
        return _b_splines(self._knots, np.clip(phases, 0, 1))

    def _projection(self, basis: np.ndarray) -> Float[np.ndarray, "spline node"]:
        tests = basis.T * self.weights
        tests /= tests.sum(1, keepdims=True)
        return np.linalg.solve(tests @ basis, tests)

    @cached_property
    def from_nodes(self) -> Float[np.ndarray, "spline node"]:
        """The least-squares fit to values at the nodes of the spans."""
        return self._projection(self.at_nodes)

    @cached_property
    def from_moments(self) -> Float[np.ndarray, "spline mode"]:
        """The same, given the Legendre moments in each span."""
        return (self.from_nodes.reshape(self.size, -1, NODES) @ MOMENTS_TO_NODES).reshape(self.size, -1)

    @cached_property
    def blurred_from_moments(self) -> Float[np.ndarray, "spline mode"]:
        """Each coefficient as a mean weighted by its own spline. That spreads a step out, without ringing."""
        means = self.at_nodes.T * self.weights / self.shares[:, None]
        return (means.reshape(self.size, -1, NODES) @ MOMENTS_TO_NODES).reshape(self.size, -1)

    @cached_property
    def shares(self) -> Float[np.ndarray, " spline"]:
        """Of the period, which each spline stands for."""
        return self.weights @ self.at_nodes

    @cached_property
    def closure(self) -> tuple[Float[np.ndarray, "spline closed"], Float[np.ndarray, "closed spline"]]:
        """The splines that are as smooth at phase 0 as the solution is, in terms of all, and the fit of all to them."""
        if self.repeats[0] == JUMP:
            return np.eye(self.size), np.eye(self.size)
        once = np.repeat(self.edges[:-1], self.repeats)
        basis = _b_splines(np.concatenate([once - 1, once, once + 1]), self.phases.ravel())
        closed = basis @ (np.arange(basis.shape[1])[:, None] % once.size == np.arange(once.size))
        return self.from_nodes @ closed, self._projection(closed) @ self.at_nodes

    def local(self, span: int) -> tuple[slice, Float[np.ndarray, "node spline"]]:
        """The splines that do not vanish in a span, and their values at its nodes."""
        columns = slice(self.first[span], self.first[span] + NODES)
        return columns, self.at_nodes[span * NODES : (span + 1) * NODES, columns]

    def interpolate(
        self, nodes: Float[np.ndarray, "... span node"], phases: Float[np.ndarray, " phase"]
    ) -> Float[np.ndarray, "... phase"]:
        """The polynomials through values at the nodes."""
        span = np.clip(np.searchsorted(self.edges, phases, "right") - 1, 0, self.spans - 1)
        return (nodes[..., span, :] * RULE.basis((phases - self.edges[span]) / self.widths[span])).sum(-1)


MOMENTS_TO_NODES = RULE.modes.T / RULE.weights[:, None]
