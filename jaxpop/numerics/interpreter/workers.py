"""Shares the lanes of a wide batch among worker processes, one for each core.

Threads would take turns at Python's lock between any two steps of a tape. A worker gives the same digits as this
process, so wherever one cannot start or is lost, its share is simply played here.
"""

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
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
_THREAD = local()  # `worker` and `is_alone`, in the pool's threads; `role`, in a caller's


class Role(Enum):
    """Of a thread that calls kernels."""

    ONE_OF_SEVERAL = auto()  # even a narrow batch is better sent away, so that the other threads can go on
    CONFINED = auto()  # somebody else has shared out the cores, so it uses no workers


class _Worker:
    def __init__(self) -> None:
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
        self.send(sys.path)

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


class _Request:
    """The shares of one batch."""

    def __init__(self, key: int, tape: Tape) -> None:
        self.key, self.tape, self.is_double = key, tape, by_precision(True, False)
        self.busy: set[_Worker] = set()

    def by_own_worker(self, share: Share) -> tuple | None:
        worker = getattr(_THREAD, "worker", None)
        if getattr(_THREAD, "is_alone", False):
            return None
        try:
            if worker is None or worker.is_dismissed:
                worker = _THREAD.worker = _Worker()
            self.busy.add(worker)
            return worker.play(self.key, self.tape, share, self.is_double)
        except (OSError, EOFError, pickle.PickleError):
            _THREAD.is_alone = not (worker and worker.is_dismissed)  # one that failed would fail again
            return worker and worker.close()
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


def has_company() -> bool:
    return getattr(_THREAD, "role", None) is Role.ONE_OF_SEVERAL


@contextmanager
def acting_as(role: Role) -> Iterator[None]:
    before, _THREAD.role = getattr(_THREAD, "role", None), role
    try:
        yield
    finally:
        _THREAD.role = before


def play(key: int, tape: Tape, shares: list[Share]) -> list[tuple | None]:
    """The results of each share of the lanes, or None where no worker gave them. `key` is this tape's alone."""
    request = _Request(key, tape)
    try:
        return list(_pool(os.getpid(), cores()).map(request.by_own_worker, shares))
    except KeyboardInterrupt:
        request.give_up()
        raise
