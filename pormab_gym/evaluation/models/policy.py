"""Asking a trained model for a batch of actions."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, iterate

from ..._util.errors import PormabError
from ..._util.installed import LIBRARIES
from ...envs.observations import Env
from ..registry import signature_of
from .global_luck import GlobalLuck
from .outside import Peeks
from .wrapped_episode import Choice


class Policy:
    """The model, with its memory and its luck, from a batch of `Choice`s to their actions."""

    def __init__(
        self, model: Any, env: Env, normalisers: list[Callable[[Any], Any]], deterministic: bool
    ) -> None:
        self._model, self._normalisers, self._deterministic = model, normalisers, deterministic
        self._action_space, self.peeks = env.action_space, Peeks(env)
        self._users_own = not type(model).__module__.startswith(LIBRARIES)
        for space in ("observation_space", "action_space"):
            own, found = getattr(model, space, None), getattr(env, space)
            if own is not None and (type(own), own.shape) != (type(found), found.shape):
                raise PormabError(
                    f"the model's {space} is {own}, and the env's is {found}; "
                    "pass an env with the problem's size and the wrappers that it was trained on"
                )
        self.masked = False
        if hasattr(model, "predict"):
            signature = signature_of(model.predict)
            self.masked = "action_masks" in signature.parameters
            try:
                signature.bind_partial(0, state=None, episode_start=None, deterministic=True)
            except TypeError:
                raise PormabError(
                    "the model's predict must take state, episode_start and deterministic, as in "
                    "Stable-Baselines3; or pass a function, such as model.predict itself"
                ) from None
        if self.masked and not env.has_wrapper_attr("action_masks"):
            raise PormabError(
                "the model takes masks, and the env has no action_masks(); pass an env with the "
                "wrappers that it was trained on"
            )

    def begin(self, seed: int) -> None:
        self._luck, self._fresh = GlobalLuck(seed, 1), True
        self._memory: Any = None
        self.peeks.forget()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_luck": None}

    def __call__(self, questions: Sequence[Choice]) -> list[Any]:
        count, observations = len(questions), _stacked([one.observation for one in questions])
        for normalise in self._normalisers:
            observations = normalise(observations)
        masks = {"action_masks": _stacked([one.masks for one in questions])} if self.masked else {}
        with contextlib.ExitStack() as stack:
            if self._users_own or not self._deterministic:
                stack.enter_context(self._luck)
            if self._users_own:
                stack.enter_context(self.peeks.noted())
            if hasattr(self._model, "predict"):
                actions, self._memory = self._model.predict(
                    observations,
                    state=self._memory,
                    episode_start=np.full(count, self._fresh),
                    deterministic=self._deterministic,
                    **masks,
                )
            else:
                actions = self._model(observations)
        self._fresh, actions = False, _on_the_cpu(actions)
        if isinstance(self._action_space, gym.spaces.Dict | gym.spaces.Tuple):
            rows = list(iterate(batch_space(self._action_space, count), actions))
        else:
            rows = list(np.atleast_1d(np.asarray(actions).copy()))
        if len(rows) != count:
            raise PormabError(
                f"the model was given a batch of {count} observations, and returned {len(rows)} "
                "actions; return one for each, along the first axis"
            )
        return rows


def _on_the_cpu(actions: Any) -> Any:
    """NumPy can read a PyTorch tensor only once it has left the GPU."""
    if isinstance(actions, Mapping):
        return {key: _on_the_cpu(part) for key, part in actions.items()}
    if isinstance(actions, tuple):
        return tuple(map(_on_the_cpu, actions))
    return actions.detach().cpu() if hasattr(actions, "detach") else actions


def _stacked(items: Sequence[Any]) -> Any:
    """By the items' own structure and types, which a wrapper's space may misstate."""
    if isinstance(items[0], Mapping):
        return {key: _stacked([item[key] for item in items]) for key in items[0]}
    if isinstance(items[0], tuple):
        return tuple(map(_stacked, zip(*items, strict=True)))
    return np.stack(items)
