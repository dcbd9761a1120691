"""Iannelli and Ripoll: two sexes in a fixed ratio at each age, limited by mates and by competition."""

from collections.abc import Collection, Mapping

from jaxpop.core.model import Limits, Model, Stage
from jaxpop.core.rate import RateLike, as_rate
from jaxpop.errors import InputError
from jaxpop.models._fields import Fields
from jaxpop.models._seasons import Events, Seasons
from jaxpop.models.template import Defaults, Option, Template, condition, formulas

_BY_SEX_NAMES = ("male_mortality", "female_mortality", "female_fertility", "males", "females")
_JOINT_NAMES = {  # and what takes the place of each when the sexes are given apart
    "mortality": ("rates", "male_mortality and female_mortality"),
    "fertility": ("rates", "female_fertility, the births per female"),
    "male_fraction": ("rates", "the parameter male_fraction_at_birth"),
    "density": ("initial", "males and females"),
}


def _birth_law() -> Fields:
    return {
        "births": formulas(births="mating * competition * offspring"),
        "ideal_births": as_rate("offspring", "births"),
        "parents": {"births": ("offspring",)},
        "totals": ("P", "S"),
    }


def _joint_equations(has_initial: bool) -> Fields:
    stage = Stage("a", 0, "max_age", mortality="mortality", initial="density" if has_initial else None)
    return _birth_law() | {
        "stages": {"density": stage},
        "integrals": {
            "P": formulas(density=1),
            "S": formulas(density="male_fraction"),
            "offspring": formulas(density="fertility"),
        },
    }


def _equations_by_sex(has_initial: bool) -> Fields:
    """Section 2, case ii. A stage for each sex yields its σ and μ0 with no integral inside a rate."""

    def stage(sex: str, share: str) -> Stage:
        initial = f"{sex}s" if has_initial else None
        return Stage("a", 0, "max_age", mortality=f"{sex}_mortality", initial=initial, share=share)

    return _birth_law() | {
        "stages": {
            "females": stage("female", "1 - male_fraction_at_birth"),
            "males": stage("male", "male_fraction_at_birth"),
        },
        "integrals": {
            "P": formulas(females=1, males=1),
            "S": formulas(males=1),
            "offspring": formulas(females="female_fertility"),
        },
        "conditions": (condition("0 <= male_fraction_at_birth <= 1", "a fraction must lie between 0 and 1."),),
    }


class _BySex(Template):
    def defaults(self) -> Defaults:
        study = super().defaults()
        rates, half = study["rates"], f"{study['initial']['density']} / 2"
        return {
            "parameters": study["parameters"] | {"male_fraction_at_birth": 0.5},
            "rates": dict.fromkeys(["male_mortality", "female_mortality"], rates["mortality"])
            | {"female_fertility": f"2 * {rates['fertility']}"}
            | {name: rates[name] for name in self.optional},
            "initial": {"males": half, "females": half},
        }


_BY_SEX = _BySex(
    name="two_sex",
    summary="Two sexes by age, each with its own mortality",
    structural=("max_age", "male_fraction_at_birth"),
    rates={
        "male_mortality": ("a",),
        "female_mortality": ("a",),
        "female_fertility": ("a",),
        "mating": ("S",),
        "competition": ("P",),
    },
    optional={"mating": 1, "competition": 1},
    initial={"males": "a", "females": "a"},
    equations=_equations_by_sex,
)


def _given_by_sex(names: Collection[str]) -> bool:
    apart = [name for name in _BY_SEX_NAMES if name in names]
    for name, (table, replacement) in _JOINT_NAMES.items():
        if apart and name in names:
            raise InputError(
                f"{table}.{name}: this is for both sexes together, but {apart[0]} is for one. Replace {name} with "
                f"{replacement}, or give nothing by sex."
            )
    return bool(apart)


class _EitherForm(Template):
    """Hands over to the form by sex when a rate of one sex is given."""

    def build(
        self,
        params: Mapping[str, float],
        rates: Mapping[str, RateLike],
        initial: Mapping[str, RateLike],
        *,
        seasons: Seasons | None = None,
        events: Events | None = None,
        **options: Option,
    ) -> Model:
        build = _BY_SEX.build if _given_by_sex([*rates, *initial]) else super().build
        return build(params, rates, initial, seasons=seasons, events=events, **options)


TEMPLATE = _EitherForm(
    name="two_sex",
    summary="Two sexes by age, with mate limitation and competition (Iannelli and Ripoll). Rates may also be by sex",
    structural=("max_age",),
    rates={"mortality": ("a",), "fertility": ("a",), "male_fraction": ("a",), "mating": ("S",), "competition": ("P",)},
    optional={"male_fraction": 0.5, "mating": 1, "competition": 1},
    limits={"male_fraction": Limits(0, 1)},
    initial={"density": "a"},
    equations=_joint_equations,
)


def two_sex(
    params: Mapping[str, float] | None = None,
    *,
    seasons: Seasons | None = None,
    events: Events | None = None,
    **rates: RateLike,
) -> Model:
    """The two-sex model. Whatever is not given keeps the value in `jaxpop new two_sex`.

    Args:
        params: `max_age`, and any parameters that the rates use.
        seasons, events: As for `custom`.
        **rates: `mortality(a)`, `fertility(a)`, `male_fraction(a)`, `mating(S)`, `competition(P)`, and the initial
            `density(a)`. If the sexes die at different rates, give `male_mortality(a)`, `female_mortality(a)` and
            `female_fertility(a)` in place of the first three, and the initial `males(a)` and `females(a)`. The sex
            ratio then follows from the parameter `male_fraction_at_birth`, by default 0.5.
    """
    return (_BY_SEX if _given_by_sex(rates) else TEMPLATE).example(params, rates, seasons=seasons, events=events)
