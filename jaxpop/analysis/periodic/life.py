"""Cohorts followed along their characteristics across one span of time, in surroundings that are given.

A cohort's traits y (its age or size, then its states) and its number n obey y' = f(y, t) and n' = −μ(y, t) n.
Each step is Gauss collocation, solved by Picard iteration, and ends where the cohort meets a threshold. What a cohort
adds to an integral is returned as Legendre moments over the span. Unlike values at fixed times, those change smoothly
as a threshold moves past, so they have exact derivatives.

Time is measured in shares of the span, from 0 to 1, so that a span of no width has derivatives too.
"""

import ast
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import accumulate, repeat
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate, from_tree
from jaxpop.core.scope import Individuals, Scope
from jaxpop.core.thresholds import Sides
from jaxpop.numerics.gauss import gauss
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import stored

NODES = 6
RULE = gauss(NODES)
_POINTS = np.append(RULE.nodes, 1.0)[:, None]  # of a step: its nodes and its end
_INTEGRAL = np.vstack([RULE.integral, RULE.weights])  # from the start of a step to each of those points
_LEGENDRE = (RULE.powers @ np.linalg.inv(RULE.modes))[::-1].T  # each polynomial's coefficients, by rising power

_SWEEPS = 9  # of Picard's iteration. Each gains one order
_STIFFEST = 0.8  # the largest step, in units of a trait's relaxation time, at which so many sweeps settle derivatives
_MOST_STEPS = 400  # in one span. A cohort that needs more is stiff, or chatters at a threshold
_KINKS_LOCATED = 12  # steps in a span. After them a kink is left to the error control, lest rounding make it chatter
_GONE = 1e-30  # a cohort is dropped once no more than this share survives a span

Lanes = Float[Array, " lane"]


class Cohorts(NamedTuple):
    """Those of one stage. A lane holds one birth cohort, and is empty while that is in another stage."""

    number: Lanes
    traits: Float[Array, "trait lane"]
    present: Bool[Array, " lane"]


Population = dict[str, Cohorts]


@dataclass(frozen=True)
class Span:
    """A stretch of time on which the rates are smooth in time."""

    model: Model
    params: Params
    start: Float[Array, ""]
    width: Float[Array, ""]
    # The integrals and environment variables at some shares of the span. For a hierarchy, the part below.
    surroundings: Callable[[Float[Array, "... lane"]], Params]
    tolerance: Float[Array, ""] | float  # for the highest Legendre mode in a step. Errors are some thousand times less
    discount: Float[Array, ""] | float = 0.0  # added to mortality

    def individuals(self, stage: str, share: Float[Array, "... lane"], traits: Array) -> Individuals:
        inset = by_precision(1e-10, 1e-5)  # a rate may jump at either end
        time = self.start + self.width * (inset + (1 - 2 * inset) * share)
        return individuals(self.model, self.params | self.surroundings(share) | {"t": time}, stage, traits)


def individuals(model: Model, given: Params, stage: str, traits: Float[Array, "trait ..."]) -> Individuals:
    scope = Scope(model, {name: value for name, value in given.items() if name not in model.hierarchies})
    felt = {name: scope.hierarchy(name, given[name]) for name in model.hierarchies if name in given}
    states = dict(zip(model.stages[stage].states, traits[1:], strict=True))
    return scope.at(stage, traits[0], felt, states=states, sides=Sides(_without_mod(model), {}))


@lru_cache(maxsize=64)
def _without_mod(model: Model) -> dict[Rate, Rate]:
    """The formulas with mod(x, y) as x − y floor(x / y). XLA vectorises only the second, and no node is on a jump."""

    class Rewriter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            match node := self.generic_visit(node):
                case ast.Call(func=ast.Name(id="mod"), args=[x, y]) | ast.BinOp(x, ast.Mod(), y):
                    turns = ast.Call(ast.Name("floor"), [ast.BinOp(x, ast.Div(), y)], [])
                    return ast.BinOp(x, ast.Sub(), ast.BinOp(y, ast.Mult(), turns))
            return node

    formulas = [rate for rate in model.every_rate() if rate.tree and "t" in rate.names and "floor" not in rate.tables]
    return {rate: from_tree(Rewriter().visit(deepcopy(rate.tree)), rate.tables, rate.key) for rate in formulas}


