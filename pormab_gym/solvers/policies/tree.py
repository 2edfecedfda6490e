"""How `tree-search` values actions: expectimax from one arm's belief, cut off at a table's values.

An action that is expanded gets the backup::

    Q(b, a) = reward(b, a) + discount * sum over z of  P(z | b, a)
                                        * max over a' of  Q(b[a, z], a') - charge(a'),

and any other keeps the table's `Q`. What is expanded is decided by *effort*, which flows down from
the root. The root's actions share it equally, and each gets at least one unit. Expanding an action
uses one unit, and the beliefs that follow share the rest in proportion to their probabilities. A
belief's actions share its effort by a softmax of the table's values. So likely beliefs and
promising actions are searched deepest, and nothing is random.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel, routine
from ..._jit.threads import check_stop, kernel_slices, over_rows
from ..._util.arrays import Floats, Ints
from ...model.dynamics import Outcomes, all_outcomes, allocate_outcomes
from ...model.problem import Problem
from ...model.tables import ACTIONS, Tables, layout_of
from ..allocation.allocator import costs_by_type
from ..graph.sparse_loops import best_vector
from ..prices import charges_at
from .backups import StepValues
from .vector_table import BeliefBuffer, VectorTable, gather_outcome


class Leaves(NamedTuple):
    """The table's `Q` for the steps after the root's. A search goes no deeper than these."""

    table: VectorTable
    slots: Ints  # [later step]
    prices: Floats  # [later step]

    @classmethod
    def after(cls, values: StepValues, step: int) -> "Leaves":
        slots = np.arange(values.table.slot(step))[::-1].copy()
        return cls(values.table, slots, values.prices[slots])


class _Search(NamedTuple):
    """What is the same for all arms' trees."""

    tables: Tables
    leaf_values: VectorTable
    slots: Ints  # [later step]
    charges: Floats  # [later step, type, action]
    discount: float
    effort: float
    temperature: float


class _Tree(NamedTuple):
    """One thread's tree. A node's belief and values are multiplied by its probability."""

    states: Ints  # [node, entry]: the support of its belief
    masses: Floats  # [node, entry]
    support_sizes: Ints  # [node]
    depths: Ints  # [node]
    parents: Ints  # [node]
    parent_actions: Ints  # [node]
    values: Floats  # [node, action], net of the action's charge everywhere but at the root
    efforts: Floats  # [node, action]

    @classmethod
    def empty(cls, n_nodes: int, max_support: int, n_actions: int) -> "_Tree":
        return cls(
            states=np.empty((n_nodes, max_support), np.int64),
            masses=np.empty((n_nodes, max_support)),
            support_sizes=np.zeros(n_nodes, np.int64),
            depths=np.zeros(n_nodes, np.int64),
            parents=np.zeros(n_nodes, np.int64),
            parent_actions=np.zeros(n_nodes, np.int64),
            values=np.empty((n_nodes, n_actions)),
            efforts=np.empty((n_nodes, n_actions)),
        )


