import gc
import json
import os
from functools import cache
from importlib.metadata import version
from pathlib import Path

import jax
import pytest

import jaxpop
from jaxpop.numerics import calling
from jaxpop.numerics.interpreter import workers

CASES = Path(__file__).parent / "cases"

# Compiling takes most of the suite's time, and these halve it. An unknown flag would abort the process.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a worker's idle threads would spin on the other's core
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage


@cache
def load_case(name):
    """The model of a reference case and its known answers. Models are shared, since compiled code is kept by model."""
    return jaxpop.load(CASES / f"{name}.toml").model, json.loads((CASES / f"{name}.json").read_text())


def extended(*cases):
    return [pytest.param(case, marks=pytest.mark.extended) for case in cases]


@pytest.fixture(scope="session", autouse=True)
def cache_outside_the_home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        # Many tests build equal models, which then compile once for all the workers of a run.
        own = tmp_path_factory.getbasetemp()
        shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        if jax.config.jax_compilation_cache_dir is None:
            jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))
        yield


@pytest.fixture
def case():
    return load_case


@pytest.fixture
def three_workers(monkeypatch):
    """Every batch is shared among them."""
    monkeypatch.setattr(workers, "cores", lambda: 3)
    monkeypatch.setattr(calling, "_NUMBERS_A_SHARE", 1)
    monkeypatch.setattr(calling, "_NUMBERS_BEFORE_WORKERS", 0)
    workers._pool.cache_clear()  # another test may have lost a worker


def pytest_collection_modifyitems(items):
    # The longest files start first, so that no worker is left alone with one at the end.
    longest = ("test_sweep", "test_docs", "test_reference_cases", "test_engines", "test_transformations")
    items.sort(key=lambda item: item.path.stem not in longest)
    if jax.default_backend() == "cpu":
        for item in items:
            if item.get_closest_marker("gpu"):
                item.add_marker(pytest.mark.skip(reason="there is no GPU"))
