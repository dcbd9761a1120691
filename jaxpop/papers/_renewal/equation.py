"""Solves births = mating × competition × offspring, where each integral is kernel ∗ births + forcing.

Births are a cubic in each time step, collocated at Gauss nodes. The kernels are integrated against it exactly, so
their jumps need not fall on the steps. A running scale is divided out, so that growth cannot overflow.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxpop.core.model import Model, Params
from jaxpop.engines.engine import require_initial
from jaxpop.errors import InputError, SolverError
from jaxpop.numerics.gauss import gauss
from jaxpop.papers._renewal.fixed_rates import Factor
from jaxpop.papers._renewal.lineage import Lineage
from jaxpop.papers._shared.piecewise import tabulate
from jaxpop.status import Status

RTOL = 1e-6
_NODES = 4
RULE, _MOMENTS = gauss(_NODES), gauss(6)
_BLOCK = 64  # steps that are solved together
_MAX_STEPS, _MAX_WORK = 10**6, 10**9
_LEAST_RTOL = 1e-8  # the kernels are tabulated to little better
_STEPS_A_LIFETIME = 8  # at first
_NEGLIGIBLE_MASS = 1e-16  # the share of a kernel beyond an age, at which older ones add nothing
_FORCING_RTOL = 0.01  # steps whose nodes miss more of the founders' part are too long for a pulse of it
_ITERATIONS, _ITERATION_RTOL = 40, 1e-11  # of the fixed point in a block. One that needs more is halved
_EARLIER_ERROR = 10  # times rtol, that the halving before the last may have changed
_DIGITS = 10  # to which two shares of a step, or of the forcing's range, must agree to be one
_ON_EDGE = 1e-9  # a time this share of a step short of its end belongs to the next

T = TypeVar("T")


@dataclass(frozen=True)
class History:
    """Births at the nodes of each step. The true values are these times exp(log_scale)."""

    step: float
    births: Float[np.ndarray, "step node"]
    offspring: Float[np.ndarray, "step node"]
    log_scale: Float[np.ndarray, " step"]

    def locate(self, time: Float[np.ndarray, "*time"]) -> tuple[Int[np.ndarray, "*time"], Float[np.ndarray, "*time"]]:
        index = np.clip(time / self.step + _ON_EDGE, 0, len(self.births) - 1).astype(int)
        return index, np.maximum(time / self.step - index, 0)

    def before(self, stop: int, count: int, log_scale: float) -> Float[np.ndarray, "count node"]:
        """Some steps up to `stop`, oldest first and on one scale. Before time 0 they are zero."""
        steps = slice(max(stop - count, 0), stop)
        values = self.births[steps] * np.exp(self.log_scale[steps] - log_scale)[:, None]
        return np.concatenate([np.zeros((count - len(values), _NODES)), values])


@dataclass(frozen=True)
class Solution:
    """Births and each integral at the times asked for. The true values are these times exp(log_scale)."""

    scaled: dict[str, Float[np.ndarray, " time"]]
    log_scale: Float[np.ndarray, " time"]
    history: History

    def totals(self) -> dict[str, Float[np.ndarray, " time"]]:
        with np.errstate(over="ignore", invalid="ignore"):
            totals = {name: values * np.exp(self.log_scale) for name, values in self.scaled.items()}
        if not all(np.isfinite(values).all() for values in totals.values()):
            raise SolverError("The population outgrows the largest float. Stop sooner, or use the asymptotic form.")
        return totals

    def distance(self, other: Solution) -> float:
        """Each total is measured against the largest P so far, times its own largest ratio to that."""
        with np.errstate(divide="ignore"):
            peak = np.maximum.accumulate(np.log(abs(self.scaled["P"]) + 1e-300) + self.log_scale)
        errors = [0.0]
        for name in self.scaled.keys() - {"offspring"}:
            mine, theirs = (each.scaled[name] * np.exp(each.log_scale - peak) for each in (self, other))
            errors.append(abs(mine - theirs).max() / max(abs(mine).max(), 1e-30))
        return float(np.max(errors))


class Renewal:
    """The system from time 0 to a horizon."""

    def __init__(self, model: Model, params: Params, horizon: float) -> None:
        require_initial(model)
        self.horizon = horizon
        self.names = tuple(dict.fromkeys(["offspring", "P", *model.integrals]))
        self.factors = [Factor(model, params, name) for name in ("mating", "competition") if name in model.rates]
        firsts = [name for name, stage in model.stages.items() if stage.inflow == "births"]
        self.lineages = [Lineage(model, params, first, self.names, horizon) for first in firsts]
        self.marks = np.unique(np.concatenate([lineage.marks for lineage in self.lineages]))

        widths = np.diff(self.marks)[:, None]
        ages = self.marks[:-1, None] + widths * _MOMENTS.nodes
        masses = _MOMENTS.weights @ abs(self.kernels(ages)) * widths
        remaining = np.cumsum(masses[::-1], 0)[::-1]
        self._reach = self.marks[(remaining > _NEGLIGIBLE_MASS * remaining[0]).any(1).sum()]
        self._lifetime = remaining[0, 1]

        last = min(horizon, self.marks[-1])
        kinks = np.concatenate([np.subtract.outer(each.breaks, each.breaks).ravel() for each in self.lineages])
        edges = np.unique(np.round(np.clip([*kinks / last, *0.5 ** np.arange(4)], 0, 1), _DIGITS)) * last
        self._forcing = tabulate(self.exact_forcing, edges)

    def kernels(self, age: Float[np.ndarray, "*age"]) -> Float[np.ndarray, "*age integral"]:
        return np.sum([lineage.kernels(age) for lineage in self.lineages], 0)

    def exact_forcing(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time integral"]:
        return np.sum([lineage.forcing(times) for lineage in self.lineages], 0)

    def forcing(self, times: Float[np.ndarray, "*time"]) -> Float[np.ndarray, "*time integral"]:
        return self._forcing(times) * (times < self.marks[-1])[..., None]

    def solve(
        self,
        times: Float[np.ndarray, " time"],
        rtol: float,
        distance: Callable[[Solution, Solution], float] = Solution.distance,
    ) -> Solution:
        forcing = self.exact_forcing(times)
        return self.converge(lambda history: self._observe(history, times, forcing), distance, rtol, times.size - 1)

    def converge(
        self, observe: Callable[[History], T], distance: Callable[[T, T], float], rtol: float, intervals: int = 1
    ) -> T:
        """Halve the step until it no longer matters. Kinks make errors erratic, so two halvings must agree."""
        if not isinstance(rtol, float | int) or not _LEAST_RTOL <= rtol < 1:
            raise InputError(f"rtol: {rtol!r} is out of range. Give a number from {_LEAST_RTOL:g} to below 1.")
        steps = math.ceil(_STEPS_A_LIFETIME * max(self.horizon / self._lifetime, 1))
        unit = intervals if 0 < intervals < steps else 1  # evenly spaced times then share their moments
        steps = unit * math.ceil(steps / unit)
        coarse, last_error = None, np.inf
        while steps <= _MAX_STEPS and steps * self._lags(self.horizon / steps) <= _MAX_WORK:
            history = self.march(steps)
            fine = observe(history) if history else None
            error = np.inf if fine is None or coarse is None else distance(fine, coarse)
            if fine is not None and error <= rtol and last_error <= _EARLIER_ERROR * rtol:
                return fine
            # On nested grids, a kink just past the start of a step would give the same error each time.
            coarse, last_error, steps = fine, error, 2 * (steps + unit)
        raise SolverError(
            f"The renewal system does not reach rtol = {rtol:g} in the steps allowed. Raise rtol, stop sooner, or "
            "use jaxpop.simulate."
        )

    def march(self, steps: int) -> History | None:
        """None if the steps are too long for the rates, or for a pulse of births by the founders."""
        step = self.horizon / steps
        forcing = self.forcing((np.arange(steps)[:, None] + RULE.nodes) * step)
        exact = self._forcing.integral()(self.horizon)
        if (abs((RULE.weights @ forcing).sum(0) * step - exact) > _FORCING_RTOL * abs(exact)).any():
            return None
        lags = self._lags(step)
        moments = np.stack([self._moments(node, step) for node in RULE.nodes], 2)  # (lag, from, to, integral)
        of_past = moments[::-1].reshape(lags * _NODES, -1)
        apart = np.arange(_BLOCK) - np.arange(_BLOCK)[:, None]
        within = moments[apart.clip(0, lags - 1)] * ((apart >= 0) & (apart < lags))[..., None, None, None]
        within = within.transpose(0, 2, 1, 3, 4).reshape(_BLOCK * _NODES, -1)

        history = History(step, np.zeros((steps, _NODES)), np.zeros((steps, _NODES)), np.zeros(steps))
        done, size, log_scale = 0, _BLOCK, 0.0
        while done < steps:
            block = slice(done, min(done + size, steps))
            count = block.stop - done
            past = np.append(history.before(done, lags - 1, log_scale), np.zeros(count * _NODES))
            known = np.ascontiguousarray(sliding_window_view(past, lags * _NODES)[::_NODES]) @ of_past
            known = known.reshape(forcing[block].shape) + forcing[block] * math.exp(-log_scale)
            solved = self._iterate(known, within[: count * _NODES, : known.size], log_scale)
            if solved is None:
                if not (size := count // 2):
                    return None
                continue
            history.births[block], history.offspring[block] = solved
            history.log_scale[block] = log_scale
            done, log_scale = block.stop, log_scale + math.log(max(solved[0].max(), 1))
        return history

    def _iterate(
        self,
        known: Float[np.ndarray, "step node integral"],
        within: Float[np.ndarray, "step*node step*node*integral"],
        log_scale: float,
    ) -> tuple[Float[np.ndarray, "step node"], Float[np.ndarray, "step node"]] | None:
        births = np.zeros(known.shape[:2])
        for _ in range(_ITERATIONS):
            integrals = known + (births.ravel() @ within).reshape(known.shape)
            births, previous = self._births(integrals, log_scale), births
            if abs(births - previous).max() <= _ITERATION_RTOL * abs(births).max():
                return births, integrals[..., 0]
        return None

    def _births(
        self, integrals: Float[np.ndarray, "*time integral"], log_scale: Float[np.ndarray, "*time"] | float
    ) -> Float[np.ndarray, "*time"]:
        births = integrals[..., 0]
        for factor in self.factors:
            values = factor.at_scale(integrals[..., self.names.index(factor.total)], log_scale)
            if not np.isfinite(values).all():
                raise SolverError(f"rates.{factor.name}: {Status.NOT_FINITE.message}")
            births = births * values
        return births

    def _lags(self, step: float) -> int:
        return math.ceil(min(self._reach, self.horizon) / step) + 1

    def _moments(self, fraction: float, step: float) -> Float[np.ndarray, "lag node integral"]:
        """What each nodal value of births adds to each integral, some steps and a fraction of a step later."""
        cuts = np.maximum(np.arange(self._lags(step) + 1) + fraction - 1, 0) * step
        edges = np.union1d(cuts, self.marks[self.marks < cuts[-1]])
        lag, widths = np.searchsorted(cuts, edges[:-1], "right") - 1, np.diff(edges)[:, None]
        ages = edges[:-1, None] + widths * _MOMENTS.nodes
        basis = RULE.basis(lag[:, None] + fraction - ages / step) * (widths * _MOMENTS.weights)[..., None]
        moments = np.zeros((cuts.size - 1, _NODES, len(self.names)))
        np.add.at(moments, lag, basis.transpose(0, 2, 1) @ self.kernels(ages))
        return moments

    def _observe(
        self, history: History, times: Float[np.ndarray, " time"], forcing: Float[np.ndarray, "time integral"]
    ) -> Solution:
        index, fraction = history.locate(times)
        fraction, log_scale = fraction.round(_DIGITS), history.log_scale[index]
        integrals = forcing * np.exp(-log_scale)[:, None]
        for each in np.unique(fraction):
            moments = self._moments(each, history.step)[::-1]
            for row in np.flatnonzero(fraction == each):
                integrals[row] += np.tensordot(history.before(index[row] + 1, len(moments), log_scale[row]), moments)
        scaled = dict(zip(self.names, integrals.T, strict=True)) | {"births": self._births(integrals, log_scale)}
        return Solution(scaled, log_scale, history)

    def density(
        self, solution: Solution, times: Float[np.ndarray, " time"], ages: Float[np.ndarray, " age"]
    ) -> Float[np.ndarray, "time age"]:
        """On the scale of the solution."""
        history, now, log_scale = solution.history, times[:, None], solution.log_scale[:, None]
        index, fraction = history.locate(now - ages)
        births = (history.births[index] * RULE.basis(fraction)).sum(-1) * np.exp(history.log_scale[index] - log_scale)
        found = np.zeros(births.shape)
        for lineage in self.lineages:
            born = births * lineage.share * np.exp(-lineage.hazard(ages))
            founders = lineage.founders(np.maximum(ages, now), now) * np.exp(-log_scale)
            found += np.where(ages < now, born, founders) * ((ages >= 0) & (ages <= lineage.end))
        return np.maximum(found, 0)
