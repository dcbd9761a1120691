"""`jaxpop new` and `jaxpop models`."""

import json
import textwrap
from typing import Annotated, TypedDict

import typer

from jaxpop.cli.request import AsJson
from jaxpop.cli.text import WIDTH, sections
from jaxpop.errors import InputError, suggest
from jaxpop.models.catalogue import TEMPLATES
from jaxpop.models.template import starter
from jaxpop.study.building import MODELS

STARTERS = (*MODELS, "deb")


class _Entry(TypedDict):
    summary: str
    parameters: list[str]
    rates: list[str]
    initial: list[str]


def new(model: Annotated[str, typer.Argument(metavar="MODEL", help=f"One of {', '.join(STARTERS)}.")]) -> None:
    """Print a commented starter study."""
    if model not in STARTERS:
        raise InputError(f"there is no model '{model}'. {suggest(model, STARTERS)}")
    print(starter(model), end="")


def models(as_json: AsJson = False) -> None:
    """List the models, and what each needs."""
    catalogue: dict[str, _Entry] = {
        name: {
            "summary": template.summary,
            "parameters": list(template.structural),
            "rates": [f"{rate}({','.join(arguments)})" for rate, arguments in template.rates.items()],
            "initial": [f"{density}({variable})" for density, variable in template.initial.items()],
        }
        for name, template in TEMPLATES.items()
    }
    catalogue["custom"] = {
        "summary": "Your own equations, with any integrals, hierarchies and environment",
        "parameters": [],
        "rates": ["growth", "mortality", "fertility"],
        "initial": ["density"],
    }
    if as_json:
        print(json.dumps(catalogue))
    else:
        entries = (_entry(name, **entry) for name, entry in catalogue.items())
        print(
            sections(
                *entries,
                "Start a study with: jaxpop new MODEL > study.toml\nFor an energy budget with states: jaxpop new deb",
            )
        )


def _entry(name: str, summary: str, **needs: list[str]) -> str:
    lines = [name, textwrap.fill(summary, WIDTH, initial_indent="  ", subsequent_indent="  ")]
    for label, names in needs.items():
        lines += textwrap.wrap(", ".join(names), WIDTH, initial_indent=f"  {label:12}", subsequent_indent=" " * 14)
    return "\n".join(lines)
