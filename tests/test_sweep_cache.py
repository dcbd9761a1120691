"""Where compiled code is kept between runs."""

import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from jaxpop.batch import compilation_cache


@pytest.fixture
def jax_settings(monkeypatch, tmp_path):
    """What jaxpop would see of JAX's settings and do to them, had the user made none."""
    values = {
        "jax_enable_compilation_cache": True,
        "jax_compilation_cache_dir": None,
        "jax_persistent_cache_min_compile_time_secs": 1.0,
    }
    config = SimpleNamespace(values=values, update=values.__setitem__)
    monkeypatch.setattr(compilation_cache, "jax", SimpleNamespace(config=config))
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return values


@pytest.mark.parametrize(
    ("own", "folder"),
    [({"jax_compilation_cache_dir": "mine"}, "mine"), ({"jax_enable_compilation_cache": False}, None)],
)
def test_the_users_cache_settings_stand(jax_settings, tmp_path, own, folder):
    jax_settings |= own
    before = dict(jax_settings)
    assert compilation_cache.enable() == folder
    assert jax_settings == before and not os.listdir(tmp_path)


def test_a_cache_that_cannot_be_written_is_done_without(jax_settings, tmp_path):
    (tmp_path / "jaxpop").write_text("a file in the way")
    assert compilation_cache.enable() is None and jax_settings["jax_compilation_cache_dir"] is None


def test_the_cache_keeps_its_newest_entries(jax_settings, tmp_path, monkeypatch):
    folder = Path(compilation_cache.enable())
    assert folder.is_relative_to(tmp_path) and jax_settings["jax_compilation_cache_dir"] == str(folder)
    for day, name in enumerate(["notes", "old-cache", "new-cache"]):
        (folder / name).write_text("12345")
        os.utime(folder / name, (day * 86400,) * 2)
    monkeypatch.setattr(compilation_cache, "MAX_BYTES", 8)
    jax_settings["jax_compilation_cache_dir"] = None
    compilation_cache.enable()
    assert sorted(os.listdir(folder)) == ["new-cache", "notes"]
