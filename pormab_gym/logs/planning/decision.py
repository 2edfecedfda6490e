"""Today's actions, from each unit's belief.

The later steps' prices are solved for from today's beliefs, as `lp-update` does at an episode's
start. They give each unit a gain for each action, and the allocator spends today's budget.
"""

from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ...model.problem import Problem, budget_of
from ...solvers.allocation.allocator import allocate, constraints_at, cost_rows
from ...solvers.graph.bundle import known_part
from ...solvers.horizon import Horizon
from ...solvers.policies.lp_update_plan import planned_prices, planned_values
from .gains import Gains, over_passive

# The prices are found from about this many of the units' beliefs, and at least so many a type.
_N_SAMPLED_BELIEFS = 200
_MIN_SAMPLED_PER_TYPE = 4


class Decision(NamedTuple):
    actions: Ints  # [unit]
    gains: Floats  # [unit, action]
    errors: Floats  # [unit]: the most by which the gain of its action can be off


def decide(problem: Problem, beliefs: Floats, required: dict[int, int]) -> Decision:
    """Choose for `problem.arms` at `beliefs[unit, state]`. Some units have `required` actions."""
    gains = Gains(problem, beliefs, _later_prices(problem, beliefs))
    actions = _best_actions(problem, gains.values, required)
    if gains.refine(actions):
        actions = _best_actions(problem, gains.values, required)
    errors, chosen_gains = gains.errors(actions), gains.values[np.arange(len(actions)), actions]
    if 2 * np.count_nonzero(errors > np.abs(chosen_gains)) <= np.count_nonzero(actions):
        return Decision(actions, gains.values, errors)
    # Most errors exceed their gains, as with many kinds over a long horizon. The planner's values
    # then choose better, since it looks less far ahead and errs alike for all actions.
    table = planned_values(_starting_today(problem, beliefs, in_one_block=False)).table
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
    """Return `prices[step]`, from tomorrow on."""
    steps = len(Horizon.of(problem).weights)
    if steps == 1 or np.min(budget_of(problem)) >= cost_rows(problem).max(axis=1).sum():
        return np.zeros(steps - 1)
    # One start that spreads over blocks would take them from all arms, and spoil the prices.
    prices = planned_prices(
        _starting_today(problem, beliefs, in_one_block=True), softness=1.0
    ).prices
    return np.pad(prices, (steps - len(prices), 0), mode="edge")[1:]


def _starting_today(problem: Problem, beliefs: Floats, in_one_block: bool) -> Problem:
    """Return the problem in which each unit starts at its belief, or at a similar sampled one.

    With `in_one_block`, each start is conditioned on its likeliest block of states. It is then
    certain of what is usually known, such as a road's age.
    """
    arms, blocks_by_dynamics = np.empty(problem.n_arms, object), dict[object, Ints]()
    order = np.argsort(problem.type_of, kind="stable")
    units_of = np.split(order, np.bincount(problem.type_of).cumsum()[:-1])
    for arm, units in zip(problem.arm_types, units_of, strict=True):
        max_count = max(_N_SAMPLED_BELIEFS * len(units) // problem.n_arms, _MIN_SAMPLED_PER_TYPE)
        starts, start_of = _representatives(beliefs[units, : arm.n_states], max_count)
        if (
            dynamics := (arm.moves.key, arm.emissions.key, arm.signal_from)
        ) not in blocks_by_dynamics:
            blocks_by_dynamics[dynamics] = known_part(arm, arm.belief[None])
        if in_one_block and (block_of := blocks_by_dynamics[dynamics]).any():
            likeliest = np.array([np.bincount(block_of, start).argmax() for start in starts])
            starts = starts * (block_of == likeliest[:, None])
            starts /= starts.sum(axis=1, keepdims=True)
        started = [arm.replace(belief=start) for start in starts]
        arms[units] = [started[index] for index in start_of]
    return problem.replace(arms=arms)


def _representatives(beliefs: Floats, max_count: int) -> tuple[Floats, Ints]:
    """Return at most `max_count` of the beliefs, and the one that stands for each of them all."""
    # The beliefs are sorted along a projection, and each run of them is represented by its middle.
    order = np.argsort(beliefs @ np.linspace(1, 2, beliefs.shape[1]) ** 0.5, kind="stable")
    if len(np.unique(beliefs[order], axis=0)) > max_count:
        run_length = len(order) / max_count
        beliefs = beliefs[order[((np.argsort(order) // run_length + 0.5) * run_length).astype(int)]]
    distinct, inverse = np.unique(beliefs, axis=0, return_inverse=True)
    return distinct, inverse.ravel()
