"""Iannelli and Ripoll: two sexes in a fixed ratio at each age, limited by mates and by competition."""

from collections.abc import Mapping
from typing import Any

from jaxpop.core.model import Limits, Model, Stage
from jaxpop.core.rate import RateLike, as_rate
from jaxpop.models.template import Template, formulas


def _equations(has_initial: bool) -> dict[str, Any]:
    stage = Stage("a", 0, "max_age", mortality="mortality", initial="density" if has_initial else None)
    return {
        "stages": {"density": stage},
        "integrals": {
            "P": formulas(density=1),
            "S": formulas(density="male_fraction"),
            "offspring": formulas(density="fertility"),
        },
        "births": formulas(births="mating * competition * offspring"),
        "ideal_births": as_rate("offspring", "births"),
        "parents": {"births": ("offspring",)},
        "totals": ("P", "S"),
    }


TEMPLATE = Template(
    name="two_sex",
    summary="Two sexes by age, with mate limitation and competition (Iannelli and Ripoll)",
    structural=("max_age",),
    rates={"mortality": ("a",), "fertility": ("a",), "male_fraction": ("a",), "mating": ("S",), "competition": ("P",)},
    optional={"male_fraction": 0.5, "mating": 1, "competition": 1},
    limits={"male_fraction": Limits(0, 1)},
    initial={"density": "a"},
    equations=_equations,
)


def two_sex(params: Mapping[str, float] | None = None, **rates: RateLike) -> Model:
    """The two-sex model. Whatever is not given keeps the value in `jaxpop new two_sex`.

    Args:
        params: `max_age`, and any parameters that the rates use.
        **rates: `mortality(a)`, `fertility(a)`, `male_fraction(a)`, `mating(S)`, `competition(P)`, and the initial
            `density(a)`.
    """
    return TEMPLATE.example(params, rates)
