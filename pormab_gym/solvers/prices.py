"""Between prices, which the budget has, and charges, which are all that an arm's solver knows.

At a price for each step, an arm is charged `price[step] * cost[action]`. Its solver answers with
expected action counts, and those times the costs are its spend.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError
from ..model.arm import Arm, last_step_rewards
from ..model.problem import Problem
from ..model.tables import ACTIONS, COSTS, Tables
from .horizon import Horizon, repeated_value

_HIGHEST_PRICE = 1e150  # The square of this is still a float.


class PricedValue(NamedTuple):
    """What a policy is expected to earn and to spend from the start, discounted."""

    value: float  # the reward, less the price of the spend
    reward: float
    spend: Floats  # [step], or a single total

    @classmethod
    def total(cls, parts: Iterable["PricedValue"]) -> "PricedValue":
        values, rewards, spends = zip(*parts, strict=True)
        return cls(float(np.sum(values)), float(np.sum(rewards)), np.sum(spends, axis=0))


def costs_by_arm(tables: Tables) -> Floats:
    """Return `costs[arm, action]` for packed arms that have equally many actions."""
    actions = np.arange(tables.layout[0, ACTIONS])
    costs: Floats = tables.numbers[tables.layout[:, COSTS, None] + actions]
    return costs


def charges_at(prices: Floats, costs: Floats) -> Floats:
    """Return `charges[step, arm, action]` for `prices[step]` and `costs[arm, action]`."""
    return prices[:, None, None] * costs


def spend_of(action_counts: Floats, costs: Floats) -> Floats:
    """Return `spend[step]` for `action_counts[step, arm, action]` and `costs[arm, action]`."""
    spend: Floats = np.einsum("sna,na->s", action_counts, costs)
    return spend


def net_rewards(arm: Arm, price: float) -> Floats:
    """Return `rewards[action, state]`, less `price` for each unit of cost."""
    return arm.rewards - price * arm.costs[:, None]


def top_price(problem: Problem, horizon: Horizon) -> float:
    """Return a price from which on spending pays for no arm that is otherwise left passive."""
    price = 0.0
    for arm in problem.arm_types:
        passive_values = repeated_value(arm, 0, horizon)
        values = arm.rewards + horizon.discount * arm.moves.expectation(passive_values)
        last_values = last_step_rewards(arm, horizon.discount)
        gains = np.maximum(values - values[0], last_values - last_values[0]).max(axis=1)
        has_cost = arm.costs > 0
        price = float((gains[has_cost] / arm.costs[has_cost]).max(initial=price))
    return price


def check_price_range(arm: Arm) -> None:
    """Refuse an arm whose prices, which are rewards for a unit of cost, could overflow."""
    cheapest = arm.costs.min(initial=np.inf, where=arm.costs > 0)
    largest = max(np.abs(arm.rewards).max(), np.abs(arm.final_rewards).max())
    if largest / _HIGHEST_PRICE > cheapest:
        raise PormabError(
            f"{arm!r} has a reward of size {largest:g} and a cost of {cheapest:g}, and the solvers "
            f"take a ratio of at most {_HIGHEST_PRICE:g}; give the costs and the budget in a "
            "smaller unit"
        )
