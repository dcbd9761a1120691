"""The formula language: its arithmetic, what it refuses, and the breaks that it declares."""

import math
import random

import jax
import numpy as np
import pytest

import jaxpop
from jaxpop import InputError, Lookup
from jaxpop.core import formula
from jaxpop.core.switches import switches


def value(text, tables=None, **values):
    return float(formula.evaluate(formula.parse(text, tables or {}), values, tables or {}))


def places(text, tables=None, **params):
    tables = tables or {}
    solved = [switch.solve("a") for switch in switches(formula.parse(text, tables), tables)]
    return None if None in solved else sorted(float(formula.evaluate(at, params, tables)) for s in solved for at in s)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 + 3 * 4", 14),
        ("2 * 3^2", 18),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("(-2)^3", -8),
        ("7 / 2", 3.5),
        ("8 / 4 / 2", 1),
        ("1 − 3", -2),
        ("1 +\n 2", 3),
        ("1 < 2 <= 2", 1),
        ("3 > 2 > 2", 0),
        ("2 and 3", 1),
        ("not 0 or 0", 1),
        ("(1 < 2) + (1 < 2)", 2),
        ("-(1 < 2)", -1),
        ("where(0, 1, 2)", 2),
        ("min(3, 1, 2) + max(1, 5)", 6),
        ("gamma(5)", 24),
        ("cos(pi)", -1),
        ("mod(7.5, 2) + floor(2.9)", 3.5),
        ("-0.25 % 1", 0.75),
        ("1 + 2 * 4 % 3", 3),
        ("floor(-0.5)", -1),
        ("1 / inf", 0),
        ("1 / 0", math.inf),
        ("9^9^9", math.inf),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-13)


def test_a_name_may_be_a_function_or_a_python_keyword():
    assert value("gamma * gamma(gamma)", gamma=4.0) == pytest.approx(24)
    assert value("lambda * yield", **{"lambda": 2.0, "yield": 3.0}) == 6


def random_formula(rng, values, depth):
    """A formula that is defined everywhere, and its value in Python's own arithmetic."""
    if not depth:
        name = rng.choice([*values, None])
        number = round(rng.uniform(0.1, 3), 3)
        return (name, values[name]) if name else (str(number), number)
    (p, x), (q, y), (r, z) = (random_formula(rng, values, rng.randrange(depth)) for _ in range(3))
    return rng.choice(
        [
            (f"({p} + {q} * {r})", x + y * z),
            (f"({p} - {q} - {r})", x - y - z),
            (f"({p} / (1 + {q}^2) * {r})", x / (1 + y**2) * z),
            (f"(-(1 + abs({p}))^tanh({q}))", -((1 + abs(x)) ** math.tanh(y))),
            (f"exp(sin({p}))", math.exp(math.sin(x))),
            (f"log(2 + cos({p}))", math.log(2 + math.cos(x))),
            (f"sqrt(1 + {p}**2)", math.sqrt(1 + x**2)),
            (f"tan(tanh({p}))", math.tan(math.tanh(x))),
            (f"gamma(2 + sin({p}))", math.gamma(2 + math.sin(x))),
            (f"max({p}, min({q}, {r}))", max(x, min(y, z))),
            (f"where({p} < {q} <= {r}, {p}, {r})", x if x < y <= z else z),
            (f"({p} > 1 and not {q} >= 1 or {r} < 0)", float((x > 1 and not y >= 1) or z < 0)),
        ]
    )


def test_random_formulas_agree_with_python():
    rng = random.Random(1)
    for _ in range(200):
        values = {name: rng.uniform(-2, 2) for name in ("a", "b", "P")}
        text, expected = random_formula(rng, values, 4)
        assert value(text, **values) == pytest.approx(expected, rel=1e-10, abs=1e-11), text


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os')", "open('file')", "a.real", "a[0]", "[a]", "'text'", "f'{a}'", "(a := 1)", "lambda: 1"),
        *("exp(x=1)", "exp(*a)", "exp(1)(2)", "a if a else 1", "mod(a)", "a // 2", "a @ a", "a & a", "~a", "1j"),
        *("a; a", "", "2 a", "(a", "0,5", "exp()", "exp(1, 2)", "where(a, 1)", "min(a)", "a\0"),
        *("(" * 500 + "1" + ")" * 500, "-" * 5000 + "1", "+".join("a" * 3000), "1" * 30_000),
    ],
    ids=lambda text: repr(text[:16]),
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(InputError):
        formula.parse(text, {})


