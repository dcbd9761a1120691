"""A distribution at birth whose Gauss nodes cannot follow the life history."""

import numpy as np
import pytest

import jaxpop


def born_between(*ranges):
    newborns = [{"share": high - low, "x": {"range": [low, high], "nodes": 5}} for low, high in ranges]
    return jaxpop.models.custom(
        {"mature": 2}, variable="x", end=40, growth=1, mortality=1, fertility="3 * (x > mature)", newborns=newborns
    )


def test_a_threshold_within_the_range_is_refused():
    model = born_between((0, 1))
    assert jaxpop.reproduction_number(model) == pytest.approx(3 * (np.exp(-1) - np.exp(-2)), rel=1e-9)
    with pytest.raises(jaxpop.SolverError, match="too few `nodes`"):
        jaxpop.reproduction_number(model, {"mature": 0.6})


@pytest.mark.extended
def test_a_sweep_flags_it():
    with pytest.warns(jaxpop.ModelWarning, match="flagged"):
        result = jaxpop.sweep(born_between((0, 1)), {"mature": np.linspace(0.5, 7.5, 71)}, outputs=["R0"])
    exact = 3 * (np.exp(np.minimum(1 - result["mature"], 0)) - np.exp(-result["mature"]))
    np.testing.assert_array_equal(result["status"] != 0, result["mature"] < 1)
    np.testing.assert_allclose(result["R0"][5:], exact[5:], rtol=5e-7)


@pytest.mark.extended
def test_a_distribution_on_each_side_mends_it():
    found = jaxpop.reproduction_number(born_between((0, 0.6), (0.6, 1)), {"mature": 0.6})
    assert found == pytest.approx(3 * (1.4 - np.exp(-0.6)), rel=1e-9)
