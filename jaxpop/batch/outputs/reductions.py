"""Reduces trajectories to a few numbers as they are computed, so that neither memory nor the store holds them all."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import Attempt, Results, Run, Solver, count_of, joined, some
from jaxpop.engines.accuracy import Job
from jaxpop.numerics.arrays import Either, array_library

_VALUES_AT_ONCE = 2**22
REDUCTIONS = ("final", "mean", "min", "max")


class _Reduction(NamedTuple):
    job: Job
    kinds: tuple[str, ...]

    def __call__(self, results: dict) -> dict:
        reduced = {"status": results["status"]}
        for name in self.job.outputs:
            for kind in self.kinds:
                reduced[f"{name}_{kind}"] = self._over_time(kind, results[name], results[name][..., None])[..., 0]
                if self.job.wrt:
                    slopes = results[f"{name}_sensitivity"]
                    reduced[f"{name}_{kind}_sensitivity"] = self._over_time(kind, results[name], slopes)
        return reduced

    def _over_time(
        self, kind: str, total: Float[Either, "point time"], values: Float[Either, "point time column"]
    ) -> Float[Either, "point column"]:
        """An extreme takes the values at the time when the total has it."""
        xp, times = array_library(total), np.array(self.job.times)
        if kind == "final" or times.size == 1:
            return values[:, -1]
        if kind == "mean":
            weights = np.convolve(np.diff(times), [0.5, 0.5]) / (times[-1] - times[0])
            return (values * weights[:, None].astype(values.dtype)).sum(1)
        when = total.argmin(1) if kind == "min" else total.argmax(1)
        return xp.take_along_axis(values, when[:, None, None], 1)[:, 0]


def _reduced(attempt: Attempt, reduction: _Reduction, varied: Values, run: Run) -> Results:
    """In slices, since whole trajectories of a chunk may not fit in memory."""
    job, count = reduction.job, count_of(varied)
    size = max(_VALUES_AT_ONCE // (len(job.times) * len(job.outputs) * (1 + len(job.wrt))), 1)
    slices = np.split(np.arange(count), range(size, count, size))
    return joined([reduction(attempt.solve(some(varied, rows), run)) for rows in slices])


def reduced(solver: Solver, job: Job, kinds: tuple[str, ...]) -> Solver:
    """The solver of trajectories, giving these reductions of each total in their place."""
    names = [f"{name}_{kind}" for name in job.outputs for kind in kinds]
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(names, ())
    dims |= {f"{name}_sensitivity": ("wrt",) for name in names if job.wrt}
    attempts = tuple(each._replace(solve=partial(_reduced, each, _Reduction(job, kinds))) for each in solver.attempts)
    return replace(solver, attempts=attempts, dims=dims)
