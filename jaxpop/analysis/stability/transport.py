"""How a perturbation exp(λ t) travels through one stage, and what it adds to the responses.

The equations for the lead ξ and the log number η, at the head of `linearisation`, both have the form

    dy/dτ = −λ y + source,        y(τ) = exp(−λ τ) (y(0) + ∫ exp(λ s) source ds),

which is integrated panel by panel. Arrays of λ may have any shape. They come first, before (unknown, panel, node).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from jaxpop.analysis.lifetime.paths import RULE, cumulative, within_panels
from jaxpop.analysis.stability.linearisation import LinearStage, Pool, SumSlopes
from jaxpop.numerics.arrays import Either, array_library
from jaxpop.numerics.looping import Flow
from jaxpop.numerics.phases import polar
from jaxpop.numerics.precision import by_precision

Roots = Complex[Either, "*root"]  # values of λ
Waves = Complex[Either, "..."]  # by λ and unknown, and perhaps by panel or edge
Nodal = Inexact[Either, "*root unknown panel node"]
Times = Float[Either, "..."]
Placing = Float[np.ndarray, "solved unknown"]  # rows of the identity, for the unknowns that were solved for

LARGEST_EXPONENT, _LARGEST_IN_A_PANEL = 600.0, 10.0  # beyond which nobody is left, and a factor need only stay finite
_SAFE_EXPONENT = (300, 30)  # a product within so many e-folds of 1 can be divided by, in float64 and in float32
_PICARD_TOLERANCE, _MOST_SWEEPS = (1e-10, 1e-5), 100


class Felt(NamedTuple):
    """The unknowns that a stage's growth feels, and those that its growth or its mortality does."""

    by_growth: Int[np.ndarray, " some"]
    by_either: Int[np.ndarray, " some"]


class Clock(NamedTuple):
    """Times along one stage."""

    within: Float[Either, "panel node"]  # since entering each panel
    panel: Float[Either, " panel"]
    since_birth: Float[Either, " panel+1"]  # at each panel's start, and at the end


def _recurrence(factors: Waves) -> Callable[[Waves], Waves]:
    """From terms to y[j] = factors[j] y[j − 1] + terms[j], along the last axis: by a sum if that cannot overflow."""
    if array_library(factors) is np:
        products = np.cumprod(factors, -1)
        if (abs(np.log(abs(products))) < by_precision(*_SAFE_EXPONENT)).all():
            inverses = 1 / products
            return lambda terms: products * np.cumsum(terms * inverses, -1)
    return partial(_by_doubling, factors)


def _by_doubling(factors: Waves, terms: Waves) -> Waves:
    xp, reach = array_library(factors, terms), 1
    while reach < terms.shape[-1]:
        terms = xp.concatenate(
            [terms[..., :reach], terms[..., reach:] + factors[..., reach:] * terms[..., :-reach]], -1
        )
        factors = xp.concatenate([factors[..., :reach], factors[..., reach:] * factors[..., :-reach]], -1)
        reach *= 2
    return terms


def _delayed(rate: Waves, time: Times, most: float = LARGEST_EXPONENT) -> Waves:
    """exp(−rate time), kept finite."""
    xp = array_library(rate, time)
    return polar(xp.exp(xp.minimum(-rate.real * time, most)), -rate.imag * time)


