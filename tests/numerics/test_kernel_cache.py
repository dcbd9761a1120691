"""Compiled kernels are kept between runs, for their own model only, and JAX's settings are left alone."""

import gc
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpop
from jaxpop.core.validity import admissible
from jaxpop.numerics import compiling, fingerprint, kernel_cache
from jaxpop.numerics.compiling import Compiled


def model(fertility="b", **changes):
    return jaxpop.models.custom({"b": 2.0} | changes, end=2, growth=1, mortality=0, fertility=fertility)


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield kernel_cache.folder()
    jax.config.update("jax_compilation_cache_dir", before)


@pytest.fixture
def work(monkeypatch):
    """What had to be done: "trace" and "compile"."""
    done, lower, compile_ = [], Compiled.lower, compiling._compile_and_save
    monkeypatch.setattr(Compiled, "lower", lambda *args: done.append("trace") or lower(*args))
    monkeypatch.setattr(compiling, "_compile_and_save", lambda *args: done.append("compile") or compile_(*args))
    return done


def fertility_of(model):
    """As a new process would: with nothing in memory."""
    kernel = Compiled(jaxpop.core.rate.Rate.__call__, compiling.BRIEF)
    return float(kernel(model.rates["fertility"], {"b": np.float64(2)}))


def test_a_repeat_neither_traces_nor_compiles(folder, work):
    assert [fertility_of(model("b * 1.0625")) for _ in range(2)] == [2.125, 2.125]
    assert work == ["trace", "compile"]


def test_another_formula_table_or_function_gets_its_own_kernel(folder):
    def tabulated(height):
        return jaxpop.rate("f(b)", tables={"f": jaxpop.Lookup([0, 4], [0, height])})

    def scaled(factor):
        return lambda b: factor * b

    rates = ["3 * b", "4 * b", tabulated(1), tabulated(3), scaled(5), scaled(6)]
    assert [fertility_of(model(rate)) for rate in rates] == [6, 8, 0.5, 1.5, 10, 12]


def test_other_parameters_trace_again_but_do_not_compile(folder, work):
    for b in (2.0, 3.0):
        assert Compiled(admissible, compiling.QUICK)(model(b=b), {"b": np.float64(b)})
    assert work == ["trace", "compile", "trace"]


def test_another_version_compiles_again(folder, work, monkeypatch):
    fertility_of(model("b * 1.125"))
    monkeypatch.setattr(fingerprint, "_source_digest", lambda: "edited")
    fertility_of(model("b * 1.125"))
    assert work == ["trace", "compile"] * 2


def test_a_damaged_entry_is_done_without(folder):
    fertility_of(model("b * 7"))
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert fertility_of(model("b * 7")) == 14


def test_a_sweep_leaves_the_settings_of_jax_alone():
    before = dict(jax.config.values)
    assert jaxpop.sweep(model(), {"b": [1, 2]})["R0"].values == pytest.approx([2, 4])
    assert jax.config.values == before


def test_a_folder_that_is_set_later_is_used(folder, tmp_path):
    assert folder.is_relative_to(tmp_path)


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_folder_that_cannot_be_written_or_that_others_can_is_not_used(tmp_path):
    for name in ("blocked", "open"):
        (tmp_path / name).mkdir()
    (tmp_path / "blocked" / "jaxpop").write_text("a file in the way")
    (tmp_path / "open" / "jaxpop").mkdir()
    (tmp_path / "open" / "jaxpop").chmod(0o777)
    assert [kernel_cache._prepared(str(tmp_path / name)) for name in ("blocked", "open")] == [None, None]


def test_the_cache_keeps_its_newest_entries(tmp_path, monkeypatch):
    for day, name in enumerate(["notes", "old.kernel", "new.kernel"]):
        Path(tmp_path, name).write_text("12345")
        os.utime(tmp_path / name, (day * 86400,) * 2)
    monkeypatch.setattr(kernel_cache, "MAX_BYTES", 8)
    kernel_cache.trim(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["new.kernel", "notes"]


def _doubled(name, values):
    return 2 * values[name]


def test_kernels_that_differ_only_in_the_argument_they_read_stay_apart(folder):
    values = {"a": np.array(1.0), "b": np.array(5.0)}
    assert [Compiled(_doubled, compiling.BRIEF)(name, values) for name in values] == [2, 10]


def test_a_kernel_is_traced_even_while_another_thread_keeps_its_turn(monkeypatch):
    monkeypatch.setattr(compiling, "_LONGEST_TURN", 0.01)
    kernel = Compiled(lambda factor, x: factor * x, compiling.BRIEF)
    with compiling._turn_to_trace(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(kernel, 3, np.ones(2)).result().tolist() == [3, 3]
    assert gc.isenabled()
