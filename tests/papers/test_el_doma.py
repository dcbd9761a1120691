"""El-Doma (2009): closed forms, theorems, and the paper's equations against the general solver."""

import math
from functools import cache

import numpy as np
import pytest
from scipy.integrate import fixed_quad, quad

import jaxpop
from jaxpop import InputError, SolverError
from jaxpop.analysis.equilibria.equilibrium import steady_kernel
from jaxpop.analysis.lifetime.pure import on_host
from jaxpop.analysis.stability.states import spectrum_of
from jaxpop.core.validity import complete
from jaxpop.models.catalogue import TEMPLATES
from jaxpop.papers import el_doma

# With these parameters it is tests/cases/size_structured_feedback.toml. The others switch further effects on.
CASE = {"max_size": 6.0, "maturation_size": 2.0, "b": 1.5, "b0": 0.0, "m": 0.15, "slow": 0.1, "shade": 1.0}
CASE |= {"vJ": 0.02, "vA": 0.005, "mJ": 0.001, "mA": 0.01, "bJ": 0.01, "bA": 0.05}
CASE |= {"tilt": 0.0, "leap": 0.0, "pace": 0.0, "allee": 0.0, "rJ": 0.0, "rA": 0.0, "sum": 0.0, "product": 0.0}
PACE = "(1 + pace * sqrt(1 + J + 2 * A))"
GENERAL = TEMPLATES["size_structured"].build(
    CASE,
    {
        "growth": f"{PACE} * (1 - slow * s) / (1 + vJ * J + vA * A * (1 + tilt * s + leap * (s >= maturation_size)))",
        "mortality": f"{PACE} * (m + mA * A * exp(-shade * s) + mJ * J)",
        "fertility": f"{PACE} * (b0 + b * s) * (1 + allee * A) * exp(-rA * A - rJ * J)"
        " / (1 + bA * A + bJ * J + 1e-3 * allee * A^2) / (1 - sum - product + sum * P + product * J * A)",
    },
    {},
)
FIXED = {"vJ": 0, "vA": 0, "mJ": 0, "mA": 0}
PLAIN = FIXED | {"slow": 0, "b": 0, "b0": 1.0}
# Example 1 as it stands. `SUM` makes it example 3, and `PRODUCT` example 4.
EXAMPLE = TEMPLATES["size_structured"].build(
    {"max_size": math.inf, "maturation_size": 1.0, "alpha": 0.5, "b": 1.5, "k": 0.01, "sum": 0.0, "product": 0.0},
    {
        "growth": 1,
        "mortality": 0.5,
        "fertility": "b * exp(-k * (alpha * J + A)) / (1 - sum - product + sum * P + product * J * A)",
    },
    {},
)
SUM, PRODUCT = {"b": 200, "k": 0, "sum": 1}, {"b": 200, "k": 0, "product": 1}


def upper(params, roots=2):
    """The last of `jaxpop.stability(GENERAL, ...).equilibria`, without the cost of the other states."""
    return kept_upper(tuple(params.items()), roots)


@cache
def kept_upper(params, roots):
    model, values = complete(GENERAL, dict(params))
    found, status, quadrature = on_host(steady_kernel, model, values, max_equilibria=8)
    assert not status
    with np.errstate(all="ignore"):
        state = found.states[found.populated][-1]
        return spectrum_of(model.steady, values, quadrature, state, found.meshes, roots, False)


def solved_example(params):
    """The same rates in GENERAL, which is compiled already. Size 70 is out of reach, and stands for infinity."""
    own = EXAMPLE.params | params
    same = {"m": 0.5, "b0": own["b"], "bJ": 0, "bA": 0, "rA": own["k"], "rJ": own["k"] * own["alpha"]}
    same |= {"max_size": min(own["max_size"], 70)}
    return upper(PLAIN | same | {name: own[name] for name in ("maturation_size", "sum", "product")}, roots=1)


