"""Invasion analysis against closed forms and against integration of the mutant's life as an ODE."""

import math
from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpop
from jaxpop import (
    InputError,
    ModelWarning,
    SolverError,
    Stage,
    invasion_fitness,
    selection_gradient,
    singular_strategies,
)
from jaxpop.analysis.evolution.strategies import _sign_change
from jaxpop.models import custom
from jaxpop.models.catalogue import TEMPLATES

# Adults breed at b T from age T. `gain` acts on the birth law alone; `tilt` makes the best x follow the residents.
MATURING = custom(
    {"T": 1.0, "b": 4.0, "m": 0.5, "gain": 1.0, "x": 0.0, "tilt": 0.0, "cost": 0.0, "prime": -1.0, "inflow": 0.0},
    variable="a",
    growth=1,
    mortality="m",
    fertility="where(a >= T, b * T, 0) * where(a < prime, 0.1, 1) * exp(-cost * x^2 + tilt * x * X / P)",
    integrals={"X": "x"},
    births="gain * offspring / (1 + P)",
    immigration="inflow",
)


def test_fitness_is_relative_lifetime_output_times_the_direct_effect():
    rng = np.random.default_rng(1)
    T, m, gain = rng.uniform(0.2, 4, 5), rng.uniform(0.45, 2, 5), rng.uniform(0.5, 2, 5)
    exact = gain * (T * np.exp(-m * T) / m) / (math.exp(-0.5) / 0.5)
    np.testing.assert_allclose(invasion_fitness(MATURING, None, {"T": T, "m": m, "gain": gain}), exact, rtol=1e-8)
    assert invasion_fitness(MATURING, None, {}) == pytest.approx(1, abs=1e-9)
    assert invasion_fitness(MATURING, None, {"b": 0}) == 0


def test_gradient_moves_the_mutants_break():
    gradient = selection_gradient(MATURING, {"T": 1.5}, ["T", "b", "m", "gain"])
    assert gradient == pytest.approx({"T": 1 / 1.5 - 0.5, "b": 1 / 4, "m": -1.5 - 2, "gain": 1}, rel=1e-8)


def test_the_best_age_at_maturity_is_the_life_expectancy():
    # No resident exists at the upper end of the range.
    (best,) = singular_strategies(MATURING, None, "T", (1.99, 9), samples=2)
    assert best.value == pytest.approx(2, rel=1e-8)
    assert best.evolutionarily_stable is True and best.convergence_stable is True
    assert best.curvature == pytest.approx(-1 / 4, rel=1e-5)
    assert best.totals["P"] == pytest.approx(16 / math.e - 1)
    assert singular_strategies(MATURING, None, "T", (1, 1.5), samples=2) == []


@pytest.mark.parametrize(("cost", "tilt"), [(1, 0), (-1, -3), (1, 3), (0, 1)])
def test_every_kind_of_singular_strategy(cost, tilt):
    # log fitness = cost (x² − y²) + tilt x (y − x), for a mutant y among residents x.
    (found,) = singular_strategies(MATURING, {"cost": cost, "tilt": tilt}, "x", (-0.3, 0.4), samples=2)
    assert found.value == pytest.approx(0, abs=1e-8)
    assert found.evolutionarily_stable is (cost > 0 if cost else None)
    assert found.convergence_stable is (tilt < 2 * cost)
    assert found.curvature == pytest.approx(-2 * cost, abs=1e-5)


def test_a_leap_in_selection_is_bracketed_from_both_sides():
    """`singular_strategies` compares the residents at these two points, to tell a leap between branches."""
    root, beyond = _sign_change(lambda x: 1.0 if x < 0.3 else -2.0, 0.0, 1.0, 1e-9)
    assert min(root, beyond) < 0.3 <= max(root, beyond) and abs(root - beyond) < 3e-9


def test_a_corner_is_announced_and_can_be_a_strategy():
    with pytest.warns(ModelWarning, match="corner at T = 2.2"):
        selection_gradient(MATURING, {"prime": 2.2, "T": 2.2}, "T")
    (corner,) = singular_strategies(MATURING, {"prime": 2.2}, "T", (2.2 - 3e-9, 2.2 + 5e-9), samples=2)
    # Selection is 1/T − 0.05 > 0 just before the prime of life, and 1/T − 0.5 < 0 after it.
    assert corner.value == pytest.approx(2.2, abs=3e-9)
    assert corner.evolutionarily_stable and corner.convergence_stable and math.isnan(corner.curvature)


HIERARCHY = TEMPLATES["hierarchical"].build(
    {"alpha": 0.3, "max_size": 4.0, "T": 1.0, "v": 1.0},
    {
        "growth": "v * where(s < T, 1, 0.4)",
        "mortality": "0.2 + 0.05 * E",
        "harvest": "0.01 * s",
        "fertility": "where(s >= T, 3 * s / (1 + 0.1 * E), 0)",
    },
    {},
)


