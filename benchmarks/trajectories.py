"""Trajectories a second through `sweep`, beside the yardstick and diffrax, and for the same model written as custom."""

from functools import partial

import numpy as np

import jaxpop
from benchmarks import finite_volumes
from benchmarks.measuring import CASES, Timing, known, timed, verdict, yardstick
from benchmarks.yardstick import sweep as numba_sweep


def error(totals: np.ndarray, exact: np.ndarray) -> float:
    return float((abs(totals - exact).max(1) / exact.max(1)).max())


def row(name: str, rate: float, start_up: float | None, corner_error: float) -> float:
    start = "" if start_up is None else f", after {start_up:.0f} s of start-up"
    print(f"{name:36}{rate:>7,.0f} runs/s, error at the corners {corner_error:.1e}{start}", flush=True)
    return rate


def best_diffrax(b: np.ndarray, m0: np.ndarray, exact: np.ndarray, cells: int) -> float:
    """With the yardstick's cells or more, the loosest tolerance that meets 1e-4, and the best chunk."""
    for count, rtol in ((count, rtol) for count in range(cells, 2 * cells, 15) for rtol in (1e-2, 3e-3, 1e-3, 1e-4)):
        found = error(finite_volumes.sweep(np.resize(b, 16), np.resize(m0, 16), count, rtol, 16)[:4], exact)
        if found < 1e-4:
            break
    grid = [axis.ravel() for axis in np.meshgrid(np.linspace(1, 3, 32), np.linspace(0.1, 0.25, 32))]
    timings = [timed(partial(finite_volumes.sweep, *grid, count, rtol, chunk), 2) for chunk in (16, 64, 256)]
    seconds, start_up = min(timing.seconds for timing in timings), timings[-1].start_up
    return row(f"diffrax Tsit5, {count} cells", 1024 / seconds, start_up, found)


def as_custom(model: jaxpop.Model) -> jaxpop.Model:
    return jaxpop.models.custom(
        model.params,
        end="max_size",
        integrals={"J": "s < maturation_size", "A": "s >= maturation_size"},
        growth=model.rates["growth"].text,
        mortality=model.rates["mortality"].text,
        fertility=f"where(s >= maturation_size, {model.rates['fertility'].text}, 0)",
        initial={"density": model.rates["density"].text},
    )


def main() -> None:
    study, corners = jaxpop.load(CASES / "sweep_trajectories.toml"), known("sweep_trajectories")["corners"]
    b, m0, exact = (np.array([corner[key] for corner in corners], float) for key in ("b", "m0", "P"))

    def swept(name: str, model: jaxpop.Model) -> tuple[Timing, float]:
        timing = timed(lambda: jaxpop.sweep(model, **study.sweep))
        totals = np.array([timing.result["P"].sel(b=x, m0=y) for x, y in zip(b, m0, strict=True)])
        rate = timing.result["status"].size / timing.seconds
        return timing, row(f"{name}, {timing.result.attrs['device']}", rate, timing.start_up, error(totals, exact))

    hand = yardstick()
    row(f"yardstick, {hand['cells']} cells", hand["runs_per_second"], None, hand["error"])
    timing, built_in = swept("jaxpop", study.model)
    _, custom = swept("jaxpop as custom", as_custom(study.model))
    grid = {name: np.linspace(axis[0], axis[-1], 320) for name, axis in study.sweep["grid"].items()}
    large = timed(lambda: jaxpop.sweep(study.model, **study.sweep | {"grid": grid}), 1)
    at_corners = np.array([large.result["P"].sel(b=x, m0=y) for x, y in zip(b, m0, strict=True)])
    row("jaxpop, 102,400 runs", 320**2 / large.seconds, large.start_up, error(at_corners, exact))
    vmapped = best_diffrax(b, m0, exact, int(hand["cells"]))

    points = timing.result["P"].stack(point=("b", "m0")).T
    sample = points[np.random.default_rng(0).choice(len(points), 256, replace=False)]
    fine = numba_sweep(sample["b"].values, sample["m0"].values, 1200)
    print()
    verdict("jaxpop over the yardstick", built_in / hand["runs_per_second"], least=3)
    verdict("jaxpop over diffrax", built_in / vmapped, least=3)
    verdict("custom over built-in", custom / built_in, least=0.8)
    verdict("worst error of 256 points, against 1,200 cells", error(sample.values, fine), most=1e-4)
    verdict("flagged points", int((timing.result["status"] != 0).sum()), most=0)


if __name__ == "__main__":
    main()
