"""A sweep continues most points from a few that it searched in full. It must find what a single call finds.

Single calls are made at random points, at the corners, and on both sides of where the answer changes. For a longer run:
CALLS=100 pytest -s -m "" tests/batch/test_sweep_against_searches.py
"""

import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import extended, load_case
from scipy.spatial import KDTree

import jaxpop

CALLS = int(os.environ.get("CALLS", 4))  # of each of the three kinds
STARTERS = Path(jaxpop.models.__file__).parent / "starters"

# Each range runs to the end of what the model allows, or far into extinction. Those that start above 0 are logarithmic.
# A grid takes the first two.
RANGES = {
    "two_sex": {"b": (0, 30), "maturity": (0, 6), "half_mating": (0.01, 1000), "theta": (0.5, 12)},
    "hermaphrodite": {"mean_age": (0.05, 200), "handling_time": (0, 2), "b0": (0, 3)},
    "hierarchical": {"alpha": (0, 1), "b": (0.01, 50), "effort": (0, 8), "legal_size": (0, 8)},
    "juvenile_adult": {"b": (0, 20), "r": (0.02, 3), "half_mating": (0.001, 1e4)},
    "size_structured": {"b": (0, 10), "maturation_size": (0, 6), "v": (0.05, 10), "m0": (0, 1)},
    "food_chain": {"Rmax": (1e-6, 1e-3), "delta": (0.001, 0.05), "mub": (0.002, 0.03)},
}


@cache
def model_named(name):
    return load_case("custom_tritrophic")[0] if name == "food_chain" else jaxpop.load(STARTERS / f"{name}.toml").model


def spaced(low, high, shares):
    return low * (high / low) ** shares if low else high * shares


def random_points(rng, ranges, form):
    """The sweep's argument, and where each point lies from 0 to 1 along each range."""
    if form == "grid":
        names = list(ranges)[:2]
        axes = [np.concatenate([[0], np.sort(rng.random(34)), [1]]) for _ in names]
        grid = {name: spaced(*ranges[name], axis) for name, axis in zip(names, axes, strict=True)}
        return grid, np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    shares = rng.uniform(-0.05, 1.05, (1500, len(ranges))).clip(0, 1)
    columns = {name: spaced(*ranges[name], own) for name, own in zip(ranges, shares.T, strict=True)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], shares


def points_to_check(rng, shares, answers):
    neighbours = KDTree(shares).query(shares, 2 * shares.shape[1] + 1)[1]
    at_boundary = np.flatnonzero((answers[neighbours] != answers[:, None]).any((1, 2)))
    outermost = np.argsort(-(abs(shares - 0.5) ** 4).sum(1))[:CALLS]
    return np.unique([*rng.permutation(at_boundary)[:CALLS], *outermost, *rng.choice(len(shares), CALLS)])


def differences(model, point):
    """How a point of the sweep differs from a single call. Whatever that leaves undecided is not compared."""
    params = {name: float(point[name]) for name in point.coords if name in model.params}
    try:
        if "extinction_stable" in point:
            single = jaxpop.stability(model, params, roots=1)
            sizes = [each.totals["P"] for each in single.equilibria]
        else:
            found = jaxpop.equilibria(model, params)
            single, sizes = None, np.asarray(found["P"])[np.asarray(found.mask)]
    except jaxpop.SolverError:
        return None
    count = int(point["n_equilibria"])
    if count != len(sizes) or not np.allclose(point["equilibrium_P"][:count], sizes, rtol=2e-6, atol=0):
        return [(params, point["equilibrium_P"].values, sizes)]
    if single is None:
        return []
    verdicts = [float(point["extinction_stable"]), *point["equilibrium_stable"].values[:count]]
    exact = [each.stable for each in (single.extinction, *single.equilibria)]
    agree = all(other is None or own == other for own, other in zip(verdicts, exact, strict=True))
    return [] if agree else [(params, verdicts, exact)]


CASES = [(name, form) for name in RANGES for form in ("grid", "list")]


