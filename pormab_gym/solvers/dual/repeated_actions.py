"""A lower side that needs no graph: each arm repeats one action, which it draws at the start.

Every step then has the same mean spend, so this serves one price and per-step prices alike.
"""

import numpy as np

from ...model.problem import Problem, budget_of
from ..horizon import Horizon, repeated_value
from ..prices import PricedValue
from .cutting_planes import Lines, cutting_planes


def best_repetition(problem: Problem, horizon: Horizon) -> tuple[float, float]:
    """Return the price at which the best such policy keeps the budget on average, and its value."""
    types, counts = problem.arm_types, np.bincount(problem.type_of)
    rewards = np.full((len(types), max(arm.n_actions for arm in types)), -np.inf)
    spends = np.zeros(rewards.shape)
    for row, arm in enumerate(types):
        for action, cost in enumerate(arm.costs):
            rewards[row, action] = arm.belief @ repeated_value(arm, action, horizon)
            spends[row, action] = cost * horizon.length

    def best_policy(price: float) -> PricedValue:
        best = np.arange(len(types)), (rewards - price * spends).argmax(axis=1)
        reward, spend = float(counts @ rewards[best]), float(counts @ spends[best])
        return PricedValue(reward - price * spend, reward, np.array([spend]))

    lines = Lines(float(counts @ rewards[:, 0]), float(np.min(budget_of(problem))) * horizon.length)
    cutting_planes(best_policy, lines, [0.0], accuracy=lambda _: 0.0)
    return lines.lowest()
