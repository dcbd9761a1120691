"""A sweep against single runs, in both precisions, and its kernels as a GPU would get them."""

import re
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import mutualists
import numpy as np
import pytest

import jaxpop
from jaxpop import ModelWarning, Status
from jaxpop.batch import planning
from jaxpop.batch.outputs import trajectory_plan
from jaxpop.batch.solver import Kernel, _block
from jaxpop.calibration import kernels as fitting
from jaxpop.engines import fates

TIMES = (0.0, 1.0, 2.0, 4.0, 7.0, 12.0)
LONG = tuple(np.linspace(0, 40, 21).tolist())
LINEAR = ("R0", "growth_rate")
REDUCTIONS = ("final", "mean", "min", "max")
# Compiling is nearly all of the cost, so each of these serves several tests.
SWEEPS = {
    "study": ("size_structured", {"outputs": ("R0", "equilibria", "trajectory", "fate"), "times": LONG}),
    "custom": ("custom", {"outputs": (*LINEAR, "stability"), "wrt": "end"}),
    "reduced": ("custom", {"outputs": "trajectory", "reduce": REDUCTIONS, "wrt": "b", "precision": "float32"}),
}
pytestmark = pytest.mark.filterwarnings("ignore:.* points are flagged:jaxpop.ModelWarning")


@cache
def study(name):
    """A model, and a grid whose first axis ends in a value that it cannot take."""
    if name == "size_structured":
        path = Path(__file__).parents[2] / "sweeps" / "size_structured.toml"
        model = jaxpop.load(path, {"initial.density": "10 * exp(-s)"}).model
        return model, {"maturation_size": [1.5, 3, 7], "m0": [0.3, 2]}
    # Mates are scarce when rare, so there are two equilibria or none.
    model = jaxpop.models.custom(
        {"b": 3, "end": 4},
        end="end",
        growth=1,
        mortality=0.5,
        fertility=lambda s, b: b * s * jnp.exp(-s / 4),
        births="offspring * P / (2 + P) / (1 + (P / 10)^2)",
        ideal_births="offspring",
        initial={"density": "3 * (1 - s / end)"},
    )
    return model, {"end": [4, 5, -1], "b": [0.2, 1.5]}


@cache
def planned(sweep, **changes):
    """A sweep's result, and the kernels that made it with some of their points."""
    name, settings = SWEEPS[sweep]
    kernels, run = {}, Kernel.run
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Kernel, "run", lambda own, varied, *more: kernels.update({own: varied}) or run(own, varied, *more)
        )
        patch.setattr(planning, "FEW_RUNS", 0)  # so that these few points get the kernels
        settings = {"times": TIMES, "totals": ["P"], "device": "cpu"} | settings | changes
        return jaxpop.sweep(*study(name), **settings), kernels


def swept(sweep, **changes):
    return planned(sweep, **changes)[0]


def valid_points(sweep, **changes):
    result, model = swept(sweep, **changes), study(SWEEPS[sweep][0])[0]
    first, second = result["status"].dims
    for x in result[first].values[:-1]:
        for y in result[second].values:
            yield model, {first: x, second: y}, result.sel({first: x, second: y})


def single_run(model, params, times=TIMES):
    return np.asarray(jaxpop.simulate(model, params, times, rtol=1e-5, totals=["P"])["P"])


def test_a_sweep_of_a_study_equals_single_calls():
    counts = set()
    for model, params, point in valid_points("study"):
        assert point["R0"].item() == pytest.approx(jaxpop.reproduction_number(model, params).item(), rel=1e-6)
        single = jaxpop.equilibria(model, params)
        assert point["n_equilibria"] == single.count
        for total in model.outputs:
            np.testing.assert_allclose(point[f"equilibrium_{total}"], single[total][:1], rtol=1e-6)
        counts.add(int(single.count))
    assert counts == {0, 1}


def test_stability_and_sensitivities_equal_single_analyses():
    verdicts = set()
    for model, params, point in valid_points("custom"):
        single = jaxpop.analyze(model, params)
        stable = [equilibrium["stable"] for equilibrium in single["equilibria"]]
        assert (point["n_equilibria"], point["extinction_stable"]) == (len(stable), single["extinction_stable"])
        np.testing.assert_array_equal(point["equilibrium_stable"], stable or np.nan)
        pairs = [(key, point, single) for key in LINEAR]
        for slot, equilibrium in enumerate(single["equilibria"]):
            pairs += [(f"equilibrium_{total}", point.isel(equilibrium=slot), equilibrium) for total in model.outputs]
        for variable, found, wanted in pairs:
            key = variable.removeprefix("equilibrium_")
            assert found[variable].item() == pytest.approx(wanted[key], rel=1e-6)
            assert found[f"{variable}_sensitivity"].item() == pytest.approx(wanted["sensitivity"][key]["end"], rel=1e-5)
        verdicts.add(tuple(stable))
    assert verdicts == {(), (False, True)}


