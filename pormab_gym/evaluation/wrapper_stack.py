"""The stack of wrappers that a model was trained on: finding it, and copying it."""

import contextlib
import io
import pickle
import types
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import gymnasium as gym

from ..envs.actions import DiscreteActions, OneArmAtATime, ScoreActions
from ..envs.env import PormabEnv
from ..envs.observations import BeliefObservation, Env, TimeLeftObservation, layers_of
from ..envs.vector import PormabVectorEnv
from ..errors import PormabError
from ..model.problem import Problem

# These only watch, and some write files or open windows. A copy has a plain wrapper in their place.
_RECORDERS = {"PassiveEnvChecker", "Monitor", "RecordVideo", "RenderCollection", "HumanRendering"}
# Wrappers of vector envs that change neither observations nor actions.
_BYSTANDERS = {
    *("VecMonitor", "VecCheckNan", "VecVideoRecorder", "RecordEpisodeStatistics", "RecordVideo"),
    *("DictInfoToList", "NormalizeReward", "ClipReward", "TransformReward"),
}
# These are known to use nothing but this episode's signals and actions.
_TRANSPARENT = (
    *(PormabEnv, gym.Wrapper, gym.wrappers.OrderEnforcing, BeliefObservation, TimeLeftObservation),
    *(ScoreActions, DiscreteActions, OneArmAtATime),
)


def _library_name(thing: object) -> str:
    """Its class's name if that is a library's own, and not a subclass or a namesake."""
    library = type(thing).__module__.partition(".")[0] in ("gymnasium", "stable_baselines3")
    return type(thing).__name__ if library else ""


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


def is_transparent(env: Env) -> bool:
    return all(
        type(layer) in _TRANSPARENT or _library_name(layer) in _RECORDERS
        for layer in layers_of(env)
    )


class Snapshot:
    """An env as it is now, from which copies can be made.

    Unlike `deepcopy`, it takes in what the wrappers' functions refer to, such as a generator or an
    inner env, so that the copies share no state. Where that cannot be pickled, they share the
    functions.
    """

    def __init__(self, env: Env) -> None:
        try:
            self._bytes, self._shared = _pickled(env)
        except Exception as error:
            culprit = next(filter(_resists_pickling, reversed(layers_of(env))), env)
            raise PormabError(
                f"{type(culprit).__name__} cannot be copied ({error}), and each episode needs a "
                "copy; pass an env without it"
            ) from error

    @property
    def size(self) -> int:
        """About the bytes of one copy."""
        return len(self._bytes)

    def copy(self) -> Env:
        env: Env = _Unpickler(self._bytes, self._shared).load()
        return env


@contextlib.contextmanager
def standing_in(copy: Env, original: Env) -> Iterator[None]:
    """Let code that reaches `original` by a global name find the state of `copy` there."""
    with contextlib.ExitStack() as undo:
        for twin, layer in zip(layers_of(copy), layers_of(original), strict=False):
            if type(twin) is type(layer):
                undo.callback(setattr, layer, "__dict__", vars(layer))
                layer.__dict__ = vars(twin)
        yield


def _pickled(env: Env) -> tuple[bytes, list[object]]:
    kinds = (type, types.ModuleType, Problem)
    try:
        return _Pickler(kinds).run(env)
    except Exception:
        return _Pickler((*kinds, types.FunctionType)).run(env)


def _resists_pickling(env: Env) -> bool:
    with contextlib.suppress(Exception):
        return not _pickled(env)
    return True


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Objects of the `shared` kinds are not copied, but listed."""

    def __init__(self, shared: tuple[type, ...]) -> None:
        self._buffer, self._kinds, self._shared = io.BytesIO(), shared, list[object]()
        super().__init__(self._buffer)

    def run(self, env: Env) -> tuple[bytes, list[object]]:
        self.dump(env)
        return self._buffer.getvalue(), self._shared

    def persistent_id(self, thing: object) -> int | None:
        if not isinstance(thing, self._kinds):
            return None
        self._shared.append(thing)
        return len(self._shared) - 1

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, gym.Wrapper) and _library_name(thing) in _RECORDERS:
            state = {name: vars(thing)[name] for name in vars(gym.Wrapper(thing.env))}
            return object.__new__, (gym.Wrapper,), state
        return super().reducer_override(thing)


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, shared: list[object]) -> None:
        super().__init__(io.BytesIO(data))
        self._shared = shared

    def persistent_load(self, index: int) -> object:
        return self._shared[index]
