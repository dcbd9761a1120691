"""The part of a hierarchy's integral that lies below each cohort. The younger are the smaller.

Lanes are in the order of birth, in groups: those of one span, or of one slice of a pulse. A pulse is the limit of a
short season of births, so its members hold every rank from its first to its last.
"""

import numpy as np
from jaxtyping import Float

from jaxpop.analysis.cycles.cuts import BIRTHS, COHORTS
from jaxpop.analysis.cycles.kernels import shape_of
from jaxpop.analysis.cycles.orbit import Orbit
from jaxpop.analysis.cycles.splines import MOMENTS_TO_NODES
from jaxpop.analysis.periodic.nodes import NODES, RULE

_YOUNGER = 1 - BIRTHS.integral / BIRTHS.weights  # the share of each cohort of a group that is younger than another

# In the span of their birth, those younger than a cohort are those born since. Each cohort gives one moment.
_SINCE = (RULE.basis(RULE.nodes)[:, None] - RULE.basis(BIRTHS.nodes)) @ MOMENTS_TO_NODES * (np.arange(NODES) < COHORTS)

Below = Float[np.ndarray, "felt node lane"]


def younger(amounts: Float[np.ndarray, "... lane column"]) -> Float[np.ndarray, "... lane column"]:
    """For each lane, the sum over those who were born later in the same period."""
    groups = amounts.reshape(*amounts.shape[:-2], -1, COHORTS, amounts.shape[-1])
    whole = groups.sum(-2, keepdims=True)
    return (whole.sum(-3, keepdims=True) - whole.cumsum(-3) + _YOUNGER @ groups).reshape(amounts.shape)


class Ranks:
    """Arrays run over the hierarchies that are felt, the nodes or modes of a span, the lanes, and any further axes."""

    def __init__(self, orbit: Orbit, lanes: int) -> None:
        model, self.orbit = orbit.model, orbit
        felt = shape_of(model).hierarchies
        self.integrals = [list(model.integrals).index(model.hierarchies[name].integral) for name in felt]
        self.earlier_laps = np.zeros((len(felt), orbit.grid.splines.size))
        self.earlier_events = np.zeros((len(felt), len(orbit.layout.occasions)))
        self._latest = np.zeros((len(felt), 1, lanes))

    def within_lap(
        self, moments: Float[np.ndarray, "felt mode lane ..."], born_in: int | None
    ) -> Float[np.ndarray, "felt node lane ..."]:
        """`born_in` is the group that is being born in this span, if any is."""
        shape = moments.shape
        flat = moments.reshape(*shape[:3], -1)
        below = (MOMENTS_TO_NODES @ younger(flat).reshape(shape[0], NODES, -1)).reshape(flat.shape)
        if born_in is not None:
            own = slice(COHORTS * born_in, COHORTS * (born_in + 1))
            below[:, :, own] = np.einsum("ncm,fmk->fnck", _SINCE, flat[:, :, own].sum(2))
        return below.reshape(shape)

    def at_event(self, index: int, added: Float[np.ndarray, "integral lane"]) -> Float[np.ndarray, "felt lane"]:
        """Given what each lane adds to the integrals just before it."""
        return younger(added[self.integrals, :, None])[..., 0] + self.earlier_events[:, index, None]

    def _from_earlier_laps(self, span: int) -> Float[np.ndarray, "felt node 1"]:
        columns, basis = self.orbit.grid.splines.local(span)
        return (self.earlier_laps[:, columns] @ basis.T)[..., None]

    def guess(self, span: int) -> Below:
        """What lies below each lane in a span, if this lap's part stays as it last was."""
        return self._from_earlier_laps(span) + self._latest

    def made(self, moments: Float[np.ndarray, "integral mode lane"], span: int, born_in: int | None) -> Below:
        """The same, from the moments that the cohorts have made there."""
        own = self.within_lap(moments[self.integrals], born_in)
        self._latest = own[:, -1:]
        return own + self._from_earlier_laps(span)

    def add_lap(self, sums: Float[np.ndarray, " lived"]) -> None:
        self.earlier_laps = self.earlier_laps + sums[self.orbit.layout.series[self.integrals]]
        self.earlier_events = self.earlier_events + sums[self.orbit.layout.before[self.integrals]]
        self._latest = 0 * self._latest
