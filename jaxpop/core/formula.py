"""Formulas: arithmetic written as text. A formula is data, checked against a whitelist and never executed."""

import ast
import keyword
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gamma
from jaxtyping import Bool, Float

from jaxpop.errors import InputError, suggest
from jaxpop.numerics.arrays import Either

MAX_LENGTH = 20_000
MAX_DEPTH = 200
_SHORT_TABLE = 64  # rows, below which a value is compared with all of them, and not found by bisection
_WHOLE_POWERS = range(17)  # those that are taken by multiplying

CONSTANTS = {"pi": math.pi, "inf": math.inf}
_UNARY: dict[str, Callable] = {
    "exp": jnp.exp,
    "log": jnp.log,
    "sqrt": jnp.sqrt,
    "sin": jnp.sin,
    "cos": jnp.cos,
    "tan": jnp.tan,
    "tanh": jnp.tanh,
    "abs": jnp.abs,
    "gamma": gamma,
    "floor": jnp.floor,
}
FUNCTIONS = (*_UNARY, "min", "max", "mod", "where")
# A table may be called floor or mod, and then hides that function. It may not take any of these names.
RESERVED_FUNCTIONS = tuple(name for name in FUNCTIONS if name not in ("floor", "mod"))


def _divide(top: Float[Either, "..."] | float, bottom: Float[Either, "..."] | float) -> Array:
    # One division and many multiplications are cheaper than many divisions.
    return top * jnp.divide(1.0, bottom) if jnp.ndim(bottom) < jnp.ndim(top) else jnp.divide(top, bottom)


_OPERATORS: dict[type, Callable] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: _divide,
    ast.Pow: jnp.power,
    ast.Mod: jnp.mod,
}
_COMPARISONS: dict[type, Callable] = {
    ast.Lt: jnp.less,
    ast.LtE: jnp.less_equal,
    ast.Gt: jnp.greater,
    ast.GtE: jnp.greater_equal,
    ast.Eq: jnp.equal,
    ast.NotEq: jnp.not_equal,
}
# Words such as `lambda` and `yield` are fine names here, so they are disguised from Python's parser.
_RESERVED = re.compile(rf"\b({'|'.join(set(keyword.kwlist) - {'and', 'or', 'not', 'if', 'else'})})\b")
_DISGUISE = "__word"


@dataclass(frozen=True, eq=False)
class Lookup:
    """A table that formulas call like a function. Beyond its first and last rows it holds their values."""

    x: np.ndarray
    y: np.ndarray
    interpolate: str = "linear"

    def __post_init__(self) -> None:
        x, y = np.asarray(self.x, float), np.asarray(self.y, float)
        if self.interpolate not in ("step", "linear"):
            raise InputError(f"interpolate is '{self.interpolate}'. Use 'step' or 'linear'.")
        are_columns = x.ndim == 1 and x.shape == y.shape and x.size > 0
        if not (are_columns and np.isfinite([x, y]).all()):
            raise InputError("x and y must be two equally long columns of finite numbers.")
        if (unsorted := np.flatnonzero(np.diff(x) <= 0)).size:
            raise InputError(f"x must rise, but {x[unsorted[0] + 1]:g} follows {x[unsorted[0]]:g}. Sort the rows.")
        object.__setattr__(self, "x", x)
        object.__setattr__(self, "y", y)

    def __call__(self, at: Array) -> Array:
        if self.interpolate == "linear":
            return jnp.interp(at, self.x, self.y)
        row = jnp.searchsorted(self.x, at, side="right", method="compare_all" if self.x.size < _SHORT_TABLE else "scan")
        return jnp.asarray(self.y)[jnp.maximum(row - 1, 0)]


