"""The spaces that the env, the vector env and the wrappers share."""

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from ..model.problem import Problem
from ..model.tables import ACTIONS, SIGNALS, STATES
from .compact import CompactBeliefs


def signal_space(problem: Problem) -> gym.spaces.MultiDiscrete:
    signals, actions = problem.tables.by_arm(SIGNALS), problem.tables.by_arm(ACTIONS)
    return gym.spaces.MultiDiscrete(np.concatenate([signals + 1, actions]))


def action_space(problem: Problem) -> gym.spaces.MultiDiscrete:
    return gym.spaces.MultiDiscrete(problem.tables.by_arm(ACTIONS))


class FlatBeliefs:
    """Turns padded beliefs into observations: float32, arm after arm, with no padding."""

    def __init__(self, problem: Problem, compact: bool = False) -> None:
        self.compact = CompactBeliefs(problem) if compact else None
        sizes = self.compact.sizes if self.compact else problem.tables.by_arm(STATES)
        self.width = int(sizes.max())
        real = np.arange(self.width) < sizes[:, None]
        self._kept = None if real.all() else np.flatnonzero(real)
        self.space = gym.spaces.Box(0.0, 1.0, (int(sizes.sum()),), np.float32)

    def rows(self, beliefs: NDArray[np.float64]) -> NDArray[np.float64]:
        """`[..., arm, width]`, zero-padded."""
        return self.compact(beliefs) if self.compact else beliefs

    def __call__(self, beliefs: NDArray[np.float64]) -> NDArray[np.float32]:
        """`[..., arm, state]` to `[..., entry]`."""
        flat = self.rows(beliefs).astype(np.float32).reshape(*beliefs.shape[:-2], -1)
        return flat if self._kept is None else flat[..., self._kept]

    def alone(self, beliefs: NDArray[np.float64]) -> NDArray[np.float32]:
        """The same for a batch of one, without its axis, and quicker."""
        beliefs = self.compact(beliefs) if self.compact else beliefs
        return (beliefs.ravel() if self._kept is None else beliefs.take(self._kept)).astype("f")
