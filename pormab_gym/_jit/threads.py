"""Spreading kernels over threads."""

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

# Handing work to a thread costs about as much as this many arm steps.
_WORTH_A_THREAD = 20_000
CALL_WORK = 1e8  # operations in one call of a kernel, which Ctrl-C must wait for


def thread_count() -> int:
    """The cores that this process may use, or `NUMBA_NUM_THREADS`."""
    return int(numba.config.NUMBA_NUM_THREADS)


# Kernels release the interpreter lock and run on plain threads. Numba's own thread pools either
# abort after a fork or when two Python threads use them at once.
_inside = threading.local()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), "pormab", lambda: setattr(_inside, "busy", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def ranges(count: int, size: int) -> list[tuple[int, int]]:
    """Cut `count` items into runs of `size`: each one's first item, and the one past its last."""
    return [(first, min(first + size, count)) for first in range(0, count, size)]


def runs(count: int, work: float) -> list[slice]:
    """Cut `count` items of so much `work` each into runs that a kernel gets through quickly."""
    size = max(int(CALL_WORK / max(work, 1)), 1)
    return [slice(*own) for own in ranges(count, size)] or [slice(0, 0)]


class _Stopped(Exception):
    pass


def check_stop() -> None:
    """Call between kernels. On a pool's thread it ends work that nobody waits for any more."""
    if getattr(_inside, "stop", None):
        raise _Stopped


def _together(tasks: Sequence[Callable[[], Output]]) -> list[Output]:
    """Run the first task here, and the others on the pool. Ctrl-C or an error ends them all."""
    stop: list[bool] = []

    def run(task: Callable[[], Output]) -> Output:
        _inside.stop = stop
        return task()

    others = [_pool().submit(run, task) for task in tasks[1:]]
    try:
        _inside.busy = True
        return [tasks[0](), *(other.result() for other in others)]
    finally:
        stop.append(True)
        _inside.busy = False
        for other in others:
            other.exception()  # waits for it


def _parts(count: int, work: float) -> int:
    alone = getattr(_inside, "busy", False)
    return 1 if alone else int(min(thread_count(), count, work // _WORTH_A_THREAD))


def over_rows(function: Callable[..., Output], *arrays: Any, work: float) -> list[Output]:
    """Call `function(*arrays)`, or if that pays, on several runs of their rows at once.

    `work` is the whole job's rough size, in arm steps (about 20 ns each).
    """
    count = len(arrays[0])
    if (parts := _parts(count, work)) < 2:
        return [function(*arrays)]
    cuts = itertools.pairwise(count * part // parts for part in range(parts + 1))
    rows = ([array[first:last] for array in arrays] for first, last in cuts)
    return _together([functools.partial(function, *own) for own in rows])


def helped(own: Callable[[], None], helper: Callable[[], None], count: int, work: float) -> None:
    """Call `own`, and if that pays, `helper` on other threads. They divide `count` parts."""
    if (parts := _parts(count, work)) < 2:
        own()
    else:
        _together([own, *[helper] * (parts - 1)])


def each(function: Callable[[Item], Output], items: Sequence[Item], work: float) -> list[Output]:
    """`[function(item) for item in items]`. If that pays, threads take the items in turn."""
    if (parts := _parts(len(items), work)) < 2:
        return list(map(function, items))
    waiting, outputs = deque(enumerate(items)), {}

    def take() -> None:
        while True:
            check_stop()
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            outputs[index] = function(item)

    _together([take] * parts)
    return [outputs[index] for index in range(len(items))]
