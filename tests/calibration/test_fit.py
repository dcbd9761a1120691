"""Fits of a population that grows exponentially, for which regression gives every answer in closed form."""

import json
import re
from functools import partial
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxpop
from jaxpop import fit, fit_many, load_fit, log_likelihood
from jaxpop.cli import main
from jaxpop.numerics.compiling import quick_compile

# P = n0 exp((b − m) t), and R0 = b / m.
MODEL = jaxpop.models.two_sex(
    {"max_age": np.inf, "b": 0.7, "m": 0.5, "n0": 40},
    mortality="m",
    fertility="b",
    male_fraction=0.5,
    mating=1,
    competition=1,
    density="n0 * exp(-a)",
)
TIMES = np.sort(np.random.default_rng(0).uniform(0, 8, 24))
TRUTH = 50 * np.exp(0.3 * TIMES)
FREE = {"b": [0.3, 1.5], "n0": [5, 500]}


def noisy(seed):
    return TRUTH * np.random.default_rng(seed).lognormal(0, 0.2, TIMES.size)


def fitted(values, **arguments):
    arguments = {"free": FREE, "likelihood": "lognormal", "starts": 64} | arguments
    return fit(MODEL, data={"time": TIMES, "P": values}, **arguments)


def regression(values):
    seen = ~np.isnan(values)
    return stats.linregress(TIMES[seen], np.log(values[seen]))


@pytest.fixture(scope="module")
def result():
    return fitted(noisy(1))


def test_a_lognormal_fit_is_the_regression_of_the_logarithms(result):
    line, t = regression(noisy(1)), stats.t.ppf(0.975, TIMES.size - 2)
    n0, sides = np.exp(line.intercept), np.array([-1, 1])
    assert result.converged and result.notes == []
    assert result.estimates == pytest.approx({"b": 0.5 + line.slope, "n0": n0}, rel=5e-4)
    assert result.standard_errors == pytest.approx({"b": line.stderr, "n0": n0 * line.intercept_stderr}, rel=1e-3)
    assert (np.array(result.intervals["b"]) - 0.5 - line.slope) / line.stderr == pytest.approx(sides * t, abs=0.01)
    assert np.log(np.array(result.intervals["n0"]) / n0) / line.intercept_stderr == pytest.approx(sides * t, abs=0.01)
    assert result.correlations[0, 1] == pytest.approx(-TIMES.mean() / np.sqrt(np.mean(TIMES**2)), abs=1e-3)
    curve = line.intercept + line.slope * TIMES
    rmse = np.sqrt(np.mean((np.log(noisy(1)) - curve) ** 2))
    assert result.rmse == pytest.approx(rmse, rel=1e-4)
    assert result.aic == pytest.approx(
        6 - 2 * stats.lognorm.logpdf(noisy(1), rmse, scale=np.exp(curve)).sum(), abs=0.01
    )


def test_the_bands_are_those_of_the_regression(result):
    line, times, n = regression(noisy(1)), result.band["time"], TIMES.size
    leverage = 1 / n + (times - TIMES.mean()) ** 2 / (n * TIMES.var())
    reach = stats.t.ppf(0.975, n - 2) * result.rmse * np.sqrt(n / (n - 2))
    curve = line.intercept + line.slope * times
    assert np.log(result.band["confidence_low"][0, 0]) == pytest.approx(curve - reach * np.sqrt(leverage), abs=1e-3)
    assert np.log(result.band["prediction_high"][0, 0]) == pytest.approx(
        curve + reach * np.sqrt(1 + leverage), abs=1e-3
    )


@pytest.mark.parametrize("likelihood", ["normal", "poisson", "negative_binomial"])
def test_each_likelihood_matches_scipy_on_the_closed_form(likelihood):
    counts = np.random.default_rng(2).negative_binomial(15, 15 / (15 + TRUTH))

    def cost(x):
        mean, noise = np.exp(x[1] + (x[0] - 0.5) * TIMES), np.exp(x[2])
        laws = {"normal": stats.norm(mean, noise).logpdf, "poisson": stats.poisson(mean).logpmf}
        return -laws.get(likelihood, stats.nbinom(noise, noise / (noise + mean)).logpmf)(counts).sum()

    best = optimize.minimize(cost, [0.8, 4, 3], method="BFGS")
    found = fitted(counts, likelihood=likelihood, profile=False)
    assert found.estimates == pytest.approx({"b": best.x[0], "n0": np.exp(best.x[1])}, rel=2e-3)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=0.02)
    assert list(found.noise.values()) == pytest.approx([] if likelihood == "poisson" else [np.exp(best.x[2])], rel=2e-3)
    assert any("negative_binomial" in note for note in found.notes) == (likelihood == "poisson")
    assert (found.band["prediction_low"] <= found.band["confidence_low"]).all()