def test_net_reproduction():
    J, A = np.array([0.0, 3.0, 40.0]), np.array([[0.0], [7.0]])
    speed, loss = 1 / (1 + 0.02 * J), 0.15 + 0.001 * J
    exact = (np.exp(-2 * loss / speed) - np.exp(-6 * loss / speed)) / loss / (1 + 0.05 * A + 0.01 * J)
    found = el_doma.net_reproduction(GENERAL, PLAIN | {"vJ": 0.02, "mJ": 0.001}, J, A)
    np.testing.assert_allclose(found, exact, rtol=1e-10)
    assert el_doma.net_reproduction(GENERAL, None, 0, 0) == pytest.approx(float(jaxpop.reproduction_number(GENERAL)))


def test_growth_that_fades_at_the_largest_size():
    # Size is 10 (1 − exp(−age / 10)), so adults are older than −10 log 0.8.
    found = el_doma.net_reproduction(GENERAL, FIXED | {"max_size": 10, "b": 0, "b0": 1}, 0, 0)
    assert found == pytest.approx(0.8**1.5 / 0.15, rel=1e-9)


@pytest.mark.parametrize("params", [{}, {"tilt": 0.5, "leap": 3.0, "rA": 0.02}, {"maturation_size": 0.0}])
def test_equation_11_vanishes_at_the_general_roots(params):
    spectrum = upper(params)
    assert spectrum.roots.size >= 2
    assert el_doma.net_reproduction(GENERAL, params, spectrum.totals["J"], spectrum.totals["A"]) == pytest.approx(1)
    at, beside = (
        el_doma.characteristic(GENERAL, params, spectrum.roots + shift, spectrum.totals) for shift in (0, 0.1)
    )
    assert (abs(at) < 1e-5 * abs(beside)).all()
    index = el_doma.instability_index(GENERAL, params, spectrum.totals)
    assert index == pytest.approx(-el_doma.characteristic(GENERAL, params, 0, spectrum.totals).real, rel=1e-7)


def test_the_index_of_the_reference_case():
    assert el_doma.instability_index(GENERAL) == pytest.approx(-2.4638235, abs=1e-7)
    assert el_doma.characteristic(GENERAL, None, 300, upper({}).totals) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("b", [0.05, 0.3])
def test_theorem_3_1_extinction_is_stable_below_one(b):
    extinction = jaxpop.stability(GENERAL, {"b": b}, roots=1).extinction
    assert extinction.stable == (el_doma.net_reproduction(GENERAL, {"b": b}, 0, 0) < 1) == (b < 0.1)
    assert abs(el_doma.characteristic(GENERAL, {"b": b}, extinction.roots, {"J": 0, "A": 0})).max() < 1e-6


def test_theorem_2_2_one_equilibrium_where_crowding_only_harms():
    params = {"vJ": 0.01, "vA": 0.01, "mJ": 0.002, "mA": 0.002, "shade": 0, "bJ": 0.05, "slow": 0}
    assert (np.diff(el_doma.net_reproduction(GENERAL, params, np.linspace(0, 300, 9), 0)) < 0).all()
    found = jaxpop.equilibria(GENERAL, params)
    assert found.count == 1 and el_doma.net_reproduction(GENERAL, params, found["P"][0], 0) == pytest.approx(1)


def test_theorem_3_2_a_positive_index_gives_a_positive_root():
    params = {"b": 0.04, "allee": 3.0}
    low, high = jaxpop.stability(GENERAL, params, roots=1).equilibria
    assert (
        el_doma.instability_index(GENERAL, params, low.totals)
        > 0
        > el_doma.instability_index(GENERAL, params, high.totals)
    )
    assert low.roots[0].real > 0 and low.roots[0].imag == 0 and high.stable
    assert el_doma.stability_condition(GENERAL, params, low.totals).bound > 1


