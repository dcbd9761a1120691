"""The command line, on a model whose answers have closed forms."""

import json
import math
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpop
from jaxpop.cli import files, main, request
from jaxpop.cli.text import table
from jaxpop.study.building import MODELS

# Ages do not matter here, so dP/dt = b P / (1 + P) - mu P.
STUDY = """\
model = "two_sex"
[parameters]
max_age = inf
b = 2
mu = 0.5
[rates]
mortality = "mu"
fertility = "b"
competition = "1 / (1 + P)"
[initial]
density = "1.5 * exp(-a / 2)"
[simulate]
times = { start = 0, stop = 4, num = 41 }
densities = [1, 2]
[sweep]
outputs = ["R0"]
wrt = ["b"]
[sweep.grid]
b = [1, 2, 3]
mu = [0.5, 1]
[bifurcate]
parameter = "b"
range = [0.1, 2]
[fit]
targets = { R0 = [6, 0.1] }
starts = 0
profile = false
[fit.free]
b = [1, 5]
"""


@cache
def shared_study(path, overrides):
    return jaxpop.load(path, dict(overrides))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds study.toml, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    # Compiled code belongs to one Model, so the tests share theirs.
    monkeypatch.setattr(request, "load", lambda path, overrides: shared_study(path, tuple(overrides.items())))

    def run(command):
        return main(command.split()), *capsys.readouterr()

    return run


def succeeded(outcome):
    status, out, err = outcome
    assert (status, err) == (0, "")
    return out


def as_json(outcome):
    return json.loads(succeeded(outcome), parse_constant=pytest.fail)


def as_table(outcome):
    lines = succeeded(outcome).splitlines()
    assert max(map(len, lines)) <= 80
    return [line.split() for line in lines]


def test_analyze(run):
    report = as_json(run("analyze study.toml --json --out a.nc --plot a.png"))
    assert (report["R0"], report["growth_rate"]) == pytest.approx((4, 1.5))
    (equilibrium,) = report["equilibria"]
    assert equilibrium["stable"] and equilibrium["P"] == pytest.approx(3)
    saved = xr.load_dataset("a.nc")
    assert saved["equilibrium_P_sensitivity"].sel(wrt="mu").item() == pytest.approx(-8)
    assert saved.attrs["study"] == STUDY
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    rows = as_table(run("analyze study.toml --out a.csv"))
    assert ["R0", "4"] in rows and ["mu", "0.5", "-8", "-1", "-8"] in rows
    assert pd.read_csv("a.csv")["equilibrium_P[0]"].item() == pytest.approx(3)


def test_what_is_undefined_is_null_and_can_be_saved(run, monkeypatch):
    model = shared_study(Path("study.toml"), ()).model
    barren = jaxpop.analyze(model, {"b": 0})
    monkeypatch.setattr(jaxpop, "analyze", lambda _: barren)
    report = as_json(run("analyze study.toml --json --out a.zarr --plot a.svg"))
    assert (report["R0"], report["growth_rate"], report["equilibria"]) == (0, None, [])
    assert math.isnan(xr.open_zarr("a.zarr")["growth_rate"])
    assert ["growth", "rate", "-"] in as_table(run("analyze study.toml --out a.nc"))


def test_simulate(run):
    record = as_json(run("simulate study.toml --json --out s.zarr --plot s.pdf"))
    assert list(record) == ["time", "births", "P", "S"]
    np.testing.assert_allclose(record["P"], 3, rtol=2e-4)
    np.testing.assert_allclose(xr.open_zarr("s.zarr")["density"][-1], 1.5 * np.exp([-0.5, -1]), rtol=1e-3)
    rows = as_table(run("simulate study.toml --out s.csv"))
    assert rows[0] == list(record) and rows[-1][:3] == ["21", "of", "41"]
    np.testing.assert_allclose(pd.read_csv("s.csv")[list(record)], pd.DataFrame(record), rtol=1e-12)