def test_a_seed_repeats_and_another_agrees(result):
    assert fitted(noisy(1)).to_dict() == result.to_dict()
    assert fitted(noisy(1), seed=5, profile=False).estimates == pytest.approx(result.estimates, rel=1e-3)


@pytest.mark.parametrize("optimizer", ["adam", optax.lbfgs()], ids=["adam", "line search"])
def test_other_optimisers_reach_the_optimum(result, optimizer):
    found = fitted(noisy(1), starts=0, optimizer=optimizer, profile=False)
    assert found.converged and found.estimates == pytest.approx(result.estimates, rel=1e-3)


def test_the_users_optimiser_takes_the_steps(result):
    calls = []

    def halve(gradient, _):
        jax.debug.callback(lambda: calls.append(1))
        return -gradient / 2

    near = {"b": result.estimates["b"] + 0.005, "n0": result.estimates["n0"]}
    found = fitted(noisy(1), params=near, starts=0, optimizer=optax.stateless(halve), profile=False)
    assert len(calls) > 3 and found.estimates == pytest.approx(result.estimates, rel=1e-3)


def test_a_batch_with_gaps_gives_each_its_own_regression():
    sets = [np.where(np.random.default_rng(seed).random(TIMES.size) < 0.2, np.nan, noisy(seed)) for seed in range(6)]
    found = fit_many(
        MODEL, free=FREE, data=[{"time": TIMES, "P": own} for own in sets], likelihood="lognormal", starts=64
    )
    for own, each in zip(sets, found, strict=True):
        line = regression(own)
        reach = stats.t.ppf(0.975, np.isfinite(own).sum() - 2) * line.stderr
        assert each.intervals["b"] == pytest.approx(0.5 + line.slope + np.array([-reach, reach]), abs=5e-4)


def test_replicates_in_any_order_can_start_from_their_own_numbers():
    logs = np.log([noisy(3), 2 * noisy(4)])
    table = pd.DataFrame(
        {"year": np.tile(1990 + TIMES, 2), "jar": np.repeat(["x", "y"], 24), "n": np.exp(logs.ravel())}
    )
    free = {"b": FREE["b"], "n0": {"bounds": FREE["n0"], "each": True}}
    found = fit(
        MODEL,
        free=free,
        data=table.sample(frac=1, random_state=0),
        time="year",
        start_time=1990,
        replicate="jar",
        observe={"P": "n"},
        likelihood="lognormal",
        starts=64,
        profile=False,
    )
    slope = np.polyfit(TIMES, logs.mean(0), 1)[0]
    starts = np.exp((logs - slope * TIMES).mean(1))
    assert found.estimates == pytest.approx({"b": 0.5 + slope, "n0[x]": starts[0], "n0[y]": starts[1]}, rel=1e-3)
    assert found.band["fitted"].shape[:2] == (1, 2) and found.band["time"][0] == 1990
    assert len(jaxpop.plot.fit(found).axes) == 2


def test_a_prior_and_a_known_sd_give_the_normal_posterior():
    design, precision = np.stack([TIMES, np.ones(TIMES.size)], 1) / 0.2, np.diag([1 / 0.02**2, 1 / 0.1**2])
    covariance = np.linalg.inv(design.T @ design + precision)
    slope, level = covariance @ (design.T @ np.log(noisy(1)) / 0.2 + precision @ [0.25, np.log(45)])
    free = {
        "b": {"bounds": FREE["b"], "prior": {"normal": [0.75, 0.02]}, "log": False},
        "n0": {"bounds": FREE["n0"], "prior": {"lognormal": [45, 0.1]}},
    }
    found = fitted(noisy(1), free=free, observe={"P": {"column": "P", "sd": 0.2}}, profile=False)
    assert found.estimates == pytest.approx({"b": 0.5 + slope, "n0": np.exp(level)}, rel=5e-4)
    assert found.standard_errors["b"] == pytest.approx(np.sqrt(covariance[0, 0]), rel=1e-3)


