"""A bundle: a few arms that are solved side by side, with their states sorted into blocks.

Often a part of the state is always known, as a road's age is; such a POMDP has mixed observability.
A *block* is the set of states that share that known part. A belief then never spreads over two
blocks, and an alpha vector needs the entries of one block only. An arm without a known part is a
single block.

The states of all the arms of a bundle are numbered block after block. Numbered so, they are called
*corners*, because each one is a corner of its block's belief simplex.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Indices, Ints, concatenated_ranges
from ...model.arm import Arm
from ...model.stochastic_table import FEW_STATES
from ...model.tables import ACTIONS, Tables, pack

# An arm with more possible triples of state, next state and signal is too dense to have blocks.
_MAX_TRIPLES = 5_000_000


class Beliefs(NamedTuple):
    """Beliefs as the rows of a compressed sparse matrix. Each belief lies within one block."""

    starts: Ints  # [belief + 1]: where each belief's entries start
    corners: Indices  # [entry], in rising order within a belief
    probabilities: Floats  # [entry]

    @property
    def support_sizes(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    def expectation(self, values: Floats) -> Floats:
        """Return each belief's mean of `values[corner]`."""
        if not (values.any() and len(self.probabilities)):
            return np.zeros(len(self.starts) - 1)
        means: Floats = np.add.reduceat(self.probabilities * values[self.corners], self.starts[:-1])
        return means

    def take(self, rows: Ints) -> "Beliefs":
        starts, entries = concatenated_ranges(self.starts[rows], self.starts[rows + 1])
        return Beliefs(starts, self.corners[entries], self.probabilities[entries])

    def followed_by(self, *others: "Beliefs") -> "Beliefs":
        starts, n_entries = [self.starts], self.starts[-1]
        for other in others:
            starts.append(other.starts[1:] + n_entries)
            n_entries += other.starts[-1]
        corners = np.concatenate([part.corners for part in (self, *others)])
        probabilities = np.concatenate([part.probabilities for part in (self, *others)])
        return Beliefs(np.concatenate(starts), corners, probabilities)


class Blocks(NamedTuple):
    """The maps between the arms' states, the corners and the blocks."""

    state_starts: Ints  # [arm + 1]: where each arm's states start in the next two arrays
    corner_of: Ints  # [state_starts[arm] + state]
    position_of: Ints  # [state_starts[arm] + state]: the state's position within its block
    state_of: Ints  # [corner]
    block_of: Ints  # [corner]
    corner_starts: Ints  # [block + 1]: each block's first corner
    arm_of: Ints  # [block]

    @classmethod
    def of(cls, labels: Sequence[Ints]) -> "Blocks":
        """Build the maps from `labels[arm][state]`, which number each arm's blocks from 0."""
        n_states = np.array([len(arm_labels) for arm_labels in labels])
        state_starts = np.append(0, n_states.cumsum())
        arms = np.repeat(np.arange(len(n_states)), n_states)
        all_labels = np.concatenate(labels).astype(np.int64)
        n_blocks = np.maximum.reduceat(all_labels, state_starts[:-1]) + 1
        blocks = all_labels + (n_blocks.cumsum() - n_blocks)[arms]
        by_corner = np.argsort(blocks, kind="stable")
        corner_of = np.argsort(by_corner)
        corner_starts = np.append(0, np.bincount(blocks).cumsum())
        return cls(
            state_starts=state_starts,
            corner_of=corner_of,
            position_of=corner_of - corner_starts[blocks],
            state_of=by_corner - state_starts[arms],
            block_of=blocks[by_corner],
            corner_starts=corner_starts,
            arm_of=arms[corner_starts[:-1]],
        )

    def labels(self) -> list[Ints]:
        """Return the argument from which `Blocks.of` builds these maps."""
        by_arm = np.split(self.block_of[self.corner_of], self.state_starts[1:-1])
        return [blocks - blocks.min() for blocks in by_arm]

    @property
    def n_corners(self) -> int:
        return len(self.block_of)

    @property
    def max_size(self) -> int:
        """The number of states in the largest block, which is the length of an alpha vector."""
        return int(np.diff(self.corner_starts).max())

    def to_sparse(self, beliefs: Floats, arm: int = 0) -> Beliefs:
        """Convert one arm's `beliefs[belief, state]`."""
        rows, states = np.nonzero(beliefs)
        corners = self.corner_of[self.state_starts[arm] + states].astype(np.uint32)
        starts = np.searchsorted(rows, np.arange(len(beliefs) + 1))
        return Beliefs(starts, corners, beliefs[rows, states])

    def to_dense(self, beliefs: Beliefs) -> Floats:
        """Return `[belief, position in its block]`. With a single block, positions are states."""
        dense = np.zeros((len(beliefs.starts) - 1, self.max_size))
        rows = np.repeat(np.arange(len(dense)), beliefs.support_sizes)
        positions = beliefs.corners - self.corner_starts[self.block_of[beliefs.corners]]
        dense[rows, positions] = beliefs.probabilities
        return dense

    def block_of_beliefs(self, beliefs: Beliefs, rows: Ints) -> Ints:
        return self.block_of[beliefs.corners[beliefs.starts[rows]]]


