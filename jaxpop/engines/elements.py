"""The Galerkin engine's mesh, whose edges lie on the breaks, and the initial density projected onto it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.engines.engine import initial_density
from jaxpop.numerics.gauss import gauss
from jaxpop.numerics.precision import by_precision

Nodal = Float[Array, "node element lane"]
PerLane = Float[Array, " lane"]
Count = int | Int[Array, ""]

RULE = gauss(4)
_FINE = gauss(8)  # for the initial density, on each quarter of an element
_QUARTERS = np.linspace(0, 1, 5)
_CROWDING = 1.5  # elements at the start of a range are 1 + this times as dense as at its end
_SLIVER = (1e-10, 1e-5)  # of the range, in float64 and float32. A narrower segment is rounding, and gets no element
_TIE_BREAK = 1e-6  # keeps the shares defined where no element is left to share out
_INFINITE_CURVE = 0.99  # an element with a greater curve reaches infinity
_SHORT_OF_INFINITY = 1e-6  # the ξ that a cut keeps clear of its end
_EVEN_SHARE = 0.3  # of the elements, shared evenly among the segments so that a narrow one is refined too
_MOST_EVEN_GAIN = 10  # a segment's even part counts as at most this multiple of its part by length


class Elements(NamedTuple):
    """An element maps ξ in [0, 1] to x = left + size ξ / (1 − curve ξ). With curve 1 it reaches infinity."""

    left: Float[Array, "element ..."]
    size: Float[Array, "element ..."]
    curve: Float[Array, "element ..."]
    live: Bool[Array, "element ..."]  # a mesh may use fewer elements than its arrays hold

    def locate(self, xi: ArrayLike) -> tuple[Array, Array]:
        """x and dx/dξ."""
        stretch = 1 / (1 - self.curve * xi)
        return self.left + self.size * xi * stretch, self.size * stretch**2

    def coordinate(self, x: Array) -> Array:
        return (x - self.left) / (self.size + self.curve * jnp.maximum(x - self.left, 0))

    def index_of(self, x: Float[Array, "position lane"]) -> Int[Array, "position lane"]:
        """For positions along a new first axis, the element that holds each."""
        return jnp.sum(self.live & (self.left <= x[:, None]), 1) - 1

    def take(self, index: Int[Array, "position lane"]) -> "Elements":
        return Elements(*(jnp.take_along_axis(field, index, 0, mode="clip") for field in self))


def lagrange(xi: Float[Array, "..."]) -> Float[Array, "node ..."]:
    """The polynomials that are 1 at one node and 0 at the others, by Horner's rule."""
    value, *lower = RULE.powers.reshape(*RULE.powers.shape, *[1] * xi.ndim)
    for coefficients in lower:
        value = value * (2 * xi - 1) + coefficients
    return value


def element_count(model: Model, stage: str, resolution: Count) -> Count:
    """A stage with many breaks gets more elements, so that refining reaches every segment."""
    return (resolution * max(len(model.breaks[stage]) + 1, 4) + 3) // 4


def mesh(
    model: Model, stage: str, params: Params, resolution: Count, capacity: int, tail: Float[Array, ""]
) -> Elements:
    """Each segment between two breaks is cut evenly. On an infinite range the last is x = edge + tail y / (1 − y)."""
    edges = geometry.edges(model, stage, params)
    unbounded = stage in model.unbounded
    edges = jnp.append(edges[:-1], edges[-2] + tail) if unbounded else edges
    count = element_count(model, stage, resolution)
    number = np.arange(int(element_count(model, stage, capacity)))
    index = jnp.minimum(number, count - 1)
    # Two meshes that left a narrow segment the same would share its error, and their difference would not show it.
    least = jnp.maximum(resolution // 4, 1) if stage in model.shoulders else (resolution + 7) // 8
    ends = _share_out(jax.lax.stop_gradient(edges), count, least)
    segment = jnp.sum(ends <= index[:, None], 1)
    segments = jnp.stack([edges[:-1], jnp.diff(edges), jnp.append(0, ends[:-1]), ends])
    start, width, first, end = segments.at[:, segment].get(mode="clip")
    step = 1 / (end - first)
    y = (index - first) * step
    if not unbounded:
        return Elements(start + width * y, width * step, jnp.zeros_like(step), jnp.less(number, count))
    in_tail = segment == ends.size - 1
    stretch = 1 / jnp.where(in_tail, 1 - y, 1)
    curve = jnp.where(in_tail, step * stretch, 0)
    return Elements(start + width * y * stretch, width * step * stretch**2, curve, jnp.less(number, count))


def _share_out(edges: Float[Array, " edge"], count: Count, least: Count) -> Float[Array, " segment"]:
    """The running total of elements by segment. Early segments get more: that is where most individuals are."""
    if edges.size == 2:
        return jnp.full(1, count, float)
    length = edges[-1] - edges[0]
    wide = jnp.diff(edges) > by_precision(*_SLIVER) * length
    number = jnp.cumsum(wide.astype(float))
    share = jnp.diff(jnp.log1p(_CROWDING * (edges - edges[0]) / length)) / np.log1p(_CROWDING)
    share = wide * (share + _EVEN_SHARE * jnp.minimum(1 / number[-1], _MOST_EVEN_GAIN * share))
    extra = jnp.cumsum(jnp.maximum(count * share / share.sum() - least, 0) + _TIE_BREAK * share)
    return least * number + jnp.round(extra / extra[-1] * (count - least * number[-1]))


def project(model: Model, stage: str, params: Params, elements: Elements) -> Float[Array, "node element"]:
    """The initial number per unit ξ, integrated piece by piece between its own jumps."""
    cuts: Array | np.ndarray = _QUARTERS[:, None]
    if model.initial_breaks[stage]:
        at = geometry.positions(model.initial_breaks[stage], params)
        own = elements.coordinate(jnp.where(jnp.isfinite(at), at, elements.left[0])[:, None])
        own = jnp.clip(own, 0, 1 - _SHORT_OF_INFINITY * (elements.curve > _INFINITE_CURVE))
        cuts = jnp.sort(jnp.concatenate([jnp.broadcast_to(cuts, (len(cuts), own.shape[1])), own]), 0)
    widths = cuts[1:] - cuts[:-1]
    xi = jnp.where(widths > 0, cuts[:-1] + widths * _FINE.nodes[:, None, None], 0.5)
    x, stretch = elements.locate(xi)
    numbers = initial_density(model, params, stage, x) * stretch * widths * _FINE.weights[:, None, None]
    return jnp.where(elements.live, (lagrange(xi) * numbers).sum((1, 2)) / RULE.weights[:, None], 0)
