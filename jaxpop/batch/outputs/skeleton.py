"""A skeleton of points that were searched in full, from which the rest of a sweep is continued.

A polynomial through an anchor and its like neighbours guesses the steady states of a point nearby. If the point turns
out to have just those kinds of state, it is trusted to have no others, provided that

- the anchor is far from a fold, compared with how much that distance changes between neighbours,
- no anchor around the point has more states, unless one more goes with an invader whose growth has changed sign, and
- nowhere has a pair of states appeared beside an anchor of that class with no warning from its distance to a fold.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.batch.parameters.points import Values

if TYPE_CHECKING:
    from scipy.spatial import KDTree

Coordinates = Float[np.ndarray, "point parameter"]
Coefficients = Float[np.ndarray, "anchor term slot*unknown"]
NO_STATE, UNKNOWN = -1, -2  # among the kinds of state: an empty slot, and the first slot of a point that failed
_QUANTILES = 4097  # a grid with no more values has its own ranks exactly
_DEGREES = {1: 3, 2: 3, 3: 2}  # of the polynomial, by the number of parameters. With more it is linear
_AUDITED = {2: 10, 3: 18}  # neighbours that an anchor is compared with, likewise. Otherwise four for each parameter
_FAR_FROM_A_FOLD = 3.0  # in the logarithm of the births' replacement
_WIDEST_GAP = 1 / 64  # between anchors, in any one parameter's ranks. A narrower band of other states can be missed
_FLAT = 1e-4  # a term that the neighbours determine less well than this, relatively, is left out
_REACH = 0.75  # how far from an anchor it is trusted, as a share of the way to its farthest neighbour


class Ranks(NamedTuple):
    """Gives each parameter's values their rank from 0 to 1, so that neither units nor spacing matter."""

    levels: dict[str, np.ndarray]

    @classmethod
    def of(cls, sample: Values) -> "Ranks":
        levels = {name: np.unique(values[np.isfinite(values)]) for name, values in sample.items()}
        shares = np.linspace(0, 1, _QUANTILES)
        rows = {name: np.unique(np.rint(shares * (own.size - 1)).astype(int)) for name, own in levels.items()}
        return cls({name: own[rows[name]] for name, own in levels.items() if own.size > 1})

    def __call__(self, values: Values) -> Coordinates:
        columns = [np.interp(values[name], own, np.linspace(0, 1, own.size)) for name, own in self.levels.items()]
        return np.nan_to_num(np.stack(columns or [0 * next(iter(values.values()))], 1))


def spread_out(coordinates: Coordinates, count: int) -> Int[np.ndarray, " anchor"]:
    """Rows that cover the rest evenly, corners and edges included: each is the farthest from those before it.

    Such rows line up, so a few more fill the gaps that they leave along each parameter. With few
    anchors the gaps may be wider, so that filling them costs little.
    """
    columns = np.ascontiguousarray(coordinates.T, np.float32)
    # The first row is the farthest from the centre. The offset keeps that distance out of all later choices.
    chosen, gaps = list[np.intp](), ((columns - 0.5) ** 2).sum(0) + 1e3
    while len(chosen) < count and gaps.max() > 0:
        chosen.append(gaps.argmax())
        np.minimum(gaps, ((columns - columns[:, chosen[-1], None]) ** 2).sum(0), out=gaps)
    reach, is_open = max(_WIDEST_GAP, 4 / count) / 2, np.ones(columns.shape, bool)
    for row in chosen:
        is_open &= abs(columns - columns[:, row, None]) > reach
    while is_open.any():
        chosen.append(is_open.sum(0).argmax())
        is_open &= abs(columns - columns[:, chosen[-1], None]) > reach
    return np.array(chosen)


