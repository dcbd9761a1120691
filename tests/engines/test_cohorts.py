"""The cohort engine against closed forms: jumps, states, stages, events, singular rates, and derivatives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import extended
from scipy.integrate import quad, solve_ivp
from scipy.special import erf

import jaxpop
from jaxpop import Hierarchy, InputError, SolverError, Stage
from jaxpop.engines import accuracy
from jaxpop.engines.simulation import make_job
from jaxpop.models import custom

TIMES = np.linspace(0, 6, 7)


def assert_close(found, exact, rtol=1e-4):
    np.testing.assert_allclose(found, exact, rtol=0, atol=rtol * np.abs(exact).max())


def differentiated(model, times, wrt, totals=("P",), rtol=1e-4, **params):
    """Totals, and their derivatives as (time, wrt), to a tolerance."""
    job = make_job(model, times, totals, rtol, "cohorts")._replace(wrt=tuple(wrt))
    values = {name: np.asarray(value, float) for name, value in (model.params | params).items()}
    run, slopes = accuracy.converge(job, values, rtol, ["cohorts"]).solution
    assert not run.status.any()
    return {name: total[:, 0] for name, total in run.totals.items()}, {name: own[:, 0] for name, own in slopes.items()}


def slopes_of(exact, values, names):
    """Central differences of a closed form."""
    moved = [[exact(**values | {name: values[name] + step}) for step in (1e-6, -1e-6)] for name in names]
    return np.stack([(up - down) / 2e-6 for up, down in moved], -1)


def test_a_state_that_halts_at_its_threshold_and_the_derivative_by_it():
    """Maturity rises as the square of age until it reaches Up. Adults then die at the rate mu."""
    model = custom(
        {"Up": 1.9, "mu": 0.5},
        variable="a",
        states={"U": {"birth": 0, "change": "where(U < Up, 2 * a, 0)"}},
        integrals={"adults": "U >= Up", "maturity": "U"},
        mortality="where(U >= Up, mu, 0)",
        fertility=0,
        immigration=1,
        initial={"density": 0, "U": 0},
    )

    def adults(Up, mu):
        return -np.expm1(-mu * np.maximum(TIMES - Up**0.5, 0)) / mu

    totals, slopes = differentiated(model, TIMES, ["Up", "mu"], ["adults", "maturity"])
    assert_close(totals["adults"], adults(1.9, 0.5))
    assert_close(totals["maturity"], np.minimum(TIMES, 1.9**0.5) ** 3 / 3 + 1.9 * adults(1.9, 0.5))
    assert_close(slopes["adults"], slopes_of(adults, model.params, ["Up", "mu"]), 3e-3)


@pytest.mark.extended
def test_a_threshold_that_moves_with_the_environment_both_ways():
    """Nobody grows, and the threshold swings through sizes that are spread evenly."""
    model = custom(
        {},
        end=4,
        environment={"R": "cos(t)"},
        growth=0,
        mortality="where(s > 2 + R, 0.5, 0)",
        fertility=0,
        initial={"density": 1, "R": 0},
    )

    def survival(s, t):
        rises = math.asin(np.clip(s - 2, -1, 1))  # the time under the threshold is where sin(t) > s − 2
        spared = sum(np.clip([math.pi - rises + turn, rises + turn], 0, t) @ [1, -1] for turn in (0, 2 * math.pi))
        return math.exp(-0.5 * (t - spared))

    exact = [quad(survival, 0, 4, (t,), points=[1, 2, 3, 2 + math.sin(t)])[0] for t in TIMES]
    assert_close(jaxpop.simulate(model, None, TIMES, totals=["P"])["P"], exact)


@pytest.mark.extended
def test_a_stage_ends_on_a_condition_and_hands_its_states_to_two_others():
    def adults(share, mortality):
        return Stage("a", mortality=mortality, inflow="larvae", share=share, initial=0, states={"W": kept})

    kept, grown = {"change": 0, "initial": 0}, {"birth": 1, "change": "W", "initial": 1}
    stages = {"larvae": Stage("a", mortality=0.2, initial=0, fertility=0, states={"W": grown}, until="W >= 4")}
    stages |= {"females": adults(0.3, 0.5), "males": adults(0.7, 1)}
    model = custom({}, stages=stages, immigration=1, integrals={"mass": {"males": "W"}})
    run, delay = jaxpop.simulate(model, None, TIMES), math.log(4)
    since, arriving = np.maximum(TIMES - delay, 0), math.exp(-0.2 * delay)
    assert_close(run["larvae"], -np.expm1(-0.2 * np.minimum(TIMES, delay)) / 0.2)
    assert_close(run["females"], -0.3 * arriving * np.expm1(-0.5 * since) / 0.5)
    assert_close(run["mass"], -4 * 0.7 * arriving * np.expm1(-since))


@pytest.mark.extended
def test_growth_that_points_at_a_break_from_both_sides():
    model = custom(
        {}, end=4, growth="where(s < 2, 1, -0.5)", mortality=0, fertility=0, integrals={"mass": "s"},
        initial={"density": "where(0.5 < s < 3.5, 1, 0)"},
    )  # fmt: skip
    exact = 6 - np.maximum(1.5 - TIMES, 0) ** 2 / 2 + np.maximum(1.5 - TIMES / 2, 0) ** 2 / 2
    assert_close(jaxpop.simulate(model, None, TIMES, totals=["mass"])["mass"], exact)


@pytest.mark.extended
def test_a_hierarchy_whose_growth_stalls():
    """Growth falls with the number of larger individuals, which without births or deaths is fixed for each."""
    model = custom(
        {}, end=10, hierarchies={"E": Hierarchy("P")}, growth="3 - E - s", mortality=0, fertility=0,
        integrals={"square": "s^2"}, initial={"density": "where(s < 2, 1, 0)"},
    )  # fmt: skip
    reached = 1 - np.exp(-TIMES)
    run = jaxpop.simulate(model, None, TIMES, totals=["square"], rtol=1e-6)
    assert run.engine == "cohorts"
    assert_close(run["square"], ((2 + reached) ** 3 - reached**3) / 3, 1e-6)


@pytest.mark.parametrize("shape", [0.5, *extended(0.2)])
def test_mortality_that_is_infinite_at_birth(shape):
    """Weibull mortality, from the stationary age distribution with R0 = 1."""
    lifetime = quad(lambda u: u ** (1 / shape - 1) / shape * math.exp(-0.2 * u ** (1 / shape) - 0.4 * u), 0, 30**shape)[
        0
    ]
    model = custom(
        {"k": shape},
        variable="a",
        end=30,
        mortality="0.2 + 0.4 * k * a^(k - 1)",
        growth=1,
        fertility=1 / lifetime,
        initial={"density": "exp(-0.2 * a - 0.4 * a^k)"},
    )
    assert_close(jaxpop.simulate(model, None, TIMES, totals=["P"])["P"], lifetime)


@pytest.mark.extended
def test_slow_convergence_is_not_taken_for_accuracy():
    """On this rate the Galerkin engine is of order 0.2, and two runs differ by a seventh of their error."""
    model = custom(
        {}, end=30, growth=1, mortality="0.2 + 0.02 * s^-0.8", fertility=0.2, initial={"density": "exp(-0.2 * s)"}
    )
    with pytest.raises(SolverError, match="accuracy"):
        jaxpop.simulate(model, None, TIMES, totals=["P"], rtol=1e-2, engine="galerkin")


def test_the_order_is_recovered_from_three_runs():
    order, rungs = np.array([0.2, 1.0, 2.0, 4.0]), (10, 16, 32)
    low, middle, high = (rung**-order for rung in rungs)
    found = accuracy.measured_order(rungs, low - middle, middle - high)
    np.testing.assert_allclose(found, order, atol=1e-3)
    assert (accuracy.error_share(2, found) * (middle - high) > high).all()


@pytest.mark.parametrize("engine", ["auto", *extended("cohorts")])
def test_a_peak_of_mortality_one_five_thousandth_of_the_range_wide(engine):
    model = custom(
        {}, end=100, growth=1, mortality="exp(-((s - 3.4567) / 0.012)^2) / (0.012 * sqrt(pi))", fertility=0,
        immigration=1, initial={"density": 0},
    )  # fmt: skip
    exact = [
        quad(lambda a: math.exp(-(1 + erf((a - 3.4567) / 0.012)) / 2), 0, t, points=[min(t, 3.4), min(t, 3.5)])[0]
        for t in TIMES
    ]
    assert_close(jaxpop.simulate(model, None, TIMES, totals=["P"], engine=engine)["P"], exact)


@pytest.mark.extended
@pytest.mark.parametrize("end", [100, math.inf])
def test_narrow_founders_wherever_they_are(end):
    model = custom(
        {"at": 50}, end=end, growth=1, mortality=0.05, fertility=0.02,
        initial={"density": "exp(-s) + exp(-((s - at) / 0.012)^2) / (0.012 * sqrt(pi))"},
    )  # fmt: skip
    for at in np.random.default_rng(3).uniform(1, 60, 6):
        assert_close(jaxpop.simulate(model, {"at": at}, TIMES, totals=["P"])["P"], 2 * np.exp(-0.03 * TIMES))


def quota(**extra):
    return custom({"h": 0.05, "q": 130.0}, growth=1, fertility=0.3, initial={"density": "20 * exp(-0.2 * s)"}, **extra)


def under_quota(h, q):
    reached = math.log(q / 100) / 0.1
    return np.where(TIMES < reached, 100 * np.exp(0.1 * TIMES), q * np.exp((0.1 - h) * (TIMES - reached)))  # noqa: SIM300


@pytest.mark.parametrize(
    "mortality",
    ["0.2 + where(P > q, h, 0)", *extended(lambda P, q, h: 0.2 + jnp.where(q < P, h, 0))],
    ids=["formula", "function"],
)
def test_the_derivative_by_a_quota(mortality):
    model = quota(mortality=mortality)
    totals, slopes = differentiated(model, TIMES, ["h", "q"])
    assert_close(totals["P"], under_quota(0.05, 130))
    for found, exact in zip(slopes["P"].T, slopes_of(under_quota, model.params, ["h", "q"]).T, strict=True):
        assert_close(found, exact, 1e-3)


@pytest.mark.extended
def test_a_quota_that_holds_the_total_has_values_and_no_derivative():
    model = quota(mortality="0.2 + where(P > q, h, 0)")
    held = jaxpop.simulate(model, {"h": 0.3}, TIMES, totals=["P"], rtol=1e-3)
    assert_close(held["P"], np.minimum(100 * np.exp(0.1 * TIMES), 130), 1e-3)
    job = make_job(model, TIMES, ["P"], 1e-3, "cohorts")._replace(wrt=("q",))
    run = accuracy.attempt(job, "cohorts", 32, {"h": np.array([0.05, 0.3]), "q": np.array(130.0)}, model.params).run
    assert run.status.tolist() == [0, jaxpop.Status.NO_DERIVATIVE]


# Stock of age 1 arrives at `when`. It matures at age T, and then eats into a resource.
STOCKED = custom(
    {"when": 0.7, "number": 10.0, "T": 2.6, "left": 0.6},
    variable="a",
    growth=1,
    mortality=0.1,
    fertility=0,
    integrals={"adults": "a >= T"},
    environment={"eaten": "adults"},
    events={
        "stocking": {"time": "when", "stock": {"number": "number", "a": 1}},
        "cull": {"time": 4, "survival": "left"},
    },
    initial={"density": 0, "eaten": 0},
)


def eaten(when, number, T, left):
    def between(first, last):
        first, last = np.minimum(first, TIMES), np.minimum(last, TIMES)
        return number * (np.exp(-0.1 * (first - when)) - np.exp(-0.1 * (last - when))) / 0.1

    return between(when + T - 1, 4) + left * between(4, np.inf)


def test_derivatives_by_the_sizes_and_times_of_events_and_by_a_threshold_that_a_pulse_passes():
    totals, slopes = differentiated(STOCKED, TIMES, STOCKED.params, ["P", "eaten"])
    assert_close(totals["eaten"], eaten(**STOCKED.params))
    assert totals["P"][4] == pytest.approx(0.6 * 10 * math.exp(-0.33))  # a result at an event is the one just after
    assert_close(slopes["eaten"], slopes_of(eaten, STOCKED.params, STOCKED.params), 1e-4)


@pytest.mark.extended
def test_reverse_mode_under_jit_and_vmap_through_events():
    def final(params):
        return jaxpop.simulate(STOCKED, params, TIMES, totals=["eaten"])["eaten"][-1]

    points = {name: value * np.array([1, 1.1]) for name, value in STOCKED.params.items()}
    found = jax.jit(jax.vmap(jax.grad(final)))(points)
    for lane in range(2):
        exact = slopes_of(eaten, {name: values[lane] for name, values in points.items()}, points)[-1]
        assert_close([found[name][lane] for name in points], exact, 1e-4)


@pytest.mark.extended
def test_the_step_function_takes_events():
    steps = jaxpop.stepper(STOCKED)
    state = steps.init()
    for until, exact in zip(TIMES, eaten(**STOCKED.params), strict=True):
        while state.time < until:
            state = steps.step(state, None, until)
        assert steps.totals(state)["eaten"] == pytest.approx(exact, rel=1e-4, abs=1e-9)


def test_yearly_pulses_follow_the_leslie_matrix_with_breaks_on_whole_ages():
    model = custom(
        {},
        variable="a",
        end=4,
        growth=1,
        mortality=0.3,
        integrals={"mature": "a >= 2"},
        events={
            "cull": {"time": list(range(13)), "survival": "where(a > 2, 0.5, 1)"},
            "spawning": {"time": list(range(13)), "offspring": "where(a >= 2, 1.5, 0)"},
            "founding": {"time": 0, "stock": 1},
        },
        initial={"density": 0},
    )
    classes, mature = np.array([1.0, 0, 0, 0, 0]), [0.0]
    for _ in range(12):
        classes = np.append(0, classes[:-1]) * math.exp(-0.3) * [1, 1, 1, 0.5, 0.5]
        classes[0] = 1.5 * classes[2:].sum()
        mature.append(classes[2:].sum())
    assert_close(jaxpop.simulate(model, None, np.arange(13.0), totals=["mature"], rtol=1e-8)["mature"], mature, 1e-8)


@pytest.mark.extended
def test_stored_eggs_are_shed_and_reset_and_a_size_limit_culls_part_of_a_cohort():
    model = custom(
        {},
        variable="a",
        states={"eggs": {"birth": 0, "change": 1}},
        mortality=0,
        environment={"R": "-R"},
        integrals={"stored": "eggs"},
        events={
            "shed": {"time": 1.5, "offspring": "eggs", "survival": "eggs < 2.2", "set": {"eggs": 0, "R": "stored"}}
        },
        initial={"density": "where(a < 1, 1, 0)", "eggs": "a", "R": 0},
    )
    run = jaxpop.simulate(model, None, [1.0, 1.5, 3.0])
    assert_close(run["P"], [1, 2.7, 2.7])
    assert_close(run["stored"], [1.5, 0, 2.7 * 1.5])
    assert_close(run["R"], [0, 2, 2 * math.exp(-1.5)])


@pytest.mark.extended
def test_a_narrowing_pulse_of_mortality_tends_to_the_event():
    common = {"growth": "2 - s", "end": 3, "fertility": "s / (1 + P)", "initial": {"density": "where(s < 1, 2, 0)"}}
    event = custom({}, mortality=0.2, events={"cull": {"time": 2.5, "survival": "exp(-s)"}}, **common)
    smooth = custom({"w": 0.1}, mortality="0.2 + s * exp(-((t - 2.5) / w)^2) / (w * sqrt(pi))", **common)
    exact = jaxpop.simulate(event, None, TIMES, rtol=1e-6)["P"]
    wide, narrow = (abs(jaxpop.simulate(smooth, {"w": w}, TIMES, rtol=1e-6)["P"] - exact).max() for w in (0.1, 0.01))
    assert narrow < wide / 8 < 0.01


@pytest.mark.extended
def test_an_event_that_leaves_its_bounds_is_refused():
    model = custom(
        {}, growth=1, mortality=0, fertility=1, events={"cull": {"time": 3, "survival": "1 - P / 10"}},
        initial={"density": "exp(-s)"},
    )  # fmt: skip
    with pytest.raises(SolverError, match="survival outside 0 to 1"):
        jaxpop.simulate(model, None, TIMES)


def test_a_hierarchy_cannot_be_stocked_in_its_middle():
    model = custom(
        {}, hierarchies={"E": Hierarchy("P")}, growth=1, mortality="E", fertility=1,
        events={"in": {"time": 1, "stock": {"number": 1, "s": 2}}}, initial={"density": "exp(-s)"},
    )  # fmt: skip
    with pytest.raises(InputError, match="only newborns can be stocked"):
        jaxpop.simulate(model, None, TIMES)


@pytest.mark.extended
def test_the_distribution_over_a_state():
    model = custom(
        {}, variable="a", states={"L": {"birth": 1, "change": "3 - L"}}, mortality=0.5, fertility=0, immigration=1,
        initial={"density": 0, "L": 1},
    )  # fmt: skip
    lengths, ages = np.linspace(1.1, 2.9, 10), np.linspace(0.2, 5, 9)
    run = jaxpop.simulate(model, None, [6.0], densities={"L": lengths, "density": ages}, rtol=1e-6)
    assert_close(run.densities["L"][0], ((3 - lengths) / 2) ** 0.5 / (3 - lengths), 2e-3)
    assert_close(run.densities["density"][0], np.exp(-0.5 * ages), 2e-3)


@pytest.mark.extended
def test_random_consumers_against_their_moment_equations_over_many_lifetimes():
    """With rates linear in size the number and the mass obey two ODEs. The cohorts are merged thousands of times."""
    bounds = {"k": (0.3, 2), "mu": (0.05, 0.3), "b": (0.5, 2), "supply": (0.5, 3)}
    model = custom(
        dict.fromkeys(bounds, 1.0),
        integrals={"mass": "s"},
        environment={"R": "supply * (1 + 0.8 * sin(t)) - R - R * mass"},
        growth="k * (R - s)",
        mortality="mu",
        fertility="b * s",
        initial={"density": "where(s < 1, 1, 0)", "R": 1},
    )
    rng, times = np.random.default_rng(5), np.linspace(0, 300, 31)
    params = {name: rng.uniform(*each, 4) for name, each in bounds.items()}
    run = accuracy.attempt(make_job(model, times, ["mass"], 1e-4, "cohorts"), "cohorts", 32, params, model.params).run
    for found, (k, mu, b, supply) in zip(run.totals["mass"].T, zip(*params.values(), strict=True), strict=True):

        def moments(t, y, k=k, mu=mu, b=b, supply=supply):
            P, mass, R = y
            return b * mass - mu * P, k * (R * P - mass) - mu * mass, supply * (1 + 0.8 * np.sin(t)) - R - R * mass

        assert_close(found, solve_ivp(moments, (0, 300), [1, 0.5, 1], "DOP853", times, rtol=1e-10, atol=1e-12).y[1])


def shielded(x, y):
    """The survivors at time 3 of a group born at 0, who slow down at the size x and die faster from the size y."""
    passes_y = y if y <= x else x + (y - x) / 0.5
    return math.exp(-0.1 * 3 - 0.6 * (3 - passes_y))


@pytest.mark.extended
def test_a_gradient_by_one_of_two_jumps_that_coincide():
    rates = {"growth": "1 - 0.5 * (s >= x)", "mortality": "0.1 + 0.6 * (s >= y)", "fertility": 0}
    model = custom({"x": 1.0, "y": 1.0}, end=5, initial={"density": "s < 0.5"}, **rates)

    def survivors(model, y):
        return jaxpop.simulate(model, {"y": y}, [0, 3.0], engine="cohorts", totals=["P"])["P"][-1]

    founders = math.expm1(-0.6 * 0.5) / -0.6  # each is ahead of the group by its size
    slope = founders * (shielded(1, 1 + 1e-7) - shielded(1, 1)) / 1e-7
    assert jax.jacfwd(survivors, 1)(model, 1.0) == pytest.approx(slope, rel=5e-3)
    # Where the jumps are far apart at the model's own values, nothing has measured that derivative.
    traced = jax.jit(jax.jacfwd(survivors, 1), static_argnums=0)
    assert np.isnan(traced(model.replace({"y": 1.5}), 1.0))


@pytest.mark.extended
def test_newborns_skip_a_stage_whose_end_holds_from_birth():
    stages = {
        "young": Stage("a", mortality=2, until="w >= 1", initial=0),
        "old": Stage("a", mortality=0.2, fertility=0.5, inflow="young", initial="exp(-a)"),
    }
    model = custom({}, states={"w": {"birth": 1, "change": 1, "initial": 1}}, stages=stages)
    run = jaxpop.simulate(model, None, TIMES, totals=["P"])
    assert_close(run["P"], np.exp(0.3 * TIMES))
    assert run.resolution <= 32


def test_mortality_that_diverges_at_the_greatest_age_does_not_multiply_the_steps():
    """Survival is 1 − a / 4, so those who began evenly spread along that curve number (4 − t)² / 8."""
    model = custom({}, variable="a", end=4, mortality="1 / (4 - a)", fertility=0, density="1 - a / 4")
    times = np.array([1.0, 2.0])
    job = make_job(model, times, ["P"], 1e-4, "cohorts")
    coarse, fine = (accuracy.attempt(job, "cohorts", resolution, {}, {}).run for resolution in (32, 128))
    assert fine.steps < 4.5 * coarse.steps
    assert_close(fine.totals["P"][:, 0], (4 - times) ** 2 / 8, 1e-6)


@pytest.mark.extended
def test_a_sweep_in_which_most_die_of_old_age():
    """Errors of the hazard count for less near the greatest age. With no other deaths, they are all there is."""
    model = custom(
        {"m": 0.0},
        variable="a",
        end=3,
        growth=1,
        mortality="m + 1 / (3 - a)",
        fertility=0,
        immigration=1,
        initial={"density": 0},
    )
    deaths = np.linspace(0, 2, 600)
    result = jaxpop.sweep(model, {"m": deaths}, outputs=["trajectory"], times=TIMES, totals=["P"], engine="cohorts")
    exact = np.array(
        [[quad(lambda a, m=m: np.exp(-m * a) * (1 - a / 3), 0, min(t, 3))[0] for t in TIMES] for m in deaths]
    )
    assert (abs(result["P"].values - exact).max(1) < 1e-4 * exact.max(1)).all()
