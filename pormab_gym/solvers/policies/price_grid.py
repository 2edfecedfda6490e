"""The paper's Lagrangian heuristic: values on a grid of prices, and the price that clears."""

import numpy as np
from numpy.typing import NDArray

from ..._jit.decorators import kernel, leaf
from ..._util.arrays import Floats, Ints, Keys
from ...model.problem import Problem, tables_at
from ...model.tables import ACTIONS, Tables, cost_of, planning_limit
from ..allocation.allocator import allocate, constraints_at
from ..cache import once_per_problem
from ..horizon import Horizon
from ..prices import top_price
from .action_values import same_prices, staged_values, stages_of
from .planning_points import has_many_types, outlook
from .vector_table import VectorTable

# Multiples of the bound's price, near which most steps clear, and a count over the whole range.
_GRID, _COARSE_GRID = ([0.5, 0.7, 0.85, 1, 1.15, 1.4, 2], 12), ([0.8, 1, 1.25], 4)
_PAST_TOP = 1.001  # so that no arm is still indifferent at the last price
_BISECTIONS = 14  # between two prices: far finer than the interpolation is accurate


@once_per_problem("planning")
def price_grid(problem: Problem) -> tuple[Floats, VectorTable]:
    """Prices from 0 to where nobody acts, closest around the bound's, and the values at them."""
    near, count = _COARSE_GRID if has_many_types(problem) else _GRID
    spread = top_price(problem, Horizon.of(problem)) * _PAST_TOP * np.linspace(0, 1, count) ** 2
    prices = np.union1d(spread, outlook(problem).price * np.array(near))
    return prices, staged_values(problem, same_prices(problem, prices), stages_of(problem))


def clearing_actions(
    problem: Problem, beliefs: Floats, step: int, keys: Keys, spend_leftover: bool
) -> Ints:
    """Each arm's best action at the lowest price at which those actions fit the budget.

    Between two prices of the grid, the values are interpolated.
    """
    prices, staged = price_grid(problem)
    tables = tables_at(problem, step)
    values = below = staged.at(beliefs, step)
    actions = np.zeros(beliefs.shape[:2], dtype=np.int64)
    waiting, values = np.arange(len(beliefs)), values.copy()
    for index, price in enumerate(prices):
        above = staged.at(beliefs, step, index) if index else below
        low, last = prices[max(index - 1, 0)], index == len(prices) - 1
        unsettled = _clear(tables, below, above, low, price, last, waiting, values, actions)
        if not unsettled.all():
            waiting, beliefs, above = waiting[unsettled], beliefs[unsettled], above[unsettled]
        if len(waiting) == 0:
            break
        below = above
    if not spend_leftover:
        return actions
    _forbid_cheaper(tables, actions, values)
    return allocate(values, constraints_at(problem, step), keys)


@leaf
def _demand(
    tables: Tables, below: Floats, above: Floats, share: float, price: float, actions: Ints
) -> float:
    """What the arms want to spend at `price`, a `share` of the way from `below` to `above`."""
    total = 0.0
    for arm, arm_type in enumerate(tables.type_of):
        best, paid = -np.inf, 0.0
        for action in range(tables.layout[arm_type, ACTIONS]):
            cost = cost_of(tables, arm_type, action)
            value = below[arm, action] + share * (above[arm, action] - below[arm, action])
            value -= price * cost if cost else 0.0
            if value > best or (value == best and cost < paid):
                best, paid, actions[arm] = value, cost, action
        total += paid
    return total


@kernel
def _clear(
    tables: Tables,
    below: Floats,
    above: Floats,
    low: float,
    high: float,
    last: bool,
    episodes: Ints,
    values: Floats,
    actions: Ints,
) -> NDArray[np.bool_]:
    """Settle the episodes whose demand fits at the price `high`, and mark the others."""
    limit, unsettled = planning_limit(tables), np.zeros(len(episodes), np.bool_)
    for row, episode in enumerate(episodes):
        under, over, chosen, top = below[row], above[row], actions[episode], high
        start = low
        if _demand(tables, under, over, 1.0, top, chosen) > limit:
            if not last:
                unsettled[row] = True
                continue
            under, start = over, top  # beyond the grid, the values stay as they are
            while _demand(tables, over, over, 1.0, top, chosen) > limit:
                start, top = top, 2 * top + 1e-9
        short, enough = 0.0, 1.0
        for _ in range(_BISECTIONS if top > start else 0):
            share = (short + enough) / 2
            if _demand(tables, under, over, share, start + share * (top - start), chosen) > limit:
                short = share
            else:
                enough = share
        _demand(tables, under, over, enough, start + enough * (top - start), chosen)
        for arm, arm_type in enumerate(tables.type_of):
            for action in range(tables.layout[arm_type, ACTIONS]):
                rise = over[arm, action] - under[arm, action]
                values[episode, arm, action] = under[arm, action] + enough * rise
    return unsettled


@kernel
def _forbid_cheaper(tables: Tables, actions: Ints, values: Floats) -> None:
    for episode in range(len(actions)):
        for arm, arm_type in enumerate(tables.type_of):
            paid = cost_of(tables, arm_type, actions[episode, arm])
            for action in range(tables.layout[arm_type, ACTIONS]):
                if cost_of(tables, arm_type, action) < paid:
                    values[episode, arm, action] = -np.inf
