"""The search for equilibria in classical food webs, against shooting and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpop

# A predator Z eats both a size-structured consumer and its resource R.
MODEL = jaxpop.models.custom(
    {"K": 5, "d": 0.1},
    start=0.1,
    end=2,
    growth="R / (1 + R) * (1 - s / 3)",
    mortality="0.05 + 0.5 * Z * exp(-2 * s)",
    fertility="where(s > 1, 2 * R / (1 + R), 0)",
    integrals={"V": "s * exp(-2 * s)", "B": "s"},
    environment={"R": "K - R - B * R / (1 + R) - 0.3 * Z * R", "Z": "Z * (0.1 * R + 0.3 * V - d)"},
    initial={"R": 1, "Z": 0.1},
)
# Alone and ever more numerous, the predator starves at a level rate, which must not pass for a root far ahead.
LEVEL = {"K": 0.6558725718041765, "d": 0.5938947368421053}
# As the consumer invades, the predator falls nearly to 0 and recovers.
HAIRPIN = {"K": np.geomspace(0.02, 20, 96)[64], "d": np.linspace(0.02, 0.6, 96)[23]}


def imbalance(params, births, R, Z):
    """Of the births, the resource and the predator."""
    feeding = R / (1 + R)

    def along(s, y, fertility):
        density = np.exp(-y[0]) / (growth := feeding * (1 - s / 3))
        return [(0.05 + 0.5 * Z * np.exp(-2 * s)) / growth, *density * np.array([fertility, s * np.exp(-2 * s), s])]

    y = np.zeros(4)
    for span, fertility in (((0.1, 1), 0), ((1, 2), 2 * feeding)):
        y = solve_ivp(along, span, y, args=(fertility,), rtol=1e-11, atol=1e-13).y[:, -1]
    resource = params["K"] - R - births * y[3] * feeding - 0.3 * Z * R
    return y[1] - 1, resource, Z * (0.1 * R + 0.3 * births * y[2] - params["d"])


@pytest.mark.parametrize(("params", "count"), [(LEVEL, 1), (HAIRPIN, 2)])
def test_intraguild_predation(params, count):
    found = jaxpop.equilibria(MODEL, params)
    assert found.count == count
    for slot in range(count):
        state = (float(found[name][slot]) for name in ("births", "R", "Z"))
        np.testing.assert_allclose(imbalance(params, *state), 0, atol=1e-6)


@pytest.mark.parametrize(
    ("own_growth", "number"),
    [
        ("R * (R / 0.1 - 1) * (1 - R / 2)", 7 * 0.6),
        ("R * (1 - (R - 1)^2)", 0.96),
        ("2 - abs(R - 1) * R", 2 / 0.8 - 0.2),
    ],
)
def test_a_resource_whose_growth_has_factors_that_vanish(own_growth, number):
    """Births and deaths balance at R = 0.8, where P R is the resource's own growth."""
    environment = {"R": f"{own_growth} - P * R"}
    model = jaxpop.models.custom(
        {}, variable="a", fertility="R", mortality=0.8, environment=environment, initial={"R": 0.5}
    )
    found = jaxpop.equilibria(model)
    assert found.count == 1
    assert found["P"][0] == pytest.approx(number, rel=1e-8)


def test_a_mortality_that_vanishes_at_one_density_hides_no_equilibrium():
    """They are at P = 2 ± sqrt(1 − least). Between them lives are endless if the least is 0."""
    model = jaxpop.models.custom({"least": 0.19}, variable="a", fertility=1, mortality="least + (P - 2)^2")
    np.testing.assert_allclose(jaxpop.equilibria(model)["P"][:2], [1.1, 2.9], rtol=1e-8)
    with pytest.raises(jaxpop.SolverError, match="an equilibrium may be missing"):
        jaxpop.equilibria(model, {"least": 0})


@pytest.mark.parametrize("capacity", [0.6, 0.75, 0.8])
def test_prey_with_a_refuge(capacity):
    """The consumer needs R = 2/3. Ever more of it would eat the prey down to within rounding of 1/2."""
    feeding = "max(R - 0.5, 0) / (1 + R)"
    environment = {"R": f"R * (1 - R / K) - P * {feeding}"}
    model = jaxpop.models.custom(
        {"K": capacity},
        variable="a",
        fertility=f"2 * {feeding}",
        mortality=0.2,
        environment=environment,
        initial={"R": 1},
    )
    found = jaxpop.equilibria(model)
    expected = [10 * 2 / 3 * (1 - 2 / 3 / capacity)] if capacity > 2 / 3 else []
    assert list(found["P"][found.mask]) == pytest.approx(expected, rel=1e-8)


def test_a_disease_that_could_spread_far_faster_than_its_hosts_live():
    """Without it P = 5 b − 1, and it invades at the rate P / 2 − 1."""
    model = jaxpop.models.custom(
        {"b": 1},
        variable="a",
        fertility="b / (1 + P + I)",
        mortality="0.2 + I / 2",
        environment={"I": "I * (P / 2 - 1)"},
        initial={"I": 1},
    )
    diagram = jaxpop.bifurcate(model, {}, "b", (0.3, 60))
    assert [point.parameter for point in diagram.points] == pytest.approx([0.6]) and not diagram.notes
    (healthy,) = (branch for branch in diagram.branches if branch.totals["P"].max() > 290)
    is_clear = abs(healthy.parameter - 0.6) > 1e-3
    np.testing.assert_array_equal(healthy.stable[is_clear], healthy.parameter[is_clear] < 0.6)


def test_two_predators_in_float32():
    """With everything absent nothing moves, and the search must still know where to start."""
    model = jaxpop.models.custom(
        {"b": 2.0},
        variable="a",
        end=np.inf,
        growth=1,
        environment={"Y": "(0.1 * P - 1 - Z) * Y", "Z": "(Y - 0.5) * Z"},
        mortality="0.5 + Y",
        fertility="b / (1 + P / 100)",
        initial={"Y": 1, "Z": 1},
    )
    result = jaxpop.sweep(model, {"b": [2.0]}, outputs=["equilibria"], precision="float32")
    # Eaten by Y alone, held by Z too, and free of both.
    np.testing.assert_allclose(result["equilibrium_P"][0, :3], [10, 100, 300], rtol=1e-3)
