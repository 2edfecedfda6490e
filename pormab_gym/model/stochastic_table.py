"""An arm's transitions or signals, kept by their non-zeros where most entries are zero."""

import functools
import hashlib
import weakref
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._jit.threads import ranges
from .._util.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FEW_STATES = 12  # up to this many, a table is kept whole: skipping its zeros would save no time
_CHUNK = 2**20  # entries that are written out at a time


class Entries(NamedTuple):
    """The non-zeros of a table whose rows are numbered `action * states + state`."""

    starts: Ints  # [row + 1]
    columns: Ints
    values: Floats

    @classmethod
    def of(cls, table: Floats) -> "Entries":
        flat = table.reshape(-1, table.shape[-1])
        at = np.flatnonzero(flat != 0)
        starts = np.searchsorted(at, np.arange(len(flat) + 1) * flat.shape[1])
        return cls(starts, at % flat.shape[1], flat.ravel()[at])

    @classmethod
    def joined(cls, parts: Iterable["Entries"]) -> "Entries":
        """One part's rows after another's."""
        starts, columns, values = zip(*parts, strict=True)
        ends = np.concatenate([[0], *map(np.diff, starts)]).cumsum()
        return cls(ends, np.concatenate(columns), np.concatenate(values))

    @property
    def rows(self) -> Ints:
        """Each entry's row."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class StochasticTable:
    """A checked table `[action, state, column]`. Equal large ones are one object."""

    def __init__(self, shape: tuple[int, ...], stored: Floats | Entries) -> None:
        self.shape, self._stored, self.sparse = shape, stored, isinstance(stored, Entries)
        # A fingerprint starts with both tables, which take long to read if they are large.
        self.digests: dict[object, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return stochastic_table_of, (self.shape, self._stored)

    @functools.cached_property
    def array(self) -> Floats:
        """The whole table. Once asked for it is kept, so ask only where it must be whole."""
        stored = self._stored
        if isinstance(stored, Entries):
            stored = self._run(0, len(stored.starts) - 1).reshape(self.shape)
        stored.flags.writeable = False
        return stored

    @property
    def entries(self) -> Entries:
        return self._stored if isinstance(self._stored, Entries) else Entries.of(self._stored)

    @property
    def size(self) -> int:
        """The entries that are kept."""
        return self._stored.values.size if isinstance(self._stored, Entries) else self._stored.size

    @functools.cached_property
    def key(self) -> bytes:
        """Equal only for equal tables."""
        digest = hashlib.sha256(repr(self.shape).encode())
        for array in self._stored if isinstance(self._stored, Entries) else [self._stored]:
            digest.update(array.tobytes())
        return digest.digest()

    @functools.cached_property
    def matrix(self) -> "csr_array":
        """`[action * state, column]`"""
        from scipy.sparse import csr_array

        starts, columns, values = self.entries
        return csr_array((values, columns, starts), (len(starts) - 1, self.shape[2]))

    def expectation(self, values: Floats) -> Floats:
        """`[action, state]`: the mean of `values[column]`. Equal rows give exactly equal means."""
        means: Floats = self.matrix @ values if self.sparse else (self.array * values).sum(axis=2)
        return means.reshape(self.shape[:2])

    def for_actions(self, actions: Ints) -> "StochasticTable":
        shape = (len(actions), *self.shape[1:])
        if not self.sparse:
            return stochastic_table_of(shape, self.array[actions])
        states = self.shape[1]
        parts = (self._run(action * states, (action + 1) * states) for action in actions)
        return stochastic_table_of(shape, Entries.joined(map(Entries.of, parts)))

    def runs(self) -> Iterator[Floats]:
        """The whole table, a few rows at a time."""
        rows, step = self.shape[0] * self.shape[1], max(_CHUNK // self.shape[2], 1)
        return (self._run(*own) for own in ranges(rows, step))

    def _run(self, first: int, last: int) -> Floats:
        if not isinstance(self._stored, Entries):
            return self._stored.reshape(-1, self.shape[2])[first:last]
        starts, columns, values = self._stored
        run, own = np.zeros((last - first, self.shape[2])), slice(starts[first], starts[last])
        rows = np.repeat(np.arange(last - first), np.diff(starts[first : last + 1]))
        run[rows, columns[own]] = values[own]
        return run


_SHARED: weakref.WeakValueDictionary[bytes, StochasticTable] = weakref.WeakValueDictionary()


def stochastic_table_of(shape: tuple[int, ...], given: Floats | Entries) -> StochasticTable:
    """The table in the form that suits its numbers, which must have been checked."""
    count = len(given.values) if isinstance(given, Entries) else np.count_nonzero(given)
    whole = shape[1] <= FEW_STATES or 2 * count > np.prod(shape)
    table = StochasticTable(shape, given)
    if whole == table.sparse:
        table = StochasticTable(shape, table.array if whole else table.entries)
    return table if shape[1] <= FEW_STATES else _SHARED.setdefault(table.key, table)
