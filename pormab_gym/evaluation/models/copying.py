"""Copying an env with its wrappers, so that scoring leaves the user's env as it was.

A copy shares the classes and functions of the original, and with them the objects that their
closures and globals refer to. Code that refers to the env itself would read the original, which
does not move. A lambda or nested function that does so is therefore copied too. A class or a
top-level function cannot be, so it is reported.
"""

import contextlib
import io
import pickle
import sys
import weakref
from types import FunctionType, ModuleType
from typing import Any, Generic, TypeVar

import cloudpickle
import gymnasium as gym

from ..._util.errors import PormabError
from ..._util.installed import OURS, is_installed
from ...envs.observations import Env, layers_of
from ...model.problem import Problem
from .wrapper_stack import RECORDERS, library_name

T = TypeVar("T")

# Instances from these modules only hold other objects, so a search for references enters them.
_CONTAINER_MODULES = ("builtins", "abc", "collections", "functools", "types")


def _is_library(module_name: str | None) -> bool:
    package = (module_name or "").partition(".")[0]
    if package in OURS or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None)
    return package != "__main__" and file is not None and is_installed(file)


def _is_local_function(code: object) -> bool:
    return isinstance(code, FunctionType) and "<" in code.__qualname__


def references_of(code: object) -> dict[int, Any]:
    """Return by ID the objects that cloudpickle would send with a function, class or model.

    The search does not enter envs or the objects of installed libraries, and it ends at an object
    that cannot be pickled.
    """
    references: dict[int, Any] = {}

    class Search(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, value: object) -> int | None:
            references[id(value)] = value
            module = type(value).__module__
            is_opaque = module not in _CONTAINER_MODULES and _is_library(module)
            return 0 if is_opaque or isinstance(value, gym.Env) else None

    with contextlib.suppress(Exception), contextlib.ExitStack() as undo:
        # Unless it is told otherwise, cloudpickle sends only the name of importable code.
        name = getattr(code, "__module__", "")
        if not _is_library(name) and name not in cloudpickle.list_registry_pickle_by_value():
            with contextlib.suppress(KeyError):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        Search(io.BytesIO()).dump(code)
    return references


def refers_to(references: dict[int, Any], env: Env) -> bool:
    return any(id(layer) in references for layer in layers_of(env))


def shared_objects(env: Env) -> tuple[dict[int, Any], list[str]]:
    """Return by ID what the copies of `env` share, and the layers whose copies refer to `env`."""
    shared: dict[int, Any] = {}
    tied_layers = []
    for layer in layers_of(env):
        functions = [value for value in vars(layer).values() if isinstance(value, FunctionType)]
        for code in [type(layer), *functions]:
            references = {id(code): code} if _is_library(code.__module__) else references_of(code)
            if not refers_to(references, env):
                shared |= references
            elif not _is_local_function(code):
                tied_layers.append(type(layer).__name__)
    return shared, tied_layers


def check_copyable(env: Env) -> None:
    """Refuse an env that cannot be copied, naming the innermost layer at fault."""
    shared, _ = shared_objects(env)
    for layer in reversed(layers_of(env)):
        try:
            Snapshot(layer, shared)
        except Exception as error:
            raise PormabError(
                f"{type(layer).__name__} cannot be copied ({error}), and each episode needs a "
                "copy; pass an env without it"
            ) from error


class Snapshot(Generic[T]):
    """An object as it is now, from which copies are made several times as fast as by `deepcopy`."""

    def __init__(self, original: T, shared: dict[int, Any]) -> None:
        buffer = io.BytesIO()
        pickler = _Pickler(buffer, shared)
        pickler.dump(original)
        self.pickled = buffer.getvalue()
        self._not_copied = pickler.not_copied

    def copy(self) -> T:
        copy: T = _Unpickler(self.pickled, self._not_copied).load()
        return copy


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, buffer: io.BytesIO, shared: dict[int, Any]) -> None:
        super().__init__(buffer)
        self._shared = shared
        self.not_copied: list[object] = []

    def persistent_id(self, value: object) -> int | None:
        is_constant = isinstance(value, (type, FunctionType, ModuleType, weakref.ref, Problem))
        is_shared = id(value) in self._shared and not isinstance(value, gym.Space)
        if is_shared or (is_constant and not _is_local_function(value)):
            self.not_copied.append(value)
            return len(self.not_copied) - 1
        return None

    def reducer_override(self, value: Any) -> Any:
        """Keep the copies from writing the files or opening the windows of the original."""
        name = library_name(value) if isinstance(value, gym.Wrapper) else ""
        if name == "Monitor":
            silenced = {"results_writer": None, "allow_early_resets": True}
            return object.__new__, (type(value),), vars(value) | silenced
        if name in RECORDERS:
            state = {key: vars(value)[key] for key in vars(gym.Wrapper(value.env))}
            return object.__new__, (gym.Wrapper,), state
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, not_copied: list[object]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._not_copied = not_copied

    def persistent_load(self, index: int) -> object:
        return self._not_copied[index]
