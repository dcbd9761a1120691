"""The two-sex and juvenile-adult models, in which the population acts on births alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope, empty
from jaxpop.errors import SolverError
from jaxpop.papers._shared.resolved_life import Life, edges_of, evaluator, resolve

_SETTLED_STEP, _SETTLED_REST = 1e-12, 1e-9  # at its limit, a factor's change over one decade and over all later ones
_LARGEST_LOG = 345  # of a total: about 1e150, whose square is still a float
_LARGE_LOG = 20  # beyond it a NaN is taken for inf / inf, which a Hill function gives much sooner


def _stage_kernel(static: tuple[Model, str], given: Params, x: Float[Array, " x"]) -> dict[str, Float[Array, " x"]]:
    model, name = static
    stage = model.stages[name]
    here = empty(model, given, {}).at(name, stage.start(given) + x)
    rates = {"growth": stage.growth, "mortality": stage.mortality, "share": stage.share, "founders": stage.initial}
    rates |= {integral: weights.get(name) for integral, weights in model.integrals.items()}
    return {key: (rate(here) if rate else 0) + jnp.zeros_like(x) for key, rate in rates.items()}


class StageRates:
    """One stage, with x measured from its start. Beside its rates it has the weight of each of the integrals."""

    def __init__(self, model: Model, params: Params, name: str) -> None:
        self.rates = evaluator(_stage_kernel, (model, name), params)
        stage = model.stages[name]
        # The ends are a parameter or a constant in these models.
        self.start, end = (float(params.get(at.text, at.text)) for at in (stage.start, stage.end))
        self.length = end - self.start
        breaks = edges_of([*model.breaks[name], *model.initial_breaks[name]], params, end) - self.start
        self.edges = np.append(0, breaks[breaks > 0])
        self.share = float(self.rates(self.edges[:1])["share"][0])

    def life(self, names: Sequence[str], discount: complex) -> Life:
        """A life that resolves these weights, discounted by age."""
        return resolve(self.rates, self.edges, lambda life: [life[n] * life.density(discount) for n in names], discount)

    def transforms(self, names: Sequence[str], discount: complex) -> Inexact[np.ndarray, " weight"]:
        """For each weight, its integral over the stage for one newborn, discounted by age."""
        life = self.life(names, discount)
        return self.share * np.array([life.total(life[name] * life.density(discount)) for name in names])


def _factor_kernel(
    static: tuple[Model, str, str], given: Params, x: Float[Array, " x"]
) -> dict[str, Float[Array, " x"]]:
    model, name, total = static
    return {"value": Scope(model, given | {total: x})[name] + jnp.zeros_like(x)}


def _slope_kernel(
    static: tuple[Model, str, str], given: Params, x: Float[Array, " x"]
) -> dict[str, Float[Array, " x"]]:
    return jax.jvp(partial(_factor_kernel, static, given), (x,), (jnp.ones_like(x),))[1]


class Factor:
    """Mating or competition, as a function of the one total that it feels."""

    def __init__(self, model: Model, params: Params, name: str) -> None:
        self.name, self.total = name, model.arguments[name][0]
        self.varies = self.total in model.reads(model.rates[name])
        static = (model, name, self.total)
        self._value, self._slope = evaluator(_factor_kernel, static, params), evaluator(_slope_kernel, static, params)

    def __call__(self, x: Float[np.ndarray, "*x"] | float) -> Float[np.ndarray, "*x"]:
        return self._value(np.asarray(x))["value"]

    def slope(self, x: float) -> float:
        return float(self._slope(np.asarray(x))["value"])

    @cached_property
    def limit(self) -> float:
        """The value for an endless population, read where the formula does not yet overflow."""
        values = self(10.0 ** np.arange(1, 150))
        steps = abs(np.diff(values))
        steady = np.flatnonzero(steps < _SETTLED_STEP)
        if not steady.size or np.nansum(steps[steady[-1] :]) > _SETTLED_REST:
            raise SolverError(f"rates.{self.name} has not settled on a limit by {self.total} = 1e150.")
        return float(values[steady[-1]])

    def at_scale(
        self, scaled: Float[np.ndarray, "*x"], log_scale: Float[np.ndarray, "*#x"] | float
    ) -> Float[np.ndarray, "*x"]:
        """At totals of scaled × exp(log_scale), which may be too large for a float."""
        if not self.varies:
            return np.full_like(scaled, self.limit)
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(scaled, 0)) + log_scale
        values = self(np.exp(np.minimum(logs, _LARGEST_LOG)))
        beyond = (logs > _LARGEST_LOG) | ((logs > _LARGE_LOG) & np.isnan(values))
        return np.where(beyond, self.limit, values) if beyond.any() else values
