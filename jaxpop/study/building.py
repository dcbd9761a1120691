"""From the tables of a study file to its Model."""

import inspect
import math
import warnings
from collections.abc import Container, Mapping
from numbers import Real
from typing import Any

from jaxpop.core.formula import Lookup
from jaxpop.core.model import Hierarchy, Model, Stage
from jaxpop.core.parts import AGES, as_state
from jaxpop.core.rate import Rate, as_rate
from jaxpop.errors import ModelWarning, prefixed, suggest
from jaxpop.models import custom
from jaxpop.models.catalogue import TEMPLATES
from jaxpop.study.document import Section

MODELS = (*TEMPLATES, "custom")
CUSTOM_TABLES = ("structure", "integrals", "environment", "hierarchy", "states", "newborns", "stages")
_TYPESET = str.maketrans({"–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})  # as pasted from a paper
_LAWS = ("births", "immigration", "ideal_births")
_ALSO_HELPERS = ("states", "newborns", "seasons", "events")  # tables of a study, which may also name a rate
_WORDS = ("stage", "nodes")  # keys in those tables whose value is no formula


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


def _nested(value: object, key: str, lookups: Mapping[str, Lookup]) -> object:
    """Tables and lists as they are, with each number or text in them as a rate."""
    if isinstance(value, dict):
        return {
            name: part if name in _WORDS and not isinstance(part, dict) else _nested(part, f"{key}.{name}", lookups)
            for name, part in value.items()
        }
    if isinstance(value, list):
        return [_nested(part, key, lookups) for part in value]
    return _formula(Section({key: value}), key, lookups)


def _by_name(section: Section, lookups: Mapping[str, Lookup], tabled: Container[str] | None = None) -> dict[str, Any]:
    """Formulas, of which all or the `tabled` ones may be a table of formulas by stage or by species."""
    return {
        name: _formulas(section.section(name), lookups)
        if isinstance(section.entries[name], dict) and (tabled is None or name in tabled)
        else _formula(section, name, lookups)
        for name in section
    }


def _tables(document: Section, lookups: Mapping[str, Lookup]) -> dict[str, Any]:
    for name in _ALSO_HELPERS:
        document.get(name, dict | list if name == "newborns" else dict, f"a table, headed [{name}]", {})
    return {name: _nested(document.entries[name], name, lookups) for name in _ALSO_HELPERS if name in document}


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
    return template.build(params, rates, initial, **options.entries, **_tables(document, lookups))


def _custom(document: Section, params: dict[str, float], lookups: Mapping[str, Lookup]) -> Model:
    structure, rates, ranks = (document.section(table) for table in ("structure", "rates", "hierarchy"))
    document.section("options").only()
    tables, stages = _tables(document, lookups), document.section("stages")
    structure.only("parents", *(() if stages.entries else ("variable", "start", "end")))
    for name in rates:
        is_free = name in _LAWS or (name in _ALSO_HELPERS and name not in tables)
        if name in inspect.signature(custom).parameters and not is_free:
            raise rates.error(name, "this name is reserved. Rename the rate.")
    integrals = _by_name(document.section("integrals"), lookups)
    parents = structure.choices("parents", ["offspring", *integrals], "integral") if "parents" in structure else None
    return custom(
        params,
        variable=structure.text("variable", "s"),
        start=_formula(structure, "start", lookups, 0),
        end=_formula(structure, "end", lookups, math.inf),
        stages={name: _stage(stages.section(name), lookups) for name in stages},
        integrals=integrals,
        parents=parents,
        hierarchies={name: _hierarchy(ranks.section(name), document, lookups) for name in ranks},
        environment=_formulas(document.section("environment"), lookups),
        initial=_formulas(document.section("initial"), lookups),
        **tables,
        **_by_name(rates, lookups, ("births", "immigration")),
    )


def _stage(section: Section, lookups: Mapping[str, Lookup]) -> Stage:
    formulas = ("start", "end", "growth", "mortality", "fertility", "initial", "share", "until")
    section.only("variable", "inflow", "states", *formulas)
    variable = section.text("variable")
    for name in ("mortality", *(() if variable in AGES else ("growth",))):
        section.get(name, object, f"it as a formula of {variable}")
    states = section.section("states")
    return Stage(
        variable,
        inflow=section.text("inflow", "births"),
        states={
            name: as_state(_nested(states.entries[name], states.prefix + name, lookups), states.prefix + name)
            for name in states
        },
        **{name: _formula(section, name, lookups) for name in formulas if name in section},
    )


def _hierarchy(section: Section, document: Section, lookups: Mapping[str, Lookup]) -> Hierarchy:
    section.only("integral", "below", "above")
    integral = section.choice("integral", ["P", *document.section("integrals")], "integral", "P")
    return Hierarchy(integral, _formula(section, "below", lookups, 0), _formula(section, "above", lookups, 1))
