"""Thompson sampling over hidden kinds."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym.model.random_streams import substreams
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at
from pormab_gym.solvers.policies.known_kind import Told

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
        values = self._told.values(view.beliefs, view.step, substreams(keys, -2), self._likeliest)
        return allocate(values, constraints_at(self.problem, view.step), keys)
