"""The guesses that a skeleton of anchors gives."""

import numpy as np

from jaxpop.batch.outputs.skeleton import Anchors, Ranks, Skeleton, spread_out
from jaxpop.batch.solver import some

STEPS = [each.ravel() for each in np.meshgrid(np.linspace(0, 1, 300), np.linspace(0, 1, 40))]
GRID = {"x": 10 ** (6 * STEPS[0]), "y": STEPS[1]}


def guessed(numbers):
    ranks = Ranks.of(GRID)
    rows = spread_out(ranks(GRID), 256)
    return Skeleton.of(ranks, Anchors.of_numbers(ranks(some(GRID, rows)), numbers[rows])).nearest(GRID)


def test_a_cubic_in_the_ranks_is_guessed_exactly():
    x, y = STEPS
    numbers = 1 + x - 2 * x * y + 3 * x**3 - x * y**2
    found = guessed(numbers)
    np.testing.assert_allclose(found.states[:, 0, 0], numbers, atol=1e-10)
    assert found.error.max() < 1e-10


def test_a_guess_beside_a_kink_is_known_to_be_rough():
    numbers = abs(STEPS[0] - 0.4)
    found = guessed(numbers)
    is_wrong = abs(found.states[:, 0, 0] - numbers) > 1e-4
    assert is_wrong.any() and (found.error[is_wrong] > 1e-5).all()
