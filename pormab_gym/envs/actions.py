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
from .episodes import Episodes, episodes_of
from .observations import (
    Env,
    StepResult,
    base_env,
    episodes_under,
    layers_of,
    observer_of,
    warn_of_bypass,
)
from .turns import Turns


class ScoreDecoder:
    """Turns scores into the joint actions of greatest total score that fit the budget.

    Attributes:
        space: the space of one episode's scores, as `ScoreActions` describes it.
    """

    def __init__(self, problem: Problem) -> None:
        n_actions = problem.tables.by_arm(ACTIONS)
        actions = np.arange(n_actions.max())
        self._has_score = (actions > 0) & (actions < n_actions[:, None])  # [arm, action]
        self.space = gym.spaces.Box(-1.0, 1.0, (int(self._has_score.sum()),), np.float32)

    def __call__(self, simulator: Simulator, scores: NDArray[Any]) -> Ints:
        """Return the actions `[episode, arm]` for `scores[episode, entry]`, at the current step."""
        if scores.shape[1:] != self.space.shape:
            raise PormabError(
                f"the scores have shape {scores.shape[1:]}; it must be {self.space.shape}"
            )
        values = np.zeros((len(scores), *self._has_score.shape))  # [episode, arm, action]
        values[:, self._has_score] = scores
        if not np.isfinite(scores).all():
            _, arm, action = np.argwhere(~np.isfinite(values))[0]
            raise PormabError(f"the score of arm {arm}, action {action} is not a finite number")
        tie_keys = substreams(substreams(simulator.keys, TIES), simulator.steps)
        return allocate(values, constraints_at(simulator.problem, simulator.steps), tie_keys)


class _DecodedActions(gym.ActionWrapper[Any, Any, Ints], RecordConstructorArgs):
    """An action wrapper that turns an action of another space into a joint action."""

    def step(self, action: Any) -> StepResult:
        """Decode the action, and step the wrapped env with it."""
        try:
            return self.env.step(self.action(action))
        except KeyboardInterrupt:
            episodes_under(self, self).interrupted = True
            raise


class ScoreActions(_DecodedActions):
    """Act by giving each arm's actions a score, and let a knapsack choose among them.

    This gives algorithms for continuous actions a space that grows only linearly with the arms.

    **Actions.** The space is a flat float32 `Box` from -1 to 1. It has an entry for each action but
    the passive one, one arm after another. A passive action scores 0. The env executes the joint
    action with the greatest total score that fits the budget, and breaks ties at random.

    **Observations, rewards and ending** are those of the wrapped env.

    Args:
        env: a PORMAB env that has no other action wrapper.
    """

    def __init__(self, env: Env) -> None:
        self._simulator = _episodes_with_plain_actions(env, self).simulator
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self._decode = ScoreDecoder(self._simulator.problem)
        self.action_space = self._decode.space

    def action(self, action: Any) -> Ints:
        """Return the joint action `[arm]` that these scores choose."""
        scores = np.asarray(action, dtype=np.float64)
        joint_action: Ints = self._decode(self._simulator, scores[None])[0]
        return joint_action


