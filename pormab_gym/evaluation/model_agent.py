"""A trained model, with the wrappers that it was trained on, as an agent.

Each episode gets its own copy of the wrappers, around a stand-in env that knows only what the
agent's view shows: no states and no rewards. When an action reaches the stand-in, it interrupts the
step and the action goes to the harness. The same step is then taken again to deliver the outcome.
"""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from ..arrays import Ints
from ..envs.env import PormabEnv
from ..envs.observations import Env, HiddenState, base_env
from ..errors import PormabError
from ..model.luck import OVERSPEND, branches, spawned_keys
from ..model.problem import Problem
from ..model.simulator import cut_actions
from .agent import Agent, View

# These change neither observations nor actions, and some hold open files.
_BYSTANDERS = {
    *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "Monitor", "VecMonitor"),
    *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "VecCheckNan"),
}


def model_agent(model: Any, env: Any = None, *, deterministic: bool = True) -> Agent:
    """Turn a trained model into an agent for `evaluate`.

    Args:
        model: a Stable-Baselines3 model (recurrent and maskable ones too), or a function from a
            batch of observations to a batch of actions.
        env: an env with the wrappers that the model was trained on, or the `VecEnv` itself. By
            default the model's own. The agent plays that env's problem.

    An action that overspends is cut down, as the env would have done.
    """
    if env is None and (env := getattr(model, "env", None)) is None:
        raise PormabError("the model has no env: pass one with the wrappers it was trained on")
    if not hasattr(model, "predict") and not callable(model):
        raise PormabError("model must have a predict method, or be a function of observations")
    normalisers = []
    while hasattr(env, "venv"):
        if type(env).__name__ == "VecNormalize":
            normalisers.append(env.normalize_obs)
        elif type(env).__name__ not in _BYSTANDERS:
            raise PormabError(
                f"{type(env).__name__} cannot be replayed; use the Gymnasium wrapper of that kind"
            )
        env = env.venv
    if not isinstance(env, gym.Env):
        if not hasattr(env, "envs"):
            raise PormabError("pass one env with the wrappers that the model was trained on")
        env = env.envs[0]
    for space in ("observation_space", "action_space"):
        expected, found = getattr(model, space, None), getattr(env, space)
        if expected is not None and (type(expected), expected.shape) != (type(found), found.shape):
            raise PormabError(
                f"the model's {space} is {expected}, and the env's is {found}; "
                "pass an env with the problem's size and the wrappers that it was trained on"
            )
    return _ModelAgent(model, env, normalisers[::-1], deterministic)


class _Decided(BaseException):
    """Carries a joint action out through the wrappers."""


class _StandIn(PormabEnv):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.simulator, self.answers = self._episodes.simulator, 0

    def show(self, view: View, episode: int) -> None:
        simulator = self.simulator
        simulator.beliefs[0], simulator.steps = view.beliefs[episode], view.step
        simulator.signals[0], simulator.actions[0] = view.signals[episode], view.actions[episode]
        self.answers = int(view.step > 0)

    def reset(self, **arguments: Any) -> tuple[Ints, dict[str, Any]]:
        return self.simulator.observations[0].copy(), {}

    def step(self, action: Ints) -> tuple[Ints, float, bool, bool, dict[str, Any]]:
        if not self.answers:
            raise _Decided(action)
        self.answers = 0
        return self.simulator.observations[0].copy(), 0.0, False, False, {}


def _rewrap(env: Env, stand_in: _StandIn, copies: dict[int, Any]) -> Env:
    if not isinstance(env, gym.Wrapper):
        copies[id(base_env(env, stand_in)._episodes.simulator)] = stand_in.simulator
        twin: Env = stand_in
    elif type(env).__name__ in _BYSTANDERS:
        twin = _rewrap(env.env, stand_in, copies)
    else:
        if isinstance(env, HiddenState) and env.observe:
            raise PormabError("a model that observes hidden states cannot be scored on the bound")
        _rewrap(env.env, stand_in, copies)
        twin = copy.deepcopy(env, copies)
        if hasattr(twin, "update_running_mean"):
            twin.update_running_mean = False
    copies[id(env)] = twin
    return twin


class _ModelAgent:
    def __init__(
        self, model: Any, env: Env, normalisers: list[Callable[[Any], Any]], deterministic: bool
    ) -> None:
        self.problem = base_env(env, self).problem
        self._made_for = self.problem.fingerprint
        self.name = getattr(model, "__name__", type(model).__name__)
        self._model, self._normalisers, self._deterministic = model, normalisers, deterministic
        self._template = _rewrap(env, _StandIn(self.problem), {})
        self._masked = hasattr(model, "predict") and (
            "action_masks" in inspect.signature(model.predict).parameters
        )

    def reset(self, episodes: int, rng: np.random.Generator) -> None:
        self._keys = spawned_keys(rng, episodes)
        self._bases = [_StandIn(self.problem) for _ in range(episodes)]
        self._envs = [_rewrap(self._template, base, {}) for base in self._bases]
        for index, base in enumerate(self._bases):
            base.simulator.keys[0] = self._keys[index]
        self._memory: Any = None
        self._choices: Any = None

    def act(self, view: View) -> Ints:
        for episode, base in enumerate(self._bases):
            base.show(view, episode)
        if view.step == 0:
            observations = [env.reset()[0] for env in self._envs]
        else:
            observations, again = self._step()
            if again:
                raise PormabError("a wrapper takes several steps at once, which is not supported")
        for _ in range(1000 * self.problem.n_arms):
            self._choices = self._predict(np.stack(observations))
            observations, decided = self._step()
            if decided:
                break
        if len(decided) != len(self._envs):
            raise PormabError("the wrappers must take each episode's step after as many choices")
        keys = branches(branches(self._keys, OVERSPEND), view.step)
        actions = np.concatenate([self._bases[0].simulator.checked([a], True) for a in decided])
        for episode, action in enumerate(actions):
            cut_actions(self.problem._tables, action, keys[episode:])
        return actions

    def _step(self) -> tuple[list[Any], list[Any]]:
        """Pass on the model's last choices. Returns the observations, and the joint actions."""
        observations, decided = [], []
        for env, choice in zip(self._envs, self._choices, strict=True):
            try:
                observations.append(env.step(choice)[0])
            except _Decided as joint:
                decided.append(joint.args[0])
        return observations, decided

    def _predict(self, observations: Any) -> Any:
        for normalise in self._normalisers:
            observations = normalise(observations)
        if not hasattr(self._model, "predict"):
            return np.asarray(self._model(observations))
        extra = {}
        if self._masked:
            masks = [env.get_wrapper_attr("action_masks")() for env in self._envs]
            extra["action_masks"] = np.stack(masks)
        choices, self._memory = self._model.predict(
            observations,
            state=self._memory,
            episode_start=np.full(len(observations), self._choices is None),
            deterministic=self._deterministic,
            **extra,
        )
        return choices
