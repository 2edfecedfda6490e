"""The joint actions that fit the budget."""

import numpy as np

from ..._util.arrays import Ints
from ...model.problem import Problem
from ...model.tables import planning_limit

_MAX_ENTRIES = 50_000_000  # The list then takes 400 MB.


def feasible_actions(problem: Problem, max_count: int) -> Ints | None:
    """Return `[joint action, arm]` in lexicographic order, or None if there are too many."""
    limit = planning_limit(problem.tables)
    max_count = min(max_count, _MAX_ENTRIES // problem.n_arms)
    spent = np.zeros(1)
    choices = []
    for arm in problem.arms:
        # Every prefix can be completed with passive arms, so the count only grows.
        prefix, action = np.nonzero(spent[:, None] + arm.costs <= limit)
        if len(prefix) > max_count:
            return None
        spent = spent[prefix] + arm.costs[action]
        choices.append((prefix, action))
    joint = np.empty((len(spent), problem.n_arms), dtype=np.int64)
    rows = np.arange(len(spent))
    for column, (prefix, action) in reversed(list(enumerate(choices))):
        joint[:, column] = action[rows]
        rows = prefix[rows]
    return joint
