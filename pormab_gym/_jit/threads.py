"""Running kernels on several threads, and keeping each call short enough for Ctrl-C.

Kernels release the interpreter lock, so plain Python threads run them in parallel. Numba's own
thread pools are not used, since each of them aborts either after a fork or when two Python threads
use it at once.

The calling thread always does a share of the work. Parallel calls do not nest: one that is made
inside another runs on the thread that made it.
"""

import functools
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba

Item = TypeVar("Item")
Output = TypeVar("Output")

# Handing work to a thread costs about as much time as this many arm steps, of about 20 ns each.
_MIN_WORK_PER_THREAD = 20_000
# Ctrl-C must wait for a running kernel, so one call should do at most this many operations, of
# about a nanosecond each.
CALL_WORK = 1e8


def thread_count() -> int:
    """The number of cores that this process may use, or `NUMBA_NUM_THREADS` if that is set."""
    return int(numba.config.NUMBA_NUM_THREADS)


def chunks(count: int, size: int) -> list[tuple[int, int]]:
    """Cut `range(count)` into chunks of at most `size`, and return each one's start and stop."""
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def kernel_slices(count: int, work: float) -> list[slice]:
    """Cut `count` items of `work` operations each into slices that fit one call of a kernel.

    There is always at least one slice, which is empty if there are no items.
    """
    size = max(int(CALL_WORK / max(work, 1)), 1)
    return [slice(start, stop) for start, stop in chunks(count, size)] or [slice(0, 0)]


def over_rows(function: Callable[..., Output], *arrays: Any, work: float) -> list[Output]:
    """Call `function(*arrays)`, with the arrays' rows divided evenly among threads if that pays.

    Args:
        function: It is called once by each thread, with that thread's slice of each array.
        arrays: Sequences of equal length.
        work: The rough size of the whole job, in arm steps of about 20 ns each.

    Returns:
        The output of each call, in the order of the rows.
    """
    n_rows = len(arrays[0])
    n_threads = _useful_threads(n_rows, work)
    if n_threads < 2:
        return [function(*arrays)]
    boundaries = [n_rows * thread // n_threads for thread in range(n_threads + 1)]
    tasks = [
        functools.partial(function, *(array[start:stop] for array in arrays))
        for start, stop in itertools.pairwise(boundaries)
    ]
    return _run_in_parallel(tasks)


def parallel_map(
    function: Callable[[Item], Output], items: Sequence[Item], work: float
) -> list[Output]:
    """Return `[function(item) for item in items]`. If that pays, threads take the items in turn.

    `work` is the size of the whole job, as in `over_rows`.
    """
    n_threads = _useful_threads(len(items), work)
    if n_threads < 2:
        return list(map(function, items))
    waiting = deque(enumerate(items))
    outputs = {}

    def take_items() -> None:
        while True:
            check_stop()
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            outputs[index] = function(item)

    _run_in_parallel([take_items] * n_threads)
    return [outputs[index] for index in range(len(items))]


def with_helpers(
    leader: Callable[[], None], helper: Callable[[], None], n_parts: int, work: float
) -> None:
    """Call `leader` on this thread and, if that pays, `helper` on the others.

    The functions must divide the `n_parts` parts of the job among themselves.
    """
    n_threads = _useful_threads(n_parts, work)
    if n_threads < 2:
        leader()
    else:
        _run_in_parallel([leader, *[helper] * (n_threads - 1)])


def check_stop() -> None:
    """End this pool thread's task if nobody waits for it any more. Call it between kernels."""
    cancellation = _thread.cancellation
    if cancellation is not None and cancellation.is_set:
        raise _Cancelled


class _Cancelled(Exception):
    """Raised in a pool thread whose caller has been interrupted, or has met an error."""


class _Flag:
    """What is needed of `threading.Event` here. It is quicker to make, since nobody waits on it."""

    is_set = False


class _ThreadState(threading.local):
    in_parallel_call = False
    cancellation: _Flag | None = None  # Only the threads of the pool have one.


_thread = _ThreadState()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="pormab")


if hasattr(os, "register_at_fork"):
    # A forked child has none of the pool's threads, so it must make a new pool.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _useful_threads(n_items: int, work: float) -> int:
    if _thread.in_parallel_call:
        return 1
    return int(min(thread_count(), n_items, work // _MIN_WORK_PER_THREAD))


def _run_in_parallel(tasks: Sequence[Callable[[], Output]]) -> list[Output]:
    """Run the first task on this thread and the others on the pool, and wait for them all.

    After Ctrl-C or an error, the remaining tasks end at their next `check_stop`.
    """
    cancellation = _Flag()

    def run_on_pool(task: Callable[[], Output]) -> Output:
        _thread.in_parallel_call = True
        _thread.cancellation = cancellation
        return task()

    first_task, *other_tasks = tasks
    futures = [_pool().submit(run_on_pool, task) for task in other_tasks]
    try:
        _thread.in_parallel_call = True
        return [first_task(), *(future.result() for future in futures)]
    finally:
        cancellation.is_set = True
        _thread.in_parallel_call = False
        for future in futures:
            future.exception()  # This waits for the task without raising its error.
