"""A problem's numbers, packed into flat arrays for compiled code.

Kernels cannot read `Arm` objects. So the arrays of all arm types are concatenated into one,
`Tables.numbers`, and `Tables.layout` says where each of them starts. Arms of different sizes need
no padding. The last functions here define when a sum of costs fits the budget.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from .._jit.decorators import leaf
from .._util.arrays import Floats, Ints
from .stochastic_table import FEW_STATES, StochasticTable

# A sum of costs may exceed the budget by this share of it, so that 0.1 + 0.2 fits a budget of 0.3.
BUDGET_TOLERANCE = 1e-9

# The first columns of `Tables.layout` hold an arm type's sizes and the timing of its signals.
STATES = 0
ACTIONS = 1
SIGNALS = 2
FROM_NEXT = 3  # 1 if the signal is drawn from the next state, and otherwise 0
# The other columns hold the offsets of its arrays in `Tables.numbers`.
COSTS = 4  # [action]
REWARDS = 5  # [action, state]
BELIEF = 6  # [state]: the start belief
BELIEF_CDF = 7  # [state]: its cumulative sums
_TRANSITION_MATRIX = 8  # the first of four columns, which hold the fields of a `Matrix`
_SIGNAL_MATRIX = 12  # likewise


class Tables(NamedTuple):
    """All that kernels read of a problem."""

    layout: Ints  # [arm type, column], with the columns named above
    numbers: Floats  # the arrays of all arm types, flattened and concatenated
    type_of: Ints  # [arm]: each arm's row of `layout`
    budget: float
    cost_unit: float  # a decimal of which every cost is a whole multiple, or 0 if there is none

    def by_arm(self, column: int) -> Ints:
        """One column of `layout` as an array `[arm]`, such as each arm's number of `STATES`."""
        values: Ints = self.layout[self.type_of, column]
        return values


class Matrix(NamedTuple):
    """The offsets in `Tables.numbers` of an arm type's transitions, or of its signals.

    The table is stored as a matrix whose rows are numbered `action * states + state`. A sparse one
    is in compressed sparse row form, with its indices stored as floats. `matrices.py` reads both.
    """

    chances: int  # [entry]: the probabilities
    cdf: int  # [entry]: their cumulative sums along each row
    columns: int  # [entry]: each entry's column; this offset is 0 if the matrix is dense
    starts: int  # [row + 1]: each row's first entry; this offset is 0 if the matrix is dense


class ArmLayout(NamedTuple):
    """What a step needs of one arm type's row of `Tables.layout`. Hot loops fetch it only once."""

    states: int
    signals: int
    from_next: int
    rewards: int  # the offset of the array [action, state]
    moves: Matrix  # the transitions
    emissions: Matrix  # the signals


class ArmNumbers(Protocol):
    """The attributes of an `Arm` that are packed."""

    moves: StochasticTable
    emissions: StochasticTable
    rewards: Floats
    costs: Floats
    belief: Floats
    signal_from: Literal["current", "next"]


def pack(arm_types: Sequence[ArmNumbers], type_of: Ints, budget: float) -> Tables:
    """Pack the numbers of these arm types. `type_of[arm]` is each arm's index among them."""
    packer = _Packer()
    layout = []
    for arm in arm_types:
        n_actions, n_states, n_signals = arm.emissions.shape
        layout.append(
            [
                n_states,
                n_actions,
                n_signals,
                int(arm.signal_from == "next"),
                packer.add_array(arm.costs),
                packer.add_array(arm.rewards),
                packer.add_array(arm.belief),
                packer.add_array(_cdf(arm.belief)),
                *packer.add_table(arm.moves),
                *packer.add_table(arm.emissions),
            ]
        )
    return Tables(
        layout=np.array(layout, np.int64),
        numbers=np.concatenate(packer.arrays),
        type_of=type_of.copy(),
        budget=budget,
        cost_unit=_common_unit(np.concatenate([arm.costs for arm in arm_types])),
    )


class _Packer:
    """Collects the arrays that will be concatenated, and returns the offset of each."""

    def __init__(self) -> None:
        self.arrays: list[Floats | Ints] = []
        self._size = 0
        self._matrices: dict[StochasticTable, Matrix] = {}

    def add_array(self, array: Floats | Ints) -> int:
        offset = self._size
        self.arrays.append(array.ravel())
        self._size += array.size
        return offset

    def add_table(self, table: StochasticTable) -> Matrix:
        # Arm types share a large table. Small ones are repeated, so that arm types of one size lie
        # evenly spaced, and `shifted` can find them without reading the layout.
        if table.n_states > FEW_STATES and table in self._matrices:
            return self._matrices[table]
        if table.sparse:
            entries = table.entries
            matrix = Matrix(
                chances=self.add_array(entries.values),
                cdf=self.add_array(_sparse_cdf(entries.starts, entries.values)),
                columns=self.add_array(entries.columns),
                starts=self.add_array(entries.starts),
            )
        else:
            matrix = Matrix(self.add_array(table.array), self.add_array(_cdf(table.array)), 0, 0)
        self._matrices[table] = matrix
        return matrix


