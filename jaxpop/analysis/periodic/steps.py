"""Steps along the characteristics of one stage.

A cohort's traits y (its age or size, then its states) and its number n obey y' = f(y, t) and n' = −μ(y, t) n.
Each step is Gauss collocation, solved by Picard iteration, and ends where the cohort meets a threshold.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.periodic.nodes import (
    Lanes,
    StepRule,
    along_nodes,
    highest_mode,
    largest,
    over_nodes,
    power_moments,
)
from jaxpop.analysis.periodic.span import LONGEST_STRIDE, Cohorts, Span, grows_steadily
from jaxpop.core import geometry
from jaxpop.core.model import Model
from jaxpop.core.scope import Individuals, Scope
from jaxpop.numerics.gauss import gauss
from jaxpop.numerics.lanes import in_any_lane
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import stored

_SWEEPS = 10  # of Picard's iteration. Each gains one order
_STIFFEST = 1.0  # the largest step, in units of a trait's relaxation time, at which so many sweeps settle derivatives
_MOST_STEPS = 400  # in one span. A cohort that needs more is stiff, or chatters at a threshold
_KINKS_LOCATED = 12  # steps in a span. After them a kink is left to the error control, lest rounding make it chatter
GONE = 1e-30  # a cohort is dropped once no more than this share survives a span

# Allowances for rounding, in float64 and float32.
_BREAK_SLACK = (1e-11, 2e-6)  # of the size of a break
_SHORTEST = (1e-12, 1e-6)  # of a span: a step that is taken whatever its error
_PAST_THRESHOLD = (1e-9, 1e-5)  # of a span, by which a step ends beyond a threshold

# Of the error control.
_UNSETTLED_WEIGHT = (300, 10)  # Picard's last correction is an error itself, where a highest mode overstates one
_DOUBLE_BELOW, _QUARTER_ABOVE = 0.02, 30  # errors over the tolerance, at which the next step changes so
_WILD_ERROR, _WILD_SURVIVAL = 1e3, 10  # a step beyond either (the first over the tolerance) sets no integrand's peak

Shares = Float[Array, "... lane"]  # of a span
Traits = Float[Array, "trait ... lane"]
# A step's length and traits; those of the sweep before, with their change; and which thresholds it ends beyond.
_Sweep = tuple[Lanes, Traits, tuple[Lanes, Traits, Traits], Bool[Array, "threshold lane"]]


def _ratio(part: Float[Array, "*shape"], whole: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(part == 0, 0, part / whole)


class _Step(NamedTuple):
    length: Lanes
    traits: Float[Array, "trait point lane"]
    error: Lanes
    crosses: Bool[Array, "threshold lane"]


class Progress(NamedTuple):
    """How far the cohorts have come across a span."""

    share: Lanes
    traits: Float[Array, "trait lane"]
    survival: Lanes
    moments: Float[Array, "integral power lane"]
    peaks: Float[Array, "integral lane"]  # of each integrand so far, by which its errors are judged
    crossings: Float[Array, "crossing lane"]
    trial: Lanes  # the length of the next step
    going: Bool[Array, " lane"]  # needs another step
    left: Bool[Array, " lane"]  # has left the stage
    attempts: Int[Array, ""]


class Stepping:
    """The stepping of one stage's cohorts."""

    def __init__(self, span: Span, name: str, integrals: tuple[str, ...]) -> None:
        model = span.model
        self.span, self.name, self.stage, self.thresholds = span, name, model.stages[name], model.thresholds[name]
        self.rule = StepRule.of(gauss(span.nodes))
        self.weights = [model.integrals[each][name] for each in integrals]
        self.speed = self.stage.growth(Scope(model, span.params)) if grows_steadily(model, name) else None
        edges = geometry.edges(model, name, span.params)
        self.breaks = edges[1:, None]
        # A cohort passes a break by twice the slack, so that one that only reaches it by rounding has not passed it.
        reach = 0 if self.speed is None else abs(self.speed * span.width)
        sizes = jnp.where(jnp.isfinite(self.breaks), abs(self.breaks) + abs(edges[0]) + reach, 0)
        self.slack = jax.lax.stop_gradient(by_precision(*_BREAK_SLACK) * sizes)

    def at(self, share: Shares, traits: Traits) -> Individuals:
        return self.span.individuals(self.name, share, traits)

    def passed(self, position: Lanes) -> Bool[Array, "break lane"]:
        return position > self.breaks + self.slack

    def change(self, share: Shares, traits: Traits) -> Traits:
        """Of the traits, for each whole span."""
        here = self.at(share, traits)
        rates = [self.stage.growth, *(state.change for state in self.stage.states.values())]
        return self.span.width * jnp.stack([jnp.broadcast_to(rate(here), share.shape) for rate in rates])

    def relaxation(self, share: Lanes, traits: Float[Array, "trait lane"]) -> Lanes:
        """The fastest rate at which a trait pulls on itself."""
        units = jnp.broadcast_to(jnp.eye(len(traits))[..., None], (len(traits), *traits.shape))
        slopes = jax.vmap(lambda unit: jax.jvp(lambda y: self.change(share, y), (traits,), (unit,))[1])(units)
        return jax.lax.stop_gradient(abs(jnp.where(units == 1, slopes, 0)).max((0, 1)))

    def move(self, now: Progress, longest: Lanes) -> _Step:
        """The traits over the next step, which ends at the first threshold on the way."""
        passed, position, points = self.passed(now.traits[0]), now.traits[0], self.rule.points
        ahead = jnp.where(passed, jnp.inf, self.breaks + 2 * self.slack).min(0)
        ceiling = jnp.where(passed, jnp.inf, self.breaks - self.slack).min(0)
        behind = jnp.where(passed, self.breaks, -jnp.inf).max(0)
        if self.speed is not None:  # the variable is a clock, so the time to the next break is known
            pace = self.speed * self.span.width
            meets = ahead - position < longest * pace
            longest = jnp.where(meets, (ahead - position) / jnp.where(meets, pace, 1), longest)
            if not (self.stage.states or self.thresholds.each):
                path = (position + pace * longest * points)[None]
                return _Step(longest, _held_below(path, ceiling), 0 * longest, jnp.zeros((0, longest.size), bool))

        def gaps(share: Shares, traits: Traits) -> Float[Array, "threshold point lane"]:
            return self.thresholds.gaps(self.at(share, traits), share.shape)

        first_gaps = jax.lax.stop_gradient(gaps(now.share[None], now.traits[:, None]))
        jumps = np.array([each.jumps for each in self.thresholds.each], bool)[:, None, None]
        signs = jnp.where(self.thresholds.sides(first_gaps), -1, 1) * (jumps | (now.attempts < _KINKS_LOCATED))

        def excess(
            gaps: Float[Array, "threshold point lane"], position: Float[Array, "point lane"]
        ) -> Float[Array, "threshold point lane"]:
            """Positive beyond a threshold or a break."""
            outside = [position - ahead, behind - position] if self.speed is None else []
            return jnp.concatenate([signs * gaps, *(each[None] for each in outside)])

        first = excess(first_gaps, position[None])

        def sweep(index: int, state: _Sweep) -> _Sweep:
            length, traits, *_ = state
            change = self.change(now.share + length * points[:-1], _held_below(traits, ceiling)[:, :-1])
            mean_change = stored(along_nodes(self.rule.integral, stored(change)))
            shorter, beyond = longest, jnp.zeros((0, length.size), bool)
            if len(first):
                path = now.traits[:, None] + length * mean_change
                excesses = excess(gaps(now.share + length * points, path), path[0])
                shorter, beyond = _to_first_zero(points, first, excesses, length, longest), excesses[:, -1] > 0
            better = now.traits[:, None] + stored(shorter) * mean_change
            return shorter, better, (length, traits, change), beyond

        guess = jnp.broadcast_to(now.traits[:, None], (len(now.traits), points.size, longest.size))
        start = (longest, guess, (longest, guess, guess[:, 1:]), jnp.zeros((len(first), longest.size), bool))
        length, traits, last, beyond = jax.lax.fori_loop(0, _SWEEPS, sweep, start)
        error = self.path_error(*jax.lax.stop_gradient((now.share, length, traits, *last)))
        return _Step(length, _held_below(traits, ceiling), error, beyond[: len(self.thresholds.each)])

    def path_error(
        self, share: Lanes, length: Lanes, traits: Traits, last_length: Lanes, last_traits: Traits, change: Traits
    ) -> Lanes:
        """From the last sweep's correction, from the highest mode of the change, and from the stiffness."""
        sizes = largest(abs(traits[:, :-1]) + abs(change))
        unsettled = jnp.maximum(_ratio(largest(abs(traits - last_traits)), sizes).max(0), abs(length - last_length))
        truncation = _ratio(length * highest_mode(change), sizes).max(0)
        # A trait that rests in balance has settled at once, however stiff it is, but its derivatives have not.
        stiffness = length * self.relaxation(share + length * self.rule.points[-3], traits[:, -3]) / _STIFFEST
        stiff = jnp.where(jnp.isfinite(stiffness), self.span.tolerance * stiffness**_SWEEPS, 0)
        return reduce(jnp.maximum, [by_precision(*_UNSETTLED_WEIGHT) * unsettled, truncation, stiff])

    def attempt(self, now: Progress) -> Progress:
        """One step, or none for the lanes in which it is too inaccurate."""
        span, leaves = self.span, self.passed(now.traits[0])[-1]
        if self.stage.until:
            leaves |= self.stage.until(self.at(now.share, now.traits)) != 0
        going, rest = now.going & ~leaves, 1 - now.share
        step = self.move(now, jnp.where(now.trial < rest, now.trial, rest))
        shares = now.share + step.length * self.rule.points[:-1]
        here = self.at(shares, step.traits[:, :-1])
        hazard = stored((self.stage.mortality(here) + span.discount + 0 * shares) * span.width * step.length)
        surviving = jnp.exp(-along_nodes(self.rule.integral, hazard))
        weights = jnp.array([jnp.broadcast_to(weight(here), shares.shape) for weight in self.weights])
        integrands = stored(weights.reshape(-1, *shares.shape) * (now.survival * surviving[:-1]))
        added = power_moments(integrands * self.rule.integral[-1, :, None] * step.length, shares)

        error, peaks = self.judge(now, *jax.lax.stop_gradient((step, hazard, surviving[:-1], integrands)))
        error_ratio = error / (span.tolerance + 0 * error)
        shortest = jnp.minimum(now.trial, rest) < by_precision(*_SHORTEST)
        taken = going & ((error_ratio < 1) | shortest)
        # Steps change by powers of two, so that nearby parameters take the same ones.
        is_accurate, longer = error_ratio < 1, jnp.where(error_ratio < _DOUBLE_BELOW, 2.0, 1.0)
        factor = jnp.where(is_accurate, longer, jnp.where(error_ratio < _QUARTER_ABOVE, 0.5, 0.25))
        trial = jnp.where(taken, now.trial * jnp.maximum(factor, 1), jnp.minimum(now.trial, 1) * factor)
        share, survival = now.share + step.length, now.survival * surviving[-1]
        crosses = jnp.concatenate([self.passed(step.traits[0, -1]) & ~self.passed(now.traits[0]), step.crosses])
        first_time = taken & crosses[: len(now.crossings)] & jnp.isinf(now.crossings)
        done = (step.length >= rest) | ~(survival > GONE)
        return Progress(
            share=jnp.where(taken, share, now.share),
            traits=jnp.where(taken, step.traits[:, -1], now.traits),
            survival=jnp.where(taken, survival, now.survival),
            moments=now.moments + jnp.where(taken, added, 0),
            peaks=peaks,
            crossings=jnp.where(first_time, share, now.crossings),
            trial=jax.lax.stop_gradient(jnp.where(going, jnp.minimum(trial, LONGEST_STRIDE), now.trial)),
            going=going & ~(taken & done),
            left=now.left | (now.going & leaves),
            attempts=now.attempts + 1,
        )

    def judge(
        self,
        now: Progress,
        step: _Step,
        hazard: Float[Array, "node lane"],
        surviving: Float[Array, "node lane"],
        integrands: Float[Array, "integral node lane"],
    ) -> tuple[Lanes, Float[Array, "integral lane"]]:
        """The error of a step, and the integrands' peaks with it."""
        now = jax.lax.stop_gradient(now)
        of_hazard = highest_mode(hazard)
        if self.speed is not None and not self.span.model.successors(self.name):
            # Mortality may diverge at the end of life, where it matters only for the few and the short time left.
            time_left = (self.breaks[-1] + 2 * self.slack[-1] - now.traits[0]) / (self.speed * self.span.width)
            of_hazard *= jnp.where(time_left < 1 - now.share, jnp.minimum(now.survival * time_left, 1), 1)
        plausible = (step.error < _WILD_ERROR * self.span.tolerance) & (largest(surviving) < _WILD_SURVIVAL)
        peaks = jnp.fmax(now.peaks, largest(jnp.where(plausible & jnp.isfinite(integrands), abs(integrands), 0)))
        of_integrals = step.length * _ratio(highest_mode(integrands), peaks).max(0, initial=0)
        # Where nearly all die before the first node, the integrands look smooth only because they vanish.
        unseen = now.survival * (surviving[0] < 0.5)
        return jax.lax.stop_gradient((reduce(jnp.maximum, [step.error, of_hazard, of_integrals, unseen]), peaks))

    def cross(self, cohorts: Cohorts, begin: Lanes, records: bool) -> Progress:
        """Step to the end of the span. With `records`, the share at which each crossing is first met is kept."""
        lanes = begin.size
        first = Progress(
            share=begin,
            traits=cohorts.traits,
            survival=jnp.ones(lanes),
            moments=jnp.zeros((len(self.weights), self.span.nodes, lanes)),
            peaks=jnp.zeros((len(self.weights), lanes)),
            crossings=jnp.full((crossing_count(self.span.model, self.name) * records, lanes), jnp.inf),
            trial=cohorts.stride,
            going=cohorts.present,
            left=jnp.zeros(lanes, bool),
            attempts=jnp.array(0),
        )

        def unfinished(now: Progress) -> Bool[Array, ""]:
            """A further step leaves a finished cohort as it is, so the points of a batch may share the test."""
            return in_any_lane(now.going.any() & (now.attempts < _MOST_STEPS))

        return jax.lax.while_loop(unfinished, self.attempt, first)


