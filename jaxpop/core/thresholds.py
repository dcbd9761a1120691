"""Thresholds: the signed functions of an individual whose zeros are where its rates jump or kink.

A solver that follows individuals holds each on one side, which makes every rate smooth, and changes the side where the
function crosses zero. For that, each comparison, min, max, abs and table in a formula is rewritten to read its side.
"""

import ast
import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxpop.core.definition import Definition
from jaxpop.core.formula import Lookup, names_in
from jaxpop.core.rate import Named, Rate, from_tree
from jaxpop.core.switches import Switch, switches
from jaxpop.numerics.arrays import Either


class Threshold(NamedTuple):
    """Its side is true where `gap` is positive, and at zero if it is `inclusive`."""

    gap: Rate
    inclusive: bool
    jumps: bool  # otherwise it is only a kink


class Sides(NamedTuple):
    """What `Scope.at` and `Sample` take to hold the thresholds on chosen sides."""

    branches: Mapping[Rate, Rate]
    values: Mapping[str, Shaped[Either, "..."] | bool]


class Thresholds(NamedTuple):
    """Those of one stage. A gap may depend on the sides of earlier thresholds, and never on later ones."""

    each: tuple[Threshold, ...]
    branches: Mapping[Rate, Rate]  # each rate that has thresholds in it, rewritten to read their sides

    def held(self, sides: Bool[Array, "threshold ..."] | Sequence[Shaped[Either, "..."] | bool]) -> Sides:
        return Sides(self.branches, {_side_name(index): sides[index] for index in range(len(self.each))})

    def gaps(self, here: Named, shape: tuple[int, ...] = ()) -> Float[Array, "threshold ..."]:
        """For individuals from `Scope.at`, whose arrays have this shape."""
        gaps = [jnp.broadcast_to(threshold.gap(here), shape) for threshold in self.each]
        return jnp.stack(gaps) if gaps else jnp.zeros((0, *shape))

    def sides(self, gaps: Float[Array, "threshold ..."]) -> Bool[Array, "threshold ..."]:
        """The sides that the formulas take by themselves at these gaps."""
        inclusive = np.array([threshold.inclusive for threshold in self.each], bool)
        return (gaps > 0) | ((gaps == 0) & inclusive.reshape(-1, *[1] * (gaps.ndim - 1)))


def _side_name(index: int) -> str:
    return f"side {index}"


def find_thresholds(model: Definition, stage: str, with_breaks: bool) -> Thresholds:
    """Those in the stage's `until` are always included. What `mod`, `floor` and Python functions do never is."""
    own = model.stages[stage]
    rewriter, ending = _Rewriter(model, own.variable), model.behind(*filter(None, [own.until]))
    for rate in _inner_first(model, model.rates_along(stage)):
        rewriter.rewrite(rate, with_breaks or rate in ending)
    return Thresholds(tuple(rewriter.found), rewriter.branches)


def _inner_first(model: Definition, rates: Sequence[Rate]) -> list[Rate]:
    """These rates, each after the named rates that it uses."""
    ordered: dict[Rate, None] = {}

    def visit(rate: Rate) -> None:
        if rate not in ordered:
            for name in rate.names:
                if name in model.rates:
                    visit(model.rates[name])
            ordered[rate] = None

    for rate in rates:
        visit(rate)
    return list(ordered)


class _Term(NamedTuple):
    """Part of a formula, as it was written and as it reads with the sides held."""

    written: ast.expr
    held: ast.expr


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


