"""Follows a fold or a Hopf point as a second parameter varies, by continuation of an extended system.

To the steady-state equations a fold adds det J = 0, for their Jacobian J. A Hopf point adds f(iω) = 0, for the
characteristic function f, and the unknown ω.
"""

from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.bifurcation.family import RANGE_WEIGHT, Family
from jaxpop.analysis.bifurcation.points import Special
from jaxpop.numerics.continuation import Curve, Node
from jaxpop.numerics.precision import by_precision

_DIFFERENCE, _TOLERANCE = (1e-6, 1e-3), (1e-6, 1e-3)  # of the added condition's slopes, and of a point
_HEADROOM, _MOST_PANELS = 1.5, 256  # the mesh follows this multiple of the frequency, which moves within a step
_FAINT_POPULATION, _FAINT_FREQUENCY = 12, 4  # a curve ends once either has fallen by so many e-folds
_START_REACH = 0.1  # a first correction that moves further may have found another curve
# The longest step, in e-folds: in either parameter, which makes twenty or more across its range; and along the curve.
_PARAMETER_STEP, _LONGEST_STEP = 0.3, 1.0


def _curve(family: Family, kind: str) -> Curve:
    """A point holds the state and both parameters, and for a Hopf curve then the logarithm of the frequency."""
    width = family.size + 2

    def condition(point: Float[np.ndarray, " unknown"]) -> Float[np.ndarray, " condition"]:
        if kind == "fold":
            return np.linalg.det(family.system(point)[1][:, : family.size])[None]
        spectral, frequency = family.spectral(point[:width]), np.exp(point[-1])
        spectral.resolve(0.0, _HEADROOM * frequency, _MOST_PANELS)
        value = spectral.function(np.array(1j * frequency))
        return np.array([value.real, value.imag])

    def system(
        point: Float[np.ndarray, " unknown"],
    ) -> tuple[Float[np.ndarray, " equation"], Float[np.ndarray, "equation unknown"]]:
        values, jacobian = family.system(point[:width])
        extra, nudge = condition(point), by_precision(*_DIFFERENCE)
        # Differences serve here: they steer Newton's method, and do not touch where it ends.
        moves = nudge * np.eye(point.size)
        slopes = np.stack([(condition(point + move) - extra) / nudge for move in moves], 1)
        return np.append(values, extra), np.vstack([np.pad(jacobian, ((0, 0), (0, point.size - width))), slopes])

    def longest(node: Node) -> float:
        pace = abs(node.tangent[family.size : width]).max()
        return float(min(_PARAMETER_STEP / (RANGE_WEIGHT * pace + 1e-9), _LONGEST_STEP))

    return Curve(system, np.append(family.weights, [1.0] * (kind == "hopf")), longest, by_precision(*_TOLERANCE))


def follow(family: Family, starts: list[tuple[Special, float]]) -> tuple[list[tuple[str, np.ndarray]], bool]:
    """The distinct curves through points, each with its second coordinate, and whether all were finished."""
    curves: list[tuple[str, list[Node]]] = []
    complete = True
    for special, share in (start for start in starts if start[0].type != "branch"):
        curve = _curve(family, special.type)
        point = np.append(special.node.at, [share, *([np.log(special.frequency)] if special.frequency else [])])
        family.visit(Node(point, point))
        pieces = (piece for kind, nodes in curves if kind == special.type for piece in pairwise(nodes))
        if any(curve.passes(*piece, point) for piece in pieces):
            continue

        def room(node: Node, point: np.ndarray = point, hopf: bool = special.type == "hopf") -> float:
            # A Hopf curve ends on a fold as its frequency vanishes, and either may run into a branch point.
            has_died_out = (point - node.at)[: family.layout.optional].max() > _FAINT_POPULATION
            has_slowed = hopf and node.at[-1] < point[-1] - _FAINT_FREQUENCY
            return -1.0 if has_died_out or has_slowed else family.room(node)

        along_first, along_second = np.eye(point.size)[family.size : family.size + 2]
        start = curve.correct(point, along_second, _START_REACH) or curve.correct(point, along_first, _START_REACH)
        nodes, ends = curve.through(start, room, family.visit) if start else ([], {"lost"})
        complete &= "lost" not in ends
        curves += [(special.type, nodes)] * bool(nodes)
    return [(kind, np.array([node.at for node in nodes])) for kind, nodes in curves], complete
