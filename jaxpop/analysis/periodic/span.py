"""Cohorts, and the stretch of time that they cross.

Time is measured in shares of a span, from 0 to 1, so that one of no width has derivatives too.
"""

import ast
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, cast

from jax import Array
from jaxtyping import Bool, Float

from jaxpop.analysis.periodic.nodes import NODES, Lanes
from jaxpop.core.model import Model, Params
from jaxpop.core.rate import Rate, from_tree
from jaxpop.core.scope import Individuals, Scope
from jaxpop.core.thresholds import Sides
from jaxpop.numerics.precision import by_precision

LONGEST_STRIDE = 2.0  # of a step, in spans. Above 1, so that one step can take the whole span
_INSET = (1e-10, 1e-5)  # of a span, in float64 and float32. A rate may jump at either end, and is read from inside


class Cohorts(NamedTuple):
    """Those of one stage. A lane holds one birth cohort, and is empty while that is in another stage."""

    number: Lanes
    traits: Float[Array, "trait lane"]
    present: Bool[Array, " lane"]
    stride: Lanes  # the share of a span that the next step will try


Population = dict[str, Cohorts]


@dataclass(frozen=True)
class Span:
    """A stretch of time on which the rates are smooth in time."""

    model: Model
    params: Params
    start: Float[Array, ""]
    width: Float[Array, ""]
    # The integrals and environment variables at some shares of the span. For a hierarchy, the part below.
    surroundings: Callable[[Float[Array, "... lane"]], Params]
    tolerance: Float[Array, ""] | float  # for the highest Legendre mode in a step. Errors are some thousand times less
    discount: Float[Array, ""] | float = 0.0  # added to mortality
    nodes: int = NODES  # of each step, and so the modes of the span's moments

    def individuals(
        self, stage: str, share: Float[Array, "... lane"], traits: Float[Array, "trait ... lane"]
    ) -> Individuals:
        inset = by_precision(*_INSET)
        time = self.start + self.width * (inset + (1 - 2 * inset) * share)
        return individuals(self.model, self.params | self.surroundings(share) | {"t": time}, stage, traits)


def individuals(model: Model, given: Params, stage: str, traits: Float[Array, "trait ..."]) -> Individuals:
    scope = Scope(model, {name: value for name, value in given.items() if name not in model.hierarchies})
    felt = {name: scope.hierarchy(name, given[name]) for name in model.hierarchies if name in given}
    states = dict(zip(model.stages[stage].states, traits[1:], strict=True))
    return scope.at(stage, traits[0], felt, states=states, sides=Sides(_without_mod(model), {}))


@lru_cache(maxsize=64)
def _without_mod(model: Model) -> dict[Rate, Rate]:
    """The formulas with mod(x, y) as x − y floor(x / y). XLA vectorises only the second, and no node is on a jump."""

    class Rewriter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            match node := self.generic_visit(node):
                case ast.Call(func=ast.Name(id="mod"), args=[x, y]) | ast.BinOp(x, ast.Mod(), y):
                    turns = ast.Call(ast.Name("floor"), [ast.BinOp(x, ast.Div(), y)], [])
                    return ast.BinOp(x, ast.Sub(), ast.BinOp(y, ast.Mult(), turns))
            return node

    trees = {rate: rate.tree for rate in model.every_rate() if rate.tree and "t" in rate.names}
    return {
        rate: from_tree(cast(ast.expr, Rewriter().visit(deepcopy(tree))), rate.tables, rate.key)
        for rate, tree in trees.items()
        if "floor" not in rate.tables
    }


def grows_steadily(model: Model, stage: str) -> bool:
    """Whether the stage's variable is a clock, as age is."""
    return not model.reads(model.stages[stage].growth) - model.params.keys() - model.rates.keys()