class Anchors(NamedTuple):
    """States lie in their slots in an order that neighbours share."""

    at: Coordinates
    states: Float[np.ndarray, "point slot unknown"]
    kinds: Int[np.ndarray, "point slot"]
    invasible: Bool[np.ndarray, " point"]  # the empty world is
    invaders: Int[np.ndarray, " point"]  # how many could invade, over all states
    fold_margin: Float[np.ndarray, "point invasion"]

    @classmethod
    def of_numbers(cls, at: Coordinates, numbers: Float[np.ndarray, " point"]) -> "Anchors":
        """For a plain interpolation: each has one state of one unknown, unless its number is not finite."""
        is_known, none = np.isfinite(numbers)[:, None], np.zeros(numbers.size, int)
        states, kinds = np.where(is_known, numbers[:, None], 0)[..., None], np.where(is_known, 0, UNKNOWN)
        return cls(at, states, kinds, none > 0, none, np.full(kinds.shape, np.inf))


class Prediction(NamedTuple):
    trusted: Bool[np.ndarray, " point"]
    states: Float[np.ndarray, "point slot unknown"]
    kinds: Int[np.ndarray, "point slot"]
    invasible: Bool[np.ndarray, " point"]
    error: Float[np.ndarray, " point"]  # of the states, roughly


def _monomials(offsets: Float[np.ndarray, "parameter ..."]) -> Float[np.ndarray, "... term"]:
    terms: dict[tuple[int, ...], np.ndarray] = {(axis,): offset for axis, offset in enumerate(offsets)}
    for degree in range(2, _DEGREES.get(len(offsets), 1) + 1):
        for axes in combinations_with_replacement(range(len(offsets)), degree):
            terms[axes] = terms[axes[:-1]] * offsets[axes[-1]]
    return np.moveaxis(np.stack(list(terms.values())), 0, -1)


def _nearest(tree: "KDTree", at: Coordinates, count: int) -> Int[np.ndarray, "point neighbour"]:
    """That anchor first, and then so many more."""
    return tree.query(at, range(1, min(count + 1, tree.n) + 1))[1]


def _fit(anchors: Anchors, classes: Int[np.ndarray, " anchor"], tree: "KDTree") -> tuple[Coefficients, np.ndarray]:
    """The polynomials, by least squares, and the most by which each misses a neighbour."""
    count, width = anchors.at.shape
    neighbours = _nearest(tree, anchors.at, max(2 * _monomials(anchors.at[0]).size, 4 * width))
    alike, states = (classes[neighbours] == classes[:, None])[..., None], anchors.states.reshape(count, -1)
    offsets = np.moveaxis(anchors.at[neighbours] - anchors.at[:, None], -1, 0)
    units = _monomials(np.broadcast_to(abs(offsets).max((0, 2)) + 1e-9, (width, count)))[:, None]
    design, changes = alike * _monomials(offsets) / units, alike * (states[neighbours] - states[:, None])
    coefficients = np.linalg.pinv(design, rcond=_FLAT) @ changes
    misses = np.where(alike.all((1, 2)), abs(design @ coefficients - changes).max((1, 2)), np.inf)
    return coefficients / units.swapaxes(1, 2), misses


def _surprised(anchors: Anchors, around: Int[np.ndarray, "anchor neighbour"]) -> Int[np.ndarray, " some"]:
    """Anchors that see no fold coming, though one beside them has two more states, as at the edge of a narrow niche."""
    counts = (anchors.kinds >= 0).sum(1)
    sees_none = (anchors.fold_margin >= _FAR_FROM_A_FOLD).all(1) & (anchors.kinds[:, 0] != UNKNOWN)
    same_invaders = anchors.invaders[:, None] == anchors.invaders[around]
    return around[(counts[:, None] - counts[around] >= 2) & same_invaders & sees_none[around]]


