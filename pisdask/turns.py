"""Jobs on threads that take turns: one runs until it has to wait, and only then another.

Python's warning filters belong to the whole process, and the readers' libraries change them, so the jobs of a batch
cannot simply run at once.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_held = threading.local()


@contextmanager
def taking(turn: threading.Lock) -> Iterator[None]:
    with turn:
        _held.turn = turn
        try:
            yield
        finally:
            _held.turn = None


@contextmanager
def waiting() -> Iterator[None]:
    """Let other jobs run, if this thread takes turns with any. What is inside must leave the warning filters alone."""
    if (turn := getattr(_held, "turn", None)) is None:
        yield
        return
    _held.turn = None
    turn.release()
    try:
        yield
    finally:
        turn.acquire()
        _held.turn = turn
