"""`bifurcate`: the branches of steady states and of cycles over a range, with their stability and special points."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.bifurcation import branches, curves, points
from jaxpop.analysis.bifurcation.family import Axis, Family
from jaxpop.analysis.cycles import branches as cycle_branches
from jaxpop.analysis.cycles.autonomous import with_every_total
from jaxpop.analysis.cycles.support import quietly, require_supported
from jaxpop.analysis.lifetime.coordinates import fed_from_outside
from jaxpop.analysis.lifetime.quadrature import Quadrature
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.peaks import with_shoulders
from jaxpop.core.validity import admissible, check_values, complete, require_autonomous, require_plain
from jaxpop.errors import InputError, ModelWarning, SolverError
from jaxpop.numerics.flow import HOST
from jaxpop.status import Status

_LEAST_SAMPLES, _MOST_SAMPLES = 9, 1000
_JUST_INSIDE = 1e-9  # the share of a range from each end at which values are checked, so that an end may be a limit
# Shares of the second range at which further diagrams are made. The middle is spared if the one at hand lies about it.
_NEAR_ENDS, _ENDS_AND_MIDDLE, _ABOUT_MIDDLE = (0.02, 0.98), (0.02, 0.5, 0.98), (0.2, 0.8)


@dataclass(frozen=True)
class Branch:
    """Steady states in their order along the branch. One whose stability could not be decided counts as not stable.

    A branch of cycles has their means as `totals`, and also their `period`, `min` and `max`.
    """

    parameter: np.ndarray
    totals: dict[str, np.ndarray]
    stable: np.ndarray
    period: np.ndarray | None = None
    min: dict[str, np.ndarray] | None = None
    max: dict[str, np.ndarray] | None = None


@dataclass(frozen=True)
class Point:
    """A fold, a Hopf point with its angular frequency, or a branch point, where something absent starts to invade.

    On a branch of cycles it is a cycle_fold, a period_doubling, a torus or a branch point. It then has the cycle's
    means as `totals`, and its `period`.
    """

    type: str
    parameter: float
    totals: dict[str, float]
    frequency: float | None = None
    period: float | None = None


@dataclass(frozen=True)
class Locus:
    """A curve of folds or of Hopf points in two parameters."""

    type: str
    parameter: np.ndarray
    second: np.ndarray
    frequency: np.ndarray | None = None


@dataclass(frozen=True)
class Diagram:
    parameter: str
    branches: list[Branch]
    points: list[Point]  # by rising parameter
    second: str | None = None
    curves: list[Locus] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # on whatever may be missing

    def to_dict(self) -> dict[str, Any]:
        """What `jaxpop bifurcate --json` prints."""

        def plain(value: object) -> object:
            return (
                {name: plain(each) for name, each in value.items()}
                if isinstance(value, dict)
                else np.asarray(value).tolist()
            )

        def flat(item: Branch | Point | Locus) -> object:
            fields = asdict(item)
            totals = fields.pop("totals", {})
            return plain(totals | {name: value for name, value in fields.items() if value is not None})

        result = {
            "parameter": self.parameter,
            "branches": list(map(flat, self.branches)),
            "points": list(map(flat, self.points)),
        }
        extra = {"second": self.second, "curves": list(map(flat, self.curves))} if self.second else {}
        return result | extra | {"notes": self.notes}


WithTotals = TypeVar("WithTotals", Branch, Point)


def _axis(model: Model, params: Params, name: str, bounds: Sequence[float], key: str) -> Axis:
    model.require_parameter(name, key)
    ends = np.asarray(bounds)
    is_finite_pair = ends.shape == (2,) and ends.dtype.kind in "iuf" and np.isfinite(ends).all()
    if not is_finite_pair or ends[0] >= ends[1]:
        raise InputError(f"{key}: the range of '{name}' must be two finite numbers, the smaller first.")
    if np.isinf(params[name]):
        raise InputError(f"{key}: '{name}' is infinite. Set it to a finite value to vary it.")
    axis = Axis(name, float(ends[0]), float(ends[1]))
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        for share in (_JUST_INSIDE, 1 - _JUST_INSIDE):
            moved = params | {name: np.asarray(axis.value(share), params[name].dtype)}
            if not HOST.call(admissible, model.steady, moved):
                check_values(model, moved)
    return axis


def _one_parameter(
    model: Model, params: Params, axis: Axis, samples: int
) -> tuple[Family, list[points.Classified], list[str]]:
    family = Family(model, params, (axis,), Quadrature(stalls=False, on_host=True))
    seeds = branches.seeds(family, samples)
    if len(seeds.failures) > samples / 2:
        raise SolverError(seeds.failures[0][1].message)
    family = Family(model, params, (axis,), seeds.quadrature)
    steady = [at for at in seeds.points if not fed_from_outside(family.outputs(at).mismatch[family.missing(at)]).any()]
    followed, finished = branches.follow(family, steady)
    classified = [points.classify(family, branches.curve_of(family), nodes) for nodes in followed]

    # A branch may leave a branch point and end again between two samples.
    leaving = [
        branches.invader_seed(
            family, special.node, special.invader, branches.typical_level(family, steady, special.invader)
        )
        for each in classified
        for special in each.specials
        if special.invader is not None
    ]
    more, also_finished = branches.follow(family, [point for point in leaving if point is not None], followed)
    classified += [points.classify(family, branches.curve_of(family), nodes) for nodes in more]

    notes = [
        f"At {axis.name} = {value:.6g} the search for branches failed. {status.message}"
        for value, status in seeds.failures[:1]
    ]
    if not (finished and also_finished):
        notes.append("A branch could not be followed to its end. Look for a rate that jumps with the density.")
    if not all(each.complete for each in classified):
        notes.append("Stability changes somewhere at a point that could not be located.")
    if any(each.unstable.count(None) > len(each.specials) + 2 for each in classified):
        notes.append(
            f"Stability is undecided on part of a branch, which is shown as not stable. {Status.MARGINAL.message}"
        )
    if not family.accurate:
        notes.append(f"Part of a branch is inaccurate. {Status.INACCURATE.message}")
    return family, classified, notes


def _branch(family: Family, classified: points.Classified) -> Branch:
    rows = [family.totals(family.visit(node).at) for node in classified.nodes]
    counts = classified.unstable
    # A special point, or an end that has faded into one, goes with a stable neighbour, so that the line reaches it.
    stable = [
        count == 0 or (count is None and 0 in counts[max(index - 1, 0) : index + 2])
        for index, count in enumerate(counts)
    ]
    values = family.axes[0].value(np.clip([node.at[-1] for node in classified.nodes], 0, 1))
    return Branch(values, {name: np.array([row[name] for row in rows]) for name in rows[0]}, np.array(stable))


def _loci(family: Family, specials: list[points.Special], second: Axis, samples: int) -> tuple[list[Locus], list[str]]:
    """Curves are started from the diagram at hand, and from diagrams near both ends of the second range."""
    model, params, (first,) = family.model, family.base, family.axes
    own = second.share(float(params[second.name]))
    starts = [(special, own) for special in specials if 0 <= own <= 1]
    notes = []
    for share in _NEAR_ENDS if _ABOUT_MIDDLE[0] < own < _ABOUT_MIDDLE[1] else _ENDS_AND_MIDDLE:
        moved = params | {second.name: np.asarray(second.value(share), params[second.name].dtype)}
        _, classified, remarks = _one_parameter(model, moved, first, samples // 3)
        starts += [(special, share) for each in classified for special in each.specials]
        notes += remarks
    plane = Family(model, params, (first, second), family.quadrature)
    found, finished = curves.follow(plane, starts)
    loci = [
        Locus(
            kind,
            first.value(at[:, plane.size]),
            second.value(at[:, plane.size + 1]),
            np.exp(at[:, -1]) if kind == "hopf" else None,
        )
        for kind, at in found
    ]
    return loci, notes + ["A curve could not be followed to its end."] * (not finished)


def _of_steady_states(model: Model, params: Params, axis: Axis, other: Axis | None, samples: int) -> Diagram:
    family, classified, notes = _one_parameter(model, params, axis, samples)
    specials = sorted((special for each in classified for special in each.specials), key=lambda s: s.node.at[-1])
    found = [
        Point(s.type, float(axis.value(s.node.at[-1])), family.totals(family.visit(s.node).at), s.frequency)
        for s in specials
    ]
    diagram = Diagram(axis.name, [_branch(family, each) for each in classified], found, notes=notes)
    if not other:
        return diagram
    loci, remarks = _loci(family, specials, other, samples)
    return replace(diagram, second=other.name, curves=loci, notes=list(dict.fromkeys(notes + remarks)))


def _with_cycles(diagram: Diagram, model: Model, found: cycle_branches.Branches) -> Diagram:
    """With only the model's own totals, since following cycles takes them all."""

    def by_name(rows: Sequence[Float[np.ndarray, " output"]]) -> dict[str, Float[np.ndarray, " sample"]]:
        return dict(zip(model.outputs, np.transpose(rows), strict=True))

    def own(item: WithTotals) -> WithTotals:
        return replace(item, totals={name: item.totals[name] for name in model.outputs})

    every, special = list(map(own, diagram.branches)), list(map(own, diagram.points))
    for rows in found.rows:
        values, measures, stable = zip(*rows, strict=True)
        period, least, greatest, mean = zip(*measures, strict=True)
        every.append(
            Branch(
                np.array(values), by_name(mean), np.array(stable), np.array(period), by_name(least), by_name(greatest)
            )
        )
    for kind, orbit, cycle in found.specials:
        means = dict(zip(model.outputs, cycle.mean.tolist(), strict=True))
        special.append(Point(kind, float(orbit.params[diagram.parameter]), means, period=float(cycle.period)))
    notes = list(dict.fromkeys(diagram.notes + found.notes))
    return replace(diagram, branches=every, points=sorted(special, key=lambda each: each.parameter), notes=notes)


