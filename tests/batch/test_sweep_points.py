"""The points of a sweep: grids, samples and lists, their chunks, and Sobol indices. Nothing is solved here."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

import jaxpop
from jaxpop import InputError, ModelWarning
from jaxpop.batch.parameters.indices import sobol_indices
from jaxpop.batch.parameters.points import as_points
from jaxpop.batch.parameters.sampling import sample
from jaxpop.batch.storage.tiling import Tiling
from jaxpop.study.document import Section, parse
from jaxpop.study.sweep_settings import sweep_settings

MODEL = jaxpop.models.custom({"b": 1, "mu": 1, "end": 3}, end="end", growth=1, mortality="mu", fertility="b")
UNIT = dict.fromkeys("xyz", (0, 1))


def rows(points, index=None):
    return np.stack(list(points.values(np.arange(points.size) if index is None else index).values()), 1)


def test_chunks_cover_any_array_once_and_in_order():
    rng = np.random.default_rng(0)
    for _ in range(200):
        shape, most = tuple(rng.integers(1, 9, rng.integers(1, 5))), int(rng.integers(1, 100))
        tiling, index = Tiling.of(shape, most), np.arange(np.prod(shape)).reshape(shape)
        boxes = [index[tiling.box(number)].ravel().tolist() for number in range(len(tiling))]
        assert boxes == [list(tiling.span(number)) for number in range(len(tiling))]
        assert np.array_equal(np.concatenate(boxes), index.ravel()) and max(map(len, boxes)) <= most


def test_a_huge_grid_is_made_a_chunk_at_a_time():
    points = as_points(MODEL, {"b": np.arange(10**5), "mu": np.arange(10**5)})
    assert rows(points, np.array([0, 10**10 - 2])).tolist() == [[0, 0], [99_999, 99_998]]


def test_sobol_points_are_scipys_from_any_index():
    points, expected = sample(UNIT, 1000, seed=5), qmc.Sobol(3, rng=5).random(1024)[:1000]
    assert np.array_equal(rows(points), expected)
    assert np.array_equal(rows(points, np.array([999, 3])), expected[[999, 3]])


@pytest.mark.parametrize("size", [1, 2, 7, 64, 1000])
def test_a_latin_hypercube_has_one_point_in_each_stratum(size):
    points = sample(UNIT, size, method="latin_hypercube")
    assert (np.sort(np.floor(rows(points) * size), 0) == np.arange(size)[:, None]).all()
    assert np.array_equal(rows(points, np.array([size - 1])), rows(points)[-1:])


def test_a_latin_hypercubes_columns_and_seeds_are_independent():
    columns = np.hstack([rows(sample(UNIT, 10_000, method="latin_hypercube", seed=seed)) for seed in (0, 1)])
    assert abs(np.corrcoef(np.column_stack([columns, np.arange(10_000)]).T) - np.eye(7)).max() < 0.04


def test_a_logarithmic_range_has_as_many_points_in_each_decade():
    x, y = rows(sample({"x": (1, 1e4), "y": (-3, 5)}, 256, log="x")).T
    assert np.histogram(x, [1, 10, 100, 1e3, 1e4])[0].tolist() == [64] * 4
    assert np.histogram(y, [-3, -1, 1, 3, 5])[0].tolist() == [64] * 4


def test_a_list_is_a_dataframe_or_dicts():
    sets = [{"b": 1, "mu": 0.5}, {"mu": 0.25, "b": 2}]
    for given in (sets, pd.DataFrame(sets)):
        assert rows(as_points(MODEL, given)).tolist() == [[1, 0.5], [2, 0.25]]


def ishigami(size):
    points = sample(dict.fromkeys("xyz", (-np.pi, np.pi)), size, method="saltelli")
    x, y, z = rows(points).T.reshape(3, size, 5)
    values = np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)
    return xr.DataArray(values, {"matrix": points.labels["matrix"]}, ("point", "matrix"))


def test_sobol_indices_of_the_ishigami_function():
    of_x, of_y, of_xz = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    exact = {"first_order": [of_x, of_y, 0], "total_order": [of_x + of_xz, of_y, of_xz]}
    # Neither units nor an offset may matter.
    found = sobol_indices(1e6 + ishigami(2**14) * xr.DataArray([1, -1e3], dims="unit"))
    assert found["parameter"].values.tolist() == ["x", "y", "z"]
    for order, variances in exact.items():
        error = abs(found[order].values.T - np.array(variances) / (of_x + of_y + of_xz))
        assert error.max() < 3e-3 and (error < found[f"{order}_error"].values.T).all()
        assert found[f"{order}_error"].max() < 0.02


def test_sobol_indices_are_nan_where_they_would_mislead():
    result = ishigami(64)
    assert sobol_indices(0 * result + 0.1)["first_order"].isnull().all()
    counts = (result > 3).astype(np.int8)
    result[5, 0], counts[5, 0] = np.nan, -1
    for flagged in (result, counts):
        with pytest.warns(ModelWarning, match="missing at some points"):
            assert sobol_indices(flagged)["total_order"].isnull().all()
    with pytest.raises(InputError, match="saltelli"):
        sobol_indices(result.isel(matrix=0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sample({"b": (2, 1)}, 4), "bounds.b: .* is no range"),
        (lambda: sample({"b": (0, 1)}, 4, log="b"), "cannot reach 0"),
        (lambda: sample(UNIT, 4, log="w"), "'w' has no bounds"),
        (lambda: sample(UNIT, 2**31), "1,073,741,824"),
        (lambda: sample(UNIT, 4, method="sobel"), "Did you mean 'sobol'"),
        (lambda: sample(UNIT, 4, seed=-1), "seed"),
        (lambda: as_points(MODEL, sample({"B": (0, 1)}, 4)), "Did you mean 'b'"),
        (lambda: as_points(MODEL, {"b": 2}), "put it in params"),
        (lambda: as_points(MODEL, []), "give a dict of axes"),
        (lambda: as_points(MODEL, [{"b": 1}, {"mu": 1}]), "name different parameters"),
        (lambda: as_points(MODEL, pd.DataFrame({"b": ["one"]})), "grid.b: give a list of numbers"),
        (lambda: as_points(MODEL, pd.DataFrame([[1, 2]], columns=["b", "b"])), "two columns"),
        (lambda: as_points(MODEL, dict.fromkeys(MODEL.params, np.arange(10**4))), "100,000,000,000 is the limit"),
    ],
)
def test_bad_points(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.fixture
def read(tmp_path):
    (tmp_path / "sets.csv").write_text("b;mu\n1,5;0,25\n2;0,5\n")
    (tmp_path / "sites.csv").write_text("site,Fertility,Mu\nnorth,3,1\nsouth,4,\n")
    return lambda text: sweep_settings(Section(parse(text), "sweep."), MODEL, None, tmp_path / "study.toml")["grid"]


def test_a_study_gives_a_sample_or_a_list(read):
    text = "[sample]\nmethod = 'latin_hypercube'\nsize = 1e2\nseed = 3\nlog = ['b']\nbounds = { b = [1, 9] }"
    assert np.array_equal(rows(read(text)), rows(sample({"b": (1, 9)}, 100, method="latin_hypercube", log="b", seed=3)))
    assert rows(read("list.file = 'sets.csv'")).tolist() == [[1.5, 0.25], [2, 0.5]]
    assert rows(read("list = { file = 'sites.csv', columns = { b = 'Fertility' } }")).tolist() == [[3], [4]]
    assert rows(read("list.columns = { b = [1, 1], mu = [2, 3] }")).tolist() == [[1, 2], [1, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "sweep.grid: missing"),
        ("grid.b = [1]\nlist.file = 'sets.csv'", r"sweep.list: the points are already given by \[sweep.grid\]"),
        ("grid.b = [1]\nreduce = ['max']", "sweep.reduce: this applies to trajectories"),
        ("sample.size = 4", "sweep.sample.bounds: missing"),
        ("sample.bounds.b = [1, 2]", "sweep.sample.size: missing"),
        ("sample = { size = 4, bounds.c = [1, 2] }", "sweep.sample.bounds.c: there is no such parameter"),
        ("sample = { size = 4, log = 'b', bounds.b = [0, 2] }", "sweep.sample.bounds.b: a logarithmic range"),
        ("list.file = 'none.csv'", "sweep.list.file: .*does not exist"),
        ("list.file = 'sites.csv'", "sweep.list.file: its column 'site' is no parameter"),
        ("list = { file = 'sites.csv', columns.mu = 'Mu' }", "sweep.list.file: .*3"),
        ("list.columns = { b = [1], mu = [2, 3] }", "sweep.list.columns: the columns differ in length"),
    ],
)
def test_bad_points_in_a_study(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
