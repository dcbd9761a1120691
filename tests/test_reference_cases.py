"""The reference cases, whose answers come from closed forms and from independent solvers."""

import numpy as np
import pytest
from conftest import extended, load_case

import jaxpop
from jaxpop.engines import accuracy
from jaxpop.engines.simulation import make_job


def compare(got, want, path=()):
    if isinstance(want, dict):
        for key, value in want.items():
            compare(got[key], value, (*path, key))
    elif isinstance(want, list):
        assert len(got) >= len(want) if path[-1] == "roots" else len(got) == len(want), path
        for index, value in enumerate(want):
            compare(got[index], value, (*path, index))
    elif want is None:
        assert not np.isfinite(got), path
    elif "roots" in path:
        assert got == pytest.approx(want, rel=1e-5, abs=1e-5), path
    elif "sensitivity" in path:
        assert got == pytest.approx(want, rel=1e-5, abs=1e-8), path
    else:
        assert got == pytest.approx(want, rel=1e-6), path


@pytest.mark.parametrize(
    "name",
    [
        "two_sex_cycles",
        "size_structured_feedback",
        "hierarchical_harvest",
        "custom_daphnia",
        *extended("juvenile_adult_growing", "hermaphrodite_heaviside"),
    ],
)
def test_analyze(name):
    model, known = load_case(name)
    compare(jaxpop.analyze(model), known["analyze"])


def assert_follows(totals, known):
    for name in known.keys() - {"time"}:
        assert abs(np.ravel(totals[name]) - known[name]).max() <= 3e-4 * max(known[name]), name


@pytest.mark.parametrize(
    "name", ["two_sex_cycles", "juvenile_adult_growing", "hierarchical_harvest", *extended("hermaphrodite_heaviside")]
)
def test_simulate(name):
    model, known = load_case(name)
    run = jaxpop.simulate(model, None, known["simulate"]["time"])
    assert run.engine == "galerkin"
    assert_follows(run.totals, known["simulate"])


@pytest.mark.parametrize(
    "name",
    [
        "hierarchical_harvest",
        "custom_daphnia",
        *extended("two_sex_cycles", "juvenile_adult_growing", "hermaphrodite_heaviside", "size_structured_feedback"),
    ],
)
def test_the_cohort_engine(name):
    """At one resolution, since each that `simulate` tries is compiled apart."""
    model, known = load_case(name)
    job = make_job(model, known["simulate"]["time"], None, 1e-4, "cohorts")
    assert_follows(accuracy.attempt(job, "cohorts", 96, model.params, model.params).run.totals, known["simulate"])


def test_equilibria_with_and_without_the_predator():
    model, known = load_case("custom_tritrophic")
    found = jaxpop.equilibria(model)
    assert (found["Y"] == 0).sum() == 1
    for want in known["analyze"]["equilibria"]:
        slot = np.nanargmin(abs(found["R"] - want["R"]))
        for name in want.keys() & found.totals.keys():
            assert found[name][slot] == pytest.approx(want[name], rel=1e-4), name


def points_of(diagram):
    return [(point.type, pytest.approx(point.parameter, rel=1e-5)) for point in diagram.points]


def test_a_fold_and_a_hopf_point():
    model, known = load_case("two_sex_cycles")
    diagram = jaxpop.bifurcate(model, None, "b", (20, 45), samples=9)
    assert points_of(diagram) == [(point["type"], point["parameter"]) for point in known["bifurcate"]["points"]]
    fold, hopf = diagram.points
    assert hopf.frequency == pytest.approx(known["bifurcate"]["points"][1]["frequency"], rel=1e-5)
    branch = next(branch for branch in diagram.branches if branch.totals["P"].max() > 0)
    stable = branch.parameter[branch.stable]
    assert (stable.min(), stable.max()) == pytest.approx((hopf.parameter, 45))
    assert branch.parameter.min() == pytest.approx(fold.parameter)


@pytest.mark.extended
def test_a_closed_branch_that_never_meets_extinction():
    model, known = load_case("hermaphrodite_heaviside")
    diagram = jaxpop.bifurcate(model, None, "mean_age", (0.1, 10))
    assert points_of(diagram) == [(point["type"], point["parameter"]) for point in known["bifurcate"]["points"]]
    (loop,) = (branch for branch in diagram.branches if branch.totals["P"].max() > 0)
    assert loop.parameter[0] == loop.parameter[-1] and loop.totals["P"].min() > 1
