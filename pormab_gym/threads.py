"""Spreading kernels over threads."""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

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


def over_ranges(run: Callable[[int, int], object], count: int, work: float) -> None:
    """Call `run(first, last)` on ranges that cover `range(count)`, at once if that pays.

    `work` is the whole job's rough size, in arm steps (about 20 ns each).
    """
    parts = int(min(thread_count(), count, work // _WORTH_A_THREAD))
    if parts < 2 or hasattr(_inside, "pool"):
        run(0, count)
        return
    cuts = [count * part // parts for part in range(parts + 1)]
    others = [_pool().submit(run, cuts[part], cuts[part + 1]) for part in range(1, parts)]
    try:
        run(cuts[0], cuts[1])
    finally:
        for other in others:
            other.result()


def each(function: Callable[[Item], Output], items: Sequence[Item], work: float) -> list[Output]:
    """`[function(item) for item in items]`, on several threads if that pays."""
    done: dict[int, list[Output]] = {}

    def run(first: int, last: int) -> None:
        done[first] = [function(item) for item in items[first:last]]

    over_ranges(run, len(items), work)
    return [output for first in sorted(done) for output in done[first]]
