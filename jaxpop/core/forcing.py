"""How a model's rates depend on time, and how the time of a jump depends on the parameters.

A switch is thrown where its argument g(t, p) passes a fixed level, so that time moves as dt/dp = −(∂g/∂p) / (∂g/∂t).
"""

import warnings
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float

from jaxpop.core.dissection import Course, Dissection, Kind, Term
from jaxpop.core.model import Model, Params
from jaxpop.errors import ModelWarning
from jaxpop.numerics.precision import by_precision, epsilon

# Times within this many roundings of each other coincide: an engine could not read the rates between them.
_TIE = 64
_NOISY_TIE = 2**16  # where terms in t cancel, rounding throws a switch back and forth about its root
_NUDGE = 64  # ties, at the horizon, by which `untie` moves a jump. That is still far below any tolerance
_LARGEST_NUDGE = 1e-7  # of a parameter, relative to its value
_IRREGULAR = np.arange(1, 9) * 0.6180339887 % 1  # shares of the horizon that no period is likely to divide
_SAME_SPEED = 1e-4  # jumps that coincide stay together if a parameter moves them alike to within this share


class Sample(NamedTuple):
    branches: Float[Array, "switch ..."]
    arguments: Float[Array, "switch ..."]
    curves: Float[Array, "curve ..."]


class StandIns(dict[str, Array]):
    """Time and the parameters, the named rates computed from them, and one stand-in for all else."""

    plain = True

    def __init__(self, model: Model, given: Params, unknown: Array) -> None:
        super().__init__(given)
        self.model, self.unknown = model, unknown

    def __missing__(self, name: str) -> Array:
        self[name] = self.model.rates[name](self) if name in self.model.rates else self.unknown
        return self[name]


