"""The stack of wrappers that a model was trained on: finding it, and copying it."""

import contextlib
import io
import pickle
import types
import weakref
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from ..._util.errors import PormabError
from ..._util.installed import LIBRARIES
from ...envs.env import PormabEnv
from ...envs.observations import Env, layers_of
from ...envs.vector import PormabVectorEnv
from ...model.problem import Problem
from .outside import Outside

_NEVER_COPIED = (type, types.FunctionType, types.ModuleType, weakref.ref, Problem)
# These only watch, and some write files or open windows. A copy has a plain wrapper in their place.
_RECORDERS = {"PassiveEnvChecker", "RecordVideo", "RenderCollection", "HumanRendering"}
# Wrappers of vector envs that change neither observations nor actions.
_BYSTANDERS = {
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "RecordEpisodeStatistics", "RecordVideo"),
    *("DictInfoToList", "NormalizeReward", "ClipReward", "TransformReward"),
}
# These let nothing but this episode's signals, actions and seed reach the model or the env.
_TRANSPARENT = _RECORDERS | {
    *("PormabEnv", "BeliefObservation", "TimeLeftObservation", "ScoreActions", "DiscreteActions"),
    *("OneArmAtATime", "Wrapper", "OrderEnforcing", "Monitor", "RecordEpisodeStatistics"),
    *("FlattenObservation", "FrameStackObservation", "TimeAwareObservation", "DelayObservation"),
    *("ClipAction", "RescaleAction", "ClipReward", "NormalizeReward"),
}


def _library_name(thing: object) -> str:
    """Its class's name if that is a library's own, and not a subclass or a namesake."""
    library = type(thing).__module__.startswith(LIBRARIES)
    return type(thing).__name__ if library else ""


def _overrides_a_library(kind: type, whole: type) -> bool:
    """Whether `kind`, among the bases of `whole`, replaces a method that may shape a step."""
    theirs = [base for base in whole.__mro__ if base.__module__.startswith(LIBRARIES)]
    methods = {name for base in theirs for name in vars(base) if not name.startswith("__")}
    changed = (methods - {"close", "render", "metadata", "_abc_impl"}) & vars(kind).keys()
    return kind not in theirs and bool(changed)


def single_env(env: Any) -> tuple[Env, list[Callable[[Any], Any]]]:
    """The first sub-env of a vector env, and what `VecNormalize` then does to its observations."""
    normalisers: list[Callable[[Any], Any]] = []
    while hasattr(env, "venv") or isinstance(env, gym.vector.VectorWrapper):
        if _library_name(env) == "VecNormalize":
            normalisers.insert(0, env.normalize_obs)
        elif _library_name(env) not in _BYSTANDERS:
            raise PormabError(
                f"{type(env).__name__} cannot be replayed: it wraps a whole vector env; "
                "use the Gymnasium wrapper of that kind on each sub-env"
            )
        env = env.venv if hasattr(env, "venv") else env.env
    for kind in type(env).__mro__ if not isinstance(env, gym.Env) else ():
        if _overrides_a_library(kind, type(env)):
            raise PormabError(
                f"{kind.__name__} cannot be replayed: it changes how a whole vector env steps; "
                "do that in a Gymnasium wrapper on each sub-env"
            )
    if isinstance(env, PormabVectorEnv):
        env = env.sub_env()
    elif not isinstance(env, gym.Env) and hasattr(env, "envs"):
        env = env.envs[0]
    if not isinstance(getattr(env, "unwrapped", None), PormabEnv):
        raise PormabError(
            f"no PORMAB env can be reached in this {type(env).__name__}; pass one env with the "
            "wrappers that the model was trained on"
        )
    return env, normalisers


def suspects(env: Env) -> list[bool]:
    """For each of `layers_of(env)`, whether it must be watched."""
    names = [_library_name(layer) for layer in layers_of(env)]
    one_step_a_step = (_TRANSPARENT - {"OneArmAtATime"}) | {"TimeLimit", "NormalizeObservation"}

    def is_suspect(layer: Any, name: str) -> bool:
        if {"step", "reset", "observation", "action"} & vars(layer).keys():  # it is patched
            return True
        if name == "TimeLimit" and set(names) <= one_step_a_step:
            return bool(layer._max_episode_steps < layer.unwrapped.problem.horizon)
        if name == "NormalizeObservation":
            return bool(layer.update_running_mean)
        return name not in _TRANSPARENT

    return list(map(is_suspect, layers_of(env), names))


class Snapshot:
    """An env as it is now, from which copies can be made. They share all that is `outside`."""

    def __init__(self, env: Env, outside: Outside) -> None:
        self.outside = outside
        try:
            self._bytes, self._shared = _Pickler(outside).run(env)
        except Exception as error:
            culprit = next(filter(self._resists_pickling, reversed(layers_of(env))), env)
            raise PormabError(
                f"{type(culprit).__name__} cannot be copied ({error}), and each episode needs a "
                "copy; pass an env without it"
            ) from error

    def _resists_pickling(self, env: Env) -> bool:
        with contextlib.suppress(Exception):
            return not _Pickler(self.outside).run(env)
        return True

    @property
    def size(self) -> int:
        """About the bytes of one copy."""
        return len(self._bytes)

    def copy(self) -> Env:
        env: Env = _Unpickler(self._bytes, self._shared).load()
        return env


class _Pickler(pickle.Pickler):
    """Several times as quick as `deepcopy`. What is shared is not pickled, but listed."""

    def __init__(self, outside: Outside) -> None:
        self._buffer, self._outside, self._shared = io.BytesIO(), outside.objects, list[object]()
        super().__init__(self._buffer)

    def run(self, env: Env) -> tuple[bytes, list[object]]:
        self.dump(env)
        return self._buffer.getvalue(), self._shared

    def persistent_id(self, thing: object) -> int | None:
        if not isinstance(thing, _NEVER_COPIED) and id(thing) not in self._outside:
            return None
        self._shared.append(thing)
        return len(self._shared) - 1

    def reducer_override(self, thing: Any) -> Any:
        name = _library_name(thing) if isinstance(thing, gym.Wrapper) else ""
        if name == "Monitor":
            quiet = {"results_writer": None, "allow_early_resets": True}
            return object.__new__, (type(thing),), vars(thing) | quiet
        if name in _RECORDERS:
            state = {name: vars(thing)[name] for name in vars(gym.Wrapper(thing.env))}
            return object.__new__, (gym.Wrapper,), state
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, shared: list[object]) -> None:
        super().__init__(io.BytesIO(data))
        self._shared = shared

    def persistent_load(self, index: int) -> object:
        return self._shared[index]
