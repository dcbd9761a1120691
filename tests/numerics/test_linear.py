"""The written-out linear algebra, against NumPy's."""

import jax
import numpy as np
import pytest
from pytest import approx

from jaxpop.numerics.calling import call
from jaxpop.numerics.inversion import inverse
from jaxpop.numerics.linear import determinant


def inverse_of(_, matrix):
    return inverse(matrix)


def determinant_of(_, matrix):
    return determinant(matrix)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 8, 9, 40])
def test_inverses_with_rows_in_any_units_and_one_singular_lane(size):
    rng = np.random.default_rng(size)
    plain, units = rng.normal(size=(70, size, size)), 10 ** rng.uniform(-9, 9, (70, size, 1))
    plain[:, 0, 0] *= size == 1  # it takes a pivot from another row
    matrices = np.moveaxis(plain * units, 0, -1).copy()
    matrices[:, 0, 0] = 0
    with np.errstate(all="ignore"):
        answers = inverse(matrices), jax.jit(inverse)(matrices), call(inverse_of, None, matrices)
    for answer in answers:
        found = np.moveaxis(np.asarray(answer), -1, 0)
        assert not np.isfinite(found[0]).all()
        assert (found * units.mT)[1:] == approx(np.linalg.inv(plain[1:]), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("size", [2, 5, 6, 11])
def test_complex_determinants(size):
    matrices = np.random.default_rng(size).normal(size=(20, size, size, 2)) @ [1, 1j]
    for found in (jax.jit(determinant)(matrices), call(determinant_of, None, matrices)):
        assert np.asarray(found) == approx(np.linalg.det(matrices), rel=1e-11)


@pytest.mark.parametrize("empty_columns", [[0], [3], [6], [1, 4]], ids=str)
def test_a_singular_determinant_has_its_derivative(empty_columns):
    """As at a characteristic root. It is linear in each column."""
    matrix, direction = np.random.default_rng(0).normal(size=(2, 7, 7))
    matrix[:, empty_columns] = 0
    value, slope = jax.jvp(determinant, (matrix,), (direction,))
    assert value == 0
    assert slope == approx(np.linalg.det(np.where(np.arange(7) == empty_columns[0], direction, matrix)), abs=1e-12)


@pytest.mark.parametrize("function", [inverse, determinant])
def test_traced_code_calls_no_library_that_can_deadlock(function):
    assert "custom_call" not in jax.jit(jax.vmap(function)).lower(np.ones((2, 150, 150))).as_text()
