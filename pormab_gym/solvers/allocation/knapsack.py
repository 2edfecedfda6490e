"""The multiple-choice knapsack: one action for each arm, and the most value within the budget.

1. Solve the linear relaxation. Along each arm's concave hull of (cost, value), buy the steepest
   step first, until a step does not fit. The result is within that step's value of the optimum.
2. The slope of that step is a price. A change of action that costs `extra` more and gains `gain`
   has the reduced cost, or *loss*, `price * extra - gain`, which is never negative. A better
   solution must lose less than the unspent budget is worth at that price, which leaves a small
   *core* of arms. Search it with a list of Pareto-optimal partial solutions (after Pisinger 1995).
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

# With whole costs or with few arms, step 2 may visit this many partial solutions.
_FULL_SEARCH = 10_000_000
_FEW_ARMS = 30
# Otherwise it may visit this many for each arm.
_DEFAULT_EFFORT = 100
# So many arms are added to the count, so that a few dozen arms get a fair search too.
_SPARE_ARMS = 100

# A partial solution is its extra cost, its gain, and the number of its last change.
PartialSolution = tuple[float, float, int]
# A change is an arm, its new action, and the number of the change before it, or -1.
Change = tuple[int, int, int]


def solve_batch(tables: Tables, values: Floats, keys: Keys) -> tuple[Ints, bool]:
    """Return each episode's actions, and whether all of them are proven optimal."""
    actions = np.empty(values.shape[:2], dtype=np.int64)
    run = functools.partial(_solve_each, tables)
    return actions, all(over_rows(run, values, keys, actions, work=3 * actions.size))


@kernel
def _solve_each(tables: Tables, values: Floats, keys: Keys, actions: Ints) -> bool:
    costs, finished = cost_table(tables, values.shape[2]), True
    n_arms = len(tables.type_of)
    is_thorough = tables.cost_unit > 0 or n_arms <= _FEW_ARMS
    work = _FULL_SEARCH if is_thorough else search_limit(_DEFAULT_EFFORT, n_arms)
    for episode in range(len(keys)):
        finished &= solve(tables, costs, values[episode], keys[episode], work, actions[episode])
    return finished


@leaf
def search_limit(effort: int, n_arms: int) -> int:
    """Return how many partial solutions step 2 may visit, for an `effort` of so many an arm."""
    return effort * (n_arms + _SPARE_ARMS)


@kernel
def cost_table(tables: Tables, n_actions: int) -> Floats:
    """Return `costs[type, action]`, in whole units if there is one, and padded with `inf`."""
    costs = np.full((len(tables.layout), n_actions), np.inf)
    for arm_type in range(len(costs)):
        for action in range(tables.layout[arm_type, ACTIONS]):
            cost = cost_of(tables, arm_type, action)
            costs[arm_type, action] = np.rint(cost / tables.cost_unit) if tables.cost_unit else cost
    return costs


@leaf
def capacity(tables: Tables) -> float:
    """Return the budget, in the units of `cost_table`."""
    limit = planning_limit(tables)
    return float(np.floor(limit / tables.cost_unit)) if tables.cost_unit else limit


@kernel
def solve(
    tables: Tables, costs: Floats, values: Floats, key: np.uint64, work: int, actions: Ints
) -> bool:
    """Fill `actions`, and return whether the search ended within `work` partial solutions.

    Each arm's cheapest allowed actions must fit together.
    """
    n_arms = len(actions)
    order, heap = np.empty(n_arms, np.int64), np.empty(n_arms, np.int64)
    shuffle(key, order)
    slopes = np.empty(n_arms)
    price, slack = _solve_relaxation(tables, costs, values, order, heap, slopes, actions)
    if not (price > 0 and slack > 0):
        return True
    relaxed = actions.copy()
    finished = _search_core(tables, costs, values, order, price, slack, work, actions)
    total = _fill_greedily(tables, costs, values, order, heap, slopes, actions)
    # An unfinished search may have spent the slack worse than a greedy choice does.
    if not finished and _fill_greedily(tables, costs, values, order, heap, slopes, relaxed) > total:
        for arm in range(n_arms):
            actions[arm] = relaxed[arm]
    return finished


@leaf
def _steepest(costs: Floats, values: Floats, current: int, limit: float) -> tuple[float, int]:
    """Return the slope and the action of an arm's next step along its hull, or a slope of 0."""
    best, best_action = 0.0, current
    for action in range(len(costs)):
        if costs[current] < costs[action] <= limit:
            slope = (values[action] - values[current]) / (costs[action] - costs[current])
            if slope > best or (slope == best and costs[action] < costs[best_action]):
                best, best_action = slope, action
    return best, best_action


@leaf
def sift_down(heap: Ints, slopes: Floats, size: int, position: int) -> None:
    """Restore a binary max-heap of arms, keyed by `slopes[position]`, below one position."""
    arm, slope = heap[position], slopes[position]
    while 2 * position + 1 < size:
        child = 2 * position + 1
        if child + 1 < size:
            child += slopes[child + 1] > slopes[child]
        if slopes[child] <= slope:
            break
        heap[position], slopes[position] = heap[child], slopes[child]
        position = child
    heap[position], slopes[position] = arm, slope


