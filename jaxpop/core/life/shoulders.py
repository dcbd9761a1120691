"""Thresholds on each side of a bell or a smooth step in a state, so that no step or panel can pass over it unseen.

The range of a state is not known beforehand, so it cannot be sampled. Nor is the place of a peak that the totals
move. The shapes are recognised in the formulas, and the bells of Python rates by tracing.
"""

import ast
from collections.abc import Iterator

from jaxpop.core.bells import bell_flanks
from jaxpop.core.formula import children, names_in
from jaxpop.core.model import Model
from jaxpop.core.rate import from_tree
from jaxpop.core.thresholds import Threshold, Thresholds

# Beyond these arguments each shape is within 1e-8 of flat.
_BELL, _TANH, _LOGISTIC = 4.7, 10.0, 20.0


def with_shoulders(model: Model, stage: str, thresholds: Thresholds) -> Thresholds:
    """No formula reads the sides of the added thresholds."""
    own = {*model.state_names, *[model.stages[stage].variable] * bool(model.peak_movers)}
    varying = own | {name for name, rate in model.rates.items() if model.reads(rate) & own}
    unknown, found = model.integrals.keys() - set(model.feedback), {}
    for rate in model.behind(*model.rates_along(stage)):
        for argument, reach in _shapes(rate.tree, varying, False) if rate.tree else ():
            for level in (-reach, reach):
                gap = from_tree(ast.BinOp(argument, ast.Sub(), ast.Constant(level)), rate.tables, rate.key)
                if model.reads(gap).isdisjoint(unknown):
                    found[gap.text] = Threshold(gap, inclusive=True, jumps=False)
    if any(rate.tree is None for rate in model.behind(*model.rates_along(stage))):
        known = {*own, model.stages[stage].variable, *model.environment, *model.feedback}
        found |= {gap.text: Threshold(gap, inclusive=True, jumps=False) for gap in bell_flanks(model, stage, known)}
    return thresholds._replace(each=(*thresholds.each, *found.values()))


def _shapes(node: ast.expr, varying: set[str], in_denominator: bool) -> Iterator[tuple[ast.expr, float]]:
    """The argument x of each exp(−x²), tanh(x) and 1 / (… exp(x)), with the |x| at which it flattens."""
    match node:
        case ast.Call(func=ast.Name(id="tanh" | "exp" as name), args=[inner]) if not varying.isdisjoint(
            names_in(inner)
        ):
            if name == "exp" and (square := _square(inner, varying)):
                scale = ast.Call(ast.Name("sqrt"), [ast.Call(ast.Name("abs"), [square[1]], [])], [])
                yield ast.BinOp(square[0], ast.Mult(), scale), _BELL
            elif name == "tanh" or in_denominator:
                yield inner, _TANH if name == "tanh" else _LOGISTIC
    for child in children(node):
        divides = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div) and child is node.right
        yield from _shapes(child, varying, in_denominator or divides)


def _square(node: ast.expr, varying: set[str]) -> tuple[ast.expr, ast.expr] | None:
    """x and c, if this is ±c x² and only x varies."""
    match node:
        case ast.BinOp(base, ast.Pow(), ast.Constant(value=2.0)):
            return base, ast.Constant(1.0)
        case ast.UnaryOp(ast.USub(), inner):
            return _square(inner, varying)
        case ast.BinOp(inner, ast.Mult() | ast.Div() as operator, factor) if varying.isdisjoint(names_in(factor)):
            return (square := _square(inner, varying)) and (square[0], ast.BinOp(square[1], operator, factor))
        case ast.BinOp(factor, ast.Mult(), inner) if varying.isdisjoint(names_in(factor)):
            return _square(ast.BinOp(inner, ast.Mult(), factor), varying)
    return None
