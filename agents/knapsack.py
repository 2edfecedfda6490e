"""The paper's greedy problem, solved exactly."""

from pormab_gym import Problem, View
from pormab_gym.arrays import Ints
from pormab_gym.solvers.allocation.knapsack import choose_actions
from pormab_gym.solvers.planning.action_values import resting_values

from .base import Planner


class Knapsack(Planner):
    """Earns the most expected reward in this step that the budget allows."""

    timeless = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._rewards = resting_values(problem, [0])

    def act(self, view: View) -> Ints:
        keys, rewards = self._luck(view), self._rewards.at(view.beliefs, view.step)
        return choose_actions(self.problem, rewards, keys, view.step)
