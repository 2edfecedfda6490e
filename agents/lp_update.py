"""Per-step prices, corrected as the episode unfolds."""

from pormab_gym import Problem, View, evaluate
from pormab_gym.arrays import Ints
from pormab_gym.errors import check_integer, check_real
from pormab_gym.evaluation.runner import TRAINING, stream_seeds
from pormab_gym.solvers.relaxation import MANY_TYPES
from pormab_gym.solvers.repricing import plan_repricing, repriced_actions

from .base import Planner

_TRIAL_ARMS = 2000  # over all trial episodes


class LpUpdate(Planner):
    """Plans with a price for each step, and corrects the prices for the beliefs it meets.

    After the LP-update policy of Gast, Gaujal and Yan, with hidden states and many actions.

    Args:
        window: how many coming steps' prices are corrected. At 0 the planned prices stand.
        softness: how much the plan allows for chance in the prices. By default a soft and a
            sharp plan play a few episodes of the agent's own, and the better one is kept.
    """

    def __init__(self, problem: Problem, window: int = 20, softness: float | None = None) -> None:
        super().__init__(problem)
        window = check_integer("window", window, 0, 100)
        chosen = 1.0 if softness is None else check_real("softness", softness, 0.001, 100)
        self._plan = soft = plan_repricing(problem, window, chosen, False)
        # Softness pays where many arms tie, and costs a little elsewhere. With very many arms,
        # both plans are sharp.
        if (
            softness is None
            and problem.n_arms <= _TRIAL_ARMS
            and len(problem.arm_types) <= MANY_TYPES
        ):
            value = self._trial_value()
            self._plan = plan_repricing(problem, window, 0.3, True)
            if self._trial_value() <= value:
                self._plan = soft

    def _trial_value(self) -> float:
        seed = stream_seeds(0, TRAINING, 1)[0]  # no episode of any evaluation
        episodes = min(max(_TRIAL_ARMS // self.problem.n_arms, 2), 200)
        return evaluate(self.problem, self, episodes, seed).mean

    def act(self, view: View) -> Ints:
        return repriced_actions(self.problem, self._plan, view.beliefs, view.step, self._luck(view))
