"""The course of one life through one stage, in a world that stands still, as a polynomial in age for each step."""

from enum import IntEnum
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpop.core.life.individual import Individual, Regime
from jaxpop.core.model import Params
from jaxpop.numerics import radau
from jaxpop.numerics.arrays import Either

Tree = TypeVar("Tree")


class Outcome(IntEnum):
    GOING = 0
    LEFT = 1  # at the stage's end, or on its condition
    DIED = 2
    ENDLESS = 3  # too few die, so that sums over the life diverge
    STUCK = 4  # a state blows up or is NaN
    TOO_MANY_STEPS = 5
    TOO_MANY_CROSSINGS = 6


class Point(NamedTuple):
    """Where an attempt at a step starts."""

    age: Float[Array, "..."]
    values: Float[Array, "... component"]
    sides: Float[Array, "... threshold"]
    interval: Int[Array, "..."]  # between breaks
    piece: Int[Array, "..."]  # the number of events so far
    progress: Float[Array, "..."]  # the steps so far, each counted by how much it needs a panel of a mesh


class Attempt(NamedTuple):
    """One that was rejected, or came after the end, has no length and no increments."""

    start: Point
    length: Float[Array, "..."]
    share: Float[Array, "..."]  # of that length, up to any event
    stride: Float[Array, "..."]  # the age that it covers for a unit of progress
    polynomial: Float[Array, "... component power"]
    event: Int[Array, "..."]  # the row of `trespass` that ended it, or -1


class Course(NamedTuple):
    attempts: Attempt  # along a first axis. Those that were never made come last, at an infinite age
    end: Point
    pieces: Int[Array, ""]
    outcome: Int[Array, ""]

    def at(self, age: Float[Array, "..."]) -> Float[Array, "component ..."]:
        starts, length = self.attempts.start, self.attempts.length
        row = last_not_after(starts.age, age)
        share = (age - starts.age[row]) / jnp.where(length > 0, length, 1)[row]
        polynomial = self.attempts.polynomial.transpose(1, 2, 0)
        return jnp.stack(
            [
                values[row] + radau.increment_at([power[row] for power in own], share)
                for values, own in zip(starts.values.T, polynomial, strict=True)
            ]
        )


def last_not_after(rising: Float[Array, " attempt"], values: Float[Array, "..."]) -> Int[Array, "..."]:
    return jnp.searchsorted(*jax.lax.stop_gradient((rising, values)), side="right") - 1


class Surroundings(NamedTuple):
    """What a life depends on, besides its first states."""

    world: Params
    start: Float[Array, ""]
    edges: Float[Array, " edge"]

    def regime(self, sides: Float[Array, "threshold ..."], interval: Int[Array, "..."]) -> Regime:
        low, high = (self.edges[jnp.minimum(interval + side, self.edges.size - 1)] for side in (0, 1))
        return Regime(self.world, self.start, sides, low, high)


def blank_course(one: Individual, capacity: int) -> Course:
    """Before any attempt is made."""
    zero: Float[Either, ""] = np.zeros(())  # in NumPy, so that asking for its shapes traces nothing
    none: Int[Either, ""] = np.zeros((), int)
    size = len(one.names)
    never = Point(
        zero + np.inf,
        zero + np.zeros(size),
        zero + np.zeros(len(one.thresholds.each)),
        none,
        none + one.most_pieces + 1,
        zero + np.inf,
    )
    attempt = Attempt(never, zero, zero, zero, zero + np.zeros((size, radau.STAGES)), none - 1)
    return Course(jax.tree.map(lambda leaf: np.broadcast_to(leaf, (capacity, *leaf.shape)), attempt), never, none, none)


def with_row(rows: Tree, row: Tree, index: Int[Array, ""]) -> Tree:
    return jax.tree.map(lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, index, 0), rows, row)
