"""Integrals that jump when a pulse crosses a threshold, at a time that depends on the solution.

A solution is right once an edge of the grid lies at each crossing. Its linearisation needs more. If an integral jumps
from A⁻ to A⁺ a time δt later, a rate f(A) that reads it gains (f(A⁻) − f(A⁺)) δt, and not f'(A) (A⁻ − A⁺) δt at either
end. So the jump is drawn out into a straight ramp, too short to change anything else. Delaying a straight ramp adds a
constant to it, and the integral of f' along it is then the difference that is wanted.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxpop.analysis.cycles import newton
from jaxpop.analysis.cycles.adaptation import AFTER, pulse_crossings
from jaxpop.analysis.cycles.equations import Evaluation, evaluate, on_ramps
from jaxpop.analysis.cycles.grid import Grid, apart
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.cycles.newton import FINE, System
from jaxpop.analysis.cycles.orbit import Orbit, Phases, sampled
from jaxpop.analysis.cycles.splines import DEGREE, JUMP
from jaxpop.errors import InputError

# Shares of the solution's period.
_SETTLED = AFTER / 3  # between an edge and the place that is meant for it
_ON_ANCHOR = 2e-7  # a crossing so near an event or a switch in time is taken to be fixed to it
_APPROACH = 1e-6  # the span before a ramp, in which the pulse crosses
_RAMP = 1e-10  # each span of a ramp
_SPANS_A_PIECE = 16  # a ramp has a span for so many of the grid's, and is so refined with it
_MOST_MOVES, _MOST_STEPS = 24, 16  # of the edges for one step of Newton's method, and of that method
_LATE = 0.02  # an edge is moved late by this share of its move, since a crossing's time kinks where the two meet
_TOLERANCE, _LONGEST = 2e-5, 1.0  # for the last step, which leaves an error of about its square; and for any
_MEMORY, _RCOND = 4, 1e-4  # of Anderson's acceleration: the past moves that it mixes, and the singular values it drops
_LEAST_JUMP = 1e-3  # the relative change over a ramp at which an integral counts as jumping


def loose_edges(grid: Grid) -> Int[np.ndarray, " jump"]:
    """Those at which the integrals jump, and which no anchor places."""
    return np.setdiff1d(np.flatnonzero(grid.repeats == JUMP), [edge for edge, _ in grid.tied])


def _misses(evaluation: Evaluation) -> Phases | None:
    """How far each loose edge should move. None if edges and crossings do not match one to one."""
    grid, phases = evaluation.orbit.grid, np.sort(pulse_crossings(evaluation)[0])
    phases, fixed = phases[np.diff(phases, append=np.inf) > _SETTLED], grid.edges[[edge for edge, _ in grid.tied]]
    phases = phases[~(abs(apart(phases[:, None], fixed)) < _ON_ANCHOR).any(1)]
    edges = grid.edges[loose_edges(grid)]
    return phases + AFTER - edges if phases.size == edges.size else None


def have_edges(evaluation: Evaluation) -> bool:
    """Whether there is an edge just after each crossing."""
    miss = _misses(evaluation) if evaluation.orbit.has_loose_jumps else np.zeros(0)
    return miss is not None and bool((abs(miss) < _SETTLED).all())


def _moved(orbit: Orbit, shifts: Phases) -> Orbit | None:
    """With its loose edges shifted. The solution between two jumps keeps its last value where it is extended."""
    grid, loose, layout = orbit.grid, loose_edges(orbit.grid), orbit.layout
    held = np.union1d([0, grid.spans, *(edge for edge, _ in grid.tied)], loose)
    moves = np.zeros(grid.edges.size)
    moves[loose] = shifts
    edges = grid.edges + np.interp(grid.edges, grid.edges[held], moves[held])
    if not (np.diff(edges) > 0).all():
        return None

    def values(phases: Phases) -> Float[np.ndarray, "value phase"]:
        piece = np.searchsorted(edges[held], phases, "right").clip(1, held.size - 1)
        return orbit.values(np.clip(phases, grid.edges[held[piece - 1]] + _RAMP, grid.edges[held[piece]] - _RAMP))

    unknowns = sampled(orbit.model, moved := replace(grid, edges=edges), values)
    for part in (layout.before, layout.pulses):
        unknowns[part] = orbit.unknowns[part]
    return replace(orbit, grid=moved, unknowns=unknowns)


def _aligned(orbit: Orbit) -> Evaluation:
    """With each loose edge moved to its crossing, if it can be, by Anderson's acceleration."""
    evaluation, place = evaluate(orbit, FINE.accuracy), np.zeros(loose_edges(orbit.grid).size)
    places: list[Phases] = []
    misses: list[Phases] = []
    for _ in range(_MOST_MOVES):
        if evaluation.failed or (miss := _misses(evaluation)) is None or abs(miss).max() < _SETTLED:
            break
        depth = min(miss.size, _MEMORY)
        places, misses = [*places[-depth:], place], [*misses[-depth:], miss]
        steps, changes = np.diff(places, axis=0).T, np.diff(misses, axis=0).T
        step = miss - (steps + changes) @ np.linalg.lstsq(changes, miss, rcond=_RCOND)[0]
        place = place + step + _LATE * abs(step)
        if (moved := _moved(orbit, place)) is None:
            break
        evaluation = evaluate(moved, FINE.accuracy)
    return evaluation


