"""The two ends of the score's scale: the passive value, and the tightest bound that is proven."""

from typing import NamedTuple

import numpy as np

from ...model.arm import Arm
from ...model.budget import Budget, capped
from ...model.checks import LARGEST_NUMBER
from ...model.problem import Problem, budget_of, with_each_type
from ...model.tables import spending_limit, summing_error
from ..allocation.allocator import usable_budget
from ..cache import once_per_problem
from ..horizon import Horizon, passive_value
from .lagrangian import standard_bound
from .optimal import TooLarge, optimal_value
from .relaxation import Margin

EXACT = "exact optimum"  # the method of a bound that nothing can tighten


class ScoreScale(NamedTuple):
    passive: float
    upper: float  # no policy's value is above it
    width: float  # the most by which `upper` could fall with more computation of the same kind
    method: str
    rounding: float  # the part of `upper` that only covers floating-point error

    @property
    def is_defined(self) -> bool:
        """Whether the two ends are further apart than rounding could put them."""
        return self.upper - self.passive > 4 * self.rounding

    def points(self, value: float) -> float:
        """A difference in value, in score points."""
        return 100 * value / (self.upper - self.passive)

    def score(self, value: float) -> float:
        return self.points(value - self.passive)


@once_per_problem("bounding the score")
def score_scale(problem: Problem) -> ScoreScale:
    passive = passive_value(problem)
    # Planners stay a rounding error short of what is accepted. The bound must not.
    most = budget_of(problem) * (1 + 2 * summing_error(problem.n_arms))
    roomy = problem.replace(budget=capped(most, LARGEST_NUMBER))
    try:
        optimum = optimal_value(roomy)
    except TooLarge:
        tightened = _tightened(problem, capped(budget_of(problem), usable_budget(roomy)))
        found, method = standard_bound(tightened)
        width, rounding = found.upper - found.lower, found.margin(found.prices)
        return ScoreScale(passive, found.upper, width, method, rounding)
    rounding = Margin.of(problem, 0.0, Horizon.of(problem)).free
    return ScoreScale(passive, optimum + rounding, rounding, EXACT, rounding)


def _tightened(problem: Problem, budget: Budget) -> Problem:
    """The same problem, without the budget and actions that only a relaxation could use."""
    limit = spending_limit(problem.tables)

    def affordable(arm: Arm) -> Arm:
        kept = np.flatnonzero(arm.costs <= limit)
        if len(kept) == arm.n_actions:
            return arm
        tables = arm.moves.for_actions(kept), arm.emissions.for_actions(kept)
        numbers = arm.rewards[kept], arm.costs[kept], arm.belief
        return Arm(*tables, *numbers, arm.signal_from, final_rewards=arm.final_rewards)

    if any(arm.costs.max() > limit for arm in problem.arm_types):
        problem = with_each_type(problem, affordable)
    return problem if np.all(budget == budget_of(problem)) else problem.replace(budget=budget)