def test_data_without_noise_give_the_truth():
    found = fitted(TRUTH, profile=False)
    assert found.converged and found.estimates == pytest.approx({"b": 0.8, "n0": 50}, rel=1e-4)
    assert "solver's accuracy" in found.notes[0]


def test_a_bound_is_reported():
    found = fitted(noisy(1), free=FREE | {"b": [0.3, 0.76]})
    assert found.estimates["b"] == found.intervals["b"][1] == 0.76 and found.converged
    assert found.estimates["n0"] == pytest.approx(np.exp(np.mean(np.log(noisy(1)) - 0.26 * TIMES)), rel=1e-3)
    assert any(note.startswith("b is at its upper bound 0.76") for note in found.notes)


def test_an_interval_that_a_bound_cuts_off_is_reported(result):
    high = (result.estimates["b"] + result.intervals["b"][1]) / 2
    found = fitted(noisy(1), free=FREE | {"b": [0.3, high]})
    assert found.intervals["b"] == pytest.approx((result.intervals["b"][0], high), rel=1e-3)
    assert [note.split(" bound")[0] for note in found.notes] == ["The interval of b is cut off by its upper"]


def test_a_pattern_that_the_model_misses_is_reported():
    found = fitted(TRUTH * np.exp(0.3 * np.sin(1.2 * TIMES)), profile=False)
    assert any("residuals of P are correlated" in note for note in found.notes)


def test_starts_that_fail_spoil_no_other(result):
    found = fitted(noisy(1), free=FREE | {"n0": [-500, 500]}, profile=False)  # a negative density is invalid
    assert found.estimates == pytest.approx(result.estimates, rel=1e-3)
    assert any("of the runs failed" in note for note in found.notes)
    with pytest.raises(jaxpop.SolverError, match="could not be computed at any start"):
        fitted(noisy(1), free=FREE | {"n0": [-500, -1]}, starts=0)


def test_an_optimum_where_the_model_fails_is_not_called_converged():
    found = fitted(-TRUTH, likelihood="normal", free={"b": [0.79, 0.81], "n0": [-500, 500]}, starts=0, profile=False)
    assert not found.converged and "did not converge" in found.notes[0] and "NOT converged" in found.summary()


def test_only_a_difference_is_identified(result):
    found = fitted(noisy(1), free=FREE | {"m": [0.2, 1.0]}, starts=0)
    assert [note.split(" cannot be identified")[0] for note in found.notes] == ["b", "m"]
    assert found.standard_errors["n0"] == pytest.approx(result.standard_errors["n0"], rel=0.05)
    assert found.intervals["m"] == (0.2, 1.0)


@pytest.mark.extended
def test_targets_identify_what_the_series_cannot(result):
    free, rate = FREE | {"m": [0.2, 1.0]}, result.estimates["b"] - 0.5
    found = fitted(noisy(1), free=free, starts=0, profile=False, targets={"R0": [2, 0.01], "growth_rate": [rate, 0.1]})
    assert found.notes == [] and len(jaxpop.plot.fit(found).axes) == 3
    assert (found.estimates["b"], found.estimates["m"]) == pytest.approx((2 * rate, rate), rel=1e-3)


def test_a_result_is_strict_json_and_narrow_text(result):
    record = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert record["estimates"] == result.estimates and record["converged"] is True
    assert record["correlations"]["b"]["n0"] == result.correlations[0, 1]
    assert max(map(len, result.summary().splitlines())) <= 80


