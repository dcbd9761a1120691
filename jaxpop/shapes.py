"""The usual shapes of a rate, for use inside Python functions, and ready laws for the age at sex change."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpop.core.rate import Rate, as_rate, rate
from jaxpop.errors import InputError

__all__ = [
    "exponential_sex_change",
    "gompertz",
    "heaviside_sex_change",
    "hill",
    "holling2",
    "ricker",
    "von_bertalanffy",
    "weibull_sex_change",
]


def holling2(x: ArrayLike, half: ArrayLike) -> Array:
    """x / (half + x): rises from 0 towards 1, and is 1/2 at `half`."""
    return jnp.divide(x, jnp.add(half, x))


def hill(x: ArrayLike, half: ArrayLike, power: ArrayLike) -> Array:
    """x^power / (half^power + x^power): a rise that is steeper for a larger power. Swap x and `half` for a fall."""
    scale = jnp.maximum(x, half)  # it cancels, and keeps both powers from overflowing
    rising = (x / scale) ** power
    return jnp.divide(rising, rising + (half / scale) ** power)


def ricker(x: ArrayLike, scale: ArrayLike) -> Array:
    """exp(−x / scale): the share of each individual's output that is left in a population of x."""
    return jnp.exp(-jnp.divide(x, scale))


def gompertz(age: ArrayLike, initial: ArrayLike, ageing: ArrayLike) -> Array:
    """initial · exp(ageing · age): mortality that rises exponentially with age."""
    return jnp.multiply(initial, jnp.exp(ageing * age))


def von_bertalanffy(size: ArrayLike, speed: ArrayLike, limit: ArrayLike) -> Array:
    """speed · (limit − size): the growth rate of an individual whose size tends to `limit`."""
    return jnp.multiply(speed, jnp.subtract(limit, size))


def heaviside_sex_change(age: float | str, *, primary: float | str = 0) -> Rate:
    """Everyone changes sex at one age, but for the share `primary` that is born as the second sex.

    In all three laws each argument is a number or a parameter's name.
    """
    return _law(f"where(a >= {_term(age, 'age', zero=True)}, 1, 0)", primary)


def exponential_sex_change(mean_age: float | str, *, primary: float | str = 0) -> Rate:
    """1 − exp(−a / mean_age): sex change at a constant hazard."""
    return _law(f"1 - exp(-a / {_term(mean_age, 'mean_age')})", primary)


def weibull_sex_change(scale: float | str, shape: float | str, *, primary: float | str = 0) -> Rate:
    """1 − exp(−(a / scale)^shape): exponential for a shape of 1, and close to a step at `scale` for a large one."""
    # The guard keeps derivatives finite at birth for a shape below 1.
    return _law(f"where(a > 0, 1 - exp(-(a / {_term(scale, 'scale')})^{_term(shape, 'shape')}), 0)", primary)


def _law(changed: str, primary: float | str) -> Rate:
    share = _term(primary, "primary", zero=True)
    return rate(changed if primary == 0 else f"{share} + (1 - {share}) * ({changed})")


def _term(value: float | str, name: str, zero: bool = False) -> str:
    term = as_rate(value, name)
    if term.tree is None:
        raise InputError(f"{name}: give a number or a parameter's name, not a function.")
    if not isinstance(value, str) and (value < 0 or (value == 0 and not zero)):
        raise InputError(f"{name}: {value} is out of range. Give a number {'from' if zero else 'above'} 0.")
    return term.text if term.text.isidentifier() else f"({term.text})"
