"""The paper's Lagrangian heuristic."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym._util.errors import check_flag
from pormab_gym.solvers.policies.price_grid import clearing_actions, price_grid

from .base import Planner


class Lagrangian(Planner):
    """Each step, finds the lowest price at which what the arms demand fits the budget.

    Args:
        spend_leftover: raise actions with what is left of the budget, by a knapsack.
    """

    def __init__(self, problem: Problem, spend_leftover: bool = True) -> None:
        super().__init__(problem)
        self.spend_leftover = check_flag("spend_leftover", spend_leftover, strict=True)
        price_grid(problem)

    def act(self, view: View) -> Ints:
        keys = self._luck(view)
        return clearing_actions(self.problem, view.beliefs, view.step, keys, self.spend_leftover)