def test_a_saved_result_reloads(result, tmp_path):
    result.save(tmp_path / "fit.nc")
    result.to_dataset().to_zarr(tmp_path / "fit.zarr", consolidated=False)
    for name in ("fit.nc", "fit.zarr"):
        again = load_fit(tmp_path / name)
        assert again.to_dict() == result.to_dict() and again.to_dataset().identical(result.to_dataset())
    jaxpop.plot.fit(again).savefig(tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_the_command_prints_saves_and_draws_what_fit_returns(result, tmp_path, monkeypatch, capsys):
    calls = []
    monkeypatch.setattr(jaxpop, "fit", lambda *_, **arguments: calls.append(arguments) or result)
    study, out, plot = (
        Path(__file__).parents[2] / "sweeps" / "fit_simulated.toml",
        tmp_path / "a.nc",
        tmp_path / "a.svg",
    )
    assert main(["fit", str(study), "--json", "--seed", "3", "--out", str(out), "--plot", str(plot)]) == 0
    assert calls[0]["seed"] == 3 and calls[0]["likelihood"] == "negative_binomial"
    assert json.loads(capsys.readouterr().out)["estimates"] == load_fit(out).estimates == result.estimates
    assert "<svg" in plot.read_text()


def test_a_failed_save_keeps_the_old_file(result, tmp_path, monkeypatch):
    def full(_, path, **options):
        path.write_text("half")
        raise OSError(28, "full")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr("xarray.Dataset.to_netcdf", full)
    with pytest.raises(jaxpop.InputError, match="No space left"):
        result.save(tmp_path / "fit.nc")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit.nc", "old")]
    with pytest.raises(jaxpop.InputError, match="not a saved fit"):
        load_fit(tmp_path / "fit.nc")


def test_a_newer_format_is_refused(result, tmp_path):
    result.to_dataset().assign_attrs(format_version=2).to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    with pytest.raises(jaxpop.InputError, match="Upgrade"):
        load_fit(tmp_path / "fit.nc")


@pytest.mark.extended
def test_the_manuals_blackjax_example_samples_the_posterior():
    counts = np.random.default_rng(5).poisson(TRUTH)
    names = {"jaxpop": jaxpop, "np": np, "model": MODEL, "data": {"time": TIMES, "P": counts}}
    names["result"] = fitted(counts, likelihood="poisson", profile=False)
    (example,) = re.findall(r"```py\n(.*?)```", (Path(__file__).parents[2] / "docs" / "fitting.md").read_text(), re.S)
    names["jit"] = partial(jax.jit, compiler_options=quick_compile(3))
    exec(example.replace("jax.jit", "jit"), names)

    # The posterior, which is flat in the logarithms before the data, by quadrature of the closed form.
    def density(x):
        return stats.poisson.logpmf(counts, np.exp(x[:, 1:] + (np.exp(x[:, :1]) - 0.5) * TIMES)).sum(1)

    grid = np.stack(np.meshgrid(np.linspace(-0.3, -0.15, 150), np.linspace(3.6, 4.2, 150)), -1).reshape(-1, 2)
    weights = special.softmax(density(grid))
    root = np.linalg.cholesky(np.cov(grid.T, aweights=weights, ddof=0))
    chain = jax.tree.map(np.asarray, names["chain"])
    white = np.linalg.solve(root, (chain.position - weights @ grid).T)
    assert white.mean(1) == pytest.approx([0, 0], abs=0.25) and np.cov(white) == pytest.approx(np.eye(2), abs=0.3)
    assert chain.logdensity == pytest.approx(density(chain.position), abs=0.02)
    slopes = [(density(chain.position + 1e-4 * way) - density(chain.position - 1e-4 * way)) / 2e-4 for way in root.T]
    assert chain.logdensity_grad @ root == pytest.approx(np.transpose(slopes), abs=0.03)


def test_the_log_likelihood_is_exact_and_its_gradient_lowers_for_cuda_without_the_host():
    data, params = {"time": TIMES, "P": noisy(1)}, {"b": 0.8, "n0": 50.0, "sd_P": 0.2}
    likelihood = log_likelihood(MODEL, data=data, resolution=16)
    with pytest.raises(jaxpop.InputError, match="has no parameter 'B'"):
        likelihood({"B": 0.8})
    with pytest.raises(jaxpop.InputError, match="needs the noise 'sd_P'"):
        likelihood({"b": 0.8})
    text = jax.export.export(jax.jit(jax.grad(likelihood)), platforms=["cuda"])(params).mlir_module()
    assert "stablehlo.while" in text
    assert not re.findall(r"custom_call @\w*(?:callback|lapack|geev|eig)\w*", text)
    exact = stats.norm.logpdf(data["P"], 50 * np.exp(0.3 * TIMES), 30).sum()
    assert likelihood(params | {"sd_P": 30.0}) == pytest.approx(exact, rel=1e-4)
