"""Sums over cohorts. Where a weight jumps inside a cohort, each piece gets a Gauss rule of its own."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpop.core.model import Model, Params
from jaxpop.core.scope import Individuals, Sample, Scope
from jaxpop.engines.cohorts import polynomials
from jaxpop.engines.cohorts.lineage import FAR, Lineage
from jaxpop.engines.cohorts.polynomials import NODES, RULE, AtNodes, Cohorts, by_horner, mean, once, over_cohorts
from jaxpop.numerics.precision import epsilon

_BREAKS_IN_A_COHORT = 2  # further ones are left to refinement, which narrows the cohorts
_DENSE_SUMS = 160  # up to so many cohorts a triangular product is quicker than a running sum
_LEAST_SPREAD = 1e3  # roundings. Members that differ by less are alike, and no break lies between them


def weight_gaps(lineage: Lineage, scope: Scope, cohorts: Cohorts) -> list[AtNodes]:
    """Functions whose zeros are the jumps of the weights, for those nearest to each cohort."""
    x, by_stage = cohorts.states[0], {}
    is_spread = abs(x[-1] - x[0]) > _LEAST_SPREAD * epsilon() * abs(x[0])
    for name in lineage.stages:
        jumps = lineage.jumps[name]
        places: list[Array] = list(lineage.weight_breaks(name)) if jumps.weight_breaks else []
        if len(places) > _BREAKS_IN_A_COHORT:
            every, last, places = lineage.weight_breaks(name)[:, None], jnp.minimum(*polynomials.ends(x)), []
            for _ in range(_BREAKS_IN_A_COHORT):
                places.append(last := jnp.where(every > last, every, FAR).min(0))
        gaps = [jnp.where((abs(at) < FAR) & is_spread, x - at, 1) for at in places]
        by_stage[name] = gaps + [lineage.gap(scope, name, index, cohorts)[0] for index in jumps.weight_thresholds]

    def gap(index: int) -> AtNodes:
        return lineage.by_stage(cohorts.segment, lambda name: (by_stage[name][index:] or [jnp.ones_like(x)])[0])

    return [gap(index) for index in range(max(map(len, by_stage.values())))]


def _in_pieces(lineage: Lineage, scope: Scope, cohorts: Cohorts) -> Cohorts:
    """The cohorts with four nodes for each piece, and numbers to match."""
    if not (gaps := weight_gaps(lineage, scope, cohorts)):
        return cohorts
    stacked = jnp.stack(gaps)
    young, old = polynomials.ends(stacked)
    cuts = list(polynomials.root(stacked, (young < 0) != (old < 0)))
    for last in range(len(cuts) - 1, 0, -1):  # a bubble sort
        for index in range(last):
            one, other = cuts[index : index + 2]
            cuts[index : index + 2] = jnp.where(one <= other, one, other), jnp.where(one <= other, other, one)
    edges = jnp.stack([jnp.zeros_like(cuts[0]), *cuts, jnp.ones_like(cuts[0])])[:, None]
    widths = edges[1:] - edges[:-1]
    labels = (edges[:-1] + widths * NODES).reshape(-1, *cohorts.width.shape)
    return cohorts._replace(
        numbers=once(jnp.repeat(widths[:, 0], len(NODES), 0) * by_horner(cohorts.numbers, labels)),
        states=once(polynomials.kept_positive(by_horner(cohorts.states, labels), cohorts.states)),
    )


def total(values: Float[Array, "point cohort lane"]) -> Float[Array, " lane"]:
    """The integral over all cohorts, of values at the nodes of each of their pieces."""
    weights = np.resize(RULE.weights, len(values))[:, None, None]
    return over_cohorts(polynomials.node_sum(values * weights))


class Census(Scope):
    """The population at one moment. `expected` holds the integrals as extrapolated, to place the jumps by."""

    def __init__(
        self, model: Model, given: Params, expected: Scope, populations: list[tuple[Lineage, Cohorts]]
    ) -> None:
        super().__init__(model, given)
        self._pieces: dict[str, tuple[Lineage, Cohorts]] = {}
        samples = {}
        for lineage, cohorts in populations:
            pieces = _in_pieces(lineage, expected, cohorts)
            for name in lineage.counted:
                self._pieces[name], samples[name] = (lineage, pieces), self._sample(lineage, name, pieces)
        self.samples = samples

    @staticmethod
    def _sample(lineage: Lineage, name: str, pieces: Cohorts) -> Sample:
        def summed(weight: Array) -> Array:
            # The weight of one stage may be undefined in another, and any weight where nobody is left.
            is_void = ~jnp.isfinite(weight) & (pieces.numbers == 0)
            if len(lineage.stages) > 1:
                is_void |= ~lineage.is_in(name, pieces.segment)
            return total(jnp.where(is_void, 0, weight) * pieces.numbers)

        return Sample(pieces.states[0], summed, summed)

    def stage(self, name: str) -> Individuals:
        if name not in self._stages:
            lineage, pieces = self._pieces[name]
            self._stages[name] = lineage.members(self, name, pieces, snap=True)
        return self._stages[name]


def _before_each(amounts: Float[Array, "cohort lane"]) -> Float[Array, "cohort lane"]:
    """For each cohort, the sum over the younger ones."""
    count = len(amounts)
    if count <= _DENSE_SUMS:
        return np.tri(count, k=-1, dtype=amounts.dtype) @ amounts
    return jnp.cumsum(amounts, 0) - amounts


def ranked(
    lineage: Lineage, scope: Scope, pieces: Cohorts, uncut: Cohorts, older_crossed: Bool[Array, "cohort lane"] | None
) -> tuple[Cohorts, Cohorts]:
    """Both with the part of each hierarchy's integral that lies below each node. Cohorts are in order of size.

    `pieces` holds the newborns, the crossers if there can be any, and then the rest of the `uncut` cohorts.
    """
    count, both, rows = len(uncut.width), polynomials.join(pieces, uncut), []
    for hierarchy, stage in lineage.hierarchies.items():
        amounts = both.numbers * lineage.weight(scope, scope.model.hierarchies[hierarchy].integral, both, stage)
        whole = mean(amounts)
        newborn, parts = whole[:1], jnp.split(whole[1:-count], 1 if older_crossed is None else 2)
        before = newborn + _before_each(reduce(jnp.add, parts))
        offsets = [before]
        if older_crossed is not None:
            crossed, kept = parts
            offsets = [before + jnp.where(older_crossed, kept, 0), before + jnp.where(older_crossed, 0, crossed)]
        rows.append(jnp.concatenate([0 * newborn, *offsets, before]) + polynomials.partial_integrals(amounts))
    both = both._replace(states=jnp.concatenate([both.states[: -len(rows)], jnp.stack(rows)]))
    return polynomials.part(both, 0, -count), polynomials.part(both, -count, None)
