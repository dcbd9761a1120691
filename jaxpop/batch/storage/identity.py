"""Digests of everything that decides a sweep's results, by which a store knows its own sweep."""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jaxtyping import Float

from jaxpop.batch.parameters.points import Points
from jaxpop.batch.planning import Request
from jaxpop.core.model import Condition, Stage
from jaxpop.core.rate import Rate

# Listed, so that a field added to Model later does not disown existing stores.
_EQUATIONS = (
    "stages",
    "integrals",
    "births",
    "ideal_births",
    "totals",
    "rates",
    "hierarchies",
    "environment",
    "initial",
    "conditions",
)
# These count only where they are used, so that a model without them keeps the digest of its older stores.
_OPTIONAL_EQUATIONS = ("period", "events")
_OPTIONAL_IN_STAGE = ("states", "until")
_PLAIN = str | int | float | np.dtype | None


def identify(request: Request, points: Points, precision: str) -> dict[str, str]:
    """In parts, so that a refusal can say what differs."""
    model, job = request.model, request.job
    equations = {name: getattr(model, name) for name in _EQUATIONS}
    equations |= {name: getattr(model, name) for name in _OPTIONAL_EQUATIONS if getattr(model, name)}
    if len(model.events) > 1:
        equations["order of events"] = list(model.events)
    parts = {
        "model": (equations, sorted(model.unbounded)),
        "parameters": {name: value for name, value in request.base if name not in points.names},
        "points": (points.names, points),
        "outputs": (sorted(request.outputs), request.wrt, sorted(request.reduce), job and sorted(job.outputs)),
        "times": job and np.array(job.times),
        "solver settings": (job and (request.rtol, request.engine), request.max_equilibria),
        "precision": precision,
    }
    return {name: _digest(part) for name, part in parts.items()}


def _digest(value: object) -> str:
    digest = hashlib.sha256()
    for token in _tokens(value):
        digest.update(len(token).to_bytes(8, "little") + token)
    return digest.hexdigest()[:32]


def _tokens(value: object) -> Iterator[bytes]:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        yield f"{value.dtype}{value.shape}".encode()
        yield np.asarray(value).tobytes()
    elif isinstance(value, _PLAIN):
        yield repr(value).encode()
    else:
        parts = _parts(value)
        yield b"%d parts" % len(parts)
        for part in parts:
            yield from _tokens(part)


def _parts(value: object) -> list[object]:
    if isinstance(value, Rate):
        return [_meaning(value), value.breaks, value.time_breaks]
    if isinstance(value, Condition):
        return [value.holds]
    if isinstance(value, Stage):
        return ["Stage", {name: part for name, part in vars(value).items() if part or name not in _OPTIONAL_IN_STAGE}]
    if hasattr(value, "eqns"):
        return _program(value)
    if isinstance(value, Mapping):
        return [(name, value[name]) for name in sorted(value)]
    if isinstance(value, tuple | list):
        return list(value)
    if is_dataclass(value):
        return [type(value).__name__, {item.name: getattr(value, item.name) for item in fields(value)}]
    # What is left is an option of a JAX primitive. One that shows its address would differ in every process.
    return [type(value).__name__ if callable(value) or " at 0x" in repr(value) else repr(value)]


def _meaning(rate: Rate) -> object:
    """A formula with the tables that it calls, or what a Python function and its derivative compute."""
    if rate.tree is not None:
        called = {node.id for node in ast.walk(rate.tree) if isinstance(node, ast.Name)}
        return ast.unparse(rate.tree), {name: table for name, table in rate.tables.items() if name in called}

    def with_derivative(
        values: tuple[Float[Array, ""], ...], changes: tuple[Float[Array, ""], ...]
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return jax.jvp(rate.function, values, changes)  # type: ignore[arg-type]

    ones = (np.ones(()),) * len(rate.names)
    return rate.names, jax.make_jaxpr(with_derivative)(ones, ones)


def _program(program: object) -> list[object]:
    """A jaxpr's printed form leaves out the arrays that it closes over, so it is walked instead."""
    jaxpr, numbers = cast(core.Jaxpr, getattr(program, "jaxpr", program)), dict[core.Var, int]()

    def named(variables: Iterable[core.Var | core.Literal]) -> list[np.ndarray | int]:
        return [
            np.asarray(each.val) if isinstance(each, core.Literal) else numbers.setdefault(each, len(numbers))
            for each in variables
        ]

    return [
        [np.asarray(constant) for constant in getattr(program, "consts", ())],
        named([*jaxpr.constvars, *jaxpr.invars]),
        [(each.primitive.name, named(each.invars), each.params, named(each.outvars)) for each in jaxpr.eqns],
        named(jaxpr.outvars),
    ]