def _common_unit(costs: Floats) -> float:
    """The greatest common divisor of costs that have at most three decimals, and otherwise 0."""
    for scale in (1, 10, 100, 1000):
        scaled = costs * scale
        if scaled.max() < 2**40 and np.all(np.abs(scaled - np.round(scaled)) <= 1e-14 * scaled):
            return max(int(np.gcd.reduce(np.round(scaled).astype(np.int64))), 1) / scale
    return 0.0


def _cdf(rows: Floats) -> Floats:
    """The cumulative sums along the last axis, for sampling.

    From a row's last possible outcome on they are set to 2. No draw can then select an impossible
    outcome, even if rounding has left the row's sum below 1.
    """
    sums = np.cumsum(rows, axis=-1)
    return np.where(sums >= sums[..., -1:], 2.0, sums)


def _sparse_cdf(starts: Ints, values: Floats) -> Floats:
    """`_cdf` for each row of a sparse matrix. Rows of equal length are summed together."""
    sums = np.empty(len(values))
    lengths = np.diff(starts)
    for length in np.unique(lengths):
        positions = starts[:-1][lengths == length, None] + np.arange(length)
        sums[positions] = _cdf(values[positions])
    return sums


@leaf
def layout_of(tables: Tables, arm_type: int) -> ArmLayout:
    """Read an arm type's `ArmLayout` from the layout."""
    row = tables.layout[np.uint64(arm_type)]
    first = _TRANSITION_MATRIX
    transitions = Matrix(row[first], row[first + 1], row[first + 2], row[first + 3])
    first = _SIGNAL_MATRIX
    signals = Matrix(row[first], row[first + 1], row[first + 2], row[first + 3])
    return ArmLayout(row[STATES], row[SIGNALS], row[FROM_NEXT], row[REWARDS], transitions, signals)


@leaf
def shifted(shape: ArmLayout, by: int) -> ArmLayout:
    """The shape of a dense arm type of the same sizes, whose numbers lie `by` further on."""
    zero = by - by  # LLVM sees a constant here, and so leaves out the code for sparse matrices.
    transitions = Matrix(shape.moves.chances + by, shape.moves.cdf + by, zero, zero)
    signals = Matrix(shape.emissions.chances + by, shape.emissions.cdf + by, zero, zero)
    rewards = shape.rewards + by
    return ArmLayout(shape.states, shape.signals, shape.from_next, rewards, transitions, signals)


@leaf
def cost_of(tables: Tables, arm_type: int, action: int) -> float:
    """The cost of an action for an arm of this type."""
    cost: float = tables.numbers[np.uint64(tables.layout[np.uint64(arm_type), COSTS] + action)]
    return cost


@leaf
def expected_reward(numbers: Floats, shape: ArmLayout, action: int, belief: Floats) -> float:
    """The mean of an action's reward under `belief[state]`."""
    total = 0.0
    for state in range(shape.states):
        total += belief[state] * numbers[np.uint64(shape.rewards + action * shape.states + state)]
    return total


@leaf
def summing_error(arms: int) -> float:
    """An upper bound on the relative rounding error in the sum of this many arms' costs."""
    return 1e-15 * (20 + arms)


@leaf
def spending_limit(tables: Tables) -> float:
    """The largest total cost that the simulator accepts in one step."""
    return tables.budget * (1 + BUDGET_TOLERANCE)


@leaf
def planning_limit(tables: Tables) -> float:
    """The largest total cost that a planner should aim for.

    It is a little below `spending_limit`, so that the costs are accepted in whichever order they
    are added up.
    """
    rounding = min(summing_error(len(tables.type_of)), BUDGET_TOLERANCE / 2)
    return tables.budget * (1 + BUDGET_TOLERANCE - rounding)


@leaf
def costliest_affordable(costs: Floats, spent: float, limit: float) -> int:
    """The most expensive action that keeps the spend within `limit`. Ties go to the first."""
    best = 0
    for action in range(1, len(costs)):
        if costs[best] < costs[action] and spent + costs[action] <= limit:
            best = action
    return best
