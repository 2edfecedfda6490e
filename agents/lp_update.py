"""Per-step prices, corrected as the episode unfolds."""

from pormab_gym import Problem, View, evaluate
from pormab_gym._util.arrays import Ints
from pormab_gym._util.errors import check_integer, check_real
from pormab_gym.evaluation.runner import TRAINING, stream_seeds
from pormab_gym.solvers.policies.lp_update import Repricing, plan_repricing, repriced_actions
from pormab_gym.solvers.policies.planning_points import has_many_types

from .base import Planner

# (softness, soft values). Softness pays where many arms tie, the more so the fewer arms there are,
# and costs a little elsewhere.
_PLANS = [(1.0, False), (0.3, True), (2.0, True)]
_FEW_ARMS = 30
_TRIAL_ARMS, _TRIAL_EPISODES = 2000, 200  # over all trial episodes, and the most of those
# Of an arm's transitions, or of its beliefs over an episode; with more, trials take too long.
_TRIAL_ENTRIES = 50_000


class LpUpdate(Planner):
    """Plans with a price for each step, and corrects the prices for the beliefs it meets.

    After the LP-update policy of Gast, Gaujal and Yan, with hidden states and many actions.

    Args:
        window: how many coming steps' prices are corrected. At 0 the planned prices stand.
        softness: how much the plan allows for chance in the prices. By default two or three
            plans play a few episodes of the agent's own, and the best one is kept.
    """

    def __init__(self, problem: Problem, window: int = 20, softness: float | None = None) -> None:
        super().__init__(problem)
        window = check_integer("window", window, 0, 100)
        entries = max(arm.moves.size for arm in problem.arm_types)
        if softness is not None:
            tried = [(check_real("softness", softness, 0.001, 100), False)]
        elif problem.n_arms > _TRIAL_ARMS or has_many_types(problem):
            tried = _PLANS[:1]  # with very many arms, every plan is sharp
        elif max(entries, problem.horizon * problem.belief_shape[1]) > _TRIAL_ENTRIES:
            tried = _PLANS[:1]
        else:
            tried = _PLANS if problem.n_arms <= _FEW_ARMS else _PLANS[:2]
        plans = [plan_repricing(problem, window, *options) for options in tried]
        self._plan = max(plans, key=self._trial_value) if len(plans) > 1 else plans[0]

    def _trial_value(self, plan: Repricing) -> float:
        self._plan = plan
        seed = stream_seeds(0, TRAINING, 1)[0]  # no episode of any evaluation
        episodes = min(max(_TRIAL_ARMS // self.problem.n_arms, 2), _TRIAL_EPISODES)
        return evaluate(self.problem, self, episodes, seed).mean

    def act(self, view: View) -> Ints:
        return repriced_actions(self.problem, self._plan, view.beliefs, view.step, self._luck(view))