def test_a_misspelt_function_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'sqrt'"):
        formula.parse("sqr(a)", {})


def test_the_branch_not_taken_leaves_the_gradient_alone():
    rate = jaxpop.rate("where(a > m, b * sqrt(a - m), 0)")
    gradient = jax.grad(lambda p: rate(p | {"a": np.array([1.0, 6.0])}).sum())({"m": 2.0, "b": 3.0})
    assert (gradient["m"], gradient["b"]) == pytest.approx((-0.75, 2))


def test_tables_step_or_interpolate_and_hold_their_ends():
    x, y, at = [0, 1, 3], [5, 7, 3], np.array([-1, 0, 0.5, 1, 2, 3, 9])
    np.testing.assert_allclose(Lookup(x, y, "step")(at), [5, 5, 5, 7, 7, 3, 3])
    np.testing.assert_allclose(Lookup(x, y, "linear")(at), [5, 5, 6, 7, 5, 3, 3])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exp(-a)", []),
        ("a < m", [2]),
        ("where(m <= a <= 3 * m, 1, 0)", [2, 6]),
        ("2 * a - 1 > m", [1.5]),
        ("10 - a / m > 7", [6]),
        ("8 / a > m", [4]),
        ("exp(-a) < 1 / m", [math.log(2)]),
        ("log(a) > m", [math.exp(2)]),
        ("sqrt(a) > m", [4]),
        ("(a - 5)^2 < m^2", [3, 7]),
        ("abs(a - 5) < m", [3, 5, 7]),
        ("max(0, a - m)", [2]),
        ("a * a > m", None),
        ("sin(a) > 0", None),
    ],
)
def test_breaks_are_solved_for(text, expected):
    assert places(text, m=2.0) == (expected and pytest.approx(expected))


def test_the_rows_of_a_table_are_breaks():
    assert places("f(a - m)", {"f": Lookup([0, 1, 3], [5, 7, 3])}, m=2.0) == [2, 3, 5]


def test_a_jump_that_cannot_be_located_is_refused():
    with pytest.raises(InputError, match="cannot tell at which a"):
        jaxpop.models.two_sex(fertility="sin(a) > 0")


def test_mod_and_floor_may_name_a_parameter_or_a_table():
    assert value("mod(mod, floor) + floor(floor)", mod=7.0, floor=2.5) == 4
    tables = {"mod": Lookup([0, 1], [0, 10]), "floor": Lookup([0, 1], [0, 100])}
    assert value("mod(0.5) + floor(0.5) + 7 % 4", tables) == 58
    assert places("floor(a)", tables) == [0, 1]


def aged(fertility, end=10):
    return jaxpop.models.custom({"m": 0.3}, variable="a", end=end, growth=1, mortality=0.2, fertility=fertility)


@pytest.mark.parametrize(
    ("fertility", "pieces"),
    [
        ("floor(a / 2)", [(2 * k, 2 * k + 2, k) for k in range(5)]),
        ("floor(a) > 6 + m", [(7, 10, 1)]),
        ("where(mod(a - 7.5, 2) < m, 1, 0)", [(1.5 + 2 * k, 1.8 + 2 * k, 1) for k in range(5)]),
        ("2 * (-a % 5) > 10 - m", [(0, 0.15, 1), (5, 5.15, 1)]),
    ],
)
def test_repeating_jumps_in_age_are_located(fertility, pieces):
    exact = sum(height * (math.exp(-0.2 * low) - math.exp(-0.2 * high)) / 0.2 for low, high, height in pieces)
    assert jaxpop.reproduction_number(aged(fertility)) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(("fertility", "end"), [("floor(a)", math.inf), ("a % m < 0.1", 10), ("floor(a^2)", 10)])
def test_repeating_jumps_that_cannot_be_listed_are_refused(fertility, end):
    with pytest.raises(InputError, match="cannot list every a"):
        aged(fertility, end)
