"""Value functions of many arm types, packed so that a batch of beliefs is looked up at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...compiled import kernel, leaf
from ...model.problem import Problem
from ...model.tables import STATES
from ...threads import over_ranges
from ..arm.envelope import BLOCK, best_in_block


class Sets(NamedTuple):
    """One arm type's sets of vectors, one after another."""

    vectors: Floats  # [vector, state]
    counts: Ints  # [slot, action]


class VectorTable(NamedTuple):
    """For each slot (a price, a time or both), arm type and action, a set of alpha vectors."""

    numbers: Floats
    starts: Ints  # [slot, kind, action], into `numbers`
    counts: Ints  # [slot, kind, action]; 0 where there is no such action
    states: Ints  # [kind]
    members: Ints  # the arms, sorted by kind
    firsts: Ints  # [kind + 1], into `members`


def pack_sets(problem: Problem, by_type: Sequence[Sets]) -> VectorTable:
    slots, actions = np.max([sets.counts.shape for sets in by_type], axis=0)
    starts, counts = np.zeros((2, slots, len(by_type), actions), dtype=np.int64)
    offset = 0
    for kind, sets in enumerate(by_type):
        sizes = sets.counts * sets.vectors.shape[1]
        width = sizes.shape[1]
        starts[:, kind, :width] = offset + np.cumsum(sizes).reshape(sizes.shape) - sizes
        counts[:, kind, :width] = sets.counts
        offset += sets.vectors.size
    return VectorTable(
        np.concatenate([sets.vectors.ravel() for sets in by_type]),
        starts,
        counts,
        problem.tables.layout[:, STATES].copy(),
        np.argsort(problem.type_of, kind="stable"),
        np.concatenate([[0], np.cumsum(np.bincount(problem.type_of))]),
    )


def single_vectors(problem: Problem, by_type: Sequence[Floats]) -> VectorTable:
    """A table of linear functions, from each type's `[slot, action, state]`."""
    return pack_sets(
        problem, [Sets(v.reshape(-1, v.shape[2]), np.ones(v.shape[:2], np.int64)) for v in by_type]
    )


def look_up(table: VectorTable, slot: int, beliefs: Floats) -> Floats:
    """`[episode, arm, action]` for `beliefs[episode, arm, state]`; `-inf` for a missing action."""
    return _search(table, slot, beliefs, 0)


def best_rows(table: VectorTable, beliefs: Floats) -> Ints:
    """`[episode, arm]`: which vector of each type's first set is the best."""
    return _search(table, 0, beliefs, 1)[..., 0].astype(np.int64)


def _search(table: VectorTable, slot: int, beliefs: Floats, answer: int) -> Floats:
    """`answer` picks a row of `best_in_block`'s output."""
    beliefs = np.ascontiguousarray(beliefs, dtype=np.float64)
    found = np.empty((*beliefs.shape[:2], table.counts.shape[2]))
    over_ranges(
        lambda first, last: _look_up(table, slot, beliefs[first:last], answer, found[first:last]),
        len(beliefs),
        found.size / 2,
    )
    return found


@kernel
def vector_set(table: VectorTable, slot: int, kind: int, action: int) -> Floats:
    start, count = table.starts[slot, kind, action], table.counts[slot, kind, action]
    states = table.states[kind]
    return table.numbers[start : start + count * states].reshape((count, states))


@leaf
def next_block(table: VectorTable, kind: int, episodes: int, done: int, pairs: Ints) -> int:
    """List in `pairs[2, BLOCK]` the kind's next (episode, arm) pairs, and return how many."""
    first, size = table.firsts[kind], table.firsts[kind + 1] - table.firsts[kind]
    count = min(BLOCK, episodes * size - done)
    episode, member = divmod(done, size)
    for column in range(count):
        pairs[0, column], pairs[1, column] = episode, table.members[first + member]
        member += 1
        if member == size:
            episode, member = episode + 1, 0
    return int(count)


@kernel
def _look_up(table: VectorTable, slot: int, beliefs: Floats, answer: int, values: Floats) -> None:
    block, work = np.empty((beliefs.shape[2], BLOCK)), np.empty((3, BLOCK))
    pairs = np.empty((2, BLOCK), np.int64)
    for kind in range(len(table.states)):
        for done in range(0, len(beliefs) * (table.firsts[kind + 1] - table.firsts[kind]), BLOCK):
            count = next_block(table, kind, len(beliefs), done, pairs)
            for column in range(count):
                episode, arm = np.uint64(pairs[0, column]), np.uint64(pairs[1, column])
                for state in range(table.states[kind]):
                    block[state, column] = beliefs[episode, arm, state]
            for action in range(values.shape[2]):
                best_in_block(vector_set(table, slot, kind, action), block, count, work)
                for column in range(count):
                    episode, arm = np.uint64(pairs[0, column]), np.uint64(pairs[1, column])
                    values[episode, arm, action] = work[answer, column]
