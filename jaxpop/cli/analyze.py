"""`jaxpop analyze`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import jaxpop
from jaxpop.cli.arrays import Arrays, Variable
from jaxpop.cli.request import AsJson, Assignments, Out, Plot, StudyFile, requested
from jaxpop.cli.text import cell, paragraph, sections, table, verdict

_SCALARS = ("R0", "growth_rate", "generation_time")


def analyze(
    study: StudyFile, assignments: Assignments = None, as_json: AsJson = False, out: Out = None, plot: Plot = None
) -> None:
    """R0, growth rate, equilibria, stability and sensitivities."""
    with requested(study, assignments, as_json, out, plot, as_arrays=True) as request:
        model = request.study.model
        report = jaxpop.analyze(model)
        request.deliver(
            record=report,
            text=_text(report, model),
            dataset=lambda: _arrays(report, model),
            rows=(),
            figure=lambda: jaxpop.plot.sensitivities(report),
        )


def _text(report: dict[str, Any], model: jaxpop.Model) -> str:
    summary = [(name.replace("_", " "), cell(report[name])) for name in _SCALARS]
    summary.append(("extinction", verdict(report["extinction_stable"])))
    equilibria = {f"equilibrium {number}": each for number, each in enumerate(report["equilibria"], 1)}
    states = [[name, *(each[name] for each in equilibria.values())] for name in model.outputs]
    states.append(["stability", *(verdict(each["stable"]) for each in equilibria.values())])
    states.append(["leading root", *(_root(each["roots"]) for each in equilibria.values())])

    slopes = {name.replace("_", " "): row for name, row in report["sensitivity"].items()}
    slopes |= {f"P at {number}": each["sensitivity"]["P"] for number, each in enumerate(report["equilibria"], 1)}
    slopes = {name: row for name, row in slopes.items() if any(map(math.isfinite, row.values()))}
    names = next(iter(slopes.values()), ())
    derivatives = [[name, model.params[name], *(row[name] for row in slopes.values())] for name in names]
    none = "" if model.period else "No equilibrium with positive births was found."
    return sections(
        table(None, summary),
        table(["", *equilibria], states) if equilibria else none,
        table(["derivative by", "value", *slopes], derivatives, digits=5) if slopes else "",
        *map(paragraph, report["notes"]),
    )


def _root(roots: list[list[float]]) -> str:
    if not roots:
        return "-"
    real, imaginary = roots[0]
    return f"{real:.4g} +/- {imaginary:.4g}i" if imaginary else f"{real:.4g}"


def _arrays(report: dict[str, Any], model: jaxpop.Model) -> Arrays:
    """Named as one point of a sweep would be."""
    equilibria, wrt = report["equilibria"], list(report["sensitivity"]["R0"])
    data: dict[str, Variable] = {name: report[name] for name in _SCALARS}
    data |= {"extinction_stable": np.array(report["extinction_stable"], float), "n_equilibria": len(equilibria)}
    for name in (*model.outputs, "stable"):
        data[f"equilibrium_{name}"] = "equilibrium", np.array([each[name] for each in equilibria], float)
    roots = np.full((len(equilibria), max((len(each["roots"]) for each in equilibria), default=0), 2), np.nan)
    for padded, each in zip(roots, equilibria, strict=True):
        padded[: len(each["roots"])] = np.reshape(each["roots"], (-1, 2))
    data["root_real"], data["root_imaginary"] = ((("equilibrium", "root"), roots[..., part]) for part in (0, 1))
    for kind in ("sensitivity", "elasticity"):
        data |= {f"{name}_{kind}": ("wrt", [row[by] for by in wrt]) for name, row in report[kind].items()}
        for name in model.outputs:
            values = [[each[kind][name][by] for by in wrt] for each in equilibria]
            data[f"equilibrium_{name}_{kind}"] = ("equilibrium", "wrt"), np.reshape(values, (len(values), len(wrt)))
    return Arrays(data, {"wrt": np.array(wrt, str)}, {"notes": " ".join(report["notes"])})