class _Transport:
    """Solves dy/dτ = −λ y + source along a stage, by variation of constants."""

    def __init__(self, stage: LinearStage, clock: Clock, root: Roots) -> None:
        xp, rate = array_library(root, stage.duration), root[..., None, None]
        # The line along which roots are counted has one real part.
        is_upright = xp is np and (root.real == root.real.flat[:1]).all()
        real_part = root.real.flat[:1] if is_upright else rate.real[..., None]
        # A panel too long for this λ is one where nobody is left. It only has to stay finite.
        growth = xp.exp(xp.minimum(real_part * clock.within, _LARGEST_IN_A_PANEL))
        turn = polar(xp.ones_like(growth), rate.imag[..., None] * clock.within)
        self.rise, self.fall = turn * (growth * stage.duration), turn.conj() * (1 / growth)
        self.across = 1 / _delayed(-rate, clock.panel, _LARGEST_IN_A_PANEL)
        self.recur = _recurrence(self.across)

    def __call__(self, source: Nodal, free: Waves | float = 0) -> tuple[Nodal, Waves]:
        """y at the nodes and at each panel's far edge. `free` is the solution without a source, at every edge."""
        xp, scaled = array_library(self.rise), source * self.rise
        forced = self.recur(self.across * _over_panels(scaled))
        edges = free + xp.concatenate([xp.zeros_like(forced[..., :1]), forced], -1)
        return (edges[..., :-1, None] + within_panels(scaled)) * self.fall, edges[..., 1:]


class _Perturbation(NamedTuple):
    """η and ξ by unknown, at the nodes and at each panel's far edge. Without feedback on growth there is no ξ."""

    number: Nodal
    edge_number: Waves
    lead: Nodal | None
    edge_lead: Waves | None


class _Effect(NamedTuple):
    """What a perturbation does in one stage, by unknown: its part of the responses, and η and ξ at the stage's end."""

    part: Complex[Either, "*root sum unknown"]
    end_number: Complex[Either, "*root unknown"]
    end_lead: Complex[Either, "*root unknown"] | float


def through(
    flow: Flow, stage: LinearStage, clock: Clock, felt: Felt, root: Roots, entry: Waves
) -> tuple[Complex[Either, "*root sum unknown"], Complex[Either, "*root unknown"]]:
    """A stage's part of the responses, and the relative change of its outflow, each by unknown."""
    rate, since = root[..., None, None], clock.since_birth - clock.since_birth[0]
    delay = _delayed(rate, since)
    if stage.speed is None and stage.loss is None:
        effect = _of_inflow(stage, entry, delay, _delayed(rate[..., None], since[:-1, None] + clock.within))
    elif stage.ranks:
        effect = _under_hierarchy(flow, stage, _Transport(stage, clock, root), entry[..., None] * delay)
    else:
        transport = _Transport(stage, clock, root)
        inflow = _of_inflow(stage, entry, delay, delay[..., :-1, None] * transport.fall)
        rates = _of_rates(stage, transport, felt, entry.shape[-1])
        effect = _Effect(inflow.part + rates.part, inflow.end_number + rates.end_number, rates.end_lead)
    part = effect.part if stage.pool is None else effect.part + _of_pool(stage.pool, root[..., None], effect)
    return part, effect.end_number + root[..., None] * effect.end_lead


def _of_inflow(stage: LinearStage, entry: Waves, at_edges: Waves, at_nodes: Nodal) -> _Effect:
    """A change of the inflow is only delayed, by these factors."""
    return _Effect(_read(stage.sum_slopes.number, at_nodes) * entry[..., None, :], entry * at_edges[..., -1], 0)


def _of_rates(stage: LinearStage, transport: _Transport, felt: Felt, unknowns: int) -> _Effect:
    """What changes of growth and mortality add. It is solved only for the unknowns that they feel."""
    every = np.eye(unknowns)
    source = _number_source(stage, stage.speed, 0 if stage.loss is None else stage.loss)
    leads = (None, None) if stage.speed is None else transport(stage.speed[felt.by_growth])
    found = _Perturbation(*transport(source[felt.by_either]), *leads)
    return _effect(stage.sum_slopes, found, every[felt.by_either], every[felt.by_growth])


def _under_hierarchy(flow: Flow, stage: LinearStage, transport: _Transport, entering: Waves) -> _Effect:
    """Every unknown drives the stage, through those who are below."""

    def solve(below: dict[str, Nodal]) -> _Perturbation:
        speed, loss = stage.speed, 0 if stage.loss is None else stage.loss
        for hierarchy, rank in stage.ranks.items():
            speed = None if speed is None else speed + rank.speed * below[hierarchy]
            loss = loss + rank.loss * below[hierarchy]
        numbers = transport(_number_source(stage, speed, loss), entering)
        return _Perturbation(*numbers, *((None, None) if speed is None else transport(speed)))

    every = np.eye(entering.shape[-2])
    found = solve(_settle(flow, stage, solve, entering[..., 1:, None] * transport.fall))
    return _effect(stage.sum_slopes, found, every, every)


