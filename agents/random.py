"""Spend the budget at random."""

from pormab_gym import View
from pormab_gym._util.arrays import Ints
from pormab_gym.model.problem import tables_at
from pormab_gym.solvers.allocation.priority import at_random

from .base import Planner


class Random(Planner):
    """Gives random arms random dearer actions, until no more fit the budget."""

    given = "nothing"
    timeless = True

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        return at_random(tables_at(self.problem, view.step), keys)
