"""The program of a worker process: it plays the tapes that it is sent, until its input is closed.

It is run as a script, and imports no JAX, so that it starts in a tenth of a second.
"""

import os
import pickle
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

_TAPES_KEPT = 64


def serve() -> None:
    """A request is a tape's key, the tape or None, a share and the precision. A key that is not known gets None."""
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that nothing that is printed can spoil an answer
    sys.path[:], modules = pickle.load(requests)
    sys.modules["jaxpop"] = package = ModuleType("jaxpop")  # its own first file would import JAX
    package.__path__ = [str(Path(__file__).parents[2])]
    from jaxpop.numerics.interpreter import playing
    from jaxpop.numerics.precision import InWorker

    for name in modules:
        import_module(name)
    playing.keep_freed_memory()
    pickle.dump(True, answers)
    answers.flush()
    players: dict[int, playing.Player] = {}
    while requests.peek(1):  # type: ignore[union-attr]
        key, tape, share, InWorker.is_double = pickle.load(requests)
        if tape is not None:
            players = dict(list(players.items())[-_TAPES_KEPT:]) | {key: playing.player(tape)}
        pickle.dump(share.done_by(players[key]) if key in players else None, answers, protocol=5)
        answers.flush()


if __name__ == "__main__":
    serve()
