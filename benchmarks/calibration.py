"""Measures calibration: the coverage of intervals, the cost and memory of a gradient, and the time to an optimum.

python -m benchmarks.calibration [coverage] [gradient] [first_gradient] [memory] [search]
"""

import argparse
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxpop
from jaxpop import fit, fit_many
from jaxpop.engines.trajectory import Method, run
from jaxpop.study.load import load

Rows = list[tuple[str, str]]
STUDY = Path(__file__).parents[1] / "sweeps" / "fit_simulated.toml"
HORIZON, RESOLUTION = 40, 32


def timed(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the seconds that it took: on the clock, and of all cores together."""
    began, spent = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began, time.process_time() - spent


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
    fits, seconds, cpu = timed(lambda: fit_many(model, free=free, data=data, likelihood="lognormal"))
    converged = sum(each.converged for each in fits)
    rows = [(f"{count} data sets as one batch", f"{seconds:.0f} s ({cpu:.0f} CPU s), {converged} converged")]
    for name, value in truth.items():
        profile = np.mean([each.intervals[name][0] <= value <= each.intervals[name][1] for each in fits])
        plain = np.mean([abs(each.estimates[name] - value) <= 1.96 * each.standard_errors[name] for each in fits])
        rows.append((f"coverage of {name}", f"{profile:.1%} by profile, {plain:.1%} by 1.96 standard errors"))
    return rows


@cache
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


@cache
def _compiled(horizon: int, gradient: bool) -> Any:
    """The sum of a total over a run, as a user would write it. Every call checks its accuracy on a coarser mesh."""
    model, params = _twenty_parameters()

    def cost(params: dict) -> jax.Array:
        times = np.linspace(0, horizon, 21)
        return jaxpop.simulate(model, params, times, totals=["P"], rtol=1e-3, resolution=RESOLUTION)["P"].sum()

    return jax.jit(jax.value_and_grad(cost) if gradient else cost).lower(params).compile()


def gradient() -> Rows:
    """The calls alternate, so that a busy machine slows all alike."""
    (model, params), times = _twenty_parameters(), jnp.linspace(0, HORIZON, 21)
    forward, backward = _compiled(HORIZON, False), _compiled(HORIZON, True)
    bare = jax.jit(lambda own: run(model, Method("galerkin", RESOLUTION), ("P",), model.params | own, params, times))
    value, slopes = backward(params)
    above, below = (forward({name: x * (1 + step) for name, x in params.items()}) for step in (1e-5, -1e-5))
    assert np.isclose(value, forward(params))
    assert np.isclose(sum(slopes[name] * x for name, x in params.items()), (above - below) / 2e-5, rtol=1e-2)
    calls = [[timed(partial(f, params))[1:] for f in (forward, backward, bare)] for _ in range(30)]
    (one, slope, unchecked), (one_cpu, slope_cpu, _) = np.median(calls, 0).T
    return [
        (
            f"gradient for {len(params)} parameters, in forward runs (target: at most 5)",
            f"{slope / one:.1f} runs of {1e3 * one:.1f} ms; by CPU time {slope_cpu / one_cpu:.1f}",
        ),
        ("the same, in forward runs that skip the accuracy check", f"{slope / unchecked:.1f}"),
    ]


def memory(horizon: int = 4 * HORIZON, factor: int = 16) -> Rows:
    """The working memory that XLA reserves for a gradient. Shorter runs keep every step, in up to 4 MB."""
    short, long = (_compiled(end, True).memory_analysis().temp_size_in_bytes for end in (horizon, factor * horizon))
    return [
        (f"gradient memory, horizon {horizon} and {factor * horizon}", f"{short / 1e6:.2f} and {long / 1e6:.2f} MB"),
        ("its power of the horizon (target: at most 0.5)", f"{np.log(long / short) / np.log(factor):.2f}"),
    ]


def first_gradient() -> Rows:
    """From a call of `jit(grad(...))` to its answer, by every finite parameter. Empty the kernel cache first."""
    rows = []
    for name in ("size_structured", "juvenile_adult", "hierarchical", "two_sex", "hermaphrodite"):
        model = getattr(jaxpop.models, name)()

        def simulate(params: dict, model: jaxpop.Model = model) -> jax.Array:
            return jaxpop.simulate(model, params, np.linspace(0, 20, 21))["P"].sum()

        def equilibria(params: dict, model: jaxpop.Model = model) -> jax.Array:
            return jaxpop.equilibria(model, params)["P"][0]

        finite = {key: value for key, value in model.params.items() if np.isfinite(value)}
        for cost in (simulate, equilibria):
            _, seconds, cpu = timed(partial(jax.jit(jax.grad(cost)), finite))
            label = f"first gradient of {cost.__name__}, {name} (target: under 15 s)"
            rows.append((label, f"{seconds:.1f} s ({cpu:.1f} CPU s)"))
    return rows


def search() -> Rows:
    """Least squares in the logarithms of the example's cycles. SciPy gets jaxpop's engine, compiled, on a coarse mesh.

    Its meshes and `fit`'s differ, so each answer is scored on one fine mesh, off the clock.
    """
    study = load(STUDY)
    model, arguments = study.model, study.fit | {"likelihood": "lognormal", "profile": False}
    seen = np.isfinite(arguments["data"]["adults"])
    times, logs = arguments["data"]["day"][seen], np.log(arguments["data"]["adults"][seen])
    stops = jnp.array(times)
    free, bounds = list(arguments["free"]), np.log(list(arguments["free"].values()))

    @jax.jit
    def residuals(points: np.ndarray) -> jax.Array:
        params = model.params | dict(zip(free, jnp.exp(points), strict=True))
        adults = run(model, Method("galerkin", 8, 20_000), ("A",), params, model.params, stops).totals["A"]
        return jnp.nan_to_num(jnp.log(jnp.maximum(adults, 1e-6)).T - logs, nan=20)

    def least_squares(start: np.ndarray) -> Any:
        return optimize.least_squares(lambda x: np.asarray(residuals(x[:, None])[0]), start, bounds=bounds.T)

    def score(point: np.ndarray) -> float:
        found = jaxpop.simulate(model, dict(zip(free, np.exp(point), strict=True)), times, totals=["A"])
        return np.sqrt(np.mean((np.log(found["A"]) - logs) ** 2))

    def evolution() -> np.ndarray:
        def rmse(points: np.ndarray) -> np.ndarray:
            return np.sqrt(np.mean(np.asarray(residuals(points.reshape(len(free), -1))) ** 2, 1))

        return optimize.differential_evolution(rmse, bounds, vectorized=True, updating="deferred", rng=0).x

    start = np.log([model.params[name] for name in free])
    starts = np.random.default_rng(0).uniform(*bounds.T, (5, len(free)))
    for lanes in (1, 15 * len(free)):
        residuals(np.tile(start[:, None], lanes))
    contenders = {
        "jaxpop.fit, with compiling and finer meshes": lambda: np.log(list(fit(model, **arguments).estimates.values())),
        "least_squares from the study's values": lambda: least_squares(start).x,
        "least_squares, best of 5 random starts": lambda: min(map(least_squares, starts), key=lambda each: each.cost).x,
        "differential_evolution, vectorised": evolution,
    }
    rows = []
    for name, function in contenders.items():
        point, seconds, cpu = timed(function)
        rows.append((name, f"rmse {score(point):.4f} in {seconds:.1f} s ({cpu:.1f} CPU s)"))
    return rows


PARTS = {part.__name__: part for part in (coverage, gradient, first_gradient, memory, search)}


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
