"""Sobol indices: the share of a result's variance that each parameter explains.

With f centred, V its variance, A and B two samples, and Aᵢ the sample A with parameter i from B, the first-order index
is mean(f(B) (f(Aᵢ) − f(A))) / V, and the total one is mean((f(Aᵢ) − f(A))²) / 2V.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxpop.batch.parameters.sampling import BASE_MATRICES
from jaxpop.batch.storage.summary import known
from jaxpop.errors import InputError, ModelWarning

if TYPE_CHECKING:
    import xarray

_VALUES_AT_ONCE = 2**21
_ROUNDING = 1e-14  # a standard deviation below this share of the mean is not variation


def sobol_indices(result: xarray.DataArray) -> xarray.Dataset:
    """The `first_order` and `total_order` index of each parameter, and a standard error for each.

    The estimators are those of Saltelli et al. (2010). An index is NaN if the result is constant, or missing at any
    point: leaving such points out would bias it. The errors are those of a random sample, so usually too large.

    Args:
        result: One variable of a sweep over `sample(..., method="saltelli")`, or any function of such variables.
    """
    import xarray

    sampled = isinstance(result, xarray.DataArray) and {"point", "matrix"} <= set(result.dims)
    labels = result["matrix"].values.tolist() if sampled else []
    if tuple(labels[:2]) != BASE_MATRICES or len(labels) < 3:
        raise InputError(
            'Sobol indices need one variable, such as dataset["R0"], of a sweep over '
            'jaxpop.sample(bounds, size, method="saltelli").'
        )
    count, others = result.sizes["point"], [dim for dim in result.dims if dim not in ("point", "matrix")]

    def slabs() -> Iterator[Float[np.ndarray, "point matrix ..."]]:
        step = max(_VALUES_AT_ONCE * count // result.size, 1)
        for start in range(0, count, step):
            slab = result.variable.isel(point=slice(start, start + step))
            yield known(slab.load().transpose("point", "matrix", ...).values)

    with np.errstate(all="ignore"):
        mean = sum(slab[:, :2].sum((0, 1)) for slab in slabs()) / (2 * count)
        moments = np.asarray(sum(_moments(slab - np.asarray(mean)) for slab in slabs())) / count
        term, term_squared, cross, variance, variance_squared = moments
        indices = np.where(variance > (_ROUNDING * mean) ** 2, term / variance, np.nan)
        scatter = np.maximum(term_squared - 2 * indices * cross + indices**2 * variance_squared, 0)
        errors = np.sqrt(scatter / (count - 1)) / variance
    if not np.isfinite(term).all():
        message = f"{result.name or 'the result'} is missing at some points, so those Sobol indices are NaN."
        warnings.warn(f"{message} Narrow the bounds, or give such points a value with fillna.", ModelWarning, 2)
    found = {"first_order": indices[0], "total_order": indices[1]}
    found |= {"first_order_error": errors[0], "total_order_error": errors[1]}
    coords = {"parameter": labels[2:]} | {dim: result[dim].values for dim in others if dim in result.coords}
    return xarray.Dataset({name: (("parameter", *others), values) for name, values in found.items()}, coords)


def _moments(centred: Float[np.ndarray, "point matrix ..."]) -> Float[np.ndarray, "moment order parameter ..."]:
    """Sums over points. An index is the mean term over the mean variance."""
    first, second, mixed = centred[:, :1], centred[:, 1:2], centred[:, 2:]
    term = np.stack([second * (mixed - first), (mixed - first) ** 2 / 2], 1)
    variance = np.broadcast_to(((first**2 + second**2) / 2)[:, None], term.shape)
    return np.stack([each.sum(0) for each in (term, term**2, term * variance, variance, variance**2)])
