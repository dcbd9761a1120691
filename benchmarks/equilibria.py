"""Equilibria a second through `sweep`, with R0 and four sensitivities, counted in yardstick runs."""

import numpy as np

import jaxpop
from benchmarks.measuring import CASES, known, peak_memory, timed, verdict, yardstick


def main() -> None:
    study, hand = jaxpop.load(CASES / "sweep_equilibria.toml"), yardstick()["runs_per_second"]
    result, seconds, start_up = timed(lambda: jaxpop.sweep(study.model, **study.sweep))
    memory = peak_memory()
    rate, first = result["status"].size / seconds, result.isel(equilibrium=0)
    print(f"yardstick {hand:,.0f} runs/s")
    print(f"jaxpop, {result.attrs['device']}: {rate:,.0f} points/s, after {start_up:.0f} s of start-up\n")

    errors, slope_errors = [], []
    for corner in known("sweep_equilibria")["corners"]:
        found = first.sel(b=corner["b"], maturation_size=corner["maturation_size"])
        errors.append(float(found["equilibrium_P"]) / corner["P"] - 1)
        slope_errors.append(float(found["equilibrium_P_sensitivity"].sel(wrt="b")) / corner["dP_db"] - 1)
    for one, other in np.random.default_rng(0).integers(512, size=(64, 2)):
        found = first.isel(b=one, maturation_size=other)
        alone = jaxpop.equilibria(study.model, {name: float(found[name]) for name in ("b", "maturation_size")})
        errors.append(float(found["equilibrium_P"]) / float(alone["P"][0]) - 1)
    verdict("points for each yardstick run", rate / hand, least=45)
    verdict("worst error in P: corners and 64 points", np.abs(errors).max(), most=1e-6)
    verdict("worst error in dP/db at the corners", np.abs(slope_errors).max(), most=1e-5)
    verdict("peak memory, GB", memory / 1e9, most=2)
    verdict("flagged points", int((result["status"] != 0).sum()), most=0)


if __name__ == "__main__":
    main()
