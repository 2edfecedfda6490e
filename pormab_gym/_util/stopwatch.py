"""Timing that does not depend on what happens to be compiled or cached already.

The time that an agent is reported to take should be the same whether it runs first or last. So
`clock` leaves out the time in which kernels compile, and a `TimeAccount` includes the time that a
cached solve took when it was first computed.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from numba.core import event


class _CompileTimer(event.Listener):  # type: ignore[misc]
    """Adds up the time in which any thread compiles a kernel or loads one from the cache."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.callback: Callable[[bool], object] = lambda compiling: None
        self._depth = 0  # Compiling a kernel also compiles the kernels that it calls.
        self._started = 0.0

    def on_start(self, _: object) -> None:
        self._depth += 1
        if self._depth == 1:
            self._started = time.perf_counter()
            self.callback(True)

    def on_end(self, _: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            self.seconds += time.perf_counter() - self._started
            self.callback(False)


_compile_timer = _CompileTimer()
event.register("numba:compiler_lock", _compile_timer)


def clock() -> float:
    """The seconds on a clock that stands still while kernels compile."""
    return time.perf_counter() - _compile_timer.seconds


def on_compiling(tell: Callable[[bool], object]) -> None:
    """Call `tell(True)` whenever compiling starts, and `tell(False)` whenever it stops."""
    _compile_timer.callback = tell


@dataclass
class TimeAccount:
    """The time that a block of code would have taken if no solve had been cached.

    Attributes:
        direct_seconds: The seconds spent in the block, without those of the accounts opened inside
        it. cached_seconds: The seconds of each cached solve that the block used, by the solve's
        key.
    """

    direct_seconds: float = 0.0
    cached_seconds: dict[str, float] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        return self.direct_seconds + sum(self.cached_seconds.values())


class _ThreadState(threading.local):
    account: TimeAccount | None = None  # This is the innermost account that is open.


_thread = _ThreadState()


@contextlib.contextmanager
def time_account() -> Iterator[TimeAccount]:
    """Time the block. The account is complete once the block has ended."""
    outer = _thread.account
    account = _thread.account = TimeAccount()
    started = clock()
    try:
        yield account
    finally:
        elapsed = clock() - started
        _thread.account = outer
        account.direct_seconds += elapsed
        if outer is not None:
            outer.direct_seconds -= elapsed


def add_cached_time(shared: dict[str, float]) -> None:
    """Add the seconds of cached solves to this thread's open account. Each key counts once."""
    if _thread.account is not None:
        _thread.account.cached_seconds |= shared
