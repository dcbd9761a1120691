"""The rules that copy branches, loops and subroutines to a tape."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
from jax.extend import core

from jaxpop.numerics import subroutine
from jaxpop.numerics.interpreter import playing
from jaxpop.numerics.interpreter.inlining import Equation, Inliner, UnsupportedError, dtype_of, shape_of
from jaxpop.numerics.interpreter.tape import Kind, Tape, Value, finish, needed

Body = Callable[[list[Value]], list[Value]]  # records one turn of a loop


class ControlFlow(Inliner):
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

    def loop_bodies(self, names: Sequence[core.Var], *bodies: Body) -> tuple[list[Tape], list[Value]]:
        """Tapes that take the values that change in a loop, like `names`, and then some that do not; and the latter."""
        self.bodies.append([])
        changing = [self.variable(len(shape_of(name))) for name in names]
        results = [body(changing) for body in bodies]
        steps = self.bodies.pop()
        _, outside = needed(steps, [each for own in results for each in own])
        read = [each for each in outside if each.constant is None and each not in changing]
        return [finish([*changing, *read], steps, own) for own in results], read

    def body_of(self, program: core.ClosedJaxpr, fixed: Sequence[Value]) -> Body:
        """It reads only the first of the values that change, if there are more than it takes."""
        count, results = len(program.in_avals), program.jaxpr.outvars
        return lambda changing: self.with_every_axis(self.inline(program, [*fixed, *changing][:count]), results)

    def repeated(self, test: Body, body: Body, names: Sequence[core.Var], first: Sequence[Value]) -> list[Value]:
        tapes, read = self.loop_bodies(names, test, body)
        options = {"test": tapes[0], "body": tapes[1], "carries": len(names)}
        return self.record_loop(playing.loop, [*first, *read], options, len(names))

    def _while(self, equation: Equation, *inputs: Value) -> list[Value]:
        if has_test_by_row(equation):
            return self.inline(_with_scalar_test(equation), inputs)
        middle, first = equation.params["cond_nconsts"], len(inputs) - len(equation.outvars)
        test = self.body_of(equation.params["cond_jaxpr"], inputs[:middle])
        body = self.body_of(equation.params["body_jaxpr"], inputs[middle:first])
        return self.repeated(test, body, equation.outvars, inputs[first:])

    def _scan(self, equation: Equation, *inputs: Value) -> list[Value]:
        options, program = equation.params, equation.params["jaxpr"]
        if not (order := range(options["length"])):
            raise UnsupportedError("an empty scan")
        if "num_carry" in options:
            first, carries = options["num_consts"], options["num_carry"]
        else:  # from JAX 0.11 on
            first, carries, _ = map(len, options["ft_in"].unpack())
        (body,), read = self.loop_bodies(program.jaxpr.invars[first:], self.body_of(program, inputs[:first]))
        settings = {"body": body, "carries": carries, "scanned": len(inputs) - first - carries}
        settings["rows"] = order[::-1] if options["reverse"] else order
        return self.record_loop(playing.scan, [*inputs[first:], *read], settings, len(equation.outvars))


def has_test_by_row(loop: Equation) -> bool:
    """As under `vmap`."""
    return bool(shape_of(loop.params["cond_jaxpr"].jaxpr.outvars[0]))


def _with_scalar_test(equation: Equation) -> core.ClosedJaxpr:
    """The rows that are done stand still."""
    test, body = (core.jaxpr_as_fun(equation.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    middle, first = equation.params["cond_nconsts"], len(equation.invars) - len(equation.outvars)

    def explicit(*arrays: jax.Array) -> list:
        def step(old: list) -> list:
            (going,) = test(*arrays[:middle], *old)
            pairs = zip(body(*arrays[middle:first], *old), old, strict=True)
            return [jax.numpy.where(going.T, new.T, own.T).T for new, own in pairs]

        return jax.lax.while_loop(lambda old: test(*arrays[:middle], *old)[0].any(), step, list(arrays[first:]))

    return jax.make_jaxpr(explicit)(*(jax.ShapeDtypeStruct(shape_of(x), dtype_of(x)) for x in equation.invars))
