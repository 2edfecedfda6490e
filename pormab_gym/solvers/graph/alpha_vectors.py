"""Alpha vectors, and the point-based backup that makes them (Pineau, Gordon and Thrun 2003).

An alpha vector holds the exact value of one real policy in each state of a block. A backup at a
belief `b`, which is called a *point*, puts an action in front of existing policies::

    alpha(s) = reward(s, a) - charge(a)
               + discount * sum over s', z of  P(s', z | s, a) * alpha_z(s'),

where `alpha_z` is the best existing vector at the belief that follows `b`, `a` and `z`. The result
is again a real policy's value, whichever points are chosen, so it bounds the arm's value from
below.

A vector can carry a second one beside it: the same policy's expected discounted action counts,
added up with given `count_weights[arm, action]`. A vector for each action would cost too much.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._jit.decorators import routine
from ..._jit.threads import check_stop, kernel_slices, over_rows
from ..._util.arrays import Floats, Indices, Ints
from ...model.dynamics import expected_next_values
from ...model.tables import SIGNALS, STATES, Tables, layout_of
from .belief_graph import Graph, Mdp
from .bundle import Beliefs, Blocks
from .envelope import best_at, best_at_each, transpose_sets
from .sparse_loops import OVERRUN


class BestVectors(NamedTuple):
    values: Floats
    vectors: Ints  # the rows that give those values
    work: float  # the operations that the search took


class AlphaVectors(NamedTuple):
    """A set of vectors for each block, or for each first action and block."""

    set_starts: Ints  # [block + 1], or [action * n_blocks + block + 1]
    values: Floats  # [vector, position], net of the charges
    weighted_counts: Floats  # [vector, position]; it has no rows if the counts are not tracked
    actions: Ints  # [vector]: the policy's first action
    points: Ints  # [vector]: the node at which it was made

    def columns(self, blocks: Blocks) -> Floats:
        """Return the values in the layout that `best_vector` reads."""
        columns = np.zeros(self.values.size + OVERRUN)
        transpose_sets(self.values, self.set_starts, blocks.corner_starts, columns)
        return columns

    def best(self, blocks: Blocks, beliefs: Beliefs, rows: Ints) -> BestVectors:
        """Find the best vector at each of these beliefs. The results are `[row]`."""
        values, vectors, work = self.best_by_action(blocks, beliefs, rows)
        return BestVectors(values.ravel(), vectors.ravel(), work)

    def best_by_action(self, blocks: Blocks, beliefs: Beliefs, rows: Ints) -> BestVectors:
        """Do the same for sets that are kept by first action. The results are `[row, action]`."""
        shape = len(rows), (len(self.set_starts) - 1) // len(blocks.arm_of)
        values, vectors = np.empty(shape), np.empty(shape, np.int64)
        length = self.values.shape[1]
        search = functools.partial(
            best_at_each, blocks, self.columns(blocks), self.set_starts, length, beliefs
        )
        mean_support = len(beliefs.probabilities) / len(beliefs.starts)
        row_work = 20 + int(np.diff(self.set_starts).max()) * (1 + mean_support / 10)
        work = 0.0
        for run in kernel_slices(len(rows), row_work):
            check_stop()
            size = row_work * (run.stop - run.start) / 100
            work += sum(over_rows(search, rows[run], values[run], vectors[run], work=size))
        return BestVectors(values, vectors, work)


def points_by_block(graph: Graph, points: Ints) -> tuple[Ints, Ints]:
    """Return these nodes and the centres, sorted by block, and where each block's start."""
    points = np.union1d(points, graph.centres)
    blocks = graph.blocks_at(points)
    return points[np.argsort(blocks, kind="stable")], np.append(0, np.bincount(blocks).cumsum())