def test_sweep(run):
    summary = as_json(run("sweep study.toml --json --out s.csv --plot s.png"))
    assert (summary["points"], summary["failed"]) == (6, 0)
    assert summary["variables"]["R0"] == pytest.approx({"min": 1, "max": 6})
    assert summary["greatest_at"]["R0"]["b"] == summary["axes"]["b"]["max"]
    frame = pd.read_csv("s.csv")
    np.testing.assert_allclose(frame["R0"], frame["b"] / frame["mu"], rtol=1e-6)
    np.testing.assert_allclose(frame["R0_sensitivity[b]"], 1 / frame["mu"], rtol=1e-6)
    assert ["R0", "1", "6", "3", "0.5"] in as_table(run("sweep study.toml --out s.nc"))
    assert xr.load_dataset("s.nc")["R0"].dims == ("b", "mu")


def test_a_sweep_counts_its_kinds_of_point(run):
    Path("kinds.toml").write_text(STUDY.replace('["R0"]', '["equilibria"]').replace("[1, 2, 3]", "[0.7, 3]"))
    assert "n_equilibria: 0 at 1 point, 1 at 3 points" in succeeded(run("sweep kinds.toml"))


def test_a_sweep_of_listed_sets(run):
    Path("sets.csv").write_text("b,mu\n3,1\n1,0.5\n")
    Path("list.toml").write_text(STUDY.partition("[simulate]")[0] + '[sweep.list]\nfile = "sets.csv"')
    assert ["mu", "2", "0.5", "1"] in as_table(run("sweep list.toml --precision float32 --out s.nc"))
    saved = xr.load_dataset("s.nc")
    assert saved["R0"].dtype == saved.attrs["precision"] == "float32"
    np.testing.assert_allclose(saved["R0"], saved["b"] / saved["mu"], rtol=1e-3)
    assert "the sweep varies it" in run("sweep list.toml --set b=1")[2]


def test_info(run):
    found = as_json(run("info --json"))
    assert len(found["devices"]) == jax.local_device_count() and found["versions"]["jax"] == jax.__version__
    assert ["precision", "float64"] in map(str.split, succeeded(run("info")).splitlines())


def test_bifurcate(run, monkeypatch):
    monkeypatch.setattr(jaxpop, "bifurcate", cache(jaxpop.bifurcate))
    (point,) = as_json(run("bifurcate study.toml --json --out b.nc --plot b.png"))["points"]
    assert (point["type"], point["parameter"]) == ("branch", pytest.approx(0.5))
    assert ["branch", "0.5", "-", "0", "0"] in as_table(run("bifurcate study.toml --out b.csv"))
    alive = pd.read_csv("b.csv").query("kind == 'equilibrium' and P > 1e-3")
    assert len(alive) > 5 and alive["stable"].all()
    np.testing.assert_allclose(alive["P"], 2 * alive["parameter"] - 1, rtol=1e-5)


def test_fit(run):
    record = as_json(run("fit study.toml --seed 7 --json --out f.nc"))
    assert record["estimates"]["b"] == pytest.approx(3, rel=1e-4)
    assert record["details"]["seed"] == 7
    assert jaxpop.load_fit("f.nc").estimates == record["estimates"]


def test_new_models_and_version(run):
    assert list(as_json(run("models --json"))) == list(MODELS)
    assert ["hermaphrodite"] in as_table(run("models"))
    for name in MODELS:
        text = succeeded(run(f"new {name}"))
        assert f'model = "{name}"' in text and text.isascii()
    assert succeeded(run("--version")).startswith("jaxpop 0.")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("new twosex", "Did you mean 'two_sex'"),
        ("analyze none.toml", "none.toml does not exist"),
        ("analyze .", "is a folder"),
        ("analyze study.toml --set b", "write NAME=VALUE"),
        ("analyze study.toml --set b=1,5", "'1,5' is not a number"),
        ("analyze study.toml --set b=nan", "study.toml: parameters.b: the value is NaN"),
        ("analyze study.toml --set B=1", "Did you mean 'b'"),
        ("analyze study.toml --set rates.mortality=mu*(1+t)", "study.toml: rates.mortality: this depends on the time"),
        ("sweep study.toml --set b=1", "it is an axis of the sweep"),
        ("sweep study.toml --device tpu", "JAX finds no TPU here"),
        ("sweep study.toml --precision half", "Choose from: float64, float32"),
        ("sweep study.toml --out none/s.zarr", "there is no folder"),
        ("analyze study.toml --out a.xlsx", ".nc, .zarr, .csv"),
        ("analyze study.toml --plot a.nc", ".png, .svg, .pdf"),
        ("analyze study.toml --out none/a.nc", "there is no folder none"),
    ],
)
def test_bad_input_exits_2_with_one_line(run, command, message):
    status, out, err = run(command)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_an_unknown_flag_exits_2(run):
    status, _, err = run("analyze study.toml --jsn")
    assert status == 2 and "--jsn" in err


