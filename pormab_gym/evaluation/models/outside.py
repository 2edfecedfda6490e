"""State that belongs to no one copy of an env: what functions and classes refer to by name."""

import contextlib
import functools
import gc
import random
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ..._util.errors import PormabError
from ..._util.installed import OURS, is_installed
from ...envs.episodes import Episodes
from ...envs.observations import Env, layers_of
from ...model.problem import Problem
from ...model.simulator import Simulator
from .wrapped_episode import digest

_DEAD_ENDS = (
    *(str, bytes, int, float, type(None), np.generic, types.ModuleType, types.CodeType),
    *(types.FrameType, gym.Space, Problem, Episodes, Simulator),
)
_CONSTANT = (gym.Env, gym.Space, EnvSpec, Problem, types.FunctionType)


class Outside:
    """What an env's functions and classes reach through closures and globals, short of the env.

    Copies of the env must share these objects, or a change to one would be missed in the others.
    """

    def __init__(self, env: Env) -> None:
        own = layers_of(env)
        inside = _reach(own, [], _held)
        named = [thing for holder in inside.values() for thing in _named(holder)]
        self.objects = _reach(named, own, lambda thing: [*_held(thing), *_named(thing)])
        torch = sys.modules.get("torch")
        kinds = (np.random.BitGenerator, np.random.RandomState, random.Random)
        kinds += (torch.Generator,) if torch else ()  # type: ignore[assignment]
        self.generators = [thing for thing in self.objects.values() if isinstance(thing, kinds)]


def _reach(
    roots: list[Any], barred: list[Any], following: Callable[[Any], list[Any]]
) -> dict[int, Any]:
    found, waiting, stops = dict[int, Any](), list(roots), set(map(id, barred))
    while waiting:
        thing = waiting.pop()
        if not (id(thing) in found or id(thing) in stops or isinstance(thing, _DEAD_ENDS)):
            found[id(thing)] = thing
            waiting += following(thing)
    return found


def _held(thing: object) -> list[Any]:
    """What a copy of it would take along."""
    return [] if isinstance(thing, type | types.FunctionType) else gc.get_referents(thing)


def _named(thing: object) -> list[Any]:
    """What a function or class refers to. Libraries' globals and classes are taken as constant."""
    if isinstance(thing, type):
        return [] if _is_library(thing.__module__) else [*vars(thing).values(), *thing.__bases__]
    if not isinstance(thing, types.FunctionType):
        return []
    names = () if _is_library(thing.__module__) else _global_names(thing.__code__)
    values = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
    return values + [thing.__globals__.get(name) for name in names]


def _global_names(code: types.CodeType) -> list[str]:
    inner = (part for part in code.co_consts if isinstance(part, types.CodeType))
    return [*code.co_names, *(name for part in inner for name in _global_names(part))]


def _is_library(module: str | None) -> bool:
    top = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None)
    known = top in OURS or top in sys.stdlib_module_names
    return top != "__main__" and (known or (file is not None and is_installed(file)))


@contextlib.contextmanager
def standing_in(copy: Env, original: Env) -> Iterator[None]:
    """Let code that reaches `original` by name find the state of `copy` there."""
    with contextlib.ExitStack() as undo:
        for twin, layer in zip(layers_of(copy), layers_of(original), strict=False):
            if type(twin) is type(layer):
                undo.callback(setattr, layer, "__dict__", vars(layer))
                layer.__dict__ = vars(twin)
        yield


class Peeks:
    """What a model reads off the env itself. That env never moves, so it must be constant."""

    def __init__(self, env: Env) -> None:
        self._layers = layers_of(env)
        self._read: dict[tuple[int, str], int] = {}  # by layer and attribute: a digest

    def forget(self) -> None:
        self._read.clear()

    @contextlib.contextmanager
    def noted(self) -> Iterator[None]:
        with contextlib.ExitStack() as undo:
            for layer in self._layers:
                undo.callback(setattr, layer, "__class__", type(layer))
                layer.__class__ = _telling(type(layer))  # type: ignore[arg-type]
                undo.callback(_listeners.pop, id(layer), None)
                _listeners[id(layer)] = self._note
            yield

    def _note(self, layer: Env, name: str, value: object) -> None:
        if not isinstance(value, _CONSTANT) and name != "_cached_spec":
            self._read.setdefault((self._layers.index(layer), name), digest(value))

    def check(self, copy: Env) -> None:
        for (depth, name), seen in self._read.items():
            if digest(vars(layers_of(copy)[depth]).get(name)) != seen:
                raise PormabError(
                    f"the model reads {type(self._layers[depth]).__name__}.{name} off the env "
                    "itself, and each episode runs on a copy; put that in the observation, or for "
                    "masks give the model a predict method that takes action_masks"
                )


_listeners: dict[int, Callable[[Env, str, object], None]] = {}  # by the id of a layer


@functools.cache
def _telling(kind: Any) -> Any:
    """A subclass that reports which of an object's own attributes are read."""

    def __getattribute__(self: Env, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        if name in ("problem", "render_mode") and "_episodes" in own:  # constant, unlike the rest
            return getattr(own["_episodes"], name)
        if name in own and id(self) in _listeners:
            _listeners[id(self)](self, name, own[name])
        return kind.__getattribute__(self, name)

    members = {"__getattribute__": __getattribute__, "__module__": kind.__module__}
    return type(kind)(kind.__name__, (kind,), members)
