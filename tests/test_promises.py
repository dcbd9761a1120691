"""What users may rely on for good. A failure here means a break: add to these lists, but never take from them."""

import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxpop

STORED = Path(__file__).parent / "stored"


def exported(module):
    """Each public name, with its arguments if it is pinned with them."""
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from exported(member)
        elif inspect.isfunction(member) or member in (jaxpop.Stage, jaxpop.Hierarchy, jaxpop.Lookup):
            arguments = inspect.signature(member).parameters.values()
            yield f"{module.__name__}.{name}", [each.replace(annotation=each.empty) for each in arguments]
        else:
            yield f"{module.__name__}.{name}", None


def pinned(file):
    return (STORED / file).read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("file", sorted(path.name for path in STORED.glob("exports*.txt")))
def test_the_public_names_keep_their_arguments(file):
    """An argument may be added if it has a default and can only be given by name."""
    now = dict(exported(jaxpop))
    for line in pinned(file):
        name = line.partition("(")[0]
        if now[name] is not None:
            added = [each for each in now[name] if each.kind is each.KEYWORD_ONLY and each.default is not each.empty]
            kept = [each for each in now[name] if each not in added or f" {each.name}=" in line]
            name += str(inspect.Signature(kept))
        assert name == line


def test_status_codes_keep_their_numbers():
    names = "success invalid_parameters not_finite inaccurate too_many_equilibria search_incomplete not_isolated"
    names += " too_many_steps needs_cohorts marginal invalid_event no_derivative"
    assert [jaxpop.Status[name.upper()] for name in names.split()] == list(range(12))


def test_an_unfinished_store_of_format_1_is_finished(tmp_path):
    store = shutil.copytree(STORED / "format_1" / "sweep.zarr", tmp_path / "sweep.zarr")
    assert xr.open_dataset(store)["status"].values.tolist() == [0, 0, -1, -1]
    study = jaxpop.load(STORED / "format_1" / "study.toml")
    result = jaxpop.sweep(study.model, **study.sweep, store=store)
    np.testing.assert_allclose(result["R0"], 2 * result["b"], rtol=1e-7)


def test_a_fit_of_format_1_opens_whole():
    result = jaxpop.load_fit(STORED / "format_1" / "fit.nc")
    assert result.converged and result.estimates["b"] == pytest.approx(1, abs=0.05)
    assert result.intervals["b"][0] < result.estimates["b"] < result.intervals["b"][1]
    assert result.observations["observed"].tolist() == [3.3, 5.5, 8.9, 14.8]
    assert result.band["fitted"].shape == (1, 1, result.band["time"].size) and "sd_P" in result.noise


def test_an_unfinished_store_of_equilibria_and_runs_is_finished(tmp_path):
    """Its 8 slots for equilibria are not the number that a new store would get."""
    store = shutil.copytree(STORED / "format_1" / "equilibria.zarr", tmp_path / "sweep.zarr")
    before = xr.load_dataset(store)
    assert before["status"].values.tolist() == [0, 0, -1, -1] and before.sizes["equilibrium"] == 8
    study = jaxpop.load(STORED / "format_1" / "equilibria.toml")
    result = jaxpop.sweep(study.model, **study.sweep, store=store)
    xr.testing.assert_equal(result.isel(b=slice(2)), before.isel(b=slice(2)))
    np.testing.assert_allclose(result["equilibrium_P"][:, 0], 100 * (result["b"] - 1), rtol=1e-6)
    np.testing.assert_allclose(result["equilibrium_P_sensitivity"][:, 0], 100, rtol=1e-6)
    assert (result["equilibrium_stable"][:, 0] == 1).all() and np.isfinite(result["P"]).all()
