"""Value functions of many arm types, packed so that a batch of beliefs is looked up at once."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._jit.decorators import bare_kernel, leaf
from ..._jit.threads import each, over_rows
from ..._util.arrays import Floats, Indices, Ints
from ...model.dynamics import Outcomes
from ...model.problem import Problem
from ..graph.alpha_vectors import AlphaVectors
from ..graph.belief_graph import Graph
from ..graph.bundle import Blocks
from ..graph.groups import Groups
from ..graph.sparse_loops import OVERRUN, best_vector

_BUNDLE_WORK = 1e5  # planning takes at least about so many arm steps for one


class Room(NamedTuple):
    """For one thread's look-ups."""

    places: Indices
    chances: Floats
    every: Indices  # 0, 1, 2, ...


class VectorTable(NamedTuple):
    """A set of alpha vectors for each slot, block and action, as the columns of a matrix.

    The slots run over the stages of one variant (such as a price), and then those of the next.
    """

    numbers: Floats
    starts: Ints  # [slot, block, action], into `numbers`
    counts: Ints  # [slot, block, action]; 0 where there is no such action
    blocks: Blocks  # of all groups
    group_of: Ints  # [type]
    scales: Floats  # [type]: the factor on its group's values
    type_of: Ints  # [arm]
    stages: Ints  # the steps left, rising; other counts use the next stage up, or the last
    horizon: int
    most: int  # vectors in a set

    def slot(self, step: int, variant: int = 0) -> int:
        stage = min(int(self.stages.searchsorted(self.horizon - step)), len(self.stages) - 1)
        return variant * len(self.stages) + stage

    def at(self, beliefs: Floats, step: int = 0, variant: int = 0) -> Floats:
        """`[episode, arm, action]` for `beliefs[episode, arm, state]`; `-inf` for a missing one.

        A belief that spreads over blocks, as none can that an episode reaches, is valued as if the
        block were about to be told.
        """
        return self._search(self.slot(step, variant), beliefs)[0]

    def best_rows(self, beliefs: Floats) -> Ints:
        """`[episode, arm]`: the best vector, counted over all blocks, if each has one set."""
        rows, counts = self._search(0, beliefs)[1], self.counts[0, :, 0]
        found: Ints = (counts.cumsum() - counts)[rows[..., 0]] + rows[..., 1]
        return found

    def room(self) -> Room:
        every = np.arange(self.blocks.max_size, dtype=np.uint32)
        return Room(every.copy(), np.zeros(len(every)), every)

    def _search(self, slot: int, beliefs: Floats) -> tuple[Floats, Ints]:
        beliefs = np.ascontiguousarray(beliefs, dtype=np.float64)
        values = np.zeros((*beliefs.shape[:2], self.counts.shape[2]))
        rows = np.zeros((*beliefs.shape[:2], 2), np.int64)
        work = (values.size * (4 + self.most) + beliefs.size) / 20
        over_rows(
            lambda *own: _look_up(self, slot, self.room(), *own), beliefs, values, rows, work=work
        )
        return values, rows


def tabulate(
    problem: Problem, sets_of: Callable[[int], Sequence[Sequence[Floats]]], stages: ArrayLike = (1,)
) -> VectorTable:
    """From `sets_of(type)[slot][action]`, each a `[vector, state]`. Each type is one block."""
    types, parts = problem.arm_types, []
    for slots in map(sets_of, range(len(types))):
        counts = np.array([list(map(len, slot)) for slot in slots])[..., None]
        numbers = np.concatenate([vectors.T.ravel() for slot in slots for vectors in slot])
        parts.append((numbers, counts, slots[0][0].shape[1]))
    labels = [np.zeros(arm.n_states, np.int64) for arm in types]
    groups = Groups(np.arange(len(types)), np.ones(len(types)))
    return _joined(problem, groups, labels, parts, stages)


