"""Cycles with hierarchies, moving thresholds, states, stages and species, against exact maps and simulation."""

import numpy as np
import pytest
from conftest import load_case
from pytest import approx
from scipy.optimize import brentq

import jaxpop
from jaxpop import Hierarchy, Stage
from jaxpop.models import custom

YEARLY = {"period": 1}
SHADE = {"E": Hierarchy("P", below=0, above=1)}


def slope(function, at):
    return (function(at + 1e-5) - function(at - 1e-5)) / 2e-5


def test_the_members_of_a_pulse_hold_every_rank():
    """Annuals breed less the more there are above them: x[n + 1] = ∫ b exp(−y) dy from 0 to x[n]."""
    events = {"seed": {"time": 0.25, "offspring": "b * exp(-E)", "survival": 0}}
    model = custom({"b": 3.0}, variable="a", end=1.5, seasons=YEARLY, hierarchies=SHADE, mortality=0, events=events)
    (cycle,) = jaxpop.cycles(model, sensitivities=True)
    number = brentq(lambda x: 3 * (1 - np.exp(-x)) - x, 1, 3)
    multiplier = 3 * np.exp(-number)
    assert (cycle.accurate, cycle.mean["P"], cycle.multipliers[0]) == (True, approx(number), approx(multiplier))
    assert cycle.sensitivity["mean"]["P"]["b"] == approx(number / 3 / (1 - multiplier), rel=1e-5)


@pytest.mark.extended
def test_a_pulse_that_matures_later_in_a_crowd_follows_its_yearly_map():
    """x annuals mature at the time (1 + x) / v. From then on they slow each other's growth, and die at the rate n²."""
    model = custom(
        {"b": 2.0, "v": 5.0},
        seasons=YEARLY,
        integrals={"adults": "s > 1"},
        growth="v / (1 + P + 3 * adults)",
        mortality="adults^2",
        events={"seed": {"time": 0.25, "offspring": "b / (1 + 0.1 * P)", "survival": 0}},
    )

    def following(x, v=5.0):
        left = x / np.sqrt(1 + 2 * x**2 * max(1 - (1 + x) / v, 0))
        return 2 * left / (1 + 0.1 * left)

    def settled(v):
        return brentq(lambda x: following(x, v) - x, 0.5, 2, xtol=1e-14)

    def mean_adults(v):
        x = settled(v)
        return (np.sqrt(1 + 2 * x**2 * (1 - (1 + x) / v)) - 1) / x

    cycle = jaxpop.cycles(model, sensitivities=["v"])[0]
    assert (cycle.accurate, cycle.max["P"], cycle.mean["adults"]) == (True, approx(settled(5)), approx(mean_adults(5)))
    assert cycle.multipliers[0] == approx(slope(following, settled(5)), abs=1e-5)
    assert cycle.sensitivity["mean"]["adults"]["v"] == approx(slope(mean_adults, 5), rel=1e-4)


SIMULATED = {
    "a cull by size where growth follows the crowd": lambda: custom(
        {},
        seasons=YEARLY,
        growth="where(s > 0.8, 0.5, 1) * (3 - s) / (1 + 0.5 * P)",
        mortality=1.5,
        fertility="6 * s^2",
        events={"cull": {"time": 0.25, "survival": "where(s > 0.8, 0.3, 1)"}},
        initial={"density": "where(s < 1, 1, 0)"},
    ),
    "a pulse that its own hierarchy spreads out": lambda: custom(
        {},
        seasons=YEARLY,
        hierarchies=SHADE,
        growth="(2 - s) / (1 + 0.5 * E)",
        mortality=2,
        events={"brood": {"time": 0.25, "offspring": "12 * s^2"}},
        initial={"density": "where(s < 1, 1, 0)"},
    ),
    "a hunt of the adult stage": lambda: custom(
        {},
        seasons=YEARLY,
        stages={
            "J": Stage("s", 0, 1, growth="3 / (1 + 0.2 * P)", mortality="0.8 + 0.3 * P", initial=1),
            "A": Stage("a", mortality=2, fertility=8, inflow="J", initial="exp(-a)"),
        },
        events={"hunt": {"time": 0.25, "survival": {"A": 0.4}}},
    ),
    "eggs that are stored as a state": lambda: custom(
        {},
        variable="a",
        seasons=YEARLY,
        states={"L": {"birth": 0.1, "change": "3 * (R - L)"}, "eggs": {"birth": 0, "change": "30 * R * L^2"}},
        integrals={"surface": "L^2"},
        environment={"R": "2 * (1 - R) - R * surface"},
        mortality=2,
        events={"spawning": {"time": 0.4, "offspring": "eggs", "set": {"eggs": 0}}},
        initial={"density": "exp(-a)", "R": 1, "L": 0.5, "eggs": 0},
    ),
    "two species, one of two stages": lambda: custom(
        {},
        seasons=YEARLY,
        stages={
            "larvae": Stage("a", 0, 0.3, mortality="0.5 + larvae + hunters", inflow="eggs", initial=1),
            "adults": Stage("a", mortality=2, fertility="6 + 4 * sin(2 * pi * t)", inflow="larvae", initial="exp(-a)"),
            "hunters": Stage("a", mortality="2 + hunters", fertility="3 * larvae", inflow="young", initial="exp(-a)"),
        },
    ),
}


@pytest.mark.extended
@pytest.mark.filterwarnings("error::jaxpop.ModelWarning")
@pytest.mark.parametrize("name", SIMULATED)
def test_a_run_settles_on_the_stable_solution_at_the_rate_of_its_multiplier(name):
    model = SIMULATED[name]()
    (cycle,) = [each for each in jaxpop.cycles(model) if each.stable]
    leading, phases = cycle.multipliers[0], cycle.time[1::20]
    years = np.arange(int(np.log(1e-5) / np.log(abs(leading))) + 3)
    run = jaxpop.simulate(model, None, (years[:, None] + phases).ravel(), rtol=1e-5)
    assert cycle.accurate
    for total in model.totals:
        assert run[total][-phases.size :] == approx(cycle[total][1::20], rel=2e-4)
    # Once they are small, the yearly changes obey the recurrence whose roots are the leading multipliers.
    changes = np.diff(np.reshape(run["P"], (years.size, -1)), axis=0) / cycle.mean["P"]
    first = np.flatnonzero(abs(changes).max(1) < 5e-3)[0]
    roots = [root for each in cycle.multipliers[:2] for root in {each, each.conjugate()}]
    left = np.poly(roots)[::-1].real @ changes[first : first + len(roots) + 1]
    assert abs(left).max() < 0.01 * abs(changes[first]).max()


@pytest.mark.extended
def test_nicholsons_cycle_is_the_same_with_maturity_as_a_state_and_adults_as_a_stage():
    known = load_case("cycles_nicholson")[1]["cycles"]["cycles"][0]
    stages = {
        "J": Stage("a", states={"ripeness": {"birth": 1, "change": "ripeness / 14"}}, until="ripeness >= exp(1)"),
        "A": Stage("a", mortality=0.16, fertility="3 * exp(-A / 440)", inflow="J"),
    }
    (cycle,) = jaxpop.cycles(custom({}, stages=stages))
    assert (cycle.period, cycle.mean["A"]) == approx((known["period"], known["mean"]["A"]), rel=1e-5)
    assert cycle.multipliers[0] == approx(complex(*known["multipliers"][0]), abs=1e-4)
