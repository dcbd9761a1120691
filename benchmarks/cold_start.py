"""The wall time of `jaxpop analyze` in a new process with no compilation cache, for each reference case."""

import os
import subprocess
import sys
import time

from benchmarks.measuring import CASES, known, verdict


def main() -> None:
    seconds = {}
    for path in sorted(path for path in CASES.glob("*.toml") if "analyze" in known(path.stem)):
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "jaxpop", "analyze", path],
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
            capture_output=True,
            check=True,
        )
        seconds[path.stem] = time.perf_counter() - began
        print(f"{path.stem:36}{seconds[path.stem]:5.1f} s", flush=True)
    print()
    verdict("slowest of the five models, s", max(s for name, s in seconds.items() if "custom" not in name), most=10)
    verdict("slowest custom model, s", max(s for name, s in seconds.items() if "custom" in name), most=10)


if __name__ == "__main__":
    main()
