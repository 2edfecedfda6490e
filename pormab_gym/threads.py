"""Spreading kernels over threads."""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba

Item = TypeVar("Item")
Output = TypeVar("Output")

# Handing work to a thread costs about as much as this many arm steps.
_WORTH_A_THREAD = 20_000


def thread_count() -> int:
    """The cores that this process may use, or `NUMBA_NUM_THREADS`."""
    return int(numba.config.NUMBA_NUM_THREADS)


# Kernels release the interpreter lock and run on plain threads. Numba's own thread pools either
# abort after a fork or when two Python threads use them at once.
_inside = threading.local()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), "pormab", lambda: setattr(_inside, "pool", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def over_rows(function: Callable[..., Output], *arrays: Any, work: float) -> list[Output]:
    """Call `function(*arrays)`, or if that pays, on several runs of their rows at once.

    `work` is the whole job's rough size, in arm steps (about 20 ns each).
    """
    count = len(arrays[0])
    parts = int(min(thread_count(), count, work // _WORTH_A_THREAD))
    if parts < 2 or hasattr(_inside, "pool"):
        return [function(*arrays)]
    cuts = itertools.pairwise(count * part // parts for part in range(parts + 1))
    own, *rest = ([array[first:last] for array in arrays] for first, last in cuts)
    others = [_pool().submit(function, *rows) for rows in rest]
    try:
        output = function(*own)
    finally:
        outputs = [other.result() for other in others]
    return [output, *outputs]


def each(function: Callable[[Item], Output], items: Sequence[Item], work: float) -> list[Output]:
    """`[function(item) for item in items]`, on several threads if that pays."""
    parts = over_rows(lambda part: list(map(function, part)), items, work=work)
    return list(itertools.chain.from_iterable(parts))