def test_theorem_3_3_the_index_vanishes_at_a_fold():
    # Fertility alone feels adults, as (1 + 3 A) / (1 + 0.05 A + 0.003 A²). Scale it so that R peaks at exactly 1.
    A = max(np.roots([0.009, 0.006, -2.95]))
    young, old = (1 - math.exp(-0.3)) / 0.15, (math.exp(-0.3) - math.exp(-0.9)) / 0.15
    params = PLAIN | {"bJ": 0, "allee": 3.0, "b0": (1 + 0.05 * A + 0.003 * A**2) / (1 + 3 * A) / old}
    state = {"J": A * young / old, "A": A}
    assert abs(el_doma.instability_index(GENERAL, params, state)) < 1e-9
    assert abs(el_doma.characteristic(GENERAL, params, 0, state)) < 1e-9


def test_theorem_3_9_a_common_factor_multiplies_the_roots():
    plain, paced = upper({}), upper({"pace": 0.2})
    factor = 1 + 0.2 * math.sqrt(1 + plain.totals["J"] + 2 * plain.totals["A"])
    assert factor > 2 and [paced.totals[name] for name in "JA"] == pytest.approx([plain.totals[name] for name in "JA"])
    np.testing.assert_allclose(paced.roots[:2], factor * plain.roots[:2], rtol=1e-6)
    unchanged, scaled = el_doma.characteristic(
        GENERAL, {"pace": 0.2}, plain.roots[0] * np.array([1, factor]), plain.totals
    )
    assert abs(scaled) < 1e-6 and abs(unchanged) > 0.1
    bounds = [el_doma.stability_condition(GENERAL, {"pace": pace}, plain.totals).bound for pace in (0, 0.2)]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-4)


def printed_b1(p, J, A, cells):
    """B1 as it is printed, by the midpoint rule, with g_X of (17) from finite differences."""
    step = 6 / cells
    s = (np.arange(cells) + 0.5) * step
    adult = s > 2

    def rates(s, J, A):
        growth = (1 - 0.1 * s) / (1 + p["vJ"] * J + p["vA"] * A * (1 + p["tilt"] * s))
        mortality = 0.15 + p["mA"] * A * np.exp(-s) + p["mJ"] * J
        return np.array([growth, mortality, 1.5 * s / (1 + p["bA"] * A + 0.01 * J)])

    def slopes(s, dJ, dA):
        return (rates(s, J + dJ, A + dA) - rates(s, J - dJ, A - dA)) / 2e-3

    def density(sizes):
        hazards = fixed_quad(lambda u: sizes[:, None] * np.divide(*rates(sizes[:, None] * u, J, A)[1::-1]), 0, 1, n=30)
        return np.exp(-hazards[0]) / rates(sizes, J, A)[0]

    (V, _, beta), q, ends = rates(s, J, A), density(s), np.arange(cells + 1) * step
    births, q_ends = (J + A) / (q.sum() * step), density(ends)
    D, g = [], []
    for shift in [(1e-3, 0), (0, 1e-3)]:
        flux, (_, mu_x, beta_x) = births * q_ends * slopes(ends, *shift)[0], slopes(s, *shift)
        D.append(births * (beta_x * q)[adult].sum() * step - flux[0])
        g.append((np.diff(flux) / step + births * q * mu_x) / V)
    F = (np.tri(cells, k=-1) + np.eye(cells) / 2) * q[:, None] / q * step**2
    F_J, F_A, q_J, q_A, beta = F[~adult], F[adult], q[~adult].sum() * step, q[adult] * step, beta[adult]
    mixed = abs(D[0] * g[1] - g[0] * (beta[:, None] + D[1]))
    gaps, B = abs(beta[:, None] - beta) @ q_A, abs(np.outer(g[1], g[0]) - np.outer(g[0], g[1]))
    return sum(
        [
            q_A @ abs(beta + D[1]) + abs(D[0]) * q_J + (F_J @ abs(g[0])).sum() + (F_A @ abs(g[1])).sum(),
            gaps @ F_A @ abs(g[1]) + q_J * (F_A * mixed).sum() + q_A @ mixed @ F_J.sum(0),
            (1 + gaps) @ F_A @ B @ F_J.sum(0) + q_J * beta @ F_A @ B @ F_A.sum(0),
        ]
    )


