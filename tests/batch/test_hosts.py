"""Clusters' file systems and memory limits, other systems' readers, and terminals."""

import errno
import io
import os
import pickle
import shutil
import sys
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import jaxpop
from jaxpop import InputError, ModelWarning, progress, saving
from jaxpop.batch.running import devices
from jaxpop.batch.storage.store import Store
from jaxpop.cli import files

fcntl = pytest.importorskip("fcntl")
MODEL = jaxpop.models.custom({"r0": 2, "mu": 1}, growth=1, mortality="mu", fertility="r0 * mu")
GRID = {"r0": [1.0, 2.0, 3.0]}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "sweep.zarr"
    jaxpop.sweep(MODEL, GRID, store=path, chunk_size=2)
    return path


@pytest.fixture
def unfinished(finished, tmp_path):
    path = shutil.copytree(finished, tmp_path / "sweep.zarr")
    (path / "status" / "c.1").unlink()
    return path


def test_the_lock_holds_on_nfs(unfinished, monkeypatch):
    flock = fcntl.flock

    def only_for_writers(file, operation):
        if fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        flock(file, operation)

    monkeypatch.setattr(fcntl, "flock", only_for_writers)
    with Store(unfinished, {}).locked(), pytest.raises(InputError, match="another process is running"):
        jaxpop.sweep(MODEL, GRID, store=unfinished)


def test_a_sweep_never_reads_the_file_that_it_has_locked(unfinished, monkeypatch):
    """SMB would refuse. Here the file is spoilt, so that reading it would fail too."""
    monkeypatch.setattr(fcntl, "flock", lambda file, _: Path(file.name).write_bytes(b"locked"))
    np.testing.assert_allclose(jaxpop.sweep(MODEL, GRID, store=unfinished)["R0"], GRID["r0"])


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_earns_a_warning(unfinished, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(ModelWarning, match="gives no lock"):
        assert not jaxpop.sweep(MODEL, GRID, store=unfinished)["status"].any()


def test_a_store_that_cannot_be_written_opens_only_if_it_is_finished(finished, unfinished, monkeypatch):
    open_path = Path.open

    def read_only(path, mode="r", *args, **kwargs):
        if mode not in ("r", "rb"):
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        return open_path(path, mode, *args, **kwargs)

    monkeypatch.setattr(Path, "open", read_only)
    assert not jaxpop.sweep(MODEL, GRID, store=finished)["status"].any()
    with pytest.raises(InputError, match="Read-only"):
        jaxpop.sweep(MODEL, GRID, store=unfinished)


def test_a_store_that_another_job_made_first_is_used(unfinished, tmp_path, monkeypatch):
    place, build = tmp_path / "raced.zarr", Store._build
    monkeypatch.setattr(Store, "_build", lambda *arguments: unfinished.rename(place) and build(*arguments))
    np.testing.assert_allclose(jaxpop.sweep(MODEL, GRID, store=place)["R0"], GRID["r0"])


@pytest.mark.parametrize("points", [GRID, [{"r0": 1, "mu": 1}, {"r0": 2, "mu": 3}]])
def test_names_that_differ_only_in_case_get_folders_of_their_own(points, tmp_path):
    result = jaxpop.sweep(MODEL, points, store=tmp_path / "sweep.zarr")
    xr.testing.assert_identical(result.drop_attrs(), jaxpop.sweep(MODEL, points).drop_attrs())
    files.write_data(result, tmp_path / "copy.zarr", [])
    for store in tmp_path.iterdir():
        assert {"R0", "r0_"} <= set(os.listdir(store)) and "r0" not in os.listdir(store)
        np.testing.assert_allclose(xr.open_dataset(store)["R0"], xr.open_dataset(store)["r0_"])
    assert saving.folder_names(["P", "p", "p_", "b"]) == {"p": "p__"}


def test_netcdf_files_have_no_64_bit_integer_attributes(finished, tmp_path):
    files.write_data(jaxpop.sweep(MODEL, GRID, attrs={"seed": 2**40, "cage": 7}), tmp_path / "sweep.nc", [])
    jaxpop.load_fit(Path(__file__).parents[1] / "stored/format_1/fit.nc").save(tmp_path / "fit.nc")
    for path in tmp_path.iterdir():
        with h5py.File(path) as file:
            types = {np.asarray(value).dtype.name for part in (file, *file.values()) for value in part.attrs.values()}
        assert "int32" in types and "int64" not in types
    saved = xr.load_dataset(tmp_path / "sweep.nc")
    assert (saved.seed, saved.cage, saved["status"].flag_values.dtype) == (str(2**40), 7, np.int8)


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/slurm/job_1/step_0", {"slurm/job_1/step_0/memory.max": "max", "slurm/job_1/memory.max": "4000"}),
        ("5:cpu:/\n4:memory:/slurm/job_1/step_0", {"memory/slurm/job_1/memory.limit_in_bytes": "4000\n"}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "4000"}),
        ("", {"memory.max": "4000"}),
    ],
)
def test_the_limits_of_control_groups_are_seen(tmp_path, groups, limits):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in limits.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(devices._control_group_limits(tmp_path)) == [4000]


@pytest.mark.parametrize(
    "job", [{"MEM_PER_NODE": "100"}, {"MEM_PER_NODE": "0", "MEM_PER_CPU": "25", "CPUS_ON_NODE": "4"}]
)
def test_a_sweep_too_large_for_a_slurm_job_is_refused(monkeypatch, job):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert devices.host_memory() == 100 * 2**20
    with pytest.raises(InputError, match="Stream it to a store"):
        jaxpop.sweep(MODEL, dict.fromkeys(MODEL.params, np.linspace(1, 2, 4000)))


class Screen(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.has_note = lambda: is_terminal, threading.Event()

    def write(self, text):
        if "resolution 64" in text:
            self.has_note.set()
        return super().write(text)


def test_a_long_call_shows_progress_on_a_terminal_only(monkeypatch):
    @progress.with_progress
    def solve(patience):
        progress.note("resolution 64")
        return screen.has_note.wait(patience)

    monkeypatch.setenv("TERM", "xterm")
    for is_terminal, delay, patience in ((True, 0, 60), (False, 0, 0.3), (True, 60, 0)):
        monkeypatch.setattr(sys, "stderr", screen := Screen(is_terminal))
        monkeypatch.setattr(progress, "DELAY", delay)
        assert solve(patience) == ("solve" in screen.getvalue()) == (patience == 60)


def test_solvers_show_progress_and_can_still_be_pickled():
    for function in (jaxpop.simulate, jaxpop.equilibria, jaxpop.bifurcate, jaxpop.fit, jaxpop.fate):
        assert function.__wrapped__ and pickle.loads(pickle.dumps(function)) is function
