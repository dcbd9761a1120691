"""Folds, Hopf points and branch points along a branch, and the stability between them.

Each has a test function that changes sign between two nodes of the branch, and is then located by false position.

    fold     the parameter's component of the branch's tangent: the branch turns back
    branch   the growth of something that is absent: it starts or ceases to invade
    Hopf     the real part of a pair of roots, looked for when the count of unstable roots changes by two

The count of unstable roots checks the list. An interval whose change it does not explain is halved.
"""

from functools import partial
from itertools import pairwise
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.bifurcation.family import Family
from jaxpop.analysis.stability.spectrum import Line
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.continuation import Curve, Node

_STANDING_STILL = 1e-7  # a tangent's part in the parameter. On the way to a branch point rounding alone turns it
_CONTINUOUS = 1e-5  # an invader's growth that is larger where it changes sign has jumped
_ON_AXIS = 1e-6  # a root's real part, as a share of its modulus
_MOST_HALVINGS = 6  # of an interval. Points closer than a 64th of a step may go unparted, and that is noted
_MOST_PANELS = 4096  # to follow a root on its way to the axis
_LEAST_CLEARANCE = 1e-9  # of the characteristic function on the axis. With less, a count of roots is not believed


class Special(NamedTuple):
    type: str
    node: Node
    frequency: float | None = None
    invader: int | None = None


class Classified(NamedTuple):
    """A branch with its special points among the nodes."""

    nodes: list[Node]
    unstable: list[int | None]  # roots right of the axis; None at a special point, or if unknown
    specials: list[Special]
    complete: bool


def _invasion(family: Family, node: Node, invader: int | np.integer | EllipsisType = ...) -> Float[Either, "*unknown"]:
    """Positive for an absent unknown that can invade, and −1 for one that is present. By default, for all.

    The mismatch of what is absent is its growth per head.
    """
    return np.where(family.missing(node.at), family.outputs(node.at).mismatch, -1)[invader]


def _unstable_roots(family: Family, node: Node) -> int | None:
    """An invader's complex roots change nothing that its real root has not, so past that only one is counted."""
    invasion = _invasion(family, node)
    if family.missing(node.at)[: family.layout.species].all() and (invasion.max() > 0 or not family.model.environment):
        return int(invasion.max() > 0)
    count = family.count_unstable(node.at)
    return None if count is None or count.clearance < _LEAST_CLEARANCE else int(count.roots)


def _hopf(family: Family, curve: Curve, one: Node, other: Node, crossing: int) -> list[Special]:
    """The pairs of roots that change side between two nodes."""
    specials = []
    right_end = other if crossing > 0 else one
    family.visit(right_end)
    spectral = family.spectral(right_end.at)
    count = spectral.count_unstable()
    roots = None if count is None else spectral.locate([Line(0.0, count, spectral.function)])
    for root in [] if roots is None else sorted(roots[roots.imag > 0], key=lambda root: root.real):
        latest = [root]

        def real_part(node: Node, latest: list = latest) -> float:
            nearby = family.spectral(node.at)
            nearby.resolve(0.0, 2 * abs(latest[0]), _MOST_PANELS)
            found = nearby.polish(np.array(latest))[0]
            latest[0] = latest[0] if np.isnan(found) else found
            return float(found.real)

        node = curve.locate(one, other, real_part)
        if (
            node is not None
            and abs(real_part(node)) < _ON_AXIS * abs(root)
            and abs(latest[0].imag) > _ON_AXIS * abs(root)
        ):
            specials.append(Special("hopf", node, float(abs(latest[0].imag))))
        if len(specials) == abs(crossing) // 2:
            break
    return specials


def _folds_and_branch_points(family: Family, curve: Curve, one: Node, other: Node) -> list[Special]:
    """Those where a real root passes through zero."""
    found: list[tuple] = []
    family.visit(one)
    turns_back = one.tangent[-1] * other.tangent[-1] < 0
    if turns_back and max(abs(one.tangent[-1]), abs(other.tangent[-1])) > _STANDING_STILL:
        found.append(("fold", curve.locate(one, other, lambda node: node.tangent[-1]), None))
    for index in np.flatnonzero((_invasion(family, one) > 0) != (_invasion(family, other) > 0)):
        node = curve.locate(one, other, partial(_invasion, family, invader=index))
        if node is None or abs(_invasion(family, node)[index]) < _CONTINUOUS:
            found.append(("branch", node, int(index)))
    return [Special(kind, node, None, invader) for kind, node, invader in found]


def classify(family: Family, curve: Curve, branch: list[Node]) -> Classified:
    def counted(node: Node) -> tuple[Node, int | None]:
        return node, _unstable_roots(family, family.visit(node))

    specials: list[Special] = []
    complete = True

    def between(
        left: tuple[Node, int | None], right: tuple[Node, int | None], depth: int
    ) -> list[tuple[Node, int | None]]:
        """What to insert. An interval is halved until it holds one kind of event."""
        nonlocal complete
        (one, before), (other, after) = left, right
        found = _folds_and_branch_points(family, curve, one, other)
        change = 0 if before is None or after is None else after - before
        extinct = bool(family.missing(one.at)[: family.layout.species].all())
        count_is_silent = extinct or before is None or after is None
        # One fold or branch point changes the count by one. Two in an interval are parted by halving.
        is_accounted_for = abs(change) == len(found)
        explained = (is_accounted_for and len(found) <= 1) or (change == 0 and count_is_silent)
        if not explained and not found and change % 2 == 0:
            found = _hopf(family, curve, one, other, change)
            explained = len(found) == abs(change) // 2
        if not explained and depth < _MOST_HALVINGS and (middle := curve.between(one, other, 0.5)) is not None:
            centre = counted(middle)
            return [*between(left, centre, depth + 1), centre, *between(centre, right, depth + 1)]
        located = sorted(
            (each for each in found if each.node is not None), key=lambda each: curve.distance(one.at, each.node.at)
        )
        # Where halving has run out, several points will do if they add up.
        complete &= len(located) == len(found) and (explained or abs(change) == len(found))
        specials.extend(located)
        return [(each.node, None) for each in located]

    rows = [counted(node) for node in branch]
    # A count that failed only because its node sits on a special point must not hide that point.
    rows = [
        row
        for index, row in enumerate(rows)
        if row[1] is not None or index in (0, len(rows) - 1) or None in (rows[index - 1][1], rows[index + 1][1])
    ]
    merged = rows[:1]
    for left, right in pairwise(rows):
        merged += [*between(left, right, 0), right]
    return Classified([node for node, _ in merged], [count for _, count in merged], specials, complete)
