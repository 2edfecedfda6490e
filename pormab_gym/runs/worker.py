"""A child process that runs one call at a time, so that a crash or a hang costs only that call.

The parent and the child exchange pickles over the child's standard input and output. The parent
may be a Dask worker that has run for weeks, so it opens neither the calls nor their results.
"""

import atexit
import contextlib
import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

from .._util.errors import PormabError, one_line
from .._util.installed import OURS, installed_folders

Report = Callable[[float], object]

_CHILD_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "PORMAB_PROGRESS": "off",
    # On Windows a pipe would get the ANSI code page, in which an agent cannot print most letters.
    "PYTHONIOENCODING": "utf-8:backslashreplace",
}


class Failure(NamedTuple):
    reason: str
    refusal: bool = False  # a `PormabError`: bad input, not a fault


class Call(NamedTuple):
    pickled: bytes  # a function and its arguments; it also gets a function to report progress to
    command: str  # a child serves one command, since code may be edited between two
    threads: int
    time_limit: float | None
    trusted: bool  # whether the process may be used again afterwards


def _forward(stream: IO[bytes], messages: queue.SimpleQueue[Any], then: Callable[[], Any]) -> None:
    with contextlib.suppress(Exception):
        while True:
            messages.put(pickle.load(stream))
    then()


def _send(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _end_group(leader: int) -> None:
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def _leave() -> None:
    _end_group(os.getpid())
    os._exit(1)


class _Child:
    def __init__(self, command: str, threads: int) -> None:
        self.command = command
        limits = {"NUMBA_NUM_THREADS": str(threads), "OMP_NUM_THREADS": str(threads)}
        # With the parent's path, the child finds what was uploaded to a Dask worker.
        places = json.dumps([list(map(str, sys.path)), installed_folders(), OURS])
        self.process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("child.py")), places],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | limits | _CHILD_ENVIRONMENT,
            start_new_session=True,  # so that what an agent starts can be ended with it
        )
        self._working = False
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as stream:
            _forward(stream, self._messages, lambda: self._messages.put(("gone", None)))

    def run(self, call: Call, report: Report | None, wanted: Callable[[], bool]) -> bytes | Failure:
        assert self.process.stdin is not None
        self._working = True
        with contextlib.suppress(OSError, ValueError):  # a dead child says so below
            _send(self.process.stdin, (call.pickled, os.getcwd()))
        spent, last, compiling = 0.0, time.monotonic(), True
        while True:
            try:
                kind, content = self._messages.get(timeout=0.2)
            except queue.Empty:  # a process that the child forked can keep the pipe open
                kind, content = "quiet" if self.process.poll() is None else "gone", None
            now = time.monotonic()
            spent, last = spent + (now - last) * (not compiling), now
            if kind == "done":
                self._working = False
                return bytes(content)
            if kind == "gone":
                self.stop()
                code = self.process.returncode
                how = f"signal {-code}" if code < 0 else f"exit status {code}"
                return Failure(f"its worker process died ({how})")
            if call.time_limit is not None and spent > call.time_limit:
                self.stop()
                return Failure(f"passed its time limit of {call.time_limit:g} s")
            if not wanted():
                self.stop()
                return Failure("it was cancelled")
            if kind == "compiling":
                compiling = content
            elif kind == "progress" and report:
                report(content)

    def stop(self) -> None:
        # The id of a child that ended long ago may be another process's by now.
        if self._working or self.process.returncode is None:
            self._working = False
            _end_group(self.process.pid)
        with contextlib.suppress(OSError, ValueError):
            assert self.process.stdin is not None
            self.process.kill()
            self.process.stdin.close()
        self.process.wait()


_lock = threading.Lock()
_idle: list[_Child] = []
_alive: set[_Child] = set()


def run_in_child(
    call: Call, report: Report | None = None, wanted: Callable[[], bool] = lambda: True
) -> bytes | Failure:
    """The call's pickled result. Starting up and compiling do not count as its time."""
    with _lock:
        for unfit in [
            c for c in _idle if c.command != call.command or c.process.poll() is not None
        ]:
            _idle.remove(unfit)
            _alive.discard(unfit)
            unfit.stop()
        child = _idle.pop() if _idle else _Child(call.command, call.threads)
        _alive.add(child)
    result = child.run(call, report, wanted)
    with _lock:
        if call.trusted and child.process.poll() is None:
            _idle.append(child)
        else:
            child.stop()
            _alive.discard(child)
    return result


@atexit.register
def stop_children() -> None:
    with _lock:
        for child in _alive:
            child.stop()
        _alive.clear()
        _idle.clear()


def serve() -> None:
    """The child's side. It ends when its input closes, so it never outlives its parent."""
    from .._util.stopwatch import on_compiling

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what an agent prints must not get between the messages
    calls: queue.SimpleQueue[tuple[bytes, str]] = queue.SimpleQueue()
    threading.Thread(target=_forward, args=(inbox, calls, _leave), daemon=True).start()
    sending, reported = threading.Lock(), [0.0]

    def send(kind: str, content: object) -> None:
        with sending:
            try:
                _send(outbox, (kind, content))
            except BrokenPipeError:
                _leave()

    def report(share: float) -> None:
        if time.monotonic() - reported[0] > 0.1:
            reported[0] = time.monotonic()
            send("progress", share)

    on_compiling(lambda compiling: send("compiling", compiling))
    while True:
        pickled, folder = calls.get()
        try:
            os.chdir(folder)
            function, arguments = pickle.loads(pickled)
            send("compiling", False)
            result = function(*arguments, report)
        except PormabError as error:
            result = Failure(str(error), refusal=True)
        except BaseException as error:
            result = Failure(one_line(error))
        sys.stdout.flush()
        send("done", pickle.dumps(result))
