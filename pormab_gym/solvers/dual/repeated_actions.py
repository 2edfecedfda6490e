"""A lower side that needs no graph: each arm repeats one action, which it draws at the start.

Every step then has the same mean spend, so this serves one price and per-step prices alike.
"""

import numpy as np

from ...model.problem import Problem, budget_of
from ..horizon import Horizon, repeated_value
from ..pomdp.solver import Outcome
from .one_price import Lines, cutting_planes


def best_repetition(problem: Problem, horizon: Horizon) -> tuple[float, float]:
    """The price at which the best such policy keeps the budget on average, and its value."""
    types, counts = problem.arm_types, np.bincount(problem.type_of)
    values = np.full((len(types), max(arm.n_actions for arm in types)), -np.inf)
    spends = np.zeros(values.shape)
    for row, arm in enumerate(types):
        for action, cost in enumerate(arm.costs):
            values[row, action] = arm.belief @ repeated_value(arm, action, horizon)
            spends[row, action] = cost * horizon.length

    def evaluate(price: float) -> Outcome:
        best = np.arange(len(types)), (values - price * spends).argmax(axis=1)
        reward, spend = float(counts @ values[best]), float(counts @ spends[best])
        return Outcome(reward - price * spend, reward, np.array([spend]))

    lines = Lines(float(counts @ values[:, 0]), float(np.min(budget_of(problem))) * horizon.length)
    cutting_planes(evaluate, lines, [0.0], lambda _: 0.0)
    return lines.lowest()