def grows_steadily(model: Model, stage: str) -> bool:
    """Whether the stage's variable is a clock, as age is."""
    return not model.reads(model.stages[stage].growth) - model.params.keys() - model.rates.keys()


def polynomial(values: Float[Array, " node *lane"], share: Float[Array, "... lane"]) -> Float[Array, "... lane"]:
    """The polynomial with these values at the nodes of a span."""
    result = jnp.zeros(())
    for coefficient in jnp.tensordot(RULE.powers, values, 1):
        result = result * (2 * share - 1) + coefficient
    return result


def _power_moments(
    amounts: Float[Array, "integral node lane"], share: Float[Array, "node lane"]
) -> Float[Array, "integral power lane"]:
    """Against the powers of 2 share − 1, which are quicker than Legendre's polynomials and give them afterwards."""
    terms = accumulate(repeat(2 * share - 1, NODES - 1), jnp.multiply, initial=amounts)
    return jnp.stack([_over_nodes(jnp.add, term) for term in terms], 1)


def _over_nodes(
    combine: Callable[[Array, Array], Array], values: Float[Array, "... node lane"]
) -> Float[Array, "... lane"]:
    """A reduction written out, since XLA vectorises that across the lanes."""
    return reduce(combine, (values[..., node, :] for node in range(values.shape[-2])))


def _along_nodes(
    matrix: Float[np.ndarray, "row node"], values: Float[Array, "... node lane"]
) -> Float[Array, "... row lane"]:
    return reduce(jnp.add, (matrix[:, node, None] * values[..., node, None, :] for node in range(NODES)))


def _highest_mode(values: Float[Array, "... node lane"]) -> Float[Array, "... lane"]:
    return abs(_along_nodes(RULE.modes[-1:], values)[..., 0, :])


def _largest(values: Float[Array, "... node lane"]) -> Float[Array, "... lane"]:
    return _over_nodes(jnp.maximum, values)


def _ratio(part: Array, whole: Array) -> Array:
    return jnp.where(part == 0, 0, part / whole)


class _Step(NamedTuple):
    length: Lanes
    traits: Float[Array, "trait point lane"]
    error: Lanes
    crosses: Bool[Array, "threshold lane"]


class _Progress(NamedTuple):
    share: Lanes
    traits: Float[Array, "trait lane"]
    survival: Lanes
    moments: Float[Array, "integral power lane"]
    peaks: Float[Array, "integral lane"]  # of each integrand so far, by which its errors are judged
    crossings: Float[Array, "crossing lane"]
    trial: Lanes  # the length of the next step
    going: Bool[Array, " lane"]
    left: Bool[Array, " lane"]
    count: Int[Array, ""]


