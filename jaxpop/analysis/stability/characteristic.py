"""The characteristic function of a steady state, whose zeros are its characteristic roots.

A perturbation u exp(λ t) of the unknowns changes the population by the equations at the head of `linearisation`. These
are solved by variation of constants, panel by panel, and summed into the responses M(λ) u. The perturbation sustains
itself where det(Λ − M(λ)) = 0.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxpop.analysis.life.linear import Response
from jaxpop.analysis.lifetime.paths import RULE, cumulative, within_panels
from jaxpop.analysis.lifetime.unknowns import unknowns
from jaxpop.analysis.stability.linearisation import Linear, LinearStage, SumSlopes
from jaxpop.core.model import Model
from jaxpop.numerics.arrays import AnyArray, Either, array_library
from jaxpop.numerics.flow import Flow
from jaxpop.numerics.linear import determinant
from jaxpop.numerics.panels import sum_before
from jaxpop.numerics.phases import polar
from jaxpop.numerics.precision import by_precision

Roots = Complex[Either, "*root"]  # values of λ
Real = Float[Either, ""] | float


class Clock(NamedTuple):
    """Times along one stage."""

    within: Float[Either, "panel node"]  # since entering each panel
    panel: Float[Either, " panel"]
    since_birth: Float[Either, " panel+1"]  # at each panel's start, and at the end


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
        tracked = {name: each for name in model.stages if (each := linear.stages[name].tracked)}
        self.lives = Response(model, tracked, linear.direct) if tracked else None

    def responses(self, root: Roots) -> Complex[Either, "*root unknown unknown"]:
        if self.lives:
            return self.linear.direct + self.lives(root)
        total, leaving = self.linear.direct, dict[str, AnyArray]()
        for name in self.model.stages:
            stage, inflow = self.linear.stages[name], self.model.stages[name].inflow
            entry = leaving[inflow] if inflow in self.model.stages else stage.entry + 0 * root[..., None]
            part, leaving[name] = _through(self.flow, stage, self.clocks[name], root, entry)
            total = total + part
        return total

    def __call__(self, root: Roots, pole: Real = -1.0) -> Roots:
        """Scaled to tend to 1 far out, at the price of poles left of `pole`."""
        xp = self.flow.xp
        diagonal = xp.where(self.is_environment, root[..., None], 1)
        scale = xp.where(self.is_environment, root[..., None] - pole + abs(xp.diagonal(self.linear.direct)), 1)
        matrix = (diagonal[..., None] * np.eye(len(self.layout.names)) - self.responses(root)) / scale[..., None]
        return determinant(matrix) / self.lives.far_out if self.lives else determinant(matrix)

    def has_ranked_pool(self) -> Any:
        """Whether a hierarchy acts among individuals who have stopped growing, which is not linearised."""
        stages = [p for p in self.linear.stages.values() if p.ranks and p.pool is not None]
        return self.flow.xp.array([p.pool.inflow > 1e-7 * p.entering[0] for p in stages], bool).any()  # type: ignore[union-attr]

    def _halting(self, name: str, shift: Real) -> Float[Either, ""]:
        """The discount on reaching the size at which growth halts, or 0 if there is none."""
        xp, pool = self.flow.xp, self.linear.stages[name].pool
        assert pool is not None
        return (pool.contraction == 0) * xp.exp(xp.minimum(-shift * self.clocks[name].since_birth[-1], 600))

    def importance(self, shift: Real) -> dict[str, Float[Either, " panel"]]:
        """Each panel's largest share in any response, with the past discounted at the rate `shift`."""
        xp = self.flow.xp
        sizes = {
            name: abs(stage.sum_slopes.number).sum(-1)
            * xp.exp(xp.minimum(-shift * self.clocks[name].since_birth[:-1], 600))
            for name, stage in self.linear.stages.items()
        }
        whole: Any = 0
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
        importance, onward = self.importance(shift), dict[str, AnyArray]()
        for name in reversed(list(self.model.stages)):
            later = sum(onward[successor][0] for successor in self.model.successors(name))
            onward[name] = self.flow.xp.cumsum(importance[name][::-1])[::-1] + later
        return onward

    def delay(self, shift: Real) -> Float[Either, ""]:
        """An age that most of what matters comes before. The function turns no faster than exp(−λ delay)."""
        xp, shares = self.flow.xp, self.importance(shift)
        ages = {name: clock.since_birth[:-1] + clock.panel / 2 for name, clock in self.clocks.items()}
        whole: Any = sum(share.sum() for share in shares.values())
        cubes: Any = sum((xp.where(share > 1e-9, ages[name], 0) ** 3 * share).sum() for name, share in shares.items())
        return xp.where(cubes > 0, 1.2 * (cubes / xp.where(whole > 0, whole, 1)) ** (1 / 3), 1.0)

    def renewal_bound(self, shift: Real) -> Float[Either, ""]:
        """A frequency past which births no longer echo themselves: the total variation of the renewal kernel."""
        xp, variation = self.flow.xp, 0.0
        for name, stage in self.linear.stages.items():
            clock, row = self.clocks[name], self.layout.names.index(self.model.species_of(name))
            live = stage.duration > 0
            ages = clock.since_birth[:-1, None] + clock.within
            kernel = stage.sum_slopes.number[row] / xp.where(live, stage.duration * RULE.weights, 1) * stage.entry[row]
            kernel = (kernel * xp.exp(xp.minimum(-shift * ages, 600))).ravel()
            variation += abs(xp.diff(kernel, prepend=0, append=0)).sum()
            if (pool := stage.pool) is not None:
                variation += 2 * abs(pool.weight[row] * pool.inflow * stage.entry[row]) * self._halting(name, shift)
        return 1.2 * variation


