"""`jit` for kernels that are called from Python: compiled once for all threads, and kept on disk for the next run.

A kernel is looked up twice. The fingerprint of its function, static argument and shapes finds it without tracing. If
that fails, as for a Python rate or after a change of parameters, the digest of its lowered program saves compiling.
"""

import hashlib
import pickle
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from threading import Lock, RLock, Thread, local
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxpop.numerics import kernel_cache
from jaxpop.numerics.collector import collector_paused
from jaxpop.numerics.fingerprint import fingerprint, setting
from jaxpop.numerics.mixed_precision import full_products
from jaxpop.numerics.threads import cores

BRIEF, QUICK, FULL = 0, 1, 3  # efforts: LLVM's levels of optimisation. Only from QUICK on does it vectorise
STEPWISE = 2  # as QUICK, for a time loop of many short kernels over arrays that fit the cache
_KEPT_IN_MEMORY = 512
_LONGEST_TURN = 3.0  # seconds
_LONG_PROGRAM = 50_000  # characters, which take a good part of a second to compile


@cache
def quick_compile(level: int = BRIEF) -> dict[str, Any]:
    """Compiler options for code that runs so briefly that optimising it fully costs more than it saves."""
    options: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # each core already has work of its own
        "xla_cpu_parallel_codegen_split_count": cores(),  # each part has a cost, and XLA would make 32
    }
    # XLA's older CPU code generator takes half the time, in the versions that still have it.
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    if level == STEPWISE:
        # The second makes one kernel of a whole loop, which takes far longer to compile than its parts.
        unwanted = ["cpu-parallel-task-assigner", "small-while-loop-hoisting"]
        if jax.__version_info__ < (0, 11):
            unwanted.append("cse_barrier_expander")  # it drops optimisation barriers
        options |= {"xla_backend_optimization_level": QUICK, "xla_disable_hlo_passes": ",".join(unwanted)}
    return options


class _Slot:
    """The place of one executable. Whoever comes while it is being compiled waits for it."""

    def __init__(self) -> None:
        self.lock = Lock()
        self.executable: jax.stages.Compiled | None = None


@lru_cache(maxsize=_KEPT_IN_MEMORY)
def _slot(*_: Hashable) -> _Slot:
    return _Slot()


_FINDING = Lock()
_TRACING = RLock()


@contextmanager
def _turn_to_trace() -> Iterator[None]:
    """Python traces one kernel at a time anyway. If threads take turns, the first is compiled while the next is traced.

    The wait is bounded, since the thread whose turn it is may need a kernel that this one has claimed.
    """
    has_turn = _TRACING.acquire(timeout=_LONGEST_TURN)
    try:
        with collector_paused():
            yield
    finally:
        if has_turn:
            _TRACING.release()


class Compiled:
    """function(static, *arrays), where `static` is hashable. Results are JAX arrays, on the device of the arguments."""

    def __init__(self, function: Callable[..., PyTree[jax.Array]], effort: int) -> None:
        self.function, self.effort = function, effort

    def __call__(self, static: Hashable, *arrays: PyTree[ArrayLike]) -> PyTree[jax.Array]:
        leaves = jax.tree.leaves(arrays)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return full_products(self.function)(static, *arrays)
        with jax.core.eval_context():
            return self.executable(static, *arrays)(*arrays)

    def executable(self, static: Hashable, *arrays: PyTree[ArrayLike]) -> jax.stages.Compiled:
        """The compiled code for arguments like these. Call it on another thread to compile ahead."""
        leaves, tree = jax.tree.flatten(arrays)
        signature = (tree, tuple(map(_kind, leaves)), jnp.result_type(float), jax.config.jax_default_device)  # type: ignore[attr-defined]
        with _FINDING:
            slot = _slot(self, static, signature)
        with slot.lock:
            if slot.executable is None:
                with jax.core.eval_context():
                    slot.executable = self._find(static, arrays, signature)
        return slot.executable

    def lower(self, static: Hashable, *arrays: PyTree[ArrayLike]) -> jax.stages.Lowered:
        # Without its unused arguments, the text of a program would not say which of them it reads.
        return jax.jit(full_products(self.function), static_argnums=0, keep_unused=True).lower(static, *arrays)

    def _find(self, static: Hashable, arrays: tuple, signature: tuple) -> jax.stages.Compiled:
        devices = _devices(arrays)
        target = repr((self.effort, setting(), [(d.id, d.device_kind, d.client.platform_version) for d in devices]))
        shortcut = fingerprint((self.function, static, repr(signature), target))
        if shortcut and (name := kernel_cache.read(shortcut)) and (found := _load(name.decode(), devices)):
            return found
        with _turn_to_trace():
            lowered = self.lower(static, *arrays)
            program = lowered.as_text()
        options = quick_compile(self.effort) if devices[0].platform == "cpu" else None
        if "callback" in program:  # it points into this process
            return lowered.compile(options)
        digest = hashlib.sha256(f"{program}{lowered.in_tree}{lowered.out_tree}{target}".encode()).hexdigest()[:40]
        if len(program) > _LONG_PROGRAM:
            start_chores()
        found = _load(digest, devices) or _compile_and_save(digest, lowered, options)
        if shortcut:
            kernel_cache.write(shortcut, digest.encode())
        return found


@cache
def compiled(function: Callable[..., PyTree[jax.Array]], effort: int = BRIEF) -> Compiled:
    return Compiled(function, effort)


def _kind(leaf: object) -> object:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype
    if isinstance(leaf, jax.Array):
        return leaf.shape, leaf.dtype, leaf.sharding if leaf.committed else None
    return type(leaf)


def _devices(arrays: tuple) -> list[jax.Device]:
    """Where JAX will run a function of these."""
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, jax.Array) and leaf.committed:
            return sorted(leaf.devices(), key=lambda device: device.id)
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen]


def _load(name: str, devices: list[jax.Device]) -> jax.stages.Compiled | None:
    if content := kernel_cache.read(name):
        with suppress(Exception):
            code, arguments, results = pickle.loads(content)
            return serialize_executable.deserialize_and_load(code, arguments, results, devices[0].client, devices)
    return None


_CHORES: list[Callable[[], object]] = []


def when_idle(chore: Callable[[], object]) -> None:
    """Do some work on another thread as soon as Python has to wait, for a long compilation or for its workers."""
    _CHORES.append(chore)


def start_chores() -> None:
    while _CHORES:
        with suppress(IndexError):  # another thread took it
            Thread(target=_CHORES.pop()).start()


_JAX_CACHE = local()


def _note_hit(event: str, **_: object) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _JAX_CACHE.hit = True


jax.monitoring.register_event_listener(_note_hit)


def _compile_and_save(name: str, lowered: jax.stages.Lowered, options: dict[str, Any] | None) -> jax.stages.Compiled:
    _JAX_CACHE.hit = False
    executable = lowered.compile(options)
    # An executable that JAX read from a cache of the user's lacks its machine code when it is written again.
    if kernel_cache.folder() is not None and not _JAX_CACHE.hit:
        with suppress(Exception):
            kernel_cache.write(name, pickle.dumps(serialize_executable.serialize(executable)))
    return executable
