"""Runs a plan on the workers of a Dask cluster."""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from importlib.metadata import version
from itertools import islice
from threading import Lock
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jaxpop.batch.running.runner import Runner, Work
from jaxpop.batch.solver import Results
from jaxpop.errors import InputError, SolverError
from jaxpop.numerics.interpreter.workers import Role

if TYPE_CHECKING:
    from distributed import Client, Future

_LOADING = Lock()
_AGAIN = "A store keeps what was finished: run the same sweep again."
_RECOUNT_EVERY = 64  # chunks, since workers come and go


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise InputError('a cluster needs Dask. Install it with: pip install "jaxpop[dask]"') from None
    return distributed


@contextmanager
def connected(client: Client | str | None) -> Iterator[Client | None]:
    """A Client as it is, or one for as long as it is needed to the scheduler at an address."""
    if client is None or isinstance(client, _distributed().Client):
        if client is not None and client.status != "running":
            raise InputError("client: it is closed. Connect a new one.")
        yield client
        return
    if not isinstance(client, str) or not client:
        raise InputError(f"client: {client!r} is no dask.distributed.Client. Pass one, or its scheduler's address.")
    try:
        own = _distributed().Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {client} ({error}). Give the address that `dask scheduler` prints."
        ) from None
    with own:
        yield own


@lru_cache(maxsize=4)
def _runner(parcel: bytes, sender: str) -> Runner:
    """Compiled code is keyed by the identity of the model, so a worker unpacks it only once."""
    if (own := version("jaxpop")) != sender:
        raise InputError(f"a worker has jaxpop {own}, and the client has {sender}. Install the same on all machines.")
    return Runner(pickle.loads(parcel), Role.CONFINED)  # Dask has a thread for each core already


def _do_chunk(number: int, parcel: bytes, sender: str) -> Results:
    with _LOADING:
        runner = _runner(parcel, sender)
    return runner(number)


def run_on_cluster(
    client: Client, work: Work, numbers: Sequence[int] | np.ndarray
) -> Generator[tuple[int, Results], None, None]:
    """Chunks, as they are finished. Dask gives those of a worker that dies to another."""
    import cloudpickle
    from distributed.comm import CommClosedError

    distributed, run, sender = _distributed(), uuid.uuid4().hex, version("jaxpop")
    # As a task's result it can be made again, whereas scattered data dies with the workers that hold it.
    parcel = client.submit(bytes, cloudpickle.dumps(work), key=f"jaxpop-plan-{run}")
    waiting, finished = map(int, numbers), distributed.as_completed(loop=client.loop)
    running: dict[Future, int] = {}
    window = done = 0
    try:
        while True:
            if done % _RECOUNT_EVERY == 0:
                window = 4 * max(sum(client.nthreads().values()), 16)
            for number in islice(waiting, max(window - len(running), 0)):
                future = client.submit(_do_chunk, number, parcel, sender, key=(f"jaxpop-chunk-{run}", number))
                running[future] = number
                finished.add(future)
            if not running:
                return
            future, done = next(finished), done + 1
            # A chunk that went to the store has nothing to fetch, and asking would cost a round trip.
            yield running.pop(future), {} if work.store and future.status == "finished" else future.result()
    except distributed.KilledWorker:
        raise SolverError(
            f"workers keep dying on one chunk, usually for lack of memory. Give them more. {_AGAIN}"
        ) from None
    except (distributed.CancelledError, CommClosedError, distributed.client.ClosedClientError):
        raise SolverError(f"the cluster has gone, or its tasks were cancelled. {_AGAIN}") from None
    finally:
        for future in (*running, parcel):
            future.release()
