"""Plans, and the point-based backup that makes them (Pineau, Gordon and Thrun 2003).

A *plan* is a real policy, with its exact value in each state of a block (an alpha vector). A backup
at a node, here called a *point*, puts one more step in front of existing plans, so every plan is
real, and bounds the arm's value from below. Keeping its discounted spend beside its value makes a
plan usable at any price.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._jit.decorators import routine
from ..._jit.threads import check_stop, over_rows, runs
from ..._util.arrays import Floats, Indices, Ints
from ...model.dynamics import expect_next
from ...model.tables import SIGNALS, STATES, Tables, shape_of
from .belief_graph import Graph, Mdp
from .bundle import Beliefs, Blocks
from .envelope import best_at, best_at_each, lay_out
from .sparse_loops import OVERRUN


class Plans(NamedTuple):
    firsts: Ints  # [block + 1], or [action * blocks + block + 1] if they are kept by first action
    values: Floats  # [plan, place], net of the price
    spends: Floats  # [plan, place]; without rows if spends are not tracked
    actions: Ints  # [plan]: its first
    points: Ints  # [plan]: the node at which it was made

    def columns(self, blocks: Blocks) -> Floats:
        """The values as `best_vector` reads them."""
        out = np.zeros(self.values.size + OVERRUN)
        lay_out(self.values, self.firsts, blocks.firsts, out)
        return out

    def best(self, blocks: Blocks, beliefs: Beliefs, rows: Ints) -> tuple[Floats, Ints, float]:
        """At these beliefs, the best value and its plan; and the operations taken."""
        values, chosen, work = self.best_by_action(blocks, beliefs, rows)
        return values.ravel(), chosen.ravel(), work

    def best_by_action(
        self, blocks: Blocks, beliefs: Beliefs, rows: Ints
    ) -> tuple[Floats, Ints, float]:
        shape = len(rows), (len(self.firsts) - 1) // len(blocks.arm_of)
        values, chosen = np.empty(shape), np.empty(shape, np.int64)
        most, width = int(np.diff(self.firsts).max()), self.values.shape[1]
        search = functools.partial(
            best_at_each, blocks, self.columns(blocks), self.firsts, width, beliefs
        )
        each, work = 20 + most * (1 + len(beliefs.chances) / len(beliefs.starts) / 10), 0.0
        for run in runs(len(rows), each):
            check_stop()
            parts = over_rows(
                search,
                *(rows[run], values[run], chosen[run]),
                work=each * (run.stop - run.start) / 100,
            )
            work += sum(parts)
        return values, chosen, work


def points_by_block(graph: Graph, points: Ints) -> tuple[Ints, Ints]:
    """These nodes and the centres, sorted by block, and where each block's start."""
    points = np.union1d(points, graph.centres)
    own = graph.blocks_at(points)
    return points[np.argsort(own, kind="stable")], np.append(0, np.bincount(own).cumsum())


class Desk(NamedTuple):
    """What backups read of a graph, and their room to work in."""

    tables: Tables
    blocks: Blocks
    beliefs: Beliefs
    mdp: Mdp
    nodes: Ints
    signals: Indices
    centres: Ints
    future: Floats  # [target]: the best plan's value
    choices: Ints  # [target]: that plan
    searched: Ints  # [target]: the search that found it
    rows: Ints  # [signal]
    scratch: Floats  # [3, state]

    @classmethod
    def of(cls, graph: Graph) -> "Desk":
        tables, blocks, *_ = graph.bundle
        targets, layout = len(graph.node_of), tables.layout
        found = np.zeros(targets), np.zeros(targets, np.int64), np.full(targets, -1)
        rows, scratch = np.zeros(layout[:, SIGNALS].max(), np.int64), (3, layout[:, STATES].max())
        read = tables, blocks, graph.beliefs, graph.mdp, graph.nodes, graph.signals, graph.centres
        return cls(*read, *found, rows, np.zeros(scratch))


def backup_work(graph: Graph) -> float:
    """About the operations that `add_step` takes."""
    mdp, corners = graph.mdp, len(graph.bundle.blocks.block_of)
    entries = graph.beliefs.sizes[mdp.successors[: mdp.edges[corners * mdp.costs.shape[1]]]].sum()
    return 60 + float(6 * corners + 1.5 * entries / mdp.costs.shape[1]) / len(graph.centres)


@routine
def choose(desk: Desk, columns: Floats, firsts: Ints, width: int, node: int, search: int) -> float:
    """Give each of a node's targets the best plan, once in each `search`. Returns the work."""
    mdp, actions, work = desk.mdp, desk.mdp.costs.shape[1], 0.0
    for edge in range(mdp.edges[node * actions], mdp.edges[(node + 1) * actions]):
        target, work = int(mdp.successors[edge]), work + 3
        if desk.searched[target] != search:
            found = best_at(desk.blocks, columns, firsts, width, desk.beliefs, target)
            desk.future[target], desk.choices[target] = found[0], found[1]
            desk.searched[target], work = search, work + found[2]
    return work


@routine
def add_step(
    desk: Desk,
    block: int,
    node: int,
    action: int,
    factors: tuple[float, float, float],
    vectors: Floats,
    out: Floats,
) -> None:
    """Add to `out` the vector of an action, followed by the `vectors` that its targets chose.

    `factors` are those of the reward, the cost and the future.
    """
    mdp, blocks, actions = desk.mdp, desk.blocks, desk.mdp.costs.shape[1]
    for source in (desk.centres[block], node):
        for edge in range(
            mdp.edges[source * actions + action], mdp.edges[source * actions + action + 1]
        ):
            desk.rows[desk.signals[edge]] = desk.choices[mdp.successors[edge]]
    arm, numbers = blocks.arm_of[block], desk.tables.numbers
    shape, future = shape_of(desk.tables, arm), desk.scratch[0]
    states = blocks.state_of[blocks.firsts[block] : blocks.firsts[block + 1]]
    places = blocks.place_of[blocks.offsets[arm] :]
    expect_next(numbers, shape, action, states, places, vectors, desk.rows, future, desk.scratch[1])
    rewards, cost = shape.rewards + action * shape.states, factors[1] * mdp.costs[node, action]
    for place in range(len(states)):
        reward = numbers[np.uint64(rewards + states[place])]
        out[place] += factors[0] * reward + cost + factors[2] * future[place]
