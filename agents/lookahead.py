"""The paper's suggested rollout over the budgeted greedy policy."""

import numpy as np

from pormab_gym import Problem, View
from pormab_gym._util.arrays import Ints
from pormab_gym._util.errors import check_integer
from pormab_gym.model.random_streams import substreams
from pormab_gym.solvers.allocation.allocator import allocate, constraints_at
from pormab_gym.solvers.allocation.priority import by_priority
from pormab_gym.solvers.policies.action_values import resting_gains, resting_values
from pormab_gym.solvers.policies.planning_points import outlook
from pormab_gym.solvers.policies.rollouts import SKIP, ending, payoff_steps, roll_out, shaped
from pormab_gym.solvers.policies.tree import Leaves, search

from .base import Planner


class Lookahead(Planner):
    """Tries a few joint actions, rolls all arms out under `greedy` after each, and takes the best.

    The candidates are `greedy`'s own action; knapsacks on each action's worth if the arm were then
    left passive for 0, 2 or `depth - 1` steps; and one on its worth if a priced action could first
    answer its signal. Where no action pays at once, `greedy` never acts. Rollouts are then greedy
    for the last of those gains over doing nothing, less the price.

    Args:
        samples: the rollouts for each candidate.
        depth: their steps. By default, about as many as actions take to pay off.
    """

    def __init__(self, problem: Problem, samples: int = 4, depth: int | None = None) -> None:
        super().__init__(problem)
        self.samples = check_integer("samples", samples, 1)
        depth = payoff_steps(problem) + 2 if depth is None else depth
        self.depth, self._price = check_integer("depth", depth, 1), outlook(problem).price
        self._values, self._ending = (
            resting_values(problem, [0, 2, self.depth - 1]),
            ending(problem),
        )
        if any((arm.rewards > arm.rewards[0]).any() for arm in problem.arm_types):
            self._base, self._rolled = resting_values(problem, [0], False), problem
        else:
            self._base = resting_gains(problem, self.depth - 1, self._price)
            self._rolled = shaped(problem, self.depth)

    def act(self, view: View) -> Ints:
        problem, table, keys = self.problem, self._values, self._luck(view)
        values = [table.at(view.beliefs, view.step, index) for index in (0, 1, 2, 2)]
        if view.step + 1 < problem.horizon:
            leaves = Leaves(
                table, np.array([table.slot(view.step + 1, 2)]), np.array([self._price])
            )
            search(problem, leaves, view.beliefs, values[-1])
        candidates = [by_priority(problem, values[0], keys, view.step, upgrade=False)]
        candidates += [
            allocate(value, constraints_at(problem, view.step), keys) for value in values
        ]
        depth, luck = min(self.depth, problem.horizon - view.step), substreams(keys, -2)
        joint = np.stack(candidates, axis=1)  # [episode, candidate, arm]
        same = (joint[:, :, None] == joint[:, None]).all(axis=3)
        idle = np.tril(same, -1).any(axis=2) | same.all(axis=2)  # a repeat, or all agree
        firsts = np.where(idle[..., None], SKIP, joint)
        problem = self._ending if view.step + depth == problem.horizon else self._rolled
        terms = luck, self.samples, depth, firsts, view.step
        totals = roll_out(problem, self._base, 0.0, view.beliefs, *terms)
        best = np.where(idle, -np.inf, totals[:, 0, :, 0]).argmax(axis=1)
        return np.asarray(joint[np.arange(len(joint)), best])
