"""Asking a trained model for a batch of actions."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, iterate

from ..._util.errors import PormabError
from ...envs.observations import Env
from ..registry import signature_of
from .global_generators import SeededGlobalGenerators
from .wrapper_stack import library_name


class Policy:
    """A model with its recurrent state and its random streams.

    Attributes:
        masked: whether the model takes action masks.
    """

    def __init__(
        self, model: Any, env: Env, normalisers: list[Callable[[Any], Any]], deterministic: bool
    ) -> None:
        self.model = model
        self._normalisers = normalisers
        self._deterministic = deterministic
        self._action_space = env.action_space
        for name in ("observation_space", "action_space"):
            expected, actual = getattr(model, name, None), getattr(env, name)
            if expected is None:
                continue
            if type(expected) is not type(actual) or expected.shape != actual.shape:
                raise PormabError(
                    f"the model's {name} is {expected}, and the env's is {actual}; "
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

    def reset(self, seed: int) -> None:
        """Begin a batch of episodes, in which any draws of the model follow from `seed`."""
        may_sample = not self._deterministic or not library_name(self.model)
        self._generators = (
            SeededGlobalGenerators(seed, 1) if may_sample else contextlib.nullcontext()
        )
        self._recurrent_state: Any = None
        self._episode_start = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_generators": None}  # They hold modules, which cannot be pickled.

    def __call__(self, observations: Sequence[Any], masks: Sequence[Any]) -> list[Any]:
        """Return the model's action for each episode."""
        count = len(observations)
        batch = _stacked(observations)
        for normalise in self._normalisers:
            batch = normalise(batch)
        with self._generators:
            if hasattr(self.model, "predict"):
                actions, self._recurrent_state = self.model.predict(
                    batch,
                    state=self._recurrent_state,
                    episode_start=np.full(count, self._episode_start),
                    deterministic=self._deterministic,
                    **({"action_masks": _stacked(masks)} if self.masked else {}),
                )
            else:
                actions = self.model(batch)
        self._episode_start = False
        actions = _on_the_cpu(actions)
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
    """Move any PyTorch tensors off the GPU, where NumPy cannot read them."""
    if isinstance(actions, Mapping):
        return {key: _on_the_cpu(part) for key, part in actions.items()}
    if isinstance(actions, tuple):
        return tuple(map(_on_the_cpu, actions))
    return actions.detach().cpu() if hasattr(actions, "detach") else actions


def _stacked(items: Sequence[Any]) -> Any:
    """Batch the items by their own structure and types, which a wrapper's space may misstate."""
    if isinstance(items[0], Mapping):
        return {key: _stacked([item[key] for item in items]) for key in items[0]}
    if isinstance(items[0], tuple):
        return tuple(map(_stacked, zip(*items, strict=True)))
    return np.stack(items)
