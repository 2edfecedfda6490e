"""The paper's suggested rollout over the budgeted greedy policy.

It is one step of policy improvement, restricted to five candidate joint actions. It takes::

    argmax over candidates a of  the mean return of `a` followed by the base policy,

from rollouts of all arms together, under the budget (`solvers/policies/rollouts.py`).
"""

import numpy as np

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints, Keys
from pormab_gym._util.errors import check_integer
from pormab_gym.model.random_streams import substreams
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at
from pormab_gym.solvers.allocation.priority import by_priority
from pormab_gym.solvers.policies.action_values import passive_tail_gains, passive_tail_values
from pormab_gym.solvers.policies.planning_points import basis_notes, planning_basis
from pormab_gym.solvers.policies.rollouts import (
    SKIP,
    payoff_steps,
    roll_out_jointly,
    shaped_by_final_rewards,
    shaped_by_passive_value,
)
from pormab_gym.solvers.policies.tree import Leaves, search

from .base import SAMPLING_STREAM, Planner

# These are the variants of the table of values, by the length of the passive tail.
_NO_TAIL, _SHORT_TAIL, _LONG_TAIL = range(3)


class Lookahead(Planner):
    """Tries a few joint actions, rolls all arms out under `greedy` after each, and takes the best.

    The first candidate is `greedy`'s action. Three are knapsacks on each action's value if the arm
    were then left passive for 0, 2 or `depth - 1` steps. The last is a knapsack on its value if one
    more action, at a price, could answer its signal before the longest of those passive tails.

    Where no action pays at once, `greedy` never acts. The base policy is then greedy for each
    action's gain over doing nothing, with the longest tail, less the price of its cost.

    Args:
        samples: The rollouts for each candidate.
        depth: Their steps. The default is 2 more than the number of passive steps in which an
            action has nine tenths of its effect.
    """

    def __init__(self, problem: Problem, samples: int = 4, depth: int | None = None) -> None:
        super().__init__(problem)
        self.samples = check_integer("samples", samples, 1)
        depth = payoff_steps(problem) + 2 if depth is None else depth
        self.depth = check_integer("depth", depth, 1)
        self.notes = basis_notes(problem)
        self._price = planning_basis(problem).price
        self._values = passive_tail_values(problem, [0, 2, self.depth - 1])
        self._at_the_end = shaped_by_final_rewards(problem)
        if any((arm.rewards > arm.rewards[0]).any() for arm in problem.arm_types):
            self._priorities = passive_tail_values(problem, [0], with_final_rewards=False)
            self._before_the_end = problem
        else:
            self._priorities = passive_tail_gains(problem, self.depth - 1, self._price)
            self._before_the_end = shaped_by_passive_value(problem, self.depth)

    def act(self, view: View) -> Ints:
        keys = self._step_keys(view)
        candidates = self._candidates(view, keys)
        # A candidate is not rolled out if it repeats an earlier one, or if all of them agree.
        are_equal = (candidates[:, :, None] == candidates[:, None]).all(axis=3)
        is_skipped = np.tril(are_equal, -1).any(axis=2) | are_equal.all(axis=2)
        steps_left = self.problem.horizon - view.step
        rewards, _ = roll_out_jointly(
            self._before_the_end if steps_left > self.depth else self._at_the_end,
            self._priorities,
            view.beliefs,
            view.step,
            np.where(is_skipped[..., None], SKIP, candidates),
            substreams(keys, SAMPLING_STREAM),
            self.samples,
            min(self.depth, steps_left),
        )
        best = np.where(is_skipped, -np.inf, rewards).argmax(axis=1)
        return np.asarray(candidates[np.arange(len(candidates)), best])

    def _candidates(self, view: View, keys: Keys) -> Ints:
        """Return `actions[episode, candidate, arm]`."""
        problem, table = self.problem, self._values
        immediate, short_tail, long_tail = (
            table.at(view.beliefs, view.step, tail) for tail in (_NO_TAIL, _SHORT_TAIL, _LONG_TAIL)
        )
        with_answer = long_tail.copy()
        if view.step + 1 < problem.horizon:
            slots = np.array([table.slot(view.step + 1, _LONG_TAIL)])
            leaves = Leaves(table, slots, np.array([self._price]))
            search(problem, leaves, view.beliefs, with_answer)
        constraints = constraints_at(problem, view.step)
        candidates = [by_priority(problem, immediate, keys, view.step, upgrade=False)]
        for values in (immediate, short_tail, long_tail, with_answer):
            candidates.append(allocate(values, constraints, keys))
        return np.stack(candidates, axis=1)
