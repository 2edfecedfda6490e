"""Rollouts of all arms together under the budgeted greedy policy."""

import numpy as np

from ...arrays import Floats, Ints, Keys
from ...compiled import kernel
from ...model.dynamics import step_arm
from ...model.luck import DYNAMICS, START, TIES, branch, uniform
from ...model.problem import Problem
from ...model.tables import ACTIONS, Tables, expected_reward, shape_of
from ...threads import over_ranges
from ..allocation.priority import take_by_priority
from .rollouts import draw_state


def best_candidates(
    problem: Problem, beliefs: Floats, candidates: Ints, keys: Keys, samples: int, depth: int
) -> Ints:
    """Of `candidates[episode, candidate, arm]`, the one that earns most with greedy after it.

    All candidates meet the same luck. The first wins a tie.
    """
    totals = np.zeros(candidates.shape[:2])
    for index in range(1, candidates.shape[1]):
        repeated = (candidates[:, :index] == candidates[:, index, None]).all(axis=2).any(axis=1)
        totals[repeated, index] = -np.inf
    width = max(arm.n_actions for arm in problem.arm_types)

    def run(first: int, last: int) -> None:
        arrays = beliefs[first:last], candidates[first:last], keys[first:last], totals[first:last]
        _add_returns(problem.tables, problem.discount, width, samples, depth, *arrays)

    over_ranges(run, len(keys), candidates.size * samples * depth)
    best: Ints = candidates[np.arange(len(keys)), totals.argmax(axis=1)]
    return best


@kernel
def _add_returns(
    tables: Tables,
    discount: float,
    width: int,
    samples: int,
    depth: int,
    beliefs: Floats,
    candidates: Ints,
    keys: Keys,
    totals: Floats,
) -> None:
    arms, size = len(tables.kinds), beliefs.shape[2]
    states, actions, heap = np.empty((3, arms), np.int64)
    rewards, tops, scratch = np.empty((arms, width)), np.empty(arms), np.empty(size)
    for episode in range(len(keys)):
        if (totals[episode] == 0).sum() == 1:
            continue  # all candidates agree
        for candidate in np.flatnonzero(totals[episode] == 0):
            for sample in range(samples):
                key, held = branch(keys[episode], sample), beliefs[episode].copy()
                for arm in range(arms):
                    states[arm] = draw_state(held[arm], uniform(branch(key, START), arm))
                    actions[arm] = candidates[episode, candidate, arm]
                for step in range(depth):
                    if step:
                        for arm, kind in enumerate(tables.kinds):
                            for action in range(tables.layout[kind, ACTIONS]):
                                rewards[arm, action] = expected_reward(
                                    tables, kind, action, held[arm]
                                )
                        ties = branch(branch(key, TIES), step)
                        take_by_priority(tables, rewards, ties, False, actions, heap, tops)
                    luck, earned = branch(branch(key, DYNAMICS), step), 0.0
                    for arm, kind in enumerate(tables.kinds):
                        earned += expected_reward(tables, kind, actions[arm], held[arm])
                        states[arm] = step_arm(
                            tables.numbers,
                            shape_of(tables, kind),
                            actions[arm],
                            states[arm],
                            held[arm],
                            luck,
                            arm,
                            scratch,
                        )
                    totals[episode, candidate] += discount**step * earned
