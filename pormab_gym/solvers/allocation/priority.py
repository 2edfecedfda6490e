"""Spending the budget by simple rules: by priority, or at random."""

import functools

import numpy as np

from ..._jit.decorators import kernel, leaf
from ..._jit.threads import over_rows
from ..._util.arrays import Floats, Ints, Keys
from ...model.problem import Problem, tables_at
from ...model.random_streams import shuffle, substream, uniform
from ...model.tables import ACTIONS, Tables, cost_of, planning_limit
from .knapsack import sift_down


def by_priority(problem: Problem, priorities: Floats, keys: Keys, step: int, upgrade: bool) -> Ints:
    """Take (arm, action) pairs from the highest of `priorities[episode, arm, action]` down.

    A pair is skipped if it does not fit, or its priority is `-inf`. With `upgrade`, a later pair
    replaces an arm's action if it costs no less; without, an arm's first action stands.
    """
    actions = np.empty(priorities.shape[:2], dtype=np.int64)
    run = functools.partial(_each_by_priority, tables_at(problem, step), upgrade)
    over_rows(run, priorities, keys, actions, work=priorities.size)
    return actions


@kernel
def _each_by_priority(
    tables: Tables, upgrade: bool, priorities: Floats, keys: Keys, actions: Ints
) -> None:
    heap, heap_priorities = np.empty(actions.shape[1], np.int64), np.empty(actions.shape[1])
    for episode in range(len(keys)):
        remaining = priorities[episode].copy()
        take_by_priority(
            tables, remaining, keys[episode], upgrade, actions[episode], heap, heap_priorities
        )


@leaf
def _best_in_range(
    tables: Tables, arm_type: int, priorities: Floats, min_cost: float, max_cost: float
) -> tuple[float, int]:
    """Return the highest priority, and its action, in a range of costs. The cheaper wins a tie."""
    best, best_action = -np.inf, 0
    for action in range(tables.layout[arm_type, ACTIONS]):
        cost, priority = cost_of(tables, arm_type, action), priorities[action]
        cheaper = priority == best and cost < cost_of(tables, arm_type, best_action)
        if min_cost <= cost <= max_cost and (priority > best or cheaper):
            best, best_action = priority, action
    return best, best_action


@leaf
def take_by_priority(
    tables: Tables,
    priorities: Floats,
    key: np.uint64,
    upgrade: bool,
    actions: Ints,
    heap: Ints,
    heap_priorities: Floats,
) -> None:
    """Do `by_priority` for one episode. It overwrites `priorities[arm, action]`.

    `heap[position]` holds the arms, by the highest priority of an action that each could take.
    """
    slack, size = planning_limit(tables), len(actions)
    shuffle(key, heap)
    for position, arm in enumerate(heap):
        actions[arm] = 0
        heap_priorities[position] = _best_in_range(
            tables, tables.type_of[arm], priorities[arm], 0.0, slack
        )[0]
    for position in range(size // 2 - 1, -1, -1):
        sift_down(heap, heap_priorities, size, position)
    while heap_priorities[0] > -np.inf:
        arm = heap[0]
        arm_type = tables.type_of[arm]
        paid = cost_of(tables, arm_type, actions[arm])
        priority, action = _best_in_range(tables, arm_type, priorities[arm], paid, paid + slack)
        if priority == heap_priorities[0]:  # Otherwise the queued action no longer fits.
            slack = max(slack - (cost_of(tables, arm_type, action) - paid), 0.0)
            actions[arm], priorities[arm, action] = action, -np.inf
            paid, priority = cost_of(tables, arm_type, action), -np.inf
            if upgrade:
                priority = _best_in_range(tables, arm_type, priorities[arm], paid, paid + slack)[0]
        heap_priorities[0] = priority
        sift_down(heap, heap_priorities, size, 0)


@kernel
def at_random(tables: Tables, keys: Keys) -> Ints:
    """Give each arm, in random order, a random dearer action that fits, until none does."""
    actions = np.zeros((len(keys), len(tables.type_of)), np.int64)
    order = np.empty(len(tables.type_of), np.int64)
    for episode, key in enumerate(keys):
        slack, any_raised = planning_limit(tables), True
        while any_raised:
            key, any_raised = substream(key, 0), False
            shuffle(substream(key, 1), order)
            for arm in order:
                arm_type = tables.type_of[arm]
                paid, n_options = cost_of(tables, arm_type, actions[episode, arm]), 0
                for action in range(tables.layout[arm_type, ACTIONS]):
                    if paid < cost_of(tables, arm_type, action) <= paid + slack:
                        n_options += 1  # Reservoir sampling makes all options equally likely.
                        if uniform(substream(key, 2 + int(arm)), action) * n_options < 1:
                            actions[episode, arm], any_raised = action, True
                slack -= cost_of(tables, arm_type, actions[episode, arm]) - paid
    return actions
