"""A problem's numbers, packed for compiled code. Arms of different sizes take no padding."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from .._jit.decorators import leaf
from .._util.arrays import Floats, Ints
from .stochastic_table import FEW_STATES, StochasticTable

# A sum of costs may pass the budget by this share of it, so that 0.1 + 0.2 fits 0.3.
BUDGET_TOLERANCE = 1e-9

# The columns of `Tables.layout`: sizes, the timing, then where each array starts in `numbers`.
STATES, ACTIONS, SIGNALS, FROM_NEXT = range(4)
COSTS, REWARDS, BELIEF, BELIEF_CDF = range(4, 8)
_MOVES, _EMISSIONS = 8, 12  # each is the first of a `Matrix`'s four


class Tables(NamedTuple):
    layout: Ints  # [type, column]
    numbers: Floats
    type_of: Ints  # [arm]
    budget: float
    cost_unit: float  # every cost is a whole multiple of it; 0 if there is no such decimal

    def by_arm(self, column: int) -> Ints:
        """`[arm]`: one column of `layout`, such as each arm's count of `STATES`."""
        entries: Ints = self.layout[self.type_of, column]
        return entries


class ArmNumbers(Protocol):
    """What is packed of an `Arm`."""

    moves: StochasticTable
    emissions: StochasticTable
    rewards: Floats
    costs: Floats
    belief: Floats
    signal_from: Literal["current", "next"]


class Matrix(NamedTuple):
    """Where a table of chances lies in `Tables.numbers`. Its rows are `action * states + state`.

    A sparse one lists each entry's column, and the entry at which each row starts.
    """

    chances: int
    cdf: int
    columns: int
    starts: int  # 0 if every entry is there


def pack(arm_types: Sequence[ArmNumbers], type_of: Ints, budget: float) -> Tables:
    layout, blocks, size = [], [], 0
    placed: dict[StochasticTable, list[int]] = {}

    def place(*arrays: Floats | Ints) -> list[int]:
        nonlocal size
        offsets = []
        for array in arrays:
            offsets.append(size)
            blocks.append(array.ravel())
            size += array.size
        return offsets

    def matrix(table: StochasticTable) -> list[int]:
        # Small tables are not shared, so that arms of one size lie evenly spaced.
        if table.shape[1] <= FEW_STATES or table not in placed:
            if table.sparse:
                starts, columns, values = table.entries
                placed[table] = place(values, _cdf_by_row(starts, values), columns, starts)
            else:
                placed[table] = [*place(table.array, _cdf(table.array)), 0, 0]
        return placed[table]

    for arm in arm_types:
        actions, states, signals = arm.emissions.shape
        row = [states, actions, signals, int(arm.signal_from == "next")]
        row += place(arm.costs, arm.rewards, arm.belief, _cdf(arm.belief))
        layout.append(row + matrix(arm.moves) + matrix(arm.emissions))
    unit = _common_unit(np.concatenate([arm.costs for arm in arm_types]))
    return Tables(np.array(layout, np.int64), np.concatenate(blocks), type_of.copy(), budget, unit)


def _common_unit(costs: Floats) -> float:
    for scale in (1, 10, 100, 1000):
        scaled = costs * scale
        if scaled.max() < 2**40 and np.all(np.abs(scaled - np.round(scaled)) <= 1e-14 * scaled):
            return max(int(np.gcd.reduce(np.round(scaled).astype(np.int64))), 1) / scale
    return 0.0


def _cdf(rows: Floats) -> Floats:
    """Cumulative sums that end above 1, so that rounding can never pick an impossible outcome."""
    sums = np.cumsum(rows, axis=-1)
    return np.where(sums >= sums[..., -1:], 2.0, sums)


def _cdf_by_row(starts: Ints, values: Floats) -> Floats:
    sums, lengths = np.empty(len(values)), np.diff(starts)
    for length in np.unique(lengths):
        at = starts[:-1][lengths == length, None] + np.arange(length)
        sums[at] = _cdf(values[at])
    return sums


class Shape(NamedTuple):
    """What a step reads of one row of `Tables.layout`. Hot loops fetch it once."""

    states: int
    signals: int
    from_next: int
    rewards: int
    moves: Matrix
    emissions: Matrix


@leaf
def shape_of(tables: Tables, arm_type: int) -> Shape:
    row = tables.layout[np.uint64(arm_type)]
    return Shape(
        row[STATES],
        row[SIGNALS],
        row[FROM_NEXT],
        row[REWARDS],
        Matrix(row[_MOVES], row[_MOVES + 1], row[_MOVES + 2], row[_MOVES + 3]),
        Matrix(row[_EMISSIONS], row[_EMISSIONS + 1], row[_EMISSIONS + 2], row[_EMISSIONS + 3]),
    )


@leaf
def shifted(shape: Shape, by: int) -> Shape:
    """A type of the same few states and signals, whose numbers lie `by` further on."""
    none = by - by  # a constant, so that the code for sparse tables is left out
    moves = Matrix(shape.moves.chances + by, shape.moves.cdf + by, none, none)
    emissions = Matrix(shape.emissions.chances + by, shape.emissions.cdf + by, none, none)
    return Shape(shape.states, shape.signals, shape.from_next, shape.rewards + by, moves, emissions)


@leaf
def cost_of(tables: Tables, arm_type: int, action: int) -> float:
    cost: float = tables.numbers[np.uint64(tables.layout[np.uint64(arm_type), COSTS] + action)]
    return cost


@leaf
def expected_reward(numbers: Floats, shape: Shape, action: int, belief: Floats) -> float:
    total = 0.0
    for state in range(shape.states):
        total += belief[state] * numbers[np.uint64(shape.rewards + action * shape.states + state)]
    return total


@leaf
def summing_error(arms: int) -> float:
    """More than the relative error of a sum of so many costs."""
    return 1e-15 * (20 + arms)


@leaf
def spending_limit(tables: Tables) -> float:
    """The largest sum of costs that is accepted."""
    return tables.budget * (1 + BUDGET_TOLERANCE)


@leaf
def planning_limit(tables: Tables) -> float:
    """The largest sum of costs to aim for: it is accepted in whichever order it is added up."""
    rounding = min(summing_error(len(tables.type_of)), BUDGET_TOLERANCE / 2)
    return tables.budget * (1 + BUDGET_TOLERANCE - rounding)


@leaf
def dearest_that_fits(costs: Floats, spent: float, limit: float) -> int:
    """What an action that does not fit is cut down to. Of equal costs, the first."""
    dearest = 0
    for action in range(1, len(costs)):
        if costs[dearest] < costs[action] and spent + costs[action] <= limit:
            dearest = action
    return dearest