class DiscreteActions(_DecodedActions):
    """Act by choosing from a list of all the joint actions that fit the budget.

    This suits algorithms such as DQN on small problems. The list grows exponentially with the arms.

    **Actions.** The space is `Discrete`, and an action is a row of `joint_actions`. If the budget
    changes from step to step, the list has the actions that fit the largest budget. In a step with
    a smaller one, the env treats an action that does not fit as it treats any overspending.

    **Observations, rewards and ending** are those of the wrapped env.

    Args:
        env: a PORMAB env that has no other action wrapper.
        max_actions: if more joint actions than this fit the budget, `PormabError` is raised.

    Attributes:
        joint_actions: the list, as `[action, arm]`. Action 0 leaves every arm passive.
    """

    def __init__(self, env: Env, max_actions: int = 100_000) -> None:
        problem = _episodes_with_plain_actions(env, self).problem
        RecordConstructorArgs.__init__(self, max_actions=max_actions)
        gym.ActionWrapper.__init__(self, env)
        joint_actions = feasible_actions(problem, check_integer("max_actions", max_actions, 1))
        if joint_actions is None:
            raise PormabError(
                f"too many joint actions fit the budget to list (max_actions={max_actions:,}); "
                "use ScoreActions or OneArmAtATime"
            )
        self.joint_actions = joint_actions
        self.action_space = gym.spaces.Discrete(len(joint_actions))
        self._listed_for = problem

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the wrapped env. A new instance is refused unless the same joint actions fit it."""
        observation, info = self.env.reset(seed=seed, options=options)
        problem = base_env(self, self).problem
        if problem is not self._listed_for:
            joint_actions = feasible_actions(problem, len(self.joint_actions))
            if joint_actions is None or not np.array_equal(joint_actions, self.joint_actions):
                raise PormabError(
                    f"other joint actions fit the budget of {problem.name} than DiscreteActions "
                    "has listed; make a new env for it, or use ScoreActions"
                )
            self._listed_for = problem
        return observation, info

    def action(self, action: Any) -> Ints:
        """Return the joint action `[arm]` that has this number."""
        index = _check_discrete_action(action, len(self.joint_actions))
        joint_action: Ints = self.joint_actions[index].copy()
        return joint_action


class OneArmAtATime(gym.Wrapper[Any, Any, Any, Ints], RecordConstructorArgs):
    """Choose one arm's action in each step. After the last arm, the wrapped env takes its step.

    A mask cannot express a shared budget over joint actions, but it can for one arm at a time. So
    this suits MaskablePPO and DQN.

    **Actions.** The space is `Discrete`, with the actions of the arm in turn. `action_masks()`
    marks those that the arm has and that still fit the budget. A masked action is replaced by the
    dearest one that is allowed, or is refused if the env was made with `on_overspend="raise"`.

    **Observations.** The space is a flat float32 `Box` with these parts:

    1. the wrapped env's observation, which is one-hot if it is discrete;
    2. the arm in turn, one-hot;
    3. the share of the budget that each arm has been given so far;
    4. the share of the budget that is left;
    5. if the wrapped env observes flat beliefs, the belief of the arm in turn, padded with zeros.

    **Rewards.** The last arm's step has the wrapped env's reward and `info`. The other steps have a
    reward of 0 and an empty `info`.

    **Ending.** The episode ends with the wrapped env's, after `horizon * arms` steps.

    Args:
        env: a PORMAB env that has no other action wrapper.

    Attributes:
        discount: the discount to give the learner. It is the problem's to the power `1 / arms`, so
            that a choice for every arm is discounted as one step of the problem.
    """

    def __init__(self, env: Env) -> None:
        episodes = _episodes_with_plain_actions(env, self)
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        observer = episodes.observer
        layers = layers_of(env)
        for depth, layer in enumerate(layers):
            layer_observer = observer_of(layer)
            if layer_observer and layer_observer.flat_beliefs:
                observer = layer_observer
                warn_of_bypass(layers[:depth], "the arm's own belief that OneArmAtATime adds")
        self._turns = Turns(episodes, observer, env.observation_space)
        # By this count, `model_agent` notices a model that asks the original env and not its copy.
        self._n_mask_requests = 0
        self.discount: float = episodes.problem.discount ** (1 / episodes.problem.n_arms)
        self.action_space = gym.spaces.Discrete(self._turns.n_actions)
        self.observation_space = self._turns.space

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """The wrapped env's spec, in which `max_episode_steps` counts a step for each arm."""
        spec = super().spec
        problem = base_env(self, self).problem
        if spec is not None and spec.max_episode_steps == problem.horizon:
            spec.max_episode_steps *= problem.n_arms
        return spec

    def action_masks(self) -> NDArray[np.bool_]:
        """Return `[action]`: whether the arm in turn has the action, and it fits the budget."""
        self._n_mask_requests += 1
        allowed: NDArray[np.bool_] = self._turns.masks()[0]
        return allowed

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the wrapped env, and give the turn to the first arm."""
        observation, info = self.env.reset(seed=seed, options=options)
        return self._begin_round(observation), info

    def step(self, action: Any) -> StepResult:
        """Choose the action of the arm in turn. If that is the last arm, step the wrapped env."""
        turns = self._turns
        try:
            if not turns.started:
                raise gym.error.ResetNeeded("no episode is running: call reset() first")
            joint_actions = turns.choose(
                np.array([_check_discrete_action(action, turns.n_actions)])
            )
            if joint_actions is None:
                return turns.observe()[0], 0.0, False, False, {}
            observation, reward, terminated, truncated, info = self.env.step(joint_actions[0])
            return self._begin_round(observation), reward, terminated, truncated, info
        except KeyboardInterrupt:
            episodes_under(self, self).interrupted = True
            raise

    def _begin_round(self, observation: Any) -> Any:
        flat_observation = np.asarray(gym.spaces.flatten(self.env.observation_space, observation))
        self._turns.begin_round(flat_observation[None])
        return self._turns.observe()[0]


def _episodes_with_plain_actions(env: Env, wrapper: object) -> Episodes:
    """Return the episodes under `env`, after checking that it still takes joint actions."""
    base = base_env(env, wrapper)
    if env.action_space != base.action_space:
        raise PormabError(f"{type(wrapper).__name__} cannot go over another action wrapper")
    return episodes_of(base)


def _check_discrete_action(action: Any, n_actions: int) -> int:
    """Return a `Discrete` action as an int. Some libraries send it as an array of one entry."""
    value = np.asarray(action).item() if np.size(action) == 1 else action
    return check_integer("the action", value, 0, n_actions - 1)


def count_mask_requests(env: Env) -> int:
    """Return how often the wrappers of this very env, and not a copy, were asked for masks."""
    layers = layers_of(env)
    return sum(layer._n_mask_requests for layer in layers if isinstance(layer, OneArmAtATime))
