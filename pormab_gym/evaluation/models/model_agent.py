"""A trained model, with the wrappers that it was trained on, as an agent.

Each episode is a plain loop over its own copy of the env (`wrapped_episode`). The loops run
`side_by_side`, so the model sees whole batches, and each wrapper runs as it would anywhere. `audit`
then checks the batch.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._util.arrays import Ints
from ..._util.errors import PormabError, check_flag, ignored, warn
from ...envs.observations import Env, HiddenState, base_env, layers_of
from ...model.problem import Problem
from ...model.random_streams import spawned_keys
from ..agent import Agent, BatchRng, SmallerBatches, View, check_view
from .audit import Audit, Before
from .global_luck import states_of
from .outside import Outside
from .policy import Policy
from .side_by_side import Batch, NotSideBySide
from .wrapped_episode import Choice, Sight, Start
from .wrapper_stack import Snapshot, single_env, suspects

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
        self._policy = Policy(model, self._env, normalisers, deterministic)
        self.problem = base_env(self._env, self).problem
        self._made_for = self.problem.fingerprint
        self.name = getattr(model, "__name__", type(model).__name__)
        self._own_luck = own_luck
        if any(isinstance(one, HiddenState) and one.observe for one in layers_of(self._env)):
            raise PormabError(
                "HiddenState(observe=True) shows the hidden states, so the bound does not hold for "
                "the model, and it has no score"
            )
        Snapshot(self._env, Outside(self._env))  # what cannot be copied is refused now
        self._seeds: Sequence[int] = []
        self._batch: Batch | None = None

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        self._close()
        harness = rng if isinstance(rng, BatchRng) and len(rng.seeds) == episodes else None
        self._in_harness = harness is not None
        self._keys: Sequence[int | None] = [None] * episodes
        if harness is None or self._own_luck:
            self._keys = self._seeds = spawned_keys(rng, episodes).tolist()
        else:
            self._seeds = harness.seeds
        if harness is None or harness.first == 0:
            self._before = _as_it_is(self._env, self.problem, self._seeds[0])
        self._audited = any(self._before.suspects)
        kept = 8 * self.problem.horizon * math.prod(self.problem.belief_shape) * self._audited
        most = min(max(_BATCH_BYTES // (self._before.env.size + kept), 1), _MOST_EPISODES)
        if harness is not None and episodes > most:
            raise SmallerBatches(most)
        if harness is not None and harness.fingerprint != self._made_for:
            warn("the model's env has another problem than the one scored, and cuts to its budget")

    def act(self, view: View) -> Ints:
        check_view(view, self.problem)
        if len(view.beliefs) != len(self._seeds) or (view.step > 0 and self._batch is None):
            raise PormabError(f"call reset({len(view.beliefs)}, rng), and then act from step 0")
        beliefs, seen = np.array(view.beliefs), np.concatenate([view.signals, view.actions], axis=1)
        sights = [Sight(*rows, view.step) for rows in zip(beliefs, seen, strict=True)]
        try:
            moves = self._step(sights)
        except BaseException as error:
            self._close()
            if isinstance(error, NotSideBySide):
                raise (SmallerBatches(1) if self._in_harness else error) from None
            raise
        return np.array([move.action for move in moves])

    def _step(self, sights: list[Sight]) -> list[Any]:
        if self._batch is None or sights[0].step == 0:
            self._close()
            starts = list(map(Start, self._seeds, self._keys, sights))
            self._batch = Batch(self._env, self._before, starts, self._policy.masked)
            self._policy.begin(starts[0].seed)
            questions = self._batch.begin()
        else:
            questions = self._batch.answer(sights)
        batch, peeks = self._batch, self._policy.peeks
        while isinstance(questions[0], Choice):
            choices = self._policy(questions)
            for episode in batch.episodes:
                peeks.check(episode.env)
            questions = batch.answer(choices)
        if sights[0].step == self.problem.horizon - 1:
            self._close()
            if self._audited:
                audit = Audit(self._env, self._before, batch.records, self._policy.masked, peeks)
                after = audit.passed()
                if after is None and self._in_harness:
                    raise SmallerBatches(1)
                self._before = after or self._before
        return questions

    def _close(self) -> None:
        if self._batch is not None:
            self._batch.close()
        self._batch = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy begins with `reset`."""
        return vars(self) | {"_batch": None, "_before": None, "_seeds": []}


def _as_it_is(env: Env, problem: Problem, seed: int) -> Before:
    """Each space that has no seed gets one in the copies, since a wrapper may sample from it."""
    outside = Outside(env)
    twin = Snapshot(env, outside).copy()
    episodes = base_env(twin, twin)._episodes
    episodes.instances, episodes.simulator.problem = None, problem  # one instance is scored
    for depth, layer in enumerate(layers_of(twin)):
        for index, space in enumerate((layer.observation_space, layer.action_space)):
            if space._np_random is None:
                space.seed(int(np.random.SeedSequence([seed, depth, index]).generate_state(1)[0]))
    return Before(Snapshot(twin, outside), states_of(outside.generators), suspects(twin))
