"""The Galerkin engine's mesh, whose edges lie on the breaks, and the initial density projected onto it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.engines.engine import initial_density
from jaxpop.numerics.gauss import gauss
from jaxpop.numerics.precision import by_precision

RULE = gauss(4)
_FINE = gauss(8)


class Elements(NamedTuple):
    """An element maps ξ in [0, 1] to x = left + size ξ / (1 − curve ξ). With curve 1 it reaches infinity."""

    left: Array
    size: Array
    curve: Array
    live: Array  # a mesh may use fewer elements than its arrays hold

    def locate(self, xi: Any) -> tuple[Array, Array]:
        """x and dx/dξ."""
        stretch = 1 / (1 - self.curve * xi)
        return self.left + self.size * xi * stretch, self.size * stretch**2

    def coordinate(self, x: Array) -> Array:
        return (x - self.left) / (self.size + self.curve * jnp.maximum(x - self.left, 0))

    def index_of(self, x: Array) -> Array:
        """For positions along a new first axis, the element that holds each."""
        return jnp.sum(self.live & (self.left <= x[:, None]), 1) - 1

    def take(self, index: Array) -> "Elements":
        return Elements(*(jnp.take_along_axis(field, index, 0, mode="clip") for field in self))


def element_count(model: Model, stage: str, resolution: Any) -> Any:
    """A stage with many breaks gets more elements, so that refining reaches every segment."""
    return (resolution * max(len(model.breaks[stage]) + 1, 4) + 3) // 4


def mesh(model: Model, stage: str, params: Params, resolution: Any, capacity: int, tail: Array) -> Elements:
    edges = geometry.edges(model, stage, params)
    unbounded = stage in model.unbounded
    widths = jnp.diff(edges.at[-1].set(edges[-2] + tail) if unbounded else edges)
    count = element_count(model, stage, resolution)
    ends = _share_out(jax.lax.stop_gradient(widths), count)
    index = jnp.minimum(jnp.arange(element_count(model, stage, capacity)), count - 1)
    segment = jnp.sum(ends <= index[:, None], 1)
    first = jnp.append(0, ends)[segment]
    step = 1 / (ends[segment] - first)
    share = (index - first) * step
    # The last segment of an infinite range is x = edge + tail y / (1 − y), with y in [0, 1).
    in_tail = unbounded & (segment == widths.size - 1)
    rest = jnp.where(in_tail, 1 - share, 1)
    left = edges[segment] + widths[segment] * share / rest
    return Elements(
        left, widths[segment] * step / rest**2, jnp.where(in_tail, step / rest, 0), jnp.arange(index.size) < count
    )


def _share_out(widths: Array, count: Any) -> Array:
    """The running total of elements by segment. Early segments get more: that is where most individuals are."""
    wide = widths > by_precision(1e-10, 1e-5) * widths.sum()
    reach = jnp.log1p(1.5 * jnp.cumsum(widths) / widths.sum())
    share = jnp.diff(reach, prepend=0) / reach[-1]
    share = wide * (share + 0.3 * jnp.minimum(1 / wide.sum(), 10 * share))
    extra = jnp.cumsum(jnp.maximum(count * share / share.sum() - 1, 0) + 1e-6 * share)
    return jnp.cumsum(wide) + jnp.round(extra / extra[-1] * (count - wide.sum())).astype(int)


def project(model: Model, stage: str, params: Params, elements: Elements) -> Array:
    """The initial number per unit ξ as (node, element), integrated piece by piece between its own jumps."""
    at = geometry.positions(model.initial_breaks[stage], params)
    own = jnp.clip(
        elements.coordinate(jnp.where(jnp.isfinite(at), at, elements.left[0])[:, None]),
        0,
        1 - 1e-6 * (elements.curve > 0.99),
    )
    cuts = jnp.concatenate([jnp.broadcast_to(np.linspace(0, 1, 5)[:, None], (5, elements.left.size)), own])
    cuts = jnp.sort(cuts, 0) if at.size else cuts
    widths = jnp.diff(cuts, axis=0)
    xi = jnp.where(widths > 0, cuts[:-1] + widths * _FINE.nodes[:, None, None], 0.5)
    x, stretch = elements.locate(xi)
    numbers = initial_density(model, params, stage, x) * stretch * widths * _FINE.weights[:, None, None]
    return jnp.where(elements.live, jnp.einsum("qpe,qpen->ne", numbers, RULE.basis(xi)) / RULE.weights[:, None], 0)
