import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxpop
from jaxpop import InputError, shapes

X = np.array([0, 0.3, 1, 2, 7.5])


def test_shapes_equal_their_definitions():
    np.testing.assert_allclose(shapes.holling2(X, 2), X / (2 + X))
    np.testing.assert_allclose(shapes.hill(X, 2, 3.5), X**3.5 / (2**3.5 + X**3.5))
    np.testing.assert_allclose(shapes.hill(2, X, 3.5), 1 / (1 + (X / 2) ** 3.5))
    np.testing.assert_allclose(shapes.ricker(X, 2), np.exp(-X / 2))
    np.testing.assert_allclose(shapes.gompertz(X, 0.01, 0.3), 0.01 * np.exp(0.3 * X))
    np.testing.assert_allclose(shapes.von_bertalanffy(X, 0.4, 5), 2 - 0.4 * X)


def test_hill_is_right_at_its_extremes_and_its_midpoint():
    assert shapes.hill(1e200, 2.0, 30.0) == 1
    slope = jax.grad(shapes.hill)
    assert slope(0.0, 2.0, 1.0) == pytest.approx(0.5)
    assert slope(2.0, 2.0, 6.0) == pytest.approx(6 / 8)


def test_shapes_serve_in_python_rates_without_declared_breaks():
    model = jaxpop.models.two_sex(fertility=lambda a, b: b * shapes.hill(a, 2, 4))
    assert model.breaks["density"] == ()
    assert model.rates["fertility"]({"a": 2.0, "b": 6.0}) == pytest.approx(3)


@pytest.mark.parametrize(
    ("law", "distribution"),
    [
        (shapes.heaviside_sex_change("age"), lambda a: a >= 2),
        (shapes.heaviside_sex_change(1, primary=0.2), lambda a: np.where(a >= 1, 1, 0.2)),
        (shapes.exponential_sex_change("age + 1"), stats.expon(scale=3).cdf),
        (shapes.weibull_sex_change("age", 0.5), stats.weibull_min(0.5, scale=2).cdf),
        (shapes.weibull_sex_change(3, "age"), stats.weibull_min(2, scale=3).cdf),
    ],
)
def test_sex_change_laws_are_their_distributions(law, distribution):
    np.testing.assert_allclose(law({"a": X, "age": 2.0}), distribution(X), atol=1e-14)


def test_weibull_has_finite_derivatives_at_birth():
    law = shapes.weibull_sex_change("scale", "shape")
    gradient = jax.grad(lambda p: law(p | {"a": np.zeros(1)}).sum())({"scale": 2.0, "shape": 0.5})
    assert gradient == {"scale": 0, "shape": 0}


def test_a_law_in_the_model_gives_the_closed_form_of_r0():
    model = jaxpop.models.hermaphrodite(
        {"age": 1.5},
        sex_change=shapes.heaviside_sex_change("age"),
        mortality=0.4,
        fertility=2,
        male_efficiency=0.5,
        females="a < age",
    )
    years_as_female = integrate.quad(lambda a: np.exp(-0.4 * a), 0, 1.5)[0]
    expected = 2 * years_as_female * 0.5 / model.params["handling_time"]
    assert jaxpop.reproduction_number(model, None) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("mean_age", [0, -1, float("nan"), None, "2 years", lambda a: a])
def test_a_law_refuses_what_is_no_age(mean_age):
    with pytest.raises(InputError, match="mean_age"):
        shapes.exponential_sex_change(mean_age)