def bifurcate(
    model: Model,
    params: Given,
    parameter: str,
    range: Sequence[float],
    *,
    second: tuple[str, Sequence[float]] | None = None,
    samples: int = 17,
    cycles: bool = False,
) -> Diagram:
    """Follow every branch of steady states, extinction among them, as one parameter varies.

    The branches of a seasonal model are its periodic solutions.

    Args:
        params: Replaces some or all of the model's own.
        parameter, range: What to vary, and from where to where.
        second: Another parameter and its range, in which to follow the folds and Hopf points.
        samples: The values at which all steady states are sought, to start branches from.
        cycles: Also follow the cycles that leave each Hopf point.
    """
    model, values = complete(model, params)
    require_plain(values, "bifurcate. Call it on plain numbers")
    if not model.period:
        require_autonomous(model)
    axis = _axis(model, values, parameter, range, "parameter")
    if second is not None and (len(second) != 2 or second[0] == parameter):
        raise InputError('second: give a different parameter and its range, such as ("theta", (1, 8)).')
    other = _axis(model, values, second[0], second[1], "second") if second else None
    if not isinstance(samples, int) or not _LEAST_SAMPLES <= samples <= _MOST_SAMPLES:
        raise InputError(
            f"samples: {samples!r} is out of range. Give a whole number from {_LEAST_SAMPLES} to {_MOST_SAMPLES}."
        )
    if not isinstance(cycles, bool):
        raise InputError(f"cycles: {cycles!r} is not true or false.")
    if model.period and other:
        raise InputError("second: the points of a seasonal model are not followed in two parameters. Use a sweep.")
    if cycles or model.period:
        require_supported(model, values | {axis.name: np.float64(axis.value(0.5))})
    for each in filter(None, (axis, other)):
        model = with_shoulders(model, values | {each.name: each.value(np.linspace(0, 1, samples))})
    with quietly():
        if model.period:
            diagram = _with_cycles(
                Diagram(parameter, [], []), model, cycle_branches.of_seasons(model.steady, values, axis, samples)
            )
        elif cycles:
            diagram = _of_steady_states(with_every_total(model.steady), values, axis, other, samples)
            starts = [(each.parameter, each.totals, each.frequency) for each in diagram.points if each.frequency]
            diagram = _with_cycles(diagram, model, cycle_branches.from_hopf_points(model.steady, values, axis, starts))
        else:
            diagram = _of_steady_states(model.steady, values, axis, other, samples)
    for note in diagram.notes:
        warnings.warn(note, ModelWarning, stacklevel=3)
    return diagram
