"""Measures calibration: the coverage of intervals, the cost and memory of a gradient, and the time to an optimum.

python benchmarks/calibration.py [coverage] [gradient] [memory] [search]
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpop
from jaxpop.calibration import fit, fit_many
from jaxpop.engines.trajectory import Method, run
from jaxpop.study.load import load

Rows = list[tuple[str, str]]
STUDY = Path(__file__).parents[1] / "sweeps" / "fit_simulated.toml"


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def coverage(count: int = 200) -> Rows:
    """How often 95% intervals hold the truth, for a model in which one free parameter moves a break."""
    model, times = jaxpop.models.size_structured(), np.linspace(1, 15, 15)
    free = {"maturation_size": [1, 4], "b": [0.3, 6], "m0": [0.02, 0.6]}
    truth = {"maturation_size": 2.4, "b": 1.8, "m0": 0.2}
    means, rng = jaxpop.simulate(model, truth, times, rtol=1e-5), np.random.default_rng(0)
    data = [
        {"time": times} | {name: means[name] * rng.lognormal(0, 0.1, times.size) for name in ("J", "A")}
        for _ in range(count)
    ]
    fits, seconds = timed(lambda: fit_many(model, free=free, data=data, likelihood="lognormal"))
    rows = [(f"{count} data sets as one batch", f"{seconds:.0f} s, {sum(each.converged for each in fits)} converged")]
    for name, value in truth.items():
        profile = np.mean([each.intervals[name][0] <= value <= each.intervals[name][1] for each in fits])
        plain = np.mean([abs(each.estimates[name] - value) <= 1.96 * each.standard_errors[name] for each in fits])
        rows.append((f"coverage of {name}", f"{profile:.1%} by profile, {plain:.1%} by 1.96 standard errors"))
    return rows


def _twenty_parameters() -> tuple[jaxpop.Model, dict[str, float]]:
    params = {"maturation_size": 2.0, "n0": 10.0, "n1": 2.0}
    params |= {"v": 1.0, "g1": 0.1, "g2": 0.002, "gJ": 0.02, "gA": 0.005}
    params |= {"m0": 0.15, "m1": 0.05, "m2": 1.0, "m3": 0.002, "mA": 0.01, "mk": 1.0, "mJ": 0.001}
    params |= {"b": 1.5, "b1": 1.0, "b2": 0.02, "bA": 0.05, "bJ": 0.01}
    model = jaxpop.models.size_structured(
        params,
        growth="v * (1 - g1 * s + g2 * s^2) / (1 + gJ * J + gA * A)",
        mortality="m0 + m1 * exp(-m2 * s) + m3 * s^2 + mA * A * exp(-mk * s) + mJ * J",
        fertility="b * s^b1 * exp(-b2 * s) / (1 + bA * A + bJ * J)",
        density="n0 * exp(-s / n1)",
    )
    return model, params


def _cost(model: jaxpop.Model, method: Method, times: np.ndarray) -> Callable:
    def cost(params: dict) -> jax.Array:
        return jnp.sum(run(model, method, ("P",), model.params | params, model.params, jnp.array(times)).totals["P"])

    return cost


def gradient() -> Rows:
    """The same mesh and steps on both sides. The calls alternate, so that a busy machine slows both alike."""
    (model, params), times = _twenty_parameters(), np.linspace(0, 40, 21)
    forward = jax.jit(_cost(model, Method("galerkin", 32), times))
    backward = jax.jit(jax.value_and_grad(_cost(model, Method("galerkin", 32, 2048, reverse=True), times)))
    assert np.isclose(forward(params), backward(params)[0])
    pairs = np.array([[timed(lambda f=f: f(params))[1] for f in (forward, backward)] for _ in range(40)])
    one, ratio = np.median(pairs[:, 0]), np.median(pairs[:, 1] / pairs[:, 0])
    return [(f"gradient for {len(params)} parameters", f"{ratio:.1f} forward runs of {1e3 * one:.1f} ms")]


def memory() -> Rows:
    """The working memory that XLA reserves for a gradient, with steps in proportion to the horizon."""
    (model, params), sizes = _twenty_parameters(), {}
    for horizon in (40, 2560):
        cost = _cost(model, Method("galerkin", 32, 50 * horizon, reverse=True), np.linspace(0, horizon, 21))
        sizes[horizon] = jax.jit(jax.grad(cost)).lower(params).compile().memory_analysis().temp_size_in_bytes
    (short, small), (long, large) = sizes.items()
    power = np.log(large / small) / np.log(long / short)
    return [
        (
            f"gradient memory, horizon {short} and {long}",
            f"{small / 1e6:.2f} and {large / 1e6:.2f} MB: power {power:.2f}",
        )
    ]


def search() -> Rows:
    """Least squares in the logarithms of the example's cycles. SciPy gets jaxpop's engine, on the mesh `fit` refines on."""
    study = load(STUDY)
    model, arguments = study.model, study.fit | {"likelihood": "lognormal", "profile": False}
    seen = np.isfinite(arguments["data"]["adults"])
    times, logs = arguments["data"]["day"][seen], np.log(arguments["data"]["adults"][seen])
    free, bounds = list(arguments["free"]), np.log(list(arguments["free"].values()))

    @jax.jit
    def residuals(points: np.ndarray) -> jax.Array:
        params = model.params | dict(zip(free, jnp.exp(points), strict=True))
        adults = run(model, Method("galerkin", 8, 20_000), ("A",), params, model.params, times).totals["A"]
        return jnp.nan_to_num(jnp.log(jnp.maximum(adults, 1e-6)).T - logs, nan=20)

    def least_squares(start: np.ndarray) -> float:
        found = optimize.least_squares(lambda x: np.asarray(residuals(x[:, None])[0]), start, bounds=bounds.T)
        return np.sqrt(np.mean(found.fun**2))

    def evolution() -> float:
        def rmse(points: np.ndarray) -> np.ndarray:
            return np.sqrt(np.mean(np.asarray(residuals(points.reshape(len(free), -1))) ** 2, 1))

        return optimize.differential_evolution(rmse, bounds, vectorized=True, updating="deferred", rng=0).fun

    start = np.log([model.params[name] for name in free])
    starts = np.random.default_rng(0).uniform(*bounds.T, (20, len(free)))
    first = timed(lambda: fit(model, **arguments))[1]
    for lanes in (1, 15 * len(free)):
        residuals(np.tile(start[:, None], lanes))
    contenders = {
        "jaxpop.fit": lambda: fit(model, **arguments, seed=1).rmse,
        "least_squares from the study's values": lambda: least_squares(start),
        "least_squares, best of 20 random starts": lambda: min(map(least_squares, starts)),
        "differential_evolution, vectorised": evolution,
    }
    rows = [(name, "rmse {:.5f} in {:.1f} s".format(*timed(function))) for name, function in contenders.items()]
    return [*rows, ("jaxpop.fit with compiling, which the others leave out", f"{first:.1f} s")]


PARTS = {part.__name__: part for part in (coverage, gradient, memory, search)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - PARTS.keys():
        parser.error(f"there is no part '{min(unknown)}'. Choose from {', '.join(PARTS)}.")
    print("| measure | result |\n|---|---|")
    for part in parts:
        for name, result in PARTS[part]():
            print(f"| {name} | {result} |", flush=True)


if __name__ == "__main__":
    main()
