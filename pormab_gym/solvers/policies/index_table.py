"""Whittle indices for a batch of beliefs, read off values at prices near the indices."""

import functools
from typing import NamedTuple

import numpy as np

from ..._jit.decorators import kernel
from ..._jit.threads import each, over_rows
from ..._util.arrays import Floats, Ints
from ...model.arm import Arm
from ...model.problem import Problem
from ...model.tables import ACTIONS, Tables, cost_of
from ..cache import once_per_problem
from ..graph.belief_graph import is_observed
from ..indices.indexability import judge
from ..indices.price_path import trace_path
from ..indices.whittle import HIGHEST_DISCOUNT
from .action_values import staged_values, stages_of
from .planning_points import MANY_TYPES, has_many_types, outlook
from .price_grid import price_grid
from .vector_table import VectorTable

# An arm type's prices, and the beliefs from which they are found. An observed arm's values are
# exact and small, so it affords more prices. Very many types or points afford fewer.
_SIZES, _OBSERVED_SIZES, _COARSE_SIZES = (24, 100), (64, 100), (8, 24)
_PATH_WORK = 1e5  # about what tracing one arm takes, in arm steps
_PAST_LAST = 1.01  # a last price, at which every traced belief has given up


class IndexTable(NamedTuple):
    prices: Floats  # [type, price], rising from 0
    values: VectorTable
    violation: str | None  # the first arm that is proven not to be indexable


@once_per_problem("finding indices")
def index_table(problem: Problem) -> IndexTable:
    """At a discount of 1, or too near it, the indices are those for the steps left."""
    types = problem.arm_types
    if problem.discount > HIGHEST_DISCOUNT:
        prices, values = price_grid(problem)
        return IndexTable(np.tile(prices, (len(types), 1)), values, None)
    count, points = _COARSE_SIZES
    if not (has_many_types(problem) or len(outlook(problem).rehearsed)):
        count, points = _OBSERVED_SIZES if any(map(is_observed, types)) else _SIZES
    violations: dict[int, str] = {}

    def breakpoints(arm_type: int) -> Floats:
        """Values are linear between the prices at which the policy changes."""
        arm: Arm = types[arm_type]
        path = trace_path(arm, np.eye(arm.n_states), problem.discount, points)
        if arm_type < MANY_TYPES and not (verdict := judge(arm, problem.discount, path)).indexable:
            violations[arm_type] = f"arm {int(np.argmax(problem.type_of == arm_type))} is {verdict}"
        prices: Floats = np.unique(np.append(path.prices[path.prices > 0], 0.0))
        prices = np.append(prices, _PAST_LAST * prices[-1])
        return prices.take(np.unique(np.linspace(0, len(prices) - 1, count).round().astype(int)))

    group_of = outlook(problem).groups.group_of  # a factor on rewards and costs changes no index
    found = each(
        breakpoints, np.unique(group_of, return_index=True)[1].tolist(), _PATH_WORK * len(types)
    )
    longest = max(map(len, found))
    grid = np.array([np.pad(prices, (0, longest - len(prices)), "edge") for prices in found])
    values = staged_values(problem, grid, stages_of(problem, endless=True))
    return IndexTable(grid[group_of], values, violations[min(violations)] if violations else None)


def index_priorities(problem: Problem, table: IndexTable, beliefs: Floats, step: int) -> Floats:
    """`[episode, arm, action]`: the price at which each action stops being the best.

    A level that the best action skips shares the index of the next one up, unless it would not
    pay even if it were free. An action with no positive index gets `-inf`.
    """
    free = above = table.values.at(beliefs, step)
    priorities, held = np.full(above.shape, -np.inf), above.argmax(axis=2)
    for index in range(1, table.prices.shape[1]):
        below, above = above, table.values.at(beliefs, step, index)
        run = functools.partial(_follow_envelope, problem.tables, table.prices, index)
        over_rows(run, below, above, held, priorities, work=held.size / 2)
    priorities[priorities <= 0] = -np.inf
    last = np.take_along_axis(priorities, held[..., None], axis=2)
    tops = table.prices[problem.type_of, -1][:, None]
    # What is still held beyond every breakpoint is free, but for a belief that was not traced.
    np.put_along_axis(priorities, held[..., None], np.where(last > 0, last, tops), axis=2)
    _fill_skipped(problem.tables, free, priorities)
    return priorities


@kernel
def _fill_skipped(tables: Tables, values: Floats, priorities: Floats) -> None:
    own = np.empty(values.shape[2])
    for episode in range(len(values)):
        for arm, arm_type in enumerate(tables.type_of):
            actions, value = tables.layout[arm_type, ACTIONS], values[episode, arm]
            for action in range(actions):
                own[action] = priorities[episode, arm, action]
            for action in range(actions):
                index, pays = own[action], own[action] == -np.inf
                for other in range(actions):
                    if cost_of(tables, arm_type, other) > cost_of(tables, arm_type, action):
                        index = max(index, own[other])
                    elif other != action and value[other] >= value[action]:
                        pays = False
                if pays:
                    priorities[episode, arm, action] = index


@kernel
def _follow_envelope(
    tables: Tables,
    prices: Floats,
    index: int,
    below: Floats,
    above: Floats,
    held: Ints,
    priorities: Floats,
) -> None:
    """Follow each arm's best action from price `index - 1` to `index`, on straight lines."""
    for episode in range(len(held)):
        for arm, arm_type in enumerate(tables.type_of):
            low, high = prices[arm_type, index - 1], prices[arm_type, index]
            while high > low:
                now, share, following = held[episode, arm], 2.0, 0
                for action in range(tables.layout[arm_type, ACTIONS]):
                    extra = cost_of(tables, arm_type, action) - cost_of(tables, arm_type, now)
                    start = below[episode, arm, action] - below[episode, arm, now] - low * extra
                    end = above[episode, arm, action] - above[episode, arm, now] - high * extra
                    crossing = min(start, 0.0) / (min(start, 0.0) - end)
                    if end > 0 and crossing < share:
                        share, following = crossing, action
                if share > 1:
                    break
                if priorities[episode, arm, now] <= 0:
                    priorities[episode, arm, now] = low + share * (high - low)
                held[episode, arm] = following
