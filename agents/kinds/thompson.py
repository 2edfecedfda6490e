"""Thompson sampling over hidden kinds."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym.model.random_streams import substreams
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at
from pormab_gym.solvers.policies.known_kind import KnownKindValues

from ..base import SAMPLING_STREAM, Planner


class Thompson(Planner):
    """Each step, draws each arm's kind from its posterior, and plans as if that were true.

    The plan is `lagrangian-knapsack`'s, for arms whose kinds are known.
    """

    _likeliest = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._known_kinds = KnownKindValues(problem)
        self.notes = self._known_kinds.notes

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        guess_keys = substreams(keys, SAMPLING_STREAM)
        values = self._known_kinds.at(view.beliefs, view.step, guess_keys, self._likeliest)
        return allocate(values, constraints_at(self.problem, view.step), keys)