def assert_runs_agree(tolerance, sweep, **changes):
    for model, params, point in valid_points(sweep, **changes):
        run = single_run(model, params, point["time"].values)
        assert abs(point["P"].values - run).max() < tolerance * run.max()


def test_trajectories_equal_single_runs():
    assert_runs_agree(1e-4, "study")


def test_fates_equal_single_ones():
    found = [fates.KINDS[point["fate"].item()] for *_, point in valid_points("study")]
    assert found == [jaxpop.fate(model, params, 40.0).kind for model, params, _ in valid_points("study")]
    assert len(set(found)) > 1


def test_float32_reductions_and_their_sensitivities_agree_with_single_runs_in_float64():
    def reduced(model, params):
        run = single_run(model, params)
        return np.array([run[-1], np.trapezoid(run, TIMES) / TIMES[-1], run.min(), run.max()])

    assert "time" not in swept("reduced").dims
    for model, params, point in valid_points("reduced"):
        below, at, above = (reduced(model, params | {"b": params["b"] + step}) for step in (-1e-4, 0, 1e-4))
        values, slopes = ([point[f"P_{kind}{end}"].item() for kind in REDUCTIONS] for end in ("", "_sensitivity"))
        np.testing.assert_allclose(values, at, atol=1e-3 * at.max())
        np.testing.assert_allclose(slopes, (above - below) / 2e-4, atol=1e-3 * at.max())


@pytest.mark.parametrize("sweep", SWEEPS)
def test_an_invalid_point_is_flagged_and_holds_no_number(sweep):
    result = swept(sweep)
    assert (result["status"] == np.array([[0], [0], [Status.INVALID_PARAMETERS]])).all()
    for key, values in result.drop_vars("status").data_vars.items():
        np.testing.assert_array_equal(values[-1], {"n_equilibria": -1, "fate": 0}.get(key, np.nan), key)


def test_equilibria_that_no_pilot_point_has_are_found():
    """Near c = 0.43 a second hump of fertility, at a far larger P, adds a pair."""
    hump = "3 * exp(-((c - 0.43) / 0.01)^2 - (log(P + 1e-300) - 9)^2)"
    model = jaxpop.models.custom({"c": 0}, end=1, growth=1, mortality=0, fertility=f"2 / (1 + P) + {hump}")
    c = np.linspace(0, 1, 201)
    result = jaxpop.sweep(model, {"c": c}, outputs="equilibria")
    expected = np.where(3 * np.exp(-(((c - 0.43) / 0.01) ** 2)) > 1, 3, 1)
    assert (expected == 3).sum() == 5 and not result["status"].any()
    np.testing.assert_array_equal(result["n_equilibria"], expected)


def test_a_sweep_finds_two_that_can_only_persist_together():
    fertilities = np.linspace(1, 3, 40)
    expected = [mutualists.equilibria(b) for b in fertilities]
    result = jaxpop.sweep(mutualists.MODEL, {"b": fertilities}, outputs="equilibria")
    np.testing.assert_allclose(result["equilibrium_P"], expected, rtol=1e-6)


def test_extinction_is_unstable_where_the_environment_cycles_by_itself():
    """Rosenzweig and MacArthur's prey and predator cycle for K above 1 + 2 R*, which here is 7/3."""
    model = jaxpop.models.custom(
        {"K": 2},
        end=2,
        growth=1,
        mortality=1,
        fertility="0.1 * R / (1 + R) / (1 + P)",
        environment={"R": "R * (1 - R / K) - R * Y / (1 + R)", "Y": "Y * (R / (1 + R) - 0.4)"},
        initial={"R": 0.7, "Y": 1.4},
    )
    result = jaxpop.sweep(model, {"K": [2.2, 2.5]}, outputs="stability")
    assert result["extinction_stable"].values.tolist() == [1, 0]


def test_a_point_that_no_effort_solves_changes_no_other():
    model = jaxpop.models.custom({"k": 1}, end=2, growth=1, mortality=0, fertility="1 + cos(k * s)")
    k = np.insert(np.linspace(1, 2, 300), 100, 1e7)
    with pytest.warns(ModelWarning, match="1 of 301 points are flagged"):
        result = jaxpop.sweep(model, {"k": k})
    np.testing.assert_array_equal(result["status"], np.where(k > 2, Status.INACCURATE, 0))
    np.testing.assert_allclose(result["R0"], np.where(k > 2, np.nan, 2 + np.sin(2 * k) / k), rtol=1e-7)


def assert_agrees_with_float64_on_the_cpu(found, tolerance):
    for key, values in found.drop_dims("time", errors="ignore").data_vars.items():
        np.testing.assert_allclose(values, swept("custom")[key], rtol=tolerance, err_msg=key)


