"""The infinite-horizon bound when every arm is fully observed, and so needs no belief graph.

All arms go through one compiled value iteration. It carries each policy's reward and spend apart,
and MacQueen's bounds on both give the two sides at once.
"""

import functools

import numpy as np

from ..._jit.decorators import kernel, routine
from ..._jit.threads import over_rows, runs
from ..._util.arrays import Floats, Ints
from ...model.budget import first_steps
from ...model.matrices import entry, span
from ...model.problem import Problem, budget_of
from ...model.tables import ACTIONS, BELIEF, Tables, cost_of, shape_of
from ..effort import Effort
from ..graph.upper_bound import MOST_SWEEPS
from ..horizon import Horizon, passive_value
from ..pomdp.solver import Outcome
from ..prices import check_price_range
from .one_price import Lines, cutting_planes
from .relaxation import Bound, Margin

# Each arm is solved this many times as finely as `tol`, and the price gets this share of it.
_FINER, _SEARCH = 10, 0.8
_CUTS = 4  # one price may take the work that is left, divided by this

_Arrays = tuple[Floats, Floats, Floats, Floats]


def observed_bound(problem: Problem, tol: float, effort: Effort) -> Bound:
    """Aims at a width of `tol` an arm."""
    horizon, types = Horizon.of(problem, infinite=True), problem.arm_types
    for arm in types:
        check_price_range(arm)
    counts = np.bincount(problem.type_of)
    carried = np.zeros((len(types), 2, max(arm.n_states for arm in types)))  # reward, spend
    found, sweep = np.empty((len(types), 3)), float(sum(arm.moves.size for arm in types))

    def evaluate(price: float) -> Outcome:
        left = max(effort.left / _CUTS / sweep, 1)
        for run in runs(int(min(left, MOST_SWEEPS)), sweep):
            terms = price, horizon.discount, tol / _FINER, run.stop - run.start
            solve = functools.partial(_solve, problem.tables, *terms)
            parts = over_rows(solve, np.arange(len(types)), carried, found, work=sweep / 6)
            effort.spend(max(parts) * sweep)
            if max(parts) < terms[3]:
                break
        value, reward, spend = (counts[:, None] * found).sum(axis=0)
        return Outcome(value, reward, np.array([spend]))

    budget = first_steps(budget_of(problem), None)
    lines = Lines(passive_value(problem, infinite=True), horizon.total(budget))
    close, more = _SEARCH * tol * problem.n_arms, lambda: effort.left > 0
    price, upper = cutting_planes(evaluate, lines, [0.0], lambda _: close, more=more)
    lowest, lower = lines.lowest()
    margin = Margin.of(problem, budget, horizon)
    lower, upper = lower - margin(lowest), float(upper) + margin(price)
    return Bound(lower, upper, np.array([price]), upper - lower <= tol * problem.n_arms)


@kernel
def _solve(
    tables: Tables,
    price: float,
    discount: float,
    accuracy: float,
    most_sweeps: int,
    arm_types: Ints,
    carried: Floats,
    found: Floats,
) -> int:
    """`found[row]`: at least the value, and one policy's least reward and greatest spend.

    Returns the most sweeps after which an arm was still short of the accuracy.
    """
    widest = tables.layout[:, ACTIONS].max()
    scores, after = np.empty((2, widest, carried.shape[2])), np.empty(carried.shape[1:])
    ends, reach, most = np.empty((3, 2)), discount / (1 - discount), 0
    for row, arm_type in enumerate(arm_types):
        states, now = shape_of(tables, arm_type).states, carried[row]
        for sweep in range(most_sweeps):
            _sweep(tables, arm_type, price, discount, (now, scores, after, ends))
            spans = ends[1, 1] - ends[1, 0] + max(price, 1e-9) * (ends[2, 1] - ends[2, 0])
            rounding = 1e-14 * (abs(after[0, 0]) + price * after[1, 0])
            if reach * spans <= accuracy or spans <= rounding:
                break
            most = max(most, sweep + 1)
            for state in range(states):
                now[0, state], now[1, state] = after[0, state], after[1, state]
        found[row, 0] = -np.inf
        for action in range(tables.layout[arm_type, ACTIONS]):
            reward = spend = 0.0
            for state in range(states):
                chance = tables.numbers[tables.layout[arm_type, BELIEF] + state]
                reward += chance * scores[0, action, state]
                spend += chance * scores[1, action, state]
            value = reward - price * spend + reach * ends[0, 1]
            if value > found[row, 0]:
                found[row, 0], found[row, 1] = value, reward + reach * ends[1, 0]
                found[row, 2] = spend + reach * ends[2, 1]
    return most


@routine
def _sweep(tables: Tables, arm_type: int, price: float, discount: float, arrays: _Arrays) -> None:
    """`ends` gets the least and greatest change of the value, the reward and the spend."""
    (now, scores, after, ends), shape, numbers = arrays, shape_of(tables, arm_type), tables.numbers
    for row in range(3):
        ends[row, 0], ends[row, 1] = np.inf, -np.inf
    for state in range(shape.states):
        best = -np.inf
        for action in range(tables.layout[arm_type, ACTIONS]):
            at, reward, spend = action * shape.states + state, 0.0, 0.0
            first, count = span(numbers, shape.moves, shape.states, at)
            for index in range(count):
                following, chance = entry(numbers, shape.moves, first, index)
                reward += chance * now[0, following]
                spend += chance * now[1, following]
            reward = scores[0, action, state] = numbers[shape.rewards + at] + discount * reward
            spend = scores[1, action, state] = cost_of(tables, arm_type, action) + discount * spend
            if reward - price * spend > best:
                best, after[0, state], after[1, state] = reward - price * spend, reward, spend
        gained, spent = after[0, state] - now[0, state], after[1, state] - now[1, state]
        for row, change in enumerate((gained - price * spent, gained, spent)):
            ends[row, 0], ends[row, 1] = min(ends[row, 0], change), max(ends[row, 1], change)
