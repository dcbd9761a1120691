"""Every equilibrium, as a pure function of the parameters."""

from collections import OrderedDict
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxpop.analysis.equilibria import steady
from jaxpop.analysis.lifetime.pure import run
from jaxpop.analysis.lifetime.quadrature import Quadrature
from jaxpop.core.model import Given, Model, Params
from jaxpop.core.totals import HasTotals
from jaxpop.errors import InputError
from jaxpop.numerics.tracing import is_traced
from jaxpop.status import Status, first_failure

MAX_EQUILIBRIA = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equilibria(HasTotals):
    """The equilibria with positive births, by rising P, in arrays of fixed length padded with NaN.

    `result["P"]` is short for `result.totals["P"]`.
    """

    totals: dict[str, Array]  # births among them
    mask: Array
    status: Array

    @property
    def count(self) -> Array:
        return self.mask.sum(-1)

    def __repr__(self) -> str:
        is_one_point = not is_traced(self) and np.ndim(self.mask) == 1 and np.ndim(self.births) == 1
        if not is_one_point or self.mask.dtype != bool:
            return f"Equilibria(totals={self.totals}, mask={self.mask}, status={self.status})"
        rows = [
            ", ".join(f"{name} = {values[slot]:.6g}" for name, values in self.totals.items())
            for slot in np.flatnonzero(self.mask)
        ]
        return "\n  ".join([f"{len(rows)} equilibri{'um' if len(rows) == 1 else 'a'}", *rows])


def steady_kernel(
    model: Model, params: Params, quadrature: Quadrature, max_equilibria: int
) -> tuple[steady.Steady, Array]:
    found = steady.solve(model, params, quadrature, steady.slots_for(model, max_equilibria))
    crowded = found.populated.sum() > max_equilibria
    status = first_failure((crowded, Status.TOO_MANY_EQUILIBRIA), (True, found.status))
    return found._replace(status=status), status


def equilibria_kernel(
    model: Model, params: Params, quadrature: Quadrature, max_equilibria: int
) -> tuple[Equilibria, Array]:
    found, _ = steady_kernel(model, params, quadrature, max_equilibria)
    found = found._replace(populated=found.populated & (found.status == 0))
    padding = quadrature.flow.xp.where(found.populated, 1, np.nan)  # as a factor, it makes derivatives NaN too
    totals = {name: total * padding.astype(total.dtype) for name, total in found.totals.items()}
    kept = OrderedDict((name, totals[name][:max_equilibria]) for name in model.outputs)  # JAX sorts a plain dict
    return Equilibria(kept, found.populated[:max_equilibria], found.status), found.status


def equilibria(model: Model, params: Given = None, *, max_equilibria: int = MAX_EQUILIBRIA) -> Equilibria:
    """Every equilibrium with positive births, stable or not.

    A failure raises. Under a transformation it gives NaN, an empty mask and a `status` that is not 0.
    """
    if not isinstance(max_equilibria, int) or max_equilibria < 1:
        raise InputError(f"max_equilibria is {max_equilibria!r}. Give a whole number of at least 1.")
    return run(equilibria_kernel, model, params, max_equilibria=max_equilibria)
