"""How hot loops are compiled, cached on disk and spread over threads."""

import functools
import hashlib
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from .kernel_files import KernelFiles

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Output = TypeVar("Output")

# Handing work to a thread costs about as much as this many arm steps.
_WORTH_A_THREAD = 20_000


def kernel(function: Function) -> Function:
    """Compile `function` on first use."""
    return _compile(function)


def leaf(function: Function) -> Function:
    """Compile a function that allocates nothing, so needs no reference counts on its arrays."""
    return _compile(function, forceinline=True, **_without_counts())


def routine(function: Function) -> Function:
    """Compile a `leaf` that is too large to be copied into each caller."""
    return _compile(function, **_without_counts())


@functools.cache
def _without_counts() -> dict[str, bool]:
    """Numba's private option for that, if it still takes it. It changes only the speed."""
    options = {"_nrt": False}
    try:
        from numba.core.compiler import Flags

        numba.njit(**options)(lambda: 0).targetdescr.options.parse_as_flags(Flags(), options)
    except Exception:
        return {}
    return options


def _compile(function: Function, **options: object) -> Function:
    # Numba notices changes to a kernel's own file only, not to the kernels compiled into it.
    # A cache folder named after all of those sources cannot go stale.
    root, before = _cache_root(), numba.config.CACHE_DIR
    folder = root and root / _source_stamp(function.__module__)
    numba.config.CACHE_DIR = str(folder or before)
    try:
        # No fast-math: a result must not depend on which SIMD lane or processor computed it.
        compiler = numba.njit(cache=root is not None, nogil=True, error_model="numpy", **options)
        dispatcher = compiler(function)
    finally:
        numba.config.CACHE_DIR = before
    if folder and hasattr(getattr(dispatcher, "_cache", None), "_cache_file"):
        dispatcher._cache._cache_file = KernelFiles(folder, function.__qualname__)
    return cast(Function, dispatcher)


@functools.cache
def _source_stamp(module_name: str) -> str:
    """A digest of a module's source and constants, and of the modules whose kernels it imports."""
    module = sys.modules[module_name]
    used = {
        value.__module__
        for value in vars(module).values()
        if hasattr(value, "py_func") or (isinstance(value, type) and issubclass(value, tuple))
    }
    digest = hashlib.sha256(Path(__file__).read_bytes() + Path(str(module.__file__)).read_bytes())
    constants = [pair for pair in vars(module).items() if isinstance(pair[1], int | float)]
    digest.update(repr((constants, _without_counts())).encode())
    for name in sorted(used - {module_name}):
        if name.startswith("pormab_gym."):
            digest.update(_source_stamp(name).encode())
    return digest.hexdigest()[:16]


@functools.cache
def _cache_root() -> Path | None:
    """The first folder that can be written; without one, each process compiles afresh."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for parent in (numba.config.CACHE_DIR, Path(__file__).parent / "__pycache__", home):
        if parent:
            root = Path(parent) / "pormab-gym"
            try:
                root.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=root).close()
            except OSError:
                continue
            return root
    return None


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


_watch = _CompileWatch()
event.register("numba:compiler_lock", _watch)


def clock() -> float:
    """Seconds on a clock that stands still while compiling."""
    return time.perf_counter() - _watch.seconds


def on_compiling(tell: Callable[[bool], object]) -> None:
    """Have `tell` called whenever compiling starts or stops."""
    _watch.tell = tell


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
