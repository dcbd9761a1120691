"""Iannelli and Ripoll: closed forms, theorems, and the paper's equations against the general solver."""

import math

import jax
import numpy as np
import pytest
from conftest import load_case
from scipy.integrate import simpson

import jaxpop
from jaxpop import InputError, SolverError
from jaxpop.models.catalogue import TEMPLATES
from jaxpop.papers import iannelli_ripoll as paper

# With these parameters it is tests/cases/two_sex_cycles.toml. The others give further rates and initial states.
CASE = {"max_age": 10.0, "maturity": 5.0, "m0": 0.05, "b": 26.3, "half_mating": 100.0, "k": 100.0, "theta": 2.0}
CASE |= {"crowd": 1.0, "even": 0.0, "n": 50.0, "inflow": 0.0, "pulse": 0.0}
GENERAL = TEMPLATES["two_sex"].build(
    CASE,
    {
        "mortality": "m0 + 1 / (max_age - a)",
        "fertility": "where(maturity <= a <= 6, b, 0)",
        "male_fraction": "even / 2 + (1 - even) * 0.9 / (1 + exp(8 - 2 * a))",
        "mating": "S / (half_mating + S)",
        "competition": "1 / (1 + crowd * (P / k)^theta)",
    },
    {"density": "n * (1 - a / max_age)^2 + inflow * exp(-m0 * a) * (1 - a / max_age) + pulse * (4 <= a <= 5)"},
)
BASIC = {"crowd": 0, "maturity": 2, "b": 1.2, "half_mating": 20, "n": 20}
TIMES = np.array([0, 0.37, 3.14159, 9.1])
# Constant rates, for which the totals obey ODEs.
BY_SEX = jaxpop.models.two_sex(
    {"max_age": math.inf, "male_fraction_at_birth": 0.6, "mm": 0.5, "mf": 0.2, "b": 1.0, "h": 0.0, "T": 0.0},
    male_mortality="mm",
    female_mortality="mf",
    female_fertility="where(a >= T, b, 0)",
    mating="S / (h + S)",
    competition=1,
    males="6 * exp(-mm * a)",
    females="4 * exp(-mf * a)",
)


def test_rates_by_sex_give_the_closed_forms():
    females = 20 * np.exp(0.2 * TIMES)
    males = 0.6 / 0.7 * females + (12 - 0.6 / 0.7 * 20) * np.exp(-0.5 * TIMES)
    for run, rtol in ((jaxpop.simulate(BY_SEX, None, TIMES), 1e-4), (paper.renewal(BY_SEX, None, TIMES), 1e-6)):
        for name, exact in {"births": females, "S": males, "P": males + females}.items():
            np.testing.assert_allclose(run[name], exact, atol=rtol * exact.max())


@pytest.mark.extended
def test_rates_by_sex_are_differentiable():
    params = {"male_fraction_at_birth": 0.6, "mm": 0.5, "mf": 0.2, "T": 1.5}
    value, slopes = jax.value_and_grad(lambda p: jaxpop.reproduction_number(BY_SEX, p))(params)
    exact = 0.4 * math.exp(-0.3) / 0.2
    assert value == pytest.approx(exact, rel=1e-8)
    expected = {"male_fraction_at_birth": -exact / 0.4, "mm": 0, "mf": -exact * 6.5, "T": -exact * 0.2}
    assert {name: float(slope) for name, slope in slopes.items()} == pytest.approx(expected, rel=1e-7, abs=1e-12)


