"""`python -m benchmarks [NAME ...]` runs the benchmarks, each in a fresh process with no compilation cache."""

import os
import subprocess
import sys

NAMES = ("jobs", "trajectories", "equilibria", "stability", "seasons", "engines", "calibration", "scale")

if __name__ == "__main__":
    chosen = sys.argv[1:] or NAMES
    if unknown := set(chosen) - set(NAMES):
        sys.exit(f"There is no benchmark '{min(unknown)}'. Choose from: {', '.join(NAMES)}.")
    for name in chosen:
        print(f"\n== {name}", flush=True)
        subprocess.run(
            [sys.executable, "-m", f"benchmarks.{name}"], env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        )