def ranked_output(births, total, mutant):
    """Lifetime offspring from the ODEs of resident and mutant together, one smooth piece at a time."""
    own = HIERARCHY.params | mutant

    def change(s, y, middle):
        flux, below, alive, _ = y
        speed = (1 if middle < 1 else 0.4) if middle < 4 else math.inf
        own_speed = own["v"] * (1 if middle < own["T"] else 0.4)
        felt, own_felt = (total - (1 - alpha) * below for alpha in (0.3, own["alpha"]))
        fertility = 3 * s / (1 + 0.1 * own_felt) * (own["T"] < middle < own["max_size"])
        base = 0.2 + 0.01 * s
        rates = [-(base + 0.05 * felt) * flux, flux, -(base + 0.05 * own_felt) * alive, fertility * alive]
        return np.array(rates) / [speed, speed, own_speed, own_speed]

    y, edges = [births, 0, 1, 0], np.unique([0, 1, 4, own["T"], own["max_size"]])
    for left, right in pairwise(edges):
        y = solve_ivp(change, (left, right), y, "DOP853", args=((left + right) / 2,), rtol=1e-12, atol=1e-14).y[:, -1]
    return y[-1]


@pytest.mark.extended
def test_a_mutant_is_ranked_among_the_residents():
    found = jaxpop.equilibria(HIERARCHY)
    resident = float(found.births[0]), float(found["P"][0])
    for mutant in [{}, {"T": 1.002}, {"T": 0.4, "v": 1.7}, {"max_size": 5.0, "v": 3.0}, {"alpha": 0.6}]:
        assert invasion_fitness(HIERARCHY, None, mutant) == pytest.approx(ranked_output(*resident, mutant), rel=1e-8)
    for trait, slope in selection_gradient(HIERARCHY, None, ["T", "v", "max_size"]).items():
        sides = [ranked_output(*resident, {trait: HIERARCHY.params[trait] + step}) for step in (-1e-6, 1e-6)]
        assert slope == pytest.approx((sides[1] - sides[0]) / 2e-6, rel=1e-5)


def test_growth_that_stalls_in_the_residents_environment():
    model = custom(
        {"k": 1.0, "b": 0.75, "mu": 0.1, "r": 0.5},
        end=1,
        integrals={"surface": "s^2"},
        environment={"S": "r * (3 - S) - S / (1 + S) * surface"},
        initial={"S": 2},
        growth="k * (S / (1 + S) - s)",
        mortality="mu",
        fertility="b * s^2 * S / (1 + S)",
    )

    def output(k, mu):  # the integral of (1 − exp(−k a))² exp(−mu a)
        return 2 * k**2 / (mu * (mu + k) * (mu + 2 * k))

    fitness = invasion_fitness(model, None, {"k": 0.3, "mu": 0.05})
    assert fitness == pytest.approx(output(0.3, 0.05) / output(1, 0.1), rel=1e-6)
    gradient = selection_gradient(model, None, ["k", "r"])
    assert gradient == pytest.approx({"k": 2 - 1 / 1.1 - 2 / 2.1, "r": 0}, rel=1e-6)
    with pytest.raises(SolverError, match="mutant with mu = -1"):  # its output diverges
        invasion_fitness(model, None, {"mu": -1})


def test_each_species_has_its_own_mutants():
    model = custom(
        {"T": 1.0, "m": 0.5},
        stages={
            "young": Stage("a", 0, "T", mortality="m", inflow="hares"),
            "old": Stage("a", 0, 2, mortality=1, fertility="9 * T / (1 + old)", inflow="young"),
            "others": Stage("a", 0, 3, fertility="m * 4 / (1 + others + 0.1 * old)", inflow="voles"),
        },
    )
    assert invasion_fitness(model, None, {"T": 3.0}, species="hares") == pytest.approx(3 / math.e, rel=1e-8)
    assert selection_gradient(model, None, ["T", "m"], species="voles") == pytest.approx({"T": 0, "m": 2})
    with pytest.raises(InputError, match="several species"):
        invasion_fitness(model, None, {})
    # By rising P, the first equilibrium holds voles alone.
    with pytest.raises(InputError, match=r"those with positive hares are \[1, 2\]"):
        invasion_fitness(model, None, {}, species="hares", equilibrium=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: invasion_fitness(MATURING, None, {"t": 1}), "Did you mean 'T'"),
        (lambda: invasion_fitness(MATURING, None, 2.0), "mutant must be a dict"),
        (lambda: invasion_fitness(MATURING, None, {"T": [1, 2], "b": [1, 2, 3]}), "broadcast"),
        (lambda: invasion_fitness(MATURING, {"b": 0.1}, {}), "no resident"),
        (lambda: invasion_fitness(MATURING, {"inflow": 1}, {}), "Remove the immigration"),
        (lambda: invasion_fitness(MATURING, None, {}, equilibrium=1), r"are \[0\]"),
        (lambda: invasion_fitness(MATURING, None, {}, species="birth"), "Did you mean 'births'"),
        (lambda: invasion_fitness(HIERARCHY, None, {"max_size": -1}), "max_size"),
        (lambda: invasion_fitness(custom({}, growth=1, mortality=1, births="P"), None, {}), "parents"),
        (lambda: jax.grad(lambda T: invasion_fitness(MATURING, None, {"T": T}))(1.0), "plain numbers"),
        (lambda: selection_gradient(MATURING, None, "gian"), "Did you mean 'gain'"),
        (lambda: singular_strategies(MATURING, None, "T", (2, 1)), "the smaller first"),
        (lambda: singular_strategies(MATURING, None, "T", (20, 30), samples=2), "no resident"),
        (lambda: singular_strategies(MATURING, None, "x", (0, 1), samples=2), "neutral"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
