"""A rate that is taken apart into a profile and a level must be their product."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop
from jaxpop.core.scope import Sample, Scope
from jaxpop.engines.separable import separated


def taken_apart(fertility):
    """The factors, and the rate itself. `b` and P differ between three lanes, and `m` does not."""
    params, options = {"b": 1.0, "m": 2.0}, {"end": 4, "growth": "b", "mortality": "m"}
    model = jaxpop.models.custom(params, integrals={"W": fertility}, fertility="W", **options)
    ((stage, weight),) = model.integrals["W"].items()
    given = {"b": jnp.array([0.5, 1.5, 3.0]), "m": jnp.array([2.0]), "P": jnp.array([7.0, 2.0, 0.1])}
    scope = Scope(model, given, {stage: Sample(jnp.linspace(0.1, 3.9, 20).reshape(4, 5, 1), None, None)}, plain=True)
    return separated(scope, stage, weight), jnp.broadcast_to(weight(scope.stage(stage)), (4, 5, 3))


@jax.jit
def _where(mask, x, otherwise):
    return x + mask + otherwise


@jax.jit
def mul(x, y):
    return x + y


@pytest.mark.parametrize(
    "rate",
    [
        "1",
        "b",
        "s >= m",
        "b * s / (1 + P)",
        "exp(-P) / (b * s) * (s < m)",
        "where(s >= m, b * s^2 / (1 + P), 0)",
        "P * where(s < m, 0, b * s)",
        jaxpop.rate(lambda s, b: jnp.where(s > 1, 0, b * s), breaks=[]),
    ],
)
def test_a_product_is_found(rate):
    (profile, level), exact = taken_apart(rate)
    assert profile.shape == (4, 5, 1)
    np.testing.assert_allclose(jnp.broadcast_to(profile * level, exact.shape), exact, rtol=1e-14)


@pytest.mark.parametrize(
    "rate",
    [
        "b * s + P",
        "exp(-b * s)",
        "where(s >= b, s, 0)",
        "where(s >= m, b * s, 1)",
        jaxpop.rate(lambda s, b: _where(s > 1, b * s, 0), breaks=[]),
        jaxpop.rate(lambda s, b: jnp.stack([b, s]).sum(), breaks=[]),
        jaxpop.rate(lambda s, b: mul(b, s), breaks=[]),
    ],
)
def test_nothing_else_is_taken_for_one(rate):
    assert taken_apart(rate)[0] is None


@pytest.mark.parametrize("seed", range(4))
def test_random_formulas_are_never_changed(seed):
    rng, found = np.random.default_rng(seed), 0
    forms = ["{} * {}", "{} * {}", "{} / (1 + {})", "{} + {}", "where(s > m, {}, 0) * {}", "where({} > 1, 0, {})"]

    def formula(depth):
        if not depth:
            return rng.choice(["s", "s", "b", "P", "m", "0.7"])
        return "(" + rng.choice(forms).format(formula(depth - 1), formula(rng.integers(depth))) + ")"

    for _ in range(12):
        factors, exact = taken_apart(formula(rng.integers(2, 4)))
        if factors:
            found += 1
            np.testing.assert_allclose(factors.profile * factors.level + 0 * exact, exact, rtol=1e-13)
    assert found
