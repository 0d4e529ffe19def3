"""What pisdask raises and warns with."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

subject = ContextVar("subject", default="")  # starts each warning, where several jobs run at once
_told = ContextVar[tuple[list[str] | None, bool]]("told", default=(None, False))


class InputError(ValueError):
    """Bad input or usage, found before any work. The command exits with 2."""


class RunError(RuntimeError):
    """A run that started and failed; its finished tiles are kept. The command exits with 1."""


class PisdaskWarning(UserWarning):
    """Something in the input was repaired, assumed or looks wrong."""


@contextmanager
def gathered(held_back: bool = False) -> Iterator[list[str]]:
    """A list of the warnings that this thread gives meanwhile. They are still given, unless they are `held_back`."""
    token = _told.set((told := list[str](), held_back))
    try:
        yield told
    finally:
        _told.reset(token)


def warn(message: str) -> None:
    told, held_back = _told.get()
    if told is not None:
        told.append(message)
    if not held_back:
        warnings.warn(subject.get() + message, PisdaskWarning, stacklevel=2)


def reason(error: BaseException) -> str:
    """Another library's exception as part of a one-line message."""
    return " ".join(str(error).split()) or type(error).__name__
