"""The paper's Algorithm 2."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym.solvers.allocation.priority import by_priority
from pormab_gym.solvers.policies.action_values import passive_tail_values

from .base import Planner


class Greedy(Planner):
    """Takes the arm and action with the highest expected reward that fits, again and again."""

    timeless = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._rewards = passive_tail_values(problem, tail_lengths=[0])

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        rewards = self._rewards.at(view.beliefs, view.step)
        return by_priority(self.problem, rewards, keys, view.step, upgrade=False)
