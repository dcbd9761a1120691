"""Fast, differentiable simulation and analysis of age- and size-structured populations."""

import gc
import inspect
import os
from collections.abc import Iterator
from contextlib import contextmanager

import lazy_loader

from jaxpop.numerics.collector import collector_paused

_WITHOUT_PROGRESS = ("load", "rate", "sweep")  # two that solve nothing, and one with a bar of its own


@contextmanager
def _importing() -> Iterator[None]:
    with collector_paused():
        yield
        if not gc.get_freeze_count():  # these two count all objects as old, and so spare the collection that is due
            gc.freeze()
            gc.unfreeze()


with _importing():
    import jax

    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)

    from jaxpop.progress import with_progress

# The public names are in `__init__.pyi`. Each is imported when it is first used, since a job needs few of them.
_find, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'jaxpop' has no attribute '{name}'")
    with _importing():
        found = _find(name)
    globals()[name] = with_progress(found) if inspect.isfunction(found) and name not in _WITHOUT_PROGRESS else found
    return globals()[name]
