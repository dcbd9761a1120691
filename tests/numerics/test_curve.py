"""The walk along a curve, on systems whose curves are known."""

import numpy as np
import pytest

from jaxpop.numerics.curve import crossings
from jaxpop.numerics.curve_steps import Route, Space
from jaxpop.numerics.flow import HOST


def walk_round_a_circle(radius, level):
    """On x² + y² = radius², from its lowest point, watching x − level. The space ends at x = 0.9."""
    evaluations = []

    def system(at, lanes):
        evaluations.append(at)
        (x, y), one = at, np.ones(at.shape[1])
        return np.stack([x - level, x**2 + y**2 - radius**2]), np.array([[one, 0 * one], [2 * x, 2 * y]])

    space = Space(np.ones((2, 1)), np.zeros((2, 1), bool), lambda at: at[0] < 0.9)
    route = Route(0.0, 9.0, radius / 4, np.full((2, 1), -np.inf), np.full((2, 1), np.inf))
    start, watched = np.array([[0.0], [-radius]]), np.array([[True], [False]])
    return crossings(HOST, system, space, start, watched, route, 4, np.ones(1, bool)), len(evaluations)


def test_a_root_is_guessed_within_its_step():
    found, _ = walk_round_a_circle(2.0, 0.5)
    assert found.findings.count == 1 and found.findings.complete
    assert found.guesses[0, :, 0] == pytest.approx([0.5, -np.sqrt(3.75)], abs=1e-3)


def test_a_walk_that_is_trapped_soon_ends_as_incomplete():
    found, evaluations = walk_round_a_circle(0.1, 20.0)
    assert not found.findings.complete and found.findings.count == 0 and evaluations < 500