def parse(text: str, tables: Mapping[str, Lookup]) -> ast.expr:
    """The syntax tree of a formula. Every kind of node in it is on the whitelist."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula is longer than {MAX_LENGTH:,} characters. Put long data in a table.")
    source = _RESERVED.sub(rf"\1{_DISGUISE}", " ".join(text.replace("^", "**").replace("−", "-").split()))
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f'"{text[:80]}" is not a formula. Check its brackets, write every product with *, '
            "and write a condition as where(condition, x, y)."
        ) from None
    _check(tree, tables, 0)
    return tree


def _check(node: ast.expr, tables: Mapping[str, Lookup], depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"the formula is nested more than {MAX_DEPTH} deep. Simplify it, or use a table.")
    match node:
        case ast.Constant(value=int() | float() as value):
            node.value = float(value) if abs(value) < 1e308 else math.inf
        case ast.Name(id=name):
            node.id = name.removesuffix(_DISGUISE)
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
            if name not in FUNCTIONS and name not in tables:
                raise InputError(f"unknown function '{name}'. {suggest(name, [*FUNCTIONS, *tables])}")
            counts = {"where": 3, "mod": 2, "min": max(len(args), 2), "max": max(len(args), 2)}
            wanted = 1 if name == "mod" and name in tables else counts.get(name, 1)
            if len(args) != wanted:
                raise InputError(f"{name}() takes {wanted} argument{'s' * (wanted > 1)}, not {len(args)}.")
        case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
            pass
        case ast.Compare(ops=operators) if all(type(operator) in _COMPARISONS for operator in operators):
            pass
        case ast.BoolOp() | ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Not()):
            pass
        case _:
            raise InputError(
                f"that is not arithmetic ({type(node).__name__}). A formula holds numbers, names, + - * / ^ %, "
                f"comparisons, and, or, not, and the functions {', '.join(FUNCTIONS)}."
            )
    for child in children(node):
        _check(child, tables, depth + 1)


def children(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def names_in(node: ast.expr) -> list[str]:
    """Every use of a name, in order."""
    if isinstance(node, ast.Name):
        return [] if node.id in CONSTANTS else [node.id]
    return [name for child in children(node) for name in names_in(child)]


def evaluate(node: ast.expr, values: Mapping[str, Float[Either, "..."] | float], tables: Mapping[str, Lookup]) -> Any:
    """The value of a parsed formula. True is 1 and false is 0."""

    def number(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name):
                return CONSTANTS[name] if name in CONSTANTS else values[name]
            case ast.BinOp(left, ast.Pow(), ast.Constant(value=float(power))) if power in _WHOLE_POWERS:
                return jnp.power(number(left), int(power))
            case ast.BinOp(left, operator, right):
                return _OPERATORS[type(operator)](number(left), number(right))
            case ast.UnaryOp(ast.USub(), operand):
                return -number(operand)
            case ast.UnaryOp(ast.UAdd(), operand):
                return number(operand)
            case ast.Call(func=ast.Name(id="where"), args=[condition, then, otherwise]):
                return jnp.where(truth(condition), number(then), number(otherwise))
            case ast.Call(func=ast.Name(id="min" | "max" as name), args=args):
                return reduce(jnp.minimum if name == "min" else jnp.maximum, map(number, args))
            case ast.Call(func=ast.Name(id="mod"), args=[dividend, divisor]):
                return jnp.mod(number(dividend), number(divisor))
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return (tables[name] if name in tables else _UNARY[name])(number(argument))
        return jnp.asarray(truth(node), float)

    def truth(node: ast.expr) -> Bool[Array, "..."]:
        match node:
            case ast.Compare(left, operators, others):
                terms = [number(term) for term in (left, *others)]
                links = (_COMPARISONS[type(op)](a, b) for op, a, b in zip(operators, terms, terms[1:], strict=False))
                return reduce(jnp.logical_and, links)
            case ast.BoolOp(operator, parts):
                return reduce(jnp.logical_and if isinstance(operator, ast.And) else jnp.logical_or, map(truth, parts))
            case ast.UnaryOp(ast.Not(), operand):
                return jnp.logical_not(truth(operand))
        return jnp.not_equal(number(node), 0)

    return number(node)
