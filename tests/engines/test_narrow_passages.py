"""What two runs could both step over: a peak in a total, a window that moves with age, and founders that only a sweep
or a traced parameter makes narrow."""

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import extended
from scipy.integrate import quad
from scipy.special import erfc

import jaxpop

TIMES = np.array([0, 5.0, 10])


def ageing(params, mortality, fertility=0, density="where(a < 10, 0.1, 0)"):
    return jaxpop.models.custom(
        params, variable="a", end=40, growth=1, mortality=mortality, fertility=fertility, initial={"density": density}
    )


@pytest.mark.parametrize("engine", ["galerkin", *extended("cohorts")])
def test_a_narrow_peak_of_mortality_at_one_density_delays_growth(engine):
    model = ageing({"K": 3, "w": 0.1, "m": 0.28}, "m * exp(-((P - K) / w)^2)", 0.3)
    rng = np.random.default_rng(0)
    draws = pd.DataFrame(
        {"K": rng.uniform(6, 12, 24), "w": np.geomspace(0.002, 0.1, 24), "m": rng.uniform(0, 0.28, 24)}
    )

    def delay(centre, width, most):
        def slowing(x):
            return width * (1 / (0.3 - most * np.exp(-(x**2))) - 1 / 0.3) / (centre + width * x)

        return quad(slowing, -7, 7, points=[0])[0]

    exact = [np.exp(0.3 * (10 - delay(*row))) for row in draws.values]
    result = jaxpop.sweep(model, draws, outputs=["trajectory"], times=TIMES, totals=["P"], engine=engine)
    np.testing.assert_allclose(result["P"][:, -1], exact, rtol=1e-4)


def test_a_cull_of_one_narrow_year_class():
    model = ageing({"w": 0.002}, "0.5 * (-4 < t - a < -4 + w)")
    exact = 1 - 0.1 * 0.002 * -np.expm1(-0.5 * TIMES)
    np.testing.assert_allclose(jaxpop.simulate(model, None, TIMES, totals=["P"])["P"], exact, rtol=1e-5)


@pytest.mark.parametrize(
    "bell",
    [
        "exp(-((L - 7.3) / w)^2) / (w * sqrt(pi))",
        *extended(lambda L, w: 2 / (np.pi * w * (1 + ((L - 7.3) / w) ** 2) ** 2)),
    ],
    ids=["formula", "function"],
)
def test_founders_who_all_meet_a_narrow_peak_in_a_state_at_once(bell):
    model = jaxpop.models.custom(
        {"w": 0.002},
        variable="a",
        end=40,
        growth=1,
        mortality=bell,
        fertility=0,
        states={"L": {"birth": 0, "change": 1}},
        initial={"density": "where(a < 10, 0.1, 0)", "L": 0},
    )
    np.testing.assert_allclose(jaxpop.simulate(model, None, TIMES, totals=["P"])["P"], [1, 1, np.exp(-1)], atol=1e-4)


@pytest.mark.extended
def test_a_peak_of_mortality_at_an_age_that_a_total_moves():
    model = ageing({"w": 0.03}, "0.3 * exp(-((a - 12 - 1e-9 * P) / w)^2) / (w * sqrt(pi))")
    ages = np.linspace(0, 10, 20_001)
    exact = [np.trapezoid(0.1 * np.exp(-0.15 * erfc((12 - ages - time) / 0.03)), ages) for time in TIMES]
    result = jaxpop.simulate(model, None, TIMES, totals=["P"])
    np.testing.assert_allclose(result["P"], exact, atol=1e-4)


def with_a_year_class():
    return ageing({"at": 7.0, "w": 1.0}, 0.1, density="exp(-a) + exp(-((a - at) / w)^2) / (w * sqrt(pi))")


@pytest.mark.extended
def test_founders_that_are_narrow_at_no_pilot_point():
    rng = np.random.default_rng(0)
    draws = pd.DataFrame({"at": rng.uniform(7, 9, 200), "w": rng.uniform(0.8, 1, 200)})
    draws.loc[0] = 90, 0.001  # the narrowest, which a pilot takes, lies outside the range
    draws.loc[77] = 7.77, 0.008
    result = jaxpop.sweep(with_a_year_class(), draws, outputs=["trajectory"], times=TIMES, totals=["P"])
    np.testing.assert_allclose(result["P"][1:], np.tile(2 * np.exp(-0.1 * TIMES), (199, 1)), atol=2e-4)


@pytest.mark.extended
def test_founders_that_a_traced_parameter_makes_narrow_are_flagged():
    model = with_a_year_class()
    run = jax.jit(lambda w: jaxpop.simulate(model, {"w": w}, TIMES, totals=["P"]))
    np.testing.assert_allclose(run(0.9)["P"], 2 * np.exp(-0.1 * TIMES), atol=2e-4)
    assert run(0.008).status == jaxpop.Status.NEEDS_COHORTS


@pytest.mark.extended
def test_a_narrow_peak_of_mortality_holds_the_population_for_good():
    model = ageing({"w": 0.005}, "0.1 + 0.5 * exp(-((P - 3) / w)^2)", 0.3)
    assert jaxpop.fate(model, None, 100).kind in ("steady", "undecided")
    assert jaxpop.simulate(model, None, [20.0], totals=["P"])["P"][0] == pytest.approx(
        3 - 0.005 * np.log(2.5) ** 0.5, 1e-4
    )
