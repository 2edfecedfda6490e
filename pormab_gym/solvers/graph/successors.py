"""The beliefs that follow sparse beliefs, after an action and each possible signal."""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel
from ..._jit.threads import check_stop
from ..._util.arrays import Floats, Indices, Ints
from ...model.dynamics import Outcomes, all_outcomes, room_for_outcomes
from ...model.tables import shape_of
from .bundle import Beliefs, Bundle

_MOST_ENTRIES = 2**22  # of the children that one call makes, unless one pair may have more


class Children(NamedTuple):
    counts: Ints  # [pair]
    rewards: Floats  # [pair]
    signals: Indices  # [child]
    chances: Floats  # [child]
    beliefs: Beliefs


def children_of(bundle: Bundle, beliefs: Beliefs, rows: Ints, actions: Ints) -> Children:
    """For each pair of a belief's row and an action. Rewards and chances scale with the belief."""
    room = room_for_outcomes(bundle.tables)
    most, signals = len(room.masses), len(room.ends) - 1
    counts, rewards, done = np.empty(len(rows), np.int64), np.empty(len(rows)), 0
    parts: list[tuple[Indices, Floats, Beliefs]] = []
    while done < len(rows) or not parts:
        check_stop()
        entries = min(most * (len(rows) - done), max(_MOST_ENTRIES, most))
        size = min(signals * (len(rows) - done), entries)
        made = Beliefs(
            np.zeros(size + 1, np.int64), np.empty(entries, np.uint32), np.empty(entries)
        )
        out = Children(
            counts[done:], rewards[done:], np.empty(size, np.uint32), np.empty(size), made
        )
        pairs, size = _fill(bundle, beliefs, rows[done:], actions[done:], room, out)
        entries, done = made.starts[size], done + pairs
        made = Beliefs(made.starts[: size + 1], made.corners[:entries], made.chances[:entries])
        parts.append((out.signals[:size], out.chances[:size], made))
    seen, chances, (first, *others) = zip(*parts, strict=True)
    made = first.followed_by(*others)
    return Children(counts, rewards, np.concatenate(seen), np.concatenate(chances), made)


@bare_kernel
def _fill(
    bundle: Bundle, beliefs: Beliefs, rows: Ints, actions: Ints, room: Outcomes, out: Children
) -> tuple[int, int]:
    """Returns how many pairs there was room for, and how many children they have."""
    blocks, made, child, at = bundle.blocks, out.beliefs, 0, 0
    for pair in range(len(rows)):
        if at + len(room.masses) > len(made.chances):
            return pair, child
        first, last = beliefs.starts[rows[pair]], beliefs.starts[rows[pair] + 1]
        for entry in range(first, last):
            room.states[entry - first] = blocks.state_of[beliefs.corners[entry]]
            room.mass[entry - first] = beliefs.chances[entry]
        arm, before = blocks.arm_of[blocks.block_of[beliefs.corners[first]]], child
        shape, numbers = shape_of(bundle.tables, arm), bundle.tables.numbers
        out.rewards[pair] = all_outcomes(numbers, shape, actions[pair], last - first, room)
        for signal in range(shape.signals):
            total = 0.0
            for entry in range(room.ends[signal], room.ends[signal + 1]):
                total += room.masses[entry]
            for entry in range(room.ends[signal], room.ends[signal + 1]):
                made.corners[at] = blocks.corner_of[blocks.offsets[arm] + room.following[entry]]
                made.chances[at] = room.masses[entry] / total
                at += 1
            if total > 0:
                out.signals[child], out.chances[child], made.starts[child + 1] = signal, total, at
                child += 1
        out.counts[pair] = child - before
    return len(rows), child