def _held_below(traits: Float[Array, "trait point lane"], ceiling: Lanes) -> Float[Array, "trait point lane"]:
    """With the position at each node on this side of the next break, and its derivatives left as they are."""
    is_node = np.arange(traits.shape[1])[::-1, None] > 0
    over = jax.lax.stop_gradient(jnp.maximum(traits[0] - ceiling, 0)) * is_node
    return traits - over * (np.arange(len(traits)) == 0)[:, None, None]


def _to_first_zero(
    points: Float[np.ndarray, "point 1"],
    first: Float[Array, "threshold 1 lane"],
    later: Float[Array, "threshold point lane"],
    length: Lanes,
    longest: Lanes,
) -> Lanes:
    """The length at which a step would end just past the first zero of some values along it, by the secant.

    Its derivatives come from the values at the step's end alone. They are exact once the step does end there.
    """
    values, points = jax.lax.stop_gradient(jnp.concatenate([first, later], 1)), np.vstack([[0.0], points])
    low, high, span = values[:, :-1], values[:, 1:], jax.lax.stop_gradient(length)
    rises = (high > low) & (low <= 0) & ((high > 0) | (points[1:] == 1))
    zeros = jnp.where(rises, points[:-1] + np.diff(points, axis=0) * low / jnp.where(rises, low - high, 1), 1e30)
    roots = span * over_nodes(jnp.minimum, zeros) + by_precision(*_PAST_THRESHOLD)
    root = roots.min(0)
    binds = (roots == root) & (root < longest) & (high[:, -1] > low[:, -1])
    per_excess = span * (1 - points[-2]) / jnp.where(binds, high[:, -1] - low[:, -1], 1) / jnp.maximum(binds.sum(0), 1)
    drift = jnp.where(binds, (later[:, -1] - high[:, -1]) * per_excess, 0).sum(0)
    return jnp.where(root < longest, root + (length - span) - drift, longest)


def crossing_count(model: Model, stage: str) -> int:
    """The breaks, the end and the thresholds of a stage."""
    return len(model.breaks[stage]) + 1 + len(model.thresholds[stage].each)