@pytest.mark.parametrize(
    ("fault", "status", "said"), [(jaxpop.SolverError("stuck"), 1, "error: stuck"), (KeyboardInterrupt(), 130, "")]
)
def test_a_failure_and_ctrl_c_leave_no_traceback(run, monkeypatch, fault, status, said):
    def fail(_):
        raise fault

    monkeypatch.setattr(jaxpop, "analyze", fail)
    code, out, err = run("analyze study.toml")
    assert (code, out, err.strip()) == (status, "", said)


def test_a_warning_is_one_line_and_comes_once(run, monkeypatch):
    def check_again(model):
        jaxpop.core.validity.check_values(model)
        raise KeyboardInterrupt

    monkeypatch.setattr(jaxpop, "analyze", check_again)
    (line,) = run("analyze study.toml --set b=-1")[2].strip().splitlines()
    assert line.startswith("warning: rates.fertility: the value is -1")


@pytest.mark.parametrize("name", ["x.nc", "x.csv", "x.zarr", "x.zarr/notes.txt", "x.png", "x.pdf", "x.csv/notes.txt"])
def test_other_peoples_files_are_kept(run, monkeypatch, name):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("time,births,P,S\n")
    monkeypatch.setattr(jaxpop, "simulate", pytest.fail)
    flag = "--plot" if name.endswith((".png", ".pdf")) else "--out"
    status, _, err = run(f"simulate study.toml {flag} {Path(name).parts[0]}")
    assert status == 2 and "is not a result of jaxpop" in err
    assert Path(name).read_text() == "time,births,P,S\n"


def test_another_programs_netcdf_file_is_kept(run):
    xr.Dataset({"P": 1}).to_netcdf("x.nc", engine="h5netcdf")
    assert run("simulate study.toml --out x.nc")[0] == 2


@pytest.mark.parametrize(("name", "writer"), [("x.nc", "to_netcdf"), ("x.zarr", "to_zarr"), ("x.csv", "to_csv")])
def test_an_earlier_result_is_replaced_only_by_a_complete_one(tmp_path, monkeypatch, name, writer):
    def write(value):
        files.write_data(xr.Dataset({"P": value}, attrs={"jaxpop_version": "0"}), tmp_path / name, ())

    def fill_the_disk(_, path, **__):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    write(1.0)
    write(2.0)
    monkeypatch.setattr(pd.DataFrame if writer == "to_csv" else xr.Dataset, writer, fill_the_disk)
    with pytest.raises(jaxpop.InputError, match="No space left"):
        write(3.0)
    assert (pd.read_csv if writer == "to_csv" else xr.load_dataset)(tmp_path / name)["P"].item() == 2
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", ["x.png", "x.svg", "x.pdf"])
def test_an_earlier_picture_is_replaced(tmp_path, name):
    from matplotlib.figure import Figure

    files.write_figure(Figure((1, 1)), tmp_path / name)
    before = (tmp_path / name).read_bytes()
    files.write_figure(Figure((2, 1)), tmp_path / name)
    assert (tmp_path / name).read_bytes() != before


def test_a_wide_table_continues_below():
    text = table(["time", *(f"total_{index}" for index in range(12))], [[1, *[-1.23456789e-10] * 12]])
    assert max(map(len, text.splitlines())) <= 80
    assert (text.count("time"), text.count("-1.23457e-10")) == (3, 12)


def test_the_module_runs_and_imports_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxpop", "models"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "two_sex" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "jaxpop.cli" in imported
    assert not imported & {"xarray", "pandas", "matplotlib", "optax", "zarr", "h5py", "openpyxl", "dask"}


def test_a_command_in_a_process_of_its_own_saves_a_sweep(tmp_path):
    """Only there is Dask hidden from xarray."""
    study = Path(jaxpop.models.__file__).parent / "starters" / "two_sex.toml"
    arguments = ["sweep", study, "--set", 'sweep.outputs=["R0"]', "--out", tmp_path / "map.nc"]
    done = subprocess.run([sys.executable, "-m", "jaxpop", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "map.nc").stat().st_size
