"""The hermaphrodite model against the integral equations (2) of Calsina and Ripoll, stepped along cohorts."""

import math

import numpy as np
import pytest

import jaxpop
from jaxpop import InputError, ModelWarning
from jaxpop.models import hermaphrodite
from jaxpop.models.catalogue import TEMPLATES

# After the `primary` share, `together` of the rest change at mean_age, and the others by a Weibull law.
PARAMS = {"max_age": 4.0, "handling_time": 0.1, "mean_age": 2.0, "shape": 1.0, "primary": 0.0, "together": 0.0}
WEIBULL = "1 - exp(-(gamma(1 + 1 / shape) * a / mean_age)^shape)"
RATES = {
    "sex_change": f"primary + (1 - primary) * (together * (a >= mean_age) + (1 - together) * ({WEIBULL}))",
    "mortality": "0.3 + 0.05 * a + 0.002 * P",
    "fertility": "(0.1 + 0.05 * a) / (1 + 0.01 * P)",
    "male_efficiency": "exp(-0.1 * a)",
}
YOUNG, OLD = "where(a < 2, 20 * exp(-a), 0)", "6 * exp(-0.5 * a)"
LAWS = {
    "exponential": {},
    "heaviside": {"together": 1.0},
    "weibull": {"shape": 4.0},
    "primary and mixed": {"primary": 0.25, "together": 0.5, "shape": 2.0},
}
TIMES = [0, 0.5, 1.5, 3, 5]

# The reduced system and the default order of the sexes are simulated in test_calsina_ripoll.py.
MODEL = TEMPLATES["hermaphrodite"].build(PARAMS, RATES, {"males": YOUNG, "females": OLD}, protandry=True)


def cohorts(p, step):
    """F, M and the births by a scheme of second order, whose cells are as wide as its time step."""
    a = (np.arange(round(4 / step)) + 0.5) * step
    smooth = np.exp(-((math.gamma(1 + 1 / p["shape"]) * a / 2) ** p["shape"]))
    unchanged = (1 - p["primary"]) * (p["together"] * (a < 2) + (1 - p["together"]) * smooth)
    stay = unchanged[1:] / np.maximum(unchanged[:-1], 1e-300)
    first = 20 * np.exp(-a) * (a < 2) * step
    everyone = first + 6 * np.exp(-0.5 * a) * step

    def totals(first, everyone):
        f, m = everyone - first, first
        eggs = (0.1 + 0.05 * a) @ f / (1 + 0.01 * everyone.sum())
        return f.sum(), m.sum(), eggs * (np.exp(-0.1 * a) @ m) / (1 + 0.1 * m.sum())

    history = [totals(first, everyone)]
    for _ in range(round(5 / step)):
        new = history[-1]
        for _ in range(4):
            females, males, births = np.add(history[-1], new) / 2
            loss = 0.3 + 0.002 * (females + males)
            born, alive = (
                births * step * math.exp(-loss * step / 2),
                np.exp(-(loss + 0.05 * (a[:-1] + step / 2)) * step),
            )
            moved = np.append(born * unchanged[0], first[:-1] * alive * stay), np.append(born, everyone[:-1] * alive)
            new = totals(*moved)
        first, everyone = moved
        history.append(new)
    return np.array(history)[np.round(np.array(TIMES) / step).astype(int)].T


@pytest.mark.parametrize("law", LAWS)
def test_trajectories_follow_the_integral_equations(law):
    coarse, fine = (cohorts(PARAMS | LAWS[law], step) for step in (0.02, 0.01))
    run = jaxpop.simulate(MODEL, LAWS[law], TIMES)
    for name, exact in zip(("F", "M", "births"), (4 * fine - coarse) / 3, strict=True):
        np.testing.assert_allclose(run[name], exact, atol=1e-4 * exact.max(), rtol=0)


def test_the_complete_system_is_drawn_to_the_reduced_one():
    """Proposition 1: with a largest age, the intrinsic sex ratio is reached once the founders are gone."""
    run = jaxpop.simulate(MODEL, {"primary": 0.5, "mean_age": 1e9}, TIMES)
    excess = np.asarray(run["M"] - run["F"])
    assert excess[0] > 0.2 * run["P"][0] and abs(excess[-1]) < 1e-4 * run["P"][-1]
    distance = 20 * (1 - math.exp(-2)) + 12 * (1 - math.exp(-2))  # at least that of the founders from an even ratio
    assert (abs(excess) <= distance * np.exp(-0.3 * np.array(TIMES))).all()


def test_founders_too_old_for_their_sex_earn_a_warning():
    with pytest.warns(ModelWarning, match=r"initial.males: 27% of them are older than about 1,.* as females"):
        jaxpop.simulate(MODEL, {"together": 1.0, "mean_age": 1.0}, TIMES)
    protandrous = hermaphrodite({"max_age": 4}, protandry=True, sex_change="a >= 2", males=1)
    assert protandrous.initial_doubt(protandrous, protandrous.params).startswith("initial.males: 50%")
    steep = hermaphrodite({"max_age": math.inf}, sex_change="1 - exp(-(a / 2)^20)", females="exp(-a)")
    assert "less steep" in steep.initial_doubt(steep, steep.params)


def test_a_consistent_start_earns_none():
    assert MODEL.initial_doubt(MODEL, MODEL.params | {"together": 1.0}) == ""
    assert hermaphrodite(sex_change="a >= 2", system="reduced").initial_doubt is None


@pytest.mark.parametrize(("options", "message"), [({"system": "full"}, "'complete' or"), ({"protandry": 1}, "true or")])
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        hermaphrodite(**options)
