"""Kelley's cutting-plane method for the dual with one price.

Every policy gives a line in the price, `reward + price * (total budget - spend)`, and the dual
function is the highest of all those lines. The method evaluates the dual at a price, keeps the line
of the policy that is best there, and moves to the lowest point under the lines so far.

At that lowest point a rising line crosses a falling one. A mixture of those two policies spends
exactly the total budget, and earns the height of the crossing. So if the lines are those of real
policies, that height is a lower side for the relaxation.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ..prices import PricedValue

_MAX_CUTS = 80  # This is only a guard, since a dozen usually do.


class Lines:
    """The lines of some policies, of which the first is the passive one."""

    def __init__(self, passive: float, total_budget: float) -> None:
        self.total_budget = total_budget
        self._rewards, self._slopes = [passive], [total_budget]

    def add(self, policy: PricedValue) -> None:
        self._rewards.append(policy.reward)
        self._slopes.append(self.total_budget - float(policy.spend.sum()))

    def lowest(self) -> tuple[float, float]:
        """Return the price of at least 0 at which the highest line is lowest, and its height."""
        rewards, slopes = np.array(self._rewards), np.array(self._slopes)
        falling = slopes < 0
        # Each falling line is below some rising one from their first crossing on.
        crossings = (rewards[falling, None] - rewards[~falling]) / (
            slopes[~falling] - slopes[falling, None]
        )
        price = float(crossings.min(axis=1).max(initial=0.0))
        return price, float((rewards + price * slopes)[~falling].max())


def cutting_planes(
    best_policy: Callable[[float], PricedValue],
    lines: Lines,
    first_prices: Iterable[float],
    accuracy: Callable[[float], float],
    max_cuts: int = _MAX_CUTS,
    has_work_left: Callable[[], bool] = lambda: True,
    best_dual: float = math.inf,
) -> None:
    """Add lines, at the first prices and then at the lowest point, until that is near the minimum.

    The method stops when the lowest point is within `accuracy(dual)` of the best dual value met.
    """
    tried: set[float] = set()
    waiting = list(dict.fromkeys(first_prices))
    for _ in range(max_cuts):
        price = waiting.pop(0)
        policy = best_policy(price)
        lines.add(policy)
        tried.add(price)
        best_dual = min(best_dual, policy.value + price * lines.total_budget)
        if not waiting:
            price, height = lines.lowest()
            if best_dual - height <= accuracy(best_dual) or price in tried or not has_work_left():
                return
            waiting = [price]
