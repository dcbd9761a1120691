"""Where a fit's work runs. A second CPU device stands in for an accelerator."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpop
from jaxpop.calibration.predictions import differences
from jaxpop.cli import main

STUDY = Path(__file__).parents[2] / "sweeps" / "fit_simulated.toml"
PLACEMENT = """
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, jaxpop
from jaxpop.calibration import kernels
from jaxpop.numerics.threads import in_this_precision

host, other = jax.devices()
seen, to_numpy = set(), kernels.to_numpy
kernels.to_numpy = lambda runs: seen.add((len(runs.status), *runs.status.devices())) or to_numpy(runs)
model = jaxpop.models.custom({"b": 1}, end=30, growth=1, mortality=1, fertility="b", initial={"density": "exp(-s)"})
data = {"time": np.arange(1, 6), "P": np.exp(0.3 * np.arange(1, 6))}
with jax.default_device(other), ThreadPoolExecutor(1) as pool:
    assert pool.submit(in_this_precision(lambda: jax.numpy.ones(1).devices())).result() == {other}
    found = jaxpop.fit(model, data=data, free={"b": [0.5, 2]}, starts=512, profile=False)
assert abs(found.estimates["b"] - 1.3) < 1e-3, found.estimates
assert {device for lanes, device in seen if lanes > 64} == {other}, seen
assert {device for lanes, device in seen if lanes <= 64} == {host}, seen
"""
PLATFORM = """
import sys
import jax
from jax.extend.backend import register_backend_factory
from jaxpop.cli import main

started = []
register_backend_factory("accelerator", lambda: started.append(1), priority=-1, fail_quietly=True, experimental=True)
main([sys.argv[1], "missing.toml", "--device", sys.argv[2]])
jax.devices()
print(bool(started))
"""


def python(program, *arguments, **environment):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"} | environment
    done = subprocess.run([sys.executable, "-c", program, *arguments], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.extended
def test_wide_batches_go_to_the_chosen_device_and_narrow_ones_to_the_host():
    python(PLACEMENT, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")


@pytest.mark.extended
@pytest.mark.parametrize(("command", "device"), [("fit", "cpu"), ("sweep", "cpu"), ("fit", "auto")])
def test_a_command_on_the_cpu_starts_no_other_platform(command, device):
    assert python(PLATFORM, command, device) == str(device == "auto")


def test_a_device_that_is_not_there_is_refused(capsys):
    study = jaxpop.load(STUDY)
    with pytest.raises(jaxpop.InputError, match="there is no 'gpus'"):
        jaxpop.fit(study.model, **study.fit, device="gpus")
    if jax.default_backend() != "tpu":
        assert main(["fit", str(STUDY), "--device", "tpu"]) == 2
        assert "finds no TPU" in capsys.readouterr().err


@pytest.mark.parametrize("jump_at", [0.5e-7, 1.5e-7, 1.0])
def test_checked_slopes_pass_over_a_jump(jump_at):
    def function(points):
        return np.sin(points @ [[3, 1], [2, 5]]) + 1e-5 * (points[:, :1] > 0.3 + jump_at)

    point = np.array([[0.3, 0.8]])
    exact = (np.cos(point @ [[3, 1], [2, 5]]) * [[3, 1], [2, 5]]).T
    np.testing.assert_allclose(differences(function, point, True).slopes[0], exact, rtol=1e-6)
