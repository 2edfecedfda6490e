"""The progress line, which says what a long wait is for on a terminal or in a notebook.

Code that may take long runs inside an `activity`, and may report how far it is with
`report_progress`. Activities nest, and the line describes the innermost one. It appears only once a
wait has lasted a second, and is erased when the outermost activity ends.
"""

import contextlib
import functools
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ParamSpec, TextIO, TypeVar

from .text import means_off

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")

# The description of the activity in which Numba compiles a kernel or loads it from the cache.
COMPILING = "loading kernels, which the first use compiles"

# A shorter wait than this is not worth a line.
_DELAY_SECONDS = 1.0
# The line is redrawn at this interval.
_REDRAW_SECONDS = 0.2
# An activity that starts this soon after the last one ended counts as part of the same wait.
_SAME_WAIT_SECONDS = 0.3


@dataclass(eq=False)
class _Activity:
    description: str
    share_done: float | None = None
    note: str | None = None

    def __str__(self) -> str:
        text = self.description
        if self.share_done is not None:
            text += f" {self.share_done:.0%}"
        if self.note is not None:
            text += f", {self.note}"
        return text


class _ProgressLine:
    """The running activities of this process, and the line that describes them.

    A background thread draws the line, since kernels and the compiler cannot stop to do so.
    """

    def __init__(self) -> None:
        self.activities: list[_Activity] = []
        self.listener: Callable[[float], object] | None = None
        self._lock = threading.RLock()
        self._wait_started = 0.0
        self._wait_ended = -_SAME_WAIT_SECONDS
        self._drawn_width = 0
        self._stream: TextIO | None = None
        self._thread_is_running = False

    def begin(self, activity: _Activity) -> None:
        with self._lock:
            if not self.activities:
                if time.monotonic() - self._wait_ended > _SAME_WAIT_SECONDS:
                    self._wait_started = time.monotonic()
                self._stream = None if self.listener else _progress_stream()
            self.activities.append(activity)
            if self._stream and not self._thread_is_running:
                self._thread_is_running = True
                threading.Thread(target=self._keep_drawing, daemon=True).start()

    def end(self, activity: _Activity) -> None:
        with self._lock:
            if activity in self.activities:
                self.activities.remove(activity)
            if not self.activities:
                self._wait_ended = time.monotonic()
                self._draw("")

    def _keep_drawing(self) -> None:
        while True:
            time.sleep(_REDRAW_SECONDS)
            with self._lock:
                if not self.activities:
                    self._thread_is_running = False
                    return
                seconds = time.monotonic() - self._wait_started
                if seconds > _DELAY_SECONDS:
                    self._draw(f"pormab: {self.activities[-1]} ({seconds:.0f} s)")

    def _draw(self, text: str) -> None:
        """Write `text` over the line. An empty text erases it."""
        if self._stream and (text or self._drawn_width):
            text = text[: shutil.get_terminal_size().columns - 1]
            ending = "" if text else "\r"
            with contextlib.suppress(OSError, ValueError):
                self._stream.write(f"\r{text.ljust(self._drawn_width)}{ending}")
                self._stream.flush()
            self._drawn_width = len(text)


def _progress_stream() -> TextIO | None:
    """Standard error if it is a terminal or a notebook, unless `PORMAB_PROGRESS` decides."""
    stream = sys.stderr
    if setting := os.environ.get("PORMAB_PROGRESS"):
        return None if means_off(setting) else stream
    with contextlib.suppress(AttributeError, ValueError):
        if type(stream).__module__.startswith("ipykernel.") or stream.isatty():
            return stream
    return None


_line = _ProgressLine()
if hasattr(os, "register_at_fork"):
    # A forked child has no drawing thread, and must not inherit a lock that is held.
    os.register_at_fork(after_in_child=_line.__init__)  # type: ignore[misc]


@contextlib.contextmanager
def activity(doing: str) -> Iterator[None]:
    """Show the description `doing` on the progress line while the block runs, if it takes long."""
    running = _Activity(doing)
    try:
        _line.begin(running)
        yield
    finally:
        _line.end(running)


def as_activity(doing: str) -> Callable[[Callable[Arguments, Output]], Callable[Arguments, Output]]:
    """A decorator that makes each call of a function an `activity`."""

    def decorate(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
        @functools.wraps(function)
        def as_activity(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
            with activity(doing):
                return function(*args, **kwargs)

        return as_activity

    return decorate


def report_progress(share: float | None = None, note: str | None = None) -> None:
    """Set the share of the innermost activity that is done, or a note about it, or both."""
    if share is not None:
        share = min(share, 1.0)
    # Another thread may be compiling, and the report is not about that.
    activities = [running for running in _line.activities if running.description != COMPILING]
    if activities and share is not None:
        activities[-1].share_done = share
    if activities and note is not None:
        activities[-1].note = note
    if _line.listener and share is not None:
        _line.listener(share)


@contextlib.contextmanager
def progress_listener(listener: Callable[[float], object]) -> Iterator[None]:
    """Pass each share that is reported to `listener`, and draw no line.

    This is for callers that have a display of their own.
    """
    previous = _line.listener
    _line.listener = listener
    try:
        yield
    finally:
        _line.listener = previous
