"""The environment's own periodic course when there is no population, by Gauss collocation on a mesh.

One period of dE/dt = change(E, t), with its events, maps E to F(E). Newton's method finds the fixed point E = F(E).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.analysis.periodic.calendar import Calendar, Mesh, Times, occasions
from jaxpop.analysis.periodic.pulses import reset_environment
from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Scope
from jaxpop.numerics.gauss import Rule
from jaxpop.numerics.inversion import solve
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import implicit_root, value_and_jacobian

_NEWTON_STEPS = 8  # in each span
_MOST_PERIODS = 300
_FALL = 100  # of a variable, in place of a Newton step that would change its sign
# Relative sizes, in float64 and float32.
_SPAN_SETTLED, _PERIOD_SETTLED = (1e-6, 1e-3), (1e-10, 1e-5)  # of the last Newton step, in a span and of the map
_VANISHED = (1e-14, 1e-7)  # of its initial value: a variable that has fallen below this is 0

Scalar = Float[Array, ""]
Variables = Float[Array, " variable"]
Flat = Float[Array, " variable*node"]
_Search = tuple[Variables, Bool[Array, ""], Int[Array, ""]]  # the values as a period begins, if settled, and a count


class Course(NamedTuple):
    before: Float[Array, "span variable"]  # at the start of each span, before its event
    nodes: Float[Array, "span variable node"]


def nobody(model: Model) -> Params:
    """The totals of an empty population."""
    return dict.fromkeys([*model.integrals, *model.births, *model.hierarchies], 0.0)


def _one_period(
    model: Model, params: Params, days: Calendar, mesh: Mesh, rule: Rule, first: Float[Array, " variable"]
) -> tuple[Float[Array, " variable"], Course]:
    def given(values: Float[Array, "variable ..."], time: Float[Array, "..."]) -> Params:
        return params | nobody(model) | dict(zip(model.environment, values, strict=True)) | {"t": time}

    def across(before: Variables, span: tuple[Scalar, Scalar, Int[Array, ""]]) -> tuple[Variables, Course]:
        start, width, occasion = span
        after = before
        for index, name in enumerate(occasions(model)):
            if model.events[name].environment:
                reset = jnp.array(reset_environment(model, name, given(before, days.events[index])))
                after = jnp.where(occasion == index, reset, after)

        def change(flat: Flat) -> Float[Array, "variable node"]:
            scope = Scope(model, given(flat.reshape(-1, rule.nodes.size), start + width * rule.nodes))
            rates = [jnp.broadcast_to(rate(scope), rule.nodes.size) for rate in model.environment.values()]
            return width * jnp.stack(rates)

        def residual(flat: Flat) -> Flat:
            return flat - (after[:, None] + change(flat) @ rule.integral.T).ravel()

        def newton(_: int, state: tuple[Flat, Flat]) -> tuple[Flat, Flat]:
            values, jacobian = value_and_jacobian(residual, state[0])
            step = solve(jacobian, values)
            return state[0] - step, step

        guess = jnp.repeat(after, rule.nodes.size)
        nodes, step = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (guess, guess))
        settled = (abs(step) <= by_precision(*_SPAN_SETTLED) * (abs(nodes) + abs(guess)) + 1e-30).all()
        nodes = jnp.where(settled, nodes, np.nan)
        return after + change(nodes) @ rule.weights, Course(before, nodes.reshape(-1, rule.nodes.size))

    return jax.lax.scan(across, first, (mesh.edges[:-1], mesh.widths, mesh.occasion))


def vacant_course(model: Model, params: Params, days: Calendar, mesh: Mesh, rule: Rule) -> Course:
    """The course that the initial values lead to; NaN if they lead to none."""
    if not model.environment:
        return Course(jnp.zeros((mesh.occasion.size, 0)), jnp.zeros((mesh.occasion.size, 0, rule.nodes.size)))
    fixed = jax.lax.stop_gradient((params, days, mesh))
    initial = jnp.stack([model.initial[name](fixed[0]) for name in model.environment])
    floor = by_precision(*_VANISHED) * abs(initial)

    def improve(state: _Search) -> _Search:
        start, _, count = state
        end, jacobian = value_and_jacobian(lambda first: _one_period(model, *fixed, rule, first)[0], start)
        # Newton's method would as soon go to a course that repels, so a variable that is running away just runs.
        runs = jnp.diag(jacobian) >= 1
        jacobian = jnp.where(runs[:, None], 0, jacobian)
        newton = start + solve(jnp.eye(start.size) - jacobian, end - start)
        overshoots = (newton * end < 0) & (start * end > 0)
        better = jnp.where(overshoots, end / _FALL, newton)
        better = jnp.where((abs(better) < floor) & ~runs, 0, better)
        settled = (abs(better - start) <= by_precision(*_PERIOD_SETTLED) * abs(better) + floor).all()
        return better, settled, count + 1

    def unsettled(state: _Search) -> Bool[Array, ""]:
        start, settled, count = state
        return ~settled & (count < _MOST_PERIODS) & jnp.isfinite(start).all()

    start, settled, _ = jax.lax.while_loop(unsettled, improve, (initial, jnp.array(False), jnp.array(0)))

    def residual(
        first: Variables, moving: tuple[Params, Times, Times], rest: tuple[Calendar, Mesh, Variables]
    ) -> Variables:
        (params, events, edges), (days, mesh, root) = moving, rest
        end = _one_period(model, params, days._replace(events=events), mesh._replace(edges=edges), rule, first)[0]
        return end - first - 1e-30 * (first - root)  # the tiny term holds still a variable that nothing changes

    start = jnp.where(settled, start, jnp.nan)
    start = implicit_root(residual, start, (params, days.events, mesh.edges), (*fixed[1:], start))
    return _one_period(model, params, days, mesh, rule, start)[1]
