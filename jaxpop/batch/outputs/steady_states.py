"""Equilibria and their stability across a sweep: the ways of finding a point's states, from the cheapest to the surest.

However the states were found, each is then settled by Newton's method and checked on panels of half the width.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.equilibria import steady
from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.equilibria.equilibrium import steady_kernel
from jaxpop.analysis.equilibria.search import Found, Scan, coincide
from jaxpop.analysis.lifetime.equations import Problem
from jaxpop.analysis.lifetime.paths import Meshes
from jaxpop.analysis.lifetime.pure import on_host
from jaxpop.analysis.lifetime.quadrature import accepted_error
from jaxpop.analysis.lifetime.unknowns import unknowns
from jaxpop.analysis.stability.spectrum import Spectral
from jaxpop.analysis.stability.states import extinction_is_stable, spectrum_of
from jaxpop.batch.outputs import steady_kernels
from jaxpop.batch.outputs.skeleton import NO_STATE, Prediction
from jaxpop.batch.outputs.steady_kernels import ERROR, STATE, SURE_MARGIN
from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import Kernel, Results, Run, Scale, lanes_of, pointwise, rows_of, some
from jaxpop.core.model import Model, Params
from jaxpop.numerics.precision import by_precision
from jaxpop.status import Status, first_failure

OUTPUTS = ("equilibria", "stability")
_LANES_A_SEARCH = 4096  # bounds the memory of its slots
_MOST_SINGLY = 8  # states whose roots are found one by one sooner than a finer kernel counts them
_SEARCH_TOLERANCE = (1e-4, 1e-3)  # in float64 and in float32. It is rough, since each state is settled afterwards
_SURE_SIGN = 10  # an invader's growth has a sign only if it is so many times its change between two meshes
_PLAINLY_INVADES = 0.2  # or if it is above this, on a mesh that is accurate at one of the point's states
_LEAST_MARGIN = (1e-8, 1e-3)  # by which a pair of states fails to exist. With less it could appear on a finer mesh


class Task(NamedTuple):
    model: Model
    wrt: tuple[str, ...]
    stability: bool
    width: int  # the most equilibria a point may have; 0 until a pilot has chosen


class Settled(NamedTuple):
    """The steady states of some points, with and without births."""

    states: Float[np.ndarray, "point slot unknown"]
    kinds: Int[np.ndarray, "point slot"]  # what is absent, what of that could invade, and whether it is a saddle
    invaders: Int[np.ndarray, "point slot"]
    is_equilibrium: Bool[np.ndarray, "point slot"]
    is_unstable: Bool[np.ndarray, "point slot"]  # plainly, without counting roots
    totals: Float[np.ndarray, "point slot total"]
    slopes: Float[np.ndarray, "point slot total wrt"]
    extinction: Results
    status: Int[np.ndarray, " point"]


def search_points(problem: Problem, meshes: Meshes | None, scan: Scan, slots: int, params: Params) -> Found:
    """With the points first in every array."""
    count, parts = max(values.size for values in params.values()), []
    for start in range(0, count, _LANES_A_SEARCH):
        own = {name: x if x.size == 1 else x[start : start + _LANES_A_SEARCH] for name, x in params.items()}
        parts.append(steady.search_lanes(problem, own, meshes, scan, slots, by_precision(*_SEARCH_TOLERANCE)))
    return jax.tree.map(lambda *each: np.moveaxis(np.concatenate(each, -1), -1, 0), *parts)


@dataclass(frozen=True, eq=False)
class OnMesh:
    """A sweep's steady states on one fixed mesh, and their stability on another."""

    task: Task
    base: Params
    problem: Problem
    spectral: Problem
    scale: Scale
    is_for_few: bool = False

    def kernel(self, name: str) -> Kernel:
        """Quadrature is quicker interpreted. Only counting roots repays compiling, and with states it soon does."""
        if name == "verdict":
            is_compiled = self.task.model.tracks_individuals and not self.is_for_few
            return pointwise(steady_kernels.verdict, (self.spectral, is_compiled), self.base, self.scale)
        static = (self.problem, self.task.wrt) if name == "settle" else self.problem
        return pointwise(getattr(steady_kernels, name), static, self.base)

    def halved(self) -> "OnMesh":
        """For a few hard points."""
        return replace(
            self, problem=self.problem.halved(), spectral=self.spectral.halved(), scale=Scale.MANY, is_for_few=True
        )

    def continued(self, predict: Callable[[Values], Prediction], varied: Values, run: Run) -> Results:
        """From an anchor. A point is left incomplete unless it has just the kinds of state expected."""
        expected = predict(varied)
        filled = (expected.kinds != NO_STATE) & expected.trusted[:, None]
        settled = self.settle(varied, expected.states, expected.error, filled, run)
        same = (settled.kinds == expected.kinds).all(1) & ((settled.extinction["invasion"] > 0) == expected.invasible)
        is_open = ~(expected.trusted & same) & (settled.status != Status.INVALID_PARAMETERS)
        status = first_failure((is_open, Status.SEARCH_INCOMPLETE), (True, settled.status))
        return self.results(varied, settled._replace(status=status), run)

    def searched(self, scan: Scan, varied: Values, run: Run) -> Results:
        return self.results(varied, self.search(scan, varied, run)[0], run)

    def search(self, scan: Scan, varied: Values, run: Run) -> tuple[Settled, Found]:
        slots = steady.slots_for(self.task.model, self.task.width)
        found = search_points(self.problem, None, scan, slots, lanes_of(self.base, varied))
        used = int(np.clip(found.count.max(), 1, slots))
        filled = np.arange(used) < found.count[:, None]
        settled = self.settle(varied, found.states[:, :used], np.zeros(len(filled)), filled, run)
        in_doubt = found.margin < by_precision(*_LEAST_MARGIN)
        if (near := np.flatnonzero(found.margin < steady.NEAR_MISS)).size:
            error = run(self.kernel("probe"), some(varied | {STATE: found.closest}, near))["error"]
            in_doubt[near] |= ~(error < found.margin[near] / steady.SURE_MISS)
        status = first_failure(
            (settled.status == Status.INVALID_PARAMETERS, settled.status),
            (np.isinf(found.margin), Status.NOT_FINITE),
            (found.count > slots, Status.TOO_MANY_EQUILIBRIA),
            (~found.isolated, Status.NOT_ISOLATED),
            (in_doubt | ~found.converged | (settled.status != 0), Status.INACCURATE),
            (~found.complete, Status.SEARCH_INCOMPLETE),
        )
        return settled._replace(status=status), found

    def settle(
        self,
        varied: Values,
        guesses: Float[np.ndarray, "point slot unknown"],
        errors: Float[np.ndarray, " point"],
        filled: Bool[np.ndarray, "point slot"],
        run: Run,
    ) -> Settled:
        layout, extinction = unknowns(self.task.model), self._extinction(varied, filled, run)
        filled = filled & extinction["admissible"][:, None]
        point, slot = np.nonzero(filled) if filled.any() else np.zeros((2, 1), int)
        cases = some(varied | {ERROR: errors}, point)
        found = run(self.kernel("settle"), cases | {STATE: guesses[point, slot]})
        if (rough := np.flatnonzero(found["converged"] & ~found["accurate"])).size:
            again = run(self.halved().kernel("settle"), some(cases | {STATE: found[STATE]}, rough))
            found = {name: np.array(values) for name, values in found.items()}
            for name, values in again.items():
                found[name][rough] = values
        bits = np.column_stack([layout.missing(found[STATE]), found["invasion"] > 0, found["is_saddle"]])
        found["kind"] = bits @ 2 ** np.arange(bits.shape[1])
        found["invaders"] = (found["invasion"] > 0).sum(1)
        found["is_unstable"] = found["is_saddle"] | (found["invasion"].max(1) > SURE_MARGIN * accepted_error())

        def by_slot(name: str, empty: float) -> np.ndarray:
            shape = (*filled.shape, *found[name].shape[1:])
            if filled.all():
                return found[name].reshape(shape)
            values = np.full(shape, empty, found[name].dtype)
            values[filled] = found[name][: filled.sum()]
            return values

        states = by_slot(STATE, np.nan)
        lanes = np.ascontiguousarray(np.moveaxis(states, 0, -1))
        merged = coincide(lanes, lanes)[np.tri(len(lanes), k=-1, dtype=bool)].any(0)
        status = first_failure(
            (~extinction["admissible"], Status.INVALID_PARAMETERS),
            (merged | ~by_slot("converged", True).all(1), Status.SEARCH_INCOMPLETE),
            (~by_slot("accurate", True).all(1), Status.INACCURATE),
            (~filled.any(1) & ~extinction["is_sure"], Status.INACCURATE),
        )
        flags = by_slot("invaders", 0), by_slot("is_equilibrium", False), by_slot("is_unstable", False)
        numbers = by_slot("totals", np.nan), by_slot("slopes", np.nan)
        return Settled(states, by_slot("kind", NO_STATE), *flags, *numbers, extinction, status)

    def _extinction(self, varied: Values, filled: Bool[np.ndarray, "point slot"], run: Run) -> Results:
        """The empty world. Its invasion is checked wherever a result depends on it."""
        found = run(self.kernel("extinction"), varied)
        is_sure = filled.any(1) & (found["invasion"] > _PLAINLY_INVADES) & (not self.task.stability)
        found |= {"is_sure": is_sure, "may_linger": np.zeros_like(is_sure)}
        if (rows := np.flatnonzero(~is_sure)).size:
            again = run(self.kernel("invasion"), some(varied | {STATE: found[STATE]}, rows))
            rough, fine = found["invasion"][rows], again["invasion"]
            is_clear = abs(fine) > _SURE_SIGN * abs(fine - rough) + accepted_error()
            for name, values in (again | {"is_sure": is_clear | (np.isinf(fine) & (rough == fine))}).items():
                found[name][rows] = values
        return found

    def results(self, varied: Values, settled: Settled, run: Run) -> Results:
        stability, status = {}, settled.status
        if self.task.stability:
            stable, vanishes, in_doubt = self._verdicts(varied, settled, run)
            status = first_failure((status != 0, status), (in_doubt, Status.MARGINAL))
            stability = {"stable": stable, "vanishes": vanishes}
        return _results(self.task, settled.is_equilibrium, status, settled.totals, settled.slopes, **stability)

    def _verdicts(self, varied: Values, settled: Settled, run: Run) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether each equilibrium is stable, whether extinction is, and whether any of that is in doubt."""
        extinction = settled.extinction
        states = np.concatenate([settled.states, extinction[STATE][:, None]], 1)
        stable = np.column_stack([settled.is_equilibrium & ~settled.is_unstable, extinction["invasion"] < 0])
        wanted, in_doubt = stable & (settled.status == 0)[:, None], ~extinction["is_sure"] | extinction["may_linger"]
        # Several environment variables can cycle by themselves, away from the empty state that nothing invades.
        wanted[:, -1] &= len(self.task.model.environment) > 1
        if wanted.any():
            point = np.nonzero(wanted)[0]
            stable[wanted], is_sure = self._count_roots(some(varied, point) | {STATE: states[wanted]}, run)
            in_doubt[point[~is_sure]] = True
        return stable[:, :-1], stable[:, -1], in_doubt

    def _count_roots(self, cases: Values, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """Whether each state is stable, and whether that is sure. Next to a Hopf point the roots themselves decide."""
        found = run(self.kernel("verdict"), cases)
        stable, is_sure = np.array(found["stable"]), np.array(found["is_sure"])
        for finer in (self.halved(), self.halved().halved()):
            if (rows := np.flatnonzero(~is_sure)).size > _MOST_SINGLY:
                found = run(finer.kernel("verdict"), some(cases, rows))
                stable[rows], is_sure[rows] = found["stable"], found["is_sure"]
        problem, varied = self.problem.halved(), {name: x for name, x in cases.items() if name != STATE}
        recent = np.zeros(0, complex)  # unstable roots of the points before, as guesses
        for row in np.flatnonzero(~is_sure):
            (params,) = rows_of(self.base, some(varied, np.array([row])))
            state = cases[STATE][row]
            spectral = Spectral(problem.model, params, state, problem.meshes(), problem.stalls, near_axis=True)
            if (root := spectral.unstable_root_near(recent)) is not None:
                stable[row], is_sure[row], recent = False, True, np.append(root, recent[:2])
                continue
            roots = spectral.roots(1)
            stable[row], is_sure[row] = bool(roots.stable), roots.stable is not None
            recent = np.append(roots.values[roots.values.real > 0], recent[:2])
        return stable, is_sure


def _results(
    task: Task,
    is_equilibrium: Bool[np.ndarray, "point slot"],
    status: Int[np.ndarray, " point"],
    totals: Float[np.ndarray, "point slot total"],
    slopes: Float[np.ndarray, "point slot total wrt"],
    stable: np.ndarray | None = None,
    vanishes: np.ndarray | None = None,
) -> Results:
    """With the equilibria first, by rising P."""
    names, count = task.model.outputs, is_equilibrium.sum(1)
    status = first_failure(
        (status != 0, status),
        (count > task.width, Status.TOO_MANY_EQUILIBRIA),
        ((is_equilibrium & np.isnan(slopes).any((2, 3))).any(1), Status.NOT_FINITE),
    )
    chosen: tuple = ()
    if is_equilibrium.shape[1] > 1:
        order = np.argsort(np.where(is_equilibrium, totals[..., names.index("P")], np.inf), 1, stable=True)
        chosen = np.arange(len(order))[:, None], order[:, : task.width]
    kept = is_equilibrium[chosen] & (status == 0)[:, None]
    totals = np.where(kept[..., None], totals[chosen], np.nan)
    slopes = np.where(kept[..., None, None], slopes[chosen], np.nan)
    results = {"status": status, "n_equilibria": np.where(status == 0, count, -1).astype(np.int8)}
    for index, name in enumerate(names):
        results[f"equilibrium_{name}"] = totals[:, :, index]
        if task.wrt:
            results[f"equilibrium_{name}_sensitivity"] = slopes[:, :, index]
    if stable is not None and vanishes is not None:
        results["equilibrium_stable"] = np.where(kept, stable[chosen], np.nan)
        results["extinction_stable"] = np.where(status == 0, vanishes, np.nan)
    return results


def alone(task: Task, params: Params) -> Results:
    """One point as a single call would solve it, on a mesh of its own."""
    model, names = task.model, task.model.outputs
    found, status, quadrature = on_host(steady_kernel, model, params, max_equilibria=task.width)
    slopes = np.full((len(found.states), len(names), len(task.wrt)), np.nan)
    stable, vanishes = np.full(len(found.states), np.nan), np.array(np.nan)
    with np.errstate(all="ignore"):
        for slot in np.flatnonzero(found.populated & (status == 0)):
            state = found.states[slot]
            if task.wrt:
                rows = steady.sensitivities(quadrature.equations(Balance, model, params), state, found.meshes, task.wrt)
                slopes[slot] = [rows[1][name] for name in names]
            if task.stability:
                stable[slot] = spectrum_of(model, params, quadrature, state, found.meshes, 1, False).stable
        if task.stability and not status:
            vanishes = np.array(extinction_is_stable(model, params, quadrature), float)
    totals = np.stack([found.totals[name] for name in names], 1)
    verdicts = (stable[None], vanishes[None]) if task.stability else ()
    results = _results(
        task, np.asarray(found.populated)[None], np.array([status], np.int8), totals[None], slopes[None], *verdicts
    )
    if task.stability and not results["status"][0] and np.isnan([vanishes, *stable[found.populated]]).any():
        results["status"] = np.array([Status.MARGINAL], np.int8)
    return {name: values[0] for name, values in results.items()}
