"""What a fit assumes where the log says little: the guess, and that kinds are alike in most rows.

The guess adds counts to each row. Each kind's row is also pulled towards the kinds' geometric mean:
the objective loses `strength * log(slack + D)`, where `D` sums their divergences from that mean.
Its tangent is a prior of `strength / (slack + D)` counts, so an EM step with those cannot lower the
objective. Rows that the log shows to differ are hardly pulled, and the others are nearly tied.
"""

import numpy as np

from ..._util.arrays import Floats
from .population import MOVES, SHARES, SIGNALS, START, Population

# In counts, tuned on seeds 1 to 6 of the benchmark's logs.
_EVEN = 5.0  # for each kind's share
_STEADY = 5.0  # the pull on every row while starts are compared, since a tie seldom comes undone
_STRONGEST = 50.0


class Prior:
    """The guess counts for `weight` in each row, over all kinds. Below 1, the pulls fade too."""

    def __init__(self, population: Population, weight: float, steady: bool = False) -> None:
        table, self._kinds = population.table, population.kinds
        self._fade, self._steady = min(weight, 1.0) * (self._kinds > 1), steady
        self.counts = weight * population.guessed / np.where(table == SIGNALS, 1, self._kinds)
        self.counts[table == SHARES] = _EVEN * min(weight, 1.0)
        self._own = np.flatnonzero((table == START) | (table == MOVES))
        same = population.of_one_kind()[self._own]
        _, first, self._same = np.unique(same, return_index=True, return_inverse=True)
        self._row = np.unique(population.total_of[self._own[first]], return_inverse=True)[1]
        self._strengths = np.maximum(np.bincount(self._row) - 1, 1) * (self._kinds - 1) / 2

    def at(self, chances: Floats) -> tuple[float, Floats]:
        """Its term in the objective, and the counts that it adds to an EM step from there."""
        logs = np.log(np.maximum(chances, 1e-300))
        if not self._fade:
            return float(self.counts @ logs), self.counts
        means = np.exp(np.bincount(self._same, logs[self._own]) / self._kinds)
        totals = np.bincount(self._row, means)
        apart = -self._kinds * np.log(totals)
        if self._steady:
            pulls, loss = np.full(len(apart), _STEADY), _STEADY * apart.sum()
        else:
            slack = self._strengths / _STRONGEST + apart
            pulls, loss = self._strengths / slack, self._strengths @ np.log(slack)
        counts = self.counts.copy()
        counts[self._own] += (self._fade * means * (pulls / totals)[self._row])[self._same]
        return float(self.counts @ logs - self._fade * loss), counts
