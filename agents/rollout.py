"""A knapsack on each arm's Monte Carlo values.

For each arm and action, rollouts of that arm alone (`solvers/policies/rollouts.py`) estimate::

    Q(b, a) = discounted rewards  -  price * discounted spend after the first step,

and the allocator maximises the sum of these within the budget.
"""

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym._util.errors import check_integer
from pormab_gym.model.random_streams import substreams
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at, cost_rows
from pormab_gym.solvers.policies import tuning
from pormab_gym.solvers.policies.action_values import passive_tail_values
from pormab_gym.solvers.policies.planning_points import basis_notes, price_or_default
from pormab_gym.solvers.policies.rollouts import (
    payoff_steps,
    roll_out_arms,
    shaped_by_final_rewards,
    shaped_by_passive_value,
)

from .base import SAMPLING_STREAM, Planner


class Rollout(Planner):
    """Estimates each arm's actions by rollouts in which later spending has a price.

    A rollout that stops before the horizon ends in the value of leaving the arm passive. The
    defaults follow from the *payoff time*, which is the number of passive steps in which an action
    has nine tenths of its effect.

    Args:
        samples: The rollouts for each arm and action.
        depth: Their steps. The default is 3 plus an eighth of the payoff time.
        foresight: It defines the base policy. After its first step, an arm takes its best action
            net of the price, judged as if it were then left passive for this many steps. The
            default is twice the payoff time, and at most 4 at a price of 0.
        price: By default it is the one-price bound's, or the simulation's if there was one.
    """

    def __init__(
        self,
        problem: Problem,
        samples: int = 16,
        depth: int | None = None,
        foresight: int | None = None,
        price: float | None = None,
    ) -> None:
        super().__init__(problem)
        self.samples = check_integer("samples", samples, 1)
        payoff_time = payoff_steps(problem)
        if depth is None:
            depth = tuning.MIN_ROLLOUT_DEPTH + payoff_time // tuning.PAYOFF_STEPS_PER_DEPTH
        self.depth = check_integer("depth", depth, 1)
        self.price = price_or_default(problem, price)
        if price is None:
            self.notes = basis_notes(problem)
        if foresight is None:
            foresight = 2 * payoff_time
            if not self.price:
                foresight = min(foresight, tuning.MAX_UNPRICED_FORESIGHT)
        foresight = check_integer("foresight", foresight, 0, 10_000)
        self._base_policy = passive_tail_values(problem, [foresight], with_final_rewards=False)
        self._costs = cost_rows(problem)
        self._before_the_end = shaped_by_passive_value(problem, self.depth)
        self._at_the_end = shaped_by_final_rewards(problem)

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        steps_left = self.problem.horizon - view.step
        shaped = self._before_the_end if steps_left > self.depth else self._at_the_end
        rewards, spends = roll_out_arms(
            shaped,
            self._base_policy,
            self.price,
            view.beliefs,
            substreams(keys, SAMPLING_STREAM),
            self.samples,
            min(self.depth, steps_left),
        )
        values = rewards - self.price * (spends - self._costs)
        return allocate(values, constraints_at(self.problem, view.step), keys)
