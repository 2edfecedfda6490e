"""Finding the wrappers that a model was trained on, and telling which of them are known."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from ..._util.errors import PormabError
from ..._util.installed import LIBRARIES
from ...envs.env import PormabEnv
from ...envs.observations import Env, layers_of
from ...envs.vector import PormabVectorEnv

# These wrappers only watch, and some write files or open windows. Copies of an env leave them out.
RECORDERS = {"PassiveEnvChecker", "RecordVideo", "RenderCollection", "HumanRendering"}

# These wrappers of vector envs change neither observations nor actions.
_HARMLESS_VECTOR_WRAPPERS = {
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "RecordEpisodeStatistics", "RecordVideo"),
    *("DictInfoToList", "NormalizeReward", "ClipReward", "TransformReward"),
}

# What these layers pass on depends only on the current episode's signals, actions and seed.
_KNOWN_LAYERS = RECORDERS | {
    *("PormabEnv", "BeliefObservation", "TimeLeftObservation", "ScoreActions", "DiscreteActions"),
    *("OneArmAtATime", "Wrapper", "OrderEnforcing", "Monitor", "RecordEpisodeStatistics"),
    *("FlattenObservation", "FrameStackObservation", "TimeAwareObservation", "DelayObservation"),
    *("ClipAction", "RescaleAction", "ClipReward", "NormalizeReward"),
}

# Among these layers, one step of a `TimeLimit` is one step of the problem.
_STEP_PRESERVING = (_KNOWN_LAYERS - {"OneArmAtATime"}) | {"TimeLimit", "NormalizeObservation"}


def library_name(instance: object) -> str:
    """Return the name of its class if a known library defines that class, and otherwise ""."""
    return type(instance).__name__ if type(instance).__module__.startswith(LIBRARIES) else ""


def single_env(env: Any) -> tuple[Env, list[Callable[[Any], Any]]]:
    """Return `env` or its first sub-env, and the functions by which `VecNormalize` observes it."""
    normalisers: list[Callable[[Any], Any]] = []
    while hasattr(env, "venv") or isinstance(env, gym.vector.VectorWrapper):
        if library_name(env) == "VecNormalize":
            normalisers.insert(0, env.normalize_obs)
        elif library_name(env) not in _HARMLESS_VECTOR_WRAPPERS:
            raise PormabError(
                f"{type(env).__name__} cannot be replayed: it wraps a whole vector env; "
                "use the Gymnasium wrapper of that kind on each sub-env"
            )
        env = env.venv if hasattr(env, "venv") else env.env
    if not isinstance(env, gym.Env):
        _refuse_overridden_methods(type(env))
        if isinstance(env, PormabVectorEnv):
            env = env.sub_env()
        elif hasattr(env, "envs"):
            env = env.envs[0]
    if not isinstance(getattr(env, "unwrapped", None), PormabEnv):
        raise PormabError(
            f"no PORMAB env can be reached in this {type(env).__name__}; pass one env with the "
            "wrappers that the model was trained on"
        )
    return env, normalisers


def _refuse_overridden_methods(vector_class: type) -> None:
    """Refuse a user's subclass of a vector env if it replaces a method that may affect a step."""
    libraries = [base for base in vector_class.__mro__ if base.__module__.startswith(LIBRARIES)]
    methods = {name for base in libraries for name in vars(base) if not name.startswith("__")}
    methods -= {"close", "render", "metadata", "_abc_impl"}
    for base in vector_class.__mro__:
        if base not in libraries and methods & vars(base).keys():
            raise PormabError(
                f"{base.__name__} cannot be replayed: it changes how a whole vector env steps; "
                "do that in a Gymnasium wrapper on each sub-env"
            )


def unknown_layers(env: Env) -> list[Env]:
    """Return the layers of `env` that are not known to be harmless, and so must be audited."""
    steps_preserved = all(library_name(layer) in _STEP_PRESERVING for layer in layers_of(env))

    def is_unknown(layer: Any) -> bool:
        if {"step", "reset", "observation", "action"} & vars(layer).keys():
            return True  # A method has been replaced on this instance.
        if library_name(layer) == "TimeLimit" and steps_preserved:
            return bool(layer._max_episode_steps < layer.unwrapped.problem.horizon)
        if library_name(layer) == "NormalizeObservation":
            return bool(layer.update_running_mean)
        return library_name(layer) not in _KNOWN_LAYERS

    return list(filter(is_unknown, layers_of(env)))
