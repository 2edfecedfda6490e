"""The infinite-horizon bound when every arm is fully observed, and so needs no belief graph.

All arms go through one compiled value iteration, which keeps the reward `R` and the spend `C` of
its greedy policy apart::

    a(s) = argmax over a of  R(s, a) - price * C(s, a)
    R(s, a) = reward(s, a) + discount * sum over s' of  P(s' | s, a) * R(s', a(s')),

and likewise for `C` with the cost. MacQueen's bounds (see `graph/upper_bound.py`) then limit the
best value from above, that policy's reward from below, and its spend from above. The first gives
the upper side, and the other two a line for the lower side.
"""

import functools

import numpy as np

from ..._jit.decorators import kernel, routine
from ..._jit.threads import kernel_slices, over_rows
from ..._util.arrays import Floats, Ints
from ...model.budget import first_steps
from ...model.matrices import row_entry, row_span
from ...model.problem import Problem, budget_of
from ...model.tables import ACTIONS, BELIEF, Tables, cost_of, layout_of
from ..graph.upper_bound import MAX_SWEEPS
from ..horizon import Horizon, passive_value
from ..prices import PricedValue, check_price_range
from ..settings import SETTINGS
from ..work_limit import WorkLimit
from .certificate import Bound, Certificate, Margin, Tolerance
from .cutting_planes import Lines, cutting_planes

# These are the shares of the tolerance for each arm's iteration, and for the search for the price.
_ITERATION_SHARE = 0.1
_PRICE_SHARE = 0.8

_REWARD, _SPEND, _VALUE = range(3)
_LOW, _HIGH = range(2)


def observed_bound(problem: Problem, tol: float, limit: WorkLimit) -> Bound:
    """Search until the width is `tol` an arm, or the work runs out."""
    horizon, types = Horizon.of(problem, infinite=True), problem.arm_types
    for arm in types:
        check_price_range(arm)
    budget, passive = first_steps(budget_of(problem), None), passive_value(problem, infinite=True)
    margin = Margin.of(problem, budget, horizon)
    proof = Certificate(horizon, budget, passive, margin, problem.n_arms)
    counts, every_type = np.bincount(problem.type_of), np.arange(len(types))
    # Each price starts from the last one's `[type, reward or spend, state]`.
    iterates = np.zeros((len(types), 2, max(arm.n_states for arm in types)))
    results = np.empty((len(types), 3))
    sweep_work = float(sum(arm.moves.size for arm in types))

    def best_policy(price: float) -> PricedValue:
        affordable = max(SETTINGS.iteration_share * limit.left / sweep_work, 1)
        for run in kernel_slices(int(min(affordable, MAX_SWEEPS)), sweep_work):
            allowed, accuracy = run.stop - run.start, _ITERATION_SHARE * tol
            solve = functools.partial(
                _solve, problem.tables, price, horizon.discount, accuracy, allowed
            )
            n_sweeps = max(over_rows(solve, every_type, iterates, results, work=sweep_work / 6))
            limit.spend(n_sweeps * sweep_work)
            if n_sweeps < allowed:
                break
        reward, spend, value = (counts[:, None] * results).sum(axis=0).tolist()
        proof.offer_upper(value, np.array([price]))
        return PricedValue(value, reward, np.array([spend]))

    lines, accuracy = Lines(passive, proof.total_budget), _PRICE_SHARE * tol * problem.n_arms
    cutting_planes(
        best_policy, lines, [0.0], lambda _: accuracy, has_work_left=lambda: limit.left > 0
    )
    price, value = lines.lowest()
    proof.offer_lower(value, price)
    return Bound(proof.lower, proof.upper, proof.prices, proof.is_within(Tolerance(per_arm=tol)))


@kernel
def _solve(
    tables: Tables,
    price: float,
    discount: float,
    accuracy: float,
    max_sweeps: int,
    arm_types: Ints,
    iterates: Floats,
    results: Floats,
) -> int:
    """Write each type's three bounds to `results[row]`, for its start belief.

    Returns the most sweeps after which some arm was still short of the accuracy.
    """
    q_values = np.empty((2, tables.layout[:, ACTIONS].max(), iterates.shape[2]))
    backed_up, changes = np.empty(iterates.shape[1:]), np.empty((3, 2))
    later_steps, n_sweeps = discount / (1 - discount), 0
    for row, arm_type in enumerate(arm_types):
        n_states, iterate = layout_of(tables, arm_type).states, iterates[row]
        for sweep in range(max_sweeps):
            _sweep(tables, arm_type, price, discount, iterate, q_values, backed_up, changes)
            spread = changes[_REWARD, _HIGH] - changes[_REWARD, _LOW]
            spread += max(price, 1e-9) * (changes[_SPEND, _HIGH] - changes[_SPEND, _LOW])
            rounding = 1e-14 * (abs(backed_up[_REWARD, 0]) + price * backed_up[_SPEND, 0])
            if later_steps * spread <= accuracy or spread <= rounding:
                break
            n_sweeps = max(n_sweeps, sweep + 1)
            for state in range(n_states):
                iterate[_REWARD, state] = backed_up[_REWARD, state]
                iterate[_SPEND, state] = backed_up[_SPEND, state]
        results[row, _VALUE] = -np.inf
        for action in range(tables.layout[arm_type, ACTIONS]):
            reward = spend = 0.0
            for state in range(n_states):
                probability = tables.numbers[tables.layout[arm_type, BELIEF] + state]
                reward += probability * q_values[_REWARD, action, state]
                spend += probability * q_values[_SPEND, action, state]
            value = reward - price * spend + later_steps * changes[_VALUE, _HIGH]
            if value > results[row, _VALUE]:
                results[row, _VALUE] = value
                results[row, _REWARD] = reward + later_steps * changes[_REWARD, _LOW]
                results[row, _SPEND] = spend + later_steps * changes[_SPEND, _HIGH]
    return n_sweeps


@routine
def _sweep(
    tables: Tables,
    arm_type: int,
    price: float,
    discount: float,
    iterate: Floats,
    q_values: Floats,
    backed_up: Floats,
    changes: Floats,
) -> None:
    """Back one arm up once. `changes` gets the least and the greatest change of each quantity."""
    shape, numbers = layout_of(tables, arm_type), tables.numbers
    for quantity in range(3):
        changes[quantity, _LOW], changes[quantity, _HIGH] = np.inf, -np.inf
    for state in range(shape.states):
        best = -np.inf
        for action in range(tables.layout[arm_type, ACTIONS]):
            row, later_reward, later_spend = action * shape.states + state, 0.0, 0.0
            first, count = row_span(numbers, shape.moves, shape.states, row)
            for index in range(count):
                next_state, probability = row_entry(numbers, shape.moves, first, index)
                later_reward += probability * iterate[_REWARD, next_state]
                later_spend += probability * iterate[_SPEND, next_state]
            reward = numbers[shape.rewards + row] + discount * later_reward
            spend = cost_of(tables, arm_type, action) + discount * later_spend
            q_values[_REWARD, action, state], q_values[_SPEND, action, state] = reward, spend
            if reward - price * spend > best:
                best = reward - price * spend
                backed_up[_REWARD, state], backed_up[_SPEND, state] = reward, spend
        gained = backed_up[_REWARD, state] - iterate[_REWARD, state]
        spent = backed_up[_SPEND, state] - iterate[_SPEND, state]
        for quantity, change in enumerate((gained, spent, gained - price * spent)):
            changes[quantity, _LOW] = min(changes[quantity, _LOW], change)
            changes[quantity, _HIGH] = max(changes[quantity, _HIGH], change)
