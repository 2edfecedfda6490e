"""The model that is fitted: a mixture of a few kinds of one arm.

Its parameters are the kinds' shares, each kind's start belief and transitions, and perhaps the
signals. The kinds share their signals, so that a state means the same in each. All the parameters
are probabilities, and lie in one vector with an *entry* for each non-zero of the guess. So the
guess's zeros stay zero, and the M step is one normalisation of the expected counts::

    probabilities[i] = counts[i] / sum of counts[j] over the entries j of i's distribution
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._jit.threads import parallel_map
from ..._util.arrays import Floats, Ints
from ...model.arm import Arm, rewards_by_next_state
from ...model.kinds import mixture
from ...model.stochastic_table import SparseRows, stochastic_table_of
from ...model.tables import BELIEF, Matrix, layout_of
from .filtering import extended_tables, step_work, with_timing_of
from .forward_backward import Statistics, forward_backward
from .histories import Histories

# These are the tables of parameters, in their order in the vector.
SHARES, START, TRANSITIONS, SIGNALS = range(4)


class Expectation(NamedTuple):
    """The result of an E step."""

    log_likelihoods: Floats  # [unit]
    counts: Floats  # [entry]


class _Block(NamedTuple):
    """One kind's part of one table. What all kinds share is listed under kind 0."""

    table: int
    kind: int
    entries: SparseRows