def test_float32_agrees_with_float64():
    single = swept("custom", outputs=(*LINEAR, "equilibria"), wrt=(), precision="float32")
    assert single["R0"].dtype == np.float32 and single.attrs["precision"] == "float32"
    assert jnp.ones(1).dtype == np.float64
    assert_agrees_with_float64_on_the_cpu(single, 1e-3)


@pytest.mark.gpu
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-6), ("float32", 1e-3)])
def test_a_gpu_agrees_with_the_cpu(precision, tolerance):
    settings = {"outputs": (*LINEAR, "stability", "trajectory"), "wrt": (), "device": "gpu", "precision": precision}
    assert swept("custom", **settings).attrs["device"] == jax.devices("gpu")[0].device_kind
    assert_agrees_with_float64_on_the_cpu(swept("custom", **settings), tolerance)
    assert_runs_agree(max(tolerance, 1e-4), "custom", **settings)


def host_work(function, *arguments):
    """What a function lowered for CUDA would leave to the host. JAX itself refuses to export a callback."""
    allowed = [jax.export.DisabledSafetyCheck.custom_call(f"cuhybrid_eig_{kind}") for kind in ("real", "comp")]
    exported = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=allowed)(*arguments)
    calls = re.findall(r"custom_call @([\w.]+)", exported.mlir_module())
    return [name for name in calls if re.search("callback|lapack|hybrid|eig|geev", name)]


def test_host_work_would_be_noticed():
    assert host_work(jnp.linalg.eigvals, np.eye(3))
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        host_work(lambda x: jax.pure_callback(np.sin, x, x), np.ones(3))


@pytest.mark.parametrize("sweep", SWEEPS)
def test_no_sweep_kernel_needs_the_host(sweep):
    result, kernels = planned(sweep)
    assert kernels
    with jax.enable_x64(result.attrs["precision"] == "float64"):
        for kernel, varied in kernels.items():
            points = {name: jnp.ones((kernel.lanes, *values.shape[1:])) for name, values in varied.items()}
            assert not host_work(partial(_block, kernel.function, kernel.static), kernel.shared, points)


def compiled_run(kernel, *arguments, run=Kernel.run):
    return run(replace(kernel, interpreted=False), *arguments)


def test_compiled_kernels_give_what_interpreted_ones_do(monkeypatch):
    """As on an accelerator."""
    monkeypatch.setattr(Kernel, "run", compiled_run)
    found, kernels = planned("custom", max_equilibria=4)
    assert len(kernels) >= 5
    assert_agrees_with_float64_on_the_cpu(found, 1e-9)


def test_a_vast_sweep_compiles_only_its_count_of_roots(monkeypatch):
    monkeypatch.setattr(planning, "_VAST", 0)
    planning._plan.cache_clear()
    found, kernels = planned("custom", max_equilibria=3)
    planning._plan.cache_clear()
    assert [kernel.static[0].__name__ for kernel in kernels if not kernel.interpreted] == ["verdict"]
    assert_agrees_with_float64_on_the_cpu(found, 1e-9)


def test_compiled_kernels_need_no_sensitivities(monkeypatch):
    monkeypatch.setattr(Kernel, "run", compiled_run)
    model = jaxpop.models.custom({"b": 2}, variable="a", end=40, fertility="b / (1 + P)", mortality=1)
    b = np.linspace(1.5, 4, 300)
    found = jaxpop.sweep(model, {"b": b}, outputs="equilibria")
    np.testing.assert_allclose(found["equilibrium_P"][:, 0], b - 1, rtol=1e-6)


def test_the_search_of_a_fit_does_not_need_the_host():
    model = study("custom")[0]
    program = fitting.Program(model, ("P",), ("b",), "galerkin", 16)
    params = {name: np.asarray(value) for name, value in model.params.items()}
    runs = partial(fitting.trajectories, program, params, jnp.array(TIMES), np.int32(16), 1e4)
    assert not host_work(lambda values: runs(values).totals, np.ones((1, 1)))


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::jaxpop.ModelWarning")
def test_points_that_divide_by_zero_are_solved_or_flagged_without_numpy_warnings():
    model = jaxpop.models.custom({"b": 2, "c": 1, "m": 1}, variable="a", fertility="b / (1 + c * P)", mortality="m")
    grid = {"b": [0, 2], "c": [0, 1], "m": [0, 1]}
    found = jaxpop.sweep(model, grid, outputs=["R0", "equilibria", "stability"])
    assert found["equilibrium_P"].sel(b=2, c=1, m=1)[0] == pytest.approx(1)
    assert found["status"].sel(b=2, c=1, m=0) != Status.SUCCESS