def search(
    problem: Problem,
    leaves: Leaves,
    beliefs: Floats,
    values: Floats,
    effort: int = 1,
    temperature: float = 0.0,
) -> None:
    """Overwrite `values[episode, arm, action]` with the root's `Q`.

    They stay as they are if no step follows, or for a belief that spreads over several blocks,
    which no episode reaches.
    """
    if not len(leaves.slots):
        return
    table, n_actions = leaves.table, values.shape[2]
    max_nodes, max_support = effort + 2, table.blocks.max_size
    setup = _Search(
        tables=problem.tables,
        leaf_values=table,
        slots=leaves.slots,
        charges=charges_at(leaves.prices[:max_nodes], costs_by_type(problem)),
        discount=problem.discount,
        effort=float(effort),
        temperature=max(temperature, 1e-300),
    )
    tree_work = (effort + n_actions) * (100 + table.max_set_size * max_support * n_actions)

    def search_rows(beliefs: Floats, values: Floats) -> None:
        tree = _Tree.empty(max_nodes, max_support, n_actions)
        buffer, outcomes = table.new_buffer(), allocate_outcomes(problem.tables)
        for roots in kernel_slices(values.size // n_actions, tree_work):
            check_stop()
            _search_roots(setup, buffer, outcomes, tree, beliefs, values, roots.start, roots.stop)

    beliefs = np.ascontiguousarray(beliefs, dtype=np.float64)
    over_rows(search_rows, beliefs, values, work=values.size / n_actions * tree_work / 20)


@bare_kernel
def _search_roots(
    setup: _Search,
    buffer: BeliefBuffer,
    outcomes: Outcomes,
    tree: _Tree,
    beliefs: Floats,
    values: Floats,
    start: int,
    stop: int,
) -> None:
    """Search from a range of the pairs (episode, arm), breadth first."""
    for root in range(start, stop):
        episode, arm = divmod(root, len(setup.tables.type_of))
        arm_type = setup.tables.type_of[arm]
        if not _make_root(setup.leaf_values, tree, arm_type, beliefs[episode, arm]):
            continue
        n_actions = setup.tables.layout[arm_type, ACTIONS]
        for action in range(n_actions):
            tree.efforts[0, action] = max(setup.effort / n_actions, 1.0)
        node, n_nodes = 0, 1
        while node < n_nodes:
            for action in range(n_actions):
                if tree.efforts[node, action] >= 1:
                    n_nodes = _expand(
                        setup, buffer, outcomes, tree, arm_type, node, action, n_nodes
                    )
            node += 1
        for node in range(n_nodes - 1, 0, -1):  # Children come after their parents.
            best = -np.inf
            for action in range(n_actions):
                best = max(best, tree.values[node, action])
            tree.values[tree.parents[node], tree.parent_actions[node]] += setup.discount * best
        for action in range(n_actions):
            values[episode, arm, action] = tree.values[0, action]


@routine
def _make_root(table: VectorTable, tree: _Tree, arm_type: int, belief: Floats) -> bool:
    """Copy the belief to node 0, and return whether it lies in one block."""
    blocks, group = table.blocks, table.group_of[arm_type]
    size, last_block = 0, -1
    for state in range(blocks.state_starts[group + 1] - blocks.state_starts[group]):
        if belief[state] > 0:
            block = blocks.block_of[blocks.corner_of[blocks.state_starts[group] + state]]
            if size and block != last_block:
                return False
            tree.states[0, size], tree.masses[0, size] = state, belief[state]
            size += 1
            last_block = block
    tree.support_sizes[0] = size
    return size > 0


@routine
def _expand(
    setup: _Search,
    buffer: BeliefBuffer,
    outcomes: Outcomes,
    tree: _Tree,
    arm_type: int,
    node: int,
    action: int,
    n_nodes: int,
) -> int:
    """Expand an action, and return the new number of nodes.

    Its value gets the reward, and the table's value of each next belief with too little effort.
    The other next beliefs become nodes, and their values are added when the tree is complete.
    """
    tables, table, values, efforts = setup.tables, setup.leaf_values, tree.values, tree.efforts
    shape, n_actions = layout_of(tables, arm_type), tables.layout[arm_type, ACTIONS]
    depth, node_mass = tree.depths[node], 0.0
    for entry in range(tree.support_sizes[node]):
        outcomes.states[entry] = tree.states[node, entry]
        outcomes.mass[entry] = tree.masses[node, entry]
        node_mass += outcomes.mass[entry]
    total = all_outcomes(tables.numbers, shape, action, tree.support_sizes[node], outcomes)
    if node > 0:
        total -= setup.charges[depth - 1, arm_type, action] * node_mass
    offset = table.blocks.state_starts[table.group_of[arm_type]]
    slot, scale = setup.slots[depth], table.scales[arm_type]
    for signal in range(shape.signals):
        first = outcomes.ends[signal]
        size = outcomes.ends[signal + 1] - first
        if size == 0:
            continue
        mass, block = gather_outcome(table, offset, outcomes, signal, buffer)
        child, best = n_nodes, -np.inf
        for next_action in range(n_actions):
            start = table.starts[slot, block, next_action]
            count = table.counts[slot, block, next_action]
            value, _ = best_vector(
                table.numbers, buffer.positions, buffer.probabilities, 0, size, start, count
            )
            charge = setup.charges[depth, arm_type, next_action] * mass
            values[child, next_action] = scale * value - charge
            best = max(best, values[child, next_action])
        child_effort = (efforts[node, action] - 1) * mass / node_mass
        if child_effort < 1 or depth + 1 == len(setup.slots):
            total += setup.discount * best
            continue
        total_weight = 0.0
        for next_action in range(n_actions):
            regret = (best - values[child, next_action]) / mass / scale
            efforts[child, next_action] = np.exp(-regret / setup.temperature)
            total_weight += efforts[child, next_action]
        for next_action in range(n_actions):
            efforts[child, next_action] *= child_effort / total_weight
        for entry in range(size):
            tree.states[child, entry] = outcomes.following[first + entry]
            tree.masses[child, entry] = outcomes.masses[first + entry]
        tree.support_sizes[child], tree.depths[child] = size, depth + 1
        tree.parents[child], tree.parent_actions[child] = node, action
        n_nodes += 1
    values[node, action] = total
    return n_nodes
