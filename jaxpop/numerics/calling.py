"""Calls a JAX function of one point from Python, by whichever of the interpreter and XLA answers sooner.

The choice rests on counts of steps and never on a clock, so the same program gives the same digits every time.
"""

import pickle
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import lru_cache, partial
from itertools import count as count_up
from itertools import pairwise
from threading import Lock, Thread

import jax
import numpy as np
from jaxtyping import PyTree, Shaped
from numpy.typing import ArrayLike

from jaxpop.numerics import kernel_cache
from jaxpop.numerics.arrays import map_nested
from jaxpop.numerics.collector import collector_paused
from jaxpop.numerics.compiling import QUICK, compiled, start_chores
from jaxpop.numerics.fingerprint import fingerprint, setting
from jaxpop.numerics.interpreter import playing, workers
from jaxpop.numerics.interpreter.inlining import UnsupportedError
from jaxpop.numerics.interpreter.program import Program, translate
from jaxpop.numerics.mixed_precision import full_products
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.threads import in_this_precision

# Rough costs in microseconds.
_STEP = 1.2  # one call of NumPy
_COMPILING_A_STEP = 2000.0
_NUMBER_IN_BRIEF_CODE = 0.003  # one number, in code that was compiled without optimising

_MOST_STEPS = 60_000  # a program that takes more a call spends its time in Python even on a wide batch
_COMPILED_LANES = 32
_LANES_AROUND_A_SUBROUTINE = 256  # its results are large, but little of them is read
_NUMBERS_AN_ARRAY = 2**18  # in the largest: enough to hide the cost of a step, and few for the cache
_NUMBERS_A_STEP = 10_000  # on average, and at least, even if that makes the largest array larger
_NUMBERS_A_SHARE = 2_000_000  # computed by one worker: a few milliseconds, to repay sending them
_STEPS_A_SHARE = 500  # or so many steps, if other threads wait for Python meanwhile
_NUMBERS_BEFORE_WORKERS = 50_000_000  # computed here first, which take about as long as a worker does to start
_CALLS_BY_A_DRIVER = 20  # of each lane, at a low estimate
_KEYS = count_up()