class Forcing:
    """The switches and curves of a model's rates. Times and parameters broadcast against each other."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._rates = [rate for rate in dict.fromkeys(model.dynamics()) if "t" in model.reads(rate)]
        self._declared = [at for rate in model.behind(*self._rates) for at in rate.time_breaks]
        self._used = sorted(model.reads(*self._rates) & model.params.keys())
        self._sample = jax.jit(jax.vmap(self._sample_one, out_axes=-1))
        jax.eval_shape(self._describe, 0.0)

    def _dissect(self, time: Array, params: Params) -> Dissection:
        def rates(time: Array, unknown: Array, *values: Array) -> list[Array]:
            names = StandIns(self._model, dict(zip(self._used, values, strict=True), t=time), unknown)
            return [*(rate(names) for rate in self._rates), *(time >= at(names) for at in self._declared)]

        one = jnp.ones((), float)
        inputs = [Term(jnp.asarray(time, float), Course.MONOTONE), Term(one, known=False)]
        inputs += [Term(params.get(name, one), parameters=frozenset([name])) for name in self._used]
        return Dissection(jax.make_jaxpr(rates)(*[jax.ShapeDtypeStruct((), one.dtype)] * len(inputs)), inputs)

    def _describe(self, time: Array) -> None:
        parts = self._dissect(time, {})
        owners = np.array([i for i, each in enumerate(parts.switches) for _ in range(jnp.size(each.branch))], int)
        follows = [[i in each.argument.jumps for i in range(len(parts.switches))] for each in parts.switches]
        self.kinds = np.array([each.kind for each in parts.switches], int)[owners]
        self.curve_count = sum(jnp.size(curve.value) for curve in parts.curves)
        self.needs_sampling = parts.needs_sampling
        terms = [*parts.curves, *(each.argument for each in parts.switches)]
        self.parameters = sorted({name for term in terms for name in term.parameters})
        self._moving = {name for each in parts.switches if each.kind != Kind.TURN for name in each.argument.parameters}
        self._hidden = set() if self._declared else parts.hidden
        self._follows = np.array(follows, float).reshape(len(follows), len(follows))[np.ix_(owners, owners)]

    def _sample_one(self, time: Array, params: Params) -> Sample:
        parts = self._dissect(time, params)

        def joined(values: list[Array]) -> Array:
            return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(value, float)) for value in values)])

        branches = joined([each.branch for each in parts.switches])
        arguments = joined([each.argument.value for each in parts.switches])
        return Sample(jnp.where(jnp.isnan(branches), 0.5, branches), arguments, joined([c.value for c in parts.curves]))

    def sample(self, time: Float[Array, "..."], params: Params) -> Sample:
        time, *values = jnp.broadcast_arrays(time, *(params[name] for name in self.parameters))
        flat = self._sample(time.ravel(), dict(zip(self.parameters, map(jnp.ravel, values), strict=True)))
        return Sample(*(part.reshape(part.shape[0], *time.shape) for part in flat))

    @property
    def tie(self) -> float:
        """The relative distance within which two times coincide."""
        return epsilon() * (by_precision(_NOISY_TIE, _TIE) if self.needs_sampling else _TIE)

    def thrown(self, time: Float[Array, "..."], params: Params) -> Bool[Array, "switch ..."]:
        """The switches that are thrown at this time, leaving out those that only follow another's jump."""
        reach = self.tie * time
        branches = self.sample(jnp.stack([time - reach, time + reach]), params).branches
        changed = branches[:, 0] != branches[:, 1]
        return changed & (jnp.tensordot(self._follows, changed.astype(float), 1) == 0)

    def of_kind(self, kind: Kind, switches: Bool[Array, "switch ..."]) -> Bool[Array, "switch ..."]:
        return switches & (self.kinds == kind).reshape(-1, *[1] * (switches.ndim - 1))

    def _speeds(self, time: Float[Array, "..."], params: Params, name: str) -> Float[Array, "switch ..."]:
        """dt/dp of each switch, were it thrown at this time."""
        _, by_time = jax.jvp(lambda t: self.sample(t, params).arguments, (time,), (jnp.ones_like(time),))
        _, by_parameter = jax.jvp(
            lambda p: self.sample(time, params | {name: p}).arguments, (params[name],), (jnp.ones_like(params[name]),)
        )
        return -by_parameter / jnp.where(by_parameter == 0, 1, by_time)

    def with_derivative(self, time: Float[Array, "..."], params: Params, fixed: Float[Array, " time"]) -> Array:
        """A time at which a switch may be thrown, with its derivatives of every order by the parameters.

        They are NaN where a jump would leave behind another jump, or one of the `fixed` times, that it coincides with.
        """
        if not self._moving:
            return time
        located = jax.custom_jvp(lambda time, params, fixed: time)

        @partial(located.defjvp, symbolic_zeros=True)
        def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            time, (_, params, fixed) = located(*primals), primals
            change, moving = jnp.zeros_like(time), _differentiated(tangents[1]) & self._moving
            if not moving:
                return time, change
            thrown = self.thrown(*jax.lax.stop_gradient((time, params)))
            on_fixed = abs(time[..., None] - fixed).min(-1) <= self.tie * time
            jumps = self.of_kind(Kind.JUMP, thrown)
            kinks = self.of_kind(Kind.KINK, thrown) & ~jumps.any(0) & ~on_fixed
            for name in sorted(moving):
                speeds = jnp.where(jumps | kinks, self._speeds(time, params, name), 0)
                speed = speeds.sum(0) / jnp.maximum((jumps | kinks).sum(0), 1)
                apart = (jumps & (abs(speeds - speed) > _SAME_SPEED * abs(speed))).any(0) | (on_fixed & (speed != 0))
                change += jnp.where(apart, jnp.nan, speed) * tangents[1][name]
            return time, change

        return located(time, {name: params[name] for name in self.parameters}, fixed)

    def untie(self, params: Params, horizon: Float[Array, ""]) -> Params:
        """The parameters, of which those that are differentiated by and move a jump are nudged.

        A jump on an output time or on another jump has only one-sided derivatives. A step of no length gives neither.
        """
        nudged = jax.custom_jvp(lambda params, horizon: params)

        @partial(nudged.defjvp, symbolic_zeros=True)
        def _(primals: tuple, tangents: tuple) -> tuple[Params, Params]:
            (params, horizon), moved = jax.lax.stop_gradient(primals), dict(primals[0])
            if unseen := sorted(_differentiated(tangents[0]) & self._hidden):
                warnings.warn(
                    f"a rate compares the time with something inside a loop. If {' or '.join(unseen)} moves that jump, "
                    "its derivative is wrong: declare the jump with jaxpop.rate(function, time_breaks=[...]).",
                    ModelWarning,
                    stacklevel=1,
                )
            # Single precision has no room between a tie and a tolerance.
            for index, name in enumerate(sorted(by_precision(_differentiated(tangents[0]) & self._moving, set()))):
                moved[name] += (1 + 0.618 * index) * self._nudge(params, name, horizon)
            return moved, tangents[0]

        return params | nudged({name: params[name] for name in {*self.parameters, *self._hidden}}, horizon)

    def _nudge(self, params: Params, name: str, horizon: Float[Array, ""]) -> Array:
        value = params[name]
        times = horizon * _IRREGULAR.reshape(-1, *[1] * value.ndim)
        # Other parameters may vary by lane where this one does not.
        shared = {key: each if each.shape == value.shape else each[..., :1] for key, each in params.items()}
        speeds = abs(self._speeds(times, shared, name))[self.kinds != Kind.TURN]
        fastest = jnp.where(jnp.isfinite(speeds), speeds, 0).max((0, 1))
        nudge = jnp.where(fastest > 0, _NUDGE * self.tie * horizon / fastest, 0)
        return jnp.where(value == 0, nudge, jnp.minimum(nudge, _LARGEST_NUDGE * abs(value)))


def _differentiated(tangents: Params) -> set[str]:
    return {name for name, tangent in tangents.items() if not isinstance(tangent, SymbolicZero)}


@lru_cache(maxsize=64)
def forcing_of(model: Model) -> Forcing | None:
    """None if the rates are constant or linear in time, so that no step can miss anything."""
    if not model.depends_on_time:
        return None
    forcing = Forcing(model)
    return forcing if forcing.kinds.size or forcing.curve_count else None
