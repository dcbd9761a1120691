"""False position against SciPy's method of Brent."""

import numpy as np
import pytest
from scipy.optimize import brentq

from jaxpop.numerics.bracketing import root_between

SHAPES = [lambda x: x, np.expm1, lambda x: np.expm1(30 * x), lambda x: x**3, np.cbrt, lambda x: np.sign(x) + x / 9]


@pytest.mark.parametrize("shape", SHAPES)
def test_smooth_flat_steep_and_jumping_functions(shape):
    for root, sign in zip(np.random.default_rng(0).random(40), [1, -1] * 20, strict=True):

        def function(x, root=root, sign=sign):
            return sign * shape(x - root)

        assert root_between(function, 0, 1, 1e-10) == pytest.approx(brentq(function, 0, 1, maxiter=999), abs=2e-10)


def test_ends_that_are_roots_or_bracket_none():
    assert [root_between(lambda x, at=at: x - at, 0, 1, 1e-10) for at in (0, 1, 2, np.nan)] == [0, 1, None, None]
    assert root_between(lambda x: x - 0.5 if x in (0, 1) else np.nan, 0, 1, 1e-10) is None
