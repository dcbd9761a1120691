"""R0, the growth rate and the generation time of a seasonal model across a sweep."""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
from jax import Array

from jaxpop.analysis.periodic import demography, growth
from jaxpop.analysis.periodic.calendar import Room
from jaxpop.analysis.periodic.growth import Plan, Solution
from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import Kernel, Results, Solver, each_point, in_batches, rows_of
from jaxpop.core.model import Model, Params
from jaxpop.core.seasons import require_seasons
from jaxpop.numerics.compiling import STEPWISE
from jaxpop.numerics.precision import by_precision

_FEW = 256  # up to so many points are solved from Python sooner than a kernel is compiled
_LANES = 4  # each point is already some hundred cohorts wide
_MOST_PERIODS = 2000  # a longer life would hold up the other lanes, and is solved apart


def _named(found: dict[bool, Solution], slopes: Mapping[bool, Array | np.ndarray], outputs: tuple[str, ...]) -> dict:
    numbers, status = demography.results(found, outputs)
    values: dict = dict(numbers)
    for is_rate, name in zip((False, True), demography.OUTPUTS, strict=False):
        if name in values and slopes:
            values[f"{name}_sensitivity"] = slopes[is_rate]
    return values | {"status": status}


def _kernel(static: tuple[Plan, tuple[str, ...], tuple[str, ...]], base: Params, varied: Params) -> dict:
    plan, outputs, wrt = static
    kinds = demography.kinds_for(outputs)

    def one_kind(is_rate: Array) -> tuple[Solution, Array | None]:
        def point(own: Params) -> tuple[Solution, Array | None]:
            found = growth.solve(plan, base | own, is_rate)
            return found, growth.slopes((plan, wrt), base | own, found.root, is_rate) if wrt else None

        return jax.vmap(point)(varied)

    found, slopes = jax.lax.map(one_kind, np.array(kinds))
    by_kind = {kind: Solution(*(each[index] for each in found)) for index, kind in enumerate(kinds)}
    return _named(by_kind, dict(zip(kinds, slopes, strict=True)) if wrt else {}, outputs)


def _alone(model: Model, outputs: tuple[str, ...], wrt: tuple[str, ...], first: Plan, params: Params) -> Results:
    solved = {kind: demography.solved(model, params, kind, first) for kind in demography.kinds_for(outputs)}
    slopes = {kind: demography.slopes_of(each, params, kind, wrt) for kind, each in solved.items() if wrt}
    return jax.tree.map(np.asarray, _named({kind: each.solution for kind, each in solved.items()}, slopes, outputs))


def _covering(plans: list[Plan]) -> Plan:
    rooms = np.max([each.room for each in plans], 0).tolist()
    return plans[0]._replace(room=Room(*rooms), spans=max(each.spans for each in plans))


def plan(
    model: Model, base: Params, pilot: Values, outputs: tuple[str, ...], wrt: tuple[str, ...], size: int
) -> Solver:
    """The arrays have room for every jump of the pilot's points. A point with more is solved on arrays of its own."""
    rows = rows_of(base, pilot)
    require_seasons(model, rows[0])
    coarse, finer = (_covering([growth.plan_for(model, params, level) for params in rows]) for level in (0, 1))
    dims: dict = dict.fromkeys(outputs, ())
    dims |= {f"{name}_sensitivity": ("wrt",) for name in demography.OUTPUTS[:2] if wrt and name in outputs}
    if size <= _FEW:
        return Solver((each_point(partial(_alone, model, outputs, wrt, coarse), base),), dims, chunk=_FEW // 16)
    # The finer of two meshes that differ by this much errs by about a tenth of it, or less.
    fast = coarse._replace(most_periods=_MOST_PERIODS, accepted=by_precision(1e-5, 1e-3))
    kernel = Kernel(_kernel, (fast, outputs, wrt), _LANES, base, effort=STEPWISE)
    singly = each_point(partial(_alone, model, outputs, wrt, finer._replace(accepted=fast.accepted)), base)
    return Solver((in_batches(kernel), singly), dims, chunk=64 * _LANES)
