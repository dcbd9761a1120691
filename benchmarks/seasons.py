"""A cold 64 × 64 map of the growth rate of the sprayed medfly, from the command line, checked at its corners."""

from pathlib import Path
from tempfile import TemporaryDirectory

import xarray as xr

import jaxpop
from benchmarks.jobs import STUDIES, cost_of
from benchmarks.measuring import verdict, yardstick

STUDY = STUDIES / "seasonal_map.toml"
ALLOWED = 30 * 2600  # seconds, times the yardstick's runs a second


def main() -> None:
    allowed = ALLOWED / yardstick()["runs_per_second"]
    with TemporaryDirectory() as folder:
        (seconds, _), result = cost_of("sweep", STUDY, folder), xr.load_dataset(Path(folder, "result.nc"))
    model, corners = jaxpop.load(STUDY).model, result["growth_rate"][::63, ::63].to_series()
    errors = [rate - jaxpop.growth_rate(model, {"chi0": x, "interval": y}) for (x, y), rate in corners.items()]
    verdict("cold map, s", seconds, most=round(allowed, 1))
    verdict("flagged points", int((result["status"] != 0).sum()), most=0)
    verdict("largest difference from single calls", float(max(map(abs, errors))), most=1e-6)


if __name__ == "__main__":
    main()