def _recur(factors: AnyArray, terms: AnyArray) -> AnyArray:
    """y[j] = factors[j] y[j − 1] + terms[j] along the last axis: by a sum if that cannot overflow, or by doubling."""
    xp, reach = array_library(factors, terms), 1
    if xp is np and (abs(np.log(abs(products := np.cumprod(factors, -1)))) < by_precision(300, 30)).all():
        return products * np.cumsum(terms * (1 / products), -1)
    while reach < terms.shape[-1]:
        terms = xp.concatenate(
            [terms[..., :reach], terms[..., reach:] + factors[..., reach:] * terms[..., :-reach]], -1
        )
        factors = xp.concatenate([factors[..., :reach], factors[..., reach:] * factors[..., :-reach]], -1)
        reach *= 2
    return terms


def _through(
    flow: Flow, stage: LinearStage, clock: Clock, root: AnyArray, entry: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """A stage's part of the responses, and the relative change of its outflow, each by unknown."""
    xp = flow.xp
    rate = root[..., None, None]

    def delayed(rate: AnyArray, time: AnyArray, most: float = 600) -> AnyArray:
        return polar(xp.exp(xp.minimum(-rate.real * time, most)), -rate.imag * time)

    since = clock.since_birth - clock.since_birth[0]
    entering = entry[..., None] * delayed(rate, since)  # at each edge, from the change of the inflow alone
    number = lead = edge_lead = None
    if stage.speed is None and stage.loss is None:
        carried = delayed(rate[..., None], since[:-1, None] + clock.within)
        part, edge_number = _read(stage.sum_slopes.number, carried) * entry[..., None, :], entering[..., 1:]
    else:
        # A panel too long for this λ is one where nobody is left. It only has to stay finite.
        exponent = xp.minimum(rate.real[..., None] * clock.within, 10)
        turn = polar(xp.ones_like(exponent), rate.imag[..., None] * clock.within)
        rise, fall, across = (
            turn * xp.exp(exponent),
            turn.conj() * xp.exp(-exponent),
            1 / delayed(-rate, clock.panel, 10),
        )

        def driven(source: AnyArray, free: AnyArray) -> tuple[AnyArray, AnyArray]:
            """The solution of dy/dτ = −λ y + source, at the nodes and at each panel's far edge."""
            scaled = (source * stage.duration) * rise
            forced = _recur(across, across * _over_panels(scaled))
            edges = free + xp.concatenate([xp.zeros_like(forced[..., :1]), forced], -1)
            return (edges[..., :-1, None] + within_panels(scaled)) * fall, edges[..., 1:]

        def solve(below: dict[str, AnyArray]) -> tuple:
            speed, loss = stage.speed, 0 if stage.loss is None else stage.loss
            for hierarchy, rank in stage.ranks.items():
                speed = None if speed is None else speed + rank.speed * below[hierarchy]
                loss = loss + rank.loss * below[hierarchy]
            numbers = driven(-loss if speed is None else stage.mortality * speed - loss, entering)
            return *numbers, *((None, None) if speed is None else driven(speed, 0))

        like = entering[..., 1:, None] * fall if stage.ranks else None
        number, edge_number, lead, edge_lead = solve(_settle(flow, stage, solve, like))
        part = _read(stage.sum_slopes.number, number)

    sum_slopes, end_lead = stage.sum_slopes, 0 if edge_lead is None else edge_lead[..., -1]
    if lead is not None and edge_lead is not None:
        part = part + _read(sum_slopes.lead, lead) + _read(sum_slopes.edge_lead[..., None], edge_lead[..., None])
    if (pool := stage.pool) is not None:
        drift = (pool.inflow * pool.growth * end_lead + pool.growth_by * pool.number) / (
            rate[..., 0] + pool.mortality + pool.contraction
        )
        gain = pool.inflow * (edge_number[..., -1] - pool.mortality * end_lead) - pool.mortality_slope * drift
        gain = (gain - pool.mortality_by * pool.number) / (rate[..., 0] + pool.mortality)
        part = part + pool.weight[:, None] * gain[..., None, :] + pool.weight_slope[:, None] * drift[..., None, :]
    return part, edge_number[..., -1] + rate[..., 0] * end_lead


def _over_panels(values: AnyArray) -> AnyArray:
    return (values.reshape(-1, RULE.weights.size) @ RULE.weights).reshape(values.shape[:-1])


def _read(weights: AnyArray, values: AnyArray) -> AnyArray:
    """(sum, panel, node) against (..., unknown, panel, node), giving (..., sum, unknown)."""
    flat = values.reshape(*values.shape[:-2], -1)
    return (flat @ weights.reshape(len(weights), -1).T).swapaxes(-1, -2)


def _settle(flow: Flow, stage: LinearStage, solve: Any, like: AnyArray) -> dict[str, AnyArray]:
    """The change in how much of each hierarchy lies below each node, by Picard iteration."""
    xp = flow.xp

    def below(sum_slopes: SumSlopes, reweighted: AnyArray, crossing: AnyArray, solution: tuple) -> AnyArray:
        number, _, lead, edge_lead = solution
        own = sum_slopes.number[0] * number + reweighted
        if lead is None:
            return cumulative(own)
        jumps = sum_slopes.edge_lead[0] * edge_lead
        return cumulative(own + sum_slopes.lead[0] * lead) + (xp.cumsum(jumps, -1) - jumps)[..., None] - crossing * lead

    def again(state: tuple) -> tuple:
        old, _, count = state
        solution = solve(old)
        new = {name: below(*rank[:3], solution) for name, rank in stage.ranks.items()}
        sizes = [abs(new[h] - old[h]).max((-1, -2)) / (abs(new[h]).max((-1, -2)) + 1e-37) for h in new]
        return new, xp.nan_to_num(xp.stack(sizes)).max(), count + 1

    start = {name: xp.zeros_like(like) for name in stage.ranks}
    if not start:
        return start
    tolerance = by_precision(1e-10, 1e-5)
    return flow.loop(lambda state: (state[1] > tolerance) & (state[2] < 100), again, (start, xp.ones(()), 0))[0]
