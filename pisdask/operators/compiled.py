"""How kernels are compiled: one signature each, without the GIL, cached on disk where that is possible."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # float32; NumPy's annotations lose that in arithmetic, and the kernels check it
Steps = NDArray[np.int64]  # the distance between neighbours along each axis of a flattened array
P = ParamSpec("P")
F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums is left out, so that a pixel's value does not depend on its place in a vector.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"nnan", "ninf", "nsz", "contract"}}


def kernel(signature: str) -> Callable[[Callable[P, None]], Callable[P, None]]:
    """Compile on first use. Two processes that cache different signatures of a function can corrupt its cache."""

    def decorate(function: Callable[P, None]) -> Callable[P, None]:
        @cache
        def compiled() -> Any:
            try:
                return numba.njit(f"void({signature})", cache=True, **_OPTIONS)(function)
            except (RuntimeError, OSError):  # no folder to cache in
                return numba.njit(f"void({signature})", **_OPTIONS)(function)

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> None:
            compiled()(*args, **kwargs)

        return call

    return decorate


def part(function: F) -> F:
    """A piece of a kernel. It must be in its kernel's file, or the disk cache would miss changes to it."""
    return cast(F, numba.njit(**_OPTIONS)(function))
