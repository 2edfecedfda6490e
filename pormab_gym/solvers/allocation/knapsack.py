"""The multiple-choice knapsack: one action an arm, the most value within the budget.

1. Solve the linear relaxation: climb each arm's concave hull, steepest step first, until a step
   does not fit. What is bought so far is within that one step's value of the optimum.
2. The step that did not fit sets a price. Against it, every change of action has a loss, and
   only changes that lose less than the unspent budget is worth can help. Search those with a
   list of Pareto-optimal partial solutions (after Pisinger 1995).
3. That search has a limit on its work. Spend whatever it leaves greedily, so that no arm is left
   with a better action that still fits.

Arms are taken in a random order, so ties favour no position. Of equal values the cheaper wins.
"""

import functools

import numpy as np

from ..._jit.decorators import kernel, leaf, routine
from ..._jit.threads import over_rows
from ..._util.arrays import Floats, Ints, Keys
from ...model.random_streams import shuffle
from ...model.tables import ACTIONS, Tables, cost_of, planning_limit

# Partial solutions that step 2 may visit: with whole costs or few arms, and otherwise an arm.
_FULL_SEARCH = 10_000_000
_FEW_ARMS = 30
_SEARCH_PER_ARM, _SPARE_ARMS = 100, 100  # the second gives a few dozen arms a fair search too


def solve_batch(tables: Tables, values: Floats, keys: Keys) -> tuple[Ints, bool]:
    """Return each episode's actions, and whether all of them are proven optimal."""
    actions = np.empty(values.shape[:2], dtype=np.int64)
    run = functools.partial(_solve_each, tables)
    return actions, all(over_rows(run, values, keys, actions, work=3 * actions.size))


@kernel
def _solve_each(tables: Tables, values: Floats, keys: Keys, actions: Ints) -> bool:
    costs, finished = cost_table(tables, values.shape[2]), True
    arms = len(tables.type_of)
    thorough = tables.cost_unit > 0 or arms <= _FEW_ARMS
    work = _FULL_SEARCH if thorough else _SEARCH_PER_ARM * (arms + _SPARE_ARMS)
    for episode in range(len(keys)):
        finished &= solve(tables, costs, values[episode], keys[episode], work, actions[episode])
    return finished


@kernel
def cost_table(tables: Tables, width: int) -> Floats:
    """`[type, action]`, in whole units if there is one; `inf` where there is no such action."""
    costs = np.full((len(tables.layout), width), np.inf)
    for arm_type in range(len(costs)):
        for action in range(tables.layout[arm_type, ACTIONS]):
            cost = cost_of(tables, arm_type, action)
            costs[arm_type, action] = np.rint(cost / tables.cost_unit) if tables.cost_unit else cost
    return costs


@leaf
def capacity(tables: Tables) -> float:
    """The budget, in the units of `cost_table`."""
    limit = planning_limit(tables)
    return float(np.floor(limit / tables.cost_unit)) if tables.cost_unit else limit


@kernel
def solve(
    tables: Tables, costs: Floats, values: Floats, key: np.uint64, work: int, actions: Ints
) -> bool:
    """Fill `actions`, and return whether the search ended within `work` partial solutions.

    Each arm's cheapest allowed actions must fit together.
    """
    arms = len(actions)
    order, heap = np.empty(arms, np.int64), np.empty(arms, np.int64)
    shuffle(key, order)
    slopes = np.empty(arms)
    price, slack = _relax(tables, costs, values, order, heap, slopes, actions)
    if not (price > 0 and slack > 0):
        return True
    relaxed = actions.copy()
    finished = _improve(tables, costs, values, order, price, slack, work, actions)
    total = _fill(tables, costs, values, order, heap, slopes, actions)
    # An unfinished search may have spent the slack worse than a greedy choice does.
    if not finished and _fill(tables, costs, values, order, heap, slopes, relaxed) > total:
        for arm in range(arms):
            actions[arm] = relaxed[arm]
    return finished


