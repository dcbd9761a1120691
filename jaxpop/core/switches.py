"""Finds where a formula jumps or kinks, by solving its comparisons for the structuring variable or for time."""

import ast
from collections.abc import Iterator, Mapping
from itertools import combinations, pairwise
from typing import NamedTuple

from jaxpop.core.formula import Lookup, children, names_in


class Switch(NamedTuple):
    """A formula changes branch where the two sides are equal."""

    left: ast.expr
    right: ast.expr
    jumps: bool

    @property
    def names(self) -> list[str]:
        return names_in(self.left) + names_in(self.right)

    def solve(self, variable: str) -> list[ast.expr] | None:
        """Formulas for the values of a variable that is used once, or None if it cannot be isolated."""
        if self.names.count(variable) != 1:
            return None
        sides = (self.left, self.right) if variable in names_in(self.left) else (self.right, self.left)
        return _invert(sides[0], [sides[1]], variable)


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
    for child in children(node):
        yield from switches(child, tables)


def _call(name: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), [argument], [])


def _invert(node: ast.expr, targets: list[ast.expr], variable: str) -> list[ast.expr] | None:
    """Undo the outermost operation of node = target, until the variable stands alone."""
    undone: list[ast.expr]
    match node:
        case ast.Name():
            return targets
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
            return _invert(ast.BinOp(inner, operator, other), targets, variable)
        case ast.BinOp(other, ast.Sub() | ast.Div() as operator, inner):
            undone = [ast.BinOp(other, operator, target) for target in targets]
        case _:
            return None
    return _invert(inner, undone, variable) if len(undone) <= 16 else None


def _both_signs(targets: list[ast.expr]) -> list[ast.expr]:
    return [*targets, *(ast.UnaryOp(ast.USub(), target) for target in targets)]
