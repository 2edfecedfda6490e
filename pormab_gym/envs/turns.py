"""Building a joint action one arm at a time, for a batch of episodes.

This is the logic of `OneArmAtATime`, which `PormabVecEnv(action="turns")` shares. A *turn* is the
choice of one arm's action, and a *round* of turns makes one step of the problem.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._util.arrays import Ints
from .._util.errors import PormabError
from ..model.problem import tables_at
from ..model.tables import ACTIONS, costliest_affordable, planning_limit
from .episodes import Episodes
from .observer import Observer


class Turns:
    """The round in progress: the actions chosen so far, and the masks and observations for them.

    Args:
        episodes: the episodes for which actions are chosen.
        observer: if it observes flat beliefs, a turn's observation ends with that arm's belief.
        env_space: the space of the observations that `begin_round` is given, before flattening.

    Attributes:
        n_actions: the greatest number of actions that any arm has.
        space: the space of one episode's observation in a turn.
    """

    def __init__(
        self, episodes: Episodes, observer: Observer, env_space: gym.spaces.Space[Any]
    ) -> None:
        self._episodes = episodes
        self._observer = observer
        problem = episodes.problem
        self.n_actions = int(problem.tables.by_arm(ACTIONS).max())
        flat_space = gym.spaces.flatten_space(env_space)
        assert isinstance(flat_space, gym.spaces.Box)
        belief_width = observer.flat_beliefs.width if observer.flat_beliefs else 0
        n_added = 2 * problem.n_arms + 1 + belief_width  # the parts are listed in `observe`
        low = np.append(flat_space.low, np.zeros(n_added))
        high = np.append(flat_space.high, np.ones(n_added))
        self.space = gym.spaces.Box(low.astype(np.float32), high.astype(np.float32))
        self.begin_round(None)

    @property
    def started(self) -> bool:
        """Whether a round has been begun with observations, which first happens at a reset."""
        return self._env_observations is not None

    def begin_round(self, env_observations: NDArray[Any] | None) -> None:
        """Start again at the first arm, with the env's flat observations `[episode, entry]`."""
        simulator = self._episodes.simulator
        flat_beliefs = self._observer.flat_beliefs
        n_episodes, n_arms = simulator.states.shape
        self._env_observations = env_observations
        self._budget = planning_limit(tables_at(simulator.problem, simulator.steps))
        if flat_beliefs:
            self._beliefs = flat_beliefs.by_arm(simulator.beliefs).copy()  # [episode, arm, entry]
        else:
            self._beliefs = np.zeros((n_episodes, n_arms, 0))
        self._joint_actions = np.zeros((n_episodes, n_arms), np.int64)
        self._budget_shares = np.zeros((n_episodes, n_arms))
        self._spent = np.zeros(n_episodes)
        self._arm = 0

    def choose(self, actions: Ints) -> Ints | None:
        """Record this arm's `actions[episode]`. After the last arm, return the joint actions.

        A masked action is cut down or refused, as the env treats overspending.
        """
        if self._episodes.interrupted:
            raise self._episodes.reset_needed()
        problem = self._episodes.problem
        costs = problem.arms[self._arm].costs
        masks = self.masks()
        actions = actions.copy()
        for episode in np.flatnonzero(~masks[np.arange(len(actions)), actions]):
            if not self._episodes.cut:
                raise PormabError(
                    f"action {actions[episode]} is masked for arm {self._arm}; "
                    f"choose from {np.flatnonzero(masks[episode]).tolist()}"
                )
            actions[episode] = costliest_affordable(costs, self._spent[episode], self._budget)
        self._joint_actions[:, self._arm] = actions
        if self._arm == problem.n_arms - 1:
            return self._joint_actions.copy()
        self._budget_shares[:, self._arm] = costs[actions] / (self._budget or 1)
        self._spent += costs[actions]
        self._arm += 1
        return None

    def masks(self) -> NDArray[np.bool_]:
        """Return `[episode, action]`: whether this arm has the action, and it still fits."""
        costs = self._episodes.problem.arms[self._arm].costs
        allowed = np.zeros((len(self._spent), self.n_actions), dtype=np.bool_)
        allowed[:, : len(costs)] = self._spent[:, None] + costs <= self._budget
        return allowed

    def observe(self) -> NDArray[np.float32]:
        """Return this turn's observations `[episode, entry]`."""
        assert self._env_observations is not None
        arm_in_turn = np.zeros(self._budget_shares.shape)
        arm_in_turn[:, self._arm] = 1
        share_left = 1 - self._spent / self._budget if self._budget else np.zeros_like(self._spent)
        parts = [
            self._env_observations,
            arm_in_turn,
            self._budget_shares,
            share_left[:, None],
            self._beliefs[:, self._arm],
        ]
        return np.concatenate(parts, axis=1, dtype=np.float32)
