"""A stage with states, linearised about a steady state.

A perturbation u of the unknowns, growing as exp(λ t), changes the states of individuals of age a by ŷ and their log
number by η. With y' = f(y, u) and mortality μ,

    dŷ/da = (f_y − λ) ŷ + f_u u,        dη/da = −λ η − μ_y ŷ − μ_u u.

An event at g(y, u) = 0 comes later by δa = −(g_y ŷ + g_u u) / ġ. That adds (f⁻ − f⁺) δa to ŷ and (μ⁺ − μ⁻) δa to η,
and moves the individuals within δa of it from one weight to the other. Leaving the stage is such an event.

On a panel, exp(λ a) (ŷ, η) obeys an equation that has λ only in its source. So each panel's solution operator is found
once, by the discontinuous Galerkin method on the Gauss nodes, which is L-stable, and then serves every λ.
"""

import math
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxpop.analysis.life.mesh import RULE
from jaxpop.numerics.arrays import Either, array_library
from jaxpop.numerics.elimination import solve_at_nodes
from jaxpop.numerics.panels import sum_before
from jaxpop.numerics.phases import polar

NODES = RULE.nodes.size
POINTS = np.append(RULE.nodes, 1.0)  # of a panel: its nodes, and its far edge

_INFLOW = RULE.left / RULE.weights
_UPWIND = RULE.derivative + np.outer(_INFLOW, RULE.left)  # d/dτ, with the jump from the value that enters the panel

_LARGEST_IN_A_PANEL, _LARGEST_IN_A_STAGE = 10, 600  # exponents are cut off here, so that nothing overflows

Perturbation = Complex[Either, "z felt root"]


class Coefficients(NamedTuple):
    """Of the equations above. `felt` are the unknowns that lives depend on, and z is (ŷ, η)."""

    width: Float[Either, " panel"]
    by_state: Float[Either, "panel z node component"]  # f_y, and −μ_y
    by_unknown: Float[Either, "panel z node felt"]
    delay_by_state: Float[Either, "panel component"]  # of the event at the far edge
    delay_by_unknown: Float[Either, "panel felt"]
    jump: Float[Either, "panel z"]  # for a unit of delay
    weight: Float[Either, "panel row node z"]  # what the rows gain from z
    moved: Float[Either, "panel row"]  # and from a unit of delay


class Transfer(NamedTuple):
    """What each panel does. The rows are the responses and, if another stage follows, the delay in leaving."""

    width: Float[Either, " panel"]
    carry: Float[Either, "panel z z"]  # from the near edge to past the event at the far one
    gain: Float[Either, "panel z felt point"]  # the same, from u at each point
    read: Float[Either, "panel row z point"]  # what each point adds to the rows, from z at the near edge
    echo: Float[Either, "panel row felt point point"]  # the same, from u at each point


class Entry(NamedTuple):
    """How the states of those who enter respond."""

    by_unknown: Float[Either, "component felt"]
    by_leaving: Float[Either, "component earlier"] | None  # by the earlier stage's ŷ, and last by its delay


def transfer(given: Coefficients, coupled: int) -> Transfer:
    """Every quantity is found as a linear function of z at the near edge and of u at each point: one column each."""
    panels, _, _, size = given.by_state.shape
    felt, width = given.by_unknown.shape[-1], given.width[:, None, None, None]
    columns = np.eye(size + 1 + felt * POINTS.size)
    entering, unknown = columns[: size + 1], columns[size + 1 :].reshape(felt, POINTS.size, len(columns))

    by_state = width * given.by_state
    forcing = sum(width * given.by_unknown[..., [index]] * unknown[index, :NODES] for index in range(felt))
    sources = _INFLOW[:, None] * entering[:, None] + forcing + 0 * width
    nodes = solve_at_nodes(_UPWIND, by_state, sources, coupled)

    edge = reduce(add, (nodes[:, :, node] * RULE.right[node] for node in range(NODES)))
    delay = (given.delay_by_state[..., None] * edge[:, :size]).sum(1) + given.delay_by_unknown @ unknown[:, NODES]
    edge = edge + given.jump[..., None] * delay[:, None]
    at_nodes = sum(given.weight[..., index, None] * nodes[:, None, index] for index in range(size + 1))
    rows = array_library(nodes).concatenate([at_nodes, given.moved[..., None, None] * delay[:, None, None]], 2)
    by_point = rows[..., size + 1 :].reshape(*rows.shape[:3], felt, POINTS.size)
    return Transfer(
        width=given.width,
        carry=edge[..., : size + 1],
        gain=edge[..., size + 1 :].reshape(panels, size + 1, felt, POINTS.size),
        read=rows[..., : size + 1].swapaxes(2, 3),
        echo=by_point.swapaxes(2, 3),
    )


