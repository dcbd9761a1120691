"""What the model predicts for every observation, at many points of the box at once.

Slopes are differences between neighbouring lanes of one batch. In float64 they are good to about seven digits. A
lane costs far less than a tangent does, and no derivative has to be compiled.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpop.calibration import kernels
from jaxpop.calibration.kernels import Program, Runs
from jaxpop.calibration.observations import Observations
from jaxpop.calibration.parameters import Box, Points
from jaxpop.core.model import Params
from jaxpop.engines.choice import prepare
from jaxpop.errors import InputError
from jaxpop.numerics.compiling import QUICK, STEPWISE, compiled
from jaxpop.numerics.devices import host_device
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.threads import in_this_precision
from jaxpop.status import Status

_SEARCH_LANES, _FINE_LANES = 64, 16  # on a CPU
_ACCELERATOR_LANES, _WIDE = 1024, 256  # an accelerator gets the calls of a search that have at least so many runs
_CAPACITIES = (16, 64, 256)  # compiled sizes of a fine mesh
_FINER = {"galerkin": 1, "cohorts": 2}  # an engine's resolution, over the mesh's
DIAGONAL = (0.2, 0.5, 0.8)  # the points on the box's diagonal whose rates choose the engine
_BAND_TIMES = 150
_ROUND_TIMES = 64
_TARGETS_A_CALL = 4

# In float64 and in float32.
_DIFFERENCE = (1e-7, 1e-3)  # in the unit box. A longer step feels the curvature, and a shorter one the rounding
_SLOPES_AGREE = (1e-3, 0.3)  # two slopes that differ by a larger share have a jump between them

# The time steps that a run may take, for each unit of resolution. More fail fewer runs, and hold up their batch.
_STEPS_BEFORE_PILOTS = 5_000.0
_OVER_SLOWEST_PILOT, _OVER_MEDIAN_PILOT = 4, 30
_FINE_OVER_SEARCH = 8


class Mesh(NamedTuple):
    """A search runs many lanes on a coarse mesh. A `fine` one serves the few runs of the refinement."""

    resolution: int
    fine: bool


class Prediction(NamedTuple):
    """For the series, then the targets."""

    values: Float[np.ndarray, "point observation"]
    slopes: Float[np.ndarray, "point observation free"]  # by the box's coordinates


def differences(
    function: Callable[[Points], Float[np.ndarray, "point ..."]], points: Points, checked: bool
) -> Prediction:
    """A function's values as (point, value), and their slopes from steps towards the middle of the box.

    A run's result jumps slightly where it gains a time step, and a jump within a difference would ruin it. `checked`
    slopes take two differences in a row. If those agree they give second order, and if not the smaller is right.
    """
    (count, size), strides = points.shape, 2 if checked else 1
    steps = by_precision(*_DIFFERENCE) * np.where(points < 0.5, 1, -1)
    offsets = np.vstack([np.zeros(size), *(stride * np.eye(size) for stride in range(1, strides + 1))])
    values = function((points[:, None] + offsets * steps[:, None]).reshape(-1, size)).reshape(count, len(offsets), -1)
    centre, near, far = np.split(values, [1, 1 + size], 1)
    slopes = (near - centre) / steps[..., None]
    if checked:
        beyond = (far - near) / steps[..., None]
        own, other, gap = (abs(each).sum(2, keepdims=True) for each in (slopes, beyond, slopes - beyond))
        agree = gap < by_precision(*_SLOPES_AGREE) * own
        slopes = np.where(agree, 1.5 * slopes - 0.5 * beyond, np.where(other < own, beyond, slopes))
    return Prediction(centre[:, 0], slopes.swapaxes(1, 2))


class Predictor:
    """Holds what a fit learns about running its model: how many steps to allow, and why runs failed."""

    def __init__(
        self, observed: Observations, box: Box, params: Params, engine: str, device: jax.Device | None = None
    ) -> None:
        self.observed, self.box = observed, box
        self.accelerator = None if device is None or device == host_device() else device
        self.reference = {name: np.asarray(value, jnp.result_type(float)) for name, value in params.items()}
        self.outputs = tuple(dict.fromkeys(series.output for series in observed.series))
        separate = {each.parameter for each in box.free if each.replicate is not None}
        if observed.targets and (shared := separate & observed.model.needs(*observed.model.dynamics())):
            raise InputError(
                f"fit.free.{min(shared)}.each: the targets apply to all replicates, which would differ in their "
                "rates. With targets, only a parameter of the initial state can differ between replicates."
            )
        self.selection = box.selection(len(observed.replicates) if separate else 1)
        self.model, self.engines = observed.model, tuple[str, ...]()
        if observed.series:
            cases = [self._params_at(np.full(len(box), share)) for share in DIAGONAL]
            self.model, self.engines = prepare(observed.model, float(observed.times[-1]), cases, engine, rough=True)
        self.steps_allowed = dict.fromkeys(self.engines, _STEPS_BEFORE_PILOTS)
        self.statuses: Counter[int] = Counter()
        self.runs = 0

    def _params_at(self, point: Float[np.ndarray, " free"]) -> Params:
        own = zip(self.box.parameters, self.selection[0] @ self.box.values(point), strict=True)
        return self.reference | {name: np.asarray(value, self.reference[name].dtype) for name, value in own}

    def centre_on(self, point: Float[np.ndarray, " free"]) -> None:
        """Shape the mesh of an infinite range for parameters near these."""
        self.reference = self._params_at(point)

    def band_times(self) -> Float[np.ndarray, " time"]:
        times = self.observed.times
        return np.linspace(0, times[-1], self._slots(True))

    def _slots(self, fine: bool) -> int:
        """Fine runs pad their times to a round number, so that the band needs no compiling of its own."""
        count = self.observed.times.size
        return math.ceil((count + _BAND_TIMES) / _ROUND_TIMES) * _ROUND_TIMES if fine else count

    def arguments(
        self, engine: str, mesh: Mesh, times: Float[np.ndarray, " time"]
    ) -> tuple[Program, Params, Float[np.ndarray, " slot"], np.int32, np.floating]:
        """Those of `kernels.trajectories`, but for the values."""
        capacity = min(size for size in _CAPACITIES if size >= mesh.resolution) if mesh.fine else mesh.resolution
        program = Program(self.model, self.outputs, self.box.parameters, engine, capacity * _FINER[engine])
        padded = np.pad(times, (0, self._slots(mesh.fine) - times.size), "edge").astype(jnp.result_type(float))
        limit = padded.dtype.type(
            self.steps_allowed[engine] * (_FINE_OVER_SEARCH if mesh.fine else 1) * mesh.resolution
        )
        return program, dict(self.reference), padded, np.int32(mesh.resolution * _FINER[engine]), limit

    def compile_ahead(self, mesh: Mesh) -> None:
        """On another thread. Whoever needs the kernel waits for it, and meets any error in it again."""
        if self.observed.series:
            values = np.zeros((_FINE_LANES, len(self.box.parameters)), jnp.result_type(float))
            ahead = in_this_precision(compiled(kernels.trajectories, STEPWISE).executable)
            pool = ThreadPoolExecutor(1)
            pool.submit(ahead, *self.arguments(self.engines[0], mesh, self.observed.times), values)
            pool.shutdown(wait=False)

    def run(
        self, engine: str, mesh: Mesh, values: Float[np.ndarray, "run parameter"], times: Float[np.ndarray, " time"]
    ) -> Runs:
        """One engine, on the model's free parameters."""
        kernel = partial(compiled(kernels.trajectories, STEPWISE), *self.arguments(engine, mesh, times))
        if self.accelerator is not None and not mesh.fine and len(values) >= _WIDE:
            placed = partial(jax.device_put, device=self.accelerator)
            runs = kernels.in_chunks(lambda chunk: kernel(placed(chunk)), values, _ACCELERATOR_LANES)
        else:
            runs = kernels.in_chunks(kernel, values, _FINE_LANES if mesh.fine else _SEARCH_LANES)
        self.runs += len(values)
        return runs._replace(totals=runs.totals[:, :, : times.size])

    def curves(
        self, points: Points, mesh: Mesh, times: Float[np.ndarray, " time"]
    ) -> Float[np.ndarray, "point replicate output time"]:
        values = np.einsum("rqf,nf->nrq", self.selection, self.box.values(points)).reshape(-1, self.selection.shape[1])
        runs = self.run(self.engines[0], mesh, values, times)
        for engine in self.engines[1:]:
            handed = np.isin(runs.status, [Status.NEEDS_COHORTS, *[Status.TOO_MANY_STEPS] * mesh.fine])
            if handed.any():
                for whole, part in zip(runs, self.run(engine, mesh, values[handed], times), strict=True):
                    whole[handed] = part
        self.statuses.update(runs.status.tolist())
        return runs.totals.reshape(len(points), len(self.selection), *runs.totals.shape[1:]).astype(float)

    def _series(self, mesh: Mesh, points: Points) -> Float[np.ndarray, "point observation"]:
        series, times = self.observed.series, self.observed.times
        replicate = np.concatenate([each.replicates for each in series]) % len(self.selection)
        output = np.concatenate([np.full(each.times.size, self.outputs.index(each.output)) for each in series])
        slot = np.searchsorted(times, np.concatenate([each.times for each in series]))
        return self.curves(points, mesh, times)[:, replicate, output, slot]

    def _targets(self, points: Points) -> Prediction:
        wanted = tuple((target.name, target.equilibrium) for target in self.observed.targets)
        static = self.observed.model, wanted, self.box.parameters
        kernel = partial(compiled(kernels.targets, QUICK), static, self.reference)
        values, slopes = kernels.in_chunks(kernel, self.box.values(points) @ self.selection[0].T, _TARGETS_A_CALL)
        return Prediction(values, slopes @ self.selection[0] * self.box.derivatives(points)[:, None])

    def values(self, points: Points, mesh: Mesh) -> Float[np.ndarray, "point observation"]:
        series = [self._series(mesh, points)] if self.observed.series else []
        return np.concatenate([*series, *([self._targets(points).values] if self.observed.targets else [])], 1)

    def with_slopes(self, points: Points, mesh: Mesh, checked: bool) -> Prediction:
        parts = [differences(partial(self._series, mesh), points, checked)] if self.observed.series else []
        parts += [self._targets(points)] if self.observed.targets else []
        return Prediction(*(np.concatenate(each, 1) for each in zip(*parts, strict=True)))

    def allow_steps(self, points: Points, mesh: Mesh) -> None:
        """Set the steps that a run may take from a few pilot runs. A slow lane holds up all those beside it."""
        if self.observed.series:
            runs = self.run(self.engines[0], mesh, self.box.values(points) @ self.selection[0].T, self.observed.times)
            if (steps := runs.steps[runs.status == 0] / mesh.resolution).size:
                usual = min(_OVER_SLOWEST_PILOT * steps.max(), _OVER_MEDIAN_PILOT * np.median(steps))
                self.steps_allowed[self.engines[0]] = usual + self.observed.times.size / 2