@dataclass(frozen=True, eq=False)
class Skeleton:
    ranks: Ranks
    anchors: Anchors
    tree: "KDTree"
    classes: Int[np.ndarray, " anchor"]  # equal where two anchors have the same kinds of state
    sound: Bool[np.ndarray, " anchor"]  # it was solved, and is far from a fold
    interior: Bool[np.ndarray, " anchor"]  # all its neighbours are of its class
    coefficients: Coefficients
    misses: Float[np.ndarray, " anchor"]

    @classmethod
    def of(cls, ranks: Ranks, anchors: Anchors) -> "Skeleton":
        from scipy.spatial import KDTree

        width, tree = anchors.at.shape[1], KDTree(anchors.at)
        _, classes = np.unique(np.column_stack([anchors.kinds, anchors.invasible]), axis=0, return_inverse=True)
        classes = classes.ravel()  # NumPy 2.0.0 gives a column
        neighbours = _nearest(tree, anchors.at, _AUDITED.get(width, 4 * width))
        alike = (classes[neighbours] == classes[:, None])[..., None]
        margins = np.minimum(anchors.fold_margin, _FAR_FROM_A_FOLD)
        change = (alike * abs(margins[neighbours] - margins[:, None])).max(1)
        sound = (margins > _REACH * change).all(1) & (alike.sum((1, 2)) > width) & (anchors.kinds[:, 0] != UNKNOWN)
        sound &= ~np.isin(classes, classes[_surprised(anchors, neighbours[:, : 2 * width + 1])])
        return cls(ranks, anchors, tree, classes, sound, alike.all((1, 2)), *_fit(anchors, classes, tree))

    def nearest(self, varied: Values) -> Prediction:
        """From the nearest anchor."""
        at = self.ranks(varied)
        distance, anchor = self.tree.query(at)
        trusted = self.sound[anchor]
        if (rows := np.flatnonzero(trusted & ~self.interior[anchor])).size:
            trusted[rows] = self._none_richer(anchor[rows], self._around(at[rows]))
        is_anchor = (distance == 0) & (self.anchors.kinds[anchor, 0] != UNKNOWN)
        return self._predict(at, anchor, (trusted | is_anchor) & self._within_range(varied))

    def across(self, varied: Values) -> Prediction:
        """From the nearest anchor of another class, for the points that lie beyond a boundary."""
        at = self.ranks(varied)
        around = self._around(at)
        differs = self.classes[around] != self.classes[around[:, :1]]
        anchor = around[np.arange(len(at)), differs.argmax(1)]
        trusted = differs.any(1) & self.sound[anchor] & self._none_richer(anchor, around)
        return self._predict(at, anchor, trusted & self._within_range(varied))

    def _around(self, at: Coordinates) -> Int[np.ndarray, "point neighbour"]:
        return _nearest(self.tree, at, 2 * at.shape[1])

    def _none_richer(
        self, anchor: Int[np.ndarray, " point"], around: Int[np.ndarray, "point neighbour"]
    ) -> Bool[np.ndarray, " point"]:
        kinds, invaders, own = self.anchors.kinds, self.anchors.invaders, anchor[:, None]
        counts = (kinds >= 0).sum(1)
        more, by_invasion = counts[around] - counts[own], invaders[around] != invaders[own]
        explained = (self.classes[around] == self.classes[own]) | (more < 0) | ((more <= 1) & by_invasion)
        return (explained & (kinds[around, 0] != UNKNOWN)).all(1)

    def _predict(self, at: Coordinates, anchor: Int[np.ndarray, " point"], trusted: np.ndarray) -> Prediction:
        anchors = self.anchors
        terms = _monomials(np.ascontiguousarray((at - anchors.at.take(anchor, 0)).T))
        shift = np.einsum("pt,ptu->pu", terms, self.coefficients.take(anchor, 0))
        states = anchors.states.take(anchor, 0) + shift.reshape(len(at), *anchors.states.shape[1:])
        return Prediction(trusted, states, anchors.kinds[anchor], anchors.invasible[anchor], self.misses[anchor])

    def _within_range(self, varied: Values) -> Bool[np.ndarray, " point"]:
        """The ranks say nothing of a point that lies beyond the sample they were taken from."""
        inside = [(varied[name] >= own[0]) & (varied[name] <= own[-1]) for name, own in self.ranks.levels.items()]
        return np.all(inside, 0)
