"""A lineage: the stages that an individual passes through, from birth to the last. One array holds its cohorts.

Every cohort lies in one segment of one stage, and on one side of each threshold at which its motion jumps. Its rates
are read as they are there even after some members have passed beyond, so they are smooth within a step.
"""

import ast
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxpop.core import geometry
from jaxpop.core.breaks import find_breaks
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate, from_tree
from jaxpop.core.scope import Individuals, Scope
from jaxpop.core.thresholds import Sides
from jaxpop.engines.cohorts.polynomials import AtNodes, ByCohort, Cohorts, States, mean, select, stack
from jaxpop.engines.engine import over_lanes
from jaxpop.numerics.precision import by_precision, epsilon

# Each break costs every step a split and a merge. Beyond so many, as in a long table, they are left to refinement.
MAX_SPLITTING_BREAKS = 24
MAX_WEIGHT_BREAKS = 128
FAR = 1e30  # stands for the end of an infinite range, and caps mortality

Segments = Int[Array, "cohort lane"]


def margin(edge: Array) -> Array:
    """A distance that surely takes a position to one side of an edge."""
    return lax.stop_gradient(32 * epsilon() * abs(edge) + by_precision(1e-100, 1e-30))


def drift(edge: Array) -> Array:
    """How far the rounding of many steps may leave an individual from an edge that it should have reached exactly."""
    return lax.stop_gradient(by_precision(2e-13, 4e-6) * abs(edge))


def paths(model: Model) -> list[tuple[str, ...]]:
    """For each stage that feeds no other, the stages that lead to it."""

    def leading_to(name: str) -> tuple[str, ...]:
        inflow = model.stages[name].inflow
        return (*leading_to(inflow), name) if inflow in model.stages else (name,)

    return [leading_to(name) for name in model.stages if not model.successors(name)]


class Jumps(NamedTuple):
    """Where one stage's rates jump. Jumps of motion or of an event split cohorts; the others only cut integrals."""

    splitting_breaks: tuple[Rate, ...]
    weight_breaks: tuple[Rate, ...]
    splitting_thresholds: tuple[int, ...]  # indices into the stage's thresholds
    weight_thresholds: tuple[int, ...]


def find_jumps(model: Model, name: str) -> Jumps:
    stage, thresholds = model.stages[name], model.thresholds[name]
    handed_on = [rate for later in model.successors(name) for rate in model.stages[later].entry()]
    of_events = [rate for event in model.events.values() for rate in event.on_individuals(name)]
    splitting = [*stage.motion(), *of_events, *handed_on]

    def breaks_of(*rates: Rate) -> tuple[Rate, ...]:
        texts = {at.text for at in find_breaks(model, stage.variable, *rates, may_move=True)}
        return tuple(at for at in model.breaks[name] if at.text in texts)

    def few(breaks: tuple[Rate, ...], most: int, needed: tuple[Rate, ...] = ()) -> tuple[Rate, ...]:
        """Of too many breaks, only those that a parameter moves or that are needed."""
        return breaks if len(breaks) <= most else tuple(at for at in breaks if at.names or at in needed)

    of_growth = few(breaks_of(stage.growth), MAX_SPLITTING_BREAKS)
    splits = few(breaks_of(*splitting), MAX_SPLITTING_BREAKS, (*of_growth, *breaks_of(*of_events)))
    if len(shoulders := model.shoulders.get(name, ())) <= MAX_SPLITTING_BREAKS:
        splits += shoulders
    weights = [each[name] for each in model.integrals.values() if name in each]
    cuts = few(tuple(at for at in breaks_of(*weights) if at not in splits), MAX_WEIGHT_BREAKS)

    read = {used for rate in model.behind(*splitting) for used in thresholds.branches.get(rate, rate).names}
    sides = thresholds.held(range(len(thresholds.each))).values
    jumping = {side: index for side, index in sides.items() if thresholds.each[index].jumps}
    return Jumps(
        splitting_breaks=splits,
        weight_breaks=cuts,
        splitting_thresholds=tuple(index for side, index in jumping.items() if side in read),
        weight_thresholds=tuple(index for side, index in jumping.items() if side not in read),
    )


class _Members(Individuals):
    """Individuals held on given sides of some thresholds, who find their own side of the rest."""

    def __init__(self, scope: Scope, stage: str, x: Array, own: Params, below: Params, held: dict[int, Array]) -> None:
        self._thresholds, self._below = scope.model.thresholds[stage], below
        self._indices = self._thresholds.held(range(len(self._thresholds.each))).values
        given = {side: held[index] for side, index in self._indices.items() if index in held}
        super().__init__(scope, stage, x, own, Sides(self._thresholds.branches, given))

    def __getitem__(self, name: str) -> Array:
        if name in self._indices and name not in self._values:
            self._values[name] = self.side(self._indices[name])
        if name in self._below and name not in self._values:
            self._values[name] = self._scope.hierarchy(name, self._below[name])
        return super().__getitem__(name)

    def side(self, index: int) -> Bool[Array, "..."]:
        threshold = self._thresholds.each[index]
        return threshold.gap(self) >= 0 if threshold.inclusive else threshold.gap(self) > 0


