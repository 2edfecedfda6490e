"""The joint actions that fit the budget."""

import numpy as np

from ..._util.arrays import Ints
from ...model.problem import Problem
from ...model.tables import planning_limit

_MOST_ENTRIES = 50_000_000


def feasible_actions(problem: Problem, most: int) -> Ints | None:
    """`[joint action, arm]` in lexicographic order, or None if there are more than `most`."""
    limit = planning_limit(problem.tables)
    most = min(most, _MOST_ENTRIES // problem.n_arms)
    spent = np.zeros(1)
    choices = []
    for arm in problem.arms:
        # Every prefix can be completed with passive arms, so the count only grows.
        prefix, action = np.nonzero(spent[:, None] + arm.costs <= limit)
        if len(prefix) > most:
            return None
        spent = spent[prefix] + arm.costs[action]
        choices.append((prefix, action))
    joint = np.empty((len(spent), problem.n_arms), dtype=np.int64)
    rows = np.arange(len(spent))
    for column, (prefix, action) in reversed(list(enumerate(choices))):
        joint[:, column] = action[rows]
        rows = prefix[rows]
    return joint
