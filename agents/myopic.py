"""A knapsack on a one-step look-ahead."""

from pormab_gym import Problem, View
from pormab_gym.arrays import Ints
from pormab_gym.solvers.allocation.knapsack import choose_actions
from pormab_gym.solvers.planning.action_values import resting_values
from pormab_gym.solvers.planning.vector_table import look_up

from .base import Planner


class Myopic(Planner):
    """Earns the most over this step and a passive next one, if there is a next one."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._values = resting_values(problem, [0, 1])

    def act(self, view: View) -> Ints:
        keys = self._luck(view)
        values = look_up(self._values, int(view.step + 1 < self.problem.horizon), view.beliefs)
        return choose_actions(self.problem, values, keys)
