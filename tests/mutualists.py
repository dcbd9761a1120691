"""A population and a partner R, neither of which persists without the other."""

import numpy as np

import jaxpop

MODEL = jaxpop.models.custom(
    {"b": 2},
    growth=1,
    mortality="0.5 + 0.01 * P",
    fertility="b * R / (1 + R)",
    environment={"R": "R * (2 * P / (1 + P) - 0.5 - 0.1 * R)"},
    initial={"R": 5},
)


def equilibria(b):
    """At rest b R / (1 + R) = 0.5 + 0.01 P and 0.1 R = 2 P / (1 + P) − 0.5, which is a quadratic in P."""
    total = np.polynomial.Polynomial([0, 1])
    return (b * (15 * total - 5) - (0.5 + 0.01 * total) * (16 * total - 4)).roots()