@leaf
def _steepest(costs: Floats, values: Floats, current: int, limit: float) -> tuple[float, int]:
    """The next step along one arm's concave hull: its slope (0 if there is none) and action."""
    best, chosen = 0.0, current
    for action in range(len(costs)):
        if costs[current] < costs[action] <= limit:
            slope = (values[action] - values[current]) / (costs[action] - costs[current])
            if slope > best or (slope == best and costs[action] < costs[chosen]):
                best, chosen = slope, action
    return best, chosen


@leaf
def sink(heap: Ints, slopes: Floats, size: int, at: int) -> None:
    arm, slope = heap[at], slopes[at]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            child += slopes[child + 1] > slopes[child]
        if slopes[child] <= slope:
            break
        heap[at], slopes[at] = heap[child], slopes[child]
        at = child
    heap[at], slopes[at] = arm, slope


@leaf
def _relax(
    tables: Tables,
    costs: Floats,
    values: Floats,
    order: Ints,
    heap: Ints,
    slopes: Floats,
    actions: Ints,
) -> tuple[float, float]:
    """Step 1. Returns the price and the unspent budget."""
    limit = slack = capacity(tables)
    size = 0
    for arm in order:
        cost, value = costs[tables.type_of[arm]], values[arm]
        start = 0
        for action in range(1, len(cost)):
            if (
                value[start] == -np.inf
                or (cost[action] == cost[start] and value[action] > value[start])
                or (cost[action] < cost[start] and value[action] > -np.inf)
            ):
                start = action
        actions[arm] = start
        slack -= cost[start]
        heap[size], slopes[size] = arm, _steepest(cost, value, start, limit)[0]
        size += slopes[size] > 0
    for at in range(size // 2 - 1, -1, -1):
        sink(heap, slopes, size, at)
    while size > 0 and slopes[0] > 0:
        arm = heap[0]
        cost = costs[tables.type_of[arm]]
        slope, action = _steepest(cost, values[arm], actions[arm], limit)
        if cost[action] - cost[actions[arm]] > slack:
            return slope, slack
        slack -= cost[action] - cost[actions[arm]]
        actions[arm] = action
        slopes[0] = _steepest(cost, values[arm], action, limit)[0]
        sink(heap, slopes, size, 0)
    return 0.0, slack


@routine
def _fill(
    tables: Tables,
    costs: Floats,
    values: Floats,
    order: Ints,
    heap: Ints,
    slopes: Floats,
    actions: Ints,
) -> float:
    """Step 3: take the steepest step that fits, until none does. Returns the total value."""
    slack, size, total = capacity(tables), 0, 0.0
    for arm in order:
        slack -= costs[tables.type_of[arm], actions[arm]]
        total += values[arm, actions[arm]]
    for arm in order:
        cost, current = costs[tables.type_of[arm]], actions[arm]
        heap[size] = arm
        slopes[size] = _steepest(cost, values[arm], current, cost[current] + slack)[0]
        size += slopes[size] > 0
    for at in range(size // 2 - 1, -1, -1):
        sink(heap, slopes, size, at)
    while size > 0 and slopes[0] > 0:
        arm = heap[0]
        cost, current = costs[tables.type_of[arm]], actions[arm]
        slope, action = _steepest(cost, values[arm], current, cost[current] + slack)
        # A lower slope means that the step for which the arm was queued no longer fits.
        if slope >= slopes[0]:
            slack -= cost[action] - cost[current]
            total += values[arm, action] - values[arm, current]
            actions[arm] = action
            slope = _steepest(cost, values[arm], action, cost[action] + slack)[0]
        slopes[0] = slope
        sink(heap, slopes, size, 0)
    return total


@kernel
def _improve(
    tables: Tables,
    costs: Floats,
    values: Floats,
    order: Ints,
    price: float,
    slack: float,
    work: int,
    actions: Ints,
) -> bool:
    """Step 2. A change that costs `extra` more and gains `gain` loses `price * extra - gain`."""
    worth = price * slack * (1 - 1e-12)  # no set of changes gains more
    best_gain, best_arm, best_action = 0.0, -1, 0
    for arm in order:
        cost = costs[tables.type_of[arm]]
        for action in range(len(cost)):
            gain = values[arm, action] - values[arm, actions[arm]]
            if cost[action] - cost[actions[arm]] <= slack and gain > best_gain:
                best_gain, best_arm, best_action = gain, arm, action
    core, losses = _core(tables, costs, values, order, price, worth - best_gain, actions)

    # A partial solution is (extra, gain, last change); a change is (arm, action, the one before).
    front = [(0.0, 0.0, -1)]
    changes = [(best_arm, best_action, -1)]
    best = 0 if best_arm >= 0 else -1
    for position, arm in enumerate(core):
        cost, now = costs[tables.type_of[arm]], actions[arm]
        allowed = worth - best_gain - losses[position]
        front = [entry for entry in front if price * entry[0] - entry[1] < allowed]
        if len(front) == 0 or work < 0:
            break
        merged = front
        for action in range(len(cost)):
            extra, gain = cost[action] - cost[now], values[arm, action] - values[arm, now]
            if action != now and price * extra - gain < worth - best_gain:
                merged = _merge(merged, front, extra, gain, arm, action, changes)
                work -= len(merged)
        front = merged
        for extra, gain, change in front:
            if extra <= slack and gain > best_gain:
                best_gain, best = gain, change
    while best >= 0:
        arm, action, best = changes[best]
        actions[arm] = action
    return work >= 0


@kernel
def _core(
    tables: Tables,
    costs: Floats,
    values: Floats,
    order: Ints,
    price: float,
    allowed: float,
    actions: Ints,
) -> tuple[Ints, Floats]:
    """The arms that a better solution may change, and their least losses, rising."""
    found = [(0.0, 0.0, 0) for _ in range(0)]
    dearest = 0.0
    for arm in order:
        cost, now = costs[tables.type_of[arm]], actions[arm]
        for action in range(len(cost)):
            extra = cost[action] - cost[now]
            loss = price * extra - (values[arm, action] - values[arm, now])
            if extra != 0 and loss < allowed:
                found.append((loss, extra, arm))
                dearest = max(dearest, abs(extra))
    # With whole costs, some optimum makes at most 2 * dearest changes: among more, a few cancel
    # in cost and can be undone. So only that many arms matter for each size of change.
    span = int(dearest) if tables.cost_unit > 0 and dearest <= len(order) else 0
    offered = np.zeros(2 * span + 1, np.int64)
    taken = np.zeros(len(order), np.bool_)
    core, losses = np.empty(len(found), np.int64), np.empty(len(found))
    size = 0
    for index in np.argsort(np.array([entry[0] for entry in found]), kind="mergesort"):
        loss, extra, arm = found[index]
        if taken[arm]:
            continue
        if span:
            offered[span + int(extra)] += 1
            if offered[span + int(extra)] > 2 * span:
                continue
        taken[arm] = True
        core[size], losses[size] = arm, loss
        size += 1
    return core[:size], losses[:size]


Partial = tuple[float, float, int]


@kernel
def _merge(
    kept: list[Partial],
    before: list[Partial],
    extra: float,
    gain: float,
    arm: int,
    action: int,
    changes: list[tuple[int, int, int]],
) -> list[Partial]:
    """The Pareto front of `kept`, and of `before` with one more change. All rise in cost."""
    front = [(0.0, 0.0, 0) for _ in range(0)]
    old = new = 0
    while old < len(kept) or new < len(before):
        changed = old == len(kept) or (
            new < len(before)
            and (before[new][0] + extra, -before[new][1] - gain) < (kept[old][0], -kept[old][1])
        )
        entry = kept[min(old, len(kept) - 1)]
        if changed:
            entry = (before[new][0] + extra, before[new][1] + gain, len(changes))
        if len(front) == 0 or entry[1] > front[-1][1]:
            front.append(entry)
            if changed:
                changes.append((arm, action, before[new][2]))
        new += changed
        old += not changed
    return front