def table_of_plans(
    problem: Problem,
    groups: Groups,
    graphs: list[Graph],
    slots_of: Callable[[int], Iterable[AlphaVectors]],
    stages: ArrayLike = (1,),
) -> VectorTable:
    """From each bundle's plans for each slot."""

    def part(index: int) -> tuple[Floats, Ints, int]:
        blocks = graphs[index].bundle.blocks
        found = (
            (plans.columns(blocks)[:-OVERRUN], np.diff(plans.set_starts))
            for plans in slots_of(index)
        )
        numbers, counts = zip(*found, strict=True)
        shape = len(counts), -1, len(blocks.arm_of)
        return np.concatenate(numbers), np.reshape(counts, shape), blocks.max_size

    parts = each(part, range(len(graphs)), _BUNDLE_WORK * len(graphs))
    labels = [own for graph in graphs for own in graph.bundle.blocks.labels()]
    return _joined(problem, groups, labels, parts, stages)


def _joined(
    problem: Problem,
    groups: Groups,
    labels: list[Ints],
    parts: list[tuple[Floats, Ints, int]],
    stages: ArrayLike,
) -> VectorTable:
    """Each part has its numbers, `counts[slot, action, block]`, and the numbers of a vector."""
    blocks, width = Blocks.of(labels), max(own.shape[1] for _, own, _ in parts)
    starts, counts = np.zeros((2, len(parts[0][1]), len(blocks.arm_of), width), np.int64)
    first = size = 0
    for numbers, own, length in parts:
        at = slice(None), slice(first, first + own.shape[2]), slice(own.shape[1])
        before = own.cumsum().reshape(own.shape) - own
        starts[at], counts[at] = (size + length * before).swapaxes(1, 2), own.swapaxes(1, 2)
        first, size = first + own.shape[2], size + len(numbers)
    numbers = np.concatenate([*(part[0] for part in parts), np.zeros(OVERRUN)])
    stages = np.array(stages, np.int64)
    types = groups.group_of, groups.scales, problem.type_of.copy()
    return VectorTable(
        numbers, starts, counts, blocks, *types, stages, problem.horizon, int(counts.max())
    )


@bare_kernel
def _look_up(
    table: VectorTable, slot: int, room: Room, beliefs: Floats, values: Floats, rows: Ints
) -> None:
    """`rows` gets each belief's block, and the last action's best vector there."""
    blocks = table.blocks
    for episode in range(len(beliefs)):
        for arm, arm_type in enumerate(table.type_of):
            belief, offset = beliefs[episode, arm], blocks.state_starts[table.group_of[arm_type]]
            states, done = blocks.state_starts[table.group_of[arm_type] + 1] - offset, -1
            # Its blocks are taken in their order. Nearly always there is one.
            while True:
                block, last = blocks.block_of[offset], blocks.block_of[offset + states - 1]
                if block != last:
                    block, last = last + 1, -1
                    for state in range(states):
                        if belief[state] != 0:
                            own = blocks.block_of[blocks.corner_of[offset + state]]
                            block, last = min(block, own) if own > done else block, max(last, own)
                    if last < 0:
                        break
                size, first, done = 0, blocks.corner_starts[block], block
                for corner in range(first, blocks.corner_starts[block + 1]):
                    room.places[size] = corner - first
                    room.chances[size] = belief[blocks.state_of[corner]]
                    size += room.chances[size] != 0
                for action in range(values.shape[2]):
                    start = table.starts[slot, block, action]
                    count = table.counts[slot, block, action]
                    value, row = best_vector(
                        table.numbers, room.places, room.chances, 0, size, start, count
                    )
                    values[episode, arm, action] += table.scales[arm_type] * value
                    rows[episode, arm, 0], rows[episode, arm, 1] = block, row
                if block == last:
                    break


@leaf
def gather_outcome(
    table: VectorTable, offset: int, out: Outcomes, signal: int, room: Room
) -> tuple[float, int]:
    """Put a signal's outcome in `room`, and return its chance and its block."""
    blocks, first, chance = table.blocks, out.ends[signal], 0.0
    for entry in range(first, out.ends[signal + 1]):
        room.places[entry - first] = blocks.position_of[offset + out.following[entry]]
        room.chances[entry - first] = out.masses[entry]
        chance += out.masses[entry]
    return chance, blocks.block_of[blocks.corner_of[offset + out.following[first]]]
