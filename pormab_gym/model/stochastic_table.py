"""The storage of an arm's transitions or signals, which is sparse if most entries are zero."""

import functools
import hashlib
import weakref
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._jit.threads import chunks
from .._util.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A table with at most this many states is stored dense, since skipping its zeros saves no time.
FEW_STATES = 12
# A sparse table is made dense in blocks of about this many entries, which limits the memory used.
_BLOCK_ENTRIES = 2**20


class SparseRows(NamedTuple):
    """A table's non-zeros in compressed sparse row form. Row `a * states + s` is `table[a, s]`."""

    starts: Ints  # [row + 1]: each row's first entry, and then the number of entries
    columns: Ints  # [entry]
    values: Floats  # [entry]

    @classmethod
    def of(cls, table: Floats) -> "SparseRows":
        """The non-zeros of a dense array, whose last axis is the column."""
        rows = table.reshape(-1, table.shape[-1])
        n_rows, width = rows.shape
        positions = np.flatnonzero(rows != 0)
        starts = np.searchsorted(positions, np.arange(n_rows + 1) * width)
        return cls(starts, positions % width, rows.ravel()[positions])

    @classmethod
    def joined(cls, parts: Iterable["SparseRows"]) -> "SparseRows":
        """Stack the rows of several matrices."""
        starts, columns, values = zip(*parts, strict=True)
        joined_starts = np.concatenate([[0], *map(np.diff, starts)]).cumsum()
        return cls(joined_starts, np.concatenate(columns), np.concatenate(values))

    @property
    def rows(self) -> Ints:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class StochasticTable:
    """An immutable table `[action, state, column]`, whose column is a next state or a signal.

    Make one with `stochastic_table_of`, which chooses between dense and sparse storage. Rewards
    that depend on the next state use this class too, although their rows are no distributions.
    """

    def __init__(self, shape: tuple[int, ...], data: Floats | SparseRows) -> None:
        self.shape = shape
        self.n_actions, self.n_states, self.n_columns = shape
        self.sparse = isinstance(data, SparseRows)
        self._data = data
        # Hashing a large table is slow, so `Arm.fingerprint` keeps its partial digests here.
        self.digests: dict[object, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return stochastic_table_of, (self.shape, self._data)

    @functools.cached_property
    def array(self) -> Floats:
        """The dense table. It stays in memory once it is asked for, so avoid it for large arms."""
        if isinstance(self._data, SparseRows):
            array = self._dense_rows(0, self.n_actions * self.n_states).reshape(self.shape)
        else:
            array = self._data
        array.flags.writeable = False
        return array

    @property
    def entries(self) -> SparseRows:
        """The non-zeros, however the table is stored."""
        return self._data if isinstance(self._data, SparseRows) else SparseRows.of(self._data)

    @property
    def size(self) -> int:
        """The number of entries that are stored."""
        return self._data.values.size if isinstance(self._data, SparseRows) else self._data.size

    @functools.cached_property
    def key(self) -> bytes:
        """A digest of the stored data, which is equal only for equal tables."""
        digest = hashlib.sha256(repr(self.shape).encode())
        for array in self._data if isinstance(self._data, SparseRows) else [self._data]:
            digest.update(array.tobytes())
        return digest.digest()

    @functools.cached_property
    def matrix(self) -> "csr_array":
        """The table as a SciPy matrix `[action * states + state, column]`."""
        from scipy.sparse import csr_array

        starts, columns, values = self.entries
        return csr_array((values, columns, starts), (len(starts) - 1, self.n_columns))

    def expectation(self, values: Floats) -> Floats:
        """The mean of `values[column]` under each row, as an array `[action, state]`.

        Equal rows give exactly equal means, which a dense matrix product does not promise.
        """
        means: Floats = self.matrix @ values if self.sparse else (self.array * values).sum(axis=2)
        return means.reshape(self.n_actions, self.n_states)

    def for_actions(self, actions: Ints) -> "StochasticTable":
        """The table of these actions alone."""
        shape = len(actions), self.n_states, self.n_columns
        if not self.sparse:
            return stochastic_table_of(shape, self.array[actions])
        parts = (
            SparseRows.of(self._dense_rows(action * self.n_states, (action + 1) * self.n_states))
            for action in actions
        )
        return stochastic_table_of(shape, SparseRows.joined(parts))

    def dense_blocks(self) -> Iterator[Floats]:
        """All rows in order, as dense arrays `[row, column]` of limited size."""
        rows_per_block = max(_BLOCK_ENTRIES // self.n_columns, 1)
        for start, stop in chunks(self.n_actions * self.n_states, rows_per_block):
            yield self._dense_rows(start, stop)

    def _dense_rows(self, start: int, stop: int) -> Floats:
        if not isinstance(self._data, SparseRows):
            return self._data.reshape(-1, self.n_columns)[start:stop]
        starts, columns, values = self._data
        positions = slice(starts[start], starts[stop])
        rows = np.repeat(np.arange(stop - start), np.diff(starts[start : stop + 1]))
        block = np.zeros((stop - start, self.n_columns))
        block[rows, columns[positions]] = values[positions]
        return block


# The large tables that are in use, by their key, so that equal ones are stored only once.
_LARGE_TABLES: weakref.WeakValueDictionary[bytes, StochasticTable] = weakref.WeakValueDictionary()


def stochastic_table_of(shape: tuple[int, ...], given: Floats | SparseRows) -> StochasticTable:
    """Store probabilities that have already been checked, in the form that suits them.

    A table is sparse if it has many states and at least half of its entries are zero. Equal tables
    with many states are one object.
    """
    table = StochasticTable(shape, given)
    is_large = table.n_states > FEW_STATES
    n_nonzero = len(given.values) if isinstance(given, SparseRows) else np.count_nonzero(given)
    should_be_sparse = is_large and 2 * n_nonzero <= np.prod(shape)
    if should_be_sparse != table.sparse:
        table = StochasticTable(shape, table.entries if should_be_sparse else table.array)
    return _LARGE_TABLES.setdefault(table.key, table) if is_large else table
