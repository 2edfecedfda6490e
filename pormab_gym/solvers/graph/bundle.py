"""What the solvers work on: a few arms side by side, with their states in blocks.

A *block* is a set of states that holds a whole belief. Where part of the state is known, as a
road's age is, a belief never spreads over two blocks, and a vector needs only one block's entries.
The states of a bundle are numbered block after block, and so numbered are called *corners*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Indices, Ints, ranges
from ...model.arm import Arm
from ...model.stochastic_table import FEW_STATES
from ...model.tables import Tables, pack

_MOST_TRIPLES = 5_000_000  # of state, next state and signal; arms with more are too dense to split


class Beliefs(NamedTuple):
    """Beliefs by their non-zeros. Each lies in one block."""

    starts: Ints  # [belief + 1]
    corners: Indices  # rising within a belief
    chances: Floats

    @property
    def sizes(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    def means(self, values: Floats) -> Floats:
        """`[belief]`, of `values[corner]`."""
        if not (values.any() and len(self.chances)):
            return np.zeros(len(self.starts) - 1)
        means: Floats = np.add.reduceat(self.chances * values[self.corners], self.starts[:-1])
        return means

    def take(self, rows: Ints) -> "Beliefs":
        starts, at = ranges(self.starts[rows], self.starts[rows + 1])
        return Beliefs(starts, self.corners[at], self.chances[at])

    def followed_by(self, *others: "Beliefs") -> "Beliefs":
        starts, size = [self.starts], self.starts[-1]
        for other in others:
            starts.append(other.starts[1:] + size)
            size += other.starts[-1]
        corners = np.concatenate([part.corners for part in (self, *others)])
        chances = np.concatenate([part.chances for part in (self, *others)])
        return Beliefs(np.concatenate(starts), corners, chances)


class Blocks(NamedTuple):
    offsets: Ints  # [arm + 1]: where an arm's states start in the next two
    corner_of: Ints  # by state
    place_of: Ints  # by state: its position in its block
    state_of: Ints  # [corner]
    block_of: Ints  # [corner]
    firsts: Ints  # [block + 1]: corners
    arm_of: Ints  # [block]

    @classmethod
    def of(cls, labels: Sequence[Ints]) -> "Blocks":
        """From each arm's `labels[state]`, which number its blocks from 0."""
        sizes = np.array([len(own) for own in labels])
        offsets, arms = np.append(0, sizes.cumsum()), np.repeat(np.arange(len(sizes)), sizes)
        joined = np.concatenate(labels).astype(np.int64)
        counts = np.maximum.reduceat(joined, offsets[:-1]) + 1
        blocks = joined + (counts.cumsum() - counts)[arms]
        order = np.argsort(blocks, kind="stable")
        corner_of, firsts = np.argsort(order), np.append(0, np.bincount(blocks).cumsum())
        places, states = corner_of - firsts[blocks], order - offsets[arms]
        return cls(offsets, corner_of, places, states, blocks[order], firsts, arms[firsts[:-1]])

    def labels(self) -> list[Ints]:
        by_arm = np.split(self.block_of[self.corner_of], self.offsets[1:-1])
        return [own - own.min() for own in by_arm]

    @property
    def width(self) -> int:
        return int(np.diff(self.firsts).max())

    def beliefs(self, rows: Floats, arm: int = 0) -> Beliefs:
        """From `rows[belief, state]`."""
        belief, state = np.nonzero(rows)
        corners = self.corner_of[self.offsets[arm] + state].astype(np.uint32)
        return Beliefs(
            np.searchsorted(belief, np.arange(len(rows) + 1)), corners, rows[belief, state]
        )

    def holding(self, beliefs: Beliefs, rows: Ints) -> Ints:
        """The block of each of these beliefs."""
        return self.block_of[beliefs.corners[beliefs.starts[rows]]]

    def rows(self, beliefs: Beliefs) -> Floats:
        """`[belief, place]`. With one block, places are states."""
        out, corners = np.zeros((len(beliefs.starts) - 1, self.width)), beliefs.corners
        places = corners - self.firsts[self.block_of[corners]]
        out[np.repeat(np.arange(len(out)), beliefs.sizes), places] = beliefs.chances
        return out


class Bundle(NamedTuple):
    """Arms with equally many actions. Their values add up, so they are solved as one."""

    tables: Tables
    blocks: Blocks
    costs: Floats  # [block, action]
    roots: Beliefs  # where the arms start
    masses: Floats  # [root]: how many start there
    finals: Floats  # [corner]: its final reward


def bundle_of(
    arms: Sequence[Arm], roots: Sequence[Floats], masses: Floats, whole: bool = False
) -> Bundle:
    """For each arm's `roots[root, state]`. With `whole`, an arm is one block."""
    pairs = list(zip(arms, roots, strict=True))
    labels = [
        np.zeros(arm.n_states, np.int64) if whole else known_part(arm, own) for arm, own in pairs
    ]
    blocks, tables = Blocks.of(labels), pack(arms, np.arange(len(arms)), 0.0)
    first, *others = (blocks.beliefs(own, index) for index, own in enumerate(roots))
    costs = np.array([arm.costs for arm in arms])[blocks.arm_of]
    finals = np.concatenate([arm.final_rewards for arm in arms])[np.argsort(blocks.corner_of)]
    return Bundle(tables, blocks, costs, first.followed_by(*others), masses, finals)


def one_arm(arm: Arm, roots: Floats | None = None, whole: bool = False) -> Bundle:
    """An arm that starts at its own belief, or at one of `roots` by equal chances."""
    roots = arm.belief[None] if roots is None else roots
    return bundle_of([arm], [roots], np.full(len(roots), 1 / len(roots)), whole)


def known_part(arm: Arm, roots: Floats) -> Ints:
    """`[state]`: the finest blocks such that each root, and all that can follow it, lies in one."""
    states, together = arm.n_states, np.zeros(arm.n_states, np.int64)
    if states <= FEW_STATES or not arm.moves.sparse:
        return together
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    moves, emissions = arm.moves.entries, arm.emissions.entries
    action, state = np.divmod(moves.rows, states)
    shown = action * states + (moves.columns if arm.signal_from == "next" else state)
    if np.diff(emissions.starts)[shown].sum() > _MOST_TRIPLES:
        return together
    starts, at = ranges(emissions.starts[shown], emissions.starts[shown + 1])
    move = np.repeat(np.arange(len(shown)), np.diff(starts))
    events = action[move] * arm.n_signals + emissions.columns[at]
    root, held = np.nonzero(roots)
    # States that are met from one block, by one action and signal, belong together.
    count, labels = 0, np.arange(states)
    keys, joined = root, held
    while True:
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        ends = labels[joined], labels[joined[first]][inverse]
        pairs = coo_array((np.ones(len(joined)), ends), shape=(labels.max() + 1,) * 2)
        before, (count, merged) = count, connected_components(pairs, directed=False)
        labels = merged[labels].astype(np.int64)
        if 2 * np.bincount(labels).max() > states:
            return together
        if count == before:
            return labels
        keys, joined = events * count + labels[state[move]], moves.columns[move]
