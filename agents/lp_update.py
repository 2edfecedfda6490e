"""Per-step prices, corrected as the episode unfolds."""

from pormab_gym import Problem, View
from pormab_gym.arrays import Ints
from pormab_gym.errors import check_integer, check_real
from pormab_gym.solvers.repricing import plan_repricing, repriced_actions

from .base import Planner


class LpUpdate(Planner):
    """Plans with a price for each step, and corrects the prices for the beliefs it meets.

    After the LP-update policy of Gast, Gaujal and Yan, with hidden states and many actions.

    Args:
        window: how many coming steps' prices are corrected. At 0 the planned prices stand.
        softness: how much the plan allows for chance in the prices.
    """

    def __init__(self, problem: Problem, window: int = 20, softness: float = 1.0) -> None:
        super().__init__(problem)
        window = check_integer("window", window, 0, 100)
        self._plan = plan_repricing(problem, window, check_real("softness", softness, 0.001, 100))

    def act(self, view: View) -> Ints:
        return repriced_actions(self.problem, self._plan, view.beliefs, view.step, self._luck(view))
