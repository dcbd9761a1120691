"""Processes for the tests of sweeps to interrupt and kill."""

import asyncio
import itertools
import multiprocessing
import os
import signal
import sys
from contextlib import contextmanager

import jax

from jaxpop.cli import main
from jaxpop.numerics import threads


def two_cores():
    """With many, every chunk of a small sweep would be under way before it could be interrupted."""
    return 2


@contextmanager
def process(study, function, *args):
    """A fresh process with no JAX backend yet. A fork server saves each the seconds that importing takes."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jaxpop.cli", "distributed", "pytest", "xarray", "zarr"])
    child = context.Process(target=in_child, args=(study.path.parent / "children", function, *args))
    child.start()
    try:
        yield child
    finally:
        child.kill()
        child.join()


def in_child(cache, function, *args):
    os.environ["XDG_CACHE_HOME"] = str(cache)
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
    threads.cores = two_cores
    sys.exit(function(*args))


def exit_code(study, function, *args):
    with process(study, function, *args) as child:
        child.join(900)
        return child.exitcode


def at_file_operation(moment, folder, act):
    """Moments are counted in operations that change a folder, so that they do not depend on the machine's speed."""
    count = itertools.count(1)

    def watch(event, args):
        changes = event in ("os.rename", "os.remove") or (event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR))
        if changes and str(args[0]).startswith(str(folder)) and next(count) == moment:
            act()

    sys.addaudithook(watch)


def run_until(signal_number, moment, folder, command):
    at_file_operation(moment, folder, lambda: os.kill(os.getpid(), signal_number))
    return main(command)


def run_on_four_devices(command):
    jax.config.update("jax_num_cpu_devices", 4)
    spread, put = set(), jax.device_put
    jax.device_put = lambda values, where: (spread.add(len(where.device_set)), put(values, where))[1]
    assert main(command) == 0 and spread == {4}


def work(address, folder):
    """The first worker to come this far dies, with a chunk half written."""
    from distributed import Worker

    def die_if_first():
        try:
            (folder / "died").mkdir()
        except FileExistsError:
            return
        os.kill(os.getpid(), signal.SIGKILL)

    async def serve():
        local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        async with Worker(address, nthreads=1, memory_limit=0, local_directory=folder / "dask", **local) as worker:
            await worker.finished()

    at_file_operation(19, folder / "sweep.zarr", die_if_first)
    asyncio.run(serve())
