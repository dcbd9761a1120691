"""A cold 64 × 64 map of the growth rate of the sprayed medfly, from the command line, checked at its corners."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import xarray as xr

import jaxpop
from benchmarks.measuring import CASES, verdict

STUDY = CASES / "seasons_medfly.toml"
SWEEP = """
[sweep]
outputs = ["growth_rate"]

[sweep.grid]
chi0 = { start = 0, stop = 10, num = 64 }
interval = { start = 3, stop = 14, num = 64 }
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        study, out = Path(folder, "map.toml"), Path(folder, "map.nc")
        study.write_text(STUDY.read_text() + SWEEP)
        command = [sys.executable, "-m", "jaxpop", "sweep", study, "--out", out]
        began = time.perf_counter()
        subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": folder}, capture_output=True, check=True)
        seconds, result = time.perf_counter() - began, xr.load_dataset(out)
    model, corners = jaxpop.load(STUDY).model, result["growth_rate"][::63, ::63].to_series()
    errors = [rate - jaxpop.growth_rate(model, {"chi0": x, "interval": y}) for (x, y), rate in corners.items()]
    verdict("cold map, s", seconds, most=30)
    verdict("flagged points", int((result["status"] != 0).sum()), most=0)
    verdict("largest difference from single calls", float(max(map(abs, errors))), most=1e-6)


if __name__ == "__main__":
    main()