class Workspace(NamedTuple):
    """What compiled backups read of a graph, and the arrays in which they work."""

    tables: Tables
    blocks: Blocks
    beliefs: Beliefs
    mdp: Mdp
    nodes: Ints
    edge_signals: Indices
    centres: Ints
    next_values: Floats  # [target]: the best vector's value
    next_vectors: Ints  # [target]: that vector
    searched_at: Ints  # [target]: the number of the search that found it
    vector_of_signal: Ints  # [signal]
    expected: Floats  # [state]
    scratch: Floats  # [state]

    @classmethod
    def of(cls, graph: Graph) -> "Workspace":
        tables, n_targets = graph.bundle.tables, len(graph.node_of)
        n_states, n_signals = tables.layout[:, STATES].max(), tables.layout[:, SIGNALS].max()
        return cls(
            tables=tables,
            blocks=graph.bundle.blocks,
            beliefs=graph.beliefs,
            mdp=graph.mdp,
            nodes=graph.nodes,
            edge_signals=graph.edge_signals,
            centres=graph.centres,
            next_values=np.zeros(n_targets),
            next_vectors=np.zeros(n_targets, np.int64),
            searched_at=np.full(n_targets, -1),
            vector_of_signal=np.zeros(n_signals, np.int64),
            expected=np.zeros(n_states),
            scratch=np.zeros(n_states),
        )


def backup_work(graph: Graph) -> float:
    """Estimate the operations that `add_backup` takes."""
    mdp, n_corners = graph.mdp, graph.bundle.blocks.n_corners
    after_corners = mdp.edge_targets[: mdp.edge_starts[n_corners * mdp.n_actions]]
    n_entries = graph.beliefs.support_sizes[after_corners].sum()
    return 60 + float(6 * n_corners + 1.5 * n_entries / mdp.n_actions) / len(graph.centres)


@routine
def choose_next_vectors(
    space: Workspace, columns: Floats, set_starts: Ints, length: int, node: int, search: int
) -> float:
    """Find the best vector at each of a node's targets, and return the operations taken.

    A target that was already looked up under the same `search` number is skipped.
    """
    mdp, n_actions = space.mdp, space.mdp.rewards.shape[1]
    total_work = 0.0
    for edge in range(mdp.edge_starts[node * n_actions], mdp.edge_starts[(node + 1) * n_actions]):
        target = int(mdp.edge_targets[edge])
        total_work += 3
        if space.searched_at[target] != search:
            value, vector, work = best_at(
                space.blocks, columns, set_starts, length, space.beliefs, target
            )
            space.next_values[target], space.next_vectors[target] = value, vector
            space.searched_at[target] = search
            total_work += work
    return total_work


@routine
def add_backup(
    space: Workspace,
    block: int,
    node: int,
    action: int,
    reward_factor: float,
    constant: float,
    future_factor: float,
    vectors: Floats,
    out: Floats,
) -> None:
    """Add `reward_factor * reward + constant + future_factor * expected next vector` to `out`.

    After each signal, the next vector is the row of `vectors` that the node's target chose.
    """
    mdp, blocks, n_actions = space.mdp, space.blocks, space.mdp.rewards.shape[1]
    for source in (space.centres[block], node):  # The centre covers what the node rules out.
        pair = source * n_actions + action
        for edge in range(mdp.edge_starts[pair], mdp.edge_starts[pair + 1]):
            vector = space.next_vectors[mdp.edge_targets[edge]]
            space.vector_of_signal[space.edge_signals[edge]] = vector
    arm, numbers = blocks.arm_of[block], space.tables.numbers
    shape, expected = layout_of(space.tables, arm), space.expected
    states = blocks.state_of[blocks.corner_starts[block] : blocks.corner_starts[block + 1]]
    positions = blocks.position_of[blocks.state_starts[arm] :]
    rows = space.vector_of_signal
    expected_next_values(
        numbers, shape, action, states, positions, vectors, rows, expected, space.scratch
    )
    first_reward = shape.rewards + action * shape.states
    for position in range(len(states)):
        reward = numbers[np.uint64(first_reward + states[position])]
        out[position] += reward_factor * reward + constant + future_factor * expected[position]
