"""Today's actions, from each unit's belief.

The later steps' prices are solved for from today's beliefs, as `lp-update` does at an episode's
start. They give each unit a gain for each action, and the knapsack spends today's budget.
"""

from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ...model.problem import Problem, budget_of
from ...solvers.allocation.allocator import allocate, constraints_at, cost_rows
from ...solvers.graph.bundle import known_part
from ...solvers.horizon import Horizon
from ...solvers.policies.lp_update import plan_repricing, planned_prices
from .gains import Gains, over_passive

_STAND_INS, _FEWEST = 200, 4  # beliefs from which prices are found: in all, and for each type


class Decision(NamedTuple):
    actions: Ints  # [unit]
    gains: Floats  # [unit, action]
    errors: Floats  # [unit]: the most by which the gain of its action can be off


def decide(problem: Problem, beliefs: Floats, required: dict[int, int]) -> Decision:
    """For units that have `problem.arms` and `beliefs[unit, state]`, with `required` actions."""
    gains = Gains(problem, beliefs, _later_prices(problem, beliefs))
    actions = _best_actions(problem, gains.values, required)
    if gains.refine(actions):
        actions = _best_actions(problem, gains.values, required)
    errors, chosen = gains.errors(actions), gains.values[np.arange(len(actions)), actions]
    if 2 * np.count_nonzero(errors > np.abs(chosen)) <= np.count_nonzero(actions):
        return Decision(actions, gains.values, errors)
    # Most errors exceed their gains, as with many kinds over a long horizon. The planner's values
    # then choose better, since it looks less far ahead and errs alike for all actions.
    table = plan_repricing(_stand_ins(problem, beliefs, False), 0, 1.0, False).values.table
    values = over_passive(table.at(beliefs[None], 0)[0])
    actions = _best_actions(problem, values, required)
    return Decision(actions, values, np.where(actions > 0, np.inf, 0.0))


def _best_actions(problem: Problem, gains: Floats, required: dict[int, int]) -> Ints:
    allowed = gains.copy()
    for unit, action in required.items():
        allowed[unit] = np.where(np.arange(gains.shape[1]) == action, 0, -np.inf)
    actions: Ints = allocate(allowed[None], constraints_at(problem, 0), np.zeros(1, np.uint64))[0]
    return actions


def _later_prices(problem: Problem, beliefs: Floats) -> Floats:
    """`[step]`, from tomorrow on."""
    steps = len(Horizon.of(problem).weights)
    if steps == 1 or np.min(budget_of(problem)) >= cost_rows(problem).max(axis=1).sum():
        return np.zeros(steps - 1)
    # One start that spreads over blocks would take them from all arms, and spoil the prices.
    prices = planned_prices(_stand_ins(problem, beliefs, True), softness=1.0)[0]
    return np.pad(prices, (steps - len(prices), 0), mode="edge")[1:]


def _stand_ins(problem: Problem, beliefs: Floats, in_one_block: bool) -> Problem:
    """The problem in which each unit starts at its belief or, if there are many, a neighbour's.

    With `in_one_block`, a start is sure of what is usually known, such as a road's age.
    """
    arms, blocks = np.empty(problem.n_arms, object), dict[object, Ints]()
    order = np.argsort(problem.type_of, kind="stable")
    units_of = np.split(order, np.bincount(problem.type_of).cumsum()[:-1])
    for arm, units in zip(problem.arm_types, units_of, strict=True):
        most = max(_STAND_INS * len(units) // problem.n_arms, _FEWEST)
        starts, start_of = _few_beliefs(beliefs[units, : arm.n_states], most)
        if (dynamics := (arm.moves.key, arm.emissions.key, arm.signal_from)) not in blocks:
            blocks[dynamics] = known_part(arm, arm.belief[None])
        if in_one_block and (block_of := blocks[dynamics]).any():
            likeliest = np.array([np.bincount(block_of, start).argmax() for start in starts])
            starts = starts * (block_of == likeliest[:, None])
            starts /= starts.sum(axis=1, keepdims=True)
        started = [arm.replace(belief=start) for start in starts]
        arms[units] = [started[index] for index in start_of]
    return problem.replace(arms=arms)


def _few_beliefs(beliefs: Floats, most: int) -> tuple[Floats, Ints]:
    """At most so many of the beliefs, and which of them stands for each."""
    order = np.argsort(beliefs @ np.linspace(1, 2, beliefs.shape[1]) ** 0.5, kind="stable")
    if len(np.unique(beliefs[order], axis=0)) > most:
        size = len(order) / most
        beliefs = beliefs[order[((np.argsort(order) // size + 0.5) * size).astype(int)]]
    distinct, which = np.unique(beliefs, axis=0, return_inverse=True)
    return distinct, which.ravel()
