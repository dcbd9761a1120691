"""Functions of one variable as piecewise polynomials, which are cheap to evaluate and to integrate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Legendre, Polynomial

from jaxpop.errors import SolverError
from jaxpop.papers._shared.resolved_life import RULE
from jaxpop.status import Status

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

_SIZE = RULE.nodes.size
_MAX_PANELS, _MAX_HALVINGS = 6000, 200
# A panel's error is its last two Legendre modes. Tighter tolerances take more panels.
_RTOL = 1e-9  # of a function's size on the panel
_INTEGRAL_RTOL = 1e-11  # or of its whole integral, which lets a panel at a singularity pass
_HALVINGS_BEFORE_INTEGRAL = 3  # until then the integral is too roughly known to judge by
_POSITION_ROUNDING = 1e-12  # which shows next to a singularity


@dataclass(frozen=True)
class Piecewise:
    """Values have a last axis with one column a function. Outside the marks they hold their end values."""

    marks: Float[np.ndarray, " mark"]  # the ends of the panels
    polynomial: "PPoly"  # over the number of the panel, since powers of a tiny width would overflow

    def __call__(self, x: Float[np.ndarray, "*x"] | float) -> Float[np.ndarray, "..."]:
        return self.polynomial(np.interp(x, self.marks, np.arange(self.marks.size)))

    def columns(self, chosen: int | slice) -> "Piecewise":
        return self._with(self.polynomial.c[..., chosen])

    def integral(self) -> "Piecewise":
        """From the first mark."""
        coefficients = self.polynomial.c
        widths = np.diff(self.marks).reshape(-1, *[1] * (coefficients.ndim - 2))
        return Piecewise(self.marks, self._with(coefficients * widths).polynomial.antiderivative())

    def _with(self, coefficients: Float[np.ndarray, "power panel *column"]) -> "Piecewise":
        return Piecewise(self.marks, type(self.polynomial)(coefficients, self.polynomial.x))


def tabulate(
    function: Callable[[Float[np.ndarray, " x"]], Float[np.ndarray, "x ..."]],
    edges: Float[np.ndarray, " edge"],
    largest: Float[np.ndarray, " column"] | float = np.inf,
) -> Piecewise:
    """Halve panels until each column is resolved, relative to its size there or to its integral.

    An integral counts as no more than `largest`.
    """
    from scipy.interpolate import PPoly

    left, width = edges[:-1], np.diff(edges)
    starts, pieces, settled = [], [], 0.0
    for depth in range(_MAX_HALVINGS):
        values = function((left[:, None] + width[:, None] * RULE.nodes).ravel()).reshape(left.size, _SIZE, -1)
        if not np.isfinite(values).all():
            raise SolverError(Status.NOT_FINITE.message)
        modes = RULE.modes @ values
        tail, mass = abs(modes[:, -2:]).sum(1), RULE.weights @ abs(values) * width[:, None]
        rounding = _POSITION_ROUNDING * left / width
        good = tail <= (_RTOL + rounding)[:, None] * abs(values).max(1)
        if depth > _HALVINGS_BEFORE_INTEGRAL:
            good |= tail * width[:, None] <= _INTEGRAL_RTOL * np.minimum(settled + mass.sum(0), largest)
        done = good.all(1)
        starts.append(left[done])
        pieces.append(modes[done])
        settled = settled + mass[done].sum(0)
        width = np.tile(width[~done] / 2, 2)
        left = np.tile(left[~done], 2) + width * (np.arange(width.size) >= width.size / 2)
        if not 0 < left.size < _MAX_PANELS:
            break
    if left.size:
        raise SolverError(Status.INACCURATE.message)
    order = np.argsort(np.concatenate(starts))
    coefficients = np.moveaxis(_POWERS @ np.concatenate(pieces)[order], 1, 0)
    return Piecewise(
        np.append(np.concatenate(starts)[order], edges[-1]), PPoly(coefficients, np.arange(order.size + 1))
    )


def _powers() -> Float[np.ndarray, "power mode"]:
    """From Legendre modes on [0, 1] to the coefficients of powers, highest first."""
    columns = (Legendre.basis(degree, domain=[0, 1]).convert(kind=Polynomial).coef for degree in range(_SIZE))
    return np.stack([np.pad(column, (0, _SIZE - column.size))[::-1] for column in columns], 1).round()


_POWERS = _powers()