class _Stage:
    """The stepping of one stage's cohorts."""

    def __init__(self, span: Span, name: str, integrals: tuple[str, ...]) -> None:
        model = span.model
        self.span, self.name, self.stage, self.thresholds = span, name, model.stages[name], model.thresholds[name]
        self.weights = [model.integrals[each][name] for each in integrals]
        self.speed = self.stage.growth(Scope(model, span.params)) if grows_steadily(model, name) else None
        edges = geometry.edges(model, name, span.params)
        self.breaks = edges[1:, None]
        # A cohort passes a break by twice the slack, so that one that only reaches it by rounding has not passed it.
        reach = 0 if self.speed is None else abs(self.speed * span.width)
        sizes = jnp.where(jnp.isfinite(self.breaks), abs(self.breaks) + abs(edges[0]) + reach, 0)
        self.slack = jax.lax.stop_gradient(by_precision(1e-11, 2e-6) * sizes)

    def at(self, share: Array, traits: Array) -> Individuals:
        return self.span.individuals(self.name, share, traits)

    def passed(self, position: Lanes) -> Bool[Array, "break lane"]:
        return position > self.breaks + self.slack

    def change(self, share: Array, traits: Array) -> Array:
        """Of the traits, for each whole span."""
        here = self.at(share, traits)
        rates = [self.stage.growth, *(state.change for state in self.stage.states.values())]
        return self.span.width * jnp.stack([jnp.broadcast_to(rate(here), share.shape) for rate in rates])

    def relaxation(self, share: Lanes, traits: Float[Array, "trait lane"]) -> Lanes:
        """The fastest rate at which a trait pulls on itself."""
        share, traits = jax.lax.stop_gradient((share, traits))
        units = jnp.broadcast_to(jnp.eye(len(traits))[..., None], (len(traits), *traits.shape))
        slopes = jax.vmap(lambda unit: jax.jvp(lambda y: self.change(share, y), (traits,), (unit,))[1])(units)
        return jax.lax.stop_gradient(abs(jnp.where(units == 1, slopes, 0)).max((0, 1)))

    def move(self, now: _Progress, longest: Lanes) -> _Step:
        """The traits over the next step, which ends at the first threshold on the way."""
        passed, position = self.passed(now.traits[0]), now.traits[0]
        ahead = jnp.where(passed, jnp.inf, self.breaks + 2 * self.slack).min(0)
        ceiling = jnp.where(passed, jnp.inf, self.breaks - self.slack).min(0)
        behind = jnp.where(passed, self.breaks, -jnp.inf).max(0)
        if self.speed is not None:
            pace = self.speed * self.span.width
            meets = ahead - position < longest * pace
            longest = jnp.where(meets, (ahead - position) / jnp.where(meets, pace, 1), longest)
            if not (self.stage.states or self.thresholds.each):
                path = (position + pace * longest * _POINTS)[None]
                return _Step(longest, _held_below(path, ceiling), 0 * longest, jnp.zeros((0, longest.size), bool))

        def gaps(share: Array, traits: Array) -> Array:
            return self.thresholds.gaps(self.at(share, traits), share.shape)

        first_gaps = gaps(now.share[None], now.traits[:, None])
        jumps = np.array([each.jumps for each in self.thresholds.each], bool)[:, None, None]
        signs = jnp.where(self.thresholds.sides(first_gaps), -1, 1) * (jumps | (now.count < _KINKS_LOCATED))

        def excess(gaps: Array, position: Array) -> Float[Array, "threshold point lane"]:
            """Positive beyond a threshold or a break."""
            outside = [position - ahead, behind - position] if self.speed is None else []
            return jnp.concatenate([signs * gaps, *(each[None] for each in outside)])

        first = excess(first_gaps, position[None])

        def sweep(_: int, state: tuple) -> tuple:
            length, traits, *_ = state
            change = self.change(now.share + length * _POINTS[:-1], _held_below(traits, ceiling)[:, :-1])
            mean_change = _along_nodes(_INTEGRAL, change)
            shorter, beyond = longest, jnp.zeros((0, length.size), bool)
            if len(first):
                path = now.traits[:, None] + length * mean_change
                excesses = jnp.concatenate([first, excess(gaps(now.share + length * _POINTS, path), path[0])], 1)
                roots = length * _first_zero(excesses) + by_precision(1e-9, 1e-5)
                shorter, beyond = jnp.where(roots.min(0) < longest, roots.min(0), longest), excesses[:, -1] > 0
            better = now.traits[:, None] + shorter * mean_change
            moved, sizes = jax.lax.stop_gradient(
                (_largest(abs(better - traits)), _largest(abs(better[:, :-1]) + abs(change)))
            )
            unsettled = jnp.maximum(_ratio(moved, sizes).max(0), abs(jax.lax.stop_gradient(shorter - length)))
            bend = _ratio(_highest_mode(jax.lax.stop_gradient(length * change)), sizes).max(0)
            return shorter, better, jnp.maximum(by_precision(1e3, 10) * unsettled, bend), beyond

        guess = jnp.broadcast_to(now.traits[:, None], (len(now.traits), _POINTS.size, longest.size))
        start = (longest, guess, jnp.zeros(longest.size), jnp.zeros((len(first), longest.size), bool))
        length, traits, error, beyond = jax.lax.fori_loop(0, _SWEEPS, sweep, start)
        # A trait that rests in balance has settled at once, however stiff it is, but its derivatives have not.
        stiffness = length * self.relaxation(now.share + length * RULE.nodes[-2], traits[:, -3]) / _STIFFEST
        error = jnp.maximum(error, jnp.where(jnp.isfinite(stiffness), self.span.tolerance * stiffness**NODES, 0))
        return _Step(length, _held_below(traits, ceiling), error, beyond[: len(self.thresholds.each)])

    def attempt(self, now: _Progress) -> _Progress:
        """One step, or none for the lanes in which it is too inaccurate."""
        span, leaves = self.span, self.passed(now.traits[0])[-1]
        if self.stage.until:
            leaves |= self.stage.until(self.at(now.share, now.traits)) != 0
        going, rest = now.going & ~leaves, 1 - now.share
        step = self.move(now, jnp.where(now.trial < rest, now.trial, rest))
        shares = now.share + step.length * _POINTS[:-1]
        here = self.at(shares, step.traits[:, :-1])
        risk = stored((self.stage.mortality(here) + span.discount + 0 * shares) * span.width * step.length)
        remaining = jnp.exp(-_along_nodes(_INTEGRAL, risk))
        weights = jnp.array([jnp.broadcast_to(weight(here), shares.shape) for weight in self.weights])
        counted = weights.reshape(-1, *shares.shape) * (now.survival * remaining[:-1])
        added = _power_moments(counted * RULE.weights[:, None] * step.length, shares)

        error, peaks = self.judge(now, *jax.lax.stop_gradient((step, risk, remaining[:-1], counted)))
        excess = error / (span.tolerance + 0 * error)
        shortest = jnp.minimum(now.trial, rest) < by_precision(1e-12, 1e-6)
        taken = going & ((excess < 1) | shortest)
        # Steps change by powers of two, so that nearby parameters take the same ones.
        factor = jnp.where(excess < 1, jnp.where(excess < 0.02, 2.0, 1.0), jnp.where(excess < 30, 0.5, 0.25))
        trial = jnp.where(taken, now.trial * jnp.maximum(factor, 1), jnp.minimum(now.trial, 1) * factor)
        share, survival = now.share + step.length, now.survival * remaining[-1]
        crosses = jnp.concatenate([self.passed(step.traits[0, -1]) & ~self.passed(now.traits[0]), step.crosses])
        first_time = taken & crosses[: len(now.crossings)] & jnp.isinf(now.crossings)
        done = (step.length >= rest) | ~(survival > _GONE)
        return _Progress(
            share=jnp.where(taken, share, now.share),
            traits=jnp.where(taken, step.traits[:, -1], now.traits),
            survival=jnp.where(taken, survival, now.survival),
            moments=now.moments + jnp.where(taken, added, 0),
            peaks=peaks,
            crossings=jnp.where(first_time, share, now.crossings),
            trial=jax.lax.stop_gradient(jnp.minimum(trial, 2.0)),
            going=going & ~(taken & done),
            left=now.left | (now.going & leaves),
            count=now.count + 1,
        )

    def judge(self, now: _Progress, step: _Step, risk: Array, remaining: Array, counted: Array) -> tuple[Lanes, Array]:
        """The error of a step, and the integrands' peaks with it."""
        now = jax.lax.stop_gradient(now)
        hazard = _highest_mode(risk)
        if self.speed is not None and not self.span.model.successors(self.name):
            # Mortality may diverge at the end of life, where it matters only for the few and the short time left.
            time_left = (self.breaks[-1] + 2 * self.slack[-1] - now.traits[0]) / (self.speed * self.span.width)
            hazard *= jnp.where(time_left < 1 - now.share, jnp.minimum(now.survival * time_left, 1), 1)
        plausible = (step.error < 1e3 * self.span.tolerance) & (_largest(remaining) < 10)
        peaks = jnp.fmax(now.peaks, _largest(jnp.where(plausible & jnp.isfinite(counted), abs(counted), 0)))
        sums = step.length * _ratio(_highest_mode(counted), peaks).max(0, initial=0)
        # Where nearly all die before the first node, the integrands look smooth only because they vanish.
        unseen = now.survival * (remaining[0] < 0.5)
        return jax.lax.stop_gradient((reduce(jnp.maximum, [step.error, hazard, sums, unseen]), peaks))

    def cross(self, cohorts: Cohorts, begin: Lanes, records: bool) -> _Progress:
        lanes = begin.size
        first = _Progress(
            share=begin,
            traits=cohorts.traits,
            survival=jnp.ones(lanes),
            moments=jnp.zeros((len(self.weights), NODES, lanes)),
            peaks=jnp.zeros((len(self.weights), lanes)),
            crossings=jnp.full((crossing_count(self.span.model, self.name) * records, lanes), jnp.inf),
            trial=jnp.full(lanes, 2.0),
            going=cohorts.present,
            left=jnp.zeros(lanes, bool),
            count=jnp.array(0),
        )
        return jax.lax.while_loop(lambda now: now.going.any() & (now.count < _MOST_STEPS), self.attempt, first)