@leaf
def _solve_relaxation(
    tables: Tables,
    costs: Floats,
    values: Floats,
    order: Ints,
    heap: Ints,
    slopes: Floats,
    actions: Ints,
) -> tuple[float, float]:
    """Do step 1, and return the price and the unspent budget."""
    limit = slack = capacity(tables)
    size = 0
    for arm in order:
        cost, value = costs[tables.type_of[arm]], values[arm]
        start = 0  # This becomes the best of the cheapest allowed actions.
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
    for position in range(size // 2 - 1, -1, -1):
        sift_down(heap, slopes, size, position)
    while size > 0 and slopes[0] > 0:
        arm = heap[0]
        cost = costs[tables.type_of[arm]]
        slope, action = _steepest(cost, values[arm], actions[arm], limit)
        if cost[action] - cost[actions[arm]] > slack:
            return slope, slack
        slack -= cost[action] - cost[actions[arm]]
        actions[arm] = action
        slopes[0] = _steepest(cost, values[arm], action, limit)[0]
        sift_down(heap, slopes, size, 0)
    return 0.0, slack


@routine
def _fill_greedily(
    tables: Tables,
    costs: Floats,
    values: Floats,
    order: Ints,
    heap: Ints,
    slopes: Floats,
    actions: Ints,
) -> float:
    """Do step 3: take the steepest step that fits until none does. Returns the total value."""
    slack, size, total = capacity(tables), 0, 0.0
    for arm in order:
        slack -= costs[tables.type_of[arm], actions[arm]]
        total += values[arm, actions[arm]]
    for arm in order:
        cost, current = costs[tables.type_of[arm]], actions[arm]
        heap[size] = arm
        slopes[size] = _steepest(cost, values[arm], current, cost[current] + slack)[0]
        size += slopes[size] > 0
    for position in range(size // 2 - 1, -1, -1):
        sift_down(heap, slopes, size, position)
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
        sift_down(heap, slopes, size, 0)
    return total


@kernel
def _search_core(
    tables: Tables,
    costs: Floats,
    values: Floats,
    order: Ints,
    price: float,
    slack: float,
    work: int,
    actions: Ints,
) -> bool:
    """Do step 2, and return whether it ended within `work` partial solutions."""
    max_gain = price * slack * (1 - 1e-12)  # No set of changes gains more than this.
    best_gain, best_arm, best_action = 0.0, -1, 0
    for arm in order:
        cost = costs[tables.type_of[arm]]
        for action in range(len(cost)):
            gain = values[arm, action] - values[arm, actions[arm]]
            if cost[action] - cost[actions[arm]] <= slack and gain > best_gain:
                best_gain, best_arm, best_action = gain, arm, action
    core, losses = _core(tables, costs, values, order, price, max_gain - best_gain, actions)

    front: list[PartialSolution] = [(0.0, 0.0, -1)]
    changes: list[Change] = [(best_arm, best_action, -1)]
    best = 0 if best_arm >= 0 else -1
    for position, arm in enumerate(core):
        cost, current = costs[tables.type_of[arm]], actions[arm]
        max_loss = max_gain - best_gain - losses[position]
        front = [
            (extra, gain, last) for extra, gain, last in front if price * extra - gain < max_loss
        ]
        if len(front) == 0 or work < 0:
            break
        merged = front
        for action in range(len(cost)):
            extra, gain = cost[action] - cost[current], values[arm, action] - values[arm, current]
            if action != current and price * extra - gain < max_gain - best_gain:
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
    max_loss: float,
    actions: Ints,
) -> tuple[Ints, Floats]:
    """Return the arms that a better solution may change, and their least losses, rising."""
    options = [(0.0, 0.0, 0) for _ in range(0)]  # This tells Numba the type of the empty list.
    max_extra = 0.0
    for arm in order:
        cost, current = costs[tables.type_of[arm]], actions[arm]
        for action in range(len(cost)):
            extra = cost[action] - cost[current]
            loss = price * extra - (values[arm, action] - values[arm, current])
            if extra != 0 and loss < max_loss:
                options.append((loss, extra, arm))
                max_extra = max(max_extra, abs(extra))
    # With whole costs, some optimum makes at most 2 * max_extra changes: among more, a few
    # cancel in cost and can be undone. So only that many arms matter for each size of change.
    span = int(max_extra) if tables.cost_unit > 0 and max_extra <= len(order) else 0
    n_by_extra = np.zeros(2 * span + 1, np.int64)
    is_in_core = np.zeros(len(order), np.bool_)
    core, losses = np.empty(len(options), np.int64), np.empty(len(options))
    size = 0
    for index in np.argsort(np.array([loss for loss, _, _ in options]), kind="mergesort"):
        loss, extra, arm = options[index]
        if is_in_core[arm]:
            continue
        if span:
            n_by_extra[span + int(extra)] += 1
            if n_by_extra[span + int(extra)] > 2 * span:
                continue
        is_in_core[arm] = True
        core[size], losses[size] = arm, loss
        size += 1
    return core[:size], losses[:size]


@kernel
def _merge(
    unchanged: list[PartialSolution],
    to_change: list[PartialSolution],
    extra: float,
    gain: float,
    arm: int,
    action: int,
    changes: list[Change],
) -> list[PartialSolution]:
    """Return the Pareto front of `unchanged`, and of `to_change` with one more change each.

    All three lists are sorted by rising cost.
    """
    front = [(0.0, 0.0, 0) for _ in range(0)]
    old = new = 0
    best_gain = -np.inf
    while old < len(unchanged) or new < len(to_change):
        old_extra, old_gain, old_change = unchanged[min(old, len(unchanged) - 1)]
        new_extra, new_gain, previous_change = to_change[min(new, len(to_change) - 1)]
        new_extra += extra
        new_gain += gain
        if old == len(unchanged) or (
            new < len(to_change) and (new_extra, -new_gain) < (old_extra, -old_gain)
        ):
            new += 1
            if len(front) == 0 or new_gain > best_gain:
                front.append((new_extra, new_gain, len(changes)))
                changes.append((arm, action, previous_change))
                best_gain = new_gain
        else:
            old += 1
            if len(front) == 0 or old_gain > best_gain:
                front.append((old_extra, old_gain, old_change))
                best_gain = old_gain
    return front
