"""Searching the tree of beliefs that starts at an arm's own, with a table's values at the leaves.

WorkLimit flows down from the root. Its actions share it equally. Expanding an action uses one unit,
and the beliefs that follow share the rest by their chances; their actions share it by a softmax of
the table's values. So likely beliefs and promising actions are searched deepest. No draw is made.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel, routine
from ..._jit.threads import check_stop, over_rows, runs
from ..._util.arrays import Floats, Ints
from ...model.dynamics import Outcomes, all_outcomes, room_for_outcomes
from ...model.problem import Problem
from ...model.tables import ACTIONS, Tables, cost_of, shape_of
from ..graph.sparse_loops import best_vector
from .backups import StepValues
from .vector_table import Room, VectorTable, gather_outcome


class Leaves(NamedTuple):
    """The values of the steps after the root's. A search goes no deeper than these."""

    table: VectorTable  # by action, whose own cost is not charged
    slots: Ints  # [later step]
    prices: Floats  # [later step]

    @classmethod
    def after(cls, values: StepValues, step: int) -> "Leaves":
        slots = np.arange(values.table.slot(step))[::-1].copy()
        return cls(values.table, slots, values.prices[slots])


class _Tree(NamedTuple):
    """A node's belief and values are times the chance of reaching it."""

    states: Ints  # [node, entry]
    masses: Floats  # [node, entry]
    facts: Ints  # [node]: the four below
    values: Floats  # [node, action]
    efforts: Floats  # [node, action]


_SIZE, _DEPTH, _PARENT, _ACTION = range(4)
_Terms = tuple[float, float, float]  # the discount, the effort and the temperature


def search(
    problem: Problem,
    leaves: Leaves,
    beliefs: Floats,
    values: Floats,
    effort: int = 1,
    temperature: float = 0.0,
) -> None:
    """Replace `values[episode, arm, action]`, in which the action's own cost is not charged.

    They stay if no step follows, or for a belief that spreads over blocks, as no episode's does.
    """
    table, actions = leaves.table, values.shape[2]
    nodes, width = effort + 2, table.blocks.max_size
    work = (effort + actions) * (100 + table.most * width * actions)
    terms = problem.discount, float(effort), max(temperature, 1e-300)

    def run(beliefs: Floats, values: Floats) -> None:
        entries = np.empty((nodes, width), np.int64), np.empty((nodes, width))
        tree = _Tree(*entries, np.zeros((nodes, 4), np.int64), *np.empty((2, nodes, actions)))
        rooms = table.room(), room_for_outcomes(problem.tables), tree
        for part in runs(values.size // actions, work):
            check_stop()
            _search(problem.tables, leaves, terms, *rooms, beliefs, values, part.start, part.stop)

    if len(leaves.slots):
        beliefs = np.ascontiguousarray(beliefs, dtype=np.float64)
        over_rows(run, beliefs, values, work=values.size / actions * work / 20)


@bare_kernel
def _search(
    tables: Tables,
    leaves: Leaves,
    terms: _Terms,
    room: Room,
    out: Outcomes,
    tree: _Tree,
    beliefs: Floats,
    values: Floats,
    first: int,
    last: int,
) -> None:
    for index in range(first, last):
        episode, arm = divmod(index, len(tables.type_of))
        arm_type = tables.type_of[arm]
        if not _plant(leaves.table, tree, arm_type, beliefs[episode, arm]):
            continue
        actions, node, count = tables.layout[arm_type, ACTIONS], 0, 1
        for action in range(actions):
            tree.efforts[0, action] = max(terms[1] / actions, 1.0)
        while node < count:
            for action in range(actions):
                if tree.efforts[node, action] >= 1:
                    pair = arm_type, node, action
                    count = _expand(tables, leaves, terms, room, out, tree, pair, count)
            node += 1
        for node in range(count - 1, 0, -1):
            best = -np.inf
            for action in range(actions):
                best = max(best, tree.values[node, action])
            tree.values[tree.facts[node, _PARENT], tree.facts[node, _ACTION]] += terms[0] * best
        for action in range(actions):
            values[episode, arm, action] = tree.values[0, action]


@routine
def _plant(table: VectorTable, tree: _Tree, arm_type: int, belief: Floats) -> bool:
    """Make the root, if the belief lies in one block."""
    blocks, group, size, block = table.blocks, table.group_of[arm_type], 0, -1
    for state in range(blocks.state_starts[group + 1] - blocks.state_starts[group]):
        if belief[state] > 0:
            own = blocks.block_of[blocks.corner_of[blocks.state_starts[group] + state]]
            if size and own != block:
                return False
            tree.states[0, size], tree.masses[0, size] = state, belief[state]
            size, block = size + 1, own
    tree.facts[0, _SIZE] = size
    return size > 0


@routine
def _expand(
    tables: Tables,
    leaves: Leaves,
    terms: _Terms,
    room: Room,
    out: Outcomes,
    tree: _Tree,
    pair: tuple[int, int, int],
    count: int,
) -> int:
    """Value an action but for the children that become nodes. Returns the new count of those."""
    (arm_type, node, action), table, (discount, _, temperature) = pair, leaves.table, terms
    shape, actions = shape_of(tables, arm_type), tables.layout[arm_type, ACTIONS]
    size, depth, reach = tree.facts[node, _SIZE], tree.facts[node, _DEPTH], 0.0
    for entry in range(size):
        out.states[entry], out.mass[entry] = tree.states[node, entry], tree.masses[node, entry]
        reach += out.mass[entry]
    total = all_outcomes(tables.numbers, shape, action, size, out)
    if node > 0:
        total -= leaves.prices[depth - 1] * cost_of(tables, arm_type, action) * reach
    offset, slot = table.blocks.state_starts[table.group_of[arm_type]], leaves.slots[depth]
    scale, values, efforts = table.scales[arm_type], tree.values, tree.efforts
    for signal in range(shape.signals):
        first, size = out.ends[signal], out.ends[signal + 1] - out.ends[signal]
        if size == 0:
            continue
        (chance, block), best, weights = (
            gather_outcome(table, offset, out, signal, room),
            -np.inf,
            0.0,
        )
        for later in range(actions):
            start, vectors = table.starts[slot, block, later], table.counts[slot, block, later]
            value = best_vector(table.numbers, room.places, room.chances, 0, size, start, vectors)[
                0
            ]
            charge = leaves.prices[depth] * cost_of(tables, arm_type, later) * chance
            values[count, later] = scale * value - charge
            best = max(best, values[count, later])
        effort = (efforts[node, action] - 1) * chance / reach
        if effort < 1 or depth + 1 == len(leaves.slots):
            total += discount * best
            continue
        for later in range(actions):
            behind = (best - values[count, later]) / chance / scale
            efforts[count, later] = np.exp(-behind / temperature)
            weights += efforts[count, later]
        for later in range(actions):
            efforts[count, later] *= effort / weights
        for entry in range(size):
            tree.states[count, entry] = out.following[first + entry]
            tree.masses[count, entry] = out.masses[first + entry]
        facts = tree.facts[count]
        facts[_SIZE], facts[_DEPTH], facts[_PARENT], facts[_ACTION] = size, depth + 1, node, action
        count += 1
    values[node, action] = total
    return count