@pytest.mark.parametrize(
    "changes", [{"tilt": 0.5}, FIXED, {"vA": 0, "mA": 0, "bA": 0}, {"vJ": 0, "mJ": 0, "tilt": 1.0}]
)
def test_b1_and_corollaries_3_5_to_3_7_as_printed(changes):
    found = jaxpop.equilibria(GENERAL, changes)
    state = {name: float(found[name][0]) for name in "JA"}
    coarse, fine = (printed_b1(CASE | changes, state["J"], state["A"], cells) for cells in (120, 240))
    bound = el_doma.stability_condition(GENERAL, changes, state).bound
    assert bound == pytest.approx((4 * fine - coarse) / 3, rel=1e-4)
    assert bound > 1 or "bA" not in changes  # where only juveniles are felt, B1 cannot hold


def test_b1_counts_a_jump_of_growth_as_the_limit_of_steep_slopes():
    params = PLAIN | {"vA": 0.01, "leap": 3.0, "m": 0.0, "bJ": 0, "bA": 0}
    # With no deaths and constant fertility, only D_A and the jump of V_A / V at maturity are left. R = 4 b0 / V = 1.
    params |= {"b0": 0.125}
    A = 25.0
    births, before, after = A / 8, -0.01 / 1.25, -0.04 / 2
    exact = 8 * abs(0.125 - births * before) + 8 * births * abs(after - before)
    assert el_doma.stability_condition(GENERAL, params, {"J": births * 2.5, "A": A}).bound == pytest.approx(exact)


def test_corollary_3_8_in_closed_form():
    params = PLAIN | {"mJ": 0.001, "mA": 0.002, "shade": 0}
    totals = upper(params).totals
    J, A, births = totals["J"], totals["A"], totals["births"]
    loss, beta = 0.15 + 0.001 * J + 0.002 * A, 1 / (1 + 0.05 * A + 0.01 * J)
    d_j, d_a = -0.01 * beta**2 * A, -0.05 * beta**2 * A
    young, old = (births * quad(lambda s: s * math.exp(-loss * s), *ends)[0] for ends in [(0, 2), (2, 6)])
    mixed = abs(d_j * 0.002 - 0.001 * (beta + d_a))
    exact = (A * abs(beta + d_a) + J * abs(d_j) + mixed * (J * old + A * young)) / births + 0.001 * young + 0.002 * old
    assert el_doma.stability_condition(GENERAL, params, totals).bound == pytest.approx(exact, rel=1e-7)


def test_b1_never_contradicts_the_roots():
    rng, verdicts = np.random.default_rng(3), []
    for fertility in (0.6, 4, 30, 2e4):
        params = {name: CASE[name] * 10 ** rng.uniform(-3, -1.5) * rng.integers(2) for name in FIXED}
        params |= {"maturation_size": rng.uniform(0.5, 2.5), "b0": fertility, "b": rng.uniform(0, 0.02)}
        params |= {"rA": rng.uniform(0.1, 0.25), "bJ": 10 ** rng.uniform(-4, -2.5), "tilt": rng.uniform(0, 1)}
        spectrum = upper(params, roots=1)
        verdicts.append((el_doma.stability_condition(GENERAL, params, spectrum.totals).holds, spectrum.stable))
    assert set(verdicts) == {(True, True), (False, True), (False, False)}