def test_rates_by_sex_in_a_study_are_case_ii(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(
        'model = "two_sex"\n[parameters]\nmax_age = 10\nmale_fraction_at_birth = 0.6\n'
        '[rates]\nmale_mortality = "2 / (max_age - a)"\nfemale_mortality = "1 / (max_age - a)"\n'
        'female_fertility = 1\nmating = "S / (5 + S)"\n'
        '[initial]\nmales = "3 * (1 - a / 10)^2"\nfemales = "2 * (1 - a / 10)"\n'
    )
    by_sex, share = jaxpop.load(path).model, "(0.6 * (10 - a) / (0.6 * (10 - a) + 4))"
    joint = jaxpop.models.two_sex(
        mortality=f"(1 + {share}) / (max_age - a)",
        fertility=f"1 - {share}",
        male_fraction=share,
        mating="S / (5 + S)",
        competition=1,
        density="3 * (1 - a / 10)^2 + 2 * (1 - a / 10)",
    )
    ages = np.array([0, 3, 9.9])
    for name, values in paper.joint_rates(by_sex, None, ages).items():
        np.testing.assert_allclose(values, joint.rates[name](joint.params | {"a": ages}), rtol=1e-8)
    runs = [paper.renewal(model, None, [0, 4, 15]) for model in (by_sex, joint)]
    np.testing.assert_allclose(*(list(run.values()) for run in runs), rtol=2e-6)


def test_threshold_has_the_closed_form_of_holling_and_hill():
    # With θ = 1 and σ = 1/2, x / (h + x) / (1 + 2 x / k) peaks at √(h k / 2).
    found = paper.threshold(GENERAL, {"even": 1, "theta": 1, "half_mating": 18})
    assert found == pytest.approx(((1 + 0.6) ** 2, 30, 60), rel=1e-6)
    assert paper.threshold(GENERAL, BASIC) == (1, math.inf, math.inf)


def test_equilibria_appear_in_a_pair_at_the_threshold():
    least, per_b = paper.threshold(GENERAL), float(jaxpop.reproduction_number(GENERAL, {"b": 1}))
    fold = load_case("two_sex_cycles")[1]["bifurcate"]["points"][0]
    assert (least.R0 / per_b, least.P) == pytest.approx((fold["parameter"], fold["P"]), rel=1e-6)
    counts = [jaxpop.equilibria(GENERAL, {"b": least.R0 / per_b * factor}).count for factor in (0.9999, 1.0001)]
    assert counts == [0, 2]


def test_equation_30_vanishes_at_the_general_roots():
    params = {"b": 30, "theta": 3, "even": 0.2}
    result = jaxpop.stability(GENERAL, params, roots=2)
    assert result.extinction.stable  # proposition 8
    assert len(result.equilibria) == 2
    for state in result.equilibria:
        assert abs(paper.characteristic(GENERAL, params, state.roots, state.totals)).max() < 1e-6
        assert abs(paper.characteristic(GENERAL, params, state.roots + 0.01, state.totals)).min() > 1e-3
    assert abs(paper.characteristic(GENERAL, params, result.equilibria[1].roots[0])) < 1e-6


def test_equation_30_for_constant_rates():
    # R0 is 2, so mating is 1/2 at S = h, and the right side is mf / (λ + mf) + mm / (λ + mm) / 2.
    root = np.array([0, 0.7, -0.1 + 2j])
    exact = 1 - 0.2 / (root + 0.2) - 0.25 / (root + 0.5)
    np.testing.assert_allclose(paper.characteristic(BY_SEX, {"h": 7}, root, {"S": 7}), exact, rtol=1e-9)


def test_renewal_system_matches_the_reference_run():
    known = load_case("two_sex_cycles")[1]["simulate"]
    run = paper.renewal(GENERAL, None, known["time"])
    for name in "PS":
        np.testing.assert_allclose(run[name], known[name], rtol=1e-6)


def test_renewal_system_matches_simulate_with_breaks_between_steps():
    params = {"T": 1.2345, "b": 2, "h": 10}
    run, general = paper.renewal(BY_SEX, params, TIMES), jaxpop.simulate(BY_SEX, params, TIMES)
    for name, values in run.items():
        np.testing.assert_allclose(values, general[name], atol=1e-4 * values.max())


@pytest.mark.parametrize("seed", range(2))
def test_the_equilibrium_separates_extinction_from_growth(seed):
    """Propositions 1 to 3, and corollaries 4 and 5."""
    rng = np.random.default_rng(seed)
    params = BASIC | {"n": 0, "b": rng.uniform(1.5, 3), "maturity": rng.uniform(1, 3), "even": rng.uniform()}
    offspring = float(jaxpop.reproduction_number(GENERAL, params))
    state = {name: float(values[0]) for name, values in jaxpop.equilibria(GENERAL, params).totals.items()}
    assert state["S"] == pytest.approx(20 / (offspring - 1), rel=1e-7)  # (7)
    at_zero, far = paper.characteristic(GENERAL, params, [0, 5], state).real
    assert at_zero < 0 < far  # so a positive root lies between

    def totals(multiple, **changes):
        given = params | {"inflow": multiple * state["births"]} | changes
        return paper.renewal(GENERAL, given, [0, 60, 80], rtol=1e-2)["P"] / state["P"]

    assert totals(rng.uniform(0.5, 0.9))[-1] < 1e-6
    _, middle, last = totals(rng.uniform(1.1, 1.5))
    assert last > 50 * middle > 5000
    assert totals(1e4, b=params["b"] * 0.5 / offspring)[-1] < 1


def test_proposition_7_needs_a_constant_male_fraction():
    # A pulse of one age has more males for its size than the steady profile on which M rests, and breeds more pulses.
    params, times = {"b": 25, "n": 0, "pulse": 100}, np.arange(0, 401, 50)
    assert jaxpop.reproduction_number(GENERAL, params) < paper.threshold(GENERAL, params).R0
    assert jaxpop.equilibria(GENERAL, params).count == 0
    assert paper.renewal(GENERAL, params, times, rtol=1e-2)["P"].min() > 70
    params |= {"even": 1}
    params["b"] *= 0.97 * paper.threshold(GENERAL, params).R0 / float(jaxpop.reproduction_number(GENERAL, params))
    assert paper.renewal(GENERAL, params, times, rtol=1e-2)["P"][-1] < 1e-6


def test_profile_form_follows_growth_past_the_largest_float():
    """Theorem 6 and (24)."""
    params, ages = BASIC | {"b": 3e4, "maturity": 0.01, "max_age": 0.05, "n": 1e4, "even": 1}, np.linspace(0, 0.01, 5)
    rate, b0 = float(jaxpop.growth_rate(GENERAL, params)), paper.amplitude(GENERAL, params)
    found = paper.profile_form(GENERAL, params, [0, 2.0], ages, rtol=1e-4)
    loss = rate + 0.05
    lifetime = 1 / loss + math.expm1(-0.05 * loss) / (0.05 * loss**2)
    assert found.log_total[1] > 720
    assert found.log_total[1] == pytest.approx(math.log(b0 * lifetime) + 2 * rate, abs=1e-4)
    np.testing.assert_allclose(found.profile[1], np.exp(-loss * ages) * (1 - ages / 0.05) / lifetime, rtol=1e-3)
    np.testing.assert_allclose(found.profile[0], 60 * (1 - ages / 0.05) ** 2, rtol=1e-8)
    assert found.birth_rate[1] == pytest.approx(1 / lifetime, rel=1e-4)
    with pytest.raises(SolverError, match="largest float"):
        paper.renewal(GENERAL, params, [2.0], rtol=1e-2)


@pytest.mark.extended
def test_amplitude_is_the_corrected_residue():
    # Here α = 2, K(a) = 4 exp(−2 a) and F(t) = 20 exp(−2 t), so K̂ = 1, F̂ = 5 and the mean age is 1 / 4.
    params, times = {"b": 10, "mf": 2, "mm": 3, "h": 1}, np.linspace(0, 12, 121)
    assert paper.amplitude(BY_SEX, params | {"h": 0}) == pytest.approx(20, rel=1e-6)
    run, found = paper.renewal(BY_SEX, params, times), paper.amplitude(BY_SEX, params)
    lost = simpson(run["births"] / run["S"] * np.exp(-2 * times), x=times)
    assert found == pytest.approx(4 * (5 - lost), rel=1e-3)
    assert found == pytest.approx(run["births"][-1] * math.exp(-24), rel=2e-6)
    assert found != pytest.approx(4 * (1 + lost), rel=0.05)  # as printed


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_results_follow_the_scale_of_the_population(scale):
    scaled = {name: CASE[name] * scale for name in ("half_mating", "k", "n")}
    np.testing.assert_allclose(
        paper.threshold(GENERAL, scaled), np.array([1, scale, scale]) * paper.threshold(GENERAL), 1e-6
    )
    runs = [paper.renewal(GENERAL, params, [20], rtol=1e-4)["P"] for params in (scaled, None)]
    assert runs[0] == pytest.approx(scale * runs[1], rel=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: paper.threshold(jaxpop.models.hierarchical()), "for the two_sex model"),
        (lambda: paper.threshold(GENERAL.replace(fertility="b * t")), "depends on the time"),
        (lambda: paper.characteristic(GENERAL, None, 0, {"S": 25}), "not an equilibrium"),
        (lambda: paper.characteristic(GENERAL, {"b": 5}, 0), "no equilibrium"),
        (lambda: paper.renewal(GENERAL, None, [2, 1]), "must rise"),
        (lambda: paper.renewal(GENERAL, None, [1], rtol=0), "rtol"),
        (lambda: paper.renewal(load_case("medfly")[0], None, [1]), "initial density"),
        (lambda: paper.profile_form(GENERAL, {"n": 0}, [1], [1]), "is empty"),
        (lambda: paper.amplitude(GENERAL), "without competition"),
        (lambda: paper.amplitude(GENERAL, BASIC | {"b": 0.3}), "R0 is not above 1"),
        (lambda: paper.amplitude(GENERAL, BASIC | {"n": 1}), "dies out"),
        (lambda: paper.joint_rates(GENERAL, None, [1]), "rates by sex"),
        (lambda: paper.threshold(BY_SEX, {"male_fraction_at_birth": 0}), "no males"),
        (lambda: paper.threshold(BY_SEX, {"male_fraction_at_birth": 1.2}), "between 0 and 1"),
        (lambda: jaxpop.models.two_sex(male_mortality=1, fertility=2), "Replace fertility with female_fertility"),
        (lambda: jaxpop.models.two_sex(male_mortality=1, density=2), "Replace density with males and females"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
