"""Spending the budget by simple rules: by priority, or at random."""

import functools

import numpy as np

from ..._jit.decorators import kernel, leaf
from ..._jit.threads import over_rows
from ..._util.arrays import Floats, Ints, Keys
from ...model.problem import Problem, tables_at
from ...model.random_streams import shuffle, substream, uniform
from ...model.tables import ACTIONS, Tables, cost_of, planning_limit
from .knapsack import sink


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
    heap, tops = np.empty(actions.shape[1], np.int64), np.empty(actions.shape[1])
    for episode in range(len(keys)):
        left = priorities[episode].copy()
        take_by_priority(tables, left, keys[episode], upgrade, actions[episode], heap, tops)


@leaf
def _next_pair(
    tables: Tables, arm_type: int, priorities: Floats, least: float, most: float
) -> tuple[float, int]:
    """An arm's highest priority among actions with a cost in the range. The cheaper wins a tie."""
    best, chosen = -np.inf, 0
    for action in range(tables.layout[arm_type, ACTIONS]):
        cost, priority = cost_of(tables, arm_type, action), priorities[action]
        cheaper = priority == best and cost < cost_of(tables, arm_type, chosen)
        if least <= cost <= most and (priority > best or cheaper):
            best, chosen = priority, action
    return best, chosen


@leaf
def take_by_priority(
    tables: Tables,
    priorities: Floats,
    key: np.uint64,
    upgrade: bool,
    actions: Ints,
    heap: Ints,
    tops: Floats,
) -> None:
    """`by_priority` for one episode. It uses `priorities[arm, action]` up."""
    left, size = planning_limit(tables), len(actions)
    shuffle(key, heap)
    for at, arm in enumerate(heap):
        actions[arm] = 0
        tops[at] = _next_pair(tables, tables.type_of[arm], priorities[arm], 0.0, left)[0]
    for at in range(size // 2 - 1, -1, -1):
        sink(heap, tops, size, at)
    while tops[0] > -np.inf:
        arm = heap[0]
        arm_type = tables.type_of[arm]
        paid = cost_of(tables, arm_type, actions[arm])
        priority, action = _next_pair(tables, arm_type, priorities[arm], paid, paid + left)
        if priority == tops[0]:  # else the pair that it stood for no longer fits
            left = max(left - (cost_of(tables, arm_type, action) - paid), 0.0)
            actions[arm], priorities[arm, action] = action, -np.inf
            paid, priority = cost_of(tables, arm_type, action), -np.inf
            if upgrade:
                priority = _next_pair(tables, arm_type, priorities[arm], paid, paid + left)[0]
        tops[0] = priority
        sink(heap, tops, size, 0)


@kernel
def at_random(tables: Tables, keys: Keys) -> Ints:
    """In rounds and in random order, give each arm a random dearer action that fits."""
    actions = np.zeros((len(keys), len(tables.type_of)), np.int64)
    order = np.empty(len(tables.type_of), np.int64)
    for episode, key in enumerate(keys):
        left, raised = planning_limit(tables), True
        while raised:
            key, raised = substream(key, 0), False
            shuffle(substream(key, 1), order)
            for arm in order:
                arm_type = tables.type_of[arm]
                paid, options = cost_of(tables, arm_type, actions[episode, arm]), 0
                for action in range(tables.layout[arm_type, ACTIONS]):
                    if paid < cost_of(tables, arm_type, action) <= paid + left:
                        options += 1
                        if uniform(substream(key, 2 + int(arm)), action) * options < 1:
                            actions[episode, arm], raised = action, True
                left -= cost_of(tables, arm_type, actions[episode, arm]) - paid
    return actions
