"""The cohort engine's geometry: cutting cohorts at breaks, refitting them, and merging them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.engines.engine import margin
from jaxpop.numerics.gauss import gauss

PAIR = gauss(2)
_FINE = gauss(8)
_MOST_PIECES = 3


class Range(NamedTuple):
    """A stage's start, breaks and end. An infinite range has the length of its `tail`."""

    edges: Array
    tail: Array | None

    @property
    def start(self) -> Array:
        return self.edges[0]

    @property
    def end(self) -> Array:
        return self.edges[-1]

    def scale(self, x: Array) -> Array:
        """The length against which a distance at x is small or large."""
        if self.tail is None:
            return jax.lax.stop_gradient(self.end - self.start)
        return jax.lax.stop_gradient(jnp.maximum(self.edges[-2] + 3 * self.tail, x) - self.start)

    def inside(self, x: Array) -> Array:
        """Where to read rates, which may be singular at the ends."""
        x = jnp.maximum(x, self.start + margin(self.start, self.scale(self.start)))
        return x if self.tail is not None else jnp.minimum(x, self.end - margin(self.end, self.scale(x)))

    def segment(self, x: Array) -> Array:
        return jnp.searchsorted(
            self.edges[1:-1], x, side="right", method="compare_all" if self.edges.size < 32 else "scan"
        )

    def first_break(self, x: Array, towards: Array) -> tuple[Array, Array]:
        """The first break on the way between two positions, and whether there is one."""
        here = self.segment(x)
        crosses = here != self.segment(towards)
        return jnp.where(crosses, self.edges[here + (towards > x)], x), crosses


class Cohorts(NamedTuple):
    edges: Array  # (left or right, cohort)
    numbers: Array
    below: dict[str, Array]  # of each hierarchy, at the edges


class Buffer(NamedTuple):
    """Cohorts cut into pieces. Nodes run over (piece, node, cohort)."""

    cuts: Array  # (piece + 1, cohort)
    ranks: Array  # the share of the cohort that lay below each cut, before any died
    x: Array
    numbers: Array


def _nodes(cuts: Array) -> Array:
    return cuts[:-1, None] + jnp.diff(cuts, axis=0)[:, None] * PAIR.nodes[:, None]


def cut(span: Range, cohorts: Cohorts, growth: Callable[[Array], Array] | None = None) -> Buffer:
    """Given `growth`, a cohort astride a jump in it is thinner on the faster side."""
    left, right = cohorts.edges
    segment = span.segment(left)
    inner = [
        span.edges[jnp.minimum(segment + k, span.edges.size - 1)]
        for k in range(1, min(span.edges.size - 1, _MOST_PIECES))
    ]
    cuts = jnp.stack([left, *(jnp.where(at < right, at, right) for at in inner), right])
    extents = jnp.diff(cuts, axis=0)
    if growth is not None:
        speeds = growth((cuts[:-1] + cuts[1:]) / 2)
        usable = ((speeds > 0) | (extents == 0)).all(0) & (speeds > 0)
        extents /= jnp.where(usable, speeds, 1)
    whole = extents.sum(0)
    point = right - left <= margin(right, 0.0)
    shares = jnp.where(point, (jnp.arange(len(extents)) == 0)[:, None], extents / jnp.where(point, 1, whole))
    ranks = jnp.concatenate([jnp.zeros_like(left)[None], jnp.cumsum(shares, 0)])
    return Buffer(cuts, ranks, span.inside(_nodes(cuts)), cohorts.numbers * shares[:, None] * PAIR.weights[:, None])


