"""Units' histories of actions and signals, in the form that the compiled passes read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._jit.threads import kernel_slices
from ..._util.arrays import Ints
from ...model.arm import Arm

# A pass is cut into this many parts for threads. The cuts do not depend on the number of threads,
# so neither does the rounding of the sums.
_PARTS = 8
# A part with fewer operations than this is not worth a call of its own.
_MIN_PART_WORK = 3e6


class Histories(NamedTuple):
    """Every step of some units that share one of the model's arms.

    The steps of all units lie in two flat arrays, and a *position* is an index into them. Unit `i`
    has the positions from `firsts[i]` up to `ends[i]`. A subset of the units shares the arrays.
    """

    firsts: Ints  # [unit]
    ends: Ints  # [unit]
    origins: Ints  # [unit]: the position at which the log's step 0 would be
    actions: NDArray[np.int32]  # [position]: `n_actions` higher in a step that only reads the state
    signals: NDArray[np.int32]  # [position]: `n_signals` where no signal was seen
    from_next: bool  # whether a step's signal is of the state after its transition

    @property
    def n_units(self) -> int:
        return len(self.firsts)

    @property
    def n_steps(self) -> int:
        """The number of steps of all units together."""
        return int((self.ends - self.firsts).sum())

    def select(self, units: Ints | slice) -> "Histories":
        """Return the histories of these units."""
        return self._replace(
            firsts=self.firsts[units], ends=self.ends[units], origins=self.origins[units]
        )

    def sample(self, n_steps: float, rng: np.random.Generator) -> "Histories":
        """Draw units that have about `n_steps` together. A longer history is cut short.

        If there are no more steps than that, the result is this very object.
        """
        if self.n_steps <= n_steps:
            return self
        shuffled = self.select(rng.permutation(self.n_units))
        ends = np.minimum(shuffled.ends, shuffled.firsts + int(n_steps))
        n_drawn = 1 + np.searchsorted((ends - shuffled.firsts).cumsum(), n_steps)
        return shuffled._replace(ends=ends).select(slice(n_drawn))

    def positions(self) -> Ints:
        """Return the positions of all steps, unit after unit."""
        lengths = self.ends - self.firsts
        offsets = np.repeat(self.ends - lengths.cumsum(), lengths)
        positions: Ints = np.arange(lengths.sum()) + offsets
        return positions

    def has_signals(self, arm: Arm) -> bool:
        """Return whether a signal was seen in any step."""
        return bool((self.signals[self.positions()] != arm.n_signals).any())

    def is_informative(self, arm: Arm) -> NDArray[np.bool_]:
        """For each of `positions()`, say whether its signal was seen and was not a certain one.

        A certain signal, such as "nothing" after no contact, is given by its action in every state.
        """
        emissions = arm.emissions.entries
        positions = self.positions()
        sum_over_states = np.zeros((arm.n_actions, arm.n_signals + 1))  # [action, signal]
        np.add.at(
            sum_over_states, (emissions.rows // arm.n_states, emissions.columns), emissions.values
        )
        sum_over_states[:, arm.n_signals] = arm.n_states
        sums = sum_over_states[self.actions[positions] % arm.n_actions, self.signals[positions]]
        informative: NDArray[np.bool_] = sums < arm.n_states - 1e-9
        return informative

    def up_to_last_signal(self, arm: Arm) -> "Histories":
        """Drop each unit's steps after its last signal, and the units that have no signal.

        Those steps have a likelihood of 1 under every model, so they cannot change a fit.
        """
        positions = self.positions()
        after_signals = np.append(0, positions[self.signals[positions] != arm.n_signals] + 1)
        ends = after_signals[np.searchsorted(after_signals, self.ends, "right") - 1]
        return self._replace(ends=ends).select(np.flatnonzero(ends > self.firsts))

    def parts(self, step_work: float) -> list["Histories"]:
        """Cut the units into runs, one for each call of a kernel that does `step_work` a step."""
        total_work = step_work * self.n_steps
        parts_for_interrupts = len(kernel_slices(self.n_units, total_work / max(self.n_units, 1)))
        parts_for_threads = min(_PARTS, int(total_work / _MIN_PART_WORK))
        size = max(-(-self.n_units // max(parts_for_interrupts, parts_for_threads)), 1)
        firsts = range(0, max(self.n_units, 1), size)
        return [self.select(slice(first, first + size)) for first in firsts]
