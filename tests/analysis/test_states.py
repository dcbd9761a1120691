"""Individuals with states: against closed forms, reference cases, and the same models written without states."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import extended, load_case
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.special import lambertw
from test_reference_cases import compare

import jaxpop
from jaxpop import SolverError, Stage
from jaxpop.models import custom

PARAMS = {"K": 3, "b": 0.3, "mu": 0.3, "m": 2.0, "slow": 0.5}
WORLD = {"environment": {"R": "K - R - 0.01 * feeding * surface"}, "feeding": "R / (1 + R)"}
FED = WORLD | {"integrals": {"surface": "s^2"}, "initial": {"R": 3}}
GROWTH, YOUNG, BREEDING = "feeding * (1 - s / 8)", "mu + 0.1 / (1 + R) + 0.001 * P", "b * feeding * s^2"

# The same consumers, who leave at the size 6: by size, and by age in two stages that hand their size on.
BY_SIZE = custom(
    PARAMS,
    start=1,
    end=6,
    growth=f"{GROWTH} * where(s < m, 1, slow)",
    mortality=f"where(s < m, {YOUNG}, mu)",
    fertility=f"where(s >= m, {BREEDING}, 0)",
    **FED,
)
IN_STAGES = custom(
    PARAMS,
    states={"s": {"birth": 1, "change": GROWTH}},
    stages={
        "young": Stage("a", mortality=YOUNG, until="s >= m"),
        "old": Stage(
            "a",
            mortality="mu",
            fertility=BREEDING,
            inflow="young",
            until="s > 6",
            states={"s": {"change": f"slow * {GROWTH}"}},
        ),
    },
    **FED,
)
# A state relaxes from 0 to 1, and breeding starts as it passes m: at the age −log(1 − m) / k.
RIPENING = custom(
    {"k": 1.0, "m": 0.5, "b": 2.0, "mu": 0.4},
    variable="a",
    states={"y": {"birth": 0, "change": "k * (1 - y)"}},
    mortality="mu",
    fertility="b * (y >= m) / (1 + P)",
)


def ripening_offspring(k=1.0, m=0.5, b=2.0, mu=0.4):
    return b / mu * (1 - m) ** (mu / k)


def assert_same_spectra(one, other, rtol=1e-7):
    for got, want in zip([one.extinction, *one.equilibria], [other.extinction, *other.equilibria], strict=True):
        assert {name: got.totals[name] for name in want.totals} == pytest.approx(want.totals, rel=rtol)
        assert got.stable == want.stable and want.roots.size
        np.testing.assert_allclose(got.roots[:2], want.roots[:2], rtol=20 * rtol)


@pytest.mark.parametrize("name", ["states_deb_resource", *extended("states_deb_ageing")])
def test_reference_cases(name):
    model, known = load_case(name)
    compare(jaxpop.analyze(model), known["analyze"])


def test_a_threshold_is_exact_from_slow_states_to_stiff_ones():
    random = np.random.default_rng(0)
    for k in 10.0 ** np.linspace(-1.5, 8, 12):
        params = {"k": k, "m": random.uniform(0.05, 0.95), "mu": random.uniform(0.1, 0.5)}
        assert jaxpop.reproduction_number(RIPENING, params) == pytest.approx(ripening_offspring(**params), rel=1e-7)
    assert jaxpop.reproduction_number(RIPENING, {"m": 1.0001}) == 0
    assert jaxpop.reproduction_number(RIPENING, {"m": -1}) == pytest.approx(5)
    assert jaxpop.reproduction_number(RIPENING, {"mu": 0}) == math.inf


def test_life_history_and_distributions():
    ages, offspring = np.array([0, 0.5, 1, 6]), ripening_offspring()
    history = jaxpop.life_history(RIPENING, None, ages, equilibrium=-1)
    np.testing.assert_allclose(history["y"], 1 - np.exp(-ages), atol=1e-8)
    np.testing.assert_allclose(history["survival"], np.exp(-0.4 * ages), rtol=1e-8)
    np.testing.assert_allclose(history["fertility"], 2 * (ages > math.log(2)) / offspring, rtol=1e-7)
    np.testing.assert_allclose(history.events["density"], [math.log(2)])
    births, y = 0.4 * (offspring - 1), np.array([0, 0.3, 0.9])
    np.testing.assert_allclose(
        history.counts("y", [*y, np.inf]), -np.diff([*(1 - y) ** 0.4, 0]) * births / 0.4, rtol=1e-6
    )
    found = jaxpop.equilibrium_profiles(RIPENING, None, {"y": [-1, *y], "density": ages})
    np.testing.assert_allclose(found["y"][0], [0, *(births * (1 - y) ** -0.6)], rtol=1e-6)
    np.testing.assert_allclose(found["density"][0], births * np.exp(-0.4 * ages), rtol=1e-6)

    empty = jaxpop.life_history(RIPENING)
    assert empty["fertility"][-1] == pytest.approx(2) and 1e-4 < empty["survival"][-1] < 1e-2
    assert [ax.get_ylabel() for ax in jaxpop.plot.life_history(empty).axes] == ["y", "survival", "fertility"]


def test_invasion_fitness():
    mutants = np.array([0.2, 0.7])
    expected = ripening_offspring(m=mutants) / ripening_offspring()
    np.testing.assert_allclose(jaxpop.invasion_fitness(RIPENING, None, {"m": mutants}), expected, rtol=1e-7)
    assert jaxpop.selection_gradient(RIPENING, None, "m") == pytest.approx(-0.8)


@pytest.mark.extended
def test_size_as_a_state_gives_the_same_results_and_roots():
    assert_same_spectra(jaxpop.stability(IN_STAGES, roots=2), jaxpop.stability(BY_SIZE, roots=2))
    sizes = [0.5, 1, 1.5, 3]
    for profile in (jaxpop.stable_profile, jaxpop.reproductive_value):
        np.testing.assert_allclose(
            profile(IN_STAGES, None, {"s": sizes})["s"], profile(BY_SIZE, None, sizes)["density"], rtol=1e-6
        )


@pytest.mark.extended
def test_a_size_threshold_that_moves_is_the_limit_of_a_smooth_step():
    def model(young):
        rates = {"growth": GROWTH, "mortality": "mu + 0.1 * young", "fertility": f"(1 - young) * {BREEDING}"}
        return custom(
            PARAMS, start=1, end=6, gap="s - m * (1 + 0.001 * P) / (0.3 + feeding)", young=young, **rates, **FED
        )

    sharp, smooth = (jaxpop.stability(model(young), roots=2) for young in ("gap < 0", "(1 - tanh(gap / 0.003)) / 2"))
    assert_same_spectra(sharp, smooth, rtol=1e-6)


@pytest.mark.extended
def test_a_perturbed_run_decays_at_the_leading_root():
    model, _ = load_case("states_deb_resource")
    run = np.asarray(jaxpop.simulate(model, None, np.arange(40, 100, 1.0), rtol=1e-7, totals=["R"])["R"])
    # The matrix pencil method: each window of a sum of damped oscillations is a linear map of the one before.
    windows = np.linalg.svd(np.lib.stride_tricks.sliding_window_view(np.diff(run), 25))[2][:7].T
    measured = np.log(np.linalg.eigvals(np.linalg.lstsq(windows[:-1], windows[1:])[0]).astype(complex))
    root = jaxpop.stability(model, roots=1).equilibria[0].roots[0]
    assert abs(measured - root).min() < 0.005 * abs(root.real) and measured.real.max() < 0.995 * root.real


@pytest.mark.extended
def test_transformations_to_the_second_order():
    def offspring(m):
        return jaxpop.reproduction_number(RIPENING, {"m": m, "k": 2 * m})

    def exact(m):
        return ripening_offspring(m=m, k=2 * m)

    m = jnp.array([0.2, 0.6])
    for transform in (jax.grad, lambda f: jax.jacfwd(jax.grad(f))):
        np.testing.assert_allclose(jax.jit(jax.vmap(transform(offspring)))(m), jax.vmap(transform(exact))(m), rtol=1e-6)


@pytest.mark.extended
def test_a_sweep_with_stability_and_derivatives():
    grid = {"m": np.linspace(0.1, 0.97, 12), "k": [0.5, 1, 1e4]}
    result = jaxpop.sweep(RIPENING, grid, outputs=["R0", "equilibria", "stability"], wrt=["m"])
    offspring = ripening_offspring(m=result["m"], k=result["k"])
    exists, total = offspring > 1, result.isel(equilibrium=0, wrt=0)
    assert (result["status"] == 0).all() and not exists.all()
    np.testing.assert_allclose(result["R0"], offspring, rtol=5e-7)
    np.testing.assert_allclose(total["equilibrium_P"], (offspring - 1).where(exists), rtol=2e-6)
    slope = -offspring * 0.4 / result["k"] / (1 - result["m"])
    np.testing.assert_allclose(total["equilibrium_P_sensitivity"], slope.where(exists), rtol=1e-5)
    assert (total["equilibrium_stable"] == 1).equals(exists.assign_coords(total.coords))
    np.testing.assert_array_equal(result["extinction_stable"], ~exists)


@pytest.mark.extended
def test_several_states_at_birth():
    def model(newborns):
        states = {"y": {"change": "1 - y"}}
        return custom(
            {"top": 0.4}, variable="a", states=states, newborns=newborns, mortality=0.4, fertility="2 * (y >= 0.5)"
        )

    def offspring(y):
        return 5 * min(0.5 / (1 - y), 1) ** 0.4

    listed = model([{"share": 0.3, "y": 0.1}, {"share": 0.7, "y": "2 * top"}])
    assert jaxpop.reproduction_number(listed) == pytest.approx(0.3 * offspring(0.1) + 0.7 * offspring(0.8), rel=1e-8)
    spread = model({"y": {"range": [0, "top"], "density": "exp(-y)", "nodes": 5}})
    mean = quad(lambda y: offspring(y) * math.exp(-y), 0, 0.4)[0] / -math.expm1(-0.4)
    assert jaxpop.reproduction_number(spread) == pytest.approx(mean, rel=1e-7)


@pytest.mark.extended
def test_the_derivative_by_a_break_that_a_python_rate_declares():
    growth = jaxpop.rate(lambda s, E, m: jnp.where(s < m, 1, 0.5) * E / (1 + E), breaks=["m"])
    reserve = {"E": {"birth": 1, "change": lambda s, E: 0.3 * (s - E)}}
    model = custom({"m": 2.0}, start=1, end=5, states=reserve, growth=growth, mortality=0.1, fertility="E * (s > 3)")

    def offspring(m):
        """Along size, in which the breaks are known."""
        values = [1, 0, 0]
        for ends, factor, breeds in [((1, m), 1, 0), ((m, 3), 0.5, 0), ((3, 5), 0.5, 1)]:

            def slopes(s, y, factor=factor, breeds=breeds):
                return np.array([0.3 * (s - y[0]), 0.1, breeds * y[0] * math.exp(-y[1])]) * (1 + y[0]) / (factor * y[0])

            values = solve_ivp(slopes, ends, values, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        return values[2]

    report = jaxpop.analyze(model)
    assert report["R0"] == pytest.approx(offspring(2), rel=1e-8)
    assert report["sensitivity"]["R0"]["m"] == pytest.approx((offspring(2.0001) - offspring(1.9999)) / 2e-4, rel=1e-6)


@pytest.mark.extended
def test_brief_episodes_of_a_life_are_not_missed():
    # The hump y = a exp(−a) only just passes its threshold, and z gains all that it has within a narrow bell of w.
    model = custom(
        {"top": math.exp(-1) * (1 - 1e-5), "width": 1e-4},
        variable="a",
        states={
            "y": {"birth": 0, "change": "exp(-a) - y"},
            "w": {"birth": 0, "change": 1},
            "z": {"birth": 0, "change": "exp(-(w - 3)^2 / width^2) / (width * sqrt(pi))"},
        },
        mortality=0.1,
        fertility="1000 * (y > top) + z",
    )
    opens, closes = (-lambertw(-model.params["top"], branch).real for branch in (0, -1))
    expected = 1e4 * (math.exp(-opens / 10) - math.exp(-closes / 10)) + 10 * math.exp(-0.3)
    assert jaxpop.reproduction_number(model) == pytest.approx(expected, rel=2e-5)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"birth": 1, "change": "y^2"}, "states.y.change: y or its rate of change blows up at age 1,"),
        ({"birth": 1, "change": "-sqrt(y - 0.5) - 0.1"}, "states.y.change: the value is NaN at age 0.99"),
        ({"birth": 0, "change": "where(y < 1, 1, -1)"}, "again and again.*tanh"),
    ],
)
def test_a_life_that_cannot_be_followed_is_explained(state, message):
    with pytest.raises(SolverError, match=message):
        jaxpop.reproduction_number(custom({}, variable="a", states={"y": state}, mortality=0.1, fertility="y"))


@pytest.mark.extended
def test_a_threshold_that_crowding_can_lower_to_the_size_at_birth():
    stages = {
        "young": Stage("a", mortality=0.1, until="w >= 2 / (1 + young)"),
        "old": Stage("a", mortality=1, fertility="b * w", inflow="young", states={"w": {"change": 0}}),
    }
    model = custom({"b": 1.5}, states={"w": {"birth": 0.5, "change": 1}}, stages=stages)
    ripe = brentq(lambda w: 1.5 * w * math.exp(-0.1 * (w - 0.5)) - 1, 0.5, 2)
    found = jaxpop.equilibria(model)
    assert found.count == 1 and found["young"][0] == pytest.approx(2 / ripe - 1, rel=1e-7)
    assert jaxpop.equilibria(model, {"b": 3}).count == 0  # even those who breed at birth replace themselves


@pytest.mark.extended
def test_a_diagram_takes_its_seeds_from_one_batched_search(monkeypatch):
    monkeypatch.setattr("jaxpop.analysis.bifurcation.branches.on_host", None)
    (point,) = jaxpop.bifurcate(RIPENING, None, "b", (0, 2), samples=9).points
    assert point.type == "branch" and point.parameter == pytest.approx(1 / ripening_offspring(b=1), rel=1e-7)
