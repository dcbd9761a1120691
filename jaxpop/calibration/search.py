"""Finds the deepest basin on a coarse mesh: screen many starts, evolve them if the cost is rugged, and descend.

The starts are a Latin hypercube. Differential evolution tries x + F (leader − x + one − other) for each member x of a
population, with `one` and `other` drawn from it at random, and keeps whichever costs less.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.calibration.descent import descend
from jaxpop.calibration.objective import Local, Objective
from jaxpop.calibration.parameters import Points

Ranked = Float[np.ndarray, "set rank free"]  # for each data set, points by rising cost

# More of any of these miss fewer optima, and take more runs.
_DESCENTS = 16
_FURTHER_RANKS = (9, 96)  # between which half of the descents start
_POPULATION = 128
_GENERATIONS, _MOST_GENERATIONS = 6, 60  # for each free parameter, and in all
_LEAST_SEARCHES, MOST_SEARCHES = 4, 8  # where the first leaves doubt

_CROSSOVER = 0.9  # the share of coordinates that move. A high one follows ridges of correlated parameters
_WEIGHTS = (0.4, 0.9)  # the range of F. Larger ones explore more, and settle later
_DESCENT_TOLERANCE, _DESCENT_STEPS, _DESCENT_DAMPING = 0.01, 30, 10.0  # rough, since only the basin is wanted
_SAME_COST, _SAME_PLACE = 0.25, 0.01  # within either, a descent has found the best optimum again
_DISTINCT = 0.03  # in the unit box: optima that are nearer in every coordinate are one
SIGNIFICANT_TREND = 3  # the autocorrelation of residuals, in its standard errors, beyond which they are not noise


class Basins(NamedTuple):
    """For one data set: distinct optima by rising cost, and whether the first was found more than once."""

    points: Points
    costs: Float[np.ndarray, " point"]
    confirmed: bool


def latin_hypercube(size: int, count: int, rng: np.random.Generator) -> Points:
    """Each coordinate falls once in each of `count` equal parts of its range."""
    return (rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T + rng.random((count, size))) / max(count, 1)


def _screen(
    objective: Objective, points: Points, sets: Int[np.ndarray, " set"]
) -> tuple[Ranked, Float[np.ndarray, "set rank"]]:
    """The points and their costs. One run of each serves every data set."""
    predicted = objective.predictor.values(points, objective.mesh)
    costs = np.array([objective.cost_of(points, objective.scores(predicted, np.full(len(points), i))) for i in sets])
    order = np.argsort(costs, 1, kind="stable")
    return points[order], np.take_along_axis(costs, order, 1)


def _evolve(
    objective: Objective,
    points: Ranked,
    costs: Float[np.ndarray, "set rank"],
    sets: Int[np.ndarray, " set"],
    rng: np.random.Generator,
) -> Ranked:
    """Differential evolution towards one of the best sixth (Zhang and Sanderson 2009), of several populations."""
    _, count, size = points.shape
    rows = np.arange(len(sets))[:, None]
    for _ in range(min(_GENERATIONS * size, _MOST_GENERATIONS)):
        leaders = np.argsort(costs, 1)[rows, rng.integers(max(count // 6, 1), size=costs.shape)]
        one, other = rng.integers(count, size=(2, *costs.shape))
        towards = points[rows, leaders] - points + points[rows, one] - points[rows, other]
        crossed = rng.random(points.shape) < _CROSSOVER
        trials = points + crossed * rng.uniform(*_WEIGHTS, (*costs.shape, 1)) * towards
        trials = np.where(trials < 0, points / 2, np.where(trials > 1, (1 + points) / 2, trials))
        found = objective.cost(trials.reshape(-1, size), np.repeat(sets, count)).reshape(costs.shape)
        points, costs = np.where((found < costs)[..., None], trials, points), np.minimum(found, costs)
    return points[rows, np.argsort(costs, 1)]


def _descend(
    objective: Objective, ranked: Ranked, sets: Int[np.ndarray, " set"], starts: Float[np.ndarray, "start free"]
) -> list[Local]:
    """From the best few, and from others further down the ranking that may lie in another basin."""
    ranks = np.unique(np.append(np.arange(_DESCENTS // 2), np.geomspace(*_FURTHER_RANKS, _DESCENTS // 2).astype(int)))
    chosen = ranked[:, ranks[ranks < ranked.shape[1]]]
    chosen = np.concatenate([chosen, np.broadcast_to(starts, (len(sets), *starts.shape))], 1)
    each = np.repeat(sets, chosen.shape[1])
    local = objective(chosen.reshape(each.size, -1), each)
    local = descend(objective, local, each, _DESCENT_TOLERANCE, _DESCENT_STEPS, damping=_DESCENT_DAMPING)
    return [local.take(rows[np.argsort(local.cost[rows])]) for rows in np.arange(each.size).reshape(len(sets), -1)]


def _reach_best(points: Points, costs: Float[np.ndarray, " point"]) -> Bool[np.ndarray, " point"]:
    """Which are as good as the best, or in its place."""
    best = costs.argmin()
    as_good, in_its_place = costs <= costs[best] + _SAME_COST, abs(points - points[best]).max(1) < _SAME_PLACE
    return np.isfinite(costs) & (as_good | in_its_place)


def _distinct(found: list[Local], confirmed: bool) -> Basins:
    points, costs = np.concatenate([each.point for each in found]), np.concatenate([each.cost for each in found])
    kept: list[int] = []
    for index in np.argsort(costs, kind="stable"):
        if np.isfinite(costs[index]) and all(abs(points[index] - points[other]).max() > _DISTINCT for other in kept):
            kept.append(index)
    return Basins(points[kept], costs[kept], confirmed)


def _is_conclusive(objective: Objective, local: Local, index: int) -> bool:
    """Whether most descents agree, on a fit that leaves only noise. A trend in the residuals may hide a better one."""
    if not np.isfinite(local.cost[0]):
        return False
    _, trends = objective.autocorrelation(objective.scores(local.predicted[:1], np.array([index])))
    return _reach_best(local.point, local.cost).mean() > 0.5 and bool((trends < SIGNIFICANT_TREND).all())


def search(
    objective: Objective,
    start: Float[np.ndarray, " free"],
    count: int,
    starts: int,
    rng: np.random.Generator,
    report: Callable[[str], None],
) -> list[Basins]:
    """For each of `count` data sets. Independent searches are repeated until two of them agree on the best."""
    sets, size = np.arange(count), start.size
    report(f"Screening {starts:,} starts")
    ranked, costs = _screen(objective, latin_hypercube(size, starts, rng), sets)
    found = [[local] for local in _descend(objective, ranked, sets, start[None])]
    confirmed = np.array([_is_conclusive(objective, found[index][0], index) for index in range(count)])
    hopeless = np.array([not np.isfinite(own[0].cost[0]) for own in found])
    done = 1
    while done < MOST_SEARCHES and (sets := np.flatnonzero(~confirmed & ~hopeless)).size:
        # The searches that are sure to be needed run side by side, as one wide batch.
        together = max(_LEAST_SEARCHES - done, 1)
        done += together
        report(f"Looking for a better optimum: {done} searches of at most {MOST_SEARCHES}")
        screened = [_screen(objective, latin_hypercube(size, starts, rng), sets) for _ in range(together)]
        ranked, costs = (np.concatenate([own[:, :_POPULATION] for own in part]) for part in zip(*screened, strict=True))
        each = np.tile(sets, together)
        evolved = _evolve(objective, ranked, costs, each, rng)
        for index, local in zip(each, _descend(objective, evolved, each, np.zeros((0, size))), strict=True):
            found[index].append(local)
        for index in sets:
            bests = (np.array([own.point[0] for own in found[index]]), np.array([own.cost[0] for own in found[index]]))
            confirmed[index] = _reach_best(*bests).sum() > 1
    return [_distinct(own, bool(sure)) for own, sure in zip(found, confirmed, strict=True)]