class _Function:
    """One function for one static argument and one set of shapes."""

    shareable = 0  # the numbers that all functions have computed in wide batches

    def __init__(self) -> None:
        self.lock = Lock()
        self.is_traced = False
        self.program: Program | None = None  # None if only XLA can run it
        self.calls = 0
        self.key = next(_KEYS)

    def trace(self, function: Callable, static: Hashable, arrays: tuple, signature: tuple) -> None:
        with self.lock:
            if not self.is_traced:
                self.program = _program(function, static, arrays, signature)
                self.play = self.program and playing.player(self.program.tape)
                self.is_traced = True

    def __call__(self, leaves: list[np.ndarray]) -> list[np.ndarray]:
        """On arrays with a last axis of lanes."""
        assert self.program and self.play
        with np.errstate(all="ignore"):
            return self.play(*map(np.asarray, leaves, self.program.argument_dtypes))

    def on_lanes(self, arrays: list[np.ndarray], lanes: int, driver: playing.Driver | None = None) -> tuple:
        """A wide batch is shared among the cores, and with it any iteration that a driver makes."""
        assert self.program and self.play
        program, work, play = self.program, self.program.work, self.play
        least = _LANES_AROUND_A_SUBROUTINE if work.subroutines else _NUMBERS_A_STEP * work.steps // max(work.numbers, 1)
        width = max(_NUMBERS_AN_ARRAY // work.largest, least, 1)
        layout = playing.Layout(program.shapes, program.dtypes, width)
        numbers = lanes * work.numbers
        frees_python = driver is not None and (workers.has_company() or workers.has_other_work())
        pieces = max(numbers // _NUMBERS_A_SHARE, frees_python, workers.has_company() and work.steps > _STEPS_A_SHARE)
        pieces = 0 if work.subroutines else min(pieces, workers.available(), max(lanes // 2, 1))
        _Function.shareable += numbers * bool(pieces) * (_CALLS_BY_A_DRIVER if driver else 1)
        if not pieces or (_Function.shareable < _NUMBERS_BEFORE_WORKERS and not frees_python):
            return playing.Share(arrays, layout, driver).done_by(play)
        start_chores()
        spans = pairwise(lanes * piece // pieces for piece in range(pieces + 1))
        cuts = [[x if x.shape[-1] == 1 else x[..., start:stop] for x in arrays] for start, stop in spans]
        shares = [playing.Share(own, layout, driver) for own in cuts]
        answers = zip(workers.play(self.key, program.tape, shares), shares, strict=True)
        parts = [share.done_by(play) if answer is None else answer for answer, share in answers]
        return map_nested(lambda *each: np.concatenate(each, -1), *parts)


@lru_cache(maxsize=1024)
def _slot(*_: Hashable) -> _Function:
    return _Function()


_FINDING = Lock()


def _traced(function: Callable, static: Hashable, tree: jax.tree_util.PyTreeDef, leaves: list[np.ndarray]) -> _Function:
    """For arguments with a last axis of lanes."""
    kinds = tuple([(x.shape[:-1], x.dtype) for x in leaves])
    signature = (tree, kinds, by_precision(64, 32))
    with _FINDING:
        found = _slot(function, static, signature)
    if not found.is_traced:
        arrays = [jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in kinds]
        found.trace(function, static, tree.unflatten(arrays), signature)
    return found


def _program(function: Callable, static: Hashable, arrays: tuple, signature: tuple) -> Program | None:
    playing.keep_freed_memory()
    name = fingerprint(("tape", function, static, repr(signature), setting()))
    if name and (content := kernel_cache.read(name)):
        with suppress(Exception):
            return pickle.loads(content)
    with jax.core.eval_context(), collector_paused():
        traced, results = jax.make_jaxpr(partial(full_products(function), static), return_shape=True)(*arrays)
        try:
            program = translate(traced, jax.tree.structure(results))
        except UnsupportedError:
            program = None
    if name:
        with suppress(pickle.PicklingError, AttributeError):
            kernel_cache.write(name, pickle.dumps(program))
    return program


def call(function: Callable, static: Hashable, *arrays: PyTree[ArrayLike]) -> PyTree[np.ndarray]:
    """function(static, *arrays), in read-only NumPy arrays.

    It is interpreted until that has cost as much as compiling would. Compiling starts before, on another thread.
    """
    leaves, tree = jax.tree.flatten(arrays)
    leaves = [np.asarray(x)[..., None] for x in leaves]
    found = _traced(function, static, tree, leaves)
    if program := found.program:
        saving = max(program.work.steps * _STEP - program.work.numbers * _NUMBER_IN_BRIEF_CODE, 1e-9)
        patience = max(program.work.length, 1) * _COMPILING_A_STEP // saving
        found.calls += not program.work.subroutines  # its slow part is compiled already
        if found.calls and found.calls == 3 * patience // 4:
            Thread(target=in_this_precision(compiled(function).executable), args=(static, *arrays)).start()
        if found.calls <= patience:
            results = zip(found(leaves), program.shapes, strict=True)
            return program.tree.unflatten([_read_only(x[..., 0], shape) for x, shape in results])
    return jax.tree.map(np.asarray, compiled(function)(static, *arrays))


def _read_only(view: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """It may be a view of a constant, or of an argument."""
    if view.shape != shape:
        return np.broadcast_to(view, shape)
    view.flags.writeable = False
    return view


def call_lanes(
    function: Callable, static: Hashable, *arrays: PyTree[Shaped[np.ndarray, "... _lane"]]
) -> PyTree[Shaped[np.ndarray, "... lane"]]:
    """The same for many points, along the last axis of every array. One of length 1 there is shared by all."""
    leaves, tree = jax.tree.flatten(arrays)
    if not leaves:
        return jax.tree.map(lambda x: x[..., None], call(function, static, *arrays))
    count, found = max(x.shape[-1] for x in leaves), _traced(function, static, tree, leaves)
    program = found.program
    if program is None or program.work.steps > _MOST_STEPS:
        return _compiled_lanes(function, static, tree, leaves, count)
    return program.tree.unflatten(found.on_lanes([*map(np.asarray, leaves, program.argument_dtypes)], count))


def iterate_lanes(
    driver: playing.Driver,
    function: Callable,
    static: Hashable,
    start: Shaped[np.ndarray, "... lane"],
    *arrays: PyTree[Shaped[np.ndarray, "... _lane"]],
) -> PyTree[Shaped[np.ndarray, "... lane"]]:
    """driver(system, start), where system(point, lanes) is function(static, point, *arrays) in some of the lanes.

    Workers take the whole iteration, so the driver must import no JAX, and must treat each lane by itself.
    """
    leaves, tree = jax.tree.flatten((start, *arrays))
    found = _traced(function, static, tree, leaves)
    if (program := found.program) is None or program.work.steps > _MOST_STEPS:
        return playing.drive(driver, lambda own: call_lanes(function, static, *jax.tree.unflatten(tree, own)), leaves)
    return found.on_lanes([*map(np.asarray, leaves, program.argument_dtypes)], start.shape[-1], driver)


def _mapped(static: tuple[Callable, Hashable], *arrays: PyTree[jax.Array]) -> PyTree[jax.Array]:
    function, own = static
    return jax.vmap(partial(function, own), in_axes=-1, out_axes=-1)(*arrays)


def _compiled_lanes(
    function: Callable, static: Hashable, tree: jax.tree_util.PyTreeDef, leaves: list[np.ndarray], count: int
) -> PyTree[np.ndarray]:
    def block(start: int) -> PyTree[jax.Array]:
        lanes = np.arange(start, start + _COMPILED_LANES)
        arrays = tree.unflatten([x.take(lanes, -1, mode="clip") for x in leaves])
        return compiled(_mapped, QUICK)((function, static), *arrays)

    blocks = [block(start) for start in range(0, count, _COMPILED_LANES)]
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :count], *blocks)
