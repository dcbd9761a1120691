"""Whole commands as a user meets them, for every kind of job: with an empty cache, repeated, and at full speed.

python -m benchmarks.jobs [NAME ...]
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import CASES, MAXRSS_UNIT, timed, yardstick

STUDIES = Path(__file__).parent / "studies"
JOBS = {
    "size_structured_map": ("sweep", CASES / "sweep_equilibria.toml"),
    **{path.stem: ("sweep", path) for path in sorted(STUDIES.glob("*_map.toml"))},
    "size_structured_runs": ("sweep", CASES / "sweep_trajectories.toml"),
    **{path.stem: ("sweep", path) for path in sorted(STUDIES.glob("*_runs.toml"))},
    "blowfly_fates": ("sweep", STUDIES / "blowfly_fates.toml"),
    "biomass_run": ("simulate", STUDIES / "biomass_run.toml"),
    "two_sex_analysis": ("analyze", CASES / "two_sex_cycles.toml"),
    "tritrophic_analysis": ("analyze", CASES / "custom_tritrophic.toml"),
    "tritrophic_diagram": ("bifurcate", CASES / "custom_tritrophic.toml"),
    "states_diagram": ("bifurcate", CASES / "states_tritrophic.toml"),
    "two_sex_cycles": ("cycles", CASES / "cycles_two_sex.toml"),
    "fit": ("fit", Path(__file__).parents[1] / "sweeps" / "fit_simulated.toml"),
}


def cost_of(command: str, study: Path, folder: str) -> tuple[float, float]:
    """The seconds of a command that keeps its cache in this folder, and the peak bytes of its largest process."""
    began, arguments = time.perf_counter(), [sys.executable, "-m", "jaxpop", command, study, "--out", "result.nc"]
    environment = os.environ | {"XDG_CACHE_HOME": folder}
    with subprocess.Popen(arguments, env=environment, cwd=folder, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"jaxpop {command} {study} failed.")
    return time.perf_counter() - began, usage.ru_maxrss * MAXRSS_UNIT


def full_speed(study_file: Path, cache: str) -> tuple[int, int, float]:
    """The points, those that are flagged, and the points a second once the sweep is planned and its kernels exist."""
    os.environ["XDG_CACHE_HOME"] = cache
    import jaxpop

    study = jaxpop.load(study_file)
    result, seconds, _ = timed(lambda: jaxpop.sweep(study.model, **study.sweep), 1)
    return result["status"].size, int((result["status"] != 0).sum()), result["status"].size / seconds


def main(names: list[str]) -> None:
    for name in [name for name in os.environ if "CACHE" in name]:
        del os.environ[name]
    print(f"yardstick {yardstick()['runs_per_second']:,.0f} runs/s")
    print(f"{'job':24}{'first, s':>9}{'again, s':>9}{'GB':>6}{'points':>9}{'flagged':>9}{'points/s':>10}")
    for name in names:
        command, study = JOBS[name]
        with TemporaryDirectory() as folder:
            (first, memory), (again, _) = (cost_of(command, study, folder) for _ in range(2))
            row = f"{name:24}{first:9.1f}{again:9.1f}{memory / 1e9:6.1f}"
            if command == "sweep":
                with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                    row += "{:9,}{:9,}{:10,.0f}".format(*pool.submit(full_speed, study, folder).result())
        print(row, flush=True)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - JOBS.keys():
        sys.exit(f"There is no job '{min(unknown)}'. Choose from: {', '.join(JOBS)}.")
    main(sys.argv[1:] or list(JOBS))
