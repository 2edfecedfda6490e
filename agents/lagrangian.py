"""The paper's Lagrangian heuristic. `solvers/policies/price_grid.py` has the method."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym._util.errors import check_flag
from pormab_gym.solvers.policies.planning_points import table_notes
from pormab_gym.solvers.policies.price_grid import clearing_actions, price_grid

from .base import Planner


class Lagrangian(Planner):
    """Each step, finds the lowest price at which what the arms demand fits the budget.

    Args:
        spend_leftover: Whether a knapsack raises those actions with what is left of the budget.
    """

    def __init__(self, problem: Problem, spend_leftover: bool = True) -> None:
        super().__init__(problem)
        self.spend_leftover = check_flag("spend_leftover", spend_leftover, strict=True)
        price_grid(problem)  # Solve now. The problem keeps the result.
        self.notes = table_notes(problem)

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        return clearing_actions(self.problem, view.beliefs, view.step, keys, self.spend_leftover)
