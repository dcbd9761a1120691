"""Mistakes that users make in Python. Each message must say what to change."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop
from jaxpop import InputError
from jaxpop.models import custom, size_structured, two_sex

MODEL = two_sex()
BARE = {"growth": 1, "mortality": 1, "fertility": 1}
MISTAKES = [
    (lambda: two_sex(mortality=lambda a: np.exp(a)), "jnp.exp for np.exp"),
    (lambda: two_sex(mortality=lambda a: math.exp(a)), "Use jax.numpy"),
    (lambda: two_sex(fertility=lambda a: 1 if a > 2 else 0), r"Use jnp.where"),
    (lambda: two_sex(fertility=lambda a: max(a - 2, 0)), "jnp.maximum"),
    (lambda: two_sex(fertility=lambda a: jnp.where(a > 2, 1, 0)), "breaks="),
    (lambda: two_sex(fertility=lambda a, params: params["b"]), "picked by its name"),
    (lambda: two_sex(fertility=lambda age: age), "unknown name 'age'"),
    (lambda: two_sex(fertility=lambda a: jnp.array([a, a])), "one number"),
    (lambda: two_sex(mortality="0.1 * P"), "write a custom model"),
    (lambda: two_sex(mortalty=0.1), "Did you mean 'mortality'"),
    (lambda: two_sex(fertility="np.exp(-a)"), "exp"),
    (lambda: two_sex(fertility="2a"), "fertility"),
    (lambda: two_sex(fertility=[1, 2, 3]), "not a number, a formula or a function"),
    (lambda: two_sex({"maturty": 3}), "Did you mean 'maturity'"),
    (lambda: jaxpop.reproduction_number(two_sex), "call a constructor"),
    (lambda: jaxpop.reproduction_number(MODEL, {"B": 6}), "Did you mean 'b'"),
    (lambda: jaxpop.reproduction_number(MODEL, {"b": np.arange(3)}), "use a sweep"),
    (lambda: jaxpop.reproduction_number(MODEL, {"b": math.nan}), "Give a number"),
    (lambda: jaxpop.reproduction_number(MODEL, [6.0]), "must be a dict"),
    (lambda: jaxpop.simulate(size_structured(), {"maturation_size": 99}, [1]), "maturation_size = 99"),
    (lambda: jaxpop.simulate(MODEL, None, 50), "linspace"),
    (lambda: jaxpop.simulate(MODEL, None, [0, 2, 1]), "Sort them"),
    (lambda: jaxpop.simulate(MODEL, None, [1], engine="cohort"), "Did you mean 'cohorts'"),
    (lambda: jaxpop.simulate(MODEL, None, [1], totals=["N"]), "Choose from: births, P, S"),
    (lambda: jaxpop.simulate(custom({}, **BARE), None, [1]), "initial density"),
    (lambda: jax.jit(lambda times: jaxpop.simulate(MODEL, None, times))(np.ones(1)), "Close over"),
    (lambda: jax.grad(lambda b: jaxpop.stability(MODEL, {"b": b}))(6.0), "use jaxpop.sweep"),
    (lambda: jaxpop.equilibria(two_sex(fertility="1 + sin(t)")), "Simulate the model"),
    (lambda: jaxpop.bifurcate(MODEL, None, "b", (5, 1)), "the smaller first"),
    (lambda: custom({}, growth=1, mortality=1, fertilty=1), "Is 'fertilty' meant"),
    (lambda: custom({}, **BARE, imigration=0.5), "Did you mean 'immigration'"),
    (lambda: custom({"P": 1}, **BARE), "Rename it"),
    (lambda: custom({}, **BARE, environment={"R": "1 - R"}), "no initial value"),
    (lambda: custom({}, **BARE, x="y", y="x"), "Break the loop"),
    (lambda: custom({}, **BARE, hierarchies={"E": {"integral": "P"}}), "give a Hierarchy"),
    (lambda: size_structured(fertility="where(s > P, 1, 0)"), "tanh"),
]


@pytest.mark.parametrize(("mistake", "advice"), MISTAKES, ids=[advice for _, advice in MISTAKES])
def test_the_message_says_what_to_change(mistake, advice):
    with pytest.raises(InputError, match=advice):
        mistake()


def test_a_function_with_declared_breaks_equals_the_formula():
    window = jaxpop.rate(lambda a, b, maturity: jnp.where((maturity <= a) & (a <= 6), b, 0), breaks=["maturity", 6])
    expected = float(jaxpop.reproduction_number(MODEL))
    assert jaxpop.reproduction_number(two_sex(fertility=window)) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["initial", "environment", "integrals"])
def test_a_formula_in_place_of_a_dict_is_named(name):
    with pytest.raises(jaxpop.InputError, match=f"{name}: .* dict"):
        jaxpop.models.custom({}, variable="a", mortality=1, fertility=2, **{name: "exp(-a)"})
