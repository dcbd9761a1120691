"""Stores, interruptions, devices and clusters, on the cheapest of sweeps: an R0 with a closed form."""

import errno
import itertools
import json
import os
import shutil
import signal
import socket
import sys
from contextlib import contextmanager
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from sweep_processes import exit_code, process, run_on_four_devices, run_until, two_cores, work

import jaxpop
from jaxpop import InputError, ModelWarning, SolverError, Status
from jaxpop.batch import sweeping
from jaxpop.batch.parameters.indices import sobol_indices
from jaxpop.batch.parameters.points import as_points
from jaxpop.batch.parameters.sampling import sample
from jaxpop.batch.planning import make_request
from jaxpop.batch.running import devices
from jaxpop.batch.solver import Kernel
from jaxpop.batch.storage.identity import identify
from jaxpop.batch.storage.store import Store
from jaxpop.cli import main, request
from jaxpop.numerics import threads
from jaxpop.study.load import load

STUDY = """\
model = "custom"
[structure]
end = 2
[parameters]
b = 2
mu = 0.5
k = 1
[rates]
growth = "1"
mortality = "mu"
fertility = "k * b"
[sweep.grid]
b = { start = 1, stop = 3, num = 47 }
mu = { start = 0.1, stop = 1, num = 30 }
"""
CHUNKS, CHUNK_SIZE = 24, 60  # the last is not full
needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and a fork server")


def exact(result):
    return result["b"] * -np.expm1(-2 * result["mu"]) / result["mu"]


