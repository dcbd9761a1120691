"""`jaxpop bifurcate`."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

import jaxpop
from jaxpop.analysis.bifurcation.diagram import Diagram
from jaxpop.cli.arrays import Arrays, Variable
from jaxpop.cli.request import AsJson, Assignments, Out, Plot, StudyFile, requested
from jaxpop.cli.text import Cell, sections, table


def bifurcate(
    study: StudyFile, assignments: Assignments = None, as_json: AsJson = False, out: Out = None, plot: Plot = None
) -> None:
    """Equilibria and cycles along the parameter in [bifurcate]."""
    with requested(study, assignments, as_json, out, plot, as_arrays=True) as request:
        model = request.study.model
        diagram = jaxpop.bifurcate(model, None, **request.study.bifurcate)
        request.deliver(
            record=diagram.to_dict(),
            text=_text(diagram, model),
            dataset=lambda: _arrays(diagram, model),
            rows=("row",),
            figure=lambda: jaxpop.plot.bifurcation(diagram),
        )


def _ends(values: Float[np.ndarray, " sample"]) -> tuple[float, float]:
    return np.min(values), np.max(values)


def _text(diagram: Diagram, model: jaxpop.Model) -> str:
    name = diagram.parameter
    branches: list[list[Cell]] = [
        [str(number), *_ends(branch.parameter), *_ends(branch.totals["P"]), _stability(branch.stable)]
        for number, branch in enumerate(diagram.branches, 1)
        if branch.period is None
    ]
    cycles: list[list[Cell]] = [
        [
            str(number),
            *_ends(each.parameter),
            each.min["P"].min(),
            each.max["P"].max(),
            *_ends(each.period),
            _stability(each.stable),
        ]
        for number, each in enumerate(diagram.branches, 1)
        if each.min and each.max and each.period is not None
    ]
    timing = [*(["frequency"] if not model.period else []), *(["period"] if cycles else [])]
    points: list[list[Cell]] = [
        [
            point.type,
            point.parameter,
            *(getattr(point, each) for each in timing),
            *(point.totals[total] for total in model.totals),
        ]
        for point in diagram.points
    ]
    none = "" if model.period else "No equilibria."
    curves = [(curve.type, *_ends(curve.parameter), *_ends(curve.second)) for curve in diagram.curves]
    return sections(
        table(["branch", f"{name} from", "to", "P from", "to", "stable"], branches) if branches else none,
        table(["cycles", f"{name} from", "to", "P from", "to", "period from", "to", "stable"], cycles, 5)
        if cycles
        else "",
        table(["point", name, *timing, *model.totals], points) if points else "No fold, Hopf or branch point.",
        table(["curve", f"{name} from", "to", f"{diagram.second} from", "to"], curves) if curves else "",
    )


def _stability(stable: Bool[np.ndarray, " sample"]) -> str:
    return "throughout" if np.all(stable) else "in part" if np.any(stable) else "nowhere"


def _arrays(diagram: Diagram, model: jaxpop.Model) -> Arrays:
    """One table: a row for each sample of a branch or curve, and for each point."""
    parts: list[dict[str, ArrayLike | None]] = [
        {"kind": "equilibrium", "number": number, "parameter": each.parameter, "stable": each.stable, **each.totals}
        for number, each in enumerate(diagram.branches, 1)
    ]
    of_cycles: dict[str, ArrayLike | None] = {}
    for part, each in zip(parts, diagram.branches, strict=True):
        if each.min and each.max:
            of_cycles = {f"{name}_{end}": getattr(each, end)[name] for name in model.outputs for end in ("min", "max")}
            of_cycles["period"] = each.period
            part |= of_cycles | {"kind": "cycle"}
    parts += [
        {
            "kind": each.type,
            "number": number,
            "parameter": each.parameter,
            "frequency": each.frequency,
            "period": each.period,
            **each.totals,
        }
        for number, each in enumerate(diagram.points, 1)
    ]
    parts += [
        {"kind": f"{each.type}_curve", "number": number, "parameter": each.parameter, "second": each.second}
        for number, each in enumerate(diagram.curves, 1)
    ]

    def column(name: str, kind: type) -> tuple[str, np.ndarray]:
        pieces: list[np.ndarray] = [
            np.broadcast_to(np.array(part.get(name), kind), np.array(part["parameter"]).size) for part in parts
        ]
        return "row", np.concatenate([np.zeros(0, kind), *pieces])

    numbers = ["parameter", *(["second"] if diagram.second else []), *model.outputs, "stable", "frequency", *of_cycles]
    data: dict[str, Variable] = {"kind": column("kind", str), "number": column("number", int)}
    data |= {name: column(name, float) for name in numbers}
    return Arrays(data, attrs={"parameter": diagram.parameter, "second": diagram.second or ""})
