"""The paper's greedy problem, solved exactly."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at
from pormab_gym.solvers.policies.action_values import passive_tail_values

from .base import Planner


class Knapsack(Planner):
    """Earns the most expected reward in this step that the budget allows."""

    timeless = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._rewards = passive_tail_values(problem, tail_lengths=[0])

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        rewards = self._rewards.at(view.beliefs, view.step)
        return allocate(rewards, constraints_at(self.problem, view.step), keys)