class Bundle(NamedTuple):
    """Arms that have equally many actions. Their values add up, so they are solved as one MDP."""

    tables: Tables
    blocks: Blocks
    roots: Beliefs  # the start beliefs
    root_weights: Floats  # [root]: how many arms start there
    final_rewards: Floats  # [corner]

    @property
    def n_arms(self) -> int:
        return len(self.tables.layout)

    @property
    def n_actions(self) -> int:
        return int(self.tables.layout[0, ACTIONS])


def bundle_of(
    arms: Sequence[Arm], roots: Sequence[Floats], root_weights: Floats, one_block: bool = False
) -> Bundle:
    """Bundle arms that start at `roots[arm][root, state]`.

    With `one_block`, no known part is looked for, so that alpha vectors cover all of the states.
    """
    labels = [
        np.zeros(arm.n_states, np.int64) if one_block else known_part(arm, arm_roots)
        for arm, arm_roots in zip(arms, roots, strict=True)
    ]
    blocks = Blocks.of(labels)
    first, *others = (blocks.to_sparse(arm_roots, arm) for arm, arm_roots in enumerate(roots))
    final_rewards = np.concatenate([arm.final_rewards for arm in arms])
    return Bundle(
        tables=pack(arms, np.arange(len(arms)), 0.0),
        blocks=blocks,
        roots=first.followed_by(*others),
        root_weights=root_weights,
        final_rewards=final_rewards[np.argsort(blocks.corner_of)],
    )


def one_arm(arm: Arm, roots: Floats | None = None, one_block: bool = False) -> Bundle:
    """Bundle one arm, which starts at its own belief or else at a uniform draw from `roots`."""
    roots = arm.belief[None] if roots is None else roots
    return bundle_of([arm], [roots], np.full(len(roots), 1 / len(roots)), one_block)


def known_part(arm: Arm, roots: Floats) -> Ints:
    """Label each state with its block, in the finest partition that no reachable belief crosses.

    The states in one root's support are merged first. After that, the states that one action and
    one signal can lead to from one block are merged, until nothing changes. Small or dense arms get
    a single block, and so do those in which one block would hold over half of the states.
    """
    n_states = arm.n_states
    single_block = np.zeros(n_states, np.int64)
    if n_states <= FEW_STATES or not arm.moves.sparse:
        return single_block
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    transitions, emissions = arm.moves.entries, arm.emissions.entries
    actions, states = np.divmod(transitions.rows, n_states)
    emitting_states = transitions.columns if arm.signal_from == "next" else states
    emission_rows = actions * n_states + emitting_states
    if np.diff(emissions.starts)[emission_rows].sum() > _MAX_TRIPLES:
        return single_block
    starts, entries = concatenated_ranges(
        emissions.starts[emission_rows], emissions.starts[emission_rows + 1]
    )
    transition_of = np.repeat(np.arange(len(emission_rows)), np.diff(starts))  # [triple]
    events = actions[transition_of] * arm.n_signals + emissions.columns[entries]

    # In each pass, the `members` that have equal `keys` are put into one block.
    keys, members = np.nonzero(roots)
    n_blocks, labels = 0, np.arange(n_states)
    while True:
        _, first_with_key, key_of = np.unique(keys, return_index=True, return_inverse=True)
        edges = labels[members], labels[members[first_with_key]][key_of]
        adjacency = coo_array((np.ones(len(members)), edges), shape=(labels.max() + 1,) * 2)
        n_blocks_before = n_blocks
        n_blocks, merged = connected_components(adjacency, directed=False)
        labels = merged[labels].astype(np.int64)
        if 2 * np.bincount(labels).max() > n_states:
            return single_block
        if n_blocks == n_blocks_before:
            return labels
        keys = events * n_blocks + labels[states[transition_of]]
        members = transitions.columns[transition_of]
