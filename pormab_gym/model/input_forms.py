"""An arm's tables in the forms that people give them, and the usual slips in them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats
from .._util.errors import PormabError
from . import checks
from .stochastic_table import Entries, StochasticTable, stochastic_table_of

# An array, SciPy sparse matrices (one an action, or one of three axes), or another arm's table.
Table = ArrayLike | Sequence[Any] | StochasticTable


def table(field: str, values: Any, axes: Sequence[checks.Axis]) -> Floats | StochasticTable:
    """Finite numbers with these three axes. Their rows are not checked."""
    if isinstance(values, StochasticTable):
        checks.check_shape(field, values.shape, axes)
        return values
    if not _has_sparse(values):
        return checks.numbers(field, values, axes)
    shape, entries = _sparse_entries(field, values, axes)

    def entry_at(at: int) -> str:
        return checks.place(field, axes, [*divmod(entries.rows[at], shape[1]), entries.columns[at]])

    checks.check_finite(entries.values, entry_at)
    return _Unchecked(shape, entries)


class _Unchecked(StochasticTable):
    """Sparse numbers whose rows need not be distributions."""


def _has_sparse(values: object) -> bool:
    objects = isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    parts: Any = values if objects or isinstance(values, list | tuple) else [values]
    return any(hasattr(part, "tocoo") for part in parts)


def _sparse_entries(
    field: str, values: Any, axes: Sequence[checks.Axis]
) -> tuple[tuple[int, ...], Entries]:
    from scipy.sparse import csr_array, vstack

    if hasattr(values, "tocoo"):
        if len(shape := values.shape) != 3:
            raise PormabError(f"{field} is one sparse matrix; give a list of them, one an action")
        checks.check_shape(field, shape, axes)
        parts = [values.reshape((shape[0] * shape[1], shape[2]))]
    else:
        any_size = [(meaning, None, names) for meaning, _, names in axes[1:]]
        parts = [
            part if hasattr(part, "tocoo") else checks.numbers(f"{field}[{at}]", part, any_size)
            for at, part in enumerate(values)
        ]
        if len(shapes := sorted({part.shape for part in parts})) > 1:
            raise PormabError(f"{field} has matrices of shapes {shapes}; give all the same shape")
        checks.check_shape(field, shape := (len(parts), *shapes[0]), axes)
    if any(part.dtype.kind not in "biuf" for part in parts):
        raise PormabError(f"{field} must be of real numbers")
    whole = vstack([csr_array(part, dtype=np.float64, copy=True) for part in parts], "csr")
    whole.sum_duplicates()
    whole.eliminate_zeros()
    indices = (part.astype(np.int64) for part in (whole.indptr, whole.indices))
    return tuple(map(int, shape)), Entries(next(indices), next(indices), whole.data)


def chances(
    field: str, found: Floats | StochasticTable, axes: Sequence[checks.Axis]
) -> StochasticTable:
    """A `table` whose rows are distributions. Another arm's is not copied."""
    if isinstance(found, np.ndarray):
        checks.check_rows(field, found.reshape(-1, found.shape[2]), axes, found.shape)
        return stochastic_table_of(found.shape, found)
    if not isinstance(found, _Unchecked):
        return found
    parts, first = [], 0
    for run in found.runs():  # written out, so that every sum rounds as an array's does
        checks.check_rows(field, run, axes, found.shape, first)
        parts.append(Entries.of(run))
        first += len(run)
    return stochastic_table_of(found.shape, Entries.joined(parts))


def check_square(shape: tuple[int, ...]) -> None:
    """Name the order that transitions seem to be in, if it is not ours."""
    first, second, third = shape
    if second != third and first in (second, third):
        order, fix = "[state, action, next state]", f"{checks.SWAP}: np.swapaxes(transitions, 0, 1)"
        if first == second:
            order, fix = "[state, next state, action]", "use np.moveaxis(transitions, 2, 0)"
        raise PormabError(
            f"transitions has shape {shape}, which looks like {order}; "
            f"it must be [action, state, next state]; {fix}"
        )


def identity(actions: int, states: int) -> StochasticTable:
    """The signals that name the state."""
    rows = np.arange(actions * states + 1)
    entries = Entries(rows, rows[:-1] % states, np.ones(actions * states))
    return stochastic_table_of((actions, states, states), entries)


def is_identity(signals: StochasticTable) -> bool:
    actions, states, count = signals.shape
    return states == count > 1 and signals.key == identity(actions, states).key


def rewards(
    values: Any, moves: StochasticTable, axes: Sequence[checks.Axis]
) -> tuple[Floats, StochasticTable | None]:
    """`[action, state]`: from that, from `[state]`, or as the mean over the next state.

    In that last case, the table that it is the mean of comes with it.
    """
    depth = 3 if isinstance(values, StochasticTable) else _depth(values)
    if depth == 1:
        return np.tile(checks.numbers("rewards", values, axes[1:2]), (moves.shape[0], 1)), None
    if depth != 3:
        whole = values.toarray() if hasattr(values, "tocoo") else values
        return checks.numbers("rewards", whole, axes[:2]), None
    found = table("rewards", values, axes)
    by_next = found if isinstance(found, StochasticTable) else StochasticTable(found.shape, found)
    means = moves.matrix.multiply(by_next.matrix).sum(axis=1)
    return checks.numbers("rewards", means.reshape(moves.shape[:2]), axes[:2]), by_next


def _depth(values: Any) -> int:
    """The count of axes; 0 if the rows are uneven."""
    if _has_sparse(values):
        return len(values.shape) if hasattr(values, "tocoo") else 3
    try:
        return np.ndim(values)
    except ValueError:
        return 0


def check_costs(costs: Floats, action: checks.Axis) -> None:
    first, least = costs[0], costs.min()
    if least < min(first, 0):
        where = checks.place("costs", [action], [costs.argmin()])
        raise PormabError(f"{where} is {least:g}; a cost cannot be negative")
    if first != 0:
        order = ["put the cheapest action first"] * int(first > least)
        shift = [
            f"take {least:g} off each of this arm's costs, and {least:g} off the budget for each "
            "such arm: the same actions then fit"
        ] * int(least != 0)
        raise PormabError(
            f"{checks.place('costs', [action], [0])} is {first:g}; the first action is the passive "
            f"one and must cost 0, so {', then '.join(order + shift)}"
        )