class Lineage:
    """Parameters have shape (1,) or (lane,). A stage that several lineages share is `counted` in the first only."""

    def __init__(self, model: Model, stages: tuple[str, ...], params: Params) -> None:
        self.model, self.stages, self.params = model, stages, params
        first_with = {name: path for path in reversed(paths(model)) for name in path}
        self.counted = [name for name in stages if first_with[name] == stages]
        self.flux = model.species_of(stages[0])
        self.state_names = tuple(model.stages[stages[-1]].states)
        self.hierarchies = {
            name: stage
            for name, hierarchy in model.hierarchies.items()
            for stage in model.integrals[hierarchy.integral]
            if stage in stages
        }
        self.jumps = {name: find_jumps(model, name) for name in stages}
        self.thresholds = [(name, index) for name in stages for index in self.jumps[name].splitting_thresholds]
        self.shoulders = {name: self._shoulders(name) for name in stages if model.shoulders.get(name)}
        self.edges = {name: self._edges(name) for name in stages}
        self.first_segment, count = {}, 0
        for name in stages:
            self.first_segment[name], count = count, count + len(self.edges[name]) - 1
        self.has_breaks = count > len(stages)
        self.has_end = any(name not in model.unbounded for name in stages)
        self.growth_jumps = self.has_breaks and any(model.growth_jumps(name) for name in stages)
        law = model.births[self.flux].tree
        self.is_fed = not (isinstance(law, ast.Constant) and law.value == 0)  # otherwise only events give birth
        self.has_until = any(model.stages[name].until for name in stages)
        # Size keeps individuals in order, so a break splits one cohort in a step. A state may turn, and split more.
        self.most_splits = count - 1 + 2 * len(self.thresholds)
        if self.state_names:
            self.most_splits += count - 1

    @property
    def can_cross(self) -> bool:
        return bool(self.most_splits or self.has_end or self.has_until)

    def _shoulders(self, name: str) -> Float[Array, "shoulder lane"]:
        """In pairs, around each narrow peak of the rates."""
        rates = self.model.shoulders[name]
        given = {key: jnp.atleast_1d(self.params[key]) for key in rates[0].names}
        return over_lanes(lambda own: geometry.positions(rates, own), given)

    def peak_width(self, segment: Segments, smallest: ByCohort, largest: ByCohort) -> ByCohort:
        """That of any narrow peak between these sizes. A cohort's steps and its spread are measured by it there."""
        found = jnp.full_like(smallest, FAR)
        for name, shoulders in self.shoulders.items():
            for low, high in zip(shoulders[::2], shoulders[1::2], strict=True):
                is_passing = self.is_in(name, segment) & (largest >= low) & (smallest < high)
                found = jnp.where(is_passing, jnp.minimum(found, high - low), found)
        return found

    def _edges(self, name: str) -> list[Array]:
        """Of a stage's segments, rising. A break outside the range leaves a segment of no width."""
        stage, breaks = self.model.stages[name], self.jumps[name].splitting_breaks
        start, end = stage.start(self.params), jnp.minimum(stage.end(self.params), FAR)
        shoulders = dict(zip(self.model.shoulders.get(name, ()), self.shoulders.get(name, ()), strict=True))
        inner = [shoulders[at] if at in shoulders else at(self.params) for at in breaks]
        inner = [jnp.where(at > start, jnp.where(at < end, at, end), start) for at in inner]
        if len(inner) > 1:
            inner = list(jnp.sort(jnp.stack(jnp.broadcast_arrays(*inner)), 0))
        return [start, *inner, end]

    def weight_breaks(self, name: str) -> Float[Array, "break lane"]:
        breaks = self.jumps[name].weight_breaks
        fixed = geometry.positions([at for at in breaks if isinstance(at.tree, ast.Constant)], {})[:, None]
        moving = [jnp.atleast_1d(at(self.params))[None] for at in breaks if not isinstance(at.tree, ast.Constant)]
        lanes = max([1, *(at.shape[1] for at in moving)])
        return jnp.concatenate([jnp.broadcast_to(at, (len(at), lanes)) for at in (fixed, *moving)])

    def is_in(self, name: str, segment: Segments) -> Bool[Array, "cohort lane"]:
        first = self.first_segment[name]
        return (segment >= first) & (segment < first + len(self.edges[name]) - 1)

    def by_stage(self, segment: Segments, value: Callable[[str], Array]) -> Array:
        """For each cohort, the value that its stage gives."""
        found = value(self.stages[0])
        for name in self.stages[1:]:
            found = jnp.where(segment >= self.first_segment[name], value(name), found)
        return found

    def bounds(self, segment: Segments) -> tuple[ByCohort, ByCohort]:
        """The lower and upper edge of each cohort's segment."""
        lows = [at for name in self.stages for at in self.edges[name][:-1]]
        highs = [at for name in self.stages for at in self.edges[name][1:]]
        return select(lows, segment), select(highs, segment)

    def segment_at(self, name: str, x: Array) -> Segments:
        """An edge belongs to the segment above it."""
        passed = (x + margin(at) >= at for at in self.edges[name][1:-1])
        return sum(passed, jnp.full(jnp.shape(x), self.first_segment[name], jnp.int32))

    def members(self, scope: Scope, name: str, cohorts: Cohorts, held: bool = True, snap: bool = False) -> _Members:
        """The individuals at the nodes, as if all were in one stage.

        With `snap`, those within rounding of a break are exactly on it, as yearly pulses are on whole ages.
        """
        (low, high), unheld = self.bounds(cohorts.segment), cohorts.states[0]
        lowest, highest = low + margin(low), high - margin(high)
        x = jnp.where(unheld < lowest, lowest, jnp.where(unheld > highest, highest, unheld))
        if snap and self.model.events:
            for at in (high, *self.weight_breaks(name)[:MAX_SPLITTING_BREAKS]):
                x = jnp.where(abs(unheld - at) < drift(at), at, x)
        own = {state: cohorts.states[1 + row] for row, state in enumerate(self.state_names)}
        below = {hierarchy: cohorts.states[row] for row, hierarchy in enumerate(self.hierarchies, 1 + len(own))}
        sides = {index: cohorts.sides[row] for row, (stage, index) in enumerate(self.thresholds) if stage == name}
        return _Members(scope, name, x, own, below, sides if held else {})

    def weight(self, scope: Scope, integral: str, cohorts: Cohorts, name: str) -> AtNodes:
        """The weight of a hierarchy's integral, which is zero outside its stage."""
        weight = self.model.integrals[integral][name](self.members(scope, name, cohorts))
        return jnp.where(self.is_in(name, cohorts.segment), weight, 0)

    def stacked(self, rows: Sequence[ArrayLike], like: AtNodes) -> States:
        """Each row with the shape and type of `like`, along a new first axis."""
        return stack([jnp.broadcast_to(jnp.asarray(row, like.dtype), like.shape) for row in rows])

    def states_from(self, x: ArrayLike, states: Params, like: AtNodes) -> States:
        """States that a stage does not have yet are 0, and so is what lies below in each hierarchy."""
        rows = [x, *(states.get(name, 0.0) for name in self.state_names), *[0.0] * len(self.hierarchies)]
        return self.stacked(rows, like)

    def motion(self, scope: Scope, cohorts: Cohorts) -> Float[Array, "row node cohort lane"]:
        """The mortality, and then the rate of change of each state."""

        def of_stage(name: str) -> Array:
            stage, here = self.model.stages[name], self.members(scope, name, cohorts)
            changes = [stage.states[state].change(here) if state in stage.states else 0.0 for state in self.state_names]
            rows = [jnp.minimum(stage.mortality(here), FAR), stage.growth(here), *changes]
            return self.stacked([*rows, *[0.0] * len(self.hierarchies)], cohorts.numbers)

        return self.by_stage(cohorts.segment, of_stage)

    def mortality(self, scope: Scope, cohorts: Cohorts) -> AtNodes:
        return self.by_stage(
            cohorts.segment, lambda name: self.model.stages[name].mortality(self.members(scope, name, cohorts))
        )

    def gap(self, scope: Scope, name: str, index: int, cohorts: Cohorts) -> tuple[AtNodes, Array]:
        """A threshold's gap, and the size of what is compared with."""
        gap, here = self.model.thresholds[name].each[index].gap, self.members(scope, name, cohorts)
        assert isinstance(gap.tree, ast.BinOp)
        size = abs(from_tree(gap.tree.right, gap.tables, gap.key)(here))
        return jnp.broadcast_to(gap(here), cohorts.states.shape[1:]), lax.stop_gradient(size)

    def natural_sides(self, scope: Scope, cohorts: Cohorts) -> Bool[Array, "threshold cohort lane"]:
        """The side of each threshold on which most of a cohort lies."""
        if not self.thresholds:
            return jnp.zeros((0, *cohorts.width.shape), bool)
        here = {name: self.members(scope, name, cohorts, held=False) for name in self.stages}
        return mean(self.stacked([here[name].side(index) for name, index in self.thresholds], cohorts.numbers)) > 0.5

    def placed(self, scope: Scope, name: str, numbers: AtNodes, states: States, width: ByCohort) -> Cohorts:
        """New cohorts of a stage, in the segment and on the sides that their states imply."""
        sides = jnp.zeros((len(self.thresholds), *width.shape), bool)
        cohorts = Cohorts(numbers, states, width, self.segment_at(name, mean(states[0])), sides)
        return cohorts._replace(sides=self.natural_sides(scope, cohorts))

    def has_ended(self, scope: Scope, cohorts: Cohorts) -> Bool[Array, "cohort lane"]:
        """Whether the `until` of a cohort's stage holds."""

        def of_stage(name: str) -> Array:
            until = self.model.stages[name].until
            holds = until(self.members(scope, name, cohorts)) != 0 if until else False
            return mean(jnp.broadcast_to(holds, cohorts.numbers.shape)) > 0.5

        return self.by_stage(cohorts.segment, of_stage)
