"""Alpha vectors of many arm types, packed so that a batch of beliefs is looked up at once.

The value of an action at a belief `b` is the largest `alpha . b` in that action's set of vectors.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._jit.decorators import bare_kernel, leaf
from ..._jit.threads import over_rows, parallel_map
from ..._util.arrays import Floats, Indices, Ints
from ...model.dynamics import Outcomes
from ...model.problem import Problem
from ..graph.alpha_vectors import AlphaVectors
from ..graph.belief_graph import Graph
from ..graph.bundle import Blocks
from ..graph.groups import Groups
from ..graph.sparse_loops import OVERRUN, best_vector

_BUNDLE_WORK = 1e5  # One bundle's backups take at least as long as this many arm steps.


class BeliefBuffer(NamedTuple):
    """One thread's space for the sparse belief that it is looking up."""

    positions: Indices  # [entry]: the state's position in its block
    probabilities: Floats  # [entry]
    all_positions: Indices  # 0, 1, 2, ..., which serves for a dense belief


class VectorTable(NamedTuple):
    """A set of alpha vectors for each slot, block and action, as the columns of a matrix.

    A *slot* is a pair of a variant, such as a price, and a stage, which is a number of steps left.
    The slots run over the stages of one variant, and then over those of the next.
    """

    numbers: Floats  # all the matrices, one after another
    starts: Ints  # [slot, block, action]: where the matrix starts in `numbers`
    counts: Ints  # [slot, block, action]: its vectors; 0 where there is no such action
    blocks: Blocks  # of all groups
    group_of: Ints  # [type]
    scales: Floats  # [type]: the factor on its group's values
    type_of: Ints  # [arm]
    stages: Ints  # rising; other numbers of steps left use the next stage up, or the last
    horizon: int
    max_set_size: int

    def slot(self, step: int, variant: int = 0) -> int:
        stage = min(int(self.stages.searchsorted(self.horizon - step)), len(self.stages) - 1)
        return variant * len(self.stages) + stage

    def at(self, beliefs: Floats, step: int = 0, variant: int = 0) -> Floats:
        """Return `values[episode, arm, action]` for `beliefs[episode, arm, state]`.

        An action that an arm does not have gets `-inf`. No episode reaches a belief that spreads
        over several blocks, and such a belief is valued as if its block were about to be revealed.
        """
        values, _, _ = self._search(self.slot(step, variant), beliefs)
        return values

    def best_vectors(self, beliefs: Floats) -> Ints:
        """Return the best vector `[episode, arm]`, numbered over all blocks, which have one set."""
        _, blocks, vectors = self._search(0, beliefs)
        set_sizes = self.counts[0, :, 0]
        numbered: Ints = (set_sizes.cumsum() - set_sizes)[blocks] + vectors
        return numbered

    def new_buffer(self) -> BeliefBuffer:
        positions = np.arange(self.blocks.max_size, dtype=np.uint32)
        return BeliefBuffer(positions.copy(), np.zeros(len(positions)), positions)

    def _search(self, slot: int, beliefs: Floats) -> tuple[Floats, Ints, Ints]:
        beliefs = np.ascontiguousarray(beliefs, dtype=np.float64)
        values = np.zeros((*beliefs.shape[:2], self.counts.shape[2]))
        blocks = np.zeros(beliefs.shape[:2], np.int64)
        vectors = np.zeros(beliefs.shape[:2], np.int64)

        def look_up(beliefs: Floats, values: Floats, blocks: Ints, vectors: Ints) -> None:
            _look_up(self, slot, self.new_buffer(), beliefs, values, blocks, vectors)

        work = (values.size * (4 + self.max_set_size) + beliefs.size) / 20
        over_rows(look_up, beliefs, values, blocks, vectors, work=work)
        return values, blocks, vectors


class _Part(NamedTuple):
    """The vectors of one type or one bundle."""

    numbers: Floats
    counts: Ints  # [slot, action, block]
    vector_length: int


def tabulate(
    problem: Problem, sets_of: Callable[[int], Sequence[Sequence[Floats]]], stages: ArrayLike = (1,)
) -> VectorTable:
    """Pack `sets_of(type)[slot][action][vector, state]`. Each type is one block."""
    types, parts = problem.arm_types, []
    for slots in map(sets_of, range(len(types))):
        counts = np.array([list(map(len, slot)) for slot in slots])[..., None]
        numbers = np.concatenate([vectors.T.ravel() for slot in slots for vectors in slot])
        parts.append(_Part(numbers, counts, vector_length=slots[0][0].shape[1]))
    block_labels = [np.zeros(arm.n_states, np.int64) for arm in types]
    groups = Groups(np.arange(len(types)), np.ones(len(types)))
    return _joined(problem, groups, block_labels, parts, stages)


