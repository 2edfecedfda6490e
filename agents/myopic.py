"""A knapsack on a one-step look-ahead."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at
from pormab_gym.solvers.policies.action_values import resting_values

from .base import Planner


class Myopic(Planner):
    """Earns the most over this step and a passive next one, if there is a next one."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._values = resting_values(problem, [0, 1])

    def act(self, view: View) -> Ints:
        keys, following = self._luck(view), int(view.step + 1 < self.problem.horizon)
        values = self._values.at(view.beliefs, view.step, following)
        return allocate(values, constraints_at(self.problem, view.step), keys)
