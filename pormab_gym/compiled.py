"""How hot loops are compiled, and cached on disk."""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from .kernel_files import KernelFiles

Function = TypeVar("Function", bound=Callable[..., Any])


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
