"""The equations of one individual in one stage, in a world that stands still.

Its states y change with the time since it entered the stage, its age here. If growth is a constant, as for age, the
structuring variable is a clock. Otherwise it is one more component of y. Between two events every threshold is held
on one side and the variable between two breaks, so that the equations are smooth.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxpop.core import geometry
from jaxpop.core.life.shoulders import with_shoulders
from jaxpop.core.model import Model, Params, Stage
from jaxpop.core.rate import Rate
from jaxpop.core.scope import Individuals, Scope
from jaxpop.core.switches import switches
from jaxpop.core.thresholds import Thresholds
from jaxpop.numerics.precision import epsilon

Values = Float[Array, "component ..."]
AtPlaces = Float[Array, "..."]  # one number for each place in a life


class Regime(NamedTuple):
    """All that the equations depend on besides the age and the states."""

    world: Params  # parameters, the environment, totals and the helpers made of them
    start: Float[Array, ""]  # of the variable
    sides: Float[Array, "threshold ..."]  # 1 or 0
    low: Float[Array, "..."]  # the breaks on either side; infinite where there is none
    high: Float[Array, "..."]


@dataclass(frozen=True)
class Individual:
    """`names` are those of the components of y. Each past the first `coupled` depends only on those before it."""

    model: Model
    name: str  # of the stage
    plain: bool  # as in Scope
    names: tuple[str, ...]
    coupled: int
    has_clock: bool
    confined: bool  # the variable is kept between its breaks. Otherwise they are thresholds like the rest

    def __getstate__(self) -> dict[str, object]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @property
    def stage(self) -> Stage:
        return self.model.stages[self.name]

    @cached_property
    def thresholds(self) -> Thresholds:
        return with_shoulders(self.model, self.name, self._written_thresholds)

    @property
    def _written_thresholds(self) -> Thresholds:
        return (self.model.thresholds if self.confined else self.model.all_thresholds)[self.name]

    @property
    def may_overlook(self) -> bool:
        """Whether the nodes of a step that overshoots an event say nothing of what lies before that event."""
        has_shoulders = len(self.thresholds.each) > len(self._written_thresholds.each)
        return has_shoulders or (bool(self.breaks) and not self.has_clock)

    @property
    def breaks(self) -> tuple[Rate, ...]:
        return self.model.breaks[self.name] if self.confined else ()

    @property
    def rates(self) -> list[Rate]:
        """Of the components."""
        return [
            self.stage.states[name].change if name in self.stage.states else self.stage.growth for name in self.names
        ]

    @property
    def most_pieces(self) -> int:
        """How many smooth pieces a life may have: enough to cross each threshold there and back, and one more."""
        turning = len(self.thresholds.each) + (0 if self.has_clock else len(self.breaks))
        return 1 + len(self.breaks) * self.has_clock + 2 * turning + bool(turning)

    def world(self, scope: Scope) -> Params:
        """The values that its formulas read and that are the same for all individuals."""
        model = self.model
        rates = [*self.stage.motion(), *(threshold.gap for threshold in self.thresholds.each)]
        local = [rate for rate in model.behind(*rates) if rate in rates or model.reads(rate) & model.local_names]
        names = {name for rate in local for name in rate.names} - model.local_names
        return {name: jnp.asarray(scope[name], float) for name in sorted(names)}

    def edges(self, scope: Scope, stage: Stage) -> Float[Array, " edge"]:
        """The ends of the intervals between breaks. Individuals may shrink below the start, but leave at the end."""
        start, end = stage.start(scope), stage.end(scope)
        inner = geometry.inner_edges(self.breaks, scope, start, end)  # type: ignore[arg-type]
        return jnp.concatenate([np.array([-np.inf]), inner, end[None]])

    def speed(self, regime: Regime) -> Float[Array, ""]:
        """Of the clock."""
        return self.stage.growth(Scope(self.model, regime.world, plain=True))

    def position(self, regime: Regime, age: AtPlaces, values: Values) -> AtPlaces:
        if self.has_clock:
            return regime.start + self.speed(regime) * age
        return values[self.names.index(self.stage.variable)]

    def inside(self, regime: Regime, x: AtPlaces) -> AtPlaces:
        """The position moved just between its breaks, where comparisons fall the right way. Its derivatives stay."""
        if not self.confined or (not self.breaks and self.name in self.model.unbounded):
            return x
        low, high = jax.lax.stop_gradient((regime.low, regime.high))
        margin, tiny = 8 * epsilon(), jnp.finfo(x.dtype).tiny
        low, high = low * (1 + margin * jnp.sign(low)) + tiny, high * (1 - margin * jnp.sign(high)) - tiny
        fixed = jax.lax.stop_gradient(x)
        return jnp.minimum(jnp.maximum(fixed, low), high) + (x - fixed)

    def states(self, values: Values) -> dict[str, AtPlaces]:
        return {name: values[index] for index, name in enumerate(self.names) if name in self.stage.states}

    def here(self, regime: Regime, age: AtPlaces, values: Values, held: bool = True) -> Individuals:
        x = self.inside(regime, self.position(regime, age, values))
        scope = Scope(self.model, regime.world, plain=self.plain)
        sides = self.thresholds.held(regime.sides) if held else None
        return scope.at(self.name, x, states=self.states(values), sides=sides)

    def change(self, regime: Regime, age: AtPlaces, values: Values) -> Values:
        here = self.here(regime, age, values)
        return _stacked((rate(here) for rate in self.rates), values.shape[1:])

    def mortality(self, regime: Regime, age: AtPlaces, values: Values) -> AtPlaces:
        return jnp.broadcast_to(self.stage.mortality(self.here(regime, age, values)), values.shape[1:])

    def trespass(self, regime: Regime, age: AtPlaces, values: Values) -> Float[Array, "limit ..."]:
        """Positive where the regime no longer holds: for each threshold, the break above, and the break below."""
        here, x = self.here(regime, age, values), self.position(regime, age, values)
        gaps = [each.gap(here) * (1 - 2 * regime.sides[index]) for index, each in enumerate(self.thresholds.each)]
        if self.breaks or self.name not in self.model.unbounded or not gaps:
            gaps.append(jnp.where(jnp.isfinite(regime.high), x - regime.high, -1))
        if self.breaks and not self.has_clock:
            gaps.append(jnp.where(jnp.isfinite(regime.low), regime.low - x, -1))
        return _stacked(gaps, values.shape[1:])


def _stacked(rows: Iterable[ArrayLike], shape: tuple[int, ...]) -> Float[Array, "row ..."]:
    return jnp.stack([jnp.broadcast_to(row, shape) for row in rows])


@lru_cache(maxsize=256)
def individual(model: Model, name: str, plain: bool = False) -> Individual:
    """The copies of a stage, for several kinds of newborn, share the equations of the first."""
    name = next((first for first, copies in model.densities.items() if {first, name} <= {*copies}), name)
    stage = model.stages[name]
    has_clock = bool(stage.states) and _is_positive_constant(stage.growth, model)
    confined = _is_positive_constant(stage.growth, model) or _has_unwritten_breaks(model, name)
    rates = {state_name: state.change for state_name, state in stage.states.items()}
    rates |= {} if has_clock else {stage.variable: stage.growth}
    branches = (model.thresholds if confined else model.all_thresholds)[name].branches

    def smoothly_reads(rate: Rate) -> set[str]:
        used = set(branches.get(rate, rate).names)
        return used.union(*(smoothly_reads(model.rates[other]) for other in used & model.rates.keys()))

    reach = {component: smoothly_reads(rate) & rates.keys() for component, rate in rates.items()}
    for _ in rates:
        reach = {component: used.union(*(reach[other] for other in used)) for component, used in reach.items()}
    feeding_back = set().union(*(used for component, used in reach.items() if component in used))
    coupled = [component for component in rates if component in feeding_back]
    names = (*coupled, *sorted((name for name in rates if name not in coupled), key=lambda name: len(reach[name])))
    return Individual(model, name, plain, names, len(coupled), has_clock, confined)


def leaving(scope: Scope, stage: str, regime: Regime, age: AtPlaces, values: Values) -> Individuals:
    """Individuals at the end of a stage, who can read every name of the scope."""
    one = individual(scope.model, stage)
    x = one.position(regime, age, values)
    return scope.at(stage, x, states=one.states(values), sides=one.thresholds.held(regime.sides))


def entry_values(scope: Scope, stage: str, before: Individuals | None) -> Float[Array, " component"]:
    own = scope.model.stages[stage]
    values = scope.entering(stage, before) | {own.variable: own.start(scope)}
    return jnp.stack([values[name] for name in individual(scope.model, stage).names])


def _is_positive_constant(growth: Rate, model: Model) -> bool:
    parts = model.behind(growth)
    is_number = all(part.tree is not None and set(part.names) <= model.rates.keys() for part in parts)
    with jax.core.eval_context():
        return is_number and bool(growth(Scope(model, {})) > 0)


def _has_unwritten_breaks(model: Model, name: str) -> bool:
    """Breaks that are no comparison in a formula, and so cannot be held on one side."""

    def has_periodic_switch(rate: Rate) -> bool:
        return rate.tree is not None and any(switch.period for switch in switches(rate.tree, rate.tables))

    rates = model.behind(*model.rates_along(name))
    return bool(model.shoulders.get(name)) or any(rate.breaks or has_periodic_switch(rate) for rate in rates)
