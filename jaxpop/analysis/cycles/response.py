"""How the cohorts of one lap respond to small changes, assembled from the kernels' derivatives by the chain rule.

With x the cohorts' state at the start of a lap and v the unknowns that they feel, the state at its end changes by
(onward δx + moved δv), and what they add to the integrals and pulses by (inherited δx + direct δv).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpop.analysis.cycles.cuts import COHORTS
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.cycles.orbit import Orbit
from jaxpop.analysis.cycles.ranks import Ranks, younger
from jaxpop.analysis.periodic.nodes import NODES

Changes = Float[np.ndarray, "state column"]  # a state runs over the lanes, and in each over the rows that vary
_LAST_TERM = 1e-7  # the share of its sum at which the series for the ranks is cut off


class Lap(NamedTuple):
    onward: Float[np.ndarray, "block state state"]  # a block for each lane, or one for all if a hierarchy joins them
    moved: Float[np.ndarray, "state input"]
    inherited: Float[np.ndarray, "lived state"]
    direct: Float[np.ndarray, "lived input"]
    start: Float[np.ndarray, "row lane"]  # the state itself


def inputs_of(orbit: Orbit, ranks: Ranks) -> tuple[Int[np.ndarray, " input"], Int[np.ndarray, " input"]]:
    """The unknowns that cohorts feel. After them come these sums of the earlier laps, for the hierarchies."""
    shape, layout = shape_of(orbit.model), orbit.layout
    felt = [shape.values.index(name) for name in shape.felt if name in shape.values]
    unknowns = np.append(layout.series[felt], layout.before.T)
    return unknowns, np.append(layout.series[ranks.integrals], layout.before[ranks.integrals].T)


def _over_lanes(
    slopes: Float[np.ndarray, "lane sum row"], changes: Float[np.ndarray, "lane row column"]
) -> Float[np.ndarray, "sum column"]:
    return slopes.swapaxes(0, 1).reshape(slopes.shape[1], -1) @ changes.reshape(slopes[:, 0].size, -1)


class LapBuilder:
    """Accumulates a `Lap`, span by span and event by event. Its columns are the inputs, then the starting state."""

    def __init__(self, orbit: Orbit, ranks: Ranks, start: Float[np.ndarray, "row lane"]) -> None:
        self.orbit, self.ranks, self.start, self.shape = orbit, ranks, start, shape_of(orbit.model)
        layout, lanes, width = orbit.layout, start.shape[1], len(self.shape.varying)
        unknowns, earlier = inputs_of(orbit, ranks)
        self.joined, self.inputs = bool(ranks.integrals), unknowns.size + earlier.size
        self.first_event, self.first_rank = unknowns.size - layout.before.size, unknowns.size
        # Without a hierarchy a lane's state moves no other's, so all lanes share the columns for their own states.
        self.own = (
            np.eye(lanes * width).reshape(lanes, width, -1) if self.joined else np.tile(np.eye(width), (lanes, 1, 1))
        )
        self.changes = np.concatenate([np.zeros((lanes, width, self.inputs)), self.own], 2)
        self.moments = np.zeros((layout.integrals, orbit.grid.spans, NODES, self.inputs + lanes * width))
        self.sums = np.zeros((layout.lived, self.inputs + lanes * width))

    def _split(
        self, slopes: Float[np.ndarray, "lane output input"]
    ) -> tuple[Float[np.ndarray, "lane output input"], ...]:
        """Those of the state and of the sums, by the state and by the other inputs."""
        width = len(self.shape.varying)
        state, sums = slopes[:, self.shape.varying], slopes[:, self.shape.rows :]
        return state[..., :width], state[..., width:], sums[..., :width], sums[..., width:]

    def _summed(self, by_state: Float[np.ndarray, "lane sum row"]) -> Float[np.ndarray, "sum column"]:
        shared = self.changes if self.joined else self.changes[..., : self.inputs]
        sums = _over_lanes(by_state, shared)
        if self.joined:
            return sums
        own = (by_state @ self.changes[..., self.inputs :]).transpose(1, 0, 2)
        return np.concatenate([sums, own.reshape(len(sums), -1)], 1)

    def _advance(self, by_state: Float[np.ndarray, "lane row row"]) -> None:
        self.changes = by_state * self.changes if by_state.shape[1] == 1 else by_state @ self.changes

    def event(self, index: int, made: Int[np.ndarray, " sum"], slopes: Float[np.ndarray, "lane output input"]) -> None:
        state_by_state, state_by_felt, sums_by_state, sums_by_felt = self._split(slopes)
        count, ranked = len(self.shape.values), self.ranks.integrals
        columns = slice(self.first_event + index * count, self.first_event + (index + 1) * count)
        self.sums[made] = self._summed(sums_by_state)
        self.sums[made, columns] += sums_by_felt[..., :count].sum(0)
        if ranked:
            own = sums_by_state[:, ranked] @ self.changes
            own[..., columns] += sums_by_felt[:, ranked, :count]
            below = younger(own.swapaxes(0, 1)).swapaxes(0, 1)
            earlier = self.first_rank + len(ranked) * (self.orbit.grid.splines.size + index)
            below[..., earlier : earlier + len(ranked)] += np.eye(len(ranked))
            self.sums[made] += np.tensordot(sums_by_felt[..., count:], below, ([0, 2], [0, 1]))
        self._advance(state_by_state)
        self.changes[..., columns] += state_by_felt[..., :count]
        if ranked:
            self.changes += state_by_felt[..., count:] @ below

    def span(self, index: int, slopes: Float[np.ndarray, "lane output input"], born_in: int | None) -> None:
        splines, common = self.orbit.grid.splines, len(self.shape.felt) - len(self.ranks.integrals)
        local, basis = splines.local(index)
        firsts = [
            *(splines.size * np.arange(common)),
            *(self.first_rank + splines.size * np.arange(len(self.ranks.integrals))),
        ]
        columns = (np.array(firsts, int)[:, None] + np.arange(local.start, local.stop)).ravel()
        to_nodes = np.kron(np.eye(len(firsts)), basis)
        if self.joined:
            sums = self._ranked_span(slopes, columns, to_nodes, born_in)
        else:
            state_by_state, state_by_felt, sums_by_state, sums_by_felt = self._split(slopes)
            sums = self._summed(sums_by_state)
            sums[:, columns] += sums_by_felt.sum(0) @ to_nodes
            self._advance(state_by_state)
            self.changes[..., columns] += state_by_felt @ to_nodes
        self.moments[:, index] = sums.reshape(-1, NODES, sums.shape[1])

    def _ranked_span(
        self,
        slopes: Float[np.ndarray, "lane output input"],
        columns: Int[np.ndarray, " spline"],
        to_nodes: Float[np.ndarray, "node spline"],
        born_in: int | None,
    ) -> Float[np.ndarray, "sum column"]:
        """Where a hierarchy joins the lanes. Only the living matter, and the columns that have reached them."""
        sums = np.zeros((slopes.shape[1] - self.shape.rows, self.changes.shape[2]))
        if not (alive := np.flatnonzero(self._split(slopes)[2].any((1, 2))) // COHORTS).size:
            return sums
        lanes = slice(COHORTS * alive[0], COHORTS * (alive[-1] + 1))
        state_by_state, state_by_felt, sums_by_state, sums_by_felt = self._split(slopes[lanes])
        reached = np.union1d(np.flatnonzero(self.changes[lanes].any((0, 1))), columns)
        changes, felt = self.changes[lanes][..., reached], np.searchsorted(reached, columns)
        rows = (NODES * np.array(self.ranks.integrals)[:, None] + np.arange(NODES)).ravel()
        ranked = slice(-rows.size, None)
        own = sums_by_state[:, rows] @ changes
        own[..., felt] += sums_by_felt[:, rows] @ to_nodes
        below = self._below(own, sums_by_felt[:, rows, ranked], born_in - alive[0] if born_in in alive else None)
        sums[:, reached] = _over_lanes(sums_by_state, changes) + _over_lanes(sums_by_felt[..., ranked], below)
        sums[:, columns] += sums_by_felt.sum(0) @ to_nodes
        changes = state_by_state @ changes
        changes[..., felt] += state_by_felt @ to_nodes
        if self.shape.ranks_act:
            changes += state_by_felt[..., ranked] @ below
        self.changes[lanes][..., reached] = changes
        return sums

    def _below(
        self,
        moments: Float[np.ndarray, "lane mode column"],
        by_below: Float[np.ndarray, "lane mode node"],
        born_in: int | None,
    ) -> Float[np.ndarray, "lane node column"]:
        """The changes of what lies below each lane, given those of its moments at a fixed rank."""
        below, change = np.zeros_like(moments), moments
        while True:  # the series of a Volterra equation, which converges
            by_mode = change.transpose(1, 0, 2).reshape(-1, NODES, *change.shape[::2])
            further = self.ranks.within_lap(by_mode, born_in).reshape(-1, *change.shape[::2]).transpose(1, 0, 2)
            below += further
            if not by_below.any() or not (abs(further).max((0, 1)) > _LAST_TERM * abs(below).max((0, 1))).any():
                return below
            change = by_below @ further

    def finish(self) -> Lap:
        layout, splines, inputs = self.orbit.layout, self.orbit.grid.splines, self.inputs
        moments = self.moments.reshape(layout.integrals, splines.spans * NODES, -1)
        self.sums[layout.series[: layout.integrals]] = self.orbit.from_moments(moments)
        states = self.own[..., 0].size
        onward = self.changes[..., inputs:]
        moved = self.changes[..., :inputs].reshape(states, inputs)
        onward = onward.reshape(1, states, states) if self.joined else onward.copy()
        return Lap(onward, moved, self.sums[:, inputs:], self.sums[:, :inputs], self.start)


class Response:
    """The laps together. `born` gives the changes of the newborns' states from those of the unknowns."""

    def __init__(self, orbit: Orbit, laps: list[Lap], born: Float[np.ndarray, "state lived"]) -> None:
        self.laps, self.born = laps, born
        self._felt, self._ranked = inputs_of(orbit, Ranks(orbit, 0))

    def __call__(
        self, unknowns: Float[np.ndarray, "lived column"], older: Sequence[Changes] | None = None
    ) -> tuple[Float[np.ndarray, "lived column"], list[Changes]]:
        """The changes of the sums, and of the states at the end of each lap.

        `older` holds the changes with which the laps after the first begin. Without it each goes on from the last.
        """
        sums, ends, felt = np.zeros_like(unknowns), [], unknowns[self._felt]
        state = self.born @ unknowns
        for index, lap in enumerate(self.laps):
            state = older[index - 1] if older is not None and index else state
            inputs = np.concatenate([felt, sums[self._ranked]])
            sums += lap.inherited @ state + lap.direct @ inputs
            blocks = state.reshape(len(lap.onward), -1, state.shape[1])
            state = (lap.onward @ blocks).reshape(state.shape) + lap.moved @ inputs
            ends.append(state if older is not None else state[:0])
        return sums, ends
