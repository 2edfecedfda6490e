"""Wrappers that offer other action spaces, in which the budget cannot be broken."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import NDArray

from .._util.arrays import Ints
from .._util.errors import PormabError, check_integer
from ..model.problem import Problem
from ..model.random_streams import TIES, substreams
from ..model.simulator import Simulator
from ..model.tables import ACTIONS
from ..solvers.allocation.allocator import allocate, constraints_at
from ..solvers.allocation.joint_actions import feasible_actions
from .env import PormabEnv
from .observations import BeliefObservation, Env, Step, base_env, layers_of, warn_of_bypass
from .turns import Turns


def _simulator_under(env: Env, wrapper: object) -> Simulator:
    base = base_env(env, wrapper)
    if env.action_space != base.action_space:
        raise PormabError(f"{type(wrapper).__name__} cannot go over another action wrapper")
    return base._episodes.simulator


def _index(action: Any, count: int) -> int:
    """A `Discrete` action, which libraries also send as an array of one entry."""
    value = np.asarray(action).item() if np.size(action) == 1 else action
    return check_integer("the action", value, 0, count - 1)


class ScoreDecoder:
    """Turns scores `[episode, entry]` into the feasible actions of greatest total score."""

    def __init__(self, problem: Problem) -> None:
        actions = problem.tables.by_arm(ACTIONS)
        levels = np.arange(actions.max())
        self._scored = (levels > 0) & (levels < actions[:, None])  # [arm, action]
        self.space = gym.spaces.Box(-1.0, 1.0, (int(self._scored.sum()),), np.float32)

    def __call__(self, simulator: Simulator, scores: NDArray[Any]) -> Ints:
        if scores.shape[1:] != self.space.shape:
            raise PormabError(
                f"the scores have shape {scores.shape[1:]}; it must be {self.space.shape}"
            )
        values = np.zeros((len(scores), *self._scored.shape))
        values[:, self._scored] = scores
        if not np.isfinite(scores).all():
            _, arm, level = np.argwhere(~np.isfinite(values))[0]
            raise PormabError(f"the score of arm {arm}, action {level} is not a finite number")
        keys = substreams(substreams(simulator.keys, TIES), simulator.steps)
        return allocate(values, constraints_at(simulator.problem, simulator.steps), keys)


class _DecodedActions(gym.ActionWrapper[Any, Any, Ints], RecordConstructorArgs):
    """Turns an action of another space into one level an arm."""

    def step(self, action: Any) -> Step:
        try:
            return self.env.step(self.action(action))
        except KeyboardInterrupt:
            base_env(self, self)._episodes.interrupted = True
            raise


class ScoreActions(_DecodedActions):
    """Act by scoring: a float32 `Box` in [-1, 1] with one entry for each non-passive action.

    The entries run arm after arm, and a passive action scores 0. The knapsack picks the actions
    with the greatest total score that fit the budget.
    """

    def __init__(self, env: Env) -> None:
        self._simulator = _simulator_under(env, self)
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self._decode = ScoreDecoder(self._simulator.problem)
        self.action_space = self._decode.space

    def action(self, action: Any) -> Ints:
        chosen: Ints = self._decode(self._simulator, np.asarray(action, dtype=np.float64)[None])[0]
        return chosen


class DiscreteActions(_DecodedActions):
    """One `Discrete` action for each joint action that fits the budget. For small problems.

    With a budget for each step, these are the actions that fit the largest. In a step with less,
    the env treats one that does not fit as it does any overspending.

    Attributes:
        joint_actions: `[action, arm]`. Action 0 leaves every arm passive.
    """

    def __init__(self, env: Env, max_actions: int = 100_000) -> None:
        problem = _simulator_under(env, self).problem
        RecordConstructorArgs.__init__(self, max_actions=max_actions)
        gym.ActionWrapper.__init__(self, env)
        joint = feasible_actions(problem, check_integer("max_actions", max_actions, 1))
        if joint is None:
            raise PormabError(
                f"too many joint actions fit the budget to list (max_actions={max_actions:,}); "
                "use ScoreActions or OneArmAtATime"
            )
        self.joint_actions = joint
        self.action_space = gym.spaces.Discrete(len(joint))
        self._problem = problem

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        started = self.env.reset(seed=seed, options=options)
        if (problem := base_env(self, self).problem) is not self._problem:
            joint = feasible_actions(problem, len(self.joint_actions))
            if joint is None or not np.array_equal(joint, self.joint_actions):
                raise PormabError(
                    f"other joint actions fit the budget of {problem.name} than DiscreteActions "
                    "has listed; make a new env for it, or use ScoreActions"
                )
            self._problem = problem
        return started

    def action(self, action: Any) -> Ints:
        chosen: Ints = self.joint_actions[_index(action, len(self.joint_actions))].copy()
        return chosen


class OneArmAtATime(gym.Wrapper[Any, Any, Any, Ints], RecordConstructorArgs):
    """Choose one arm's action a step, in order; after the last arm, the env takes its step.

    **Action:** `Discrete`. `action_masks()` marks exactly the actions that this arm has and that
    still fit. A learner without masks may pick another: it becomes the dearest action that is
    allowed, unless the env was made with `on_overspend="raise"`.

    **Observation:** a float32 `Box`: the wrapped observation (one-hot, if it is discrete), the
    arm in turn (one-hot), the share of the budget given to each arm so far, and the share left.
    Over `BeliefObservation`, that arm's own belief follows, zero-padded.

    **Reward:** 0 until the last arm, then the env's. Until then `info` is empty.

    Attributes:
        discount: give this to the learner. It is the problem's discount to the power `1 / arms`,
            so that a round of choices is discounted as one step of the problem.
    """

    def __init__(self, env: Env) -> None:
        problem = _simulator_under(env, self).problem
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        base, layers = base_env(env, self), layers_of(env)
        observer = base._observer
        for depth, layer in enumerate(layers):
            if isinstance(layer, BeliefObservation | PormabEnv) and layer._observer.flat:
                observer = layer._observer
                warn_of_bypass(layers[:depth], "the arm's own belief that OneArmAtATime adds")
        self._turns = Turns(base._episodes, observer, env.observation_space)
        self.discount: float = problem.discount ** (1 / problem.n_arms)
        self.action_space = gym.spaces.Discrete(self._turns.width)
        self.observation_space = self._turns.space

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """An episode has a step for each arm in each of the problem's."""
        spec, problem = super().spec, base_env(self, self).problem
        if spec is not None and spec.max_episode_steps == problem.horizon:
            spec.max_episode_steps *= problem.n_arms
        return spec

    def action_masks(self) -> NDArray[np.bool_]:
        allowed: NDArray[np.bool_] = self._turns.masks()[0]
        return allowed

    def _begin_round(self, observation: Any) -> Any:
        self._turns.begin(
            np.asarray(gym.spaces.flatten(self.env.observation_space, observation))[None]
        )
        return self._turns.observe()[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._begin_round(observation), info

    def step(self, action: Any) -> Step:
        if self._turns.inner is None:
            raise gym.error.ResetNeeded("no episode is running: call reset() first")
        try:
            joint = self._turns.choose(np.array([_index(action, self._turns.width)]))
            if joint is None:
                return self._turns.observe()[0], 0.0, False, False, {}
            observation, reward, terminated, truncated, info = self.env.step(joint[0])
            return self._begin_round(observation), reward, terminated, truncated, info
        except KeyboardInterrupt:
            base_env(self, self)._episodes.interrupted = True
            raise
