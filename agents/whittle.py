"""The Whittle index policy, for any number of levels.

`solvers/policies/index_table.py` defines the indices.
"""

import warnings

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym.model.arm import warn_of_final_rewards
from pormab_gym.solvers.allocation.priority import by_priority
from pormab_gym.solvers.indices.whittle import HIGHEST_DISCOUNT
from pormab_gym.solvers.policies.index_table import index_table, indices_at
from pormab_gym.solvers.policies.planning_points import table_notes

from .base import Planner


class Whittle(Planner):
    """Buys level after level, the highest index first, skipping what does not fit.

    A step with a negative index is never bought. On an arm that is not indexable it warns, and
    uses the lowest price at which each level is given up.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._table = index_table(problem)
        self.notes = table_notes(problem)
        self.timeless = problem.discount <= HIGHEST_DISCOUNT
        if self.timeless:
            warn_of_final_rewards("whittle has no last step", *problem.arm_types)
        if self._table.violation:
            warnings.warn(f"whittle may act poorly: {self._table.violation}", stacklevel=2)

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        indices = indices_at(self.problem, self._table, view.beliefs, view.step)
        return by_priority(self.problem, indices, keys, view.step, upgrade=True)
