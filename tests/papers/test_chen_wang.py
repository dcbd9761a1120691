"""Chen and Wang (2022): closed forms, theorems, and the paper's equations against the general solver."""

import json

import numpy as np
import pytest
from conftest import CASES, load_case

import jaxpop
from jaxpop import InputError
from jaxpop.models.catalogue import TEMPLATES
from jaxpop.papers import chen_wang

CASE = {"max_size": 5.0, "alpha": 1.0, "slow": 0.1, "m": 0.1, "mE": 0.004, "u": 0.02, "uE": 0.001, "ease": 0.0}
CASE |= {"b": 3.0, "bE": 0.1, "first": 2.0, "last": 4.0}
GENERAL = TEMPLATES["hierarchical"].build(
    CASE,
    {
        "growth": "1 - slow * s",
        "mortality": "m + mE * E",
        "fertility": "where(first <= s <= last, b * exp(-bE * E), 0)",
        "harvest": "u / (1 + ease * E) + uE * s * E",
    },
    {"density": "200 * exp(-s)"},
)
# This makes it tests/cases/hierarchical_fertility_cycles.toml.
CYCLES = {"alpha": 0.05, "slow": 0, "mE": 0, "uE": 0, "b": 200, "last": 2.5}


def test_discounted_offspring_has_its_closed_form():
    root = np.array([0, 0.8, -0.5 + 3j])
    exact = 3 * (0.8 ** (10 * (0.12 + root)) - 0.6 ** (10 * (0.12 + root))) / (0.12 + root)
    np.testing.assert_allclose(chen_wang.discounted_offspring(GENERAL, None, root), exact, rtol=1e-10)
    # Growth that ends at the largest size, as (H4) asks: age is unbounded, and survival is exp(−0.6 age).
    found = chen_wang.discounted_offspring(GENERAL, {"slow": 0.2, "m": 0.58, "first": 0, "last": 5}, 0)
    assert isinstance(found, float) and found == pytest.approx(5, rel=1e-9)


def test_both_equations_hold_at_the_general_roots():
    params = {"b": 40, "last": 2.5, "ease": 0.1}
    result = jaxpop.stability(GENERAL, params, roots=2)
    assert result.extinction.stable is False  # theorem 4.1 (i)
    np.testing.assert_allclose(chen_wang.discounted_offspring(GENERAL, params, result.extinction.roots), 1, atol=1e-6)
    (state,) = result.equilibria
    assert state.roots.size == 2
    assert abs(chen_wang.characteristic(GENERAL, params, state.roots)).max() < 1e-6
    assert abs(chen_wang.characteristic(GENERAL, params, state.roots + 0.01, state.totals)).min() > 1e-3


def test_theorem_3_2_and_lemma_3_1_fail_in_a_hierarchy():
    (state,) = jaxpop.stability(GENERAL, CYCLES, roots=1).equilibria
    root, births = state.roots[0], state.totals["births"]
    known = load_case("hierarchical_fertility_cycles")[1]["analyze"]["equilibria"][0]["roots"][0]
    assert state.stable is False and root == pytest.approx(complex(*known), abs=1e-6)

    nodes, weights = np.polynomial.legendre.leggauss(20)
    sizes, weights = 2.25 + nodes / 4, weights / 4

    def felt(loss, alpha):
        """E for the density exp(−loss × size)."""
        return (alpha * (1 - np.exp(-loss * sizes)) + np.exp(-loss * sizes) - np.exp(-5 * loss)) / loss

    def side(alpha):
        fertility = 200 * np.exp(-0.1 * births * felt(0.12, 0.05) - 0.12 * sizes)
        return weights @ (fertility * (np.exp(-root * sizes) - 0.1 * births * felt(0.12 + root, alpha)))

    assert side(0.05) == pytest.approx(1, abs=1e-5)
    assert abs(side(1) - 1) > 1  # the paper's K, in which the perturbation of E is one number


def test_there_is_no_equilibrium_below_one():
    per_b = chen_wang.discounted_offspring(GENERAL, {"b": 1}, 0)
    counts = [jaxpop.equilibria(GENERAL, {"alpha": 0.4, "b": offspring / per_b}).count for offspring in (0.99, 1.01)]
    assert counts == [0, 1]


@pytest.mark.extended
def test_global_extinction_never_contradicts_the_general_solver():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(6):
        params = {"alpha": rng.uniform(), "m": rng.uniform(0.2, 0.6), "u": rng.uniform(0, 0.3), "first": 0}
        params |= {"b": rng.uniform(0.1, 0.8), "uE": 0, "ease": rng.choice([0, 0.5])}
        test = chen_wang.global_extinction(GENERAL, params)
        margin = params["m"] + params["u"] * (not params["ease"]) - params["b"]
        assert test.margin == pytest.approx(margin, abs=1e-12) and test.monotone
        assert test.holds == (margin > 0)
        verdicts.append(test.holds)
        if test.holds:
            assert chen_wang.discounted_offspring(GENERAL, params, -margin) < 1  # so every root is left of −margin
            assert jaxpop.equilibria(GENERAL, params).count == 0
    assert 2 <= sum(verdicts) <= 4


def test_global_extinction_needs_more_than_a_small_r0():
    # A harvest that eases with crowding, and a fertility that rises with it, each sustain a population with R0 < 1.
    eased = {"u": 2, "ease": 1, "uE": 0, "b": 2, "bE": 0.01}
    test = chen_wang.global_extinction(GENERAL, eased)
    assert test.R0 < 1 and test.monotone and not test.holds
    assert jaxpop.equilibria(GENERAL, eased).count == 2

    helped = {"m": 0.6, "b": 0.5, "bE": -0.01, "mE": 0, "uE": 0}
    test = chen_wang.global_extinction(GENERAL, helped)
    assert test.R0 < 1 and test.margin > 0 and not test.holds
    assert chen_wang.characteristic(GENERAL, helped, 0, {"P": -100 * np.log(test.R0)}).real < 0


@pytest.mark.parametrize(("number", "case"), [(1, 1), (2, 1), (3, 3), (4, 3), (5, 5), (6, 6)])
def test_examples_have_the_verdicts_of_the_paper(number, case):
    known = json.loads((CASES / f"chen_wang_{case}.json").read_text())["analyze"]["R0"]
    found = chen_wang.discounted_offspring(chen_wang.example(number), None, 0)
    assert found == pytest.approx(known, rel=1e-8)
    assert (found > 1) == (number > 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: chen_wang.global_extinction(jaxpop.models.two_sex()), "for the hierarchical model"),
        (lambda: chen_wang.characteristic(GENERAL, {"alpha": 0.5}, 0), "only for alpha = 1"),
        (lambda: chen_wang.characteristic(GENERAL, None, 0, {"P": 1}), "not an equilibrium"),
        (lambda: chen_wang.characteristic(GENERAL, {"b": 0.1}, 0), "no equilibrium"),
        (lambda: chen_wang.discounted_offspring(GENERAL, {"slow": 0.5}, 0), "not positive"),
        (lambda: chen_wang.example(7), "from 1 to 6"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
