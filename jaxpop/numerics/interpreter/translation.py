"""Copies a jaxpr to a tape, one primitive at a time.

A value may lack leading axes along which it is constant, since NumPy broadcasts them. They are added only for the
primitives that need them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate

import jax
import numpy as np
from jax.extend import core

from jaxpop.numerics import subroutine
from jaxpop.numerics.interpreter import operations as op
from jaxpop.numerics.interpreter import playing
from jaxpop.numerics.interpreter.operations import Shape, Windows
from jaxpop.numerics.interpreter.tape import Kind, Recorder, Tape, Value, finish, needed

Equation = core.JaxprEqn
_ALL = slice(None)
_UNCHANGED = {"copy", "stop_gradient", "optimization_barrier"}
CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"}
_COMBINERS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_FOLDS = {f"reduce_{name}": how for name, how in (_COMBINERS | {"and": np.bitwise_and, "or": np.bitwise_or}).items()}
# These take values that lack leading axes.
_BROADCASTING = {"div", "pow", "integer_pow", "select_n", "convert_element_type", "broadcast_in_dim", "squeeze"}
_BROADCASTING |= {"slice", "unstack", "concatenate", "stack", "pushforward"}
_RUNNING = {f"cum{name}": how for name, how in _COMBINERS.items()}


class UnsupportedError(Exception):
    """The program uses a primitive that only XLA can run."""


def shape_of(variable: core.Var | core.Literal) -> Shape:
    return variable.aval.shape  # type: ignore[union-attr, attr-defined]


def dtype_of(variable: core.Var | core.Literal) -> np.dtype:
    return variable.aval.dtype  # type: ignore[union-attr, attr-defined]


def called(equation: Equation) -> core.ClosedJaxpr:
    return equation.params["call_jaxpr" if "call_jaxpr" in equation.params else "jaxpr"]


def _pieces(axis: int, lengths: Sequence[int]) -> list[tuple]:
    """The indices of consecutive pieces along an axis."""
    return [(*[_ALL] * axis, slice(end - size, end)) for end, size in zip(accumulate(lengths), lengths, strict=True)]


class Translator(Recorder):
    """The method named after a primitive takes its equation and its inputs, and gives its output or outputs."""

    def literal(self, value: object, dtype: np.dtype) -> Value:
        if isinstance(value, jax.core.Tracer):
            raise UnsupportedError("a constant from an outer trace")
        return self.constant(np.asarray(value, dtype)[..., None])

    def constants_of(self, program: core.ClosedJaxpr | core.Jaxpr) -> dict[core.Var, Value]:
        names, constants = getattr(program, "jaxpr", program).constvars, getattr(program, "consts", ())
        return {name: self.literal(each, dtype_of(name)) for name, each in zip(names, constants, strict=True)}

    def inline(self, program: core.ClosedJaxpr | core.Jaxpr, arguments: Sequence[Value]) -> list[Value]:
        jaxpr, values = getattr(program, "jaxpr", program), self.constants_of(program)
        values |= zip(jaxpr.invars, arguments, strict=True)

        def read(name: core.Var | core.Literal) -> Value:
            return self.literal(name.val, dtype_of(name)) if isinstance(name, core.Literal) else values[name]

        for equation in jaxpr.eqns:
            results = self.results(equation, [read(name) for name in equation.invars])
            values |= zip(equation.outvars, results, strict=True)
        return [read(name) for name in jaxpr.outvars]

    def results(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        found = self.equation(equation, inputs)
        pairs = zip(found if isinstance(found, list) else [found], equation.outvars, strict=True)
        return [value.of_size(shape_of(name)) for value, name in pairs]

    def equation(self, equation: Equation, inputs: list[Value]) -> Value | list[Value]:
        name, options = equation.primitive.name, equation.params
        if name in _UNCHANGED:
            return inputs
        if (
            options.get("name") == "polar_by_series"
            and len(inputs) == 2
            and len({*map(shape_of, equation.invars)}) == 1
        ):
            return self.elementwise(op.polar_by_tangent, *inputs)
        if name in CALLS:
            return self.inline(called(equation), inputs)
        if equation.outvars and all(0 in shape_of(x) for x in equation.outvars):
            return [self.literal(np.zeros(shape_of(x)), dtype_of(x)) for x in equation.outvars]
        if name in op.ELEMENTWISE:
            return self.elementwise(op.ELEMENTWISE[name], *inputs)
        if name not in _BROADCASTING:
            inputs = self.with_every_axis(inputs, equation.invars)
        if name in _FOLDS:
            return self.record(
                op.fold, *inputs, how=_FOLDS[name], shape=shape_of(equation.invars[0]), axes=options["axes"]
            )
        if name in _RUNNING:
            along = {"shape": shape_of(equation.invars[0]), "axis": options["axis"], "reverse": options["reverse"]}
            return self.record(op.running, *inputs, how=_RUNNING[name], **along)
        if method := getattr(self, f"_{name.replace('-', '_')}", None):
            return method(equation, *inputs)
        raise UnsupportedError(name)

    # Arithmetic

    def elementwise(self, operation: Callable, *inputs: Value, **options: object) -> Value:
        value = self.record(operation, *inputs, **options)
        if value.rank is None:
            value.rank, value.size = max(each.rank or 0 for each in inputs), max(each.size for each in inputs)
        return value

    def _div(self, equation: Equation, *inputs: Value) -> Value:
        is_whole = dtype_of(equation.outvars[0]).kind in "iu"
        return self.elementwise(op.whole_quotient if is_whole else np.divide, *inputs)

    def _pow(self, equation: Equation, base: Value, power: Value) -> Value:
        return self.elementwise(
            np.power, base, self.elementwise(op.convert, power, dtype=dtype_of(equation.outvars[0]))
        )

    def _integer_pow(self, equation: Equation, x: Value) -> Value:
        if (power := equation.params["y"]) in (1, 2):
            return x if power == 1 else self.elementwise(np.multiply, x, x)
        return self.elementwise(op.whole_power, x, power=power)

    def _round(self, equation: Equation, x: Value) -> Value:
        if equation.params["rounding_method"] != jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            raise UnsupportedError("round")
        return self.record(np.rint, x)

    def _convert_element_type(self, equation: Equation, x: Value) -> Value:
        old, new = dtype_of(equation.invars[0]), dtype_of(equation.outvars[0])
        how = op.truncate if old.kind == "f" and new.kind in "iu" else op.convert
        return x if old == new else self.elementwise(how, x, dtype=new)

    def chosen(self, which: Value, dtype: np.dtype, cases: Sequence[Value]) -> Value:
        result = cases[0]
        for number, case in enumerate(cases[1:], 1):
            holds = which if dtype.kind == "b" else self.elementwise(np.equal, which, self.literal(number, dtype))
            if not (holds.equals(False) or case is result):
                result = case if holds.equals(True) else self.selected(holds, result, case)
        return result

    def selected(self, holds: Value, otherwise: Value, then: Value) -> Value:
        """`select` may hand on either case as it is, so both need the same axes as its result."""
        rank = max(each.rank or 0 for each in (holds, otherwise, then))
        return self.elementwise(op.select, holds, self.with_rank(otherwise, rank), self.with_rank(then, rank))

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

    # Shapes

    def with_axes(self, x: Value, own: Shape, rank: int) -> Value:
        if len(own) == rank:
            return x
        return self.record(op.rearrange, x, index=tuple(_ALL if axis in own else None for axis in range(rank)))

    def with_rank(self, x: Value, rank: int) -> Value:
        if (own := x.rank or 0) == rank:
            return x
        whole = self.with_axes(x, tuple(range(rank - own, rank)), rank)
        whole.rank, whole.size = rank, max(whole.size, x.size)
        return whole

    def with_every_axis(self, values: Sequence[Value], names: Sequence[core.Var | core.Literal]) -> list[Value]:
        return [self.with_rank(x, len(shape_of(name))) for x, name in zip(values, names, strict=True)]

    def transposed(self, x: Value, order: Sequence[int]) -> Value:
        return x if list(order) == sorted(order) else self.record(op.transpose, x, order=(*order, len(order)))

    def joined(self, parts: Sequence[Value], lengths: Sequence[int], axis: int, shape: Shape) -> Value:
        whole = self.record(op.join, *parts, places=_pieces(axis, lengths), shape=shape)
        if axis == 0:
            whole.rows = {
                (end - size, end): x for end, size, x in zip(accumulate(lengths), lengths, parts, strict=True)
            }
        return whole

    def _iota(self, equation: Equation) -> Value:
        shape, axis = shape_of(equation.outvars[0]), equation.params["dimension"]
        return self.with_axes(self.literal(np.arange(shape[axis]), dtype_of(equation.outvars[0])), (axis,), len(shape))

    def _broadcast_in_dim(self, equation: Equation, x: Value) -> Value:
        own, rank = equation.params["broadcast_dimensions"], len(shape_of(equation.outvars[0]))
        own = own[len(own) - (x.rank or 0) :]
        return x if own == tuple(range(rank - len(own), rank)) else self.with_axes(x, own, rank)

    def _squeeze(self, equation: Equation, x: Value) -> Value:
        dropped, axes = equation.params["dimensions"], range(len(shape_of(equation.invars[0])))
        if max(dropped, default=-1) < len(axes) - (x.rank or 0):
            return x
        x = self.with_rank(x, len(axes))
        return self.record(op.rearrange, x, index=tuple(0 if axis in dropped else _ALL for axis in axes))

    def _transpose(self, equation: Equation, x: Value) -> Value:
        return self.transposed(x, equation.params["permutation"])

    def _reshape(self, equation: Equation, x: Value) -> Value:
        old = shape_of(equation.invars[0])
        order = equation.params["dimensions"] or range(len(old))
        old = tuple(old[axis] for axis in order)
        return self.record(op.reshape, self.transposed(x, order), old=old, new=shape_of(equation.outvars[0]))

    def _slice(self, equation: Equation, x: Value) -> Value:
        options, shape = equation.params, shape_of(equation.invars[0])
        starts, limits, strides = (
            options["start_indices"],
            options["limit_indices"],
            options["strides"] or [1] * len(shape),
        )
        takes_whole_rows = set(strides) == {1} and shape_of(equation.outvars[0])[1:] == shape[1:]
        if takes_whole_rows and x.rank == len(shape) and (starts[0], limits[0]) in x.rows:
            return x.rows[starts[0], limits[0]]
        return self.record(op.part, x, shape=shape, index=tuple(map(slice, starts, limits, strides)))

    def _rev(self, equation: Equation, x: Value) -> Value:
        axes, turned = range(len(shape_of(equation.invars[0]))), equation.params["dimensions"]
        return self.record(op.rearrange, x, index=tuple(slice(None, None, -1 if a in turned else 1) for a in axes))

    def _split(self, equation: Equation, x: Value) -> list[Value]:
        pieces = _pieces(equation.params["axis"], equation.params["sizes"])
        return [self.record(op.part, x, shape=shape_of(equation.invars[0]), index=index) for index in pieces]

    def _unstack(self, equation: Equation, x: Value) -> list[Value]:
        shape, axis = shape_of(equation.invars[0]), equation.params["axis"]
        rows = [x.rows.get((at, at + 1)) for at in range(shape[axis])]
        if axis == 0 and x.rank == len(shape) and all(row and (row.rank or 0) < len(shape) for row in rows):
            return list(filter(None, rows))
        return [self.record(op.part, x, shape=shape, index=(*[_ALL] * axis, at)) for at in range(shape[axis])]

    def _concatenate(self, equation: Equation, *parts: Value) -> Value:
        axis = equation.params["dimension"]
        return self.joined(parts, [shape_of(x)[axis] for x in equation.invars], axis, shape_of(equation.outvars[0]))

    def _stack(self, equation: Equation, *parts: Value) -> Value:
        axis, shape = equation.params["axis"], shape_of(equation.outvars[0])
        whole = self.record(op.join, *parts, places=[(*[_ALL] * axis, at) for at in range(len(parts))], shape=shape)
        if axis == 0:
            whole.rows = {(at, at + 1): x for at, x in enumerate(parts)}
        return whole

    def _pad(self, equation: Equation, x: Value, filler: Value) -> Value:
        shape, padding = shape_of(equation.outvars[0]), equation.params["padding_config"]
        if any(min(each) < 0 for each in padding):
            raise UnsupportedError("pad")
        inner = (slice(low, size - high, gap + 1) for (low, high, gap), size in zip(padding, shape, strict=True))
        return self.record(op.join, filler, x, places=[(), tuple(inner)], shape=shape)

    # Indexing

    def _gather(self, equation: Equation, x: Value, starts: Value) -> Value:
        options, result = equation.params, equation.outvars[0]
        windows = _windows(equation, options["dimension_numbers"], options["slice_sizes"], shape_of(result))
        found = self.record(op.take, x, self.record(op.positions, starts, windows=windows), shape=windows.shape)
        if windows.clipped:
            return found
        filler = self.with_axes(self.literal(options["fill_value"], dtype_of(result)), (), len(shape_of(result)))
        return self.record(op.select, self.record(op.fitting, starts, windows=windows), filler, found)

    def _scatter(self, equation: Equation, x: Value, starts: Value, new: Value) -> Value:
        if equation.primitive.name == "scatter" and getattr(equation.params["update_jaxpr"], "eqns", None):
            raise UnsupportedError("a scatter that applies a function")
        numbers, shape, updates = equation.params["dimension_numbers"], *map(shape_of, equation.invars[::2])
        lengths, single = iter(updates[axis] for axis in numbers[0]), (*numbers[1], *numbers[3])
        sizes = tuple(1 if axis in single else next(lengths) for axis in range(len(shape)))
        windows = _windows(equation, numbers, sizes, updates)
        flat, fits = (self.record(each, starts, windows=windows) for each in (op.positions, op.fitting))
        flat = self.record(np.where, fits, flat, self.literal(math.prod(shape), np.dtype(int)))
        return self.record(op.put, x, flat, new, shape=shape, adds=equation.primitive.name != "scatter")

    _scatter_add = _scatter

    def one_window(self, shape: Shape, sizes: Shape, starts: Sequence[Value]) -> Value:
        rank = len(shape)
        offsets = np.ravel_multi_index(tuple(np.indices(sizes)), shape)[..., None]
        windows = Windows(shape, (rank,), tuple(range(rank)), sizes, (None,) * rank, offsets, True)
        joined = self.record(op.join, *starts, places=list(range(rank)), shape=(rank,))
        return self.record(op.positions, joined, windows=windows)

    def _dynamic_slice(self, equation: Equation, x: Value, *starts: Value) -> Value:
        shape = shape_of(equation.invars[0])
        return self.record(op.take, x, self.one_window(shape, shape_of(equation.outvars[0]), starts), shape=shape)

    def _dynamic_update_slice(self, equation: Equation, x: Value, new: Value, *starts: Value) -> Value:
        shape, sizes = map(shape_of, equation.invars[:2])
        return self.record(op.put, x, self.one_window(shape, sizes, starts), new, shape=shape, adds=False)

    # Control flow

    def _subroutine(self, equation: Equation, *inputs: Value) -> list[Value]:
        if (key := (*equation.params.values(), *inputs)) not in self.loops:
            subroutine.compile_ahead(equation.params["signature"])
            self.loops[key] = self.append(
                subroutine.run, inputs, dict(equation.params), len(equation.outvars), Kind.SUBROUTINE
            )
        return self.loops[key]

    def _call_hi_primitive(self, equation: Equation, *inputs: Value) -> list[Value]:
        """From JAX 0.11 on, some library functions such as `searchsorted` are spelt out only on request."""
        expanded = partial(equation.primitive.to_lojax, **equation.params)  # type: ignore[attr-defined, unused-ignore]
        arrays = [jax.ShapeDtypeStruct(shape_of(x), dtype_of(x)) for x in equation.invars]
        return self.inline(jax.make_jaxpr(expanded)(*arrays), inputs)

    def _platform_index(self, equation: Equation) -> Value:
        platforms = equation.params["platforms"]
        own = [at for at, names in enumerate(platforms) if names is None or "cpu" in names]
        return self.literal([*own, len(platforms)][0], dtype_of(equation.outvars[0]))

    def _cond(self, equation: Equation, which: Value, *inputs: Value) -> list[Value]:
        """Every branch is taken, as under `vmap`."""
        if which.constant is not None:
            return self.inline(equation.params["branches"][which.constant.item()], inputs)
        branches = [self.inline(branch, inputs) for branch in equation.params["branches"]]
        return [self.chosen(which, dtype_of(equation.invars[0]), cases) for cases in zip(*branches, strict=True)]

    def loop_bodies(self, count: int, *bodies: tuple[core.ClosedJaxpr, Sequence[Value]]) -> tuple[list[Tape], list]:
        """Tapes that take `count` values that change in a loop and then some that do not; and the latter."""
        self.bodies.append([])
        names = bodies[0][0].jaxpr.invars
        changing = [self.variable(len(shape_of(name))) for name in names[len(names) - count :]]
        results = [
            self.with_every_axis(self.inline(program, [*fixed, *changing]), program.jaxpr.outvars)
            for program, fixed in bodies
        ]
        steps = self.bodies.pop()
        _, outside = needed(steps, [each for own in results for each in own])
        read = [each for each in outside if each.constant is None and each not in changing]
        return [finish([*changing, *read], steps, own) for own in results], read

    def _while(self, equation: Equation, *inputs: Value) -> list[Value]:
        test, body, count = equation.params["cond_jaxpr"], equation.params["body_jaxpr"], len(equation.outvars)
        middle, first = equation.params["cond_nconsts"], len(inputs) - count
        if shape_of(test.jaxpr.outvars[0]):
            return self.inline(_with_scalar_test(equation), inputs)
        tapes, read = self.loop_bodies(count, (test, inputs[:middle]), (body, inputs[middle:first]))
        options = {"test": tapes[0], "body": tapes[1], "carries": count}
        return self.record_loop(playing.loop, [*inputs[first:], *read], options, count)

    def _scan(self, equation: Equation, *inputs: Value) -> list[Value]:
        options = equation.params
        if not (order := range(options["length"])):
            raise UnsupportedError("an empty scan")
        if "num_carry" in options:
            first, carries = options["num_consts"], options["num_carry"]
        else:  # from JAX 0.11 on
            first, carries, _ = map(len, options["ft_in"].unpack())
        (body,), read = self.loop_bodies(len(inputs) - first, (options["jaxpr"], inputs[:first]))
        settings = {"body": body, "carries": carries, "scanned": len(inputs) - first - carries}
        settings["rows"] = order[::-1] if options["reverse"] else order
        return self.record_loop(playing.scan, [*inputs[first:], *read], settings, len(equation.outvars))


def _with_scalar_test(equation: Equation) -> core.ClosedJaxpr:
    """Under `vmap` a loop's test gives one answer a row, and the rows that are done stand still."""
    test, body = (core.jaxpr_as_fun(equation.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    middle, first = equation.params["cond_nconsts"], len(equation.invars) - len(equation.outvars)

    def explicit(*arrays: jax.Array) -> list:
        def step(old: list) -> list:
            (going,) = test(*arrays[:middle], *old)
            pairs = zip(body(*arrays[middle:first], *old), old, strict=True)
            return [jax.numpy.where(going.T, new.T, own.T).T for new, own in pairs]

        return jax.lax.while_loop(lambda old: test(*arrays[:middle], *old)[0].any(), step, list(arrays[first:]))

    return jax.make_jaxpr(explicit)(*(jax.ShapeDtypeStruct(shape_of(x), dtype_of(x)) for x in equation.invars))


def _windows(equation: Equation, numbers: Sequence[Shape], sizes: Shape, result: Shape) -> Windows:
    """From the dimension numbers of a gather or a scatter, which list the same five things."""
    within, single, moving, paired, paired_starts = numbers
    shape, starts_shape = shape_of(equation.invars[0]), shape_of(equation.invars[1])
    across = [axis for axis in range(len(result)) if axis not in within]
    spanned = [axis for axis in range(len(shape)) if axis not in (*single, *paired)]
    follows = [*zip(spanned, within, strict=True), *zip(paired, (across[at] for at in paired_starts), strict=True)]
    places = np.indices(result, sparse=True)
    offsets = sum((places[at] * math.prod(shape[axis + 1 :]) for axis, at in follows), np.zeros(result, int))
    to_windows = tuple(None if axis in within else _ALL for axis in range(len(result)))
    drops = equation.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
    return Windows(shape, starts_shape, tuple(moving), tuple(sizes), to_windows, offsets[..., None], not drops)
