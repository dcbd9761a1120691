"""R0 and the growth rate of seasonal models, against closed forms and against models that say the same otherwise."""

import jax
import numpy as np
import pytest
from conftest import extended, load_case
from pytest import approx
from scipy.optimize import brentq
from scipy.special import exprel

import jaxpop
from jaxpop import InputError, Status
from jaxpop.models import custom

YEARLY = {"period": 1}


def open_season():
    """With no age structure the growth rate is the mean of births less deaths, and R0 is the ratio of their means."""
    return custom(
        {"b": 1.5, "mu": 0.6, "catch": 2.0, "opens": 0.3, "length": 0.2, "swing": 0.8},
        variable="a",
        seasons=YEARLY,
        mortality="mu + catch * (mod(t - opens, 1) < length)",
        fertility="b * (1 + swing * cos(2 * pi * t))",
    )


OPEN_SEASON = open_season()


@pytest.mark.parametrize("name", ["seasons_birth_pulse", *extended("seasons_medfly", "seasons_deb_pulsed")])
def test_reference_cases(name):
    model, known = load_case(name)
    report, known = jaxpop.analyze(model), known["analyze"]
    assert (report["R0"], report["growth_rate"]) == approx((known["R0"], known["growth_rate"]), rel=1e-6)
    assert report["extinction_stable"] is False
    for by, slope in known.get("sensitivity", {}).get("growth_rate", {}).items():
        assert report["sensitivity"]["growth_rate"][by] == approx(slope, rel=1e-5)


def test_constant_rates_with_any_period_give_the_ordinary_results():
    rates = {"variable": "a", "mortality": "0.3 + 0.02 * a", "fertility": "where(a >= 2, b, 0)"}
    plain, seasonal = custom({"b": 1.0}, **rates), custom({"b": 1.0, "T": 1.0}, seasons={"period": "T"}, **rates)
    rng = np.random.default_rng(1)
    for period, b in zip([0.1, 1.0, 2.0, 7.7, 25.0], rng.uniform(0.3, 4, 5), strict=True):
        for result in (jaxpop.reproduction_number, jaxpop.growth_rate, jaxpop.generation_time):
            assert result(seasonal, {"b": b, "T": period}) == approx(float(result(plain, {"b": b})), rel=1e-6)


@pytest.mark.extended
def test_unstructured_populations_follow_their_mean_rates():
    for b, catch, opens, length in np.random.default_rng(2).uniform([0.5, 0, 0, 0.05], [3, 4, 1, 0.9], (6, 4)):
        params, deaths = {"b": b, "catch": catch, "opens": opens, "length": length}, 0.6 + catch * length
        assert jaxpop.growth_rate(OPEN_SEASON, params) == approx(b - deaths, abs=1e-6)
        assert jaxpop.reproduction_number(OPEN_SEASON, params) == approx(b / deaths, rel=1e-6)


@pytest.mark.extended
def test_transformations_reach_the_times_of_jumps():
    def offspring(length):
        return jaxpop.reproduction_number(OPEN_SEASON, {"length": length})

    lengths = np.array([0.1, 0.45])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(offspring)))(lengths)
    assert values == approx(1.5 / (0.6 + 2 * lengths), rel=1e-6)
    assert slopes == approx(-3 / (0.6 + 2 * lengths) ** 2, rel=1e-5)


@pytest.mark.extended
def test_a_narrowing_pulse_tends_to_the_event():
    life = {"variable": "a", "end": 6, "seasons": YEARLY, "fertility": "where(a >= 1.3, 2, 0)"}
    event = custom({}, mortality=0.3, events={"cull": {"time": 0.5, "survival": "exp(-0.2 * a)"}}, **life)
    pulse = "0.3 + 0.2 * a * exp(-((mod(t, 1) - 0.5) / width)^2) / (width * sqrt(pi))"
    smooth = custom({"width": 0.1}, mortality=pulse, **life)
    limit = float(jaxpop.growth_rate(event))
    gaps = [abs(float(jaxpop.growth_rate(smooth, {"width": each})) - limit) for each in (0.01, 0.001)]
    assert gaps[1] == approx(gaps[0] / 10, rel=0.1)  # births go on during the pulse, so the gap is of first order
    assert 0 < gaps[1] < 1e-4


@pytest.mark.extended
def test_a_cull_by_size_is_one_by_age_and_has_its_derivative():
    """Size is log(1 + age), and the season only sets when the cull comes."""

    def model(variable, threshold, **life):
        cull = {"time": 0.4, "survival": f"where({variable} > {threshold}, 0.5, 1)"}
        return custom({"limit": 0.9}, variable=variable, seasons=YEARLY, events={"cull": cull}, mortality=0.5, **life)

    by_age = model("a", "exp(limit) - 1", fertility="a")
    by_size = jaxpop.analyze(model("s", "limit", growth="exp(-s)", fertility="exp(s) - 1"))
    assert by_size["growth_rate"] == approx(float(jaxpop.growth_rate(by_age)), rel=1e-6)
    higher, lower = (jaxpop.growth_rate(by_age, {"limit": 0.9 + step}) for step in (1e-3, -1e-3))
    assert by_size["sensitivity"]["growth_rate"]["limit"] == approx(float(higher - lower) / 2e-3, rel=1e-4)


