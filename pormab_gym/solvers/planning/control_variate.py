"""Returns with the luck taken out, and the same mean.

Each step counts the reward that the belief expects, less the surprise in a fixed value function:
its value at the belief reached, minus the mean over the signals that could have come. Given the
past, each replacement has the mean of what it replaces, for every policy that sees only signals.
"""

import functools

import numpy as np

from ...arrays import Floats, Ints
from ...compiled import kernel, routine
from ...model.dynamics import propagate
from ...model.problem import Problem
from ...model.tables import Shape, Tables, expected_reward, shape_of
from ...threads import over_rows
from ..arm.envelope import BLOCK, VALUE, best_in_block
from ..bounds.lagrangian import standard_one_price
from ..cache import once_per_problem
from .action_values import staged_values, stages_of
from .vector_table import VectorTable, next_block, vector_set

_SLACK = 0.03  # rougher than a planner's: fewer vectors are quicker, and cost only some variance

_Arrays = tuple[Floats, Ints, Ints, Ints, Floats, Floats, Floats]


@once_per_problem
def baseline_values(problem: Problem) -> VectorTable:
    """The arms' values at the bound's price, roughly: any values keep the mean."""
    prices = np.full((len(problem.arm_types), 1), standard_one_price(problem).prices[0])
    return staged_values(problem, prices, stages_of(problem), by_action=False, slack=_SLACK)


def steady_rewards(
    problem: Problem, step: int, beliefs: Floats, actions: Ints, signals: Ints
) -> Floats:
    """`[episode]`: what stands in for the reward of a step from `beliefs`."""
    table, rewards = baseline_values(problem), np.zeros(actions.shape)
    discount = problem.discount if step + 1 < problem.horizon else 0.0
    run = functools.partial(_steady, problem.tables, table, table.slot(step + 1), discount)
    over_rows(run, beliefs, actions, signals, rewards, work=3 * rewards.size)
    totals: Floats = rewards.sum(axis=1)
    return totals


@kernel
def _steady(
    tables: Tables,
    table: VectorTable,
    slot: int,
    discount: float,
    beliefs: Floats,
    actions: Ints,
    signals: Ints,
    rewards: Floats,
) -> None:
    block, work = np.empty((beliefs.shape[2], BLOCK)), np.empty((3, BLOCK))
    pairs, weights = np.empty((2, BLOCK), np.int64), np.empty(BLOCK)
    mass, totals = np.empty(beliefs.shape[2]), np.empty(BLOCK)
    arrays = beliefs, actions, signals, pairs, block, weights, mass
    for arm_type in range(len(table.states)):
        vectors, shape = vector_set(table, slot, arm_type, 0), shape_of(tables, arm_type)
        arms = table.firsts[arm_type + 1] - table.firsts[arm_type]
        for done in range(0, len(beliefs) * arms, BLOCK):
            count = next_block(table, arm_type, len(beliefs), done, pairs)
            totals[:] = 0.0
            for signal in range(shape.signals):
                _outcomes(tables.numbers, shape, signal, count, arrays)
                best_in_block(vectors, block, count, work)
                for column in range(count):
                    totals[column] += weights[column] * work[VALUE, column]
            for column in range(count):
                episode, arm = np.uint64(pairs[0, column]), np.uint64(pairs[1, column])
                action, belief = actions[episode, arm], beliefs[episode, arm]
                reward = expected_reward(tables.numbers, shape, action, belief)
                rewards[episode, arm] = reward + discount * totals[column]


@routine
def _outcomes(numbers: Floats, shape: Shape, signal: int, count: int, arrays: _Arrays) -> None:
    """Fill `block` with what `signal` would lead to, and `weights` with how its value counts."""
    beliefs, actions, signals, pairs, block, weights, mass = arrays
    for column in range(count):
        episode, arm = np.uint64(pairs[0, column]), np.uint64(pairs[1, column])
        # Values scale with their argument, so the belief need not be normalised.
        action, belief = actions[episode, arm], beliefs[episode, arm]
        chance = propagate(numbers, shape, action, signal, belief, mass)
        weights[column] = 1 - (signals[episode, arm] == signal) / max(chance, 1e-300)
        for state in range(shape.states):
            block[state, column] = mass[state]
