"""The paper's suggested rollout over the budgeted greedy policy."""

import numpy as np

from pormab_gym import Problem, View
from pormab_gym.arrays import Ints
from pormab_gym.errors import check_integer
from pormab_gym.model.luck import branches
from pormab_gym.solvers.allocation.knapsack import choose_actions
from pormab_gym.solvers.allocation.priority import by_priority
from pormab_gym.solvers.planning.action_values import resting_values
from pormab_gym.solvers.planning.rollouts import SKIP, ending, roll_out

from .base import Planner


class Lookahead(Planner):
    """Tries a few joint actions, rolls all arms out under `greedy` after each, and takes the best.

    The candidates are `greedy`'s own action, and knapsacks on each action's worth if the arm were
    then left passive for 0, 2 or `depth - 1` steps.

    Args:
        samples, depth: the rollouts for each candidate, and their steps.
    """

    def __init__(self, problem: Problem, samples: int = 4, depth: int = 10) -> None:
        super().__init__(problem)
        self.samples = check_integer("samples", samples, 1)
        self.depth = check_integer("depth", depth, 1)
        self._values = resting_values(problem, [0, 2, self.depth - 1])
        self._base, self._ending = resting_values(problem, [0], False), ending(problem)

    def act(self, view: View) -> Ints:
        problem, table, keys = self.problem, self._values, self._luck(view)
        values = [table.at(view.beliefs, view.step, index) for index in range(3)]
        candidates = [by_priority(problem, values[0], keys, view.step, upgrade=False)]
        candidates += [choose_actions(problem, value, keys, view.step) for value in values]
        depth, luck = min(self.depth, problem.horizon - view.step), branches(keys, -2)
        joint = np.stack(candidates, axis=1)  # [episode, candidate, arm]
        same = (joint[:, :, None] == joint[:, None]).all(axis=3)
        idle = np.tril(same, -1).any(axis=2) | same.all(axis=2)  # a repeat, or all agree
        firsts = np.where(idle[..., None], SKIP, joint)
        problem = self._ending if view.step + depth == problem.horizon else problem
        terms = luck, self.samples, depth, firsts, view.step
        totals = roll_out(problem, self._base, 0.0, view.beliefs, *terms)
        best = np.where(idle, -np.inf, totals[:, 0, :, 0]).argmax(axis=1)
        return np.asarray(joint[np.arange(len(joint)), best])
