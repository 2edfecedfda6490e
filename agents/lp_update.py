"""Per-step prices, corrected as the episode unfolds.

`solvers/policies/lp_update.py` has the method and its equations.
"""

from pormab_gym import Problem, View, evaluate
from pormab_gym._util.arrays import Ints
from pormab_gym._util.errors import check_integer, check_real
from pormab_gym.evaluation.runner import TRAINING, stream_seeds
from pormab_gym.solvers.policies import tuning
from pormab_gym.solvers.policies.lp_update import lp_update_actions
from pormab_gym.solvers.policies.lp_update_plan import LpPlan, lp_plan
from pormab_gym.solvers.policies.planning_points import basis_notes, has_many_types

from .base import Planner


class LpUpdate(Planner):
    """Plans with a price for each step, and corrects the prices for the beliefs it meets.

    After the LP-update policy of Gast, Gaujal and Yan, with hidden states and many actions.

    Args:
        window: The number of coming steps whose prices are corrected. At 0 the plan's stand.
        softness: A factor on the temperature of the plan's softmax, which allows for fluctuation
            in the prices. By default two or three plans each play a few trial episodes, and the
            best one is kept.
    """

    def __init__(self, problem: Problem, window: int = 20, softness: float | None = None) -> None:
        super().__init__(problem)
        window = check_integer("window", window, 0, 100)
        if softness is None:
            candidates = _candidate_plans(problem)
        else:
            candidates = (tuning.PlanOptions(check_real("softness", softness, 0.001, 100), False),)
        plans = [lp_plan(problem, window, *options) for options in candidates]
        self._plan = max(plans, key=self._trial_value) if len(plans) > 1 else plans[0]
        self.notes = basis_notes(problem) + self._plan.notes

    def _trial_value(self, plan: LpPlan) -> float:
        """Return the mean return under `plan`, in episodes that no evaluation uses."""
        self._plan = plan
        (seed,) = stream_seeds(0, TRAINING, 1)
        episodes = min(max(tuning.TRIAL_ARMS // self.problem.n_arms, 2), tuning.MAX_TRIAL_EPISODES)
        return evaluate(self.problem, self, episodes, seed).mean

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        return lp_update_actions(self.problem, self._plan, view.beliefs, view.step, keys)


def _candidate_plans(problem: Problem) -> tuple[tuning.PlanOptions, ...]:
    """Return the options that are worth a trial. With very many arms, all plans are alike."""
    max_transitions = max(arm.moves.size for arm in problem.arm_types)
    n_entries = max(max_transitions, problem.horizon * problem.belief_shape[1])
    has_many_arms = problem.n_arms > tuning.TRIAL_ARMS or has_many_types(problem)
    if has_many_arms or n_entries > tuning.MAX_TRIAL_ENTRIES:
        return tuning.CANDIDATE_PLANS[:1]
    if problem.n_arms > tuning.FEW_ARMS:
        return tuning.CANDIDATE_PLANS[:2]
    return tuning.CANDIDATE_PLANS