class MixtureModel:
    """The layout of the vector of probabilities, and the E and M steps on it.

    Attributes:
        guessed: `[entry]`, the guess's probabilities, with equal shares for the kinds.
        table: `[entry]`, one of `SHARES`, `START`, `TRANSITIONS` and `SIGNALS`.
        kind: `[entry]`, the kind that it belongs to; 0 for the shares and the signals.
        row: `[entry]`, which is `action * states + state`; 0 for the shares and start beliefs.
        column: `[entry]`, the kind, state or signal whose probability it is.
        distribution: `[entry]`, a number that is equal for entries that add up to 1 together.
        per_kind: The entries of start beliefs and transitions, of which each kind has its own.
        step_work: The operations that the E step takes for one step of a history.
    """

    def __init__(self, guess: Arm, n_kinds: int, learn_signals: bool) -> None:
        self.guess = guess
        self.n_kinds = n_kinds
        self.learn_signals = learn_signals
        self.step_work = n_kinds * step_work(guess)

        blocks = [_Block(SHARES, 0, SparseRows.of(np.full((1, n_kinds), 1 / n_kinds)))]
        blocks += [
            _Block(START, kind, SparseRows.of(guess.belief[None])) for kind in range(n_kinds)
        ]
        blocks += [_Block(TRANSITIONS, kind, guess.moves.entries) for kind in range(n_kinds)]
        if learn_signals:
            blocks.append(_Block(SIGNALS, 0, guess.emissions.entries))
        sizes = [len(block.entries.values) for block in blocks]
        joined = SparseRows.joined([block.entries for block in blocks])
        self.table = np.repeat([block.table for block in blocks], sizes)
        self.kind = np.repeat([block.kind for block in blocks], sizes)
        self.row = np.concatenate([block.entries.rows for block in blocks])
        self.column = joined.columns
        self.guessed = joined.values
        self.distribution = joined.rows
        self.per_kind = np.flatnonzero((self.table == START) | (self.table == TRANSITIONS))
        self._signal_entries = np.flatnonzero(self.table == SIGNALS)

        # The kernel reads the probabilities from a copy of the extended arm's packed numbers.
        self._tables = extended_tables(guess)
        shape = layout_of(self._tables, 0)
        self._packed_index = self._tables.layout[0, BELIEF] + self.column  # [entry]
        self._set_packed_indices(TRANSITIONS, shape.moves, shape.states, extra_per_row=0)
        self._set_packed_indices(SIGNALS, shape.emissions, shape.signals, extra_per_row=1)
        # The second half of the packed signals is for the reading-only actions.
        self._reading_only_offset = (shape.emissions.cdf - shape.emissions.chances) // 2

    def _set_packed_indices(
        self, table: int, matrix: Matrix, width: int, extra_per_row: int
    ) -> None:
        """Locate a table's entries. A packed row ends with `extra_per_row` that the guess lacks."""
        entries = np.flatnonzero(self.table == table)
        rows = self.row[entries]
        is_sparse = matrix.starts != 0
        if is_sparse:
            entries_per_kind = max(int((self.kind[entries] == 0).sum()), 1)
            offsets = np.arange(len(entries)) % entries_per_kind + extra_per_row * rows
        else:
            offsets = rows * width + self.column[entries]
        self._packed_index[entries] = matrix.chances + offsets

    def totals(self, values: Floats) -> Floats:
        """Return `[entry]`: the sum of `values` over the entry's distribution."""
        sums: Floats = np.bincount(self.distribution, values).astype(np.float64)[self.distribution]
        return sums

    def is_certain(self) -> NDArray[np.bool_]:
        """Return `[entry]`: whether it is the only outcome that the guess allows, and so is 1."""
        certain: NDArray[np.bool_] = self.totals(np.ones(len(self.guessed))) == 1
        return certain

    def normalised(self, counts: Floats) -> Floats:
        """Take the M step. A distribution that has no counts keeps the guess's probabilities."""
        totals = self.totals(counts)
        probabilities: Floats = np.divide(counts, totals, out=self.guessed.copy(), where=totals > 0)
        return probabilities

    def log_likelihoods(self, probabilities: Floats, histories: Histories) -> Floats:
        """Return each unit's log-likelihood, which needs only the forward pass."""
        parts = self._run_kernel(probabilities, histories, with_counts=False)
        return np.concatenate([part.log_likelihoods for part in parts])

    def e_step(self, probabilities: Floats, histories: Histories) -> Expectation:
        """Return each unit's log-likelihood, and each entry's expected count."""
        parts = self._run_kernel(probabilities, histories, with_counts=True)
        per_kind = self.per_kind
        signals = self._signal_entries
        n_rows = self.guess.n_actions * self.guess.n_states
        counts = np.zeros(len(probabilities))
        for part in parts:
            counts[per_kind] += part.counts[self.kind[per_kind], self._packed_index[per_kind]]
            # An action and its reading-only copy have the same signals.
            signal_counts = part.signal_counts[:n_rows] + part.signal_counts[n_rows:]
            counts[signals] += signal_counts[self.row[signals], self.column[signals]]
        # A kind's counts of start states add up to its responsibilities for all units.
        is_start = self.table == START
        counts[: self.n_kinds] = np.bincount(self.kind[is_start], counts[is_start])
        return Expectation(np.concatenate([part.log_likelihoods for part in parts]), counts)

    def _run_kernel(
        self, probabilities: Floats, histories: Histories, with_counts: bool
    ) -> list[Statistics]:
        per_kind = self.per_kind
        signals = self._signal_entries
        index = self._packed_index
        numbers = np.tile(self._tables.numbers, (self.n_kinds, 1))  # [kind, number]
        numbers[self.kind[per_kind], index[per_kind]] = probabilities[per_kind]
        numbers[:, index[signals]] = probabilities[signals]
        numbers[:, index[signals] + self._reading_only_offset] = probabilities[signals]
        tables = with_timing_of(histories, self._tables)
        shares = probabilities[: self.n_kinds].copy()
        n_signal_rows = 2 * self.guess.n_actions * self.guess.n_states if self.learn_signals else 0
        return parallel_map(
            lambda part: forward_backward(
                tables, numbers, shares, part, with_counts, n_signal_rows
            ),
            histories.parts(self.step_work),
            histories.n_steps * self.step_work / 20,
        )

    def single_kind_entries(self) -> Ints:
        """Return `[entry]`: the entry that has the same meaning in a model of one kind."""
        n_rows = self.row.max() + 1
        n_columns = self.column.max() + 1
        keys = (self.table * n_rows + self.row) * n_columns + self.column
        first_kind_keys = keys[(self.kind == 0) & (self.table != SHARES)]
        return np.where(self.table == SHARES, 0, 1 + np.searchsorted(first_kind_keys, keys))

    def sorted_by_share(self, probabilities: Floats) -> Floats:
        """Renumber the kinds so that the commonest comes first."""
        order = np.argsort(-probabilities[: self.n_kinds], kind="stable")
        result = probabilities.copy()
        for table in (SHARES, START, TRANSITIONS):
            in_table = self.table == table
            result[in_table] = probabilities[in_table].reshape(self.n_kinds, -1)[order].ravel()
        return result

    def to_arm(self, probabilities: Floats, name: str | None) -> Arm:
        """Return the guess with these probabilities. Several kinds make a `mixture`."""
        kinds = [self._arm_of_kind(probabilities, kind) for kind in range(self.n_kinds)]
        if len(kinds) == 1:
            return kinds[0].replace(name=name)
        return mixture(kinds, probabilities[: self.n_kinds], name=name)

    def _arm_of_kind(self, probabilities: Floats, kind: int) -> Arm:
        def nonzeros(table: int, kind: int, n_rows: int) -> SparseRows:
            selected = (self.table == table) & (self.kind == kind) & (probabilities > 0)
            starts = np.searchsorted(self.row[selected], np.arange(n_rows + 1))
            return SparseRows(starts, self.column[selected], probabilities[selected])

        guess = self.guess
        n_rows = guess.n_actions * guess.n_states
        start = nonzeros(START, kind, 1)
        signals = guess.emissions
        if self.learn_signals:
            signals = stochastic_table_of(signals.shape, nonzeros(SIGNALS, 0, n_rows))
        return guess.replace(
            transitions=stochastic_table_of(guess.moves.shape, nonzeros(TRANSITIONS, kind, n_rows)),
            signals=signals,
            signal_from=str(guess.signal_from),
            rewards=rewards_by_next_state(guess) or guess.rewards,
            belief=np.bincount(start.columns, start.values, guess.n_states),
            name=kind_name(kind),
        )


def kind_name(kind: int) -> str:
    return f"kind {kind + 1}"
