"""A traced function as a tape, with the types of its arguments and results."""

from typing import NamedTuple

import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from jaxpop.numerics.interpreter.inlining import UnsupportedError, dtype_of, shape_of
from jaxpop.numerics.interpreter.operations import Shape
from jaxpop.numerics.interpreter.tangents import Translator
from jaxpop.numerics.interpreter.tape import Tape, Work, finish


class Program(NamedTuple):
    tape: Tape
    argument_dtypes: list[np.dtype]
    tree: PyTreeDef  # of the results
    shapes: list[Shape]
    dtypes: list[np.dtype]

    @property
    def work(self) -> Work:
        return self.tape.work


def translate(program: core.ClosedJaxpr, tree: PyTreeDef) -> Program:
    translator, jaxpr = Translator(), program.jaxpr
    arguments = [translator.variable(len(shape_of(name))) for name in jaxpr.invars]
    try:
        results = translator.with_every_axis(translator.inline(program, arguments), jaxpr.outvars)
    except KeyError as error:
        raise UnsupportedError(f"this version of JAX has no option {error}") from None
    tape = finish(arguments, translator.bodies[0], results)
    shapes, dtypes = [*map(shape_of, jaxpr.outvars)], [*map(dtype_of, jaxpr.outvars)]
    return Program(tape, [*map(dtype_of, jaxpr.invars)], tree, shapes, dtypes)