def contents(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def finished(store):
    return len([file for file in store.glob("status/c.*") if file.suffix != ".partial"])


def sweep(study, **settings):
    return jaxpop.sweep(study.model, **study.sweep | {"device": "cpu"} | settings)


def arguments(study, store, *more):
    return ["sweep", str(study.path), "--out", str(store), "--chunk-size", str(CHUNK_SIZE), "--device", "cpu", *more]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The command line is given this very model too, so that it is compiled once."""
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text(STUDY)
    loaded = load(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "cores", two_cores)
        patch.setattr(request, "load", lambda path, changes: replace(load(path, changes), model=loaded.model))
        yield loaded


@pytest.fixture(scope="module")
def undisturbed(study):
    store = study.path.with_name("undisturbed.zarr")
    assert main(arguments(study, store)) == 0 and finished(store) == CHUNKS
    return store


@pytest.fixture(scope="module")
def expected(study):
    return sweep(study)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "sweep.zarr"


@pytest.fixture
def written(monkeypatch):
    """The numbers of the chunks that this process writes."""
    numbers, write = [], Store.write
    monkeypatch.setattr(Store, "write", lambda self, number, data: (write(self, number, data), numbers.append(number)))
    return numbers


def test_a_store_holds_what_memory_would(study, undisturbed, expected):
    xr.testing.assert_allclose(expected["R0"], exact(expected), rtol=1e-7)
    stored = xr.open_dataset(undisturbed)
    xr.testing.assert_equal(stored, expected)
    assert stored.attrs["study"] == STUDY and stored.attrs["precision"] == "float64"
    assert stored["status"].attrs["flag_meanings"].startswith("pending success invalid_parameters")


@pytest.mark.parametrize("size", [7, 256, 1000, 10**6])
def test_the_chunk_size_changes_nothing(study, expected, size):
    xr.testing.assert_identical(sweep(study, chunk_size=size), expected)


def test_samples_and_lists_in_memory_and_in_a_store(study, tmp_path):
    bounds = {"b": (1, 3), "mu": (0.1, 1)}
    table = pd.DataFrame({"b": [3, 1, 3], "mu": [0.1, 1, 0.1]})
    for number, points in enumerate([table, sample(bounds, 99, method="latin_hypercube"), sample(bounds, 1)]):
        result = sweep(study, grid=points)
        assert result["b"].dims == ("point",)
        np.testing.assert_allclose(result["R0"], exact(result), rtol=1e-7)
        xr.testing.assert_equal(sweep(study, grid=points, store=tmp_path / str(number), chunk_size=40), result)


def test_sobol_indices_from_the_command_line(study, store, capsys):
    """R0 is a product of independent factors, whose variances give the indices."""
    path = store.with_name("sample.toml")
    sampled = "[sweep.sample]\nmethod = 'saltelli'\nsize = 1024\nbounds = { b = [1, 3], mu = [0.1, 1] }"
    path.write_text(STUDY.partition("[sweep.grid]")[0] + sampled)
    assert main(["sweep", str(path), "--json", "--out", str(store), "--plot", str(store.with_suffix(".png"))]) == 0
    printed = json.loads(capsys.readouterr().out)["sobol_indices"]["R0"]
    life = exact({"b": 1, "mu": np.linspace(0.1, 1, 10**5)})
    of_b, of_mu = (1 / 3) / 2**2, life.var() / life.mean() ** 2
    total = of_b + of_mu + of_b * of_mu
    assert printed["b"]["first_order"] == pytest.approx(of_b / total, abs=3e-3)
    assert printed["mu"]["total_order"] == pytest.approx(1 - of_b / total, abs=3e-3)
    assert sobol_indices(xr.open_dataset(store)["R0"])["first_order"][0] == printed["b"]["first_order"]

    assert main(["sweep", str(path), "--out", str(store.with_suffix(".csv"))]) == 0
    assert "Sobol indices of R0" in capsys.readouterr().out
    frame = pd.read_csv(store.with_suffix(".csv"))
    np.testing.assert_allclose(frame["R0"], exact(frame), rtol=1e-7)


def test_a_sample_is_drawn_against_each_parameter(study):
    from jaxpop import plot

    result = sweep(study, grid=sample({"b": (1, 100), "mu": (0.1, 1)}, 32, log="b"))
    panels = plot.sweep(result).axes
    assert [(ax.get_xlabel(), ax.get_xscale()) for ax in panels] == [("b", "log"), ("mu", "linear")]
    np.testing.assert_array_equal(panels[1].lines[0].get_data(), [result["mu"], result["R0"]])


def test_a_flagged_point_is_stored_and_counted(study, store):
    with pytest.warns(ModelWarning, match="2 of 4 points are flagged"):
        result = sweep(study, grid={"b": [1, np.nan], "mu": [0.1, 1]}, store=store)
    assert result["status"].values.tolist() == [[0, 0], [Status.INVALID_PARAMETERS] * 2]
    xr.testing.assert_allclose(result["R0"], exact(result), rtol=1e-7)


def test_only_what_is_missing_is_done_again(study, undisturbed, store, written):
    shutil.copytree(undisturbed, store)
    assert main(arguments(study, store)) == 0 and not written
    (store / "status/c.3.0").unlink()
    (store / "R0/c.7.0").unlink()
    (store / "R0/c.23.0").write_bytes(b"")
    assert (xr.open_dataset(store)["status"] == -1).sum() == CHUNK_SIZE
    assert main([*arguments(study, store), "--chunk-size", "500"]) == 0
    assert sorted(written) == [3, 7, 23] and contents(store) == contents(undisturbed)


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"params": {"k": 1 + 1e-15}}, "parameters"),
        ({"grid": {"b": np.linspace(1, 3, 47), "mu": np.linspace(0.1, 1.1, 30)}}, "points"),
        ({"outputs": ["R0", "growth_rate"]}, "outputs"),
        ({"wrt": "b"}, "outputs"),
        ({"precision": "float32"}, "precision"),
        ({"mortality": "2 * mu"}, "model"),
    ],
)
def test_another_sweeps_store_is_refused_and_kept(study, undisturbed, change, part):
    before = contents(undisturbed)
    model, settings = (study.model.replace(**change), {}) if part == "model" else (study.model, change)
    with pytest.raises(InputError, match=f"another sweep, which differs in its {part}\\."):
        jaxpop.sweep(model, **study.sweep | settings, store=undisturbed)
    assert contents(undisturbed) == before


def test_a_python_rate_is_known_by_what_it_computes(study):
    def identity(weights):
        model = study.model.replace(mortality=lambda s, mu: mu * jnp.polyval(jnp.array(weights), s))
        asked = make_request(model, model.params, "R0", (), None, 1e-4, None, "auto", None)
        return identify(asked, as_points(model, {"b": [1]}), "float64")

    assert identity([1.0, 2.0]) == identity([1.0, 2.0]) != identity([1.0, 3.0])


def test_nothing_else_is_overwritten_and_nothing_overwrites_a_store(study, undisturbed, tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    extract = sweep(study, store=undisturbed).isel(b=slice(3)).drop_encoding()
    extract.to_zarr(tmp_path / "extract.zarr", consolidated=False)
    before = contents(tmp_path), contents(undisturbed)
    for other in (tmp_path, tmp_path / "notes.txt", tmp_path / "extract.zarr"):
        with pytest.raises(InputError, match="is not the store of a sweep"):
            sweep(study, store=other)
    assert main(["analyze", str(study.path), "--out", str(undisturbed)]) == 2
    assert "never replaced" in capsys.readouterr().err
    assert (contents(tmp_path), contents(undisturbed)) == before


@needs_signals
def test_two_runs_do_not_share_a_store(study, undisturbed):
    with Store(undisturbed, {}).locked(), pytest.raises(InputError, match="another process is running"):
        sweep(study, store=undisturbed)


@pytest.mark.parametrize("room", [2, 31, 32])
def test_a_full_disk_loses_nothing(study, undisturbed, store, monkeypatch, capsys, room):
    """The first has no room to create the store."""
    put, files = zarr.storage.LocalStore.set, itertools.count()

    async def put_while_there_is_room(self, key, value):
        if next(files) >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        await put(self, key, value)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", put_while_there_is_room)
        assert main(arguments(study, store)) == 2
    assert "No space left" in capsys.readouterr().err
    assert 0 < finished(store) < CHUNKS if room > 2 else not store.exists()
    assert main(arguments(study, store)) == 0
    assert contents(store) == contents(undisturbed)


@needs_signals
@pytest.mark.extended
def test_a_sweep_killed_at_random_moments_resumes(study, undisturbed, store, written):
    """The first kill comes while the store is created. A chunk takes 8 operations, and creating about 26."""
    rng, done = np.random.default_rng(0), []
    for moment in (rng.integers(2, 12), rng.integers(60, 90), rng.integers(30, 60)):
        command = arguments(study, store)
        assert exit_code(study, run_until, signal.SIGKILL, moment, store.parent, command) == -signal.SIGKILL
        done.append(finished(store))
    assert 0 == done[0] <= done[1] <= done[2] < CHUNKS
    assert main(arguments(study, store)) == 0 and len(written) == CHUNKS - done[-1]
    assert contents(store) == contents(undisturbed) and os.listdir(store.parent) == [store.name]
    assert list(study.path.parent.glob("children/jaxpop/*/*.kernel")), "the command keeps compiled code"


@needs_signals
def test_a_sweep_stopped_with_ctrl_c_resumes(study, undisturbed, store):
    assert exit_code(study, run_until, signal.SIGINT, 70, store.parent, arguments(study, store)) == 130
    assert 0 < finished(store) < CHUNKS
    assert main(arguments(study, store)) == 0
    assert contents(store) == contents(undisturbed)


@needs_signals
def test_four_devices_agree_with_one(study, expected, store):
    command = [*arguments(study, store), "--chunk-size", "5000"]
    assert exit_code(study, run_on_four_devices, command) == 0
    xr.testing.assert_allclose(xr.open_dataset(store), expected, rtol=1e-13, atol=0)


@needs_signals
def test_a_cluster_that_loses_a_worker_gives_the_same(study, undisturbed, expected, store, written):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=0, scheduler_port=0, **local) as cluster,
        distributed.Client(cluster, timeout=600, set_as_default=False) as client,
        process(study, work, cluster.scheduler_address, store.parent) as first,
        process(study, work, cluster.scheduler_address, store.parent) as second,
    ):
        client.wait_for_workers(2, timeout=900)
        assert main(arguments(study, store, "--scheduler", cluster.scheduler_address)) == 0
        assert {first.exitcode, second.exitcode} == {None, -signal.SIGKILL} and not written
        xr.testing.assert_equal(sweep(study, client=client), expected)
    found, wanted = contents(store), contents(undisturbed)
    assert found.pop("zarr.json").replace(b"Dask workers (cpu)", b"cpu") == wanted.pop("zarr.json")
    assert found == wanted


def test_a_scheduler_that_does_not_answer(study):
    dask = pytest.importorskip("dask")
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            sweep(study, client=f"tcp://127.0.0.1:{unused.getsockname()[1]}")


@contextmanager
def device_that_holds(most):
    """Gives the number of points in each call that fitted."""
    sizes, run = [], Kernel.run

    def limited(self, varied, lanes, blocks, hardware):
        if lanes * blocks > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 bytes.")
        sizes.append(lanes * blocks)
        return run(self, varied, lanes, blocks, hardware)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "run", limited)
        yield sizes


def test_the_batch_halves_when_memory_runs_out(study, expected):
    with device_that_holds(200) as sizes:
        xr.testing.assert_allclose(sweep(study), expected, rtol=1e-13, atol=0)
    assert set(sizes) == {128}
    with device_that_holds(0), pytest.raises(SolverError, match="too little memory for one point"):
        sweep(study)


def test_the_batch_follows_the_memory_of_the_device(study, expected, monkeypatch):
    monkeypatch.setattr(devices, "free_memory", lambda _: 2**18)
    with device_that_holds(np.inf) as sizes:
        result = sweep(study, chunk_size=10**6)
    xr.testing.assert_allclose(result, expected, rtol=1e-13, atol=0)
    assert len(set(sizes)) == 1 and 1 < sizes[0] < result["R0"].size / 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"grid": dict.fromkeys(["b", "mu"], np.arange(300_000))}, "Stream it to a store"),
        ({"device": "cuda"}, "device: there is no 'cuda'"),
        ({"device": "tpu"}, "finds no TPU"),
        ({"precision": "float16"}, "precision"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"outputs": "r0"}, "Did you mean 'R0'"),
        ({"outputs": "trajectory"}, "times"),
        ({"reduce": "max"}, "applies to trajectories"),
        ({"max_equilibria": 101}, "from 1 to 100"),
        ({"store": 3}, "is no path"),
        ({"store": "none/such.zarr"}, "there is no folder"),
        ({"client": 3}, "client|Dask"),
    ],
)
def test_bad_input_is_refused_before_anything_is_solved(study, monkeypatch, settings, message):
    monkeypatch.setattr(sweeping, "plan", pytest.fail)
    monkeypatch.setattr(devices, "host_memory", lambda: 64e9)
    with pytest.raises(InputError, match=message):
        sweep(study, **settings)


def test_too_many_chunks_are_refused(study, store):
    grid = {"b": np.linspace(1, 3, 10**4), "mu": np.linspace(0.1, 1, 10**4)}
    with pytest.raises(InputError, match="10,000,000 is the limit"):
        sweep(study, grid=grid, store=store, chunk_size=1)
    assert not store.exists()