@pytest.mark.extended
def test_a_rare_population_meets_the_environment_of_an_empty_world():
    """Food decays at the rate 2 and is topped up by 1 each year, so that its mean is 1/2."""
    model = custom(
        {"b": 3.0},
        variable="a",
        seasons=YEARLY,
        environment={"R": "-2 * R - R * P"},
        events={"rain": {"time": 0.3, "set": {"R": "R + 1"}}},
        initial={"R": 5},
        mortality=1,
        fertility="b * R",
    )
    assert jaxpop.growth_rate(model) == approx(0.5, abs=1e-6)


@pytest.mark.extended
def test_a_sweep_flags_a_bad_point_and_solves_the_rest():
    model, harvests = load_case("seasons_birth_pulse")[0], np.append(np.linspace(0, 0.9, 299), 1.2)
    with pytest.warns(jaxpop.ModelWarning, match="1 of 300"):
        result = jaxpop.sweep(model, {"harvest": harvests}, outputs=["R0", "growth_rate"], wrt="harvest")
    assert result["status"][-1] == Status.INVALID_PARAMETERS
    alive, good = np.exp(-0.4) * (1 - harvests[:-1]), result.isel(harvest=slice(-1))
    assert good["R0"].values == approx(5 * alive**2 + 1.5 * alive**3, rel=1e-7)
    root = brentq(lambda x: 5 * x**2 + 1.5 * x**3 - 1, 0, 1)
    assert good["growth_rate"].values == approx(np.log(alive / root), abs=1e-7)
    assert good["growth_rate_sensitivity"].values[:, 0] == approx(-1 / (1 - harvests[:-1]), rel=1e-6)


@pytest.mark.extended
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 2e-6), ("float32", 1e-3)])
def test_a_map_reaches_the_ends_of_its_ranges(precision, tolerance):
    grid = {"b": [0, 0.3, 1.5, 6], "length": np.linspace(0, 1, 11), "opens": [0, 0.5, 1], "catch": [0, 8]}
    result = jaxpop.sweep(OPEN_SEASON, grid, outputs=["R0", "growth_rate"], precision=precision)
    deaths, living = 0.6 + result["catch"] * result["length"], result["b"] > 0
    assert (result["status"] == 0).all()
    assert (abs(result["R0"] * deaths - result["b"]) <= tolerance * result["b"]).all()
    assert (abs(result["growth_rate"] - result["b"] + deaths) <= tolerance * result["b"]).where(living, True).all()
    assert result["growth_rate"].sel(b=0).isnull().all()


def test_growth_rates_that_start_from_poor_guesses_keep_their_digits():
    """The rates bend sharply between anchors, and pass through 0, where the generation time is 0/0."""
    model = custom({"x": 0.0}, variable="a", seasons=YEARLY, mortality=1, fertility="exp(sin(x)) * (1 + cos(2*pi*t))")
    x = np.append(np.linspace(-12, 12, 400), [0, 1e-7, 1e-5, 1e-3])
    result = jaxpop.sweep(model, {"x": x}, outputs=["growth_rate", "generation_time"])
    assert result["growth_rate"].values == approx(np.expm1(np.sin(x)), abs=1e-6)
    assert result["generation_time"].values == approx(1 / exprel(np.sin(x)), rel=1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mortality": "1 + sin(t)"}, r"rates.mortality: this does not repeat with seasons.period = 1. .*mod\(t, 1"),
        ({"mortality": "where(t > 40, 2, 1)"}, "rates.mortality: this does not repeat"),
        ({"mortality": "1 + cos(angle)", "angle": "6 * t"}, "rates.angle: this does not repeat"),
        ({"events": {"cull": {"time": 0.5, "survival": 1.2}}}, "events.cull.survival: the value is 1.2, .* 0 and 1"),
        ({"events": {"cull": {"time": 0.5, "survival": "1 - a / 4"}}}, "events.cull.survival: the value is -0.2"),
        ({"events": {"brood": {"time": 0.5, "offspring": "a - 1"}}}, "events.brood.offspring: .* cannot be negative"),
    ],
)
def test_refusals_name_the_key(given, message):
    with pytest.raises(InputError, match=message):
        jaxpop.growth_rate(custom({}, variable="a", end=5, seasons=YEARLY, **{"mortality": 1, "fertility": 2} | given))


@pytest.mark.extended
def test_a_survival_that_leaves_its_range_with_a_state_is_refused():
    events = {"winter": {"time": 0.5, "offspring": 2, "survival": "fat"}}
    states = {"fat": {"birth": 0.2, "change": 0.3}}
    with pytest.raises(InputError, match=r"events.winter.survival: .* between 0 and 1"):
        jaxpop.growth_rate(custom({}, variable="a", end=5, seasons=YEARLY, events=events, states=states, mortality=0.1))


def test_a_seasonal_model_has_no_equilibria():
    with pytest.raises(InputError, match=r"seasons: .* cycles"):
        jaxpop.equilibria(OPEN_SEASON)
