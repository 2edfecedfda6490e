"""The forms that an arm's tables take in a problem file: nested lists, or a list of non-zeros."""

import math
from typing import Annotated, Any

import numpy as np
import pydantic

from .._util.errors import PormabError
from ..model.rounding import is_rounded_uniform
from ..model.stochastic_table import FEW_STATES, StochasticTable
from . import limits
from .documents import Record, WholeNumber

# A listed non-zero takes at least about this many bytes of a file.
_BYTES_PER_NONZERO = 24
# An entry of a nested list takes at least this many, as in "0.0, ".
_BYTES_PER_DENSE_ENTRY = 5

# Stopping at a list's first bad entry keeps a large bad file from making millions of messages.
FAIL_FAST = pydantic.Field(fail_fast=True)
Row = Annotated[list[float], FAIL_FAST]
_Matrix = Annotated[list[Row], FAIL_FAST]
_Table = Annotated[list[_Matrix], FAIL_FAST]

# A value with several forms is validated as the one that it looks like. A union of types would
# report a fault for each form.
_STRICT = pydantic.ConfigDict(strict=True, allow_inf_nan=False)
_VALIDATOR_BY_AXES: dict[int, pydantic.TypeAdapter[Any]] = {
    0: pydantic.TypeAdapter(float, config=_STRICT),
    1: pydantic.TypeAdapter(Row, config=_STRICT),
    2: pydantic.TypeAdapter(_Matrix, config=_STRICT),
    3: pydantic.TypeAdapter(_Table, config=_STRICT),
}


class _NonZeros(Record):
    shape: Annotated[list[WholeNumber], FAIL_FAST]
    entries: _Matrix  # Each row is [action, state, column, value].


def _validate_table(value: object, min_axes: int) -> object:
    if isinstance(value, dict):
        return _NonZeros.model_validate(value)
    n_axes = 0
    innermost = value
    while isinstance(innermost, list) and innermost:
        innermost = innermost[0]
        n_axes += 1
    return _VALIDATOR_BY_AXES[min(max(n_axes, min_axes), 3)].validate_python(value)


def _validate_transitions(value: object) -> object:
    return _validate_table(value, min_axes=3)


def _validate_signals(value: object) -> object:
    return value if isinstance(value, str) else _validate_table(value, min_axes=3)


def _validate_rewards(value: object) -> object:
    return _validate_table(value, min_axes=1)


def _validate_number_or_row(value: object) -> object:
    return _VALIDATOR_BY_AXES[1 if isinstance(value, list) else 0].validate_python(value)


Transitions = Annotated[Any, pydantic.PlainValidator(_validate_transitions)]
Signals = Annotated[Any, pydantic.PlainValidator(_validate_signals)]
Rewards = Annotated[Any, pydantic.PlainValidator(_validate_rewards)]
NumberOrRow = Annotated[Any, pydantic.PlainValidator(_validate_number_or_row)]


def to_argument(key: str, value: object) -> object:
    """Convert a validated value of an arm's entry into the argument `key` of `Arm`."""
    if isinstance(value, _NonZeros):
        return _to_sparse_matrices(key, value)
    if key in ("transitions", "signals", "belief") and isinstance(value, list):
        return _with_exact_uniform_rows(value)
    return value


def _with_exact_uniform_rows(values: Any) -> list[Any]:
    """Read a row such as 0.333, 0.333, 0.333 as exact thirds, so that it causes no warning."""
    if values and isinstance(values[0], list):
        return list(map(_with_exact_uniform_rows, values))
    nonzeros = [value for value in values if value != 0]
    if is_rounded_uniform(nonzeros):
        return [1 / len(nonzeros) if value != 0 else 0.0 for value in values]
    return list(values)


def _to_sparse_matrices(key: str, table: _NonZeros) -> list[Any]:
    """Check a list of non-zeros, and return a SciPy matrix for each action."""
    from scipy.sparse import csr_array

    column_name = "signal" if key == "signals" else "next state"
    if len(table.shape) != 3 or min(table.shape) < 1:
        raise PormabError(f"{key}.shape must be three counts: [actions, states, {column_name}s]")
    n_actions, n_states, n_columns = table.shape
    _check_limits(key, n_actions, n_states, n_columns)
    for index, entry in enumerate(table.entries):
        if len(entry) != 4:
            raise PormabError(
                f"{key}.entries[{index}] must be [action, state, {column_name}, value]"
            )
    entries = np.array(table.entries).reshape(-1, 4)
    indices, values = entries[:, :3], entries[:, 3]
    invalid = np.argwhere((indices < 0) | (indices >= table.shape) | (indices % 1 != 0))
    if len(invalid):
        index, axis = invalid[0]
        raise PormabError(
            f"{key}.entries[{index}]: the {('action', 'state', column_name)[axis]} is "
            f"{indices[index, axis]:g}; count from 0 to {table.shape[axis] - 1}"
        )
    actions, states, columns = indices.T.astype(np.int64)
    rows = actions * n_states + states
    cells = rows * n_columns + columns
    order = np.argsort(cells, kind="stable")
    repeats = np.flatnonzero(np.diff(cells[order]) == 0)
    if len(repeats):
        first, second = order[repeats[0] : repeats[0] + 2]
        raise PormabError(f"{key}.entries[{first}] and [{second}] are for one place; remove one")
    stacked = csr_array((values, (rows, columns)), (n_actions * n_states, n_columns))
    return [stacked[action * n_states : (action + 1) * n_states] for action in range(n_actions)]


def _check_limits(key: str, n_actions: int, n_states: int, n_columns: int) -> None:
    if key == "signals":
        limits.check_sizes(n_states, n_actions, n_columns)
    else:
        limits.check_sizes(n_states, n_actions, 0)
        limits.check_limit("states", n_columns, limits.STATES)
    n_entries = n_actions * n_states * n_columns
    limits.check_limit(f"entries of {key}", n_entries, limits.DENSE_ENTRIES)
    if n_states <= FEW_STATES:  # The arm will store the table dense.
        limits.check_stored(n_entries)


def is_written_sparse(table: StochasticTable) -> bool:
    """Whether the table is shorter as a list of its non-zeros than as nested lists."""
    dense_bytes = _BYTES_PER_DENSE_ENTRY * math.prod(table.shape)
    return table.sparse and _BYTES_PER_NONZERO * table.size < dense_bytes


def to_json(table: StochasticTable) -> object:
    """The table in its shorter form. One that cannot fit a file is refused before it is built."""
    if not is_written_sparse(table):
        min_bytes = _BYTES_PER_DENSE_ENTRY * math.prod(table.shape)
        limits.check_limit("bytes", min_bytes, limits.FILE_BYTES)
        return np.concatenate(list(table.dense_blocks())).reshape(table.shape).tolist()
    limits.check_limit("bytes", _BYTES_PER_NONZERO * table.size, limits.FILE_BYTES)
    entries = table.entries
    actions, states = np.divmod(entries.rows, table.n_states)
    fields = (array.tolist() for array in (actions, states, entries.columns, entries.values))
    return {"shape": list(table.shape), "entries": list(map(list, zip(*fields, strict=True)))}
