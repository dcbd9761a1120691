"""Takes points from one level of mesh to the next until two agree. A point that is done is solved no further."""

from collections.abc import Callable
from threading import Thread
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpop.analysis.periodic import growth
from jaxpop.analysis.periodic.growth import LEVELS, Plan, Solution
from jaxpop.core.model import Params
from jaxpop.numerics.compiling import STEPWISE, compiled
from jaxpop.numerics.threads import in_this_precision
from jaxpop.numerics.tracing import to_numpy
from jaxpop.status import Status

_FINE_ENOUGH = 768  # nodes, past which a mesh is not divided again. The work grows with their square
_FEWEST_LEVELS = 3  # that are tried, however many spans the first has
_LAST_HOPE = 4  # the level on which a result that is still not finite is given up. Finer spans may help the environment

# The unchecked solutions on a level, of the points with these indices, from guesses at their roots.
OnLevel = Callable[[int, Int[np.ndarray, " row"], Float[np.ndarray, " row"]], Solution]


class Refined(NamedTuple):
    solution: Solution
    level: Int[np.ndarray, "*point"]  # on which it was found


class Goal(NamedTuple):
    is_rate: bool  # or else R0 is wanted
    accepted: float  # the difference between two meshes
    levels: int  # that may be tried


def level_count(plan: Plan) -> int:
    too_coarse = sum(plan.spans * parts * nodes < _FINE_ENOUGH for parts, nodes in LEVELS)
    return min(max(1 + too_coarse, _FEWEST_LEVELS), len(LEVELS))


@np.errstate(invalid="ignore")  # two infinite roots have no difference
def refined(
    on_level: OnLevel, status: Int[np.ndarray, " point"], goal: Goal, guesses: Float[np.ndarray, " point"]
) -> Refined:
    """`status` is that of each point's mesh. A guess at a root may be NaN."""
    unknown = Solution._make([*np.full((3, status.size), np.nan), status.copy()])
    found, rows = Refined(unknown, np.zeros(status.size, int)), np.flatnonzero(status == Status.SUCCESS)
    coarse = Solution(*(each[rows] for each in unknown))
    for level in range(goal.levels):
        if not rows.size:
            break
        fine = on_level(level, rows, coarse.root if level else guesses[rows])
        own = growth.checked(coarse, fine, goal.is_rate, goal.accepted)
        for whole, part in zip((*found.solution, found.level), (*own, level), strict=True):
            whole[rows] = part
        goes_on = (own.status == Status.INACCURATE) | ((own.status == Status.NOT_FINITE) & (level < _LAST_HOPE))
        rows, coarse = rows[goes_on], Solution(*(each[goes_on] for each in fine))
    return found


def alone(plan: Plan, params: Params, is_rate: bool, accepted: float) -> Refined:
    """One point, from Python."""
    mesh, status = to_numpy(compiled(growth.first_mesh)(plan, params))
    kernel, dtype = compiled(growth.on_level, STEPWISE), mesh.edges.dtype

    def on_level(level: int, _: Int[np.ndarray, " 1"], start: Float[np.ndarray, " 1"]) -> Solution:
        arguments = params, mesh, start.astype(dtype)[0], np.bool_(is_rate)
        if level == 0:  # the next is always needed, and compiles meanwhile
            Thread(target=in_this_precision(kernel.executable), args=((plan, 1), *arguments)).start()
        return Solution(*(each[None] for each in to_numpy(kernel((plan, level), *arguments))))

    goal = Goal(is_rate, accepted, level_count(plan))
    (*numbers, status), level = refined(on_level, status[None], goal, np.full(1, np.nan))
    return Refined(Solution._make([*np.array(numbers, dtype)[:, 0], status[0]]), level[0])
