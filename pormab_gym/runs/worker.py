"""A child process that runs one call at a time, so that a crash or a hang costs only that call.

The parent and the child exchange pickles over the child's standard input and output. The parent
may be a Dask worker that has run for weeks, so it unpickles neither calls nor their results.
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
from typing import IO, Any, NamedTuple

from .._util.errors import PormabError, describe_error
from .._util.stopwatch import on_compiling
from .sources import remove_outdated_pycs, watch_process

Report = Callable[[float], object]

_CHILD_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "PORMAB_PROGRESS": "off",
    # On Windows a pipe would get the ANSI code page, in which an agent cannot print most letters.
    "PYTHONIOENCODING": "utf-8:backslashreplace",
}

# With the parent's import path, the child also finds what was uploaded to a Dask worker.
_CHILD_PROGRAM = f"""
import json, sys
sys.path[:], started = json.loads(sys.argv.pop())
from {__name__} import serve
serve(started)
"""


class Failure(NamedTuple):
    reason: str
    refusal: bool = False  # True for a `PormabError`, which means bad input and not a fault.


class Call(NamedTuple):
    pickled: bytes  # It holds a function and its arguments, to which the child adds a `Report`.
    command: str  # A child serves only one command, since code may be edited between two.
    threads: int
    time_limit: float | None
    reuse_process: bool


def _forward(stream: IO[bytes], messages: queue.SimpleQueue[Any], then: Callable[[], Any]) -> None:
    """Put each message from `stream` on the queue, and call `then` when the stream ends."""
    with contextlib.suppress(Exception):
        while True:
            messages.put(pickle.load(stream))
    then()


def _send(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _kill_process_group(leader: int) -> None:
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def _exit_with_descendants() -> None:
    _kill_process_group(os.getpid())
    os._exit(1)


class _Child:
    def __init__(self, command: str, threads: int) -> None:
        self.command = command
        limits = {"NUMBA_NUM_THREADS": str(threads), "OMP_NUM_THREADS": str(threads)}
        remove_outdated_pycs(__name__)
        arguments = json.dumps([list(map(str, sys.path)), time.time()])
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD_PROGRAM, arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | limits | _CHILD_ENVIRONMENT,
            start_new_session=True,  # Whatever an agent starts can then be killed with it.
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
        with contextlib.suppress(OSError, ValueError):  # A dead child is noticed below.
            _send(self.process.stdin, (call.pickled, os.getcwd()))
        seconds = 0.0
        last_check = time.monotonic()
        clock_stopped = True
        while True:
            try:
                kind, content = self._messages.get(timeout=0.2)
            except queue.Empty:  # A process that the child forked can keep the pipe open.
                kind = "quiet" if self.process.poll() is None else "gone"
            now = time.monotonic()
            if not clock_stopped:
                seconds += now - last_check
            last_check = now
            if kind == "done":
                self._working = False
                return bytes(content)
            if kind == "gone":
                self.stop()
                code = self.process.returncode
                how = f"signal {-code}" if code < 0 else f"exit status {code}"
                return Failure(f"its worker process died ({how})")
            if call.time_limit is not None and seconds > call.time_limit:
                self.stop()
                return Failure(f"passed its time limit of {call.time_limit:g} s")
            if not wanted():
                self.stop()
                return Failure("it was cancelled")
            if kind == "compiling":
                clock_stopped = content
            elif kind == "progress" and report:
                report(content)

    def stop(self) -> None:
        # The ID of a child that ended long ago may belong to another process by now.
        if self._working or self.process.returncode is None:
            self._working = False
            _kill_process_group(self.process.pid)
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
    """Return the call's pickled result. Starting and compiling do not count towards its limit."""
    with _lock:
        for child in list(_idle):
            if child.command != call.command or child.process.poll() is not None:
                _idle.remove(child)
                _alive.discard(child)
                child.stop()
        child = _idle.pop() if _idle else _Child(call.command, call.threads)
        _alive.add(child)
    result = child.run(call, report, wanted)
    with _lock:
        if call.reuse_process and child.process.poll() is None:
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


def serve(started: float) -> None:
    """Run calls in the child. It ends when its input closes, so it never outlives its parent."""
    watch_process(started)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What an agent prints must not get between the messages.
    calls: queue.SimpleQueue[tuple[bytes, str]] = queue.SimpleQueue()
    threading.Thread(
        target=_forward, args=(inbox, calls, _exit_with_descendants), daemon=True
    ).start()
    sending = threading.Lock()
    last_report = 0.0

    def send(kind: str, content: object) -> None:
        with sending:
            try:
                _send(outbox, (kind, content))
            except BrokenPipeError:
                _exit_with_descendants()

    def report(share: float) -> None:
        nonlocal last_report
        if time.monotonic() - last_report > 0.1:
            last_report = time.monotonic()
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
            result = Failure(describe_error(error))
        sys.stdout.flush()
        send("done", pickle.dumps(result))
