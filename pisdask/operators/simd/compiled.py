"""How kernels are compiled: one signature each, without the GIL, cached on disk where that is possible."""

from collections.abc import Callable
from functools import cache, wraps
from hashlib import blake2b
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core.registry import cpu_target
from numpy.typing import ArrayLike, DTypeLike, NDArray

Steps = NDArray[np.int64]  # the distance between neighbours along each axis of a flattened array
P = ParamSpec("P")
F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums is left out, so that a pixel's value does not depend on its place in a vector.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"nnan", "ninf", "nsz", "contract"}}
# A part is inlined and allocates nothing, so it needs neither reference counts nor wrappers.
_PART = _OPTIONS | {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_kernels: list[Callable[[], Any]] = []


@cache
def _edition() -> str:
    """Names the cached kernels. Numba watches only a kernel's own file, and would miss changes to its parts.

    It also numbers the files of different processors without a lock, so that one node could load another's code.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    target = numba.__version__, cpu_target.target_context.codegen().magic_tuple()
    return blake2b(sources + repr(target).encode(), digest_size=6).hexdigest()


def kernel(signature: str, finite: bool = True) -> Callable[[Callable[P, None]], Callable[P, None]]:
    """Compile on first use. Two processes that cache different signatures of a function can corrupt its cache.

    Unless its numbers are all `finite`, it computes exactly as it is written.
    """
    options = _OPTIONS if finite else _OPTIONS | {"fastmath": False}

    def decorate(function: Callable[P, None]) -> Callable[P, None]:
        @cache
        def compiled() -> Any:
            function.__qualname__ = f"{function.__name__}_{_edition()}"
            try:
                return numba.njit(f"void({signature})", cache=True, **options)(function)
            except (RuntimeError, OSError):  # no folder to cache in
                return numba.njit(f"void({signature})", **options)(function)

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> None:
            compiled()(*args, **kwargs)

        _kernels.append(compiled)
        return call

    return decorate


def packed(array: ArrayLike, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Contiguous and writable, as a signature asks even of what is only read. It is copied only if need be."""
    return np.require(array, dtype, ("C", "W"))


def load_all() -> None:
    """Compile the kernels of every imported module now, or read them from the cache."""
    for compiled in _kernels:
        compiled()


def part(function: F) -> F:
    """A piece of a kernel, from `operators/`."""
    return cast(F, numba.njit(**_PART)(function))
