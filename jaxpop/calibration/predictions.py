"""What the model predicts for every observation, at many points of the box at once."""

import math
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxpop.calibration import kernels
from jaxpop.calibration.kernels import Program, Runs
from jaxpop.calibration.observations import Observations
from jaxpop.calibration.parameters import Box
from jaxpop.core.model import Params
from jaxpop.errors import InputError
from jaxpop.numerics.precision import by_precision
from jaxpop.status import Status

LANES = 64
_CAPACITIES = (16, 64, 256)  # compiled sizes of an exact mesh
_BAND_TIMES = 150
_COHORT_STEPS = 10_000  # for each unit of resolution
_TARGETS_A_CALL = 4


class Mesh(NamedTuple):
    """A search runs many lanes on a coarse mesh, and takes differences for slopes. `exact` runs differentiate."""

    resolution: int
    exact: bool


class Prediction(NamedTuple):
    """For the series, then the targets."""

    values: np.ndarray  # (point, observation)
    slopes: np.ndarray  # (point, observation, free), by the box's coordinates


class Predictor:
    """Holds what a fit learns about running its model: how many steps to allow, and why runs failed."""

    def __init__(self, observed: Observations, box: Box, params: Params, engine: str) -> None:
        self.observed, self.box, self.engine = observed, box, engine
        self.reference = dict(params)
        self.outputs = tuple(dict.fromkeys(series.output for series in observed.series))
        separate = {each.parameter for each in box.free if each.replicate is not None}
        if observed.targets and (shared := separate & observed.model.needs(*observed.model.dynamics())):
            raise InputError(
                f"fit.free.{min(shared)}.each: the targets apply to all replicates, which would differ in their "
                "rates. With targets, only a parameter of the initial state can differ between replicates."
            )
        self.selection = box.selection(len(observed.replicates) if separate else 1)
        self.steps_allowed = 5_000.0  # in a search, for each unit of resolution
        self.statuses: Counter[int] = Counter()
        self.runs = 0
        self._compiled: set[Program | None] = set()

    def centre_on(self, point: np.ndarray) -> None:
        """Shape the mesh of an infinite range for parameters near these."""
        own = zip(self.box.parameters, self.selection[0] @ self.box.values(point), strict=True)
        self.reference |= {name: np.asarray(value, self.reference[name].dtype) for name, value in own}

    def band_times(self) -> np.ndarray:
        times = self.observed.times
        return np.linspace(0, times[-1], self._slots(True))

    def _slots(self, exact: bool) -> int:
        """Exact runs pad their times to a round number, so that the band needs no compiling of its own."""
        count = self.observed.times.size
        return math.ceil((count + _BAND_TIMES) / 64) * 64 if exact else count

    def run(self, engine: str, mesh: Mesh, values: np.ndarray, times: np.ndarray) -> Runs:
        """One engine, on the model's free parameters as (run, parameter)."""
        if engine == "cohorts":
            capacity, steps = 2 * mesh.resolution, _COHORT_STEPS
        else:
            capacity = min(size for size in _CAPACITIES if size >= mesh.resolution) if mesh.exact else mesh.resolution
            steps = int(self.steps_allowed * (8 if mesh.exact else 1))
        program = Program(self.observed.model, self.outputs, self.box.parameters, engine, capacity, mesh.exact)
        padded = np.pad(times, (0, self._slots(mesh.exact) - times.size), "edge")
        limit = float(steps * mesh.resolution)
        function = kernels.quickly_compiled(kernels.trajectories, 1) if mesh.exact else kernels.trajectories
        kernel = partial(function, program, self.reference, padded, np.int32(mesh.resolution), limit)
        width = 1 if mesh.exact else LANES if engine == "galerkin" else LANES // 8
        runs = kernels.in_chunks(kernel, values, width, program in self._compiled)
        self._compiled.add(program)
        self.runs += len(values)
        return runs._replace(totals=runs.totals[:, :, : times.size], slopes=runs.slopes[:, :, : times.size])

    def curves(self, points: np.ndarray, mesh: Mesh, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs as (point, replicate, output, time), and on an exact mesh their slopes."""
        values = np.einsum("rqf,nf->nrq", self.selection, self.box.values(points)).reshape(-1, self.selection.shape[1])
        runs = self.run("cohorts" if self.engine == "cohorts" else "galerkin", mesh, values, times)
        handed = np.isin(runs.status, [Status.NEEDS_COHORTS, *[Status.TOO_MANY_STEPS] * mesh.exact])
        if self.engine == "auto" and handed.any():
            for whole, part in zip(runs, self.run("cohorts", mesh, values[handed], times), strict=True):
                whole[handed] = part
        self.statuses.update(runs.status.tolist())
        totals, slopes = (each.reshape(len(points), len(self.selection), *each.shape[1:]) for each in runs[:2])
        if mesh.exact:
            slopes = (slopes @ self.selection[:, None]) * self.box.stretch(points)[:, None, None, None]
        return totals.astype(float), slopes

    def _series(self, points: np.ndarray, mesh: Mesh) -> Prediction:
        series, times = self.observed.series, self.observed.times
        totals, slopes = self.curves(points, mesh, times)
        replicate = np.concatenate([each.replicates for each in series]) % len(self.selection)
        output = np.concatenate([np.full(each.times.size, self.outputs.index(each.output)) for each in series])
        slot = np.searchsorted(times, np.concatenate([each.times for each in series]))
        return Prediction(totals[:, replicate, output, slot], slopes[:, replicate, output, slot])

    def _differences(self, points: np.ndarray, mesh: Mesh) -> Prediction:
        """Slopes from neighbouring lanes. They are good enough to search by, and save compiling wide derivatives."""
        count, size = points.shape
        steps = by_precision(1e-7, 1e-3) * np.where(points < 0.5, 1, -1)
        moved = points[:, None] + np.eye(size + 1, size, -1) * steps[:, None]
        values = self._series(moved.reshape(-1, size), mesh).values.reshape(count, size + 1, -1)
        return Prediction(values[:, 0], (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / steps[:, None])

    def _targets(self, points: np.ndarray) -> Prediction:
        wanted = tuple((target.name, target.equilibrium) for target in self.observed.targets)
        function = kernels.quickly_compiled(kernels.targets, 3)
        kernel = partial(function, self.observed.model, wanted, self.box.parameters, self.reference)
        rows = self.box.values(points) @ self.selection[0].T
        values, slopes = kernels.in_chunks(kernel, rows, _TARGETS_A_CALL, None in self._compiled)
        self._compiled.add(None)
        return Prediction(values, slopes @ self.selection[0] * self.box.stretch(points)[:, None])

    def __call__(self, points: np.ndarray, mesh: Mesh, slopes: bool) -> Prediction:
        parts = []
        if self.observed.series:
            parts.append((self._differences if slopes and not mesh.exact else self._series)(points, mesh))
        if self.observed.targets:
            parts.append(self._targets(points))
        values = np.concatenate([part.values for part in parts], 1)
        return Prediction(values, np.concatenate([part.slopes for part in parts], 1) if slopes else np.zeros(0))

    def allow_steps(self, points: np.ndarray, resolution: int) -> None:
        """Set the steps that a run may take from a few pilot runs. A slow lane holds up all those beside it."""
        if self.observed.series and self.engine != "cohorts":
            values = self.box.values(points) @ self.selection[0].T
            runs = self.run("galerkin", Mesh(resolution, True), values, self.observed.times)
            if (steps := runs.steps[runs.status == 0] / resolution).size:
                self.steps_allowed = min(4 * steps.max(), 30 * np.median(steps)) + self.observed.times.size / 2