def _held_below(traits: Float[Array, "trait point lane"], ceiling: Lanes) -> Float[Array, "trait point lane"]:
    """With the position at each node on this side of the next break, and its derivatives left as they are."""
    over = jax.lax.stop_gradient(jnp.maximum(traits[0] - ceiling, 0)) * (_POINTS < 1)
    return traits - over * (np.arange(len(traits)) == 0)[:, None, None]


def _first_zero(values: Float[Array, "threshold point lane"]) -> Float[Array, "threshold lane"]:
    """Where values at the start, the nodes and the end of a step rise through zero, or soon will, by the secant."""
    points = np.vstack([[0.0], _POINTS])
    low, high = values[:, :-1], values[:, 1:]
    rises = (high > low) & (low <= 0) & ((high > 0) | (points[1:] == 1))
    return jnp.where(rises, points[:-1] + np.diff(points, axis=0) * low / jnp.where(rises, low - high, 1), 1e30).min(1)


def crossing_count(model: Model, stage: str) -> int:
    """The breaks, the end and the thresholds of a stage."""
    return len(model.breaks[stage]) + 1 + len(model.thresholds[stage].each)


class Crossed(NamedTuple):
    population: Population
    moments: Mapping[str, Mapping[str, Float[Array, "mode lane"]]]  # by integral and species, as means over the span
    crossings: Float[Array, "crossing lane"]  # the share of the span at which each was first met; inf if it was not
    failed: Bool[Array, " lane"]