def _number_source(stage: LinearStage, speed: Nodal | None, loss: Nodal | int) -> Nodal:
    """The source of η, from the relative change of growth and the change of mortality."""
    return -loss if speed is None else stage.mortality * speed - loss  # type: ignore[return-value]


def _effect(slopes: SumSlopes, found: _Perturbation, of_number: Placing, of_lead: Placing) -> _Effect:
    part, end_number = _read(slopes.number, found.number) @ of_number, found.edge_number[..., -1] @ of_number
    if found.lead is None or found.edge_lead is None:
        return _Effect(part, end_number, 0)
    shifted = _read(slopes.lead, found.lead) + _read(slopes.edge_lead[..., None], found.edge_lead[..., None])
    return _Effect(part + shifted @ of_lead, end_number, found.edge_lead[..., -1] @ of_lead)


def _of_pool(pool: Pool, rate: Waves, arriving: _Effect) -> Complex[Either, "*root sum unknown"]:
    """Those who have stopped growing change in number, by `gain`, and their size drifts."""
    drift = pool.inflow * pool.growth * arriving.end_lead + pool.growth_by * pool.number
    drift = drift / (rate + pool.mortality + pool.contraction)
    gain = pool.inflow * (arriving.end_number - pool.mortality * arriving.end_lead) - pool.mortality_slope * drift
    gain = (gain - pool.mortality_by * pool.number) / (rate + pool.mortality)
    return pool.weight[:, None] * gain[..., None, :] + pool.weight_slope[:, None] * drift[..., None, :]


def _over_panels(values: Nodal) -> Waves:
    if array_library(values) is np:  # for one large product BLAS would wake its threads, which takes far longer
        return values @ RULE.weights
    return (values.reshape(-1, RULE.weights.size) @ RULE.weights).reshape(values.shape[:-1])


def _read(weights: Float[Either, "sum panel node"], values: Nodal) -> Complex[Either, "*root sum unknown"]:
    """(sum, panel, node) against (..., unknown, panel, node), giving (..., sum, unknown)."""
    flat = values.reshape(*values.shape[:-2], -1)
    return (flat @ weights.reshape(len(weights), -1).T).swapaxes(-1, -2)


def _settle(
    flow: Flow, stage: LinearStage, solve: Callable[[dict[str, Nodal]], _Perturbation], like: Nodal
) -> dict[str, Nodal]:
    """The change in how much of each hierarchy lies below each node, by Picard iteration."""
    xp = flow.xp

    def below(sum_slopes: SumSlopes, reweighted: Nodal, crossing: Nodal, solution: _Perturbation) -> Nodal:
        number, _, lead, edge_lead = solution
        own = sum_slopes.number[0] * number + reweighted
        if lead is None or edge_lead is None:
            return cumulative(own)
        jumps = sum_slopes.edge_lead[0] * edge_lead
        return cumulative(own + sum_slopes.lead[0] * lead) + (xp.cumsum(jumps, -1) - jumps)[..., None] - crossing * lead

    def again(state: tuple) -> tuple:
        old, _, count = state
        solution = solve(old)
        new = {name: below(*rank[:3], solution) for name, rank in stage.ranks.items()}
        sizes = [abs(new[h] - old[h]).max((-1, -2)) / (abs(new[h]).max((-1, -2)) + 1e-37) for h in new]
        return new, xp.nan_to_num(xp.stack(sizes)).max(), count + 1

    first = {name: xp.zeros_like(like) for name in stage.ranks}, xp.ones(()), 0
    tolerance = by_precision(*_PICARD_TOLERANCE)
    settled, _, _ = flow.loop(lambda state: (state[1] > tolerance) & (state[2] < _MOST_SWEEPS), again, first)
    return settled
