"""A trained model, with the wrappers that it was trained on, as an agent.

Each episode is a plain loop over its own copy of the env (`wrapped_episode`). The loops run as
coroutines, which pause when they need the model's choice or the harness's step. So the model sees
whole batches, and each wrapper runs as it would anywhere. `audit` then checks the batch.
"""

import contextlib
import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from greenlet import getcurrent, greenlet
from gymnasium.vector.utils import batch_space, iterate

from ..arrays import Ints
from ..envs.observations import Env, HiddenState, base_env, layers_of
from ..errors import PormabError, check_flag, ignored
from ..model.luck import spawned_keys
from .agent import Agent, BatchRng, SmallerBatches, View, check_view
from .audit import Audit, Record, wrappers_luck
from .global_luck import GlobalLuck
from .wrapped_episode import Choice, Move, Reveal, Sight, Start, WrappedEpisode
from .wrapper_stack import Snapshot, is_transparent, single_env

_MOST_EPISODES = 1024  # side by side; more would only take memory
_BATCH_BYTES = 2**28  # for the copies of the env, and the beliefs kept for the audit


def model_agent(model: Any, env: Any = None, *, deterministic: bool = True) -> Agent:
    """Turn a trained model into an agent for `evaluate`.

    The result's `raw_returns` are those of a plain loop over `env` on its `seeds`. Where they could
    not be, or the bound would not hold, `evaluate` raises an error that names the wrapper.

    Args:
        model: a Stable-Baselines3 model (recurrent and maskable ones too), or a function from a
            batch of observations to a batch of actions. Dicts and tuples are batched by entry.
        env: an env with the wrappers that the model was trained on, or a vector env of such. By
            default the model's own. The agent plays that env's problem, and leaves it unchanged.
        deterministic: passed to the model's `predict`.
    """
    if env is None and (env := getattr(model, "env", None)) is None:
        raise PormabError("the model has no env: pass one with the wrappers it was trained on")
    if not hasattr(model, "predict") and not callable(model):
        raise PormabError("model must have a predict method, or be a function of observations")
    if not check_flag("deterministic", deterministic) and not hasattr(model, "predict"):
        ignored("deterministic=False", "the model is a function, and does its own sampling")
    return ModelAgent(model, env, bool(deterministic))


