"""A small result must be saved as xarray would save it."""

import numpy as np
import pytest
import xarray as xr

from jaxpop.cli.arrays import Arrays
from jaxpop.saving import write_netcdf


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_file_reads_as_one_that_xarray_wrote(tmp_path, rows, dtype):
    data = {
        "R0": np.inf,
        "rate": np.nan,
        "count": rows,
        "kind": ("row", np.array(["fold", "équilibre", ""][:rows], str)),
        "slope": (("row", "wrt"), np.arange(2 * rows, dtype=dtype).reshape(rows, 2)),
    }
    arrays = Arrays(data, {"wrt": np.array(["b", "μ"])}, {"notes": "", "study": "# é\n", "version": 1, "error": 1e-5})
    arrays.write_netcdf(tmp_path / "own.nc")
    write_netcdf(arrays.to_dataset(), tmp_path / "xarray.nc")
    own, other = (xr.load_dataset(tmp_path / name, decode_cf=False) for name in ("own.nc", "xarray.nc"))
    xr.testing.assert_identical(own, other)
    assert {name: own[name].dtype for name in own.variables} == {name: other[name].dtype for name in other.variables}
    assert own.attrs["version"].dtype == np.int32
