"""Choosing one arm's action at a time, for episodes side by side."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._util.arrays import Ints
from .._util.errors import PormabError
from ..model.problem import tables_at
from ..model.tables import ACTIONS, dearest_that_fits, planning_limit
from .episodes import Episodes
from .observer import Observer


class Turns:
    """What `OneArmAtATime` shows and allows. An `observer` of beliefs adds the arm's own."""

    def __init__(
        self, episodes: Episodes, observer: Observer, space: gym.spaces.Space[Any]
    ) -> None:
        self._episodes, self._observer, problem = episodes, observer, episodes.problem
        self.width = int(problem.tables.by_arm(ACTIONS).max())
        inner = gym.spaces.flatten_space(space)
        assert isinstance(inner, gym.spaces.Box)
        extra = np.ones(2 * problem.n_arms + 1 + (observer.flat.width if observer.flat else 0))
        low, high = np.append(inner.low, 0 * extra), np.append(inner.high, extra)
        self.space = gym.spaces.Box(low.astype(np.float32), high.astype(np.float32))
        self.begin(None)

    def begin(self, inner: NDArray[Any] | None) -> None:
        """Start again at the first arm, with the flattened observations `[episode, entry]`."""
        simulator, flat = self._episodes.simulator, self._observer.flat
        self._limit = planning_limit(tables_at(simulator.problem, simulator.steps))
        self.inner, shape = inner, simulator.states.shape
        self._own = flat.rows(simulator.beliefs).copy() if flat else np.zeros((*shape, 0))
        self._chosen, self._shares = np.zeros(shape, np.int64), np.zeros(shape)
        self._arm, self._spent = 0, np.zeros(shape[0])

    def choose(self, actions: Ints) -> Ints | None:
        """Record the actions of the arm in turn. After the last arm, return the joint actions."""
        if self._episodes.interrupted:
            raise self._episodes.reset_needed()
        problem, masks, actions = self._episodes.problem, self.masks(), actions.copy()
        costs = problem.arms[self._arm].costs
        for episode in np.flatnonzero(~masks[np.arange(len(actions)), actions]):
            if not self._episodes.cut:
                raise PormabError(
                    f"action {actions[episode]} is masked for arm {self._arm}; "
                    f"choose from {np.flatnonzero(masks[episode]).tolist()}"
                )
            actions[episode] = dearest_that_fits(costs, self._spent[episode], self._limit)
        self._chosen[:, self._arm] = actions
        if self._arm == problem.n_arms - 1:
            return self._chosen.copy()
        self._shares[:, self._arm] = costs[actions] / (self._limit or 1)
        self._spent += costs[actions]
        self._arm += 1
        return None

    def masks(self) -> NDArray[np.bool_]:
        costs = self._episodes.problem.arms[self._arm].costs
        allowed = np.zeros((len(self._spent), self.width), dtype=np.bool_)
        allowed[:, : len(costs)] = self._spent[:, None] + costs <= self._limit
        return allowed

    def observe(self) -> NDArray[np.float32]:
        assert self.inner is not None
        turn = np.zeros(self._shares.shape)
        turn[:, self._arm] = 1
        left = 1 - self._spent / self._limit if self._limit else 0 * self._spent
        parts = self.inner, turn, self._shares, left[:, None], self._own[:, self._arm]
        return np.concatenate(parts, axis=1, dtype=np.float32)