def table_of_alpha_vectors(
    problem: Problem,
    groups: Groups,
    graphs: list[Graph],
    vectors_by_slot: Callable[[int], Iterable[AlphaVectors]],
    stages: ArrayLike = (1,),
) -> VectorTable:
    """Pack `vectors_by_slot(bundle)` for each of the graphs' bundles, which run in parallel."""

    def part_of(bundle: int) -> _Part:
        blocks, numbers, counts = graphs[bundle].bundle.blocks, [], []
        for vectors in vectors_by_slot(bundle):
            numbers.append(vectors.columns(blocks)[:-OVERRUN])
            counts.append(np.diff(vectors.set_starts))
        shape = len(counts), -1, len(blocks.arm_of)
        return _Part(np.concatenate(numbers), np.reshape(counts, shape), blocks.max_size)

    parts = parallel_map(part_of, range(len(graphs)), _BUNDLE_WORK * len(graphs))
    block_labels = [labels for graph in graphs for labels in graph.bundle.blocks.labels()]
    return _joined(problem, groups, block_labels, parts, stages)


def _joined(
    problem: Problem,
    groups: Groups,
    block_labels: list[Ints],
    parts: list[_Part],
    stages: ArrayLike,
) -> VectorTable:
    blocks = Blocks.of(block_labels)
    n_slots, max_actions = len(parts[0].counts), max(part.counts.shape[1] for part in parts)
    starts, counts = np.zeros((2, n_slots, len(blocks.arm_of), max_actions), np.int64)
    first_block = first_number = 0
    for part in parts:
        _, n_actions, n_blocks = part.counts.shape
        region = np.s_[:, first_block : first_block + n_blocks, :n_actions]
        n_vectors_before = part.counts.cumsum().reshape(part.counts.shape) - part.counts
        starts[region] = (first_number + part.vector_length * n_vectors_before).swapaxes(1, 2)
        counts[region] = part.counts.swapaxes(1, 2)
        first_block += n_blocks
        first_number += len(part.numbers)
    return VectorTable(
        numbers=np.concatenate([*(part.numbers for part in parts), np.zeros(OVERRUN)]),
        starts=starts,
        counts=counts,
        blocks=blocks,
        group_of=groups.group_of,
        scales=groups.scales,
        type_of=problem.type_of.copy(),
        stages=np.array(stages, np.int64),
        horizon=problem.horizon,
        max_set_size=int(counts.max()),
    )


@bare_kernel
def _look_up(
    table: VectorTable,
    slot: int,
    buffer: BeliefBuffer,
    beliefs: Floats,
    values: Floats,
    block_of: Ints,
    vector_of: Ints,
) -> None:
    """Add to `values`, and note each belief's block and its last action's best vector there."""
    blocks, positions, probabilities = table.blocks, buffer.positions, buffer.probabilities
    for episode in range(len(beliefs)):
        for arm, arm_type in enumerate(table.type_of):
            belief, group = beliefs[episode, arm], table.group_of[arm_type]
            offset = blocks.state_starts[group]
            n_states = blocks.state_starts[group + 1] - offset
            # The blocks that the belief touches are taken in order. Nearly always there is one.
            previous_block = -1
            while True:
                block, last_block = blocks.block_of[offset], blocks.block_of[offset + n_states - 1]
                if block != last_block:
                    block, last_block = last_block + 1, -1
                    for state in range(n_states):
                        if belief[state] != 0:
                            touched = blocks.block_of[blocks.corner_of[offset + state]]
                            block = min(block, touched) if touched > previous_block else block
                            last_block = max(last_block, touched)
                    if last_block < 0:
                        break
                size, first_corner = 0, blocks.corner_starts[block]
                for corner in range(first_corner, blocks.corner_starts[block + 1]):
                    positions[size] = corner - first_corner
                    probabilities[size] = belief[blocks.state_of[corner]]
                    size += probabilities[size] != 0
                for action in range(values.shape[2]):
                    start = table.starts[slot, block, action]
                    count = table.counts[slot, block, action]
                    value, vector = best_vector(
                        table.numbers, positions, probabilities, 0, size, start, count
                    )
                    values[episode, arm, action] += table.scales[arm_type] * value
                    block_of[episode, arm], vector_of[episode, arm] = block, vector
                if block == last_block:
                    break
                previous_block = block


@leaf
def gather_outcome(
    table: VectorTable, offset: int, outcomes: Outcomes, signal: int, buffer: BeliefBuffer
) -> tuple[float, int]:
    """Put the unnormalised belief after a signal in `buffer`, and return its mass and its block.

    `offset` is where the states of the arm's group start in `table.blocks`.
    """
    blocks, first, mass = table.blocks, outcomes.ends[signal], 0.0
    for entry in range(first, outcomes.ends[signal + 1]):
        buffer.positions[entry - first] = blocks.position_of[offset + outcomes.following[entry]]
        buffer.probabilities[entry - first] = outcomes.masses[entry]
        mass += outcomes.masses[entry]
    return mass, blocks.block_of[blocks.corner_of[offset + outcomes.following[first]]]
