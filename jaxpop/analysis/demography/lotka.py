"""The population at vanishing density and with unlimited mates: its lifetime offspring and its growth rate.

With Π(a) the survival to age a, R0 = ∫ fertility Π da, and the growth rate r is the real root of Lotka's equation

    ∫ exp(−r a) fertility Π da = 1,

found by Newton's method on its logarithm. For several species the left side is the spectral radius of a matrix.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.analysis.lifetime.coordinates import absent
from jaxpop.analysis.lifetime.equations import Equations, Evaluation, Problem, TracedEquations
from jaxpop.analysis.lifetime.paths import Meshes, Path, at_nodes, follow_all, is_lean, may_stall, weigh
from jaxpop.analysis.lifetime.quadrature import Errors, Quadrature, accepted_error, differ, fit_mesh
from jaxpop.analysis.lifetime.unknowns import environment_of, vacant_state, with_resting_environment
from jaxpop.core.geometry import untie
from jaxpop.core.model import Model, Params
from jaxpop.core.offspring import counted_integrals, rare_births, slope_when_rare
from jaxpop.core.peaks import has_unseen_peak
from jaxpop.core.scope import Scope, empty
from jaxpop.core.validity import admissible
from jaxpop.numerics import panels
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.calling import call_lanes
from jaxpop.numerics.flow import TRACED
from jaxpop.numerics.linear import perron_root
from jaxpop.numerics.looping import Flow
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import implicit_root
from jaxpop.status import Status, first_failure

_TOLERANCE = (1e-9, 1e-4)  # of log offspring, in float64 and in float32. The step made after meeting it squares it
_NEWTON_STEPS = 100

Number = Float[Either, ""]
Truth = Bool[Either, ""]


class Answer(NamedTuple):
    """A number, which is NaN if the status is not success or if it is undefined, and the mesh it was found on."""

    value: Number
    status: Int[Either, ""]
    meshes: Meshes


class Lotka:
    """The linear model. Its one unknown is a growth rate on trial, and its mismatch is the discounted offspring."""

    def __init__(self, model: Model, params: Params, stalls: bool) -> None:
        self.model, self.stalls = model, stalls
        self.given = params | environment_of(model, vacant_state(model, params))
        self.counted = counted_integrals(model) or tuple(model.integrals)[:1]

    def scope(self, lean: bool = False) -> Scope:
        return empty(self.model, self.given, {}, lean)

    def parts(self, stage: str, path: Path, lean: bool = False) -> Float[Array, "integral row node"]:
        """What the nodes of a path add to the integrals that births are made of."""
        here = at_nodes(self.scope(lean), stage, path)
        weights = [self.model.integrals[name].get(stage) for name in self.counted]
        return jnp.stack([weigh(weight(here) if weight else jnp.zeros(()), path.number, lean) for weight in weights])

    def births(self, integrals: Float[Array, " integral"]) -> Float[Array, " species"]:
        """Each species' births, given the counted integrals."""
        model = self.model

        def law(values: Array) -> Array:
            return jnp.stack(rare_births(model, self.given, dict(zip(self.counted, values, strict=True))))

        if model.ideal_births:
            return law(integrals)
        return slope_when_rare(law, jnp.nan_to_num(integrals, posinf=1.0), integrals, math.exp(absent()))

    def evaluate(self, discount: Float[Array, " 1"], meshes: Meshes) -> Evaluation:
        model, lean = self.model, is_lean(meshes, self.stalls)
        paths = follow_all(self.scope(lean), meshes, discount[0], self.stalls, dict.fromkeys(model.births, 1.0))
        parts = {name: self.parts(name, path, lean) for name, path in paths.items()}
        lifetimes = [
            sum((part.sum((1, 2)) for name, part in parts.items() if model.species_of(name) == flux), jnp.zeros(()))
            for flux in model.births
        ]
        offspring = perron_root(jnp.stack([self.births(lifetime) for lifetime in lifetimes]))
        return Evaluation(offspring[None], {name: self.given[name] for name in model.environment}, paths, parts)

    def mismatch(self, discount: Float[Array, " 1"], meshes: Meshes) -> Float[Array, " 1"]:
        return self.evaluate(discount, meshes).mismatch


