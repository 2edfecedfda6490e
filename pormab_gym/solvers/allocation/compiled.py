"""The allocator for compiled code, which calls it many times within one episode's step.

Python prepares the step's constraints once, with `compile_constraints`. A kernel passes them on to
`allocate_episode` and `feasible_changes`, and never looks inside them.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import kernel, leaf
from ..._util.arrays import Floats, Ints
from ...model.random_streams import shuffle
from ...model.tables import Tables
from .allocator import StepConstraints
from .knapsack import capacity, cost_table, search_limit, solve


class CompiledConstraints(NamedTuple):
    tables: Tables
    costs: Floats  # [type, action], as `knapsack.cost_table` gives them


def compile_constraints(constraints: StepConstraints, n_actions: int) -> CompiledConstraints:
    """Prepare for values that have `n_actions` columns."""
    return CompiledConstraints(constraints.tables, cost_table(constraints.tables, n_actions))


@kernel
def allocate_episode(
    constraints: CompiledConstraints, values: Floats, key: np.uint64, effort: int, actions: Ints
) -> None:
    """Fill `actions[arm]` as `allocate` does for one episode's `values[arm, action]`.

    The search for the exact optimum stops after a time proportional to `effort` and to the number
    of arms. At any effort the result is allowed, and is within one arm's value of the optimum.
    """
    max_work = search_limit(effort, len(actions))
    solve(constraints.tables, constraints.costs, values, key, max_work, actions)


@leaf
def feasible_changes(
    constraints: CompiledConstraints,
    start: Ints,
    goal: Ints,
    key: np.uint64,
    scratch: Ints,
    path: Ints,
) -> int:
    """Order the arms that differ between two allowed joint actions, and return their number.

    Changing the arms of `path` one by one from `start[arm]` to `goal[arm]` passes only through
    allowed joint actions. The order is otherwise random. `scratch` has the shape `[2, arm]`.
    """
    type_of, costs, n_arms = constraints.tables.type_of, constraints.costs, len(start)
    shuffled, queue = scratch[0], scratch[1]
    shuffle(key, shuffled)
    # Arms that get dearer fill the queue from its front, and the others from its back.
    slack, n_dearer, next_cheaper = capacity(constraints.tables), 0, n_arms
    for arm in shuffled:
        slack -= costs[type_of[arm], start[arm]]
        if costs[type_of[arm], goal[arm]] > costs[type_of[arm], start[arm]]:
            queue[n_dearer] = arm
            n_dearer += 1
        elif goal[arm] != start[arm]:
            next_cheaper -= 1
            queue[next_cheaper] = arm
    # The next dearer change is made as soon as it fits. Until then, cheaper ones make room.
    next_dearer, length = 0, 0
    while next_dearer < n_dearer or next_cheaper < n_arms:
        arm = queue[next_dearer] if next_dearer < n_dearer else queue[next_cheaper]
        extra_cost = costs[type_of[arm], goal[arm]] - costs[type_of[arm], start[arm]]
        if next_dearer < n_dearer and extra_cost <= slack:
            next_dearer += 1
        elif next_cheaper < n_arms:
            arm = queue[next_cheaper]
            next_cheaper += 1
        else:
            break
        slack -= costs[type_of[arm], goal[arm]] - costs[type_of[arm], start[arm]]
        path[length] = arm
        length += 1
    return length
