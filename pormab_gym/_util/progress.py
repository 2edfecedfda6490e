"""A line that says what a long wait is for, on a terminal and in a notebook."""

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

COMPILING = "loading kernels, which the first use compiles"
_DELAY, _TICK = 1.0, 0.2  # seconds before a wait is shown, and between two looks
_PAUSE = 0.3  # work that starts within so many seconds of the last belongs to the same wait


@dataclass(eq=False)
class _Activity:
    doing: str
    share: float | None = None
    note: str = ""


class _Line:
    """A thread draws it, since kernels and the compiler cannot."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.activities: list[_Activity] = []
        self.listener: Callable[[float], object] | None = None
        self._started, self._ended, self._drawn = 0.0, -_PAUSE, 0
        self._stream: TextIO | None = None
        self._drawing = False

    def begin(self, own: _Activity) -> None:
        with self.lock:
            if not self.activities:
                if time.monotonic() - self._ended > _PAUSE:
                    self._started = time.monotonic()
                self._stream = None if self.listener else _watched_stream()
            self.activities.append(own)
            if self._stream and not self._drawing:
                self._drawing = True
                threading.Thread(target=self._keep_drawing, daemon=True).start()

    def end(self, own: _Activity) -> None:
        with self.lock:
            if own in self.activities:
                self.activities.remove(own)
            if not self.activities:
                self._ended = time.monotonic()
                self._draw("")

    def _keep_drawing(self) -> None:
        while True:
            time.sleep(_TICK)
            with self.lock:
                if not self.activities:
                    self._drawing = False
                    return
                if (seconds := time.monotonic() - self._started) > _DELAY:
                    own = self.activities[-1]
                    share = "" if own.share is None else f" {own.share:.0%}"
                    self._draw(f"pormab: {own.doing}{share}{own.note} ({seconds:.0f} s)")

    def _draw(self, text: str) -> None:
        if self._stream and (text or self._drawn):
            text = text[: shutil.get_terminal_size().columns - 1]
            with contextlib.suppress(OSError, ValueError):
                self._stream.write(f"\r{text:{self._drawn}}" + ("" if text else "\r"))
                self._stream.flush()
            self._drawn = len(text)


def _watched_stream() -> TextIO | None:
    """Standard error, if someone is looking at it or `PORMAB_PROGRESS` says so."""
    wish, stream = os.environ.get("PORMAB_PROGRESS"), sys.stderr
    if wish:
        return None if means_off(wish) else stream
    with contextlib.suppress(AttributeError, ValueError):
        if type(stream).__module__.startswith("ipykernel.") or stream.isatty():
            return stream
    return None


_line = _Line()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_line.__init__)  # type: ignore[misc]


@contextlib.contextmanager
def activity(doing: str) -> Iterator[None]:
    own = _Activity(doing)
    try:
        _line.begin(own)
        yield
    finally:
        _line.end(own)


def shown(doing: str) -> Callable[[Callable[Arguments, Output]], Callable[Arguments, Output]]:
    """Make each call of a function an `activity`."""

    def decorate(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
        @functools.wraps(function)
        def watched(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
            with activity(doing):
                return function(*args, **kwargs)

        return watched

    return decorate


def show(share: float | None = None, note: str | None = None) -> None:
    """Say how far the innermost activity is."""
    for own in [one for one in _line.activities if one.doing != COMPILING][-1:]:
        own.share = own.share if share is None else min(share, 1.0)
        own.note = own.note if note is None else f", {note}"
    if _line.listener and share is not None:
        _line.listener(min(share, 1.0))


@contextlib.contextmanager
def told_to(listener: Callable[[float], object]) -> Iterator[None]:
    """For callers with a display of their own: nothing is drawn, and they get the shares."""
    before, _line.listener = _line.listener, listener
    try:
        yield
    finally:
        _line.listener = before