def test_examples_1_and_2():
    critical = el_doma.critical_maturation_size(EXAMPLE)
    assert critical == pytest.approx(2 * math.log(3), rel=1e-10)
    for size in (0.95 * critical, 1.05 * critical):
        params = {"maturation_size": size, "b": 2.5}
        spectrum = solved_example(params)
        totals, condition = spectrum.totals, el_doma.stability_condition(EXAMPLE, params, spectrum.totals)
        feedback = el_doma.birth_feedback(EXAMPLE, params, totals)
        assert spectrum.stable
        assert feedback == pytest.approx({"J": -0.005 * totals["births"], "A": -0.01 * totals["births"]})
        assert condition.holds == (size < critical) and condition.corollaries == ("3.5", "3.6", "3.7", "3.8")
        assert condition.bound == pytest.approx(1 - 0.01 * (totals["A"] - 0.5 * totals["J"]), rel=1e-7)
        assert el_doma.instability_index(EXAMPLE, params, totals) == pytest.approx(
            -0.01 * (totals["A"] + 0.5 * totals["J"])
        )


def test_example_1_needs_its_side_condition():
    """Far below T*, steep crowding of a fertility that comes late still makes the population cycle."""
    params = {"maturation_size": 1.5, "alpha": 0.01, "b": 1e4}
    assert el_doma.critical_maturation_size(EXAMPLE, params) > 9
    spectrum = solved_example(params)
    assert spectrum.stable is False and not el_doma.stability_condition(EXAMPLE, params, spectrum.totals).holds


@pytest.mark.parametrize("size", [1.0, 2.5])
def test_example_3(size):
    params = SUM | {"maturation_size": size}
    found, spectrum = el_doma.inverse_sum_equilibrium(EXAMPLE, params), solved_example(params)
    assert found == pytest.approx(spectrum.totals) and found["P"] == pytest.approx(400 * math.exp(-size / 2))
    condition = el_doma.stability_condition(EXAMPLE, params, found)
    assert condition.bound == pytest.approx(2 * found["J"] / found["P"]) and spectrum.stable
    assert condition.holds == (found["J"] < found["A"]) == (size == 1)


def test_example_4():
    params = PRODUCT | {"maturation_size": 1.5, "max_size": 4.0}
    found, spectrum = el_doma.inverse_product_equilibrium(EXAMPLE, params), solved_example(params)
    assert found == pytest.approx(spectrum.totals) and spectrum.stable
    assert found["J"] == pytest.approx(math.sqrt(400 * (1 - math.exp(-0.75))))
    roots = np.array([0, 0.3 + 2j, -0.2 + 9j])
    equation_26 = 1 + (1 - np.exp(-1.5 * (roots + 0.5))) / (roots + 0.5) / (2 * (1 - math.exp(-0.75)))
    np.testing.assert_allclose(el_doma.characteristic(EXAMPLE, params, roots, found), equation_26, rtol=1e-9)
    condition = el_doma.stability_condition(EXAMPLE, params, found)
    assert condition.bound == pytest.approx(1) and not condition.holds
    with pytest.raises(SolverError, match="does not converge"):
        el_doma.characteristic(EXAMPLE, PRODUCT, -0.6, el_doma.inverse_product_equilibrium(EXAMPLE, PRODUCT))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: el_doma.instability_index(jaxpop.models.two_sex()), "size_structured model"),
        (lambda: el_doma.instability_index(GENERAL, {"b": 0.01}), "no equilibrium"),
        (lambda: el_doma.instability_index(GENERAL, None, {"J": 3, "A": 4}), "not an equilibrium"),
        (lambda: el_doma.instability_index(GENERAL, None, (3, 4)), "must be a dict"),
        (lambda: el_doma.net_reproduction(GENERAL, None, -1, 0), "not negative"),
        (lambda: el_doma.net_reproduction(GENERAL, {"slow": 0.3, "m": 0}, 0, 0), "not positive"),
        (lambda: el_doma.characteristic(GENERAL, None, "x"), "finite numbers"),
        (lambda: el_doma.critical_maturation_size(GENERAL), "size alone"),
        (lambda: el_doma.critical_maturation_size(EXAMPLE, PRODUCT), "α J"),
        (lambda: el_doma.inverse_product_equilibrium(EXAMPLE, SUM), r"c / \(J \* A\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
