"""The decorators that compile hot loops with Numba.

A *kernel* (`kernel`, `bare_kernel`) can be called from Python. It is compiled on first use, is
cached on disk, and releases the interpreter lock. A *part of a kernel* (`leaf`, `routine`) is
compiled only into the kernels that call it. It gets no wrapper for Python, which would take longer
to compile than the part itself, and so runs as plain Python when it is called from Python.

Nothing is compiled with fast-math, since a result must not depend on which SIMD lane or processor
computed it.

Two idioms recur in compiled code. An index is cast with `np.uint64`, which spares Numba's check for
negative indices. And a zero is written as `x - x`, because Numba compiles a function once more for
each literal constant that is passed to it, whereas LLVM still sees that `x - x` is a constant.
"""

import functools
import gc
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from .._util.progress import COMPILING, activity
from .kernel_cache import KernelFiles, cache_root

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Mark a function that Python calls, and that is compiled on first use."""
    return _make_kernel(function)


def bare_kernel(function: Function) -> Function:
    """Mark a `kernel` that allocates nothing, and so needs no reference counts on its arrays."""
    return _make_kernel(function, **_no_reference_counts())


def leaf(function: Function) -> Function:
    """Mark a small part of kernels that allocates nothing, and is inlined into each caller."""
    return _register_part(function, forceinline=True)


def routine(function: Function) -> Function:
    """Mark a part of kernels that allocates nothing, and is too large to be inlined."""
    return _register_part(function)


def _register_part(function: Function, **options: object) -> Function:
    register_jitable(error_model="numpy", **options, **_no_reference_counts())(function)
    # Numba gives its kernels this attribute, by which `_source_digest` recognises compiled code.
    vars(function)["py_func"] = function
    return function


@functools.cache
def _no_reference_counts() -> dict[str, bool]:
    """The option that turns reference counting off, or no option if Numba no longer takes it.

    The option is private to Numba. Without it, kernels give the same results more slowly.
    """
    options = {"_nrt": False}
    try:
        from numba.core.compiler import Flags

        numba.njit(**options)(lambda: 0).targetdescr.options.parse_as_flags(Flags(), options)
    except Exception:
        return {}
    return options


def _make_kernel(function: Function, **options: object) -> Function:
    # Numba notices changes to a kernel's own file, but not to the parts that are compiled into it.
    # The cache folder is therefore named after all of those sources, and cannot go stale.
    root = cache_root()
    folder = root / _source_digest(function.__module__) if root else None
    default_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or default_folder)
    try:
        dispatcher = numba.njit(
            cache=folder is not None,
            nogil=True,
            error_model="numpy",
            no_cfunc_wrapper=True,
            **options,
        )(function)
    finally:
        numba.config.CACHE_DIR = default_folder
    # Numba has no public hook for the next two changes, so each is made only if it still can be.
    if folder and hasattr(getattr(dispatcher, "_cache", None), "_cache_file"):
        dispatcher._cache._cache_file = KernelFiles(folder, function.__qualname__)
    if hasattr(dispatcher, "compile"):
        dispatcher.compile = functools.partial(_compile_with_progress, dispatcher.compile)
    return cast(Function, dispatcher)


def _compile_with_progress(compile_signature: Callable[[Any], Any], signature: Any) -> Any:
    """Compile a kernel, and say so on the progress line.

    The garbage collector is paused meanwhile. The compiler makes many objects and little garbage,
    so collecting would only slow it down.
    """
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with activity(COMPILING):
            return compile_signature(signature)
    finally:
        if was_collecting:
            gc.enable()


@functools.cache
def _source_digest(module_name: str) -> str:
    """A digest of everything that a module's compiled code depends on.

    That is the module's source, its numeric constants, and the digests of this package's modules
    from which it has imported compiled code by name.
    """
    module = sys.modules[module_name]
    # `simd.py` always counts, since its plain functions generate code for other modules.
    files = __file__, Path(__file__).with_name("simd.py"), str(module.__file__)
    digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files))
    names = vars(module)
    constants = [(name, value) for name, value in names.items() if isinstance(value, int | float)]
    digest.update(repr((constants, _no_reference_counts())).encode())
    dependencies = {value.__module__ for value in names.values() if _is_compiled_in(value)}
    for dependency in sorted(dependencies - {module_name}):
        if dependency.startswith("pormab_gym."):
            digest.update(_source_digest(dependency).encode())
    return digest.hexdigest()[:16]


def _is_compiled_in(value: object) -> bool:
    """Whether this is something whose definition becomes part of the kernels that use it."""
    is_kernel_or_part = hasattr(value, "py_func")
    is_intrinsic = hasattr(value, "_defn")
    is_named_tuple = isinstance(value, type) and issubclass(value, tuple)
    return is_kernel_or_part or is_intrinsic or is_named_tuple
