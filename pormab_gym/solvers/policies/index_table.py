"""How `whittle` finds the indices of a batch of beliefs (Glazebrook, Hodge and Kirkbride 2011).

Let `Q(b, a; p)` be an arm's action value when all its later spending has the price `p`. The index
of an action at belief `b` is the lowest positive price at which it stops being::

    argmax over a of  Q(b, a; p) - p * cost(a).

Tracing that exactly for every belief, as `indices/price_path.py` does, would be too slow. So it is
traced once for each arm type, at some reachable beliefs, and `Q` is stored at the prices at which
their best actions change. For any other belief, `Q` is interpolated linearly between those prices.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._jit.decorators import kernel
from ..._jit.threads import over_rows, parallel_map
from ..._util.arrays import Floats, Ints
from ...model.problem import Problem
from ...model.tables import ACTIONS, Tables, cost_of
from ..cache import once_per_problem
from ..graph.belief_graph import is_observed
from ..indices.indexability import indexability_of
from ..indices.price_path import trace_path
from ..indices.whittle import HIGHEST_DISCOUNT
from . import tuning
from .action_values import staged_values, stages_of
from .planning_points import has_many_types, planning_basis
from .price_grid import price_grid
from .vector_table import VectorTable

_PATH_WORK = 1e5  # Tracing one arm takes about as long as this many arm steps.
_PAST_LAST_INDEX = 1.01  # The last price is this factor higher, so that no traced belief acts.


class IndexTable(NamedTuple):
    prices: Floats  # [type, variant], rising from 0
    values: VectorTable
    violation: str | None  # It describes the first arm that is proven not to be indexable.


@once_per_problem("finding indices")
def index_table(problem: Problem) -> IndexTable:
    """Return `Q` for an infinite horizon or, at a discount of nearly 1, for the steps left."""
    types = problem.arm_types
    if problem.discount > HIGHEST_DISCOUNT:
        prices, values = price_grid(problem)
        return IndexTable(np.tile(prices, (len(types), 1)), values, None)
    basis = planning_basis(problem)
    if has_many_types(problem) or basis.is_simulated:
        size = tuning.COARSE_INDEX_GRID
    else:
        size = tuning.OBSERVED_INDEX_GRID if any(map(is_observed, types)) else tuning.INDEX_GRID
    violations: dict[int, str] = {}

    def breakpoints(arm_type: int) -> Floats:
        """Return a sample of the prices at which the policy changes. `Q` is linear between them."""
        arm = types[arm_type]
        path = trace_path(arm, np.eye(arm.n_states), problem.discount, size.n_points)
        if arm_type < tuning.MANY_TYPES:
            verdict = indexability_of(arm, problem.discount, path)
            if not verdict.indexable:
                first_arm = int(np.argmax(problem.type_of == arm_type))
                violations[arm_type] = f"arm {first_arm} is {verdict}"
        prices: Floats = np.unique(np.append(path.prices[path.prices > 0], 0.0))
        prices = np.append(prices, _PAST_LAST_INDEX * prices[-1])
        evenly_spaced = np.linspace(0, len(prices) - 1, size.n_prices).round().astype(int)
        return prices.take(np.unique(evenly_spaced))

    # One type stands for its group, since a factor on both rewards and costs changes no index.
    _, first_types = np.unique(basis.groups.group_of, return_index=True)
    by_group = parallel_map(breakpoints, first_types.tolist(), _PATH_WORK * len(types))
    longest = max(map(len, by_group))
    grid = np.array([np.pad(prices, (0, longest - len(prices)), "edge") for prices in by_group])
    values = staged_values(problem, grid, stages_of(problem, infinite=True))
    violation = violations[min(violations)] if violations else None
    return IndexTable(grid[basis.groups.group_of], values, violation)


def indices_at(problem: Problem, table: IndexTable, beliefs: Floats, step: int) -> Floats:
    """Return `indices[episode, arm, action]`, with `-inf` for an action with no positive index.

    An action that is never the best shares the index of the next dearer one, unless it would not
    pay even if it were free.
    """
    unpriced_values = high_values = table.values.at(beliefs, step)
    indices, best_actions = np.full(high_values.shape, -np.inf), high_values.argmax(axis=2)
    for variant in range(1, table.prices.shape[1]):
        low_values, high_values = high_values, table.values.at(beliefs, step, variant)
        follow = functools.partial(_follow_best_actions, problem.tables, table.prices, variant)
        work = best_actions.size / 2
        over_rows(follow, low_values, high_values, best_actions, indices, work=work)
    indices[indices <= 0] = -np.inf
    # The action that is still best at the last price gets that price. It is a free action, except
    # perhaps at a belief that was not traced.
    last_actions, last_prices = best_actions[..., None], table.prices[problem.type_of, -1][:, None]
    earlier = np.take_along_axis(indices, last_actions, axis=2)
    np.put_along_axis(indices, last_actions, np.where(earlier > 0, earlier, last_prices), axis=2)
    _index_skipped_actions(problem.tables, unpriced_values, indices)
    return indices


@kernel
def _follow_best_actions(
    tables: Tables,
    prices: Floats,
    variant: int,
    low_values: Floats,
    high_values: Floats,
    best_actions: Ints,
    indices: Floats,
) -> None:
    """Raise the price from `variant - 1` to `variant`, and note where best actions give way."""
    for episode in range(len(best_actions)):
        for arm, arm_type in enumerate(tables.type_of):
            low, high = prices[arm_type, variant - 1], prices[arm_type, variant]
            while high > low:
                best = best_actions[episode, arm]
                first_crossing, successor = 2.0, 0  # The crossing is a share of the way to `high`.
                for action in range(tables.layout[arm_type, ACTIONS]):
                    extra_cost = cost_of(tables, arm_type, action) - cost_of(tables, arm_type, best)
                    low_lead = low_values[episode, arm, action] - low_values[episode, arm, best]
                    high_lead = high_values[episode, arm, action] - high_values[episode, arm, best]
                    low_lead = min(low_lead - low * extra_cost, 0.0)
                    high_lead -= high * extra_cost
                    crossing = low_lead / (low_lead - high_lead)
                    if high_lead > 0 and crossing < first_crossing:
                        first_crossing, successor = crossing, action
                if first_crossing > 1:
                    break
                if indices[episode, arm, best] <= 0:
                    indices[episode, arm, best] = low + first_crossing * (high - low)
                best_actions[episode, arm] = successor


@kernel
def _index_skipped_actions(tables: Tables, unpriced_values: Floats, indices: Floats) -> None:
    original = np.empty(indices.shape[2])
    for episode in range(len(indices)):
        for arm, arm_type in enumerate(tables.type_of):
            n_actions, values = tables.layout[arm_type, ACTIONS], unpriced_values[episode, arm]
            for action in range(n_actions):
                original[action] = indices[episode, arm, action]
            for action in range(n_actions):
                index = original[action]
                inherits = index == -np.inf
                for other in range(n_actions):
                    if cost_of(tables, arm_type, other) > cost_of(tables, arm_type, action):
                        index = max(index, original[other])
                    elif other != action and values[other] >= values[action]:
                        inherits = False
                if inherits:
                    indices[episode, arm, action] = index
