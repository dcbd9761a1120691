"""Measures how a sweep of equilibria streamed to Zarr scales with its points and with the cores.

python -m benchmarks.scale [--quick] [--folder FOLDER]

Each sweep runs in a fresh process, on a GPU if there is one. The peak memory includes compiling, and the rate does not.
The largest store takes up to 2 GB.
"""

import argparse
import json
import math
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.measuring import peak_memory

CASE = Path(__file__).parents[1] / "tests" / "cases" / "sweep_equilibria"
CAN_PIN = hasattr(os, "sched_setaffinity")


class Measure(NamedTuple):
    points: int
    device: str
    cores: int
    start_up: float  # seconds until each core has written a chunk: the pilot, compiling and a small sweep to warm up
    rate: float  # points a second from then on
    memory: float  # the peak, with the workers', in bytes
    stored: float  # bytes
    error: float  # of P at the grid's corners, relative


def sweep(points: int, cores: int, folder: Path, cache: str) -> Measure:
    if CAN_PIN:  # before JAX sizes its thread pools
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
    import numpy as np

    import jaxpop
    from jaxpop.numerics import threads

    side, cores = math.ceil(math.sqrt(points)), threads.cores()
    began, study = time.time(), jaxpop.load(CASE.with_suffix(".toml"))

    def settings(side: int) -> dict:
        axes = study.sweep["grid"].items()
        return study.sweep | {"grid": {name: np.linspace(axis[0], axis[-1], side) for name, axis in axes}}

    # The code for hard points is compiled when the first is met, which could be in the middle of the timed sweep.
    jaxpop.sweep(study.model, **settings(min(side, 512)))
    with TemporaryDirectory(dir=folder) as scratch:
        store = Path(scratch, "sweep.zarr")
        result = jaxpop.sweep(study.model, **settings(side), store=store)
        ended = time.time()
        written = sorted(file.stat().st_mtime for file in store.glob("status/c.*"))
        first = min(cores, len(written) - 1)
        rate = side**2 * (1 - first / len(written)) / (ended - written[first - 1])
        memory = peak_memory()
        error = max(
            abs(result["equilibrium_P"].sel(b=at["b"], maturation_size=at["maturation_size"]).values[0] / at["P"] - 1)
            for at in json.loads(CASE.with_suffix(".json").read_text())["corners"]
        )
        stored = sum(file.stat().st_size for file in store.rglob("*"))
    return Measure(side**2, result.attrs["device"], cores, written[first - 1] - began, rate, memory, stored, error)


def measure(points: int, cores: int, folder: Path, cache: str) -> Measure:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pool.submit(sweep, points, cores, folder, cache).result()
    print(
        f"{found.points:>11,} points, {found.device}, cores {found.cores}: {found.rate:>8,.0f} points/s after "
        f"{found.start_up:.0f} s, peak {found.memory / 1e9:.2f} GB, store {found.stored / 1e9:.2f} GB, "
        f"error {found.error:.0e}",
        flush=True,
    )
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the points, to see that it runs")
    parser.add_argument("--folder", type=Path, help="where to put the stores; by default the temporary folder")
    options = parser.parse_args()
    points = 10**4 if options.quick else 10**6
    with TemporaryDirectory(dir=options.folder) as scratch:
        # The two whose memory is compared both start cold, unless this is only a quick look.
        folder, caches = Path(scratch), [f"{scratch}/small", f"{scratch}/large"]
        if options.quick:
            caches = [os.environ.get("JAX_COMPILATION_CACHE_DIR", caches[0])] * 2
        small, large = measure(points, 2, folder, caches[0]), measure(10 * points, 2, folder, caches[1])
        can_compare = small.device == "cpu" and small.cores == 2 and CAN_PIN
        alone = measure(points, 1, folder, caches[0]) if can_compare else None
    memory, rate = large.memory / small.memory, large.rate / small.rate
    checks = [
        ("peak memory of the larger, GB", large.memory / 1e9, "under 1.5", large.memory < 1.5e9),
        ("memory, larger over smaller", memory, "0.8 to 1.2", abs(memory - 1) <= 0.2),
        ("rate, larger over smaller", rate, "0.8 to 1.2", abs(rate - 1) <= 0.2),
        ("error at the corners", large.error, "under 1e-6", large.error < 1e-6),
    ]
    if alone:
        gain = small.rate / alone.rate
        checks.append(("rate, two cores over one", gain, "at least 1.7", gain >= 1.7))
    print()
    for name, value, target, met in checks:
        print(f"{name:32}{value:>9.3g}   target {target:14}{'met' if met else 'MISSED'}")
    hours, size = 1e9 / large.rate / 3600, large.stored / large.points
    print(f"\nEstimate, not measured: 1e9 points take {hours:.1f} h here, and {size:.0f} GB.")
    if large.device == "cpu":
        print(f"On 128 such cores, if the file system keeps up, they take {60 * hours * large.cores / 128:.1f} min.")
    return int(not options.quick and not all(met for *_, met in checks))


if __name__ == "__main__":
    sys.exit(main())
