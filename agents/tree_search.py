"""The tree search that the paper names as future work. `solvers/policies/tree.py` has it."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym._util.errors import check_integer
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at
from pormab_gym.solvers.policies import tuning
from pormab_gym.solvers.policies.lp_update_plan import planned_values
from pormab_gym.solvers.policies.planning_points import basis_notes, planning_basis
from pormab_gym.solvers.policies.tree import Leaves, search

from .base import Planner


class TreeSearch(Planner):
    """Searches each arm's beliefs from where it stands, and gives the root's values to a knapsack.

    Later spending has `lp-update`'s planned prices, and the leaves have its values.

    Args:
        effort: The most pairs of a belief and an action that are expanded for an arm in a step.
            Every first action is expanded, even if they are more.
    """

    def __init__(self, problem: Problem, effort: int = 12) -> None:
        super().__init__(problem)
        self.effort = check_integer("effort", effort, 1, 10_000)
        self._values = planned_values(problem)
        self._temperature = tuning.TREE_TEMPERATURE * planning_basis(problem).step_gain
        self.notes = basis_notes(problem)

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        leaves = Leaves.after(self._values, view.step)
        values = leaves.table.at(view.beliefs, view.step)
        search(self.problem, leaves, view.beliefs, values, self.effort, self._temperature)
        return allocate(values, constraints_at(self.problem, view.step), keys)
