"""The characteristic function of a steady state, whose zeros are its characteristic roots.

A perturbation u exp(λ t) of the unknowns changes the population by the equations at the head of `linearisation`. These
are solved in `transport`, and summed into the responses M(λ) u. The perturbation sustains
itself where det(Λ − M(λ)) = 0.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxpop.analysis.life.linear import Response
from jaxpop.analysis.lifetime.paths import RULE
from jaxpop.analysis.lifetime.unknowns import unknowns
from jaxpop.analysis.stability.linearisation import Linear
from jaxpop.analysis.stability.transport import LARGEST_EXPONENT, Clock, Felt, Roots, Times, Waves, through
from jaxpop.core.model import Model
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.linear import determinant
from jaxpop.numerics.looping import Flow
from jaxpop.numerics.panels import sum_before

Real = Float[Either, ""] | float
_NODES_AT_ONCE = 16384  # over all values of λ, so that NumPy's arrays fit the cache
_LEAST_POOL = 1e-7  # a pool that a smaller share of a stage reaches is ignored
_LEAST_SHARE = 1e-9  # a panel that matters less sets no delay, however old it is
_MARGIN = 1.2  # on the delay and on the renewal bound. More is safer, and lengthens each count
_LEAST_AT_ONCE = 16  # values of λ, however many nodes each has


class Characteristic:
    """det(Λ − M(λ)), where M gives the responses to the unknowns and Λ is λ for the environment and 1 otherwise.

    Arrays of λ may have any shape. They come first in every array, before (unknown, panel, node).
    """

    def __init__(self, flow: Flow, model: Model, linear: Linear) -> None:
        self.flow, self.model, self.linear, self.layout = flow, model, linear, unknowns(model)
        self.is_environment = np.isin(self.layout.names, list(model.environment))
        self.clocks: dict[str, Clock] = {}
        for name, stage in model.stages.items():
            duration = linear.stages[name].duration
            panel = duration @ RULE.weights
            entered = self.clocks[stage.inflow].since_birth[-1] if stage.inflow in self.clocks else 0
            self.clocks[name] = Clock(duration @ RULE.integral.T, panel, entered + sum_before(flow.xp.append(panel, 0)))
        self.felt = {name: self._felt(name) for name in model.stages}
        tracked = {name: each for name in model.stages if (each := linear.stages[name].tracked)}
        self.lives = Response(model, tracked, linear.direct) if tracked else None

    def _felt(self, name: str) -> Felt:
        stage, names = self.model.stages[name], self.layout.names
        reads = self.model.reads(stage.growth), self.model.reads(stage.growth, stage.mortality)
        return Felt(*(np.flatnonzero([unknown in own for unknown in names]) for own in reads))

    def responses(self, root: Roots) -> Complex[Either, "*root unknown unknown"]:
        if self.lives:
            return self.linear.direct + self.lives(root)
        total, leaving = self.linear.direct, dict[str, Waves]()
        for name in self.model.stages:
            stage, inflow = self.linear.stages[name], self.model.stages[name].inflow
            entry = leaving[inflow] if inflow in self.model.stages else stage.entry + 0 * root[..., None]
            part, leaving[name] = through(self.flow, stage, self.clocks[name], self.felt[name], root, entry)
            total = total + part
        return total

    def __call__(self, root: Roots, pole: Real = -1.0) -> Roots:
        """Scaled to tend to 1 far out, at the price of poles left of `pole`."""
        xp, nodes = self.flow.xp, max(clock.within.size for clock in self.clocks.values())
        if xp is np and not self.lives and root.size > (most := max(_NODES_AT_ONCE // nodes, _LEAST_AT_ONCE)):
            parts = np.array_split(root.ravel(), -(-root.size // most))
            return np.concatenate([self(part, pole) for part in parts]).reshape(root.shape)
        diagonal = xp.where(self.is_environment, root[..., None], 1)
        scale = xp.where(self.is_environment, root[..., None] - pole + abs(xp.diagonal(self.linear.direct)), 1)
        matrix = (diagonal[..., None] * np.eye(len(self.layout.names)) - self.responses(root)) / scale[..., None]
        return determinant(matrix) / self.lives.far_out if self.lives else determinant(matrix)

    def has_ranked_pool(self) -> Bool[Either, ""]:
        """Whether a hierarchy acts among individuals who have stopped growing, which is not linearised."""
        stages = [p for p in self.linear.stages.values() if p.ranks and p.pool is not None]
        return self.flow.xp.array([p.pool.inflow > _LEAST_POOL * p.entering[0] for p in stages], bool).any()  # type: ignore[union-attr]

    def _halting(self, name: str, shift: Real) -> Float[Either, ""]:
        """The discount on reaching the size at which growth halts, or 0 if there is none."""
        xp, pool = self.flow.xp, self.linear.stages[name].pool
        assert pool is not None
        return (pool.contraction == 0) * xp.exp(
            xp.minimum(-shift * self.clocks[name].since_birth[-1], LARGEST_EXPONENT)
        )

    def importance(self, shift: Real) -> dict[str, Float[Either, " panel"]]:
        """Each panel's largest share in any response, with the past discounted at the rate `shift`."""
        xp = self.flow.xp
        sizes = {
            name: abs(stage.sum_slopes.number).sum(-1)
            * xp.exp(xp.minimum(-shift * self.clocks[name].since_birth[:-1], LARGEST_EXPONENT))
            for name, stage in self.linear.stages.items()
        }
        whole: Float[Either, " response"] = 0
        for name, stage in self.linear.stages.items():
            if (pool := stage.pool) is not None:
                pooled, last = abs(pool.weight * pool.number), np.arange(stage.duration.shape[0])[::-1] == 0
                # Where growth fades the pool only continues the path. Where it halts, arriving there is an event.
                sizes[name] += pooled[:, None] * last * self._halting(name, shift)
                whole += xp.where((shift > 0) | (pool.contraction == 0), 0, pooled)
            whole += sizes[name].sum(-1)
        return {name: (size / xp.where(whole > 0, whole, 1)[:, None]).max(0) for name, size in sizes.items()}

    def onward_importance(self, shift: Real) -> dict[str, Float[Either, " panel"]]:
        """The `importance` of each panel and of all that its individuals go on to."""
        importance, onward = self.importance(shift), dict[str, Times]()
        for name in reversed(list(self.model.stages)):
            later = sum(onward[successor][0] for successor in self.model.successors(name))
            onward[name] = self.flow.xp.cumsum(importance[name][::-1])[::-1] + later
        return onward

    def delay(self, shift: Real) -> Float[Either, ""]:
        """An age that most of what matters comes before. The function turns no faster than exp(−λ delay)."""
        xp, shares = self.flow.xp, self.importance(shift)
        ages = {name: clock.since_birth[:-1] + clock.panel / 2 for name, clock in self.clocks.items()}
        whole: Float[Either, ""] = sum(share.sum() for share in shares.values())
        cubes: Float[Either, ""] = sum(
            (xp.where(share > _LEAST_SHARE, ages[name], 0) ** 3 * share).sum() for name, share in shares.items()
        )
        return xp.where(cubes > 0, _MARGIN * (cubes / xp.where(whole > 0, whole, 1)) ** (1 / 3), 1.0)

    def renewal_bound(self, shift: Real) -> Float[Either, ""]:
        """A frequency past which births no longer echo themselves: the total variation of the renewal kernel."""
        xp, variation = self.flow.xp, 0.0
        for name, stage in self.linear.stages.items():
            clock, row = self.clocks[name], self.layout.names.index(self.model.species_of(name))
            live = stage.duration > 0
            ages = clock.since_birth[:-1, None] + clock.within
            kernel = stage.sum_slopes.number[row] / xp.where(live, stage.duration * RULE.weights, 1) * stage.entry[row]
            kernel = (kernel * xp.exp(xp.minimum(-shift * ages, LARGEST_EXPONENT))).ravel()
            variation += abs(xp.diff(kernel, prepend=0, append=0)).sum()
            if (pool := stage.pool) is not None:
                variation += 2 * abs(pool.weight[row] * pool.inflow * stage.entry[row]) * self._halting(name, shift)
        return _MARGIN * variation
