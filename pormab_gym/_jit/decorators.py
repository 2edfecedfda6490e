"""How hot loops are compiled, and cached on disk."""

import functools
import gc
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from .._util.disk import probe_folder
from .._util.progress import COMPILING, activity
from .kernel_cache import KernelFiles

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use."""
    return _compile(function)


def bare_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, so needs no reference counts on its arrays."""
    return _compile(function, **_without_counts())


def leaf(function: Function) -> Function:
    """A part of kernels that allocates nothing, and is copied into each caller.

    It gets no wrapper for Python, which would take longer to compile than it does. Called from
    Python, it runs as plain Python.
    """
    return _register(function, forceinline=True)


def routine(function: Function) -> Function:
    """A `leaf` that is too large to be copied into each caller."""
    return _register(function)


def _register(function: Function, **options: object) -> Function:
    register_jitable(error_model="numpy", **options, **_without_counts())(function)
    vars(function)["py_func"] = function  # as a kernel has, for `_source_stamp`
    return function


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
        compiler = numba.njit(
            cache=root is not None,
            nogil=True,
            error_model="numpy",
            no_cfunc_wrapper=True,
            **options,
        )
        dispatcher = compiler(function)
    finally:
        numba.config.CACHE_DIR = before
    if folder and hasattr(getattr(dispatcher, "_cache", None), "_cache_file"):
        dispatcher._cache._cache_file = KernelFiles(folder, function.__qualname__)
    if hasattr(dispatcher, "compile"):
        dispatcher.compile = functools.partial(_with_room, dispatcher.compile)
    return cast(Function, dispatcher)


def _with_room(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """Spare the compiler two costs, which are a third of its time.

    It makes many objects and little garbage. And CPython maps and unmaps a block of memory for each
    call that crosses the end of one, while after this large frame there is room for all the rest.
    """
    collecting = gc.isenabled()
    gc.disable()
    try:
        with activity(COMPILING):
            return compile_for(signature)
    finally:
        if collecting:
            gc.enable()


_with_room.__code__ = _with_room.__code__.replace(co_stacksize=2**17)


@functools.cache
def _source_stamp(module_name: str) -> str:
    """A digest of a module's source and constants, and of the modules whose kernels it imports."""
    module = sys.modules[module_name]
    used = {
        value.__module__
        for value in vars(module).values()
        if hasattr(value, "py_func")
        or hasattr(value, "_defn")
        or (isinstance(value, type) and issubclass(value, tuple))
    }
    # The plain functions of `simd` write code for other modules' intrinsics.
    files = __file__, Path(__file__).with_name("simd.py"), str(module.__file__)
    digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files))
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
    for parent in (numba.config.CACHE_DIR, Path(__file__).parents[1] / "__pycache__", home):
        if parent:
            root = Path(parent) / "pormab-gym"
            try:
                probe_folder(root)
            except OSError:
                continue
            return root
    return None
