"""Refines a mesh until the characteristic function on it follows the frequencies that a count of roots needs.

A panel is halved while exp(−λ τ) turns through more than a few radians across it.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.lifetime.paths import Meshes
from jaxpop.analysis.stability.characteristic import Characteristic
from jaxpop.analysis.stability.linearisation import Linear, LinearStage, Rank, SumSlopes, linearise
from jaxpop.analysis.stability.winding import LEAST_TURNING, Count, count_roots
from jaxpop.core.geometry import untie
from jaxpop.core.model import Model, Params
from jaxpop.numerics import panels
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.flow import HOST

_CAPACITIES = (96, 512, 8192)  # panels
MOST_PANELS = _CAPACITIES[1] // 2  # as a rule, so that the mesh can still be halved
_BLOCK = 24  # frequencies that are evaluated at once
_NEGLIGIBLE = 1e-11  # a panel's share in every response, below which it need not follow any frequency
_GAUSS_ORDER = 16  # of a panel's error in the radians that it spans
_MOST_TURNING = 1e5  # radians of exp(−λ delay), beyond which roots are not counted
_HEADROOM, _FREQUENCY_GROWTH = 1.5, 1.7  # how far a count may run past its mesh's frequency, and how that then grows
_NEAR_POLE = 0.98  # of the pool's mortality, at minus which the function has a pole
_MOST_AMPLIFICATION = 20  # e-folds by which a mode may outgrow survival, before the cut end of a life would show


def linearised(static: tuple[Model, bool], params: Params, state: Float[Either, " unknown"], meshes: Meshes) -> Linear:
    model, stalls = static
    return linearise(model, untie(model, params), state, meshes, stalls)


def _without_spare(stage: LinearStage, spare: int) -> LinearStage:
    def nodes(values: Float[np.ndarray, "... panel node"] | None) -> Float[np.ndarray, "... kept node"] | None:
        return None if values is None else values[..., spare:, :]

    def sum_slopes(old: SumSlopes) -> SumSlopes:
        return SumSlopes(old.number[:, spare:], old.lead[:, spare:], old.edge_lead[:, spare:])

    ranks = {name: Rank(sum_slopes(rank.sum_slopes), *map(nodes, rank[1:])) for name, rank in stage.ranks.items()}  # type: ignore[arg-type]
    trimmed: dict = {name: nodes(getattr(stage, name)) for name in ("duration", "mortality", "speed", "loss")}
    stage = stage._replace(tracked=stage.tracked and stage.tracked.from_panel(spare))
    return stage._replace(
        entering=stage.entering[spare:], sum_slopes=sum_slopes(stage.sum_slopes), ranks=ranks, **trimmed
    )


def _weighted_durations(function: Characteristic, shift: float) -> dict[str, Float[np.ndarray, " panel"]]:
    """The time across each panel, shortened where few are left, who need to be followed less accurately."""
    return {
        name: np.where(matters > _NEGLIGIBLE, function.clocks[name].panel * matters ** (1 / _GAUSS_ORDER), 0)
        for name, matters in function.onward_importance(shift).items()
    }


class Resolved:
    """The characteristic function of a steady state, on a mesh that grows with the frequencies asked of it."""

    def __init__(
        self,
        model: Model,
        params: Params,
        state: Float[Either, " unknown"],
        meshes: Meshes,
        stalls: bool,
        phase: float = 4.0,
        near_axis: bool = False,
    ) -> None:
        # Each size of mesh is traced anew, so a small one pays only where it will mostly be enough.
        self._capacities = _CAPACITIES if near_axis and not model.tracks_individuals else _CAPACITIES[1:]
        self.phase = phase  # the most radians that a panel may span
        self.model, self.params, self.state, self.stalls = model, params, np.asarray(state), stalls
        self.meshes = {name: panels.trim(marks) for name, marks in meshes.items()}
        self.function = self.on(self.meshes)

    def on(self, meshes: dict[str, np.ndarray]) -> Characteristic:
        size = min(size for size in self._capacities if size >= max(marks.size for marks in meshes.values()))
        padded = {name: np.append(np.zeros(size - marks.size), marks) for name, marks in meshes.items()}
        linear = HOST.call(linearised, (self.model, self.stalls), self.params, self.state, padded)
        stages = {name: _without_spare(linear.stages[name], size - marks.size) for name, marks in meshes.items()}
        return Characteristic(HOST, self.model, linear._replace(stages=stages))

    def halved(self) -> Characteristic:
        return self.on({name: panels.cut(marks) for name, marks in self.meshes.items()})  # type: ignore[arg-type, misc]

    def resolve(self, shift: float, frequency: float, most: int) -> bool:
        """Split the panels that matter until they follow a frequency, unless that takes too many."""
        meshes, function = self.meshes, self.function
        while True:
            finer = {}
            for name, durations in _weighted_durations(function, shift).items():
                is_long = abs(shift + 1j * frequency) * durations > self.phase
                middles = (meshes[name][:-1] + meshes[name][1:]) / 2
                finer[name] = np.sort(np.append(meshes[name], middles[is_long]))
            if all(finer[name].size == marks.size for name, marks in meshes.items()):
                self.meshes, self.function = meshes, function
                return True
            if max(marks.size for marks in finer.values()) > most:
                return False
            meshes, function = finer, self.on(finer)

    def _highest_followed(self, shift: float) -> float:
        """The frequency up to which `resolve` would leave the mesh as it is."""
        longest = max(each.max() for each in _weighted_durations(self.function, shift).values())
        return float(np.sqrt(max((self.phase / longest) ** 2 - shift**2, 0))) if longest > 0 else 0.0

    def count(
        self, shift: float, most: int = MOST_PANELS, highest: float = np.inf, known: Sequence[float] = ()
    ) -> Count | None:
        """The roots right of a line, or None if there are too many frequencies to follow."""
        frequency = float(max(self.function.renewal_bound(shift), LEAST_TURNING / self.function.delay(shift)))
        while frequency < highest and self.resolve(shift, frequency, most):
            frequency = max(frequency, min(self._highest_followed(shift), highest))
            count = count_roots(self.function, shift, _BLOCK, highest=_HEADROOM * frequency, known=known)
            if count.resolved:
                return count
            if np.isnan(count.clearance) or frequency * self.function.delay(shift) > _MOST_TURNING:
                break
            frequency *= _FREQUENCY_GROWTH
        return None

    def count_unstable(self) -> Count | None:
        """The growth rate of an absent predator or disease is a root, and may be far faster than anything else."""
        if not self.floor() < 0:
            return None
        function = self.function
        rates = np.diagonal(function.linear.direct)[function.is_environment & function.layout.missing(self.state)]
        return self.count(0.0, _CAPACITIES[-1] // 2, known=rates[rates * function.delay(0.0) > LEAST_TURNING].tolist())

    def floor(self) -> float:
        """Left of this the function means nothing: the long-lived die out more slowly than such a mode would."""
        floor = np.inf if self.function.has_ranked_pool() else -np.inf
        for name, stage in self.function.linear.stages.items():
            if stage.pool is not None and stage.pool.inflow > 0:
                floor = max(floor, -_NEAR_POLE * float(stage.pool.mortality))
            elif stage.tracked.is_outlived if stage.tracked else name in self.model.unbounded:
                ages, hazard = self.function.clocks[name].since_birth, np.log(stage.entering[0] / stage.entering)
                limits = ((_MOST_AMPLIFICATION - hazard) / ages)[1:][np.isfinite(hazard[1:])]
                floor = max(floor, float(np.min(limits, initial=np.inf)))
        return floor