def reproduction(model: Model, params: Params, quadrature: Quadrature) -> Answer:
    """R0. It fails where a rate is 0/0 at zero density, since the limit may depend on who is left."""
    params = with_resting_environment(quadrature.flow, model, params)
    equations, flow = quadrature.equations(Lotka, model, params), quadrature.flow
    xp, zero = flow.xp, flow.xp.zeros(1)
    meshes, errors = fit_mesh(quadrature, equations, zero, quadrature.meshes(model))
    if quadrature.on_host:
        evaluation = equations.outputs(zero, meshes)
    else:
        evaluation = Lotka(model, untie(model, params), quadrature.stalls).evaluate(zero, meshes)
    value = xp.where(errors.diverges, xp.inf, evaluation.mismatch[0])
    inaccurate = xp.isfinite(value) & ~(errors.total <= accepted_error())
    inaccurate |= quadrature.adapts and not quadrature.on_host and has_unseen_peak(model, params)
    # NaN or infinity may also mean that growth stalls where nobody looked.
    overlooked = not quadrature.stalls and any(may_stall(model, name) for name in model.stages)
    status = first_failure(
        (~flow.call(admissible, model, params), Status.INVALID_PARAMETERS),
        (~xp.isfinite(xp.array(list(evaluation.totals.values()))).all(), Status.NOT_FINITE),
        (xp.isnan(value) & (not overlooked), Status.NOT_FINITE),
        (inaccurate | (~xp.isfinite(value) & overlooked), Status.INACCURATE),
    )
    return Answer(value * xp.where(status == 0, 1, xp.nan), status, meshes)


def growth(model: Model, params: Params, quadrature: Quadrature, offspring: Answer) -> Answer:
    """The real root of Lotka's equation, given R0."""
    params = with_resting_environment(quadrature.flow, model, params)
    equations, flow = quadrature.equations(Lotka, model, params), quadrature.flow
    xp = flow.xp
    exists = (offspring.value > 0) & xp.isfinite(offspring.value)

    def attempt(root: Number, meshes: Meshes) -> tuple[Number, Truth, Meshes, Errors]:
        root, found = _root_on(equations, meshes, root, exists)
        return root, found, *fit_mesh(quadrature, equations, root[None], meshes)

    meshes, zero, no = quadrature.meshes(model), xp.zeros(()), xp.array(False)
    if quadrature.adapts:

        def again(state: tuple) -> tuple:
            root, found, finer, errors = attempt(state[0], state[2])
            return root, found, finer, errors.total, errors.diverges, differ(finer, state[2])

        root, found, meshes, error, diverges, _ = flow.loop(
            lambda s: s[-1], again, (zero, no, meshes, zero, no, exists)
        )
        if model.unbounded:  # the integrals may diverge before the equation is met
            exists &= found & ~diverges
    else:
        root, found, _, errors = attempt(zero, meshes)
        error = errors.total

    def equation(rate: Array, params: Params, traced: Meshes) -> Array:
        return jnp.log(Lotka(model, params, quadrature.stalls).mismatch(rate, traced or meshes))

    if not quadrature.on_host:
        root = implicit_root(equation, root[None], untie(model, params), meshes if quadrature.adapts else {})[0]
    inaccurate = exists & ~(found & (error <= accepted_error()))
    status = first_failure((offspring.status != 0, offspring.status), (inaccurate, Status.INACCURATE))
    return Answer(root * xp.where(exists & (status == 0), 1, xp.nan), status, meshes)


def _rough_growth_rate(problem: Problem, params: Params, meshes: Meshes) -> Array:
    equations = TracedEquations(problem, with_resting_environment(TRACED, problem.model, params))
    return _root_on(equations, meshes, jnp.zeros(()), jnp.array(True))[0]


def rough_growth_rates(quadrature: Quadrature, model: Model, params: Params) -> np.ndarray:
    """For lanes of parameters, on the mesh that a single call starts from, and with no check."""
    meshes = {name: panels.trim(marks)[:, None] for name, marks in quadrature.meshes(model).items()}
    return call_lanes(_rough_growth_rate, quadrature.problem(Lotka, model), params, meshes)


def _root_on(equations: Equations, meshes: Meshes, start: Number, wanted: Truth) -> tuple[Number, Truth]:
    def logarithm(rate: Number) -> tuple[Number, Number]:
        value, slope = equations.linearise(rate[None], meshes)
        return equations.flow.xp.log(value[0]), slope[0, 0] / value[0]

    return _falling_root(equations.flow, logarithm, start, wanted)


def _falling_root(flow: Flow, value_and_slope: Callable, start: Number, wanted: Truth) -> tuple[Number, Truth]:
    """Newton's method kept inside a bracket. NaN counts as positive: it is where an integral diverges."""
    xp = flow.xp
    tolerance = by_precision(*_TOLERANCE)

    def step(state: tuple) -> tuple:
        x, low, high, _, count = state
        value, slope = value_and_slope(x)
        low, high = xp.where(value <= 0, low, x), xp.where(value <= 0, x, high)
        newton = x - value / slope
        closed = xp.isfinite(low) & xp.isfinite(high)
        fallback = xp.where(closed, (low + high) / 2, x + xp.where(value <= 0, -1, 1) * xp.maximum(abs(x), 1))
        trusted = (newton >= low) & (newton <= high) & xp.isfinite(newton) & ((abs(value) < 2) | ~closed)
        met = abs(value) < tolerance
        return xp.where(trusted, newton, xp.where(met, x, fallback)), low, high, met, count + 1

    first = (start, start - xp.inf, start + xp.inf, xp.array(False), 0)
    root, _, _, found, _ = flow.loop(lambda state: wanted & ~state[3] & (state[4] < _NEWTON_STEPS), step, first)
    return root, found
