"""The paper's Algorithm 2."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym.solvers.allocation.priority import by_priority
from pormab_gym.solvers.policies.action_values import resting_values

from .base import Planner


class Greedy(Planner):
    """Takes the arm and action with the highest expected reward that fits, again and again."""

    timeless = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._rewards = resting_values(problem, [0])

    def act(self, view: View) -> Ints:
        keys, rewards = self._luck(view), self._rewards.at(view.beliefs, view.step)
        return by_priority(self.problem, rewards, keys, view.step, upgrade=False)
