"""The forms of an arm's tables in a problem file: nested lists, the non-zeros, or a word."""

import math
from typing import Annotated, Any

import numpy as np
import pydantic

from .._util.errors import PormabError
from ..model.rounding import is_rounded_even
from ..model.stochastic_table import FEW_STATES, StochasticTable
from . import limits
from .documents import Record, Whole

_ENTRY_BYTES, _ZERO_BYTES = 24, 5  # about the fewest for a listed non-zero, and in a nested list
# Stopping at the first bad entry keeps a large bad file from making millions of messages.
_QUICK = pydantic.Field(fail_fast=True)
Row = Annotated[list[float], _QUICK]
_Matrix = Annotated[list[Row], _QUICK]
_KINDS: list[Any] = [float, Row, _Matrix, Annotated[list[_Matrix], _QUICK]]
_STRICT = pydantic.ConfigDict(strict=True, allow_inf_nan=False)
_BY_DEPTH = {n: pydantic.TypeAdapter(kind, config=_STRICT) for n, kind in enumerate(_KINDS)}


class _NonZeros(Record):
    shape: Annotated[list[Whole], _QUICK]
    entries: _Matrix


def _table(value: object, least_depth: int = 3) -> object:
    if isinstance(value, dict):
        return _NonZeros.model_validate(value)
    inner, depth = value, 0
    while isinstance(inner, list) and inner:
        inner, depth = inner[0], depth + 1
    return _BY_DEPTH[min(max(depth, least_depth), 3)].validate_python(value)


def _signals(value: object) -> object:
    return value if isinstance(value, str) else _table(value)


def _one_or_row(value: object) -> object:
    return _BY_DEPTH[isinstance(value, list)].validate_python(value)


OneOrRow = Annotated[Any, pydantic.PlainValidator(_one_or_row)]
Transitions = Annotated[Any, pydantic.PlainValidator(_table)]
Signals = Annotated[Any, pydantic.PlainValidator(_signals)]
Rewards = Annotated[Any, pydantic.PlainValidator(lambda value: _table(value, 1))]


def for_arm(key: str, value: object) -> object:
    """A file's value as `Arm` takes it."""
    if isinstance(value, _NonZeros):
        return _matrices(key, value)
    chances = key in ("transitions", "signals", "belief") and isinstance(value, list)
    return _with_even_rows(value) if chances else value


def _with_even_rows(rows: Any) -> list[Any]:
    """In a file, 0.333 three times is read as exact thirds, without a word."""
    if rows and isinstance(rows[0], list):
        return list(map(_with_even_rows, rows))
    shares = [share for share in rows if share != 0]
    return [bool(share) / len(shares) for share in rows] if is_rounded_even(shares) else list(rows)


def _matrices(key: str, table: _NonZeros) -> list[Any]:
    from scipy.sparse import csr_array

    last = "signal" if key == "signals" else "next state"
    if len(table.shape) != 3 or min(table.shape) < 1:
        raise PormabError(f"{key}.shape must be three counts: [actions, states, {last}s]")
    actions, states, width = table.shape
    limits.check_sizes(states, actions, width if key == "signals" else 0)
    limits.check_limit("states", 0 if key == "signals" else width, limits.STATES)
    limits.check_limit(f"entries of {key}", actions * states * width, limits.WITH_ZEROS)
    if states <= FEW_STATES:  # it is kept whole
        limits.check_stored(actions * states * width)
    for index, entry in enumerate(table.entries):
        if len(entry) != 4:
            raise PormabError(f"{key}.entries[{index}] must be [action, state, {last}, value]")
    entries = np.array(table.entries).reshape(-1, 4)
    places = entries[:, :3]
    if len(wrong := np.argwhere((places < 0) | (places >= table.shape) | (places % 1 != 0))):
        index, axis = wrong[0]
        raise PormabError(
            f"{key}.entries[{index}]: the {('action', 'state', last)[axis]} is "
            f"{places[index, axis]:g}; count from 0 to {table.shape[axis] - 1}"
        )
    action, state, column = places.T.astype(np.int64)
    rows = action * states + state
    cells = rows * width + column
    order = np.argsort(cells, kind="stable")
    if len(twice := np.flatnonzero(np.diff(cells[order]) == 0)):
        one, other = order[twice[0] : twice[0] + 2]
        raise PormabError(f"{key}.entries[{one}] and [{other}] are for one place; remove one")
    whole = csr_array((entries[:, 3], (rows, column)), (actions * states, width))
    return [whole[first : first + states] for first in range(0, actions * states, states)]


def is_listed(table: StochasticTable) -> bool:
    """Whether it is shorter when written by its non-zeros."""
    return table.sparse and _ENTRY_BYTES * table.size < _ZERO_BYTES * math.prod(table.shape)


def written(table: StochasticTable) -> object:
    least = _ENTRY_BYTES * table.size if is_listed(table) else _ZERO_BYTES * math.prod(table.shape)
    limits.check_limit("bytes", least, limits.FILE_BYTES)
    if not is_listed(table):
        return np.concatenate(list(table.runs())).reshape(table.shape).tolist()
    entries = table.entries
    parts = *np.divmod(entries.rows, table.shape[1]), entries.columns, entries.values
    rows = zip(*(part.tolist() for part in parts), strict=True)
    return {"shape": list(table.shape), "entries": list(map(list, rows))}
