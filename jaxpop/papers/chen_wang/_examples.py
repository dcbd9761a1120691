"""The rates and initial densities of section 5 of Chen and Wang (2022).

Where the paper makes mortality infinite above size 8, the range ends there.
"""

from typing import NamedTuple


class Example(NamedTuple):
    params: dict[str, float]
    rates: dict[str, str]
    density: str


_FIRST = {
    "growth": "1 - 0.025 * s",
    "mortality": "2 * sin(3 * s)^2 + 0.009 * E",
    "fertility": "where(s >= 1, 0.8 * (cos(2 * s)^2 + 0.8), 0)",
    "harvest": "where(s >= 1, 0.12 * (1 - s) - 0.004 * E, 0)",
}
_THIRD = {
    "growth": "1 - 0.025 * s",
    "mortality": "3 * sin(s + pi / 3)^2 + 0.004 * E",
    "fertility": "where(s >= 1, 0.5 * (cos(4 * s)^2 + 0.7), 0)",
    "harvest": "where(s >= 1, 0.12 * (1 - s) - 0.002 * E, 0)",
}
_FIFTH = {
    "growth": "1 - 0.001 * s",
    "mortality": "0.35 * (cos(s + pi / 4)^2 + 1.003 * E + 1.1)",
    "fertility": "where(s >= 1, 0.5 * (cos(s + pi / 4)^2 + 1.6), 0)",
    "harvest": "0.1 * (1 - s) - 0.35 * E",
}
_SIXTH = {
    "growth": "1 - 0.001 * s",
    "mortality": "0.2 * (sin(s)^2 + 1.003 * E + 1.7)",
    "fertility": "0.48 * (sin(3 * s + pi / 4)^2 + 0.9)",
    "harvest": "0.1 * (1 - s) - 0.2 * E",
}

EXAMPLES = {
    1: Example({"alpha": 0.5, "max_size": 8}, _FIRST, "2 * (9 - s)^2 * (sin(2 * s + pi / 3)^2 + 1)"),
    2: Example({"alpha": 0.5, "max_size": 8}, _FIRST, "2 * (9 - s)^2 * sin(s + pi / 4)^2"),
    3: Example({"alpha": 0.5, "max_size": 8}, _THIRD, "3 * (9 - s)^2 * cos(s + pi / 4)^2"),
    4: Example({"alpha": 0.5, "max_size": 8}, _THIRD, "(8 - s)^2 * (sin(s + pi / 3)^2 + 0.8)"),
    5: Example({"alpha": 0.7, "max_size": 8}, _FIFTH, "0.5 * (10 - s)^2 * sin(s + pi / 3)^2"),
    6: Example({"alpha": 0.3, "max_size": 10}, _SIXTH, "0.5 * (12 - s)^2 * sin(s + pi / 3)^2"),
}