def _uniform(numbers: Array, positions: Array, variances: Array | float, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """The total number, and the edges of the even spread that has the same mean and variance."""
    total = numbers.sum(axes)
    some = total > math.sqrt(jnp.finfo(total.dtype).tiny)
    shares = jnp.where(some, numbers / jnp.where(some, total, 1), total.size / numbers.size)
    mean = (shares * positions).sum(axes)
    variance = (shares * ((positions - mean) ** 2 + variances)).sum(axes)
    spread = variance > 1e-30
    reach = jnp.where(spread, jnp.sqrt(3 * jnp.where(spread, variance, 1)), 0)
    return total, jnp.stack([mean - reach, mean + reach])


def refit(span: Range, buffer: Buffer, below: dict[str, Array]) -> Cohorts:
    """The even spread, in rank, of each cohort's survivors."""
    numbers, ranks = _uniform(buffer.numbers, _nodes(buffer.ranks), 0.0, (0, 1))
    shares, widths = jnp.diff(buffer.ranks, axis=0)[:, None], jnp.diff(buffer.cuts, axis=0)[:, None]
    passed = jnp.clip((ranks - buffer.ranks[:-1, None]) / jnp.where(shares > 1e-12, shares, 1), 0, 1)
    outside = (ranks - jnp.clip(ranks, 0, 1)) * widths.sum(0)
    edges = buffer.cuts[0] + (passed * widths).sum(0) + outside
    return Cohorts(jnp.clip(edges, span.start, span.end), numbers, below)


def make_room(span: Range, cohorts: Cohorts) -> Cohorts:
    """Merge two neighbours, and put an empty cohort first."""
    edges, numbers = cohorts.edges, cohorts.numbers
    middles = edges.mean(0)
    lighter = jnp.minimum(numbers[:-1], numbers[1:])
    astride = span.segment(edges[0, :-1]) != span.segment(edges[1, 1:])
    distances = (abs(jnp.diff(middles)) + abs(jnp.diff(edges[1] - edges[0])) / 2) / span.scale(middles[1:])
    pair = jnp.argmin(jax.lax.stop_gradient(jnp.sqrt(abs(lighter)) * distances**2 * jnp.where(astride, 100, 1)))

    def two(values: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(values, pair, 2, -1)

    total, merged = _uniform(two(numbers), two(middles), two(edges[1] - edges[0]) ** 2 / 12, (0,))
    index = jnp.arange(numbers.size)

    def shifted(values: Array, joined: Array, empty: Array | float) -> Array:
        moved = jnp.where(index <= pair, jnp.roll(values, 1, -1), values)
        return jnp.where(index == 0, empty, jnp.where(index == pair + 1, joined[..., None], moved))

    below = {name: shifted(part, jnp.diag(two(part)), 0.0) for name, part in cohorts.below.items()}
    return Cohorts(
        shifted(edges, jnp.clip(merged, span.start, span.end), span.start), shifted(numbers, total, 0.0), below
    )


def seed(span: Range, jumps: Array, density: Callable[[Array], Array], count: int) -> Cohorts:
    """Cohorts with an edge on every break and jump, and narrower where the density is high."""
    length = span.scale(span.start)

    def position(share: Array) -> Array:
        return span.start + (share * (span.end - span.start) if span.tail is None else length * share / (1 - share))

    fixed = jnp.concatenate([span.edges[1:-1], jumps]) - span.start
    fixed = fixed / (span.end - span.start) if span.tail is None else fixed / (length + fixed)
    top = 1.0 if span.tail is None else 1 - 1 / (64 * count)
    probes = jnp.sort(jnp.concatenate([jnp.linspace(0, top, 32 * count), jnp.minimum(fixed, top)]))
    heights = jnp.cbrt(abs(density(span.inside(position((probes[:-1] + probes[1:]) / 2))))) * jnp.diff(probes)
    need = jnp.append(0, jnp.cumsum(heights / (heights.sum() + 1e-30) + 0.3 * jnp.diff(probes)))
    free = jax.lax.stop_gradient(jnp.interp(jnp.linspace(0, 1, count + 1) * need[-1], need, probes))
    shares = jnp.sort(jnp.concatenate([free.at[-1].set(top), fixed]))
    widths = jnp.diff(shares)
    at = shares[:-1] + widths * _FINE.nodes[:, None]
    x, stretch = jax.jvp(position, (at,), (jnp.ones_like(at),))
    numbers, edges = _uniform(density(span.inside(x)) * stretch * widths * _FINE.weights[:, None], x, 0.0, (0,))
    return Cohorts(jnp.clip(edges, span.start, span.end), numbers, {})
