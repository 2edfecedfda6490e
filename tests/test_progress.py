"""What a long wait shows, that Ctrl-C ends it, and where a warning points."""

import io
import signal
import threading
import time
import warnings

import pytest

import pormab_gym as pg
from pormab_gym._jit import threads
from pormab_gym._jit.decorators import kernel
from pormab_gym._util import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def wait_for(text, stream):
    for _ in range(3000):
        if text in stream.getvalue():
            return True
        time.sleep(0.01)
    return False


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    monkeypatch.delenv("PORMAB_PROGRESS", raising=False)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.001)


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_a_wait_is_shown_and_then_wiped(kind, monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := kind())
    with progress.activity("outer"), progress.activity("bounding"):
        progress.report_progress(0.37, "about 2 points wide")
        assert wait_for("\rpormab: bounding 37%, about 2 points wide (", stream)
    *_, last, wiped, rest = stream.getvalue().split("\r")
    assert (wiped, rest) == (" " * len(last.rstrip()), "")


def test_compiling_is_shown(monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := Terminal())
    function = kernel(lambda number: number + 1)
    function._cache.disable()
    assert function(1) == 2
    assert "pormab: loading kernels" in stream.getvalue()


@pytest.mark.parametrize(
    ("kind", "setting", "shown"),
    [(io.StringIO, "", 0), (Terminal, "off", 0), (io.StringIO, "on", 1)],
)
def test_a_solve_is_shown_only_where_it_is_wanted(kind, setting, shown, monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := kind())
    monkeypatch.setenv("PORMAB_PROGRESS", setting)
    pg.lagrangian_bound(pg.make_problem(), tol=0, time_limit=0.3)
    assert ("pormab: bounding" in stream.getvalue()) == shown
    assert shown or not stream.getvalue()


def test_an_interruption_ends_the_other_threads_work(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    started, turns = threading.Event(), []

    def work(_):
        if threading.current_thread() is threading.main_thread():
            started.wait(30)
            raise KeyboardInterrupt
        for turn in range(3000):
            started.set()
            threads.check_stop()
            time.sleep(0.01)
            turns.append(turn)

    with pytest.raises(KeyboardInterrupt):
        threads.parallel_map(work, range(5), 1e9)
    assert len(turns) < 3000
    assert threads.parallel_map(abs, [-1, -2, -3], 1e9) == [1, 2, 3]


@pytest.mark.slow
def test_ctrl_c_ends_a_long_bound_without_a_traceback(launch, monkeypatch):
    monkeypatch.setenv("PORMAB_PROGRESS", "on")
    process = launch("pormab", "bound", "PORMAB-v0,states=8", "--tol", 0, "--time-limit", 3000)
    while "points wide" not in (line := process.stderr.readline()):
        assert line
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=120)[1]
    assert process.returncode == 130


def test_a_warning_points_at_each_of_the_users_lines():
    """Python would show the second warning only if it came from another location."""
    arm = pg.make_problem().arms[0]
    with warnings.catch_warnings(record=True, action="default") as caught:
        arm.replace(belief=[0.17, 0.41, 0.41])
        arm.replace(belief=[0.17, 0.41, 0.41])
    assert [warning.filename for warning in caught] == [__file__] * 2
