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
from ..dual.certificate import ONE_PRICE, Margin
from ..dual.lagrangian import score_bound
from ..graph.groups import STATES_REVEALED
from ..horizon import Horizon, passive_value
from .optimal import TooLarge, optimal_value

EXACT = "exact optimum"  # This is the method of a bound that nothing can tighten.
_REVEALED = ", with the densest arms' states revealed"
_TOO_MANY_STEPS = (
    "A price for every step would exceed the work limit, so the bound uses a single price, and is "
    "looser."
)


class ScoreScale(NamedTuple):
    passive: float
    upper: float  # No policy's value is above it.
    width: float  # the most by which `upper` could fall with more computation of the same kind
    method: str  # Result files keep this name, and tables print it.
    rounding: float  # the part of `upper` that only covers floating-point error

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each way in which the bound had to settle for a looser method."""
        notes = [_TOO_MANY_STEPS] if self.method.startswith(ONE_PRICE) else []
        if self.method.endswith(_REVEALED):
            notes.append(STATES_REVEALED)
        return tuple(notes)

    @property
    def is_defined(self) -> bool:
        """Whether the two ends are further apart than rounding could put them."""
        return self.upper - self.passive > 4 * self.rounding

    def points(self, value: float) -> float:
        """Convert a difference in value to score points."""
        return 100 * value / (self.upper - self.passive)

    def score(self, value: float) -> float:
        return self.points(value - self.passive)


@once_per_problem("bounding the score")
def score_scale(problem: Problem) -> ScoreScale:
    """Use the exact optimum if the problem is tiny, and otherwise the Lagrangian bound."""
    passive = passive_value(problem)
    # Planners stay a rounding error short of the spend that the env accepts. The bound must not.
    accepted = budget_of(problem) * (1 + 2 * summing_error(problem.n_arms))
    with_accepted_budget = problem.replace(budget=capped(accepted, LARGEST_NUMBER))
    try:
        optimum = optimal_value(with_accepted_budget)
    except TooLarge:
        usable = capped(budget_of(problem), usable_budget(with_accepted_budget))
        relaxation, method = score_bound(_tightened(problem, usable))
        if relaxation.groups.states_revealed:
            method += _REVEALED
        proof = relaxation.proof
        rounding = proof.margin.at(proof.prices)
        return ScoreScale(passive, proof.upper, proof.upper - proof.lower, method, rounding)
    rounding = Margin.of(problem, 0.0, Horizon.of(problem)).constant
    return ScoreScale(passive, optimum + rounding, rounding, EXACT, rounding)


def _tightened(problem: Problem, budget: Budget) -> Problem:
    """Drop the actions that never fit, and the budget that only a relaxation could use."""
    limit = spending_limit(problem.tables)

    def affordable(arm: Arm) -> Arm:
        actions = np.flatnonzero(arm.costs <= limit)
        if len(actions) == arm.n_actions:
            return arm
        return Arm(
            arm.moves.for_actions(actions),
            arm.emissions.for_actions(actions),
            arm.rewards[actions],
            arm.costs[actions],
            arm.belief,
            arm.signal_from,
            final_rewards=arm.final_rewards,
        )

    if any(arm.costs.max() > limit for arm in problem.arm_types):
        problem = with_each_type(problem, affordable)
    return problem if np.all(budget == budget_of(problem)) else problem.replace(budget=budget)
