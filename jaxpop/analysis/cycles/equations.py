"""The equations of a periodic solution, as a fixed point u = F(u).

Given the integrals and the environment over one period, the birth law gives the newborns and `lives` follows them. The
integrals that they make must be the given ones, and the environment must obey its own equations under them. A cycle is
thus a root of the renewal equation, and is found as readily if it is unstable.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.cycles import births, environment, kernels, lives
from jaxpop.analysis.cycles.births import Newborns
from jaxpop.analysis.cycles.environment import Matrix
from jaxpop.analysis.cycles.kernels import Rates, shape_of
from jaxpop.analysis.cycles.lives import Accuracy, Lives
from jaxpop.analysis.cycles.orbit import Orbit, Vector
from jaxpop.analysis.cycles.response import Lap, Response


@dataclass(frozen=True, eq=False)
class Evaluation:
    """F at an orbit. The last two fields are there if it is linearised."""

    orbit: Orbit
    image: Vector  # F(u)
    born: Newborns
    lives: Lives
    response: Response | None = None
    local: Matrix | None = None  # the part of F' that passes through no cohort, within one period

    @property
    def failed(self) -> bool:
        return self.lives.failed or not np.isfinite(self.image).all()

    @cached_property
    def jacobian(self) -> Matrix:
        """F'."""
        assert self.response and self.local is not None
        layout, whole = self.orbit.layout, self.local.copy()
        whole[: layout.lived, : layout.lived] += self.response(np.eye(layout.lived))[0]
        whole[environment.opening(self.orbit), layout.closing] += 1
        return whole


def _rates(orbit: Orbit, accuracy: Accuracy) -> list[Rates]:
    """Those of the whole population: at the continuous births, at the environment's nodes, and at the events."""
    layout, grid, unknowns = orbit.layout, orbit.grid, orbit.unknowns
    born = births.birth_phases(orbit)
    nodes = grid.splines.phases.ravel() if orbit.model.environment else np.zeros(0)
    events = [grid.anchors.times[own] for _, own in layout.occasions if grid.anchors]
    times = np.concatenate([grid.origin + orbit.period * np.append(born, nodes), events])
    values = [unknowns[layout.series] @ grid.splines.at(born).T, orbit.values(nodes), unknowns[layout.before]]
    rates = kernels.rates_at(orbit.model, lives.setting_of(orbit, accuracy), times, np.hstack(values))
    return [rates.part(*ends) for ends in pairwise(np.cumsum([0, born.size, nodes.size, len(events)]))]


def newborns(orbit: Orbit, accuracy: Accuracy) -> Newborns:
    at_births, _, at_events = _rates(orbit, accuracy)
    return births.newborns(orbit, at_births, at_events)


def on_ramps(orbit: Orbit, changes: Float[np.ndarray, "unknown ..."]) -> Float[np.ndarray, "unknown ..."]:
    """Changes of the image, with the spikes that come of moving a jump put on its ramp."""
    changes, rows = changes.copy(), orbit.layout.series[: orbit.layout.integrals]
    changes[rows] = orbit.grid.to_ramps(changes[rows])
    return changes


def _to_ramps(orbit: Orbit, lap: Lap) -> Lap:
    return lap._replace(inherited=on_ramps(orbit, lap.inherited), direct=on_ramps(orbit, lap.direct))


def evaluate(orbit: Orbit, accuracy: Accuracy, linearised: bool = False, laps: int | None = None) -> Evaluation:
    layout, has_environment = orbit.layout, bool(orbit.model.environment)
    at_births, at_nodes, at_events = _rates(orbit, accuracy)
    born = births.newborns(orbit, at_births, at_events)
    lived = lives.follow(orbit, born, accuracy, linearised, laps)
    image = environment.image(orbit, at_nodes, at_events) if has_environment else np.zeros(layout.size)
    image[: layout.lived] += lived.sums
    if not linearised:
        return Evaluation(orbit, image, born, lived)
    local = environment.slopes(orbit, at_nodes, at_events) if has_environment else np.zeros((layout.size, layout.size))
    responses = [_to_ramps(orbit, lap) for lap in lived.laps] if orbit.grid.ramps else lived.laps
    by_unknowns = born.slopes[list(shape_of(orbit.model).varying)].swapaxes(0, 1).reshape(-1, layout.lived)
    return Evaluation(orbit, image, born, lived, Response(orbit, responses, by_unknowns), local)
