"""Thompson sampling over hidden kinds."""

from pormab_gym import Problem, View
from pormab_gym.arrays import Ints
from pormab_gym.model.luck import branches
from pormab_gym.solvers.allocation.knapsack import choose_actions
from pormab_gym.solvers.planning.told import Told

from ..base import Planner


class Thompson(Planner):
    """Each step, draws each arm's kind from its posterior, and plans as if that were true.

    The plan is `lagrangian-knapsack`'s, for arms whose kinds are known.
    """

    _likeliest = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._told = Told(problem)

    def act(self, view: View) -> Ints:
        keys = self._luck(view)
        values = self._told.values(view.beliefs, view.step, branches(keys, -2), self._likeliest)
        return choose_actions(self.problem, values, keys, view.step)
