"""The NumPy interpreter of traced programs gives what XLA gives, primitive by primitive.

Each function takes two arrays of shape (3, 4) and four whole numbers from −6 to 6, for one lane.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import extended, load_case
from jax import lax

import jaxpop
from jaxpop.numerics import calling
from jaxpop.numerics.interpreter import operations, workers
from jaxpop.numerics.interpreter.program import translate
from jaxpop.numerics.interpreter.tangents import Translator
from jaxpop.numerics.pushforward import pushforward
from jaxpop.numerics.tracing import elementwise

TABLE = np.arange(12.0).reshape(3, 4) ** 2 - 30
MODES = ("clip", "fill")


def constant_along_rows(x):
    """The interpreter keeps such an axis at length 1."""
    return jnp.broadcast_to(x[:1], x.shape)


def arithmetic(x, y, k):
    unary = "abs acos acosh asin asinh atan atanh cbrt ceil cos cosh exp exp2 expm1 floor is_finite log log1p logistic"
    unary += " neg rsqrt sign sin sinh sqrt square tan tanh"
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
    return (
        [getattr(lax, name)(x) for name in unary.split()],
        [getattr(lax, name)(x, y) for name in binary.split()],
        [x**power for power in (-3, -1, 0, 1, 2, 5)],
        [jnp.round(x), lax.clamp(-abs(y), x, abs(y)), x + 0, 1 * x, 0 * x, 2 - x, x % y, lax.pow(x[0, 0], y)],
        [lax.stop_gradient(x), jnp.copy(x), lax.optimization_barrier((x, y)), abs(x[0]) ** k, jnp.sin(jnp.ones(2))],
    )


def whole_numbers(x, y, k):
    divisor, is_low = jnp.where(k[::-1] == 0, 1, k[::-1]), x < y
    return (
        [lax.div(k, divisor), lax.rem(k, divisor), k // divisor, k % divisor, k**3, k & 5, k | 2, k ^ 3, ~k],
        [is_low & (x > 0), is_low | (x > 0), is_low ^ (x > 0), ~is_low, is_low.sum(0), is_low.any(1), is_low.all()],
        [x.astype(bool), k.astype(float), is_low.astype(jnp.int8), x.astype(jnp.float32)],
        [(3 * x).astype(int), (1e3 * x).astype(jnp.int8), (1e30 * x).astype(jnp.int32)],
    )


def complex_numbers(x, y, k):
    z = lax.complex(jnp.nan_to_num(x, nan=1, posinf=2, neginf=3), jnp.cos(k * 1.0) + jnp.zeros_like(y))
    by_real = z @ TABLE.T, z @ TABLE[0], z @ z.real.T, (TABLE + 1j) @ z.real.T, z.T @ z.imag
    return z.real, z.imag, z.conj(), abs(z), jnp.exp(z), jnp.log(z), jnp.angle(z), z / (z + 1j), z**-2, z @ z.T, by_real


def choices(x, y, k):
    guards = [jnp.where(holds, x, y) for holds in (k > -9, k > 9, True, k[0] > 0, x > y, np.arange(4) > 1)]
    return guards, lax.select_n(abs(k) % 3, x[0], x[1], y[0]), jnp.where(k > 0, 1.0, 1.0), jnp.where(k > -9, 2.0, x)


def reductions(x, y, k):
    folds = [how(x, axis) for how in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (0, 1, None)]
    scans = [how(x, axis, back) for how in (lax.cumsum, lax.cumprod) for axis in (0, 1) for back in (False, True)]
    flat = constant_along_rows(x)
    places = [how(own, axis) for how in (jnp.argmax, jnp.argmin) for own in (x, flat) for axis in (0, 1)]
    return folds, scans, places, lax.cummax(k), lax.cummin(k, reverse=True), flat.sum(0), flat.cumsum(0), x[:0].sum(0)


def sorting(x, y, k):
    rows = [jnp.searchsorted(jnp.sort(x[0]), y, side, method="compare_all") for side in ("left", "right")]
    pairs = lax.sort((k, x[0]), num_keys=1), lax.sort((np.array([2, 0, 1, 0]), x[0]), num_keys=1)
    return jnp.sort(x, 0), jnp.argsort(x, 1), jnp.sort(constant_along_rows(x), 0), rows, pairs


def lookups(x, y, k):
    return jnp.searchsorted(np.sort(TABLE.ravel()), 20 * x), jnp.interp(y, np.arange(4.0) - 1, TABLE[1])


def products(x, y, k):
    cube = x[:, None] * y[:2]
    return (
        [x @ y.T, x.T @ y, x @ y[0], x[:, 0] @ y, x[0] @ y[0], x @ TABLE.T, TABLE @ x.T, TABLE @ x[0], x[0] @ TABLE.T],
        [cube @ y.T, cube @ TABLE[0], jnp.einsum("ij,kj->ik", x, TABLE), constant_along_rows(x).T @ y, x @ k],
        [jnp.einsum(each, cube, y) for each in ("ijk,ik->ij", "ijk,ik->j", "ijk,lm->ijklm", "ijk,ik->kji")],
    )


def shapes(x, y, k):
    def rearranged(x):
        return (
            [x.T, x.reshape(2, 6), lax.reshape(x, (12,), (1, 0)), x[::-1], x[::2, 1::2], x[1], x[None, :, None]],
            [jnp.split(x, [1, 3], 1), jnp.unstack(x, axis=1), jnp.stack([x, TABLE], 1), jnp.concatenate([TABLE, x])],
            [lax.pad(x, y[0, 0], [(1, 0, 1), (0, 2, 0)]), jnp.roll(x, 1, 1), jnp.squeeze(x[:1]), jnp.triu(x), x[:0]],
            [jnp.broadcast_to(x[:, None], (2, 3, 5, 4)), lax.broadcasted_iota(int, (2, 3), 1) + k[0]],
        )

    return rearranged(x), rearranged(constant_along_rows(x))


def gathers(x, y, k):
    def read(x, mode):
        at = partial(lambda index: x.at[index].get(mode=mode))
        rows = jax.vmap(lambda row, own: row.at[own].get(mode=mode))(x, k[:3])
        return at(k), at((slice(None), k)), at((k, k[::-1])), at((k[:, None], k)), at(np.array([2, 0, 7])), rows

    sources = x, constant_along_rows(x), jnp.asarray(TABLE)
    windows = jax.vmap(lambda start: lax.dynamic_slice(x, (start, k[0]), (2, 2)))(k)
    along = jnp.take_along_axis(x, jnp.stack([k, -k]), 0), k.at[k].get(mode="fill", fill_value=7)
    return [read(own, mode) for own in sources for mode in MODES], windows, along, x[k[0]], x[k[1], k[2]]


def scatters(x, y, k):
    """Where two writes meet, XLA does not say which stays. So only sums may meet."""
    distinct = k[0] + 2 * np.arange(2)

    def written(x):
        sums = [(x.at[k].add(y[0], mode=mode), x.at[k, k[::-1]].add(y[1], mode=mode)) for mode in MODES]
        rows = jax.vmap(lambda row, own: row.at[own].set(5.0, mode="drop"))(x, k[:3])
        single = x.at[k[0]].set(y[0], mode="clip"), x.at[1:, 2].set(y[0, 0]), x.at[np.array([0, 0])].add(y[:2])
        window = lax.dynamic_update_slice(x, y[:2, :2], (k[0], k[1]))
        return sums, rows, single, window, x.at[:, abs(distinct + 6)].set(y[:, :2], mode="drop")

    return written(x), written(constant_along_rows(x)), written(jnp.asarray(TABLE))


def branches(x, y, k):
    def nested(x):
        return lax.cond(k[1] > 0, jnp.sin, lambda x: TABLE, x)

    return (
        lax.cond(k[0] > 0, nested, jnp.cos, x),
        lax.switch(k[2], [lambda: (x, 1), lambda: (y, 2), lambda: (x * y, k[0])]),
        lax.cond(jnp.array(1) > 0, lambda: x, lambda: y),
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.sin),
    )


def count_down(start, x):
    return lax.while_loop(lambda own: own[0] > 0, lambda own: (own[0] - 1, own[1] / 2 + x), (start, jnp.zeros_like(x)))


def loops(x, y, k):
    def outer(state):
        count, total = state
        return count + 1, total + count_down(k[1] - count, jnp.sin(y))[1] + count_down(k[2], x)[1]

    return (
        [count_down(k[0], x), count_down(k[0], y), count_down(k[0], x), count_down(3, x), count_down(k[0], TABLE)],
        lax.while_loop(lambda state: state[0] < k[0], outer, (0, constant_along_rows(x))),
        lax.while_loop(lambda own: own[2] < k[3], lambda own: (own[1], own[0], own[2] + 1), (x, jnp.zeros((3, 4)), 0)),
        lax.while_loop(lambda own: abs(own) > 0.1, lambda own: jnp.tanh(own) / 2, x[0, 0]),
        jax.vmap(count_down)(k[:3], x),
    )


def scans(x, y, k):
    def step(total, row):
        inner = lax.scan(lambda own, value: (own + value * row[1], own), total[0], row[0])
        chosen = lax.cond(row[1] > 0, lambda: count_down(row[1], row[0])[1], lambda: y[0])
        return total / 2 + chosen, (total, inner, 1.0)

    return (
        [
            lax.scan(step, jnp.ones(4), (own, k[:3]), reverse=back)
            for own in (x, constant_along_rows(x))
            for back in (False, True)
        ],
        lax.fori_loop(0, 3, lambda row, own: own.at[row].add(y[row] * own[row - 1]), x),
        lax.map(jnp.sin, x[:1]),
    )


def derivatives(x, y, k):
    x, y = (jnp.nan_to_num(own, nan=1, posinf=2, neginf=3) for own in (x, y))

    def loss(x):
        history = lax.scan(lambda total, row: (jnp.tanh(total * row), total), y[0], x)[1]
        return jax.checkpoint(jax.nn.softplus)(history[k % 3] * x[1:, ::2].sum() + x.cumsum(1).max(0)).sum()

    return jax.grad(loss)(x), jax.jacfwd(loss)(x), jax.jvp(lambda x: count_down(k[0], x**2)[1], (x,), (y,))


INTERPRETED = [arithmetic, whole_numbers, complex_numbers, choices, reductions, sorting, lookups, products, shapes]
INTERPRETED += [gathers, scatters, branches, loops, scans, derivatives]
LEFT_TO_XLA = {
    "two keys": lambda x, y, k: lax.sort((k % 2, x[0]), num_keys=2),
    "half away from zero": lambda x, y, k: lax.round(k / 2),
    "negative padding": lambda x, y, k: lax.pad(x, 0.0, [(-1, 0, 0), (0, 0, 0)]),
    "a product in place": lambda x, y, k: x.at[k % 3].multiply(y[0]),
    "a function in place": lambda x, y, k: x.at[k[0] % 3].apply(jnp.sin),
    "an empty scan": lambda x, y, k: lax.scan(lambda total, row: (total + row, None), y[0], x[:0])[0],
    "erf": lambda x, y, k: lax.erf(x),
}


def apply(function, *arrays):
    return function(*arrays)


def lanes(count, seed=0):
    """A third of the lanes hold zeros, ties, infinities and NaN."""
    rng = np.random.default_rng(seed)
    x = 2 * rng.normal(size=(2, 3, 4, count))
    odd = rng.choice([0.0, 0.5, 1.0, -1.0, 2.5, np.inf, -np.inf, np.nan], x.shape)
    x = np.where((np.arange(count) % 3 == 2) & (rng.random(x.shape) < 0.4), odd, x).astype(jnp.result_type(float))
    return x[0], x[1], rng.integers(-6, 7, (4, count)).astype(jnp.result_type(int))


def assert_same(got, expected, tolerance=1e-11):
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for (path, own), other in zip(jax.tree.leaves_with_path(got), jax.tree.leaves(expected), strict=True):
        place = jax.tree_util.keystr(path)
        assert (own.shape, own.dtype) == (other.shape, other.dtype), place
        np.testing.assert_allclose(own, other, rtol=tolerance, atol=tolerance, err_msg=place)


def by_xla(function):
    return jax.jit(jax.vmap(function, in_axes=-1, out_axes=-1))


def program_of(function, arrays):
    return calling._traced(apply, function, jax.tree.structure(arrays), list(arrays)).program


@pytest.mark.parametrize(
    "function", [*INTERPRETED[:-2], *extended(*INTERPRETED[-2:])], ids=lambda function: function.__name__
)
def test_lanes_agree_with_xla(function):
    """Also where an argument is shared by all lanes, and for a single point."""
    arrays, exact = lanes(37), by_xla(function)
    assert program_of(function, arrays)
    for shared in ((), (0,), (2,), (0, 1)):
        given = [own[..., :1] if index in shared else own for index, own in enumerate(arrays)]
        expected = exact(*(np.broadcast_to(own, full.shape) for own, full in zip(given, arrays, strict=True)))
        assert_same(calling.call_lanes(apply, function, *given), expected)
    expected = jax.tree.map(np.asarray, exact(*arrays))
    for lane in (0, 2):
        single = calling.call(apply, function, *(own[..., lane] for own in arrays))
        assert_same(single, jax.tree.map(lambda own, lane=lane: own[..., lane], expected))


@pytest.mark.parametrize("function", [arithmetic, *extended(products, loops)], ids=lambda function: function.__name__)
def test_single_precision_stays_single(function):
    with jax.enable_x64(False):
        arrays = lanes(37)
        assert_same(calling.call_lanes(apply, function, *arrays), by_xla(function)(*arrays), 1e-4)


@pytest.mark.parametrize("name", LEFT_TO_XLA)
def test_what_cannot_be_interpreted_is_compiled(name):
    function, arrays = LEFT_TO_XLA[name], lanes(37)
    assert_same(calling.call_lanes(apply, function, *arrays), by_xla(function)(*arrays))
    assert program_of(function, arrays) is None


@pytest.mark.parametrize("function", [reductions, products, loops], ids=lambda function: function.__name__)
def test_a_lane_does_not_depend_on_its_batch(function):
    """The wide batch is cut into several, and takes other routes through the sums and products."""
    arrays = lanes(6000)
    wide, narrow = (calling.call_lanes(apply, function, *(own[..., :n] for own in arrays)) for n in (6000, 11))
    assert_same(jax.tree.map(lambda own: own[..., :11], wide), narrow, 1e-13)


def seen_twice(x, y, k):
    """Each product is spent by an addition while a view of it, a guarded copy or a loop still needs it."""
    viewed, guarded, looped = x * y, x * 3, y * 5
    turned, chosen = viewed.T, jnp.where(k > -9, guarded, y)
    total = lax.fori_loop(0, 3, lambda _, own: own * 2 + looped, looped)
    return viewed + x, guarded + y, looped + x, turned * 2, chosen * 2, total, (x[0] * 2) * y, (k * 2.0 + 1) * x[0]


@pytest.mark.parametrize("shared", [(), (0,), (0, 1)])
def test_a_wide_batch_overwrites_only_what_is_spent(shared):
    arrays = lanes(6000)
    given = [own[..., :1].copy() if index in shared else own.copy() for index, own in enumerate(arrays)]
    expected = by_xla(seen_twice)(*(np.broadcast_to(own, full.shape) for own, full in zip(given, arrays, strict=True)))
    for _ in range(2):  # the second call would meet a changed argument or constant
        assert_same(calling.call_lanes(apply, seen_twice, *given), expected)


def test_every_elementwise_primitive_and_rule_is_tested(monkeypatch):
    met, equation = set(), Translator.equation
    monkeypatch.setattr(
        Translator,
        "equation",
        lambda self, own, inputs: met.add(own.primitive.name) or equation(self, own, inputs),
    )
    for function in [*INTERPRETED, partial(pushed, choices)]:
        translate(jax.make_jaxpr(function)(*(own[..., 0] for own in lanes(1))), None)
    rules = {
        name[1:].replace("scatter_", "scatter-") for name in dir(Translator) if name.count("__") == 0 and name[0] == "_"
    }
    # The first is tested with the models that have states, and JAX 0.10 lacks the others.
    assert {*operations.ELEMENTWISE, *rules} - met <= {"subroutine", "call_hi_primitive", "one_minus_square"}


def test_the_derivatives_of_arithmetic_need_no_other_primitive():
    x, y, k = (own[..., 0] for own in lanes(1))

    def slopes(x, y):
        return jax.jvp(lambda x, y: arithmetic(x, y, k), (x, y), (y, x))[1][0][:3]

    assert translate(jax.make_jaxpr(slopes)(x, y), None).work.steps


def guarded(x, y, k):
    """Rates whose branch not taken is NaN, alone and under a `vmap` that takes its arguments out of line."""
    rate = elementwise(lambda size, scale: jnp.where(size > 0, jnp.sqrt(size), 0) / (1 + jnp.exp(900 * scale)))
    square = x[:, :3]
    return (
        rate(x, y[0, 0]),
        rate(x, y[0]),
        jax.vmap(rate, (0, 0))(square, y[:, 0]),
        jax.vmap(rate, (1, 0))(square, square),
    )


def floats_of(function, x, y, k):
    return [leaf for leaf in jax.tree.leaves(function(x, y, k)) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]


def pushed(function, x, y, k):
    return pushforward(partial(floats_of, function), [x, y, k], [{0: y}, {1: x}, {0: x, 1: y * y}])


DIFFERENTIATED = [arithmetic, choices, guarded, shapes]
DIFFERENTIATED += extended(reductions, sorting, lookups, products, gathers, scatters, branches, loops, scans)


@pytest.mark.parametrize("function", DIFFERENTIATED, ids=lambda function: function.__name__)
def test_tangents_on_the_tape_agree_with_jvp(function):
    """Where JAX multiplies a zero tangent by NaN, the tape has none to multiply."""
    x, y, k = (own[..., np.arange(24) % 3 < 2] for own in lanes(24))
    own = partial(pushed, function)
    assert program_of(own, (x, y, k))
    got, expected = calling.call_lanes(apply, own, x, y, k), by_xla(own)(x, y, k)
    assert_same(jax.tree.map(lambda own, other: np.where(np.isnan(other), other, own), got, expected), expected, 1e-9)


def test_a_pushforward_has_derivatives_of_its_own():
    def slope(x):
        return pushforward(jnp.sin, [x], [{0: 2.0}])[1][0]

    assert jax.jit(jax.grad(slope))(0.7) == pytest.approx(-2 * np.sin(0.7), rel=1e-14)


def test_workers_give_the_same_digits_and_are_not_missed_when_lost(three_workers, monkeypatch):
    arrays, answered, by_worker = lanes(500), [], workers._Request.by_own_worker
    with workers.acting_as(workers.Role.CONFINED):
        expected = calling.call_lanes(apply, loops, *arrays)

    def watched(*request):
        if len(answered) == 3:
            by_worker(*request)
            workers._THREAD.worker.process.kill()
        answered.append(answer := by_worker(*request))
        return answer

    monkeypatch.setattr(workers._Request, "by_own_worker", watched)
    for _ in range(2):
        assert_same(calling.call_lanes(apply, loops, *arrays), expected, 0)
    assert None not in answered[:3] and None in answered[3:]


def test_a_pushforward_compiles_beside_a_library_function():
    """From JAX 0.11 on, such a program is lowered in two steps."""

    def slope(x):
        return pushforward(lambda x: jnp.sort(x)[jnp.searchsorted(TABLE[0], x[0])] ** 2, [x], [{0: x}])[1][0]

    assert jax.jit(slope)(jnp.array([-40.0, 2.0])) == pytest.approx(3200)


@pytest.mark.parametrize("case", ["custom_daphnia", "hierarchical_harvest"])
def test_no_kernel_of_an_analysis_is_left_to_xla(case, monkeypatch):
    """A primitive that a new JAX brings would only make it several times slower."""
    programs, find = [], calling._program
    monkeypatch.setattr(calling, "_program", lambda *kernel: programs.append(find(*kernel)) or programs[-1])
    calling._slot.cache_clear()
    jaxpop.analyze(load_case(case)[0])
    assert programs and None not in programs
