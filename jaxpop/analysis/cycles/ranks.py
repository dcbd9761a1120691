"""The part of a hierarchy's integral that lies below each cohort. The younger are the smaller."""

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.cycles.orbit import Orbit
from jaxpop.analysis.cycles.splines import MOMENTS_TO_NODES
from jaxpop.analysis.periodic.nodes import NODES, RULE
from jaxpop.numerics.gauss import gauss

COHORTS = 4  # that stand for the births in one span. So many sum the integral of a quintic exactly
BIRTHS = gauss(COHORTS)
_YOUNGER = 1 - BIRTHS.integral / BIRTHS.weights  # the share of each cohort of a span that is younger than another
_SETTLED = 1e-10

# In the span of their birth, those younger than a cohort are those born since. Each cohort gives one moment.
_SINCE = (RULE.basis(RULE.nodes)[:, None] - RULE.basis(BIRTHS.nodes)) @ MOMENTS_TO_NODES * (np.arange(NODES) < COHORTS)


class Ranks:
    """Arrays run over the hierarchies that are felt, the nodes or modes of a span, the lanes, and any further axes."""

    def __init__(self, orbit: Orbit, lanes: int) -> None:
        model, self.orbit = orbit.model, orbit
        felt = [name for name in shape_of(model).felt if name in model.hierarchies]
        self.integrals = [list(model.integrals).index(model.hierarchies[name].integral) for name in felt]
        self.earlier_laps = np.zeros((len(felt), orbit.grid.splines.size))
        self._latest = np.zeros((len(felt), 1, lanes))

    def within_lap(
        self, moments: Float[np.ndarray, "felt mode lane ..."], born_in: int | None
    ) -> Float[np.ndarray, "felt node lane ..."]:
        shape = moments.shape
        by_span = moments.reshape(shape[0], NODES, shape[2] // COHORTS, COHORTS, -1)
        whole = by_span.sum(3, keepdims=True)
        below = whole.sum(2, keepdims=True) - whole.cumsum(2) + _YOUNGER @ by_span
        below = (MOMENTS_TO_NODES @ below.reshape(shape[0], NODES, -1)).reshape(by_span.shape)
        if born_in is not None:
            below[:, :, born_in] = np.einsum("ncm,fmk->fnck", _SINCE, whole[:, :, born_in, 0])
        return below.reshape(shape)

    def _from_earlier_laps(self, span: int) -> Float[np.ndarray, "felt node 1"]:
        columns, basis = self.orbit.grid.splines.local(span)
        return (self.earlier_laps[:, columns] @ basis.T)[..., None]

    def guess(self, span: int) -> Float[np.ndarray, "felt node lane"]:
        return self._from_earlier_laps(span) + self._latest

    def improve(
        self, below: np.ndarray, moments: np.ndarray, span: int, born_in: int | None
    ) -> tuple[np.ndarray, bool]:
        own = self.within_lap(moments[self.integrals], born_in)
        self._latest, better = own[:, -1:], own + self._from_earlier_laps(span)
        return better, not abs(better - below).max() > _SETTLED * abs(better).max()

    def add_lap(self, sums: Float[np.ndarray, " lived"]) -> None:
        self.earlier_laps = self.earlier_laps + sums[self.orbit.layout.series[self.integrals]]
        self._latest = 0 * self._latest