@pytest.mark.filterwarnings("ignore::jaxpop.ModelWarning")
def test_a_tail_that_outlasts_the_range_is_flagged_in_a_sweep():
    """Survival is (1 + a)^-k, so a life lasts 1 / (k - 1)."""
    model = jaxpop.models.custom(
        {"k": 3}, variable="a", mortality="k / (1 + a)", fertility="9 * exp(-a)", births="offspring / (1 + offspring)"
    )
    k = np.array([0.9, 1.05, 2, 4])
    found = jaxpop.sweep(model, {"k": k}, outputs="equilibria")
    lifetime = (found["equilibrium_P"] / found["equilibrium_births"]).values[:, 0]
    assert (found["status"].values != 0).tolist() == [True, True, False, False]
    np.testing.assert_allclose(lifetime[2:], 1 / (k[2:] - 1), rtol=1e-6)


def test_the_kernels_of_a_vast_sweep_give_the_same_trajectories(monkeypatch):
    model, grid = jaxpop.models.size_structured(), {"b": np.linspace(1, 3, 40)}
    usual = jaxpop.sweep(model, grid, outputs="trajectory", times=TIMES)
    settings, run = set(), Kernel.run
    monkeypatch.setattr(Kernel, "run", lambda own, *more: settings.add(own.static) or run(own, *more))
    monkeypatch.setitem(trajectory_plan._A_KERNEL, "galerkin", 0)  # as if the sweep were vast
    planning._plan.cache_clear()
    vast = jaxpop.sweep(model, grid, outputs="trajectory", times=TIMES)
    assert any(setting.lasting for setting in settings)
    assert (vast["status"] == 0).all()
    assert (abs(vast["P"] - usual["P"]) <= 1e-4 * usual["P"].max("time")).all()


@pytest.mark.extended
def test_totals_whose_weights_jump_meet_a_loose_tolerance_at_every_point():
    """Their errors come and go as a front passes the jump, so a high order must not be believed."""
    model, times = jaxpop.models.two_sex(), np.arange(21)
    grid = {"k": np.linspace(50, 160, 16), "theta": np.linspace(4, 12.8, 16)}
    found = jaxpop.sweep(model, grid, outputs="trajectory", times=times, rtol=1e-3)
    finer = jaxpop.sweep(model, grid, outputs="trajectory", times=times, rtol=1e-4, engine="cohorts")
    for name in model.outputs:
        assert (abs(found[name] - finer[name]) <= 1e-3 * finer[name].max("time")).all()


def test_extinction_is_not_called_stable_where_nobody_breeds_or_dies():
    model = jaxpop.models.custom(
        {"b": 0.1, "mu": 0.3}, variable="a", end=np.inf, growth=1, mortality="mu", fertility="b / (1 + P)"
    )
    with pytest.warns(jaxpop.ModelWarning, match="1 of 3 points"):
        result = jaxpop.sweep(model, {"b": [0.0], "mu": [0, 0.3, 0.5]}, outputs=["stability"])
    assert result["status"].values.ravel().tolist() == [jaxpop.Status.MARGINAL, 0, 0]
    np.testing.assert_array_equal(result["extinction_stable"].values.ravel(), [np.nan, 1, 1])


@pytest.mark.extended
def test_large_cycles_go_to_the_cohorts_before_a_fine_mesh_is_compiled(monkeypatch):
    fertility, adults = "where(a > 3, b * exp(-A), 0)", {"A": "where(a > 3, 1, 0)"}
    model = jaxpop.models.custom(
        {"b": 50}, variable="a", end=20, mortality=0.5, fertility=fertility, integrals=adults, initial={"density": 0.1}
    )
    settings, run = set(), Kernel.run
    monkeypatch.setattr(Kernel, "run", lambda own, *more: settings.add(own.static[1:3]) or run(own, *more))
    monkeypatch.setattr(trajectory_plan, "_COMPILING", 0)  # as in a large sweep
    times = np.linspace(0, 100, 101)
    found = jaxpop.sweep(model, {"b": np.linspace(40, 100, 40)}, outputs="trajectory", times=times)
    assert ("cohorts", 48) in settings
    assert max(capacity for _, capacity in settings) == 48  # the Galerkin engine would go on to 192
    alone = jaxpop.simulate(model, {"b": 100}, times, rtol=1e-5)["P"]
    np.testing.assert_allclose(found["P"][-1], alone, atol=1e-4 * alone.max())


def test_a_saturated_rate_has_the_slope_zero_in_a_sweep_of_r0():
    """At the larger k its plain derivative is infinity over infinity."""
    fertility = "b + 1 / (1 + exp(k * (a + 1)))"
    model = jaxpop.models.custom({"b": 2, "k": 50}, variable="a", end=1, mortality=0, fertility=fertility)
    found = jaxpop.sweep(model, {"k": [50, 1000]}, wrt=["b", "k"])
    np.testing.assert_allclose(found["R0_sensitivity"], [[1, 0], [1, 0]], atol=1e-12)
