"""Calsina and Ripoll (2007): closed forms, theorems, and the paper's equations against the general solver."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpop
from jaxpop import InputError, invasion_fitness, selection_gradient
from jaxpop.models.catalogue import TEMPLATES
from jaxpop.papers import calsina_ripoll as paper

# These are the rates of tests/cases/hermaphrodite_exponential.toml. `crowd` = 0 removes the competition.
CASE = {"max_age": math.inf, "handling_time": 0.1, "mean_age": 2.0, "together": 0.0, "primary": 0.0, "crowd": 1.0}
CASE |= {"b0": 0.3, "b2": 0.2, "c2": 0.3, "d1": 0.5, "d2": 0.3, "m": 0.4, "start": 1.0}
RATES = {
    "sex_change": "primary + (1 - primary) * (together * (a >= mean_age) + (1 - together) * (1 - exp(-a / mean_age)))",
    "mortality": "m + 0.3 * (1 - exp(-0.01 * crowd * P))",
    "fertility": "(1 - tanh(0.02 * (crowd * P - 120))) / 2 * (b0 + b2 * a * exp(-d1 * a))",
    "male_efficiency": "(1 - tanh(0.01 * (crowd * P - 200))) / 2 * (0.5 + c2 * a * exp(-d2 * a))",
}
INITIAL = {"females": "start * 20 * exp(-a)", "males": "start * 6 * exp(-0.5 * a)"}
MODEL = TEMPLATES["hermaphrodite"].build(CASE, RATES, INITIAL, system="reduced")
PROTANDROUS = TEMPLATES["hermaphrodite"].build(CASE, RATES, INITIAL, protandry=True)
AGELESS = {"b2": 0, "c2": 0}
EGGS, SPERM = (1 + math.tanh(2.4)) / 2, (1 + math.tanh(2)) / 2  # the factors at P = 0
DECAYS = {"fertility_decay": 0.5, "efficiency_decay": 0.3}
TIMES = np.linspace(0, 10, 6)


def assert_same_equilibria(model, params):
    own, general = paper.equilibria(model, params), jaxpop.equilibria(model, params)
    for name, values in general.totals.items():
        np.testing.assert_allclose([each[name] for each in own], np.asarray(values)[np.asarray(general.mask)], 1e-6)
    return own


@pytest.mark.extended
def test_equation_11_and_bounds_12_on_random_rates():
    rng, counts = np.random.default_rng(5), set()
    for _ in range(3):
        params = {"mean_age": 10 ** rng.uniform(-1.2, 1), "together": rng.choice([0, 0.5, 1])}
        params |= {"primary": rng.choice([0, 0.2]), "b0": rng.uniform(0.05, 0.6), "m": rng.uniform(0.2, 0.8)}
        found, limits = assert_same_equilibria(MODEL, params), paper.bounds(MODEL, params)
        assert limits.mean_age == pytest.approx(params["mean_age"] * (1 - params["primary"]))
        assert all(limits.lowest <= each["P"] <= limits.highest for each in found)
        assert not found or limits.mean_age >= limits.least_mean_age
        counts.add(len(found))
    assert counts == {0, 2}


def test_the_constants_of_section_7_2():
    k1 = EGGS * (0.3 + 0.2 / (0.5 * math.e)) * SPERM * (0.5 + 0.3 / (0.3 * math.e))
    limits = paper.bounds(MODEL)
    assert (limits.lowest, limits.least_mean_age) == pytest.approx((0.5 / k1, 0.1 / k1), rel=1e-9)
    K = limits.highest
    crowding = (1 - math.tanh(0.02 * (K - 120))) * (1 - math.tanh(0.01 * (K - 200))) / (4 * EGGS * SPERM)
    assert crowding * k1 / 0.1 == pytest.approx(0.4 + 0.3 * (1 - math.exp(-0.01 * K)))
    assert paper.extinction_conditions(MODEL) == (pytest.approx(0.4 / k1), False)
    assert paper.bounds(MODEL, {"crowd": 0}).highest == math.inf


def test_protandry_escapes_the_bound_on_the_mean_age():
    params = {"mean_age": 0.15, "m": 0.1}
    (low, high), limits = paper.equilibria(PROTANDROUS, params), paper.bounds(PROTANDROUS, params)
    assert limits.least_mean_age == 0 and limits.lowest < low["P"] < high["P"] < limits.highest
    assert paper.bounds(MODEL).least_mean_age > 0.15


def test_equation_14_and_theorem_5():
    params = AGELESS | {"crowd": 0}
    female, male = 1 / 0.9, 1 / 0.4 - 1 / 0.9
    births = 1 / (0.3 * EGGS * female * 0.5 * SPERM * male - 0.1 * male)
    exact = {"births": births, "P": births / 0.4, "F": births * female, "M": births * male}
    assert paper.equilibrium_without_competition(MODEL, AGELESS) == pytest.approx(exact, rel=1e-9)
    # The two ODEs at the end of section 5.1 have the Jacobian [[0, gain], [1 / 2, −0.4]].
    gain = 0.3 * EGGS * 0.5 * SPERM * exact["F"] / (1 + 0.1 * exact["M"]) ** 2
    assert paper.unstable_root(MODEL, params) == pytest.approx(-0.2 + math.sqrt(0.04 + gain / 2), rel=1e-9)
    assert paper.equilibrium_without_competition(MODEL, {"handling_time": 1}) is None


def test_equation_17_vanishes_at_the_general_roots():
    params = {"crowd": 0, "together": 1.0, "max_age": math.inf}
    (spectrum,) = jaxpop.stability(MODEL, params, roots=2).equilibria
    assert spectrum.totals == pytest.approx(paper.equilibrium_without_competition(MODEL, params))
    assert spectrum.stable is False and spectrum.roots[0] == pytest.approx(paper.unstable_root(MODEL, params))
    assert abs(paper.characteristic(MODEL, params, spectrum.roots)).max() < 1e-6


def test_the_linear_chain_is_the_simulation():
    for params in ({}, {"primary": 0.3, "mean_age": 5.0}):
        chain, run = paper.linear_chain(MODEL, params, TIMES, **DECAYS), jaxpop.simulate(MODEL, params, TIMES)
        for name, values in chain.items():
            np.testing.assert_allclose(run[name], values, atol=1e-6 * values.max(), rtol=0)


def test_the_linear_chain_of_the_complete_system(case):
    model, known = case("hermaphrodite_exponential")
    chain = paper.linear_chain(model, None, known["simulate"]["time"], **DECAYS)
    for name in "FM":
        np.testing.assert_allclose(chain[name], known["simulate"][name], rtol=1e-6)


def test_a_protandrous_chain_settles_on_equation_11():
    chain = paper.linear_chain(PROTANDROUS, None, [0, 80], **DECAYS)
    assert (chain["F"][0], chain["M"][0]) == pytest.approx((20, 12))
    assert {name: values[1] for name, values in chain.items()} == pytest.approx(paper.equilibria(PROTANDROUS)[1])


@pytest.mark.parametrize("decay", [0.5, 0.3])
def test_the_printed_chain_needs_one_decay_rate(decay):
    def printed(_, y):
        F, M, F0, M0, F1, M1 = y
        P = F + M
        mu = 0.4 + 0.3 * (1 - math.exp(-0.01 * P))
        B = (1 - math.tanh(0.02 * (P - 120))) * (1 - math.tanh(0.01 * (P - 200))) / 4
        B *= (0.3 * F + 0.2 * F1) * (0.5 * M + 0.3 * M1) / (1 + 0.1 * M)
        females = np.array([B, B - 0.5 * F0, F0 - 0.5 * F1]) - (mu + 0.5) * y[::2]
        return np.ravel([females, np.array([0, -decay * M0, M0 - decay * M1]) - mu * y[1::2] + 0.5 * y[::2]], "F")

    def founders(decay, power):  # a moment of 20 exp(−a) + 6 exp(−a / 2), of whom exp(−a / 2) are female
        return 20 / (1 + decay) ** (power + 1) + 6 / (0.5 + decay) ** (power + 1)

    females = [founders(0.5, 0), founders(1, 0), founders(1, 1)]
    males = [founders(own, power) - founders(own + 0.5, power) for own, power in [(0, 0), (decay, 0), (decay, 1)]]
    start = np.ravel([females, males], "F")
    as_printed = solve_ivp(printed, (0, 10), start, t_eval=TIMES, rtol=1e-10, atol=1e-10).y[:2].sum(0)
    chain = paper.linear_chain(MODEL, {"d2": decay}, TIMES, fertility_decay=0.5, efficiency_decay=decay)
    error = abs(as_printed / chain["P"] - 1).max()
    assert error < 1e-7 if decay == 0.5 else error > 0.02


def test_proposition_4_never_contradicts_the_simulation():
    rng, verdicts = np.random.default_rng(2), set()
    for handling_time in (0.1, 0.5, 5):
        params = {"handling_time": handling_time, "b0": rng.uniform(0.1, 1), "m": rng.uniform(0.3, 0.8)}
        conditions = paper.extinction_conditions(MODEL, params)
        start = 10 if conditions.always else 0.99 * conditions.below / 32
        totals = np.asarray(jaxpop.simulate(MODEL, params | {"start": start}, TIMES)["P"])
        assert (np.diff(totals) < 0).all() and totals[-1] < 0.2 * totals[0]
        verdicts.add(conditions.always)
    assert verdicts == {True, False}


@pytest.mark.parametrize("start", [2, 20])
def test_proposition_3_no_run_rises_above_the_capacity_or_its_start(start):
    totals, capacity = np.asarray(jaxpop.simulate(MODEL, {"start": start}, TIMES)["P"]), paper.bounds(MODEL).highest
    assert totals.max() <= max(capacity, totals[0]) and 0.7 * capacity < totals[-1] < capacity


def test_invasion_fitness_is_the_general_one():
    mutant = {"mean_age": np.array([0.5, 2, 4]), "together": np.array([1, 0, 0.5])}
    for equilibrium in (0, -1):
        own = paper.invasion_fitness(MODEL, None, mutant, equilibrium=equilibrium)
        np.testing.assert_allclose(own, invasion_fitness(MODEL, None, mutant, equilibrium=equilibrium), rtol=1e-7)
        assert own[1] == 1


@pytest.mark.parametrize("model", [MODEL, PROTANDROUS])
def test_with_ageless_rates_the_unbeatable_age_is_ln_2_lifetimes(model):
    best = paper.unbeatable_age(model, AGELESS | {"b0": 0.6})
    assert best["age"] == pytest.approx(math.log(2) / (0.4 + 0.3 * (1 - math.exp(-0.01 * best["P"]))), rel=1e-9)
    assert best["F"] == pytest.approx(best["M"])


def test_the_unbeatable_age_is_a_singular_strategy_that_no_law_invades():
    params = {"together": 1.0, "b2": 0, "b0": 0.5, "d2": 0.01, "c2": 0.05}
    best = paper.unbeatable_age(MODEL, params)
    resident = params | {"mean_age": best["age"]}
    assert selection_gradient(MODEL, resident, "mean_age") == pytest.approx(0, abs=1e-8)
    rng = np.random.default_rng(0)
    laws = {"mean_age": rng.uniform(0.1, 5, 8), "together": rng.uniform(0, 1, 8), "primary": rng.uniform(0, 0.3, 8)}
    assert (invasion_fitness(MODEL, resident, laws) < 1).all()
    # Here the second sex does better with age. With the sexes in the other order, no single age is safe.
    with pytest.raises(InputError, match="no single age is unbeatable"):
        paper.unbeatable_age(PROTANDROUS, params)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: paper.equilibria(jaxpop.models.two_sex()), "hermaphrodite model"),
        (lambda: paper.equilibria(MODEL, {"handling_time": -1}), "cannot be negative"),
        (lambda: paper.characteristic(MODEL, {"handling_time": 1}, 0.0), "R0 is at most 1"),
        (lambda: paper.invasion_fitness(MODEL, {"handling_time": 9}, {"b0": 1}), "there are 0 equilibria"),
        (lambda: paper.invasion_fitness(MODEL, None, {"handling_time": 1}), "other than handling_time"),
        (lambda: paper.linear_chain(MODEL, None, TIMES), "rates.fertility: this is not"),
        (lambda: paper.linear_chain(MODEL, {"together": 0.5}, TIMES, **DECAYS), "exponential law"),
        (lambda: paper.linear_chain(MODEL, None, TIMES, degree=-1), "degree"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