def cross(
    span: Span, population: Population, begin: Lanes, integrals: tuple[str, ...], records: bool = False
) -> Crossed:
    """Take every stage to the end of the span. Each lane sets out at its share `begin`."""
    model = span.model
    after, crossings, failed = {}, [], jnp.zeros(begin.size, bool)
    moments: dict[str, dict[str, Array]] = {name: {} for name in integrals}
    leavers: dict[str, tuple[Lanes, _Progress]] = {}
    for name, stage in model.stages.items():
        cohorts, own_begin = population[name], begin
        if stage.inflow in leavers:
            number, before = leavers[stage.inflow]
            leaving = span.individuals(stage.inflow, before.share, before.traits)
            states = Scope(model, span.params).entering(name, leaving)
            traits = jnp.stack(jnp.broadcast_arrays(begin, stage.start(span.params), *states.values())[1:])
            cohorts = merged(before.left, Cohorts(number * stage.share(span.params), traits, before.left), cohorts)
            own_begin = jnp.where(before.left, before.share, begin)
        counted = tuple(each for each in integrals if name in model.integrals[each])
        end = _Stage(span, name, counted).cross(cohorts, own_begin, records)
        number, stays = cohorts.number * end.survival, cohorts.present & ~end.left & (end.survival > _GONE)
        after[name], leavers[name] = Cohorts(jnp.where(stays, number, 0), end.traits, stays), (number, end)
        for each, part in zip(counted, _along_nodes(_LEGENDRE, end.moments), strict=True):
            species = model.species_of(name)
            moments[each][species] = moments[each].get(species, 0) + jnp.where(
                cohorts.present, cohorts.number * part, 0
            )
        crossings.append(end.crossings)
        failed |= end.going | jnp.isnan(end.survival)
    return Crossed(after, moments, jnp.concatenate(crossings), failed)


def merged(chosen: Bool[Array, " lane"], then: Cohorts, otherwise: Cohorts) -> Cohorts:
    return Cohorts(*(jnp.where(chosen, one, other) for one, other in zip(then, otherwise, strict=True)))


def newborns(scope: Scope, numbers: Mapping[str, Lanes]) -> Population:
    """So many of each species, in lanes over which the scope's values may vary. Later stages are empty."""
    model, population = scope.model, {}
    lanes = jnp.broadcast_shapes(*(number.shape for number in numbers.values()))
    for name, stage in model.stages.items():
        is_first = stage.inflow in numbers
        states = scope.entering(name).values() if is_first else [jnp.ones(())] * len(stage.states)
        traits = jnp.stack([jnp.broadcast_to(value, lanes) for value in (stage.start(scope), *states)])
        number = numbers[stage.inflow] * stage.share(scope) if is_first else 0.0
        population[name] = Cohorts(jnp.broadcast_to(number, lanes).astype(float), traits, jnp.full(lanes, is_first))
    return population
