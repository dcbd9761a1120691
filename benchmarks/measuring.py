"""What the benchmarks share."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

CASES = Path(__file__).parents[1] / "tests" / "cases"
MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024


class Timing(NamedTuple):
    result: Any
    seconds: float  # the median of the later calls
    start_up: float  # what the first call took beyond that: compiling, and any pilot


def timed(function: Callable[[], Any], repeats: int = 3) -> Timing:
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return Timing(result, median(seconds[1:]), seconds[0] - median(seconds[1:]))


def peak_memory() -> float:
    """In bytes: of this process, and on Linux of its workers too."""
    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_UNIT
    reports = [Path("/proc", name, "status") for name in os.listdir("/proc")] if sys.platform == "linux" else []
    for report in reports:
        with suppress(OSError):
            facts = dict(line.split(":", 1) for line in report.read_text().splitlines())
            if int(facts["PPid"]) == os.getpid() and "VmHWM" in facts:
                own += 1024 * int(facts["VmHWM"].split()[0])
    return own


def known(case: str) -> Any:
    return json.loads((CASES / f"{case}.json").read_text())


def yardstick() -> dict[str, float]:
    """In a process of its own. It is brief enough for a shared machine to halve its rate, so the best of three."""
    runs = [json.loads(subprocess.check_output([sys.executable, "-m", "benchmarks.yardstick"])) for _ in range(3)]
    return max(runs, key=lambda run: run["runs_per_second"])


def verdict(name: str, value: float, *, least: float | None = None, most: float | None = None) -> None:
    target, met = (f"at least {least:g}", value >= least) if least else (f"at most {most:g}", value <= (most or 0))
    print(f"{name:48}{value:>9.3g}   target {target:16}{'met' if met else 'MISSED'}", flush=True)
