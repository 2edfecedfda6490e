"""What a price does to one arm: its net rewards, and the range of prices that matter."""

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError
from ..model.arm import Arm, last_rewards
from ..model.problem import Problem
from .horizon import Horizon, repeated_value

_HIGHEST_PRICE = 1e150  # its square is still a float


def net_rewards(arm: Arm, price: float) -> Floats:
    """`[action, state]`: the reward, less `price` for each unit of cost."""
    return arm.rewards - price * arm.costs[:, None]


def top_price(problem: Problem, horizon: Horizon) -> float:
    """A price from which on spending pays for no arm, if the arm is otherwise left passive."""
    top = 0.0
    for arm in problem.arm_types:
        resting = repeated_value(arm, 0, horizon)
        values = arm.rewards + horizon.discount * arm.moves.expectation(resting)
        last = last_rewards(arm, horizon.discount)
        gains = np.maximum(values - values[0], last - last[0]).max(axis=1)
        paid = arm.costs > 0
        top = float((gains[paid] / arm.costs[paid]).max(initial=top))
    return top


def check_price_range(arm: Arm) -> None:
    """A price is a reward for each unit of cost, and must be far from overflowing."""
    cheapest = arm.costs.min(initial=np.inf, where=arm.costs > 0)
    largest = max(np.abs(arm.rewards).max(), np.abs(arm.final_rewards).max())
    if largest / _HIGHEST_PRICE > cheapest:
        raise PormabError(
            f"{arm!r} has a reward of size {largest:g} and a cost of {cheapest:g}, and the solvers "
            f"take a ratio of at most {_HIGHEST_PRICE:g}; give the costs and the budget in a "
            "smaller unit"
        )
