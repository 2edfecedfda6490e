"""Value functions of many arm types, packed so that a batch of beliefs is looked up at once."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Ints
from ...compiled import kernel, leaf
from ...model.problem import Problem
from ...model.tables import STATES
from ...threads import each, over_rows
from ..arm.envelope import BLOCK, ROW, VALUE, best_in_block


class VectorTable(NamedTuple):
    """A set of alpha vectors for each slot, arm type and action.

    The slots run over the stages of one variant (such as a price), and then those of the next.
    """

    numbers: Floats
    starts: Ints  # [slot, type, action], into `numbers`
    counts: Ints  # [slot, type, action]; 0 where there is no such action
    states: Ints  # [type]
    members: Ints  # the arms, sorted by type
    firsts: Ints  # [type + 1], into `members`
    stages: Ints  # the steps left, rising; other counts use the next stage up, or the last
    horizon: int

    def slot(self, step: int, variant: int = 0) -> int:
        stage = min(int(self.stages.searchsorted(self.horizon - step)), len(self.stages) - 1)
        return variant * len(self.stages) + stage

    def at(self, beliefs: Floats, step: int = 0, variant: int = 0) -> Floats:
        """`[episode, arm, action]` for `beliefs[episode, arm, state]`; `-inf` for a missing one."""
        return self._search(self.slot(step, variant), beliefs, VALUE)

    def best_rows(self, beliefs: Floats) -> Ints:
        """`[episode, arm]`: which vector of each type's first set is the best."""
        return self._search(0, beliefs, ROW)[..., 0].astype(np.int64)

    def _search(self, slot: int, beliefs: Floats, answer: int) -> Floats:
        beliefs = np.ascontiguousarray(beliefs, dtype=np.float64)
        found = np.empty((*beliefs.shape[:2], self.counts.shape[2]))
        run = functools.partial(_look_up, self, slot, answer)
        over_rows(run, beliefs, found, work=found.size / 2)
        return found


def tabulate(
    problem: Problem,
    sets_of: Callable[[int], Sequence[Sequence[Floats]]],
    stages: ArrayLike = (1,),
    work: float = 0.0,
) -> VectorTable:
    """From `sets_of(type)[slot][action]`, each a `[vector, state]`. `work` is as for `each`."""

    def joined(arm_type: int) -> tuple[Floats, Ints]:
        slots = sets_of(arm_type)
        vectors = np.concatenate([vectors for slot in slots for vectors in slot])
        return vectors.ravel(), np.array([list(map(len, slot)) for slot in slots])

    numbers, by_type = zip(*each(joined, range(len(problem.arm_types)), work), strict=True)
    states = problem.tables.layout[:, STATES].copy()
    counts = np.zeros((len(by_type), *np.max([own.shape for own in by_type], axis=0)), np.int64)
    for row, own in zip(counts, by_type, strict=True):
        row[:, : own.shape[1]] = own
    sizes = counts * states[:, None, None]
    starts = np.cumsum(sizes).reshape(sizes.shape) - sizes
    return VectorTable(
        np.concatenate(numbers),
        starts.swapaxes(0, 1).copy(),
        counts.swapaxes(0, 1).copy(),
        states,
        np.argsort(problem.type_of, kind="stable"),
        np.concatenate([[0], np.cumsum(np.bincount(problem.type_of))]),
        np.array(stages, np.int64),
        problem.horizon,
    )


@kernel
def vector_set(table: VectorTable, slot: int, arm_type: int, action: int) -> Floats:
    start, count = table.starts[slot, arm_type, action], table.counts[slot, arm_type, action]
    states = table.states[arm_type]
    return table.numbers[start : start + count * states].reshape((count, states))


@leaf
def next_block(table: VectorTable, arm_type: int, episodes: int, done: int, pairs: Ints) -> int:
    """List in `pairs[2, BLOCK]` the type's next (episode, arm) pairs, and return how many."""
    first, size = table.firsts[arm_type], table.firsts[arm_type + 1] - table.firsts[arm_type]
    count = min(BLOCK, episodes * size - done)
    episode, member = divmod(done, size)
    for column in range(count):
        pairs[0, column], pairs[1, column] = episode, table.members[first + member]
        member += 1
        if member == size:
            episode, member = episode + 1, 0
    return int(count)


@kernel
def _look_up(table: VectorTable, slot: int, answer: int, beliefs: Floats, values: Floats) -> None:
    block, work = np.empty((beliefs.shape[2], BLOCK)), np.empty((3, BLOCK))
    pairs = np.empty((2, BLOCK), np.int64)
    for arm_type in range(len(table.states)):
        arms = table.firsts[arm_type + 1] - table.firsts[arm_type]
        for done in range(0, len(beliefs) * arms, BLOCK):
            count = next_block(table, arm_type, len(beliefs), done, pairs)
            for column in range(count):
                episode, arm = np.uint64(pairs[0, column]), np.uint64(pairs[1, column])
                for state in range(table.states[arm_type]):
                    block[state, column] = beliefs[episode, arm, state]
            for action in range(values.shape[2]):
                best_in_block(vector_set(table, slot, arm_type, action), block, count, work)
                for column in range(count):
                    episode, arm = np.uint64(pairs[0, column]), np.uint64(pairs[1, column])
                    values[episode, arm, action] = work[answer, column]
