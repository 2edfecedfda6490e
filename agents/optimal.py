"""The exact optimum, for tiny problems."""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym.solvers.scoring.optimal import optimal_policy

from .base import Planner


class Optimal(Planner):
    """Follows the policy behind `optimal_value`. It must be shown every step of an episode."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._policy = optimal_policy(problem)

    def act(self, view: View) -> Ints:
        self._check_in_order(view)
        if view.step == 0:
            self._beliefs = self._policy.start[None].repeat(len(view.beliefs), axis=0)
        else:
            self._beliefs = self._policy.advance(
                view.step, self._beliefs, view.actions, view.signals
            )
        return self._policy.actions(self.problem, view.step, self._beliefs)
