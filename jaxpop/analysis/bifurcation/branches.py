"""Follows every branch of steady states over one parameter's range."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxpop.analysis.bifurcation.family import RANGE_WEIGHT, Family
from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.equilibria.equilibrium import steady_kernel
from jaxpop.analysis.equilibria.search import EXHAUSTIVE
from jaxpop.analysis.equilibria.steady import (
    NEAR_MISS,
    NEGLIGIBLE,
    newton_tolerance,
    search_lanes,
    slots_for,
    while_searching,
)
from jaxpop.analysis.lifetime.pure import on_host, quadratures_to_try
from jaxpop.analysis.lifetime.quadrature import (
    Quadrature,
    accepted_error,
    measure_lanes,
    most_careful,
    refine_for_lanes,
)
from jaxpop.analysis.lifetime.unknowns import vacant_state
from jaxpop.core.model import Model, Params
from jaxpop.numerics import panels
from jaxpop.numerics.continuation import Curve, Node
from jaxpop.numerics.flow import HOST
from jaxpop.status import Status

_MOST_EQUILIBRIA = 16
_MOST_MESHES = 2  # for batched searches
_SOONER_ALONE = 1  # samples that single searches settle sooner than another batch does
_FAINT = 14.0  # a branch ends once a population is this many e-folds from its start, at a parameter that stands still
_STANDING_STILL, _NEARLY_STILL = 1e-6, 2e-3  # a tangent's part in the parameter: to end there, and to take long steps
_INSIDE = 1e-3  # seeds keep this share of the range from its ends, where a model is often degenerate
_START_REACH = 0.1  # a first correction that moves further may have found another branch
_GOLDEN_STEPS, _GOLDEN_SHARE = 10, 0.38  # each goes this far into the wider side of the bracket
_SMALL_BY, _UNSEEN_LEVEL = 5, -10.0  # e-folds below an invader's lowest level; and that level if no state holds it

# The longest step, in e-folds: in the parameter alone, which makes thirty or more across the range; along the curve;
# and along it where only the population's size changes.
_PARAMETER_STEP, _LONGEST_STEP, _LONGEST_STILL_STEP = 0.2, 0.3, 1.5


class Seeds(NamedTuple):
    points: list[np.ndarray]
    quadrature: Quadrature
    failures: list[tuple[float, Status]]


def seeds(family: Family, samples: int) -> Seeds:
    """Every steady state at some values of the parameter. A closed branch that never meets extinction is found so."""
    model, failures, margins = family.model, [], {}
    quadratures = [family.quadrature, quadratures_to_try(model)[0]]
    points: list[np.ndarray] = []

    shares = np.linspace(_INSIDE, 1 - _INSIDE, samples)
    later = Family(model, family.base, family.axes, most_careful(quadratures))
    with while_searching(model, partial(_trace_ahead, later)):
        together = _search_together(family, shares)

    def look(share: float) -> float:
        params = family.params(np.append(np.zeros(family.size), share))
        if share in together:
            states, margins[share] = together[share]
            points.extend(np.append(state, share) for state in (*states, *_extinction(model, params, family)))
            return margins[share]
        found, status, quadrature = on_host(steady_kernel, model, params, max_equilibria=_MOST_EQUILIBRIA)
        if status:
            failures.append((family.axes[0].value(share), status))
        else:
            quadratures.append(quadrature)
            points.extend(
                np.append(state, share) for state in (*found.states[found.valid], *_extinction(model, params, family))
            )
        margins[share] = np.inf if status else float(found.found.margin)
        return margins[share]

    counts = []
    for share in shares:
        before = len(points)
        look(share)
        counts.append(len(points) - before)
    # Where the search comes closest to a further pair of states, a small closed branch may lie between the samples.
    gaps = [margins[share] for share in shares]
    for k in range(1, samples - 1):
        rise = max(gaps[k - 1], gaps[k + 1]) - gaps[k]
        if (
            len(set(counts[k - 1 : k + 2])) == 1
            and gaps[k] < min(gaps[k - 1], gaps[k + 1])
            and gaps[k] < 2 * rise < np.inf
        ):
            _descend(look, shares[k - 1], shares[k], shares[k + 1], gaps[k])
    return Seeds(points, most_careful(quadratures), failures)


def _trace_ahead(family: Family) -> None:
    """The kernels that follow the search. Any point will do, and any failure can wait for the real call."""
    point = np.append(family.layout.vacant, 0.5)
    with suppress(Exception):
        family.visit(Node(point, point))
        for use in (family.outputs, family.system, family.spectral):
            use(point)


def _search_together(family: Family, shares: np.ndarray) -> dict[float, tuple[np.ndarray, float]]:
    """The states and the margin at those samples for which a batched search is enough.

    The samples that the first mesh is too rough for are searched again, on one that is refined for them all.
    """
    model, (axis,) = family.model, family.axes
    quadrature, results = quadratures_to_try(model)[0], {}
    problem, slots = quadrature.problem(Balance, model), slots_for(model, _MOST_EQUILIBRIA)
    meshes = quadrature.meshes(model)

    def params_at(shares: np.ndarray) -> Params:
        values = axis.value(shares).astype(family.base[axis.name].dtype)
        return {name: value[None] for name, value in family.base.items()} | {axis.name: values}

    for _ in range(_MOST_MESHES):
        trimmed = {name: panels.trim(marks) for name, marks in meshes.items()}
        found = search_lanes(problem, params_at(shares), trimmed, EXHAUSTIVE, slots, newton_tolerance())
        good = found.complete & found.converged & found.isolated & (found.count <= slots) & np.isfinite(found.margin)
        states = np.concatenate([found.states, found.closest[None]]).transpose(2, 0, 1)
        matters = np.column_stack([np.arange(slots) < found.count[:, None], found.margin < NEAR_MISS])
        lane, slot = np.nonzero(matters & ~family.layout.missing(states)[..., : family.layout.species].all(-1))
        cases, params, is_rough = states[lane, slot].T, params_at(shares[lane]), np.zeros(shares.size, bool)
        if lane.size:
            errors = np.array([each.total for each in measure_lanes(problem, cases, params, meshes)])
            is_rough[lane[~(errors < NEGLIGIBLE * np.minimum(found.margin[lane], 1))]] = True
        for k in np.flatnonzero(good & ~is_rough):
            results[shares[k]] = states[k, : found.count[k]], float(found.margin[k])
        if is_rough.sum() <= _SOONER_ALONE:
            break
        meshes, shares = refine_for_lanes(problem, cases, params, meshes, accepted_error()), shares[is_rough]
    return results


def _descend(look: Callable[[float], float], low: float, best: float, high: float, least: float) -> None:
    """Golden-section steps towards the least margin."""
    for _ in range(_GOLDEN_STEPS):
        trial = best + _GOLDEN_SHARE * ((high if high - best > best - low else low) - best)
        margin = look(trial)
        if margin < least:
            low, best, high, least = (best, trial, high, margin) if trial > best else (low, trial, best, margin)
        else:
            low, high = (low, trial) if trial > best else (trial, high)


def _extinction(model: Model, params: Params, family: Family) -> list[np.ndarray]:
    """The search lists it by itself where there are several optional unknowns."""
    if family.layout.optional > 1:
        return []
    state = HOST.call(vacant_state, model, params) if model.environment else family.layout.vacant
    return [state]


def curve_of(family: Family) -> Curve:
    def longest(node: Node) -> float:
        pace = abs(node.tangent[-1])
        along_curve = _LONGEST_STEP if pace > _NEARLY_STILL else _LONGEST_STILL_STEP
        return float(min(_PARAMETER_STEP / (RANGE_WEIGHT * pace + 1e-9), along_curve))

    return Curve(family.system, family.weights, longest)


def follow(family: Family, points: list[np.ndarray], known: Sequence[list[Node]] = ()) -> tuple[list[list[Node]], bool]:
    """The new branches through the points, and whether each could be followed to its ends."""
    curve, complete = curve_of(family), True
    branches: list[list[Node]] = []
    along = np.eye(family.size + 1)[-1]
    for point in points:
        family.visit(Node(point, along))
        if any(_on(curve, family, branch, point) for branch in (*known, *branches)):
            continue
        across = np.eye(family.size + 1)[0]
        start = curve.correct(point, along, _START_REACH) or curve.correct(point, across, _START_REACH)
        if start is None:
            complete = False
            continue

        def room(node: Node, start: Node = start) -> float:
            """It has no jump, which would take many steps to locate."""
            until_faint = _FAINT - abs(node.at - start.at)[: family.layout.optional].max()
            until_still = np.log(abs(node.tangent[-1]) / _STANDING_STILL + 1e-30)
            return min(float(max(until_faint, until_still)), family.room(node))

        nodes, ends = curve.through(start, room, family.visit)
        complete &= "lost" not in ends
        branches.append(nodes)
    return branches, complete


def _on(curve: Curve, family: Family, branch: list[Node], point: np.ndarray) -> bool:
    if (family.missing(branch[0].at) != family.missing(point)).any():
        return False
    return any(curve.passes(one, other, point) for one, other in pairwise(branch))


def typical_level(family: Family, points: list[np.ndarray], invader: int) -> float:
    """The logarithm of a small amount of something, going by the states in which it is present."""
    levels = (point[invader] for point in points if not family.missing(point)[invader])
    return min(levels, default=_UNSEEN_LEVEL) - _SMALL_BY


def invader_seed(family: Family, node: Node, invader: int, typical: float) -> np.ndarray | None:
    """A point just along the branch that leaves a branch point, on which the invader is present."""
    curve, guess = curve_of(family), node.at.copy()
    guess[invader] = typical
    guess[: family.size] = np.where(
        family.layout.is_integral & (abs(guess[: family.size]) < 1),
        typical - np.log(family.layout.scales),
        guess[: family.size],
    )
    found = curve.correct(guess, np.eye(guess.size)[invader])
    return found.at if found is not None and family.room(found) > 0 else None
