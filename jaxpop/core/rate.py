"""A rate is a number, a formula or a Python function, which asks for what it needs by name."""

import ast
import copy
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxpop.core import formula
from jaxpop.core.formula import Lookup
from jaxpop.errors import InputError
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.tracing import elementwise

_JUMPS = {"lt", "le", "gt", "ge", "lt_to", "le_to", "floor", "ceil", "round", "sign", "rem"}
_BROADCASTS = _JUMPS | {
    *("add", "sub", "mul", "div", "neg", "pow", "integer_pow", "square", "sqrt", "abs", "min", "max"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh", "logistic", "and", "or", "not"),
    *("select_n", "convert_element_type", "jit"),
}


class Named(Protocol):
    """Whatever gives a number or an array for each name: a dict of parameters, a Scope, or Individuals."""

    def __getitem__(self, name: str, /) -> Float[Either, "..."] | float: ...


@dataclass(frozen=True, eq=False)
class Rate:
    """A function of named values. Build one with `rate`."""

    names: tuple[str, ...]
    text: str
    function: Callable[..., ArrayLike] | None = None
    tree: ast.expr | None = None
    tables: Mapping[str, Lookup] = field(default_factory=dict)
    breaks: tuple["Rate", ...] | None = None
    time_breaks: tuple["Rate", ...] = ()
    compared: frozenset[str] = frozenset()  # arguments of a Python function that reach a comparison
    key: str = "rate"  # where the user wrote it, for messages

    def __call__(self, values: Named) -> Array:
        """Evaluate on anything that gives values by name. Arrays broadcast."""
        rate = getattr(values, "branches", {}).get(self, self)  # with its thresholds held on chosen sides
        if rate is not self:
            return rate(values)
        if isinstance(self.tree, ast.Name) and self.names:
            return jnp.asarray(values[self.names[0]], float)
        if self.tree is not None and (fixed := getattr(values, "fixed", None)) and not fixed.issuperset(self.names):
            return self._in_parts(values, fixed)
        function = self._plain if getattr(values, "plain", False) or not self.names else elementwise(self._plain)
        return function(*(jnp.asarray(values[name], float) for name in self.names))

    def _in_parts(self, values: Named, fixed: frozenset[str]) -> Array:
        """Guard what depends only on the fixed names apart from the rest, so that `hoisted` can take it out."""
        given, tables = {name: values[name] for name in self.names}, self.tables

        class Parts(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> ast.AST:
                if not isinstance(node, ast.BinOp | ast.UnaryOp | ast.Call | ast.Compare | ast.BoolOp):
                    return node
                part = from_tree(node, tables, "rate")
                if not (part.names and fixed.issuperset(part.names)):
                    return self.generic_visit(node)
                is_truth = isinstance(node, ast.Compare | ast.BoolOp)
                given[name := f"part {len(given)}"] = jax.lax.stop_gradient(part(given)) if is_truth else part(given)
                return ast.Name(name)

        return from_tree(Parts().visit(copy.deepcopy(self.tree)), tables, self.key)(given)  # type: ignore[arg-type]

    def _plain(self, *args: Array) -> Array:
        if self.function is not None:
            return jnp.asarray(self.function(*args), float)
        assert self.tree is not None
        return jnp.asarray(formula.evaluate(self.tree, dict(zip(self.names, args, strict=True)), self.tables), float)

    def __repr__(self) -> str:
        return self.text


RateLike = Rate | float | str | Callable[..., ArrayLike]


def rate(
    value: RateLike,
    *,
    breaks: Iterable[RateLike] | None = None,
    time_breaks: Iterable[RateLike] = (),
    tables: Mapping[str, Lookup] | None = None,
) -> Rate:
    """A rate with extras. Without them a number, a formula or a function serves as it is.

    Args:
        value: A number, a formula, or a function written with `jax.numpy`. A function's argument names say what
            it is given: the structuring variable, totals, parameters, or the time `t`.
        breaks: The ages or sizes at which a function jumps or kinks: numbers, or formulas of the parameters.
            A formula declares its own.
        time_breaks: The same, for time.
        tables: Tables that a formula calls by name.
    """
    return replace(
        as_rate(value, "rate", tables),
        breaks=None if breaks is None else tuple(as_rate(at, "breaks") for at in breaks),
        time_breaks=tuple(as_rate(at, "time_breaks") for at in time_breaks),
    )


def as_rate(value: object, key: str, tables: Mapping[str, Lookup] | None = None) -> Rate:
    """Convert what a user gave under some key. A Rate keeps the key it already has."""
    if isinstance(value, Rate):
        return replace(value, key=key) if value.key == "rate" else value
    try:
        if isinstance(value, str):
            return replace(from_tree(formula.parse(value, tables or {}), tables or {}, key), text=value)
        if isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value):
            return from_tree(ast.Constant(float(value)), {}, key)
        if callable(value):
            return _from_function(value, key)
        raise InputError(f"{value!r} is not a number, a formula or a function.")
    except InputError as error:
        raise InputError(str(error) if key == "rate" else f"{key}: {error}") from None


def from_tree(tree: ast.expr, tables: Mapping[str, Lookup], key: str) -> Rate:
    return Rate(tuple(dict.fromkeys(formula.names_in(tree))), ast.unparse(tree), tree=tree, tables=tables, key=key)


def substituted(outer: Rate, inner: Mapping[str, Rate]) -> Rate:
    """A rate with other rates in place of some of its names. It is a formula if they all are."""
    inner = {name: inner[name] for name in outer.names if name in inner}
    if not inner:
        return outer
    parts = [outer, *inner.values()]
    if all(part.tree is not None for part in parts):

        class Insert(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.AST | None:
                return inner[node.id].tree if node.id in inner else node

            def visit_Call(self, node: ast.Call) -> ast.AST:
                return ast.Call(node.func, [self.visit(argument) for argument in node.args], [])

        tables = {name: table for part in parts for name, table in part.tables.items()}
        whole = from_tree(Insert().visit(copy.deepcopy(outer.tree)), tables, outer.key)  # type: ignore[arg-type]
    else:
        names = tuple(
            dict.fromkeys(n for name in outer.names for n in (inner[name].names if name in inner else [name]))
        )

        def function(*args: Array) -> Array:
            values = dict(zip(names, args, strict=True))
            return outer(values | {name: part(values) for name, part in inner.items()})

        compared = frozenset(name for part in parts for name in part.compared) & {*names}
        whole = Rate(
            names, f"<function of {', '.join(names) or 'nothing'}>", function, compared=compared, key=outer.key
        )
    declared = [part.breaks for part in parts if part.breaks is not None]
    time_breaks = tuple(at for part in parts for at in part.time_breaks)
    return replace(whole, breaks=sum(declared, ()) if declared else None, time_breaks=time_breaks)


def combined(pattern: str, key: str, *parts: Rate) -> Rate:
    """A formula of other rates, such as "{0} * {1}"."""
    names = [f"part{index}" for index in range(len(parts))]
    return substituted(as_rate(pattern.format(*names), key), dict(zip(names, parts, strict=True)))


def _from_function(function: Callable[..., ArrayLike], key: str) -> Rate:
    try:
        arguments = [p for p in inspect.signature(function).parameters.values() if p.default is p.empty]
    except (TypeError, ValueError):
        arguments = None
    if arguments is None or any(p.kind not in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) for p in arguments):
        raise InputError("name each argument after what it stands for, as in `lambda a, b: b * jnp.exp(-a)`.")
    names = tuple(argument.name for argument in arguments)

    def by_position(*values: Array) -> ArrayLike:
        return function(**dict(zip(names, values, strict=True)))

    program = _trace(by_position, len(names))
    # Anything else, such as a sum or lax.cond, would mean something different on arrays than on numbers.
    broadcasts = all(equation.primitive.name in _BROADCASTS for equation in _equations(program))
    return Rate(
        names,
        f"<function of {', '.join(names) or 'nothing'}>",
        by_position if broadcasts or not names else jnp.vectorize(by_position),
        compared=frozenset(name for name, var in zip(names, program.invars, strict=True) if _compares(program, var)),
        key=key,
    )


def _trace(function: Callable[..., ArrayLike], count: int) -> core.Jaxpr:
    try:
        program, result = jax.make_jaxpr(function, return_shape=True)(*[jax.ShapeDtypeStruct((), float)] * count)
    except jax.errors.TracerBoolConversionError:
        raise InputError(
            "the function branches on an argument, with `if`, `and`, `or`, min, max or a chained comparison. "
            "Use jnp.where(condition, x, y), & and |, jnp.minimum and jnp.maximum."
        ) from None
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        raise InputError(
            "the function hands an argument to NumPy, SciPy, math or float(), which JAX cannot trace. "
            "Use jax.numpy instead: jnp.exp for np.exp."
        ) from None
    except TypeError as error:
        raise InputError(
            f"the function fails on numbers ({str(error).splitlines()[0]}). Each argument is one number, "
            "picked by its name, as in `lambda a, b: b * a**2`."
        ) from None
    if not hasattr(result, "shape") or result.shape:
        raise InputError("the function must return one number.")
    return program.jaxpr


def _equations(program: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in program.eqns:
        yield from _with_nested(equation)


def _with_nested(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    yield equation
    for inner in core.jaxprs_in_params(equation.params):
        yield from _equations(inner)


def _compares(program: core.Jaxpr, argument: core.Var) -> bool:
    reached = {argument}
    for equation in program.eqns:
        if any(isinstance(v, core.Var) and v in reached for v in equation.invars):
            if any(inner.primitive.name in _JUMPS for inner in _with_nested(equation)):
                return True
            reached.update(equation.outvars)
    return False
