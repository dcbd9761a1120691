"""Shares the lanes of a wide batch among worker processes, one for each core.

Threads would take turns at Python's lock between any two steps of a tape. A worker gives the same digits as this
process, so wherever one cannot start or is lost, its share is simply played here.
"""

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from enum import Enum, auto
from functools import cache
from pathlib import Path
from threading import local

from jaxpop.numerics.interpreter.playing import Share
from jaxpop.numerics.interpreter.tape import Tape
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.threads import cores

_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)
_LOST = (OSError, EOFError, pickle.PickleError)
_THREAD = local()  # `worker`, in the pool's threads; `role` and `other_work`, in a caller's


class Role(Enum):
    """Of a thread that calls kernels."""

    ONE_OF_SEVERAL = auto()  # even a narrow batch is better sent away, so that the other threads can go on
    CONFINED = auto()  # somebody else has shared out the cores, so it uses no workers


class _Worker:
    def __init__(self, modules: Sequence[str]) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-S", Path(__file__).with_name("serving.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # whatever goes wrong there goes wrong again here
            env=os.environ | _ONE_THREAD,
            process_group=0,  # Ctrl-C is for the caller
        )
        self.is_dismissed = False
        atexit.register(self.close)
        self.send((sys.path, modules))

    def send(self, message: object) -> None:
        assert self.process.stdin
        pickle.dump(message, self.process.stdin, protocol=5)
        self.process.stdin.flush()

    def play(self, key: int, tape: Tape, share: Share, is_double: bool) -> tuple:
        assert self.process.stdout
        self.send((key, None, share, is_double))
        if (results := pickle.load(self.process.stdout)) is None:
            self.send((key, tape, share, is_double))
            results = pickle.load(self.process.stdout)
        return results

    def close(self) -> None:
        with suppress(OSError), self.process:
            self.process.kill()


def _own_worker(modules: Sequence[str] = ()) -> _Worker | None:
    """That of this thread of the pool. A new one first imports the modules, and says when it has."""
    if not hasattr(_THREAD, "worker") or (_THREAD.worker and _THREAD.worker.is_dismissed):
        _THREAD.worker = None
        with suppress(*_LOST):
            worker = _Worker(modules)
            assert worker.process.stdout
            _THREAD.worker = worker if pickle.load(worker.process.stdout) else None
    return _THREAD.worker


class _Request:
    """The shares of one batch."""

    def __init__(self, key: int, tape: Tape) -> None:
        self.key, self.tape, self.is_double = key, tape, by_precision(True, False)
        self.busy: set[_Worker] = set()

    def by_own_worker(self, share: Share) -> tuple | None:
        if (worker := _own_worker()) is None:
            return None
        self.busy.add(worker)
        try:
            return worker.play(self.key, self.tape, share, self.is_double)
        except _LOST:
            _THREAD.worker = worker if worker.is_dismissed else None  # one that failed would fail again
            worker.close()
            return None
        finally:
            self.busy.discard(worker)

    def give_up(self) -> None:
        """A search may have long to go, and Python would wait for it before it exits."""
        for worker in list(self.busy):
            worker.is_dismissed = True
            worker.process.kill()


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """By process, since a fork inherits no threads."""
    return ThreadPoolExecutor(size, "jaxpop-worker")


def available() -> int:
    """How many workers this thread may use. With one core there is no gain."""
    is_python = bool(sys.executable) and not getattr(sys, "frozen", False)
    return cores() if is_python and cores() > 1 and getattr(_THREAD, "role", None) is not Role.CONFINED else 0


def start_early(module: str, count: int | None = None) -> None:
    """Before a job that is sure to need the workers, so that they load while it is planned."""
    for _ in range(available())[:count]:
        _pool(os.getpid(), cores()).submit(_own_worker, [module])


def has_company() -> bool:
    return getattr(_THREAD, "role", None) is Role.ONE_OF_SEVERAL


@contextmanager
def acting_as(role: Role) -> Iterator[None]:
    before, _THREAD.role = getattr(_THREAD, "role", None), role
    try:
        yield
    finally:
        _THREAD.role = before


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """This thread's next search goes to a worker however narrow it is, and `work` is done here while it runs."""
    _THREAD.other_work = work
    try:
        yield
    finally:
        _THREAD.other_work = None


def has_other_work() -> bool:
    return getattr(_THREAD, "other_work", None) is not None


def play(key: int, tape: Tape, shares: list[Share]) -> list[tuple | None]:
    """The results of each share of the lanes, or None where no worker gave them. `key` is this tape's alone."""
    request = _Request(key, tape)
    try:
        answers = _pool(os.getpid(), cores()).map(request.by_own_worker, shares)
        if shares[0].driver and has_other_work():
            work, _THREAD.other_work = _THREAD.other_work, None
            work()
        return list(answers)
    except BaseException:
        request.give_up()
        raise