class ModelAgent:
    """With `own_luck`, ties and cuts are drawn from the agent's stream, as a planner's are."""

    def __init__(self, model: Any, env: Any, deterministic: bool, own_luck: bool = False) -> None:
        self._env, normalisers = single_env(env)
        self._policy = _Policy(model, self._env, normalisers, deterministic)
        self.problem = base_env(self._env, self).problem
        self._made_for = self.problem.fingerprint
        self.name = getattr(model, "__name__", type(model).__name__)
        self._own_luck, self._audited = own_luck, not is_transparent(self._env)
        if any(isinstance(one, HiddenState) and one.observe for one in layers_of(self._env)):
            raise PormabError(
                "HiddenState(observe=True) shows the hidden states, so the bound does not hold for "
                "the model, and it has no score"
            )
        self._snapshot = Snapshot(self._env)  # what cannot be copied is refused now
        self._seeds: Sequence[int] = []
        self._loops: list[greenlet] = []

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        batch = rng if isinstance(rng, BatchRng) and len(rng.seeds) == episodes else None
        self._loops, self._in_harness = [], batch is not None
        self._keys: Sequence[int | None] = [None] * episodes
        if batch is None or self._own_luck:
            self._keys = self._seeds = spawned_keys(rng, episodes).tolist()
        else:
            self._seeds = batch.seeds
        if batch is None or batch.first == 0:
            self._snapshot = _seeded(self._env, self._seeds[0])
        kept = 8 * self.problem.horizon * math.prod(self.problem._belief_shape) * self._audited
        most = min(max(_BATCH_BYTES // (self._snapshot.size + kept), 1), _MOST_EPISODES)
        if batch is not None and episodes > most:
            raise SmallerBatches(most)

    def act(self, view: View) -> Ints:
        check_view(view, self.problem)
        if len(view.beliefs) != len(self._seeds) or (view.step > 0 and not self._loops):
            raise PormabError(f"call reset({len(view.beliefs)}, rng), and then act from step 0")
        beliefs, seen = np.array(view.beliefs), np.concatenate([view.signals, view.actions], axis=1)
        sights = [Sight(*rows, view.step) for rows in zip(beliefs, seen, strict=True)]
        try:
            questions = self._answer(sights) if view.step else self._begin(sights)
            while isinstance(questions[0], Choice):
                questions = self._answer(self._policy(questions))
        except BaseException:
            self._loops = []
            raise
        if view.step == self.problem.horizon - 1:
            self._finish()
        return np.array([move.action for move in questions])

    def _begin(self, sights: list[Sight]) -> list[Any]:
        starts = list(map(Start, self._seeds, self._keys, sights))
        options = self._policy.masked, self._audited, Reveal.NOTHING
        episodes = [WrappedEpisode(self._snapshot.copy(), start, *options) for start in starts]
        self._records = [Record(s, [], e.trace) for s, e in zip(starts, episodes, strict=True)]
        self._luck = wrappers_luck(starts[0]) if self._audited else contextlib.nullcontext()
        self._policy.begin(starts[0].seed)
        # A paused loop ends when it is dropped. It must not refer to this agent, or it never is.
        self._loops = [greenlet(episode.play) for episode in episodes]
        return self._resume([_pause] * len(episodes))

    def _answer(self, answers: Sequence[Any]) -> list[Any]:
        for record, answer in zip(self._records if self._audited else (), answers, strict=False):
            record.answers.append(answer if isinstance(answer, Sight) else copy.deepcopy(answer))
        return self._resume(answers)

    def _resume(self, answers: Sequence[Any]) -> list[Any]:
        """Run each loop up to its next question."""
        with self._luck:
            questions = [
                loop.switch(answer) for loop, answer in zip(self._loops, answers, strict=True)
            ]
        if len(set(map(type, questions))) > 1:
            if self._in_harness:
                raise SmallerBatches(1)
            raise PormabError(f"{self._env} takes steps of unequal length: play one episode a time")
        return questions

    def _finish(self) -> None:
        records, self._records, self._loops = self._records, [], []
        if self._audited:
            after = Audit(self._env, self._snapshot, records, self._policy.masked).passed()
            if after is None and self._in_harness:
                raise SmallerBatches(1)
            self._snapshot = after or self._snapshot


def _pause(question: Choice | Move) -> Any:
    driver = getcurrent().parent
    assert driver is not None
    return driver.switch(question)


def _seeded(env: Env, seed: int) -> Snapshot:
    """The env, with a seed for each space that has none, since a wrapper may sample from it."""
    twin = Snapshot(env).copy()
    for depth, layer in enumerate(layers_of(twin)):
        for index, space in enumerate((layer.observation_space, layer.action_space)):
            if space._np_random is None:
                space.seed(int(np.random.SeedSequence([seed, depth, index]).generate_state(1)[0]))
    return Snapshot(twin)


class _Policy:
    """The model, with its memory and its luck, from a batch of `Choice`s to their actions."""

    def __init__(
        self, model: Any, env: Env, normalisers: list[Callable[[Any], Any]], deterministic: bool
    ) -> None:
        self._model, self._normalisers, self._deterministic = model, normalisers, deterministic
        self._action_space = env.action_space
        for space in ("observation_space", "action_space"):
            own, found = getattr(model, space, None), getattr(env, space)
            if own is not None and (type(own), own.shape) != (type(found), found.shape):
                raise PormabError(
                    f"the model's {space} is {own}, and the env's is {found}; "
                    "pass an env with the problem's size and the wrappers that it was trained on"
                )
        self.masked = hasattr(model, "predict") and (
            "action_masks" in inspect.signature(model.predict).parameters
        )
        if self.masked and not env.has_wrapper_attr("action_masks"):
            raise PormabError(
                "the model takes masks, and the env has no action_masks(); pass an env with the "
                "wrappers that it was trained on"
            )

    def begin(self, seed: int) -> None:
        self._luck, self._fresh = GlobalLuck(seed, 1), True
        self._memory: Any = None

    def __call__(self, questions: Sequence[Choice]) -> list[Any]:
        count, observations = len(questions), _stacked([one.observation for one in questions])
        for normalise in self._normalisers:
            observations = normalise(observations)
        masks = {"action_masks": _stacked([one.masks for one in questions])} if self.masked else {}
        with self._luck:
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
        self._fresh = False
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


def _stacked(items: Sequence[Any]) -> Any:
    """By the items' own structure and types, which a wrapper's space may misstate."""
    if isinstance(items[0], Mapping):
        return {key: _stacked([item[key] for item in items]) for key in items[0]}
    if isinstance(items[0], tuple):
        return tuple(map(_stacked, zip(*items, strict=True)))
    return np.stack(items)
