"""The environment's part of the periodic equations: Gauss collocation in each span, and the resets between them.

For dE/dt = g, a span that lasts h gives E_i = E_start + h Σ_j a_ij g_j at each of its nodes and at its end, where a_ij
integrates the Lagrange polynomial of node j up to there. The end of the period is the start of the next.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxpop.analysis.cycles.kernels import Rates
from jaxpop.analysis.cycles.orbit import Orbit, Vector
from jaxpop.analysis.periodic.calendar import occasions
from jaxpop.analysis.periodic.nodes import NODES, RULE

Matrix = Float[np.ndarray, "unknown unknown"]
_INTEGRAL = np.vstack([RULE.integral, RULE.weights])  # from the start of a span to its nodes, and to its end


def opening(orbit: Orbit) -> Int[np.ndarray, " variable"]:
    """The unknowns that hold the environment as the period begins, before any event."""
    return _arriving(orbit, 0)


def _arriving(orbit: Orbit, edge: int, earliest: int = 0) -> Int[np.ndarray, " variable"]:
    """Those that take it over at an edge: the next event's there, or else the span's own."""
    layout = orbit.layout
    events = [index for index, (own, _) in enumerate(layout.occasions) if own == edge and index >= earliest]
    if events:
        return layout.before[layout.integrals :, events[0]]
    return layout.starts[:, edge] if edge < orbit.grid.spans else layout.closing


def _collocated(orbit: Orbit) -> Int[np.ndarray, "variable span point"]:
    """The unknowns at the nodes and at the end of each span."""
    ends = np.stack([_arriving(orbit, edge + 1) for edge in range(orbit.grid.spans)], 1)
    return np.concatenate([orbit.layout.nodes, ends[..., None]], 2)


def _resets(orbit: Orbit) -> list[tuple[int, Int[np.ndarray, " variable"]]]:
    """For each occasion, its event and the unknowns that it sets."""
    names, events = occasions(orbit.model), list(orbit.model.events)
    occasion = enumerate(orbit.layout.occasions)
    return [(events.index(names[own]), _arriving(orbit, edge, index + 1)) for index, (edge, own) in occasion]


def _drive(orbit: Orbit) -> tuple[Float[np.ndarray, "variable span node"], Float[np.ndarray, "variable span node"]]:
    """The extra growth at the nodes, of the variables that are held as logarithms and of the others."""
    layout = orbit.layout
    drive = orbit.drive(orbit.grid.splines.phases.ravel())[layout.species :].reshape(layout.nodes.shape)
    logarithmic = orbit.logarithmic[layout.integrals :, None, None]
    return drive * logarithmic, drive * ~logarithmic


def image(orbit: Orbit, at_nodes: Rates, at_events: Rates) -> Vector:
    """The environment's rows of F(u)."""
    layout, unknowns, splines = orbit.layout, orbit.unknowns, orbit.grid.splines
    result, nodes, (added, factor) = np.zeros(layout.size), unknowns[layout.nodes], _drive(orbit)
    change = orbit.period * at_nodes.values.change.reshape(nodes.shape) + added + factor * nodes
    result[_collocated(orbit)] = unknowns[layout.starts, None] + (splines.widths[:, None] * change) @ _INTEGRAL.T
    result[layout.series[layout.integrals :]] = nodes.reshape(len(nodes), -1) @ splines.from_nodes.T
    for index, (event, after) in enumerate(_resets(orbit)):
        result[after] = at_events.values.resets[event, :, index]
    result[opening(orbit)] = unknowns[layout.closing]
    return result


def slopes(orbit: Orbit, at_nodes: Rates, at_events: Rates) -> Matrix:
    """Of the image, but for the link from the end of the period to its start."""
    layout, splines, rows = orbit.layout, orbit.grid.splines, _collocated(orbit)
    matrix, count = np.zeros((layout.size, layout.size)), len(layout.nodes)
    by_values = orbit.period * at_nodes.slopes.change.reshape(*layout.nodes.shape, -1)
    by_values += _drive(orbit)[1][..., None] * np.eye(count, len(layout.series), layout.integrals)[:, None, None]
    matrix[rows, layout.starts[..., None]] = 1
    for span in range(splines.spans):
        local, basis = splines.local(span)
        block = splines.widths[span] * np.einsum("pn,vnq->vpqn", _INTEGRAL, by_values[:, span])
        block[:, :, : layout.integrals] = block[:, :, : layout.integrals] @ basis
        columns = np.concatenate([layout.series[: layout.integrals, local], layout.nodes[:, span]]).ravel()
        matrix[np.ix_(rows[:, span].ravel(), columns)] += block.reshape(count * (NODES + 1), -1)
    for series, own in zip(layout.series[layout.integrals :], layout.nodes, strict=True):
        matrix[np.ix_(series, own.ravel())] = splines.from_nodes
    for index, (event, after) in enumerate(_resets(orbit)):
        matrix[np.ix_(after, layout.before[:, index])] = at_events.slopes.resets[event, :, index]
    return matrix
