"""What is fitted: the chances of a few kinds of one arm, as one vector.

It has an entry for each non-zero of the guess, so zeros stay zero. The kinds share their signals,
so that a state means the same in each.
"""

import numpy as np

from ..._jit.threads import each
from ..._util.arrays import Floats, Ints
from ...model.arm import Arm, rewards_by_next_state
from ...model.kinds import mixture
from ...model.stochastic_table import Entries, stochastic_table_of
from ...model.tables import BELIEF, Matrix, shape_of
from .passes import Histories, expect, extended, step_work, timed

SHARES, START, MOVES, SIGNALS = range(4)  # the tables, in their order in the vector


class Population:
    """Attributes, each `[entry]`:

    guessed: the guess's chance.
    table, kind, row, column: where it stands. A row is `action * states + state`.
    total_of: the number of the distribution that it is part of.
    """

    def __init__(self, guess: Arm, kinds: int, learn_signals: bool) -> None:
        self.guess, self.kinds, self.learn_signals = guess, kinds, learn_signals
        self.work = kinds * step_work(guess)
        self._tables = extended(guess)
        parts = [
            (SHARES, 0, Entries.of(np.full((1, kinds), 1 / kinds))),
            *((START, kind, Entries.of(guess.belief[None])) for kind in range(kinds)),
            *((MOVES, kind, guess.moves.entries) for kind in range(kinds)),
            *[(SIGNALS, 0, guess.emissions.entries)] * learn_signals,
        ]
        tables, own_kinds, entries = zip(*parts, strict=True)
        sizes, joined = [len(own.values) for own in entries], Entries.joined(entries)
        self.table, self.kind = np.repeat(tables, sizes), np.repeat(own_kinds, sizes)
        self.row = np.concatenate([own.rows for own in entries])
        self.column, self.guessed, self.total_of = joined.columns, joined.values, joined.rows
        shape = shape_of(self._tables, 0)
        self._places = self._tables.layout[0, BELIEF] + self.column
        self._place(MOVES, shape.moves, shape.states, 0)
        self._place(SIGNALS, shape.emissions, shape.signals, 1)
        self._own = np.flatnonzero((self.table == START) | (self.table == MOVES))
        self._shared = np.flatnonzero(self.table == SIGNALS)
        # The second half of the packed signals is for the actions' twins, and equals the first.
        self._to_twin = (shape.emissions.cdf - shape.emissions.chances) // 2

    def _place(self, table: int, matrix: Matrix, width: int, added: int) -> None:
        """A packed row has so many `added` entries after the guess's."""
        own = np.flatnonzero(self.table == table)
        rows, count = self.row[own], int((self.kind[own] == 0).sum())
        listed = np.arange(len(own)) % max(count, 1) + added * rows
        whole = rows * width + self.column[own]
        self._places[own] = matrix.chances + (listed if matrix.starts else whole)

    def totals(self, counts: Floats) -> Floats:
        """`[entry]`: the sum over its distribution."""
        sums: Floats = np.bincount(self.total_of, counts).astype(np.float64)[self.total_of]
        return sums

    def normalised(self, counts: Floats) -> Floats:
        """Where nothing was counted, the guess stands."""
        totals = self.totals(counts)
        chances: Floats = np.divide(counts, totals, out=self.guessed.copy(), where=totals > 0)
        return chances

    def expected(
        self, chances: Floats, histories: Histories, counting: bool = True
    ) -> tuple[Floats, Floats]:
        """The E step: each unit's log-likelihood, and each entry's expected count."""
        own, shared, guess = self._own, self._shared, self.guess
        numbers = np.tile(self._tables.numbers, (self.kinds, 1))
        numbers[self.kind[own], self._places[own]] = chances[own]
        numbers[:, self._places[shared]] = chances[shared]
        numbers[:, self._places[shared] + self._to_twin] = chances[shared]
        tables = timed(self._tables, histories)
        shares, rows = chances[: self.kinds].copy(), guess.n_actions * guess.n_states
        parts = each(
            lambda part: expect(
                tables, numbers, shares, part, counting, 2 * rows * self.learn_signals
            ),
            histories.parts(self.work),
            histories.steps * self.work / 20,
        )
        counts = np.zeros(len(chances))
        for part in parts:
            counts[own] += part.counts[self.kind[own], self._places[own]]
            shown = part.shown[:rows] + part.shown[rows:]
            counts[shared] += shown[self.row[shared], self.column[shared]]
        starts = self.table == START
        counts[: self.kinds] = np.bincount(self.kind[starts], counts[starts])
        return np.concatenate([part.log_likelihoods for part in parts]), counts

    def of_one_kind(self) -> Ints:
        """`[entry]`: the same entry in a population of one kind."""
        first = np.flatnonzero((self.kind == 0) & (self.table != SHARES))
        keys = (self.table * (self.row.max() + 1) + self.row) * (
            self.column.max() + 1
        ) + self.column
        return np.where(self.table == SHARES, 0, 1 + np.searchsorted(keys[first], keys))

    def by_share(self, chances: Floats, shares: Floats) -> Floats:
        """With the kinds in the falling order of the first `shares`."""
        order, ordered = np.argsort(-shares[: self.kinds], kind="stable"), chances.copy()
        for table in (SHARES, START, MOVES):
            own = self.table == table
            ordered[own] = chances[own].reshape(self.kinds, -1)[order].ravel()
        return ordered

    def arm(self, chances: Floats, name: str | None) -> Arm:
        kinds = [self._kind(chances, kind) for kind in range(self.kinds)]
        if len(kinds) == 1:
            return kinds[0].replace(name=name)
        return mixture(kinds, chances[: self.kinds], name=name)

    def _kind(self, chances: Floats, kind: int) -> Arm:
        guess = self.guess

        def entries(table: int, rows: int) -> Entries:
            own = (self.table == table) & (self.kind == kind * (table != SIGNALS)) & (chances > 0)
            starts = np.searchsorted(self.row[own], np.arange(rows + 1))
            return Entries(starts, self.column[own], chances[own])

        rows, start = guess.n_actions * guess.n_states, entries(START, 1)
        signals = guess.emissions
        if self.learn_signals:
            signals = stochastic_table_of(signals.shape, entries(SIGNALS, rows))
        return guess.replace(
            transitions=stochastic_table_of(guess.moves.shape, entries(MOVES, rows)),
            signals=signals,
            signal_from=str(guess.signal_from),
            rewards=rewards_by_next_state(guess) or guess.rewards,
            belief=np.bincount(start.columns, start.values, guess.n_states),
            name=kind_name(kind),
        )


def kind_name(kind: int) -> str:
    return f"kind {kind + 1}"
