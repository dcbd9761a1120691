"""Finds where a formula jumps or kinks, by solving its comparisons for the structuring variable."""

import ast
import math
from collections.abc import Iterator, Mapping
from itertools import combinations, pairwise
from typing import NamedTuple

import jax

from jaxpop.core.formula import Lookup, children, evaluate, names_in

_MOST_SOLUTIONS = 16  # of one comparison. Each `abs` or power that is undone doubles them


class Switch(NamedTuple):
    """A formula changes branch where the two sides are equal, or differ by a whole multiple of `period`."""

    left: ast.expr
    right: ast.expr
    jumps: bool
    period: ast.expr | None = None  # only for `mod` and `floor`

    @property
    def names(self) -> list[str]:
        return [name for part in (self.left, self.right, self.period) if part for name in names_in(part)]

    def sliding_names(self, tables: Mapping[str, Lookup]) -> set[str]:
        """The names that can throw the switch other than through a `floor`, which is a switch of its own."""

        def outside_floor(node: ast.expr) -> set[str]:
            match node:
                case ast.Call(func=ast.Name(id="floor")) if "floor" not in tables:
                    return set()
                case ast.Name():
                    return set(names_in(node))
            return {name for child in children(node) for name in outside_floor(child)}

        return {name for part in (self.left, self.right, self.period) if part for name in outside_floor(part)}

    def solve(self, variable: str) -> list[ast.expr] | None:
        """Formulas for the values of a variable that is used once, or None if it cannot be isolated."""
        if self.names.count(variable) != 1 or self.period:
            return None
        side, other = self._sides(variable)
        return _invert(side, [other], variable)

    def repeats(self, variable: str) -> tuple[list[ast.expr], float] | None:
        """For a switch that recurs at a fixed spacing in a variable: formulas for its first values, and the spacing.

        That needs one `mod` or `floor`, of the variable times a number plus anything else, with a number as period.
        """
        if self.names.count(variable) != 1:
            return None
        side, other = self._sides(variable)
        firsts: list[ast.expr] | None = [other]
        inner, period = side, self.period
        if period is None:
            found = [node for node in ast.walk(side) if _remainder(node) and variable in names_in(node)]  # type: ignore[arg-type]
            if len(found) != 1:
                return None
            inner, period = _remainder(found[0])  # type: ignore[misc]
            firsts = _invert(side, [other], variable, until=found[0])
        slope, length = _slope(inner, variable), plain_number(period)
        if not (firsts and slope and length and math.isfinite(length / slope)):
            return None
        places = _invert(inner, firsts, variable)
        return (places, abs(length / slope)) if places else None

    def _sides(self, variable: str) -> tuple[ast.expr, ast.expr]:
        """The side that holds the variable, and the other."""
        return (self.left, self.right) if variable in names_in(self.left) else (self.right, self.left)


def switches(node: ast.expr, tables: Mapping[str, Lookup]) -> Iterator[Switch]:
    match node:
        case ast.Compare(left, _, others):
            yield from (Switch(a, b, True) for a, b in pairwise([left, *others]))
        case ast.Call(func=ast.Name(id="min" | "max"), args=args):
            yield from (Switch(a, b, False) for a, b in combinations(args, 2))
        case ast.Call(func=ast.Name(id="abs"), args=[argument]):
            yield Switch(argument, ast.Constant(0.0), False)
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in tables:
            jumps = tables[name].interpolate == "step"
            yield from (Switch(argument, ast.Constant(float(row)), jumps) for row in tables[name].x)
        case ast.Call(func=ast.Name(id="floor"), args=[argument]):
            yield Switch(argument, ast.Constant(0.0), True, ast.Constant(1.0))
        case _ if parts := _remainder(node):
            yield Switch(parts[0], ast.Constant(0.0), True, parts[1])
    for child in children(node):
        yield from switches(child, tables)


def _remainder(node: ast.AST) -> tuple[ast.expr, ast.expr] | None:
    """The dividend and the divisor, if this is mod(x, y) or x % y."""
    match node:
        case ast.BinOp(dividend, ast.Mod(), divisor) | ast.Call(func=ast.Name(id="mod"), args=[dividend, divisor]):
            return dividend, divisor
    return None


def plain_number(node: ast.expr) -> float | None:
    """The value of plain arithmetic that uses no name."""
    if names_in(node) or any(isinstance(part, ast.Call) for part in ast.walk(node)):
        return None
    with jax.core.eval_context():
        return float(evaluate(node, {}, {}))


def _slope(node: ast.expr, variable: str) -> float | None:
    """The slope of a formula that uses the variable once, if that slope is a plain number."""
    factor: float | None
    match node:
        case ast.Name():
            return 1.0
        case ast.UnaryOp(ast.USub(), inner):
            factor = -1.0
        case ast.BinOp(left, ast.Add() | ast.Sub() as operator, right):
            inner = left if variable in names_in(left) else right
            factor = -1.0 if inner is right and isinstance(operator, ast.Sub) else 1.0
        case ast.BinOp(left, ast.Mult(), right):
            inner, factor = (left, plain_number(right)) if variable in names_in(left) else (right, plain_number(left))
        case ast.BinOp(inner, ast.Div(), right) if divisor := plain_number(right):
            factor = 1 / divisor
        case _:
            return None
    slope = _slope(inner, variable)
    return slope * factor if slope and factor else None


def _call(name: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), [argument], [])


def _invert(
    node: ast.expr, targets: list[ast.expr], variable: str, until: ast.AST | None = None
) -> list[ast.expr] | None:
    """Undo the outermost operation of node = target, until the variable, or the part `until`, stands alone."""
    undone: list[ast.expr]
    match node:
        case _ if node is until or isinstance(node, ast.Name):
            return targets
        case ast.BinOp(op=ast.Mod()):
            return None
        case ast.UnaryOp(ast.USub(), inner):
            undone = [ast.UnaryOp(ast.USub(), target) for target in targets]
        case ast.Call(func=ast.Name(id="exp" | "log" as name), args=[inner]):
            undone = [_call("log" if name == "exp" else "exp", target) for target in targets]
        case ast.Call(func=ast.Name(id="sqrt"), args=[inner]):
            undone = [ast.BinOp(target, ast.Mult(), target) for target in targets]
        case ast.Call(func=ast.Name(id="abs"), args=[inner]):
            undone = _both_signs(targets)
        case ast.BinOp(inner, ast.Pow(), power) if variable in names_in(inner):
            root = ast.BinOp(ast.Constant(1.0), ast.Div(), power)
            undone = _both_signs([ast.BinOp(_call("abs", target), ast.Pow(), root) for target in targets])
        case ast.BinOp(inner, operator, other) if variable in names_in(inner):
            opposite = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult}[type(operator)]
            undone = [ast.BinOp(target, opposite(), other) for target in targets]
        case ast.BinOp(other, ast.Add() | ast.Mult() as operator, inner):
            return _invert(ast.BinOp(inner, operator, other), targets, variable, until)
        case ast.BinOp(other, ast.Sub() | ast.Div() as operator, inner):
            undone = [ast.BinOp(other, operator, target) for target in targets]
        case _:
            return None
    return _invert(inner, undone, variable, until) if len(undone) <= _MOST_SOLUTIONS else None


def _both_signs(targets: list[ast.expr]) -> list[ast.expr]:
    return [*targets, *(ast.UnaryOp(ast.USub(), target) for target in targets)]
