"""How `lagrangian` chooses: the Lagrangian heuristic of Meshram and Kaza.

Let `Q_i(b, a; p)` be arm `i`'s action value when all its later spending has the price `p`. At that
price, the arm demands::

    a_i(p) = argmax over a of  Q_i(b_i, a; p) - p * cost_i(a).

In each step the policy finds the *clearing price*: the lowest `p` at which the demands fit the
budget. It takes those actions, and may then let the allocator raise them with what is left.

`Q` is computed in advance on a grid of prices, and is interpolated linearly between them.
"""

from typing import NamedTuple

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
from . import tuning
from .action_values import for_all_groups, staged_values, stages_of
from .planning_points import has_many_types, planning_basis
from .vector_table import VectorTable

_PAST_TOP_PRICE = 1.001  # The last price is this factor higher, so that no arm is indifferent.
_N_BISECTIONS = 14  # Between two prices, this is far finer than the interpolation is accurate.


class PriceGrid(NamedTuple):
    prices: Floats  # [variant], rising from 0 to where no arm acts
    values: VectorTable


@once_per_problem("planning")
def price_grid(problem: Problem) -> PriceGrid:
    """Return `Q` on a grid that is finest around the bound's price."""
    size = tuning.COARSE_PRICE_GRID if has_many_types(problem) else tuning.PRICE_GRID
    highest = top_price(problem, Horizon.of(problem)) * _PAST_TOP_PRICE
    prices = np.union1d(
        highest * np.linspace(0, 1, size.n_spread) ** 2,
        planning_basis(problem).price * np.array(size.multiples),
    )
    values = staged_values(problem, for_all_groups(problem, prices), stages_of(problem))
    return PriceGrid(prices, values)


def clearing_actions(
    problem: Problem, beliefs: Floats, step: int, keys: Keys, spend_leftover: bool
) -> Ints:
    """Return the `actions[episode, arm]` that are demanded at each episode's clearing price."""
    prices, table = price_grid(problem)
    tables = tables_at(problem, step)
    low_values = table.at(beliefs, step)
    values = low_values.copy()  # These become the values at the clearing prices.
    actions = np.zeros(beliefs.shape[:2], dtype=np.int64)
    episodes = np.arange(len(beliefs))  # those whose demand does not fit yet
    for index, high in enumerate(prices):
        high_values = table.at(beliefs, step, index) if index else low_values
        low, is_last = prices[max(index - 1, 0)], index == len(prices) - 1
        overspends = _clear_between(
            tables, low_values, high_values, low, high, is_last, episodes, values, actions
        )
        if not overspends.any():
            break
        if not overspends.all():
            episodes, beliefs = episodes[overspends], beliefs[overspends]
            high_values = high_values[overspends]
        low_values = high_values
    if not spend_leftover:
        return actions
    _forbid_cheaper(tables, actions, values)
    return allocate(values, constraints_at(problem, step), keys)


@leaf
def _demand(
    tables: Tables, at_low: Floats, at_high: Floats, share: float, price: float, actions: Ints
) -> float:
    """Fill in the actions that are demanded at `price`, and return their total cost.

    The values `[arm, action]` at that price lie a `share` of the way from `at_low` to `at_high`.
    """
    total_cost = 0.0
    for arm, arm_type in enumerate(tables.type_of):
        best_value, best_cost = -np.inf, 0.0
        for action in range(tables.layout[arm_type, ACTIONS]):
            cost = cost_of(tables, arm_type, action)
            value = at_low[arm, action] + share * (at_high[arm, action] - at_low[arm, action])
            value -= price * cost if cost else 0.0
            if value > best_value or (value == best_value and cost < best_cost):
                best_value, best_cost, actions[arm] = value, cost, action
        total_cost += best_cost
    return total_cost


@kernel
def _clear_between(
    tables: Tables,
    low_values: Floats,  # [row, arm, action], at `low_price`
    high_values: Floats,
    low_price: float,
    high_price: float,
    is_last: bool,
    episodes: Ints,  # [row]
    values: Floats,  # [episode, arm, action]
    actions: Ints,  # [episode, arm]
) -> NDArray[np.bool_]:
    """Fill `values` and `actions` where demand fits at `high_price`, and mark the other rows."""
    limit, overspends = planning_limit(tables), np.zeros(len(episodes), np.bool_)
    for row, episode in enumerate(episodes):
        at_low, at_high, demanded = low_values[row], high_values[row], actions[episode]
        low, high = low_price, high_price
        if _demand(tables, at_low, at_high, 1.0, high, demanded) > limit:
            if not is_last:
                overspends[row] = True
                continue
            at_low, low = at_high, high  # Beyond the grid, the values stay as they are.
            while _demand(tables, at_high, at_high, 1.0, high, demanded) > limit:
                low, high = high, 2 * high + 1e-9
        too_low, enough = 0.0, 1.0  # These are shares of the way from `low` to `high`.
        for _ in range(_N_BISECTIONS if high > low else 0):
            share = (too_low + enough) / 2
            price = low + share * (high - low)
            if _demand(tables, at_low, at_high, share, price, demanded) > limit:
                too_low = share
            else:
                enough = share
        _demand(tables, at_low, at_high, enough, low + enough * (high - low), demanded)
        for arm, arm_type in enumerate(tables.type_of):
            for action in range(tables.layout[arm_type, ACTIONS]):
                change = at_high[arm, action] - at_low[arm, action]
                values[episode, arm, action] = at_low[arm, action] + enough * change
    return overspends


@kernel
def _forbid_cheaper(tables: Tables, actions: Ints, values: Floats) -> None:
    """Give `-inf` to each action that costs less than the one that its arm already has."""
    for episode in range(len(actions)):
        for arm, arm_type in enumerate(tables.type_of):
            paid = cost_of(tables, arm_type, actions[episode, arm])
            for action in range(tables.layout[arm_type, ACTIONS]):
                if cost_of(tables, arm_type, action) < paid:
                    values[episode, arm, action] = -np.inf
