"""A trained model, with the wrappers that it was trained on, as an agent."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._util.arrays import Ints
from ..._util.errors import PormabError, check_flag, warn, warn_ignored
from ...envs.actions import count_mask_requests
from ...envs.observations import HiddenState, base_env, layers_of
from ...model.random_streams import spawned_keys
from ..agent import Agent, BatchRng, SmallerBatches, View, check_view
from .batch import REFERS_TO_THE_ENV, Batch, EnvTemplate, NotInLockstep
from .copying import check_copyable, references_of, refers_to
from .episode import Outcome, Record
from .policy import Policy
from .wrapper_stack import single_env

# A batch of more episodes would take more memory, and be no faster.
_MAX_BATCH_EPISODES = 1024
# This limits the memory of a batch's copies of the env, and of the beliefs kept for its audit.
_MAX_BATCH_BYTES = 2**28


def model_agent(model: Any, env: Any = None, *, deterministic: bool = True) -> Agent:
    """Turn a trained model into an agent for `evaluate`.

    The result's `raw_returns` are those of a plain loop over `env` on the result's `seeds`. If they
    cannot be, or if the bound would not hold for the model, `evaluate` raises an error that names
    the wrapper at fault. If that cannot be checked, it warns that the score is unverified.

    Args:
        model: A Stable-Baselines3 model, which may be recurrent or maskable, or a function from a
            batch of observations to a batch of actions. Dicts and tuples are batched by entry.
        env: An env with the wrappers that the model was trained on, or a vector env of such envs.
            The default is the model's own. The agent plays on copies, and leaves it unchanged.
        deterministic: Passed to the model's `predict`.

    Returns:
        An agent for the problem of `env`.
    """
    if env is None and (env := getattr(model, "env", None)) is None:
        raise PormabError("the model has no env: pass one with the wrappers it was trained on")
    if not hasattr(model, "predict") and not callable(model):
        raise PormabError("model must have a predict method, or be a function of observations")
    if not check_flag("deterministic", deterministic) and not hasattr(model, "predict"):
        warn_ignored("deterministic=False", "the model is a function, and does its own sampling")
    return ModelAgent(model, env, bool(deterministic))


class ModelAgent:
    """The agent that `model_agent` returns.

    With `agent_breaks_ties`, the agent's random stream breaks ties and cuts overspending, as it
    does for a planner. Otherwise the episode's seed does, as in a plain loop.
    """

    def __init__(
        self, model: Any, env: Any, deterministic: bool, agent_breaks_ties: bool = False
    ) -> None:
        self._env, normalisers = single_env(env)
        self._policy = Policy(model, self._env, normalisers, deterministic)
        self.problem = base_env(self._env, self).problem
        self.problem_fingerprint = self.problem.fingerprint
        self.name = getattr(model, "__name__", type(model).__name__)
        self._agent_breaks_ties = agent_breaks_ties
        if any(isinstance(layer, HiddenState) and layer.observe for layer in layers_of(self._env)):
            raise PormabError(
                "HiddenState(observe=True) shows the hidden states, so the bound does not hold for "
                "the model, and it has no score"
            )
        check_copyable(self._env)
        self._seeds: Sequence[int] = []
        self._batch: Batch | None = None

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        self._batch = None
        # Only `evaluate` says which episodes these are, and can play them in smaller batches.
        harness = rng if isinstance(rng, BatchRng) and len(rng.seeds) == episodes else None
        self._in_harness = harness is not None
        self._tie_keys: Sequence[int | None] = [None] * episodes
        if harness is None or self._agent_breaks_ties:
            self._tie_keys = self._seeds = spawned_keys(rng, episodes).tolist()
        if harness is not None:
            self._seeds = harness.seeds
        if harness is None or harness.first_episode == 0:
            policy = self._policy
            self._template = EnvTemplate(self._env, self.problem, policy.masked, self._seeds[0])
            if refers_to(references_of(policy.model), self._env):
                self._template.report_unverified(f"the model {self.name}", REFERS_TO_THE_ENV)
        if harness is not None and episodes > (limit := self._max_batch_size()):
            raise SmallerBatches(limit)
        if harness is not None and harness.fingerprint != self.problem_fingerprint:
            warn("the model's env has another problem than the one scored, and cuts to its budget")

    def _max_batch_size(self) -> int:
        episode_bytes = len(self._template.snapshot.pickled)
        if self._template.audited:
            episode_bytes += 8 * self.problem.horizon * math.prod(self.problem.belief_shape)
        return min(max(_MAX_BATCH_BYTES // episode_bytes, 1), _MAX_BATCH_EPISODES)

    def act(self, view: View) -> Ints:
        check_view(view, self.problem)
        if len(view.beliefs) != len(self._seeds) or (view.step > 0 and self._batch is None):
            raise PormabError(f"call reset({len(view.beliefs)}, rng), and then act from step 0")
        observations = np.concatenate([view.signals, view.actions], axis=1)
        rows = zip(np.array(view.beliefs), observations, strict=True)
        outcomes = [Outcome(beliefs, observation, view.step) for beliefs, observation in rows]
        batch, self._batch = self._batch, None  # After an error, the batch cannot continue.
        if batch is None or view.step == 0:
            starts = zip(self._seeds, self._tie_keys, outcomes, strict=True)
            records = [Record(seed, tie_key, {0: outcome}) for seed, tie_key, outcome in starts]
            batch = Batch(self._template, self._policy, records)
        else:
            batch.observe(outcomes)
        n_mask_requests = count_mask_requests(self._env)
        try:
            actions = batch.next_actions()
        except NotInLockstep:
            if self._in_harness:
                raise SmallerBatches(1) from None
            raise
        if count_mask_requests(self._env) != n_mask_requests:
            self._template.report_unverified(f"the model {self.name}", REFERS_TO_THE_ENV)
        if view.step < self.problem.horizon - 1:
            self._batch = batch
        elif self._template.audited and not batch.audit(self._in_harness):
            raise SmallerBatches(1)
        return actions

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the agent holds no episodes, and begins with `reset`."""
        return vars(self) | {"_batch": None, "_template": None, "_seeds": []}