def correct(guess: Orbit) -> tuple[Evaluation, bool] | None:
    """Newton's method, with the edges moved to the crossings before each step; and whether it has converged.

    If not, a crossing has come, gone or passed another edge, and the grid must be built again.
    """
    evaluation, rows = _aligned(guess), guess.layout.series[: guess.layout.integrals]
    sharpened = evaluation.orbit.unknowns.copy()
    sharpened[rows] = evaluation.image[rows]  # the guess may have been blurred, or had its jumps elsewhere
    orbit, size = replace(evaluation.orbit, unknowns=sharpened), np.inf
    for _ in range(_MOST_STEPS):
        if (evaluation := _aligned(orbit)).failed:
            return None
        if size < _TOLERANCE or not have_edges(evaluation):
            return evaluation, have_edges(evaluation)
        orbit, ramped = evaluation.orbit, with_ramps(evaluation.orbit)
        if (linear := newton.linearise(ramped, None, FINE.accuracy)) is None:
            return None
        excess = on_ramps(ramped, linear.evaluation.image - ramped.unknowns)
        shift = System(ramped, linear.matrix, linear.scales, phase=None, normal=None).solve(excess)
        change = ramped.carried(linear.scales * shift[:-2], orbit.grid)
        size = float(abs(change / newton.scales_of(evaluation)).max())
        orbit = replace(orbit, unknowns=orbit.unknowns + change * min(1, _LONGEST / size))
    return None


def cross_on_approach(evaluation: Evaluation) -> bool:
    """Whether a pulse crosses just before each ramp."""
    grid = evaluation.orbit.grid
    early = grid.edges[[first for first, _ in grid.ramps], None] - pulse_crossings(evaluation)[0]
    return bool(((early > 0) & (early < _APPROACH)).any(1).all())


def with_ramps(orbit: Orbit) -> Orbit:
    """A settled solution, on a grid for linearising it."""
    grid, pieces = orbit.grid, max(orbit.grid.spans // (_SPANS_A_PIECE * orbit.grid.laps), 1)
    jumps = grid.edges[loose_edges(grid)]
    added = (jumps[:, None] + [-_APPROACH, *(_RAMP * np.arange(1, pieces + 1))]).ravel()
    edges = np.union1d(grid.edges, added)
    place, repeats = np.searchsorted(edges, grid.edges), np.full(edges.size - 1, JUMP)
    repeats[place[:-1]] = grid.repeats
    ramps = tuple((int(first), int(first) + pieces - 1) for first in np.searchsorted(edges, jumps))
    tied = tuple((int(place[edge]), anchor) for edge, anchor in grid.tied)
    ramped = orbit.on(replace(grid, edges=edges, repeats=repeats, tied=tied, ramps=ramps))
    rows, starts = ramped.layout.series[: orbit.layout.integrals], ramped.grid.splines.first
    shares = (np.arange(pieces)[:, None] + np.arange(JUMP) / DEGREE).ravel() / pieces
    for first, _ in ramps:
        own = rows[:, starts[first] : starts[first] + shares.size]
        before, after = ramped.unknowns[own[:, :1] - 1], ramped.unknowns[own[:, -1:] + 1]
        _require_ranks_hold(orbit, before[:, 0], after[:, 0])
        ramped.unknowns[own] = before + (after - before) * shares
    return ramped


def _require_ranks_hold(
    orbit: Orbit, before: Float[np.ndarray, " integral"], after: Float[np.ndarray, " integral"]
) -> None:
    model, jumps = orbit.model, ~np.isclose(before, after, rtol=_LEAST_JUMP, atol=0)
    for name in shape_of(model).hierarchies:
        if jumps[list(model.integrals).index(integral := model.hierarchies[name].integral)]:
            raise InputError(
                f"hierarchy.{name}: '{integral}' jumps when a pulse passes a threshold at a time that depends on the "
                "population, and cycles cannot rank the pulse then. Smooth the step with tanh, or spread the pulse."
            )
