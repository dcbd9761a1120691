"""The rules that copy arithmetic, comparisons, sorting and products to a tape."""

import jax
import numpy as np

from jaxpop.numerics.interpreter import operations as op
from jaxpop.numerics.interpreter.inlining import Equation, Inliner, UnsupportedError, dtype_of, shape_of
from jaxpop.numerics.interpreter.tape import Value

_ALL = slice(None)


class Arithmetic(Inliner):
    def _div(self, equation: Equation, *inputs: Value) -> Value:
        is_whole = dtype_of(equation.outvars[0]).kind in "iu"
        return self.elementwise(op.whole_quotient if is_whole else np.divide, *inputs)

    def _pow(self, equation: Equation, base: Value, power: Value) -> Value:
        return self.elementwise(
            np.power, base, self.elementwise(op.convert, power, dtype=dtype_of(equation.outvars[0]))
        )

    def _integer_pow(self, equation: Equation, x: Value) -> Value:
        return self.whole_power(x, equation.params["y"], self.literal(1, dtype_of(equation.outvars[0])))

    def whole_power(self, x: Value, power: int, one: Value) -> Value:
        if power < 0:
            return self.elementwise(np.divide, one, self.whole_power(x, -power, one))
        if power < 2:
            return x if power else one
        half = self.whole_power(x, power // 2, one)
        square = self.elementwise(np.multiply, half, half)
        return self.elementwise(np.multiply, square, x) if power % 2 else square

    def _round(self, equation: Equation, x: Value) -> Value:
        if equation.params["rounding_method"] != jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            raise UnsupportedError("round")
        return self.record(np.rint, x)

    def _convert_element_type(self, equation: Equation, x: Value) -> Value:
        old, new = dtype_of(equation.invars[0]), dtype_of(equation.outvars[0])
        how = op.truncate if old.kind == "f" and new.kind in "iu" else op.convert
        return x if old == new else self.elementwise(how, x, dtype=new)

    def _select_n(self, equation: Equation, which: Value, *cases: Value) -> Value:
        return self.chosen(which, dtype_of(equation.invars[0]), cases)

    def _argmax(self, equation: Equation, x: Value) -> Value:
        (axis,), shape, dtype = equation.params["axes"], shape_of(equation.invars[0]), dtype_of(equation.outvars[0])
        return self.record(op.position, x, how=equation.primitive.name, shape=shape, axis=axis, dtype=dtype)

    _argmin = _argmax

    def _sort(self, equation: Equation, *arrays: Value) -> list[Value]:
        if equation.params["num_keys"] > 1:
            raise UnsupportedError("sort")
        shape, axis = shape_of(equation.invars[0]), equation.params["dimension"]
        return [self.record(op.sort, arrays[0], x, shape=shape, axis=axis) for x in arrays]

    def _dot_general(self, equation: Equation, x: Value, y: Value) -> Value:
        (contracted, shared), dtype = equation.params["dimension_numbers"], dtype_of(equation.outvars[0])
        left, right = map(shape_of, equation.invars)
        is_plain = not shared[0] and tuple(contracted[0]) == (len(left) - 1,) and len(right) <= 2
        is_complex_by_real = dtype.kind == "c" and [*map(dtype_of, equation.invars)] == [dtype, np.finfo(dtype).dtype]
        if any(dtype_of(name) != dtype for name in equation.invars) and not (is_plain and is_complex_by_real):
            x, y = (self.record(op.convert, each, dtype=dtype) for each in (x, y))
        if not is_plain:
            subscripts = op.subscripts_of((len(left), len(right)), contracted, shared)
            return self.record(op.product, x, y, shapes=(left, right), subscripts=subscripts)
        if len(right) == 1:
            column = self.record(op.matrix_product, x, self.with_axes(y, (0,), 2), shapes=(left, (*right, 1)))
            return self.record(op.rearrange, column, index=(..., 0, _ALL))
        order = (1, 0) if contracted[1][0] else (0, 1)
        return self.record(op.matrix_product, x, self.transposed(y, order), shapes=(left, (left[-1], right[order[1]])))
