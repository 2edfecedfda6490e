"""Wrappers that offer other action spaces, in which the budget cannot be broken."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import NDArray

from ..arrays import Ints
from ..errors import PormabError, check_integer
from ..model.luck import TIES, branches
from ..model.problem import Problem, tables_at
from ..model.simulator import Simulator
from ..model.tables import ACTIONS, dearest_that_fits, planning_limit
from ..solvers.allocation.joint_actions import feasible_actions
from ..solvers.allocation.knapsack import choose_actions
from .observations import BeliefObservation, Env, Step, base_env, layers_of, warn_of_bypass
from .spaces import FlatBeliefs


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
        keys = branches(branches(simulator.keys, TIES), simulator.steps)
        return choose_actions(simulator.problem, values, keys, simulator.steps)


class ScoreActions(gym.ActionWrapper[Any, Any, Ints], RecordConstructorArgs):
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


class DiscreteActions(gym.ActionWrapper[Any, Any, Ints], RecordConstructorArgs):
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

    **Reward:** 0 until the last arm, then the env's.

    Attributes:
        discount: give this to the learner. It is the problem's discount to the power `1 / arms`,
            so that a round of choices is discounted as one step of the problem.
    """

    def __init__(self, env: Env) -> None:
        self._simulator = _simulator_under(env, self)
        self._problem = problem = self._simulator.problem
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._cut = base_env(env, self)._episodes.cut
        self.discount: float = problem.discount ** (1 / problem.n_arms)
        self._width = int(problem.tables.by_arm(ACTIONS).max())
        self.action_space = gym.spaces.Discrete(self._width)
        inner = gym.spaces.flatten_space(env.observation_space)
        assert isinstance(inner, gym.spaces.Box)
        layers = layers_of(env)
        self._beliefs: FlatBeliefs | None = None
        for depth, layer in enumerate(layers):
            if isinstance(layer, BeliefObservation):
                self._beliefs = layer._flat
                warn_of_bypass(layers[:depth], "the arm's own belief that OneArmAtATime adds")
        extra = np.ones(2 * problem.n_arms + 1 + (self._beliefs.width if self._beliefs else 0))
        low, high = np.append(inner.low, 0 * extra), np.append(inner.high, extra)
        self.observation_space = gym.spaces.Box(low.astype(np.float32), high.astype(np.float32))
        self._begin_round(None)

    def _begin_round(self, observation: Any) -> None:
        """Start again at the first arm, with the wrapped env's `observation`."""
        arms = self._problem.n_arms
        self._limit = planning_limit(tables_at(self._problem, self._simulator.steps))
        self._inner = None
        if observation is not None:
            self._inner = np.asarray(gym.spaces.flatten(self.env.observation_space, observation))
        if self._beliefs:
            self._own = self._beliefs.rows(self._simulator.beliefs[0]).copy()
        self._chosen = np.zeros(arms, dtype=np.int64)
        self._shares = np.zeros(arms)
        self._arm, self._spent = 0, 0.0

    def _choose(self, action: Any) -> Ints | None:
        """Record the action of the arm in turn. After the last arm, return the joint action."""
        index, allowed = _index(action, self._width), self.action_masks()
        costs = self._problem.arms[self._arm].costs
        if not allowed[index]:
            if not self._cut:
                raise PormabError(
                    f"action {index} is masked for arm {self._arm}; "
                    f"choose from {np.flatnonzero(allowed).tolist()}"
                )
            index = dearest_that_fits(costs, self._spent, self._limit)
        self._chosen[self._arm] = index
        if self._arm == self._problem.n_arms - 1:
            return self._chosen.copy()
        self._shares[self._arm] = costs[index] / (self._limit or 1)
        self._spent += costs[index]
        self._arm += 1
        return None

    def action_masks(self) -> NDArray[np.bool_]:
        costs = self._problem.arms[self._arm].costs
        allowed = np.zeros(self._width, dtype=np.bool_)
        allowed[: len(costs)] = self._spent + costs <= self._limit
        return allowed

    def _observe(self) -> NDArray[np.float32]:
        """The observation for the arm in turn."""
        assert self._inner is not None
        turn = np.arange(self._problem.n_arms) == self._arm
        left = 1 - self._spent / self._limit if self._limit else 0.0
        own = self._own[self._arm] if self._beliefs else []
        return np.concatenate([self._inner, turn, self._shares, [left], own], dtype=np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._begin_round(observation)
        return self._observe(), info

    def step(self, action: Any) -> Step:
        if self._inner is None:
            raise gym.error.ResetNeeded("no episode is running: call reset() first")
        joint = self._choose(action)
        if joint is None:
            return self._observe(), 0.0, False, False, {}
        observation, reward, terminated, truncated, info = self.env.step(joint)
        self._begin_round(observation)
        return self._observe(), reward, terminated, truncated, info
