"""Windows, seasons and pulses in time. With rates free of age, P(t) = P(0) exp(∫ (fertility − mortality) dt)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import extended, load_case

import jaxpop
from jaxpop.core.timeline import piece_ends, timeline, untie_times

YEARS = np.arange(11.0)


def harvested(hazard, fertility=0.1, **params):
    """One individual at first, whose births balance all deaths but the hazard."""
    rates = {"growth": 1, "mortality": "0.1 + hazard", "hazard": hazard, "fertility": fertility}
    return jaxpop.models.custom(params, variable="a", end=200, initial={"density": "0.1 * (a < 10)"}, **rates)


SEASON = harvested("where(mod(t - opens, period) < length, h, 0)", opens=0.8, period=1.0, length=0.02, h=5.0)


def exposure(t, opens=0.8, period=1.0, length=0.02, h=5.0):
    def since_opening(t):
        return jnp.floor((t - opens) / period) * length + jnp.minimum((t - opens) % period, length)

    return h * (since_opening(t) - since_opening(0.0))


@pytest.mark.parametrize(
    ("hazard", "jumps"),
    [
        ("5.3 < t < 5.3 + 1e-9", [5.3, 5.3 + 1e-9]),
        ("(t - 7)^2 < 1e-10", [7 - 1e-5, 7 + 1e-5]),
        ("t * t - 14 * t + 49 < 1e-6", [6.999, 7.001]),
        ("floor(t / 4)", [4, 8]),
        ("t - 4 * floor(t / 4) > 3.99", [3.99, 4, 7.99, 8]),
        ("cos(t) > 0.5", [math.pi / 3, 5 * math.pi / 3, 7 * math.pi / 3]),
        (jaxpop.rate("f(t % 6)", tables={"f": jaxpop.Lookup([0, 1, 2], [1, 3, 2], "step")}), [1, 2, 6, 7, 8]),
        (lambda t: jnp.sum(abs(t - np.array([2.0, 9.0])) < 1e-3), [1.999, 2.001, 8.999, 9.001]),
        (lambda t: jax.lax.cond(t > 2, lambda: jnp.where(t > 3, 1.0, 2.0), lambda: 0.0), [2, 3]),
        (jaxpop.rate(lambda t: t, time_breaks=[math.e]), [math.e]),
    ],
)
def test_jumps_are_located(hazard, jumps):
    ends, is_jump = piece_ends(harvested(hazard), {}, 10)
    np.testing.assert_allclose(ends[is_jump], jumps, rtol=1e-11)


def test_a_season_is_located_over_thousands_of_periods():
    ends, is_jump = piece_ends(harvested("sin(2 * pi * t) > 0.9"), {}, 5000)
    opens = math.asin(0.9) / (2 * math.pi)
    assert is_jump.all()
    np.testing.assert_allclose(ends, np.add.outer(np.arange(5000), [opens, 0.5 - opens]).ravel(), rtol=1e-13)


@pytest.mark.parametrize(
    "hazard",
    [
        "exp(t) + 1e-3 * exp(-((t - 5.3) / 0.002)^2)",
        "exp(-((t - 5.3) / 0.002)^2 - (a - 30)^2)",
        "1 / (1 + P + ((t - 5.3) / 0.002)^2)",
        "exp(-(t * t - 10.6 * t + 28.09) / 0.002^2)",
        "1 / (exp((t - 5.3) / 0.002) + exp((5.3 - t) / 0.002))^2",
        "where(t > 5.3, exp((5.3 - t) / 0.001), 0)",
        "(t > 5.3 and a < 3) * exp((5.3 - t) / 0.001) + t / (1 + t)",
        "min(1, exp((5.3 - t) / 0.001))",
        "tanh((t - 5.299) / 0.001) - tanh((t - 5.301) / 0.001)",
        lambda t: jax.lax.fori_loop(0, 2, lambda k, total: total + jnp.exp(-(((t - 5.3 * k) / 0.002) ** 2)), 0.0),
    ],
)
def test_a_narrow_pulse_is_cut_into_pieces(hazard):
    ends, _ = piece_ends(harvested(hazard), {}, 10)
    assert 2 <= np.sum(abs(ends - 5.3) < 0.01) <= 12 and ends.size < 60


@pytest.mark.parametrize("hazard", ["0.1", "0.01 * t * P"])
def test_constant_and_linear_rates_add_nothing(hazard):
    assert timeline(harvested(hazard), {}, jnp.ones(1)) is None


@pytest.mark.parametrize(
    "name", ["hard_smooth_die_off", *extended("hard_short_cull", "hard_hunting_week", "hard_open_season")]
)
def test_short_events_are_simulated(name):
    model, known = load_case(name)
    exact = np.array(known["simulate"]["P"])
    run = jaxpop.simulate(model, None, YEARS if exact.size > 2 else [0, 20], totals=["P"])
    assert abs(run["P"] - exact).max() < 1e-4 * exact.max()


@pytest.mark.parametrize("engine", ["galerkin", *extended("cohorts")])
def test_a_season_in_a_python_rate(engine):
    model = harvested(lambda t: jnp.where((t - 0.8) % 1 < 7 / 365, 0.1 * 365 / 7, 0))
    run = jaxpop.simulate(model, None, YEARS, totals=["P"], engine=engine)
    np.testing.assert_allclose(run["P"], np.exp(-0.1 * YEARS), atol=1e-4)


@pytest.mark.extended
def test_each_point_of_a_sweep_has_its_own_season_and_derivatives():
    """The first point opens its season on every output time."""
    points = {"opens": [0.0, 0.31, 0.99], "period": [1.0, 0.173, 2.7], "length": [0.02, 0.001, 0.3]}
    times, wrt = np.array([0, 3, 7, 9.01]), list(points)
    result = jaxpop.sweep(SEASON, pd.DataFrame(points), outputs=["trajectory"], times=times, totals=["P"], wrt=wrt)
    assert not result["status"].any()
    for index, values in enumerate(zip(*points.values(), strict=True)):
        # Where a season opens at time 0, the derivative is that of a later opening.
        exact, slopes = jax.value_and_grad(lambda own: jnp.exp(-exposure(9.01, *own)))(np.add(values, [1e-12, 0, 0]))
        assert result["P"][index, -1] == pytest.approx(float(exact), abs=1e-4)
        np.testing.assert_allclose(result["P_sensitivity"][index, -1], slopes, rtol=2e-3, atol=1e-4)


@pytest.mark.extended
@pytest.mark.parametrize("engine", ["galerkin", "cohorts"])
def test_the_gradient_by_a_switching_time_on_an_output_time_and_on_another_jump(engine):
    model = harvested("where(t > start, 0.3, 0)", fertility="0.1 + 0.02 * floor(t / 5)", start=5.0)

    def last(start):
        return jaxpop.simulate(model, {"start": start}, YEARS, totals=["P"], engine=engine)["P"][-1]

    assert jax.jit(jax.grad(last))(5.0) == pytest.approx(0.3 * math.exp(0.1 - 1.5), rel=1e-3)


def test_the_time_of_a_jump_has_second_derivatives():
    model = harvested("sin(t) > level", level=0.5)

    def opening(level):
        return timeline(model, {"level": level}, jnp.array([2.0])).pieces(4)[0][0]

    assert jax.jit(jax.hessian(opening))(0.5) == pytest.approx(0.5 / 0.75**1.5, rel=1e-9)


def test_a_tie_that_is_not_parted_gives_nan():
    model = harvested("t > start", start=1.0)

    def opening(start):
        return timeline(model, {"start": start}, jnp.array([1.0, 2.0])).pieces(4)[0][0]

    slope = jax.jit(jax.grad(opening))
    assert slope(0.5) == 1 and np.isnan(slope(1.0))


def test_a_jump_hidden_in_a_loop_earns_a_warning_when_differentiated():
    model = harvested(lambda t, lag: jax.lax.fori_loop(0, 3, lambda k, total: total + (t > lag + k), 0.0), lag=0.5)
    with pytest.warns(jaxpop.ModelWarning, match="declare the jump"):
        jax.eval_shape(jax.grad(lambda lag: untie_times(model, {"lag": lag}, jnp.array(5.0))["lag"]), 0.5)


@pytest.mark.extended
def test_the_stepper_meets_windows_and_pulses():
    model = harvested("where(t % 1 > 0.99, 10, 0) + exp(-((t - 2.3) / 0.01)^2) / (0.01 * sqrt(pi))")
    init, step, totals = jaxpop.stepper(model)
    state = init()
    while state.time < 3:
        state = step(state, None, 3.0)
    assert state.steps < 300 and totals(state)["P"] == pytest.approx(math.exp(-1.3), rel=1e-3)


def test_an_output_time_cuts_the_length_that_refining_divides():
    pieces = timeline(harvested("t > 1"), {}, jnp.array([1.01, 5.0]))
    lengths = [
        pieces.next_stop(pieces.start(), jnp.array(t), *ends)[2] for t, ends in ((1.0, (1.01, 0)), (2.0, (5.0, 1.01)))
    ]
    np.testing.assert_allclose(lengths, [0.01, 3.99])
