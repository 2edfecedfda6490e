"""The beliefs that follow sparse beliefs, after an action and each possible signal."""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel
from ..._jit.threads import check_stop
from ..._util.arrays import Floats, Indices, Ints
from ...model.dynamics import Outcomes, all_outcomes, allocate_outcomes
from ...model.tables import layout_of
from .bundle import Beliefs, Bundle

# One kernel call writes at most this many entries, unless a single pair can have more.
_MAX_ENTRIES = 2**22


class Successors(NamedTuple):
    """What follows some pairs of a belief and an action, pair after pair."""

    counts: Ints  # [pair]: its number of successors, which is that of its possible signals
    rewards: Floats  # [pair]: the expected reward
    signals: Indices  # [successor]
    probabilities: Floats  # [successor]: of its signal
    beliefs: Beliefs  # [successor]


def successors_of(bundle: Bundle, beliefs: Beliefs, rows: Ints, actions: Ints) -> Successors:
    """Apply `actions[pair]` to the belief in `rows[pair]`.

    A belief need not add up to 1. Its reward and its signals' probabilities then scale with it.
    """
    scratch = allocate_outcomes(bundle.tables)
    entries_a_pair, n_signals = len(scratch.masses), len(scratch.ends) - 1
    counts, rewards = np.empty(len(rows), np.int64), np.empty(len(rows))
    signals: list[Indices] = []
    probabilities: list[Floats] = []
    parts: list[Beliefs] = []
    done = 0
    while done < len(rows) or not parts:
        check_stop()
        n_entries = min(entries_a_pair * (len(rows) - done), max(_MAX_ENTRIES, entries_a_pair))
        size = min(n_signals * (len(rows) - done), n_entries)
        buffer = Beliefs(
            np.zeros(size + 1, np.int64), np.empty(n_entries, np.uint32), np.empty(n_entries)
        )
        out = Successors(
            counts[done:], rewards[done:], np.empty(size, np.uint32), np.empty(size), buffer
        )
        n_pairs, size = _fill(bundle, beliefs, rows[done:], actions[done:], scratch, out)
        done += n_pairs
        used = slice(buffer.starts[size])
        signals.append(out.signals[:size])
        probabilities.append(out.probabilities[:size])
        parts.append(
            Beliefs(buffer.starts[: size + 1], buffer.corners[used], buffer.probabilities[used])
        )
    return Successors(
        counts,
        rewards,
        np.concatenate(signals),
        np.concatenate(probabilities),
        parts[0].followed_by(*parts[1:]),
    )


@bare_kernel
def _fill(
    bundle: Bundle, beliefs: Beliefs, rows: Ints, actions: Ints, scratch: Outcomes, out: Successors
) -> tuple[int, int]:
    """Return how many pairs there was room for, and how many successors they have."""
    blocks, updated = bundle.blocks, out.beliefs
    successor = n_entries = 0
    for pair in range(len(rows)):
        if n_entries + len(scratch.masses) > len(updated.probabilities):
            return pair, successor
        first, end = beliefs.starts[rows[pair]], beliefs.starts[rows[pair] + 1]
        for entry in range(first, end):
            scratch.states[entry - first] = blocks.state_of[beliefs.corners[entry]]
            scratch.mass[entry - first] = beliefs.probabilities[entry]
        arm = blocks.arm_of[blocks.block_of[beliefs.corners[first]]]
        shape, numbers = layout_of(bundle.tables, arm), bundle.tables.numbers
        out.rewards[pair] = all_outcomes(numbers, shape, actions[pair], end - first, scratch)
        first_successor = successor
        for signal in range(shape.signals):
            probability = 0.0
            for entry in range(scratch.ends[signal], scratch.ends[signal + 1]):
                probability += scratch.masses[entry]
            for entry in range(scratch.ends[signal], scratch.ends[signal + 1]):
                state = blocks.state_starts[arm] + scratch.following[entry]
                updated.corners[n_entries] = blocks.corner_of[state]
                updated.probabilities[n_entries] = scratch.masses[entry] / probability
                n_entries += 1
            if probability > 0:
                out.signals[successor] = signal
                out.probabilities[successor] = probability
                successor += 1
                updated.starts[successor] = n_entries
        out.counts[pair] = successor - first_successor
    return len(rows), successor
