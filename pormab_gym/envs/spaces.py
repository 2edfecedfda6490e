"""The spaces that the env, the vector env and the wrappers share."""

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._util.arrays import Floats
from ..model.problem import Problem
from ..model.tables import ACTIONS, SIGNALS, STATES
from .compact import CompactBeliefs


def signal_space(problem: Problem) -> gym.spaces.MultiDiscrete:
    """Return the space of each arm's last signal or "none yet", and then each arm's last action."""
    n_signals = problem.tables.by_arm(SIGNALS)
    n_actions = problem.tables.by_arm(ACTIONS)
    return gym.spaces.MultiDiscrete(np.concatenate([n_signals + 1, n_actions]))


def action_space(problem: Problem) -> gym.spaces.MultiDiscrete:
    """Return the space of joint actions, including those that cost more than the budget."""
    return gym.spaces.MultiDiscrete(problem.tables.by_arm(ACTIONS))


class FlatBeliefs:
    """Turns padded beliefs into float32 observations, one arm after another, without padding.

    Attributes:
        space: the observation space of one episode.
        width: the greatest number of entries that any arm has.
        compact: what compacts the beliefs first, if they are compact.
    """

    def __init__(self, problem: Problem, compact: bool = False) -> None:
        self.compact = CompactBeliefs(problem) if compact else None
        sizes = self.compact.sizes if self.compact else problem.tables.by_arm(STATES)
        self.width = int(sizes.max())
        is_entry = np.arange(self.width) < sizes[:, None]  # [arm, position]
        # These are the flat positions that are not padding, or `None` if there is no padding.
        self._entries = None if is_entry.all() else np.flatnonzero(is_entry)
        self.space = gym.spaces.Box(0.0, 1.0, (int(sizes.sum()),), np.float32)

    def by_arm(self, beliefs: Floats) -> Floats:
        """Return each arm's entries as `[..., arm, width]`, still padded with zeros."""
        return self.compact(beliefs) if self.compact else beliefs

    def batch(self, beliefs: Floats) -> NDArray[np.float32]:
        """Turn beliefs `[..., arm, state]` into observations `[..., entry]`."""
        flat = self.by_arm(beliefs).astype(np.float32).reshape(*beliefs.shape[:-2], -1)
        return flat if self._entries is None else flat[..., self._entries]

    def single(self, beliefs: Floats) -> NDArray[np.float32]:
        """Return `batch(beliefs)[0]` for a batch of one episode, with less overhead."""
        if self.compact:
            beliefs = self.compact(beliefs)
        flat = beliefs.ravel() if self._entries is None else beliefs.take(self._entries)
        return flat.astype(np.float32)
