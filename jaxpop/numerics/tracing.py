"""Ways of tracing and differentiating that JAX does not offer ready-made."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend import core
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from jaxpop.numerics.collector import collector_paused
from jaxpop.numerics.inversion import solve

Tree = TypeVar("Tree")  # of arrays. Its derivatives have the same structure
Static = TypeVar("Static", bound=Hashable)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def value_and_jacobian(
    function: Callable[[Float[Array, " unknown"]], Tree], point: Float[Array, " unknown"]
) -> tuple[Tree, Tree]:
    """Forward mode, with the axis of the derivatives last."""
    basis = jnp.eye(point.size, dtype=point.dtype)
    return jax.vmap(lambda tangent: jax.jvp(function, (point,), (tangent,)), out_axes=(None, -1))(basis)


def is_float(value: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.inexact)


def with_sensitivities(function: Callable[[dict], Tree], params: dict, names: tuple[str, ...]) -> tuple[Tree, Tree]:
    """The value of function(params), and its derivatives by the named parameters along a last axis."""
    if not names:
        value = function(params)
        return value, jax.tree.map(lambda leaf: jnp.zeros((*jnp.shape(leaf), 0)), value)

    def along(direction: Float[Array, " name"]) -> tuple[Tree, Tree]:
        chosen = {name: params[name] for name in names}
        tangents = dict(zip(names, direction, strict=True))
        value, tangent = jax.jvp(lambda moved: function(params | moved), (chosen,), (tangents,))
        return value, jax.tree.map(lambda v, t: t if is_float(v) else jnp.zeros(jnp.shape(v)), value, tangent)

    return jax.vmap(along, out_axes=(None, -1))(jnp.eye(len(names)))


@collector_paused()
def via_forward_mode(function: Callable[[Static, dict], Tree], static: Static, params: dict) -> Tree:
    """function(static, params), compiled, for scalar parameters. Reverse mode gets through its loops of unknown length.

    The function gives a result and a status. What failed or is undefined has the derivative NaN. The NaN that only
    pads an array has derivative zero, so that masking it leaves the gradient finite.
    """
    # The rule stands outside `jit`, so that a derivative does not also trace the plain function.
    wrapped = jax.custom_jvp(lambda params: _with_jacobian(function, static, (), params)[0])

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
        moving = {name: tangent for name, tangent in tangents[0].items() if not isinstance(tangent, SymbolicZero)}
        value, jacobian = _in_one_piece(partial(_with_jacobian, function, static, tuple(moving)))(primals[0])

        def contract(leaf: Array, slopes: Array) -> Array | SymbolicZero:
            if not is_float(leaf):
                return zero_from_primal(leaf, symbolic_zeros=True)
            return slopes @ jnp.array(list(moving.values()))

        return value, jax.tree.map(contract, value, jacobian)

    return wrapped(params)


def _in_one_piece(function: Callable[[dict], Tree]) -> Callable[[dict], Tree]:
    """The same function. Reverse mode takes any other apart in search of what is linear, which doubles its tracing."""
    wrapped = jax.custom_jvp(lambda params: function(params))

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[dict], tangents: tuple[dict]) -> tuple[Tree, Tree]:
        (params,), moving = primals, {name: t for name, t in tangents[0].items() if not isinstance(t, SymbolicZero)}
        return jax.jvp(lambda moved: function(params | moved), ({name: params[name] for name in moving},), (moving,))

    return wrapped


@partial(jax.jit, static_argnums=(0, 1, 2))
def _with_jacobian(
    function: Callable, static: Hashable, names: tuple[str, ...], params: dict
) -> tuple[PyTree[Array], PyTree[Array]]:
    value, jacobian = with_sensitivities(partial(function, static), params, names)

    def masked(leaf: Array, slopes: Array) -> Array:
        blank = jnp.where((value[1] != 0) | (leaf.ndim == 0), jnp.nan, 0)
        return jnp.where(jnp.isfinite(leaf)[..., None], slopes, blank)

    return value, jax.tree.map(masked, value, jacobian)


def implicit_root(residual: Callable[..., Array], root: Array, params: PyTree[Array], fixed: PyTree[Array]) -> Array:
    """Give a root of residual(root, params, fixed), found elsewhere, its derivatives of every order by params."""

    @jax.custom_jvp
    def solution(root: Array, params: PyTree[Array], fixed: PyTree[Array]) -> Array:
        return root

    @partial(solution.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        root, (_, params, fixed) = solution(*primals), primals
        values, tree = jax.tree.flatten(params)
        moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents[1])) if not isinstance(t, SymbolicZero)}

        def moved(changed: dict) -> Array:
            return residual(root, jax.tree.unflatten(tree, [changed.get(i, v) for i, v in enumerate(values)]), fixed)

        _, shift = jax.jvp(moved, ({i: values[i] for i in moving},), (moving,))
        return root, -solve(jax.jacfwd(residual)(root, params, fixed), shift)

    return solution(root, params, fixed)


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Differentiate an elementwise function by its partial derivatives, each taken in forward mode.

    Plain reverse mode multiplies the branch that a `where` did not take by zero, and so leaks its NaN.
    """
    return partial(_by_partial_derivatives, function)


