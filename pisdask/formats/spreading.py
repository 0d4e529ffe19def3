"""Who does the blocks of a large write: this process's threads, or a cluster that the caller brings."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol, TypeVar

from dask.system import CPU_COUNT

from pisdask.regions import Shape

T = TypeVar("T")
_MOST_THREADS = 8  # each holds a block


class Spread(Protocol):
    """Calls a picklable `chore` with each index of a grid, and gives the values in any order. `what` names them."""

    def __call__(self, chore: Callable[[Shape], T], counts: Shape, what: str, /) -> Iterator[T]: ...


def on_threads(chore: Callable[[Shape], T], counts: Shape, what: str = "", /) -> Iterator[T]:
    """In the grid's order. Readers, codecs and writes all release Python's lock."""
    threads = min(CPU_COUNT, _MOST_THREADS)
    pool, begun = ThreadPoolExecutor(threads), deque[Future[T]]()
    try:
        for index in itertools.product(*map(range, counts)):
            begun.append(pool.submit(chore, index))
            if len(begun) > 2 * threads:
                yield begun.popleft().result()
        yield from (future.result() for future in begun)
    finally:
        pool.shutdown(cancel_futures=True)
