"""Error against time for both engines: one run at a fixed resolution, compiling excluded."""

from functools import partial

import numpy as np

import jaxpop
from benchmarks.measuring import CASES, known, timed
from jaxpop.engines.accuracy import attempt
from jaxpop.engines.simulation import make_job


def main() -> None:
    print(f"{'case':28}{'engine':10}{'resolution':>10}{'error in P':>12}{'ms':>9}")
    for case in ("size_structured_feedback", "custom_daphnia"):
        model, exact = jaxpop.load(CASES / f"{case}.toml").model, known(case)["simulate"]
        job = make_job(model, exact["time"], ["P"], 1e-4, "auto")
        for engine, resolutions in (("galerkin", (8, 16, 32, 64)), ("cohorts", (8, 16, 32, 64))):
            for resolution in resolutions:
                solution, seconds, _ = timed(partial(attempt, job, engine, resolution, model.params, model.params))
                if status := solution.run.status[0]:
                    print(f"{case:28}{engine:10}  refuses: {jaxpop.Status(status).name}")
                    break
                error = np.abs(solution.run.totals["P"].ravel() - exact["P"]).max() / max(exact["P"])
                print(f"{case:28}{engine:10}{resolution:10}{error:12.1e}{1000 * seconds:9.1f}", flush=True)


if __name__ == "__main__":
    main()