@pytest.mark.parametrize("case", [CASES[0], *extended(*CASES[1::2], CASES[4], CASES[10])], ids="-".join)
def test_a_sweep_finds_what_single_searches_find(case):
    (name, form), rng = case, np.random.default_rng(CASES.index(case))
    model, (points, shares) = model_named(name), random_points(rng, RANGES[name], form)
    with warnings.catch_warnings(action="ignore", category=jaxpop.ModelWarning):
        # Where the food chain's consumers live very long, counting its roots takes a minute.
        result = jaxpop.sweep(model, points, outputs=["equilibria" if case == CASES[-1] else "stability"])
        result = result.stack(point=list(points)) if form == "grid" else result
        kinds = [key for key in ("n_equilibria", "equilibrium_stable", "extinction_stable") if key in result]
        answers = np.column_stack([result[key].fillna(-1).transpose("point", ...) for key in kinds])
        status = result["status"].values
        chosen = [row for row in points_to_check(rng, shares, answers) if not status[row]]
        found = [differences(model, result.isel(point=row)) for row in chosen]
    refused = (status != 0) & (status != jaxpop.Status.INVALID_PARAMETERS)
    print(f"\n{case}: statuses {np.bincount(status)}, {len(found) - found.count(None)} of {len(found)} compared")
    assert not [each for own in found for each in own or ()]
    assert len(np.unique(answers[status == 0], axis=0)) > 1
    assert refused.mean() < 0.02 and found.count(None) < 0.1 * len(found)


NICHE = jaxpop.models.custom(
    {"b": 6, "heat": 0, "breadth": 0.1, "mates": 1, "room": 10},
    growth=1,
    mortality=1,
    fertility="b * exp(-((heat - 0.37) / breadth)^2) * P / (P + mates) / (1 + P / room)",
)


@pytest.mark.parametrize("breadth", [0.03, 0.01])
def test_a_narrow_niche_keeps_its_pair_of_equilibria(breadth):
    """Outside the niche nothing hints at them. They are the roots of (P + mates) (1 + P / room) = fertility × P."""
    ranges = {"heat": (0, 1), "b": (3, 9), "mates": (0.5, 2), "room": (10, 30)}
    rng = np.random.default_rng(0)
    points = pd.DataFrame({name: rng.uniform(*ends, 4000) for name, ends in ranges.items()})
    fertility = points["b"] * np.exp(-(((points["heat"] - 0.37) / breadth) ** 2))
    has_pair = fertility > (1 + np.sqrt(points["mates"] / points["room"])) ** 2
    result = jaxpop.sweep(NICHE, points, params={"breadth": breadth}, outputs=["equilibria"])
    assert has_pair.sum() > 50 and (result["n_equilibria"] == 2 * has_pair).all()


def test_equilibria_beyond_a_deep_valley_are_found():
    """The pilot stops where births collapse, but the anchors must go on. Lifetime offspring are `fertility` itself."""
    fertility = "b / (1 + P^4) + b * (P / 1e4)^4 / (1 + (P / 1e4)^4) / (1 + (P / 1e6)^4)"
    model, b = jaxpop.models.custom({"b": 2}, growth=1, mortality=1, fertility=fertility), np.linspace(1.5, 9, 400)
    result = jaxpop.sweep(model, {"b": b}, outputs=["equilibria"])
    surplus = (b - 1) ** 0.25
    expected = np.column_stack([surplus, 1e4 / surplus, 1e6 * surplus])
    assert result["equilibrium_P"].values == pytest.approx(expected, rel=1e-6)


@pytest.mark.extended
def test_a_strong_hierarchy_has_its_closed_form():
    """The number N above a size obeys N' = −N − c N² / 2, and births are b P. So P = 2 (b − 1) / c."""
    model = jaxpop.models.hierarchical(
        {"alpha": 0, "max_size": 20, "b": 2, "c": 0.5}, growth=1, mortality="1 + c * E", fertility="b", harvest=0
    )
    b = np.geomspace(1.1, 60, 300)
    result = jaxpop.sweep(model, {"b": b}, outputs=["equilibria"])
    assert result["equilibrium_P"].values[:, 0] == pytest.approx(4 * (b - 1), rel=1e-6)
