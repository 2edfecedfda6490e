"""The two sides of the Lagrangian bound, and the only two ways in which they can move.

The *relaxation* asks that the budget be kept only in expectation: in every step, or in discounted
total. For prices `p[t] >= 0` (all equal in the second case), its dual function is::

    L(p) = sum over arms i of  V_i(p)  +  sum over steps t of  discount**t * p[t] * budget[t],

where `V_i(p)` is the best value of arm `i` alone, when it pays `p[t]` for each unit of cost. No
step's budget counts for more than the arms can spend in it.

*Upper side.* A policy that keeps the budget gains nothing from the budget's worth at these prices
being added and its own spending being charged. Under those terms the arms are independent, and arm
`i` gets at most `V_i(p)`. So every policy's value is at most `L(p)`, and `L(p)` only rises if each
`V_i` is replaced by its belief graph's value (`graph/belief_graph.py`).

*Lower side.* Any real policy that keeps the budget in expectation is feasible for the relaxation,
so its value is at most the relaxation's. This side says how much tighter the bound could still
become.

The searches in this folder only propose prices and policies. A poor proposal leaves the interval
wide, but cannot make it wrong.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats
from ...model.budget import Budget
from ...model.problem import Problem
from ...model.tables import BUDGET_TOLERANCE
from ..graph.belief_graph import largest_reward, rounding_margin
from ..horizon import Horizon

ONE_PRICE, PER_STEP_PRICES = "one price", "per-step prices"


@dataclass(frozen=True, eq=False)
class Bound:
    """`lower <= the relaxation's exact value <= upper`, so no policy's value is above `upper`.

    Attributes:
        lower: at most the value of a policy that keeps the budget on average.
        upper: the proven bound.
        prices: the prices at which `upper` holds: `[1]`, or `[step]` for per-step prices.
        converged: whether the width is within `tol` an arm. The interval holds either way.
        notes: a sentence for each way in which the method had to settle for a looser one.
    """

    lower: float
    upper: float
    prices: Floats
    converged: bool
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        fields = (
            f"{name}={value!r}" for name, value in vars(self).items() if name != "notes" or value
        )
        return f"Bound({', '.join(fields)})"


class Tolerance(NamedTuple):
    """The wanted width of a bound: so much for each arm, plus a share of the gain over passive."""

    per_arm: float = 0.0
    share_of_gain: float = 0.0
    # The search also ends when a whole default limit of further work, at the next round's pace,
    # would narrow the bound by less than this share of the gain.
    min_progress: float = 0.0


class Margin(NamedTuple):
    """By how much both sides are moved outwards, for rounding and for the budget's tolerance."""

    constant: float
    per_price: float

    @classmethod
    def of(cls, problem: Problem, budget: Budget, horizon: Horizon) -> "Margin":
        types, counts, steps = problem.arm_types, np.bincount(problem.type_of), horizon.length
        rewards = counts @ [rounding_margin(arm, steps, largest_reward(arm)) for arm in types]
        costs = counts @ [rounding_margin(arm, steps, arm.costs.max()) for arm in types]
        return cls(float(rewards), float(costs + BUDGET_TOLERANCE * horizon.total(budget)))

    def at(self, prices: Floats | float) -> float:
        return self.constant + self.per_price * float(np.max(prices))


class Certificate:
    """The tightest `lower` and `upper` that are proven so far, and the `prices` of `upper`.

    Args:
        passive: the exact value of doing nothing, which is always feasible.
    """

    lower: float

    def __init__(
        self, horizon: Horizon, budget: Budget, passive: float, margin: Margin, n_arms: int
    ) -> None:
        self.horizon, self.budget, self.passive = horizon, budget, passive
        self.margin, self.n_arms = margin, n_arms
        self.upper, self.prices = np.inf, np.zeros(1)
        self.reset_lower()

    def offer_upper(self, arm_values: float, prices: Floats) -> float:
        """Take `L(prices)` as the upper side if that is tighter, and return it.

        `arm_values` must be at least the sum of `V_i(prices)`. `prices` is `[1]` or `[step]`,
        and none may be negative.
        """
        dual = arm_values + self.budget_worth(prices)
        if (upper := dual + self.margin.at(prices)) < self.upper:
            self.upper, self.prices = upper, prices
        return dual

    def offer_lower(self, value: float, prices: Floats | float) -> None:
        """Take the value of a real policy that keeps the budget on average, if that is tighter."""
        self.lower = max(self.lower, value - self.margin.at(prices))

    def reset_lower(self) -> None:
        """Forget the policies so far, because they need not be feasible for per-step prices."""
        self.lower = self.passive - self.margin.constant

    def budget_worth(self, prices: Floats) -> float:
        if len(prices) == 1:
            return float(prices[0] * self.total_budget)
        return float(prices @ (self.budget * self.horizon.weights))

    @property
    def total_budget(self) -> float:
        """The budget of all steps, discounted."""
        return self.horizon.total(self.budget)

    @property
    def gain(self) -> float:
        """The most that any policy adds to the passive value."""
        return self.upper - self.passive

    def wanted_width(self, tolerance: Tolerance, upper: float | None = None) -> float:
        """Return the tolerance as a width, at the present upper side or at another."""
        gain = max(self.gain if upper is None else upper - self.passive, 0.0)
        return float(tolerance.per_arm * self.n_arms + tolerance.share_of_gain * gain)

    def is_within(self, tolerance: Tolerance) -> bool:
        return bool(self.upper - self.lower <= self.wanted_width(tolerance))
