"""Measuring time without the compiler's share."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from numba.core import event


class _CompileWatch(event.Listener):  # type: ignore[misc]
    """Adds up the time in which any thread compiles a kernel or loads one from the cache."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._since = 0.0, 0, 0.0
        self.tell: Callable[[bool], object] = lambda compiling: None

    def on_start(self, _: object) -> None:
        self._depth += 1
        if self._depth == 1:
            self._since = time.perf_counter()
            self.tell(True)

    def on_end(self, _: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            self.seconds += time.perf_counter() - self._since
            self.tell(False)


_watch, _local = _CompileWatch(), threading.local()
event.register("numba:compiler_lock", _watch)


def clock() -> float:
    """Seconds on a clock that stands still while compiling."""
    return time.perf_counter() - _watch.seconds


def on_compiling(tell: Callable[[bool], object]) -> None:
    """Have `tell` called whenever compiling starts or stops."""
    _watch.tell = tell


@dataclass
class Bill:
    """What a block would have taken had nothing been solved before it."""

    own: float = 0.0
    shared: dict[str, float] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        return self.own + sum(self.shared.values())


@contextlib.contextmanager
def billed() -> Iterator[Bill]:
    outer, bill = getattr(_local, "bill", None), Bill()
    _local.bill, start = bill, clock()
    try:
        yield bill
    finally:
        _local.bill, elapsed = outer, clock() - start
        bill.own += elapsed
        if outer is not None:
            outer.own -= elapsed


def charge(shared: dict[str, float]) -> None:
    """Put shared work on this thread's open bill, if there is one. Each piece counts once."""
    if getattr(_local, "bill", None) is not None:
        _local.bill.shared |= shared
