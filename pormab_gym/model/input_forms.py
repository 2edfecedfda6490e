"""Converting an arm's tables from the forms that people give, and naming their usual mistakes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats
from .._util.errors import PormabError
from . import checks
from .stochastic_table import SparseRows, StochasticTable, stochastic_table_of

# A table may be an array, a list of SciPy sparse matrices with one for each action, a SciPy sparse
# array of three axes, or the stored table of another arm.
TableLike = ArrayLike | Sequence[Any] | StochasticTable


class _UncheckedTable(StochasticTable):
    """A sparse table whose rows have not been checked to be distributions."""


def as_table(field: str, values: Any, axes: Sequence[checks.Axis]) -> Floats | StochasticTable:
    """Check that a table has these three axes and finite entries. Sparse input stays sparse."""
    if isinstance(values, StochasticTable):
        checks.check_shape(field, values.shape, axes)
        return values
    if not _holds_sparse(values):
        return checks.numbers(field, values, axes)
    table = _from_scipy(field, values, axes)
    entries = table.entries

    def place_of(position: int) -> str:
        action, state = divmod(entries.rows[position], table.n_states)
        return checks.place(field, axes, [action, state, entries.columns[position]])

    checks.check_finite(entries.values, place_of)
    return table


def as_stochastic(
    field: str, table: Floats | StochasticTable, axes: Sequence[checks.Axis]
) -> StochasticTable:
    """Check that the rows of a result of `as_table` are distributions, and store it."""
    if isinstance(table, np.ndarray):
        checks.check_rows(field, table.reshape(-1, table.shape[-1]), axes, table.shape)
        return stochastic_table_of(table.shape, table)
    if not isinstance(table, _UncheckedTable):
        return table  # It belongs to another arm, and is shared with that one.
    # The rows are made dense, so that their sums round exactly as those of an array would.
    parts = []
    first_row = 0
    for block in table.dense_blocks():
        checks.check_rows(field, block, axes, table.shape, first_row)
        parts.append(SparseRows.of(block))
        first_row += len(block)
    return stochastic_table_of(table.shape, SparseRows.joined(parts))


def as_rewards(
    values: Any, transitions: StochasticTable, axes: Sequence[checks.Axis]
) -> tuple[Floats, StochasticTable | None]:
    """Convert rewards `[state]`, `[action, state]` or `[action, state, next state]`.

    Returns:
        The expected rewards `[action, state]`, and the table with three axes if there was one.
    """
    action_axis, state_axis, _ = axes
    n_axes = _count_axes(values)
    if n_axes == 1:
        by_state = checks.numbers("rewards", values, [state_axis])
        return np.tile(by_state, (transitions.n_actions, 1)), None
    if n_axes != 3:
        dense = values.toarray() if _is_sparse(values) else values
        return checks.numbers("rewards", dense, [action_axis, state_axis]), None
    table = as_table("rewards", values, axes)
    if isinstance(table, np.ndarray):
        table = StochasticTable(table.shape, table)
    means = transitions.matrix.multiply(table.matrix).sum(axis=1)
    means = means.reshape(transitions.n_actions, transitions.n_states)
    return checks.numbers("rewards", means, [action_axis, state_axis]), table


def _is_sparse(value: object) -> bool:
    """Whether this is a SciPy sparse matrix or array. Asking SciPy would mean importing it."""
    return hasattr(value, "tocoo")


def _holds_sparse(values: Any) -> bool:
    """Whether a table is sparse, or is a list with a sparse matrix in it."""
    is_boxed = isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    if is_boxed or isinstance(values, list | tuple):
        return any(map(_is_sparse, values))
    return _is_sparse(values)


def _count_axes(values: Any) -> int:
    """The number of a table's axes, or 0 if its rows have different lengths."""
    if isinstance(values, StochasticTable) or _is_sparse(values):
        return len(values.shape)
    if _holds_sparse(values):
        return 3
    try:
        return np.ndim(values)
    except ValueError:
        return 0


def _from_scipy(field: str, values: Any, axes: Sequence[checks.Axis]) -> _UncheckedTable:
    from scipy.sparse import csr_array, vstack

    if _is_sparse(values):
        shape = values.shape
        if len(shape) != 3:
            raise PormabError(f"{field} is one sparse matrix; give a list of them, one an action")
        checks.check_shape(field, shape, axes)
        n_actions, n_states, n_columns = shape
        matrices = [values.reshape((n_actions * n_states, n_columns))]
    else:
        matrix_axes = [(meaning, None, names) for meaning, _, names in axes[1:]]
        matrices = [
            matrix
            if _is_sparse(matrix)
            else checks.numbers(f"{field}[{action}]", matrix, matrix_axes)
            for action, matrix in enumerate(values)
        ]
        shapes = sorted({matrix.shape for matrix in matrices})
        if len(shapes) > 1:
            raise PormabError(f"{field} has matrices of shapes {shapes}; give all the same shape")
        shape = (len(matrices), *shapes[0])
        checks.check_shape(field, shape, axes)
    if any(matrix.dtype.kind not in "biuf" for matrix in matrices):
        raise PormabError(f"{field} must be of real numbers")
    stacked = vstack([csr_array(matrix, dtype=np.float64, copy=True) for matrix in matrices], "csr")
    stacked.sum_duplicates()
    stacked.eliminate_zeros()
    entries = SparseRows(
        stacked.indptr.astype(np.int64), stacked.indices.astype(np.int64), stacked.data
    )
    return _UncheckedTable(tuple(map(int, shape)), entries)


def identity(n_actions: int, n_states: int) -> StochasticTable:
    """The table of signals in which each state gives its own index, whatever the action."""
    n_rows = n_actions * n_states
    entries = SparseRows(np.arange(n_rows + 1), np.arange(n_rows) % n_states, np.ones(n_rows))
    return stochastic_table_of((n_actions, n_states, n_states), entries)


def is_identity(signals: StochasticTable) -> bool:
    """Whether there are several states, and each always gives its own index as the signal."""
    if not signals.n_states == signals.n_columns > 1:
        return False
    return signals.key == identity(signals.n_actions, signals.n_states).key


def check_axis_order(shape: tuple[int, ...]) -> None:
    """Refuse transitions whose shape suggests another order of axes, and say how to correct it."""
    first, second, third = shape
    if second == third or first not in (second, third):
        return
    if first == second:
        order = "[state, next state, action]"
        advice = "use np.moveaxis(transitions, 2, 0)"
    else:
        order = "[state, action, next state]"
        advice = f"{checks.SWAP_ADVICE}: np.swapaxes(transitions, 0, 1)"
    raise PormabError(
        f"transitions has shape {shape}, which looks like {order}; "
        f"it must be [action, state, next state]; {advice}"
    )


def check_costs(costs: Floats, action_axis: checks.Axis) -> None:
    """Refuse a negative cost, and a first action that is not free."""
    passive_cost, lowest = costs[0], costs.min()
    if lowest < min(passive_cost, 0):
        place = checks.place("costs", [action_axis], [costs.argmin()])
        raise PormabError(f"{place} is {lowest:g}; a cost cannot be negative")
    if passive_cost == 0:
        return
    advice = []
    if passive_cost > lowest:
        advice.append("put the cheapest action first")
    if lowest != 0:
        advice.append(
            f"take {lowest:g} off each of this arm's costs, and {lowest:g} off the budget for each "
            "such arm: the same actions then fit"
        )
    raise PormabError(
        f"{checks.place('costs', [action_axis], [0])} is {passive_cost:g}; the first action is the "
        f"passive one and must cost 0, so {', then '.join(advice)}"
    )
