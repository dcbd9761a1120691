"""Finds every steady state, by letting each species or environment variable invade the states that lack it.

An invader is raised from next to nothing to next to infinity while everything else stays at rest. Wherever it just
replaces itself on the way there is a steady state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analysis.balance import Balance
from jaxpop.analysis.paths import Meshes
from jaxpop.analysis.unknowns import search_range, vacant_state
from jaxpop.numerics import curve
from jaxpop.numerics.precision import by_precision


class Scan(NamedTuple):
    """How to walk. The default is exhaustive; a pilot narrows it for a sweep."""

    step: Array | float = 0.5
    start: Array | None = None
    relax_after: Array | float = np.inf


class Found(NamedTuple):
    states: Array
    undo: Array  # the inverse Jacobian at each
    count: Array  # may exceed the number of states
    converged: Array
    complete: Array
    isolated: Array
    closest: Array  # the state that came nearest to being one more
    margin: Array
    lowest: Array
    highest: Array


def search(balance: Balance, meshes: Meshes, scan: Scan, capacity: int, tolerance: float) -> Found:
    """The steady states with anything present. With several optional unknowns, the one with none comes first."""
    layout = balance.layout
    low, high = search_range()

    def inside(state: Array) -> Array:
        in_range = layout.missing(state) | ((state > low - 5) & (state < high))
        return jnp.all(jnp.where(layout.is_optional, in_range, abs(state) + np.log(layout.scales) < high + 10))

    def invade(resident: Array, invader: Array, start: Array | None) -> Found:
        def system(state: Array) -> Array:
            return balance.residual(state, meshes)

        if start is None:
            unfilled = layout.is_integral & (abs(resident) < 1)
            start = jnp.where(invader, low, jnp.where(unfilled, low - np.log(layout.scales), resident))
        route = curve.Route(low, scan.step, scan.relax_after)
        seen = curve.crossings(system, start, invader, layout.metric, inside, route, capacity)
        wanted = jnp.arange(capacity) < seen.count
        states, undo, met = jax.vmap(lambda guess, wanted: curve.newton(system, guess, wanted, tolerance))(seen.guesses, wanted)
        stayed = abs((states - seen.guesses) * layout.metric).max(1) < seen.spans / 2 + 0.01
        repeated = jnp.tril(_coincide(states, states), -1).any(1)
        good = met & stayed & ~repeated
        states = jnp.where(good[:, None], states, seen.guesses)
        converged = jnp.all(good | ~wanted)
        return Found(states, undo, seen.count, converged, seen.complete, seen.definite, *seen[-4:])

    bare = vacant_state(balance.model, balance.params, bare=True)
    size = bare.size
    if layout.optional == 1:
        return invade(bare, np.arange(size) == 0, scan.start)

    def explore(state: tuple[Array, Found]) -> tuple[Array, Found]:
        turn, known = state
        resident, invader = known.states[turn // layout.optional], jnp.arange(size) == turn % layout.optional
        found = jax.lax.cond(
            (layout.missing(resident) & invader).any(),
            lambda: _merge(known, invade(resident, invader, None)),
            lambda: known,
        )
        return turn + 1, found

    yes, zero = jnp.array(True), jnp.zeros(())
    states, undo = jnp.tile(bare, (capacity, 1)), jnp.zeros((capacity, size, size))
    first = Found(states, undo, jnp.ones((), int), yes, yes, yes, bare, zero + jnp.inf, bare * jnp.nan, zero)
    return jax.lax.while_loop(lambda s: s[0] < jnp.minimum(s[1].count, capacity) * layout.optional, explore, (0, first))[1]


def _coincide(some: Array, others: Array) -> Array:
    return abs(some[:, None] - others[None]).max(-1) < by_precision(1e-6, 1e-3)


def _merge(known: Found, new: Found) -> Found:
    slots = jnp.arange(known.states.shape[0])
    fresh = (slots < new.count) & ~(_coincide(new.states, known.states) & (slots < known.count)).any(1)
    place = jnp.where(fresh, known.count + jnp.cumsum(fresh) - 1, slots.size)
    nearer = new.margin < known.margin
    return known._replace(
        states=known.states.at[place].set(new.states, mode="drop"),
        undo=known.undo.at[place].set(new.undo, mode="drop"),
        count=known.count + fresh.sum() + jnp.maximum(new.count - slots.size, 0),
        converged=known.converged & new.converged,
        complete=known.complete & new.complete,
        isolated=known.isolated & new.isolated,
        closest=jnp.where(nearer, new.closest, known.closest),
        margin=jnp.where(nearer, new.margin, known.margin),
    )