class _Rewriter:
    """Collects one stage's thresholds while it rewrites the formulas that they are in."""

    def __init__(self, model: Definition, variable: str) -> None:
        self.model, self.variable = model, variable
        self.found: list[Threshold] = []
        self.branches: dict[Rate, Rate] = {}
        self._indices: dict[tuple, int] = {}

    def rewrite(self, rate: Rate, with_breaks: bool) -> None:
        if rate.tree is None:
            return
        self._rate, self._with_breaks, self._tables = rate, with_breaks, dict(rate.tables)
        held = from_tree(self._held(rate.tree), self._tables, rate.key)
        if not set(held.names) <= set(rate.names):
            self.branches[rate] = replace(held, text=rate.text)

    def _held(self, node: ast.expr) -> ast.expr:
        def term(part: ast.expr) -> _Term:
            return _Term(part, self._held(part))

        match node:
            case ast.Compare(left, operators, others):
                pairs = pairwise([term(part) for part in (left, *others)])
                links = [self._comparison(operator, *pair) for operator, pair in zip(operators, pairs, strict=True)]
                return links[0] if len(links) == 1 else ast.BoolOp(ast.And(), links)
            case ast.Call(func=ast.Name(id=name), args=[argument]) if name in self._rate.tables:
                return self._table(name, term(argument))
            case ast.Call(func=ast.Name(id="min" | "max" as name), args=arguments):
                return reduce(lambda one, other: self._extreme(name, one, other), map(term, arguments)).held
            case ast.Call(func=ast.Name(id="abs"), args=[argument]):
                inner = term(argument)
                side = self._side(inner, term(ast.Constant(0.0)), True, False)
                negated = ast.UnaryOp(ast.USub(), inner.held)
                return _call("where", side, inner.held, negated) if side else _call("abs", inner.held)
        rebuilt = copy.copy(node)
        for name, value in ast.iter_fields(node):
            if isinstance(value, ast.expr) and name != "func":
                setattr(rebuilt, name, self._held(value))
            elif name in ("args", "values"):
                setattr(rebuilt, name, [self._held(part) for part in value])
        return rebuilt

    def _comparison(self, operator: ast.cmpop, left: _Term, right: _Term) -> ast.expr:
        side = None
        if isinstance(operator, ast.Gt | ast.GtE):
            side = self._side(left, right, isinstance(operator, ast.GtE), True)
        elif isinstance(operator, ast.Lt | ast.LtE):
            opposite = self._side(left, right, isinstance(operator, ast.Lt), True)
            side = opposite and ast.UnaryOp(ast.Not(), opposite)
        return side or ast.Compare(left.held, [operator], [right.held])

    def _extreme(self, name: str, one: _Term, other: _Term) -> _Term:
        side = self._side(one, other, True, False)
        larger, smaller = (one.held, other.held) if name == "max" else (other.held, one.held)
        held = _call("where", side, larger, smaller) if side else _call(name, one.held, other.held)
        return _Term(_call(name, one.written, other.written), held)

    def _table(self, name: str, argument: _Term) -> ast.expr:
        """The piece of a table is picked by the number of its rows that the argument has passed."""
        table = self._rate.tables[name]
        is_step, rows = table.interpolate == "step", [ast.Constant(float(row)) for row in table.x]
        sides = [self._side(argument, _Term(row, row), True, is_step) for row in rows]
        passed = [side for side in sides if side]
        if len(passed) < len(rows):
            return _call(name, argument.held)
        while len(passed) > 1:  # in pairs, so that a long table does not make a deep tree
            sums = [ast.BinOp(one, ast.Add(), other) for one, other in zip(passed[::2], passed[1::2], strict=False)]
            passed = [*sums, *passed[2 * len(sums) :]]

        def by_piece(what: str, values: np.ndarray) -> ast.expr:
            self._tables[f"{name} {what}"] = Lookup(np.arange(values.size), values, "step")
            return _call(f"{name} {what}", passed[0])

        level = by_piece("level", np.append(table.y[0], table.y))
        if is_step:
            return level
        slope = by_piece("slope", np.concatenate([[0], np.diff(table.y) / np.diff(table.x), [0]]))
        beyond = ast.BinOp(argument.held, ast.Sub(), by_piece("row", np.append(table.x[0], table.x)))
        return ast.BinOp(level, ast.Add(), ast.BinOp(slope, ast.Mult(), beyond))

    def _side(self, left: _Term, right: _Term, inclusive: bool, jumps: bool) -> ast.expr | None:
        """The name that says whether left has passed right, or None if that is no threshold."""
        rate, written = self._rate, ast.BinOp(left.written, ast.Sub(), right.written)
        used = set(names_in(written)) - self.model.params.keys()
        if not used & self.model.local_names:
            return None
        if used == {self.variable}:
            repeats = any(switch.period for switch in switches(written, rate.tables))
            is_break = Switch(left.written, right.written, jumps).solve(self.variable) is not None
            if repeats or (is_break and not self._with_breaks):
                return None
        called = [node.id for node in ast.walk(written) if isinstance(node, ast.Name) and node.id in rate.tables]
        key = (ast.dump(written), inclusive, *(rate.tables[name] for name in called))
        if key not in self._indices:
            self._indices[key] = len(self.found)
            gap = from_tree(written, rate.tables, rate.key)
            self.found.append(Threshold(gap, inclusive, jumps))
            self.branches[gap] = from_tree(ast.BinOp(left.held, ast.Sub(), right.held), self._tables, rate.key)
        index = self._indices[key]
        self.found[index] = self.found[index]._replace(jumps=self.found[index].jumps or jumps)
        return ast.Name(_side_name(index))
