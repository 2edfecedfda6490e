"""The paper's Lemma 3."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at
from pormab_gym.solvers.policies.action_values import values_at_price
from pormab_gym.solvers.policies.planning_points import price_or_default, table_notes

from .base import Planner


class LagrangianKnapsack(Planner):
    """A knapsack on this step's reward plus the future's value, in which spending has a price.

    Args:
        price: By default it is the one-price bound's, or the simulation's if there was one.
    """

    def __init__(self, problem: Problem, price: float | None = None) -> None:
        super().__init__(problem)
        self.price = price_or_default(problem, price)
        values_at_price(problem, self.price)  # Solve now. The problem keeps the result.
        self.notes = table_notes(problem)

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        values = values_at_price(self.problem, self.price).at(view.beliefs, view.step)
        return allocate(values, constraints_at(self.problem, view.step), keys)
