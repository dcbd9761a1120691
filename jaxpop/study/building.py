"""From the tables of a study file to its Model."""

import inspect
import math
import warnings
from collections.abc import Mapping
from numbers import Real

from jaxpop.core.formula import Lookup
from jaxpop.core.model import Hierarchy, Model
from jaxpop.core.rate import Rate, as_rate
from jaxpop.errors import ModelWarning, prefixed, suggest
from jaxpop.models import custom
from jaxpop.models.catalogue import TEMPLATES
from jaxpop.study.document import Section

MODELS = (*TEMPLATES, "custom")
CUSTOM_TABLES = ("structure", "integrals", "environment", "hierarchy")
_TYPESET = str.maketrans({"–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})  # as pasted from a paper
_LAWS = ("births", "immigration", "ideal_births")


def build_model(document: Section, lookups: Mapping[str, Lookup]) -> Model:
    name = document.choice("model", MODELS, "model")
    parameters = document.section("parameters")
    params = {key: parameters.number(key, finite=False) for key in parameters}
    model = _custom(document, params, lookups) if name == "custom" else _published(document, name, params, lookups)
    factors = [factor for hierarchy in model.hierarchies.values() for factor in hierarchy[1:]]
    used = model.reads(*model.every_rate(), *factors)  # type: ignore[arg-type]
    for key in (key for key in params if key not in used):
        warnings.warn(f"parameters.{key}: no formula uses it, so it has no effect.", ModelWarning, stacklevel=3)
    return model


def _formula(section: Section, name: str, lookups: Mapping[str, Lookup], default: float | None = None) -> Rate:
    value = section.get(name, str | Real, "a number, or a formula in quotation marks", default)
    value = value.translate(_TYPESET) if isinstance(value, str) else section.number(name, value, finite=False)
    return as_rate(value, section.prefix + name, lookups)


def _formulas(section: Section, lookups: Mapping[str, Lookup]) -> dict[str, Rate]:
    return {name: _formula(section, name, lookups) for name in section}


def _published(document: Section, name: str, params: dict[str, float], lookups: Mapping[str, Lookup]) -> Model:
    template, options = TEMPLATES[name], document.section("options")
    for table in CUSTOM_TABLES:
        if table in document:
            raise document.error(table, f'the {name} model has no such table. Remove it, or set model = "custom".')
    for option in options:
        if option not in template.options:
            raise options.error(option, f"the {name} model has no such option. {suggest(option, template.options)}")
    rates, initial = (_formulas(document.section(table), lookups) for table in ("rates", "initial"))
    with prefixed(options.prefix):
        chosen = {**template.options, **options.entries}
        if options.entries:
            template.equations(False, **chosen)
    return template.build(params, rates, initial, **options.entries)


def _custom(document: Section, params: dict[str, float], lookups: Mapping[str, Lookup]) -> Model:
    structure, rates, ranks = (document.section(table) for table in ("structure", "rates", "hierarchy"))
    document.section("options").only()
    structure.only("variable", "start", "end")
    for name in rates:
        if name in inspect.signature(custom).parameters and name not in _LAWS:
            raise rates.error(name, "this name is reserved. Rename the rate.")
    return custom(
        params,
        variable=structure.text("variable", "s"),
        start=_formula(structure, "start", lookups, 0),
        end=_formula(structure, "end", lookups, math.inf),
        integrals=_formulas(document.section("integrals"), lookups),
        hierarchies={name: _hierarchy(ranks.section(name), document, lookups) for name in ranks},
        environment=_formulas(document.section("environment"), lookups),
        initial=_formulas(document.section("initial"), lookups),
        **_formulas(rates, lookups),  # type: ignore[arg-type]
    )


def _hierarchy(section: Section, document: Section, lookups: Mapping[str, Lookup]) -> Hierarchy:
    section.only("integral", "below", "above")
    integral = section.choice("integral", ["P", *document.section("integrals")], "integral", "P")
    return Hierarchy(integral, _formula(section, "below", lookups, 0), _formula(section, "above", lookups, 1))
