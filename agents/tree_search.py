"""The tree search that the paper names as future work."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym._util.errors import check_integer
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at
from pormab_gym.solvers.policies.lp_update import plan_repricing
from pormab_gym.solvers.policies.planning_points import outlook
from pormab_gym.solvers.policies.tree import Leaves, search

from .base import Planner

_TEMPERATURE = 0.2  # of an arm's gain a step: an action so far behind gets 1/e of the best's effort


class TreeSearch(Planner):
    """Searches each arm's beliefs from where it stands, and gives the root's values to a knapsack.

    Later spending has `lp-update`'s planned prices, and the leaves have its values.

    Args:
        effort: the most pairs of a belief and an action that are expanded, for an arm in a step.
            Every first action is, at least.
    """

    def __init__(self, problem: Problem, effort: int = 12) -> None:
        super().__init__(problem)
        self.effort = check_integer("effort", effort, 1, 10_000)
        self._values = plan_repricing(problem, 0, 1.0, False).values
        self._temperature = _TEMPERATURE * outlook(problem).step_gain

    def act(self, view: View) -> Ints:
        keys, leaves = self._luck(view), Leaves.after(self._values, view.step)
        values = leaves.table.at(view.beliefs, view.step)
        search(self.problem, leaves, view.beliefs, values, self.effort, self._temperature)
        return allocate(values, constraints_at(self.problem, view.step), keys)
