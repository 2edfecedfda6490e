"""A knapsack on a one-step look-ahead.

docs/agents.md has the same planner written with public names alone, to be copied.
"""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at
from pormab_gym.solvers.policies.action_values import passive_tail_values

from .base import Planner


class Myopic(Planner):
    """Earns the most over this step and a passive next one, if there is a next one."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._values = passive_tail_values(problem, tail_lengths=[0, 1])

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        tail_length = 1 if view.step + 1 < self.problem.horizon else 0
        values = self._values.at(view.beliefs, view.step, variant=tail_length)
        return allocate(values, constraints_at(self.problem, view.step), keys)
