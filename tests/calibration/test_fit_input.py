"""What a fit refuses, and how observations are read. Nothing here compiles a simulation."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import jaxpop
from jaxpop import fit, fit_many
from jaxpop.calibration.observations import gather
from jaxpop.core.scope import Scope
from jaxpop.study.fit_settings import fit_arguments
from jaxpop.tables.table import read_table

MODEL = jaxpop.models.size_structured()
DATA = {"time": [0, 1, 2, 3], "P": [3, 4, 0, 6]}
STUDY = 'data = "counts.csv"\ntime = "day"\nobserve = { P = "n" }\nfree = { b = [1, 4] }\n'


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"free": {}}, "fit.free: no parameter is free"),
        ({"free": ["b"]}, "fit.free: give named entries"),
        ({"free": {"B": [1, 2]}}, "fit.free.B: the model has no parameter 'B'. Did you mean 'b'?"),
        ({"free": {"b": [2, 1]}}, "fit.free.b: the lower bound 2 must be below"),
        ({"free": {"b": [1, np.inf]}}, "fit.free.b: inf is out of range"),
        ({"free": {"b": 3}}, "fit.free.b: give two numbers"),
        ({"free": {"b": ["1", 2]}}, "fit.free.b: '1' is not a number"),
        ({"free": {"b": {"bounds": [0, 2], "log": True}}}, "a log scale needs a positive lower bound"),
        ({"free": {"b": {"bound": [1, 2]}}}, "Did you mean 'bounds'?"),
        ({"free": {"b": {"bounds": [1, 2], "prior": {"normal": [1, 0]}}}}, "fit.free.b.prior.normal: 0.0 is out"),
        ({"free": {"b": {"bounds": [1, 2], "each": True}}}, "the data have no replicates"),
        ({"data": None}, "fit.data: missing"),
        ({"data": "counts.csv"}, "fit.data: counts.csv does not exist"),
        ({"data": [1, 2]}, "give a file's path, a DataFrame or a dict"),
        ({"data": DATA | {"P": [1, 2]}}, "column 'P' has 2 values, and others have 4"),
        ({"data": DATA | {"P": [1, 2, "x", 4]}}, "position 2, column 'P': x is not a finite number"),
        ({"data": DATA | {"P": [np.nan] * 4}}, "holds no value"),
        ({"data": DATA | {"P": [np.nan, np.nan, np.nan, 1]}}, "too few to estimate their noise"),
        ({"data": DATA | {"time": [0, np.nan, 2, 3]}}, "position 1, column 'time': nan is not a time"),
        ({"data": DATA | {"time": [0, -1, 2, 3]}}, "before the run starts"),
        ({"data": DATA | {"P": [1, 2.5, 3, 4]}, "likelihood": "poisson"}, "2.5 is not a count"),
        ({"likelihood": "lognormal"}, "position 2, column 'P': 0 has no logarithm"),
        ({"data": DATA | {"time": [1990, 1991, 1992, 1993]}}, "as in start_time = 1990"),
        ({"likelihood": "Poisson"}, "Did you mean 'poisson'?"),
        ({"time": "day"}, "fit.time: the data have no column 'day'"),
        ({"observe": {"count": "P"}}, "The total goes on the left"),
        ({"observe": {"P": ["P", "P"]}}, "listed twice"),
        ({"observe": {"P": {"column": "P", "dispersion": 2}}}, "the normal likelihood has no dispersion"),
        ({"observe": {"P": {"column": "P", "sd": "P"}}}, "0 must be a positive number"),
        ({"observe": {"x": {"column": "P", "total": "q * P"}}}, "fit.observe.x.total: unknown name 'q'"),
        ({"observe": {"x": {"column": "P", "total": "s * P"}}}, "differs between individuals"),
        ({"bins": {"J": [0, 1]}}, "already uses the name 'J'"),
        ({"bins": {"small": [2, 1]}}, "fit.bins.small: the bin runs from 2 to 1"),
        ({"targets": {"r0": [2, 1]}}, "Did you mean 'R0'?"),
        ({"targets": {"R0": 2}}, "[value, sd]"),
        ({"optimizer": "bfgs"}, "Did you mean 'lbfgs'?"),
        ({"starts": 1e3}, "fit.starts"),
        ({"seed": -1}, "fit.seed"),
        ({"confidence": 95}, "Give a share"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(jaxpop.InputError, match=re.escape(message)):
        fit(MODEL, **{"free": {"b": [1, 4]}, "data": DATA} | arguments)


def test_a_batch_must_share_its_times():
    with pytest.raises(jaxpop.InputError, match=re.escape("fit.data[1]: its times")):
        fit_many(MODEL, free={"b": [1, 4]}, data=[DATA, DATA | {"time": [0, 1, 2, 4]}])


def test_dates_gaps_and_columns_of_replicates():
    dates = pd.to_datetime(["2020-03-01", "2020-02-27", "2020-03-04"])
    table = pd.DataFrame({"date": dates, "x": pd.array([1, None, 3], "Int64"), "y": [4, 5, None]})
    observed = gather(MODEL, [table], time="date", observe={"P": ["x", "y"]})
    assert observed.times.tolist() == [0, 3, 6]
    assert observed.series[0].times.tolist() == [3, 6, 3, 0] and observed.series[0].values.tolist() == [[1, 3, 4, 5]]


def test_a_bin_counts_one_density_within_its_range():
    model, bins = jaxpop.models.hermaphrodite(system="reduced"), {"young": {"range": [1, 2], "density": "males"}}
    binned = gather(model, [DATA], bins=bins).model
    ages = np.array([0.5, 1, 1.5, 2])
    weight = binned.integrals["young"]["u"](Scope(binned, binned.params).at("u", ages))
    assert weight == pytest.approx([0, 1, 1, 0] * (1 - np.exp(-ages / 2)))
    with pytest.raises(jaxpop.InputError, match="say whom it counts"):
        gather(model, [DATA], bins={"young": [1, 2]})


@pytest.fixture
def arguments(tmp_path):
    (tmp_path / "counts.csv").write_text("Cage 1\n\nDay;N;jar\n0;1,5;a\n2;NA;a\n4;0;b\n")

    def read(file, **options):
        return read_table(tmp_path / file, **options)

    return lambda text: fit_arguments(tomllib.loads(text), read)


def test_a_table_serves_as_data_in_python(arguments, tmp_path):
    table = read_table(tmp_path / "counts.csv", decimal=",")
    observed = gather(MODEL, [table], time="day", replicate="jar", observe={"P": "n"})
    assert observed.series[0].values.tolist() == [[1.5, 0]] and observed.times.tolist() == [0, 4]
    assert observed.replicates == ("a", "b")
    by_path = gather(MODEL, [tmp_path / "counts.csv"], time="day", observe={"P": "n"})
    assert by_path.series[0].values.tolist() == [[1.5, 0]]
    with pytest.raises(jaxpop.InputError, match=r"fit.time: .*The columns are: Day, N, jar"):
        gather(MODEL, [table], observe={"P": "n"})


def test_a_study_gives_the_arguments_and_its_rows_reach_messages(arguments):
    found = arguments(STUDY + 'replicate = "jar"\ndecimal = ","\nlikelihood = "lognormal"')
    np.testing.assert_equal(dict(found["data"]), {"day": [0, 2, 4], "jar": ["a", "a", "b"], "n": [1.5, np.nan, 0]})
    with pytest.raises(jaxpop.InputError, match=re.escape("counts.csv, row 6, column 'n': 0.0 has no logarithm")):
        fit(MODEL, None, **found)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY + "likelyhood = 1", "fit.likelyhood: there is no such setting. Did you mean 'likelihood'?"),
        (STUDY.replace("[1, 4]", "[4]"), "fit.free.b: give two numbers"),
        (STUDY.replace('"n"', '"m"'), "fit.observe.P: "),
        (STUDY.replace('P = "n"', 'n = "P"'), 'The total goes on the left, as in P = "n".'),
        (STUDY.replace('"counts.csv"', "3"), "fit.data: give a file's name"),
        (STUDY.replace("counts", "absent"), "fit.data: "),
        (STUDY.replace('data = "counts.csv"', ""), "fit.data: missing"),
        (STUDY.replace('observe = { P = "n" }', ""), "fit.observe: missing"),
        ('data = "counts.csv"', "fit.free: missing"),
    ],
)
def test_a_bad_study_is_refused_by_key(arguments, text, message):
    with pytest.raises(jaxpop.InputError, match=re.escape(message)):
        arguments(text)