def instant(panels: Transfer) -> Float[Either, "row felt"]:
    """What the rows gain at once where a threshold moves, which does not fade as λ grows."""
    return panels.echo[..., -1, -1].sum(0)


class Answer(NamedTuple):
    """What a stage adds to the rows and hands on: for the felt unknowns, and for a change in its inflow alone."""

    rows: Complex[Either, "row felt root"]
    leaving: Complex[Either, "z felt root"]
    unforced: Complex[Either, "row root"]
    passing: Complex[Either, " root"]


def respond(panels: Transfer, roots: Complex[Either, " root"], entering: Complex[Either, "z felt root"]) -> Answer:
    xp = array_library(panels.width, roots)
    ages = (panels.width[:, None] * POINTS)[..., None]
    # A panel too long for this λ is one where nobody is left. It only has to stay finite.
    size = xp.exp(xp.minimum(roots.real * ages, _LARGEST_IN_A_PANEL))
    turn = polar(xp.ones(()), roots.imag * ages)
    rise, fall = turn * size, turn.conj() * (1 / size)
    across = fall[:, None, None, -1]
    near, leaving = _recur(panels.carry, across, across * _over_points(panels.gain, rise), entering)
    read = _over_points(panels.read, fall)
    from_edge = (read[:, :, :, None] * near[:, None]).sum(2)
    from_within = (_over_points(panels.echo, rise) * fall[:, None, None]).sum(3)
    since = sum_before(xp.append(panels.width, 0))[:, None]
    carried = polar(xp.exp(xp.minimum(-roots.real * since, _LARGEST_IN_A_STAGE)), -roots.imag * since)
    return Answer((from_edge + from_within).sum(0), leaving, (read[:, :, -1] * carried[:-1, None]).sum(0), carried[-1])


def _over_points(
    matrix: Float[Either, "panel ... point"], values: Complex[Either, "panel point root"]
) -> Complex[Either, "panel ... root"]:
    rows = matrix.reshape(len(matrix), math.prod(matrix.shape[1:-1]), POINTS.size)
    if array_library(matrix, values) is np:
        product = (rows @ np.ascontiguousarray(values).view(values.real.dtype)).view(values.dtype)
    else:  # XLA is slow at many small matrix products
        parts = (
            sum(rows[..., point, None] * part[:, None, point] for point in range(POINTS.size))
            for part in (values.real, values.imag)
        )
        product = jax.lax.complex(*parts)
    return product.reshape(*matrix.shape[:-1], values.shape[-1])


def _recur(
    carry: Float[Either, "panel z z"],
    decay: Complex[Either, "panel 1 1 root"],
    source: Complex[Either, "panel z felt root"],
    first: Perturbation,
) -> tuple[Complex[Either, "panel z felt root"], Perturbation]:
    """z[j + 1] = decay[j] carry[j] z[j] + source[j]: each z but the last, and the last."""

    def step(z: Perturbation, panel: tuple) -> tuple[Perturbation, Perturbation]:
        carry, decay, source = panel
        return decay * (carry[..., None, None] * z).sum(1) + source, z

    if array_library(carry, source) is not np:
        last, each = jax.lax.scan(step, first, (carry, decay, source))
        return each, last
    each = np.empty_like(source)
    for index, panel in enumerate(zip(carry, decay, source, strict=True)):
        first, each[index] = step(first, panel)
    return each, first