def _by_partial_derivatives(function: Callable[..., Array], *arrays: Array) -> Array:
    def named(*arrays: Array) -> Array:
        return function(*arrays)

    named.__name__ = named.__qualname__ = _rule_name([jnp.shape(each) for each in arrays])
    wrapped = jax.custom_jvp(named)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value = wrapped(*primals)
        change = jnp.zeros_like(value)
        for index, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                _, slope = jax.jvp(
                    lambda x, index=index: function(*primals[:index], x, *primals[index + 1 :]),
                    (primals[index],),
                    (jnp.ones_like(primals[index]),),
                )
                # NaN is what zero times infinity leaves where a rate has saturated, as 1 / (1 + exp(x)) does.
                change += jnp.where(jnp.isnan(slope) | ~jnp.isfinite(value), 0, slope) * tangent
        return value, change

    return wrapped(*arrays)


def _rule_name(shapes: list[tuple[int, ...]]) -> str:
    """With the ranks, since after `vmap` has added an axis the arguments need no longer broadcast."""
    return "elementwise_" + "".join(str(len(shape)) for shape in shapes)


def is_by_partial_derivatives(program: core.ClosedJaxpr) -> bool:
    """Whether the program of a `custom_jvp_call` is that of `elementwise`, as it was made."""
    jaxpr = getattr(program, "jaxpr", program)
    return jaxpr.debug_info.func_name == _rule_name([name.aval.shape for name in jaxpr.invars])  # type: ignore[union-attr]


def _cheaper_again(equation: core.JaxprEqn) -> bool:
    """Arithmetic that makes a large array of small ones is quicker to repeat than to read back."""
    if equation.primitive.name in ("lt", "le", "gt", "ge"):
        return True
    if equation.primitive.name not in ("add", "sub", "mul"):
        return False
    return equation.outvars[0].aval.size > max(v.aval.size for v in equation.invars)  # type: ignore[attr-defined, union-attr]


def hoisted(function: Callable[..., Tree], *example: PyTree[Array]) -> Callable[..., Tree]:
    """Compute now whatever in a function does not depend on its arguments, and return the rest of it.

    XLA leaves loop invariants such as exp(-size) inside a loop on the CPU.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    program = closed.jaxpr
    varying = set(program.invars)
    early, late = [], []
    for equation in program.eqns:
        if any(isinstance(v, core.Var) and v in varying for v in equation.invars) or _cheaper_again(equation):
            varying.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)
    read = [*(v for equation in late for v in equation.invars), *program.outvars]
    handed = list(dict.fromkeys(v for v in read if isinstance(v, core.Var) and v not in varying))

    def run(inputs: list, equations: list, outputs: list, values: list) -> list:
        part = core.Jaxpr([], inputs, outputs, equations, debug_info=program.debug_info.with_unknown_names())
        return jax.core.eval_jaxpr(part, [], *values)

    ready = run(list(program.constvars), early, handed, list(closed.consts))

    def rest(*args: PyTree[Array]) -> Tree:
        results = run([*handed, *program.invars], late, program.outvars, [*ready, *jax.tree.leaves(args)])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rest


def stored(value: Array) -> Array:
    """Make XLA keep a value in memory, not compute it again at each element that it is broadcast to.

    Some versions drop the barrier on a CPU, but none repeats a division.
    """
    return jax.lax.optimization_barrier(value / (1 + 0 * jax.lax.stop_gradient(value)))


def to_numpy(tree: PyTree[ArrayLike]) -> PyTree[np.ndarray]:
    return jax.tree.map(np.asarray, tree)
