"""The error of the Gauss rule that stands for a distribution at birth.

A rule of n nodes errs by about the Legendre coefficient of degree 2 n of what it integrates: here, what each kind of
newborn adds to an integral over its life. The nodes give the coefficients below n, and their decay is extrapolated.
"""

from collections.abc import Mapping

from jaxtyping import Float

from jaxpop.core.model import Model
from jaxpop.numerics.arrays import Either, array_library
from jaxpop.numerics.gauss import gauss


def error_of_distributions(
    model: Model, parts: Mapping[str, Float[Either, "integral panel node"]]
) -> Float[Either, ""] | float:
    """As a share of each integral, from what each stage adds to it."""
    xp, error = array_library(*parts.values()), 0.0
    for stages_by_node in (each for each in model.birth_distributions if each[0][0] in parts):
        count, size = len(stages_by_node), sum(abs(part).sum((1, 2)) for part in parts.values())
        masses = xp.stack([sum(parts[name].sum((1, 2)) for name in stages) for stages in stages_by_node])
        rule = gauss(count)
        coefficients = abs((rule.modes / rule.weights).astype(masses.dtype) @ masses) / xp.where(size > 0, size, 1)
        # In pairs, since every other one vanishes for what is symmetric.
        pair = min(count // 2, 2)
        last, before = coefficients[-pair:].max(0), coefficients[-2 * pair : -pair].max(0)
        decay = xp.where(last < before, last / xp.where(before > 0, before, 1), 1)
        estimate = last * decay ** ((count + 1) / pair)
        error += xp.where(xp.isfinite(estimate), estimate, 0).max()
    return error
