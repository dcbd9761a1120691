"""[fit], as keyword arguments of `jaxpop.fit`."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxpop.calibration import checks
from jaxpop.calibration.columns import from_table
from jaxpop.calibration.observations import columns_of, read_entries, read_targets
from jaxpop.calibration.outputs import read_bins
from jaxpop.calibration.parameters import read_free
from jaxpop.calibration.settings import Settings
from jaxpop.errors import InputError, prefixed, suggest
from jaxpop.tables.table import OPTIONS, Table

_ABOUT_DATA = ("time", "observe", "likelihood", "replicate", "start_time", *OPTIONS)
_SEARCH = tuple(name for name in Settings._fields if name not in ("progress", "device"))
_KEYS = ("data", *_ABOUT_DATA, "free", "bins", "targets", *_SEARCH)


def fit_arguments(table: Mapping[str, object], read: Callable[..., Table]) -> dict[str, Any]:
    """Check all that can be checked without the model, and read the data. `read` takes a file and its options."""
    for key in checks.entries(table, "fit", 'data = "counts.csv"'):
        if key not in _KEYS:
            raise InputError(f"fit.{key}: there is no such setting. {suggest(key, _KEYS)}")
    if not (free := checks.entries(table.get("free"), "fit.free", "b = [1, 40]")):
        raise InputError("fit.free: missing. Add a [fit.free] table with bounds, such as b = [1, 40].")
    for name, entry in free.items():
        read_free(name, entry)
    read_bins(table.get("bins"))
    targets = read_targets(table.get("targets"))
    Settings.among(table).check()
    arguments = {key: value for key, value in table.items() if key not in OPTIONS}
    if "data" not in table:
        if not targets or table.keys() & _ABOUT_DATA:
            raise InputError('fit.data: missing. Name the table of observations, as in data = "counts.csv".')
        return arguments
    entries = read_entries(table.get("observe"), table.get("likelihood", "normal"))
    if not entries:
        raise InputError('fit.observe: missing. Say which column holds which total, as in observe = { P = "count" }.')
    file = checks.text(table["data"], "fit.data", "a file's name")
    with prefixed("fit.data: "):
        source = read(file, **{key: table[key] for key in OPTIONS if key in table})
    columns = from_table(source, table.get("time", "time"), table.get("replicate"), columns_of(entries))
    return arguments | {"data": columns}
