"""Growth that reaches an infinite size in a finite time."""

import numpy as np
import pytest

import jaxpop
from jaxpop.engines.doubts import warn_of_run


def arrivals(growth, mortality=0.5, **more):
    initial = {"density": "exp(-s)"}
    return jaxpop.models.custom(
        {}, growth=growth, mortality=mortality, births="0", immigration=10, initial=initial, **more
    )


def test_a_simulation_warns_of_those_who_reach_infinity():
    """s = tan(a), so they get there at the age of pi / 2."""
    with pytest.warns(jaxpop.ModelWarning, match=f"about {np.pi / 2:.2g}, which a share of {np.exp(-np.pi / 4):.2g} "):
        jaxpop.simulate(arrivals("1 + s^2"), {}, [5])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("model", "horizon"),
    [
        (arrivals("1 + s^2"), 1),
        (arrivals("1 + s^2", "0.5 + s^2"), 100),
        (arrivals("1 + s^2", end=50), 100),
        (arrivals("1 + s", 0.01), 1000),
        (arrivals("1 - s"), 100),
    ],
)
def test_nothing_is_said_where_nobody_gets_there(model, horizon):
    assert warn_of_run(model, horizon, {}) is None
