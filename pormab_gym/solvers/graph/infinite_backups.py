"""Point-based value iteration for an infinite horizon, with one alpha vector at each point.

A backup replaces a point's vector only if it is no worse there. As in modified policy iteration,
most sweeps keep each point's action and next vectors, because searching for those is the dear part.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel
from ..._jit.threads import CALL_WORK, check_stop
from ..._util.arrays import Floats, Ints
from ..settings import SETTINGS
from .alpha_vectors import AlphaVectors, Workspace, add_backup, backup_work, points_by_block
from .belief_graph import Graph
from .envelope import dot
from .upper_bound import fill_q_values, new_q_values

_PYTHON_WORK = 1e5  # The Python around one search takes about this many operations.


class _Sweep(NamedTuple):
    """What stays the same from one search to the next."""

    order: Ints  # of the vectors
    blocks: Ints  # [vector]
    actions: Ints  # [vector]
    charges: Floats  # [arm, action]
    count_weights: Floats  # [arm, action]
    discount: float
    tolerance: float


def best_for_points(graph: Graph, known: AlphaVectors, points: Ints) -> tuple[AlphaVectors, float]:
    """Return the best of the known vectors for each point, and the operations taken."""
    points, set_starts = points_by_block(graph, points)
    _, rows, work = known.best(graph.bundle.blocks, graph.beliefs, graph.nodes[points])
    counts = known.weighted_counts[rows] if len(known.weighted_counts) else known.weighted_counts
    return AlphaVectors(set_starts, known.values[rows], counts, known.actions[rows], points), work


def pruned(graph: Graph, alphas: AlphaVectors) -> tuple[AlphaVectors, Ints, float]:
    """Return the vectors that are the best at some point, their rows, and the operations taken."""
    _, rows, work = alphas.best(graph.bundle.blocks, graph.beliefs, graph.nodes[alphas.points])
    rows = np.unique(rows)
    useful = AlphaVectors(
        set_starts=np.searchsorted(rows, alphas.set_starts),
        values=alphas.values[rows],
        weighted_counts=alphas.weighted_counts[:0],
        actions=alphas.actions[rows],
        points=alphas.points[rows],
    )
    return useful, rows, work


def improve(
    graph: Graph,
    alphas: AlphaVectors,
    charges: Floats,
    discount: float,
    tolerance: float,
    max_work: float,
    count_weights: Floats | None = None,
) -> float:
    """Back the vectors up in place, until a search gains at most `tolerance` at every point.

    `charges` and `count_weights` are `[arm, action]`. Returns the operations taken.
    """
    space, mdp, q_values = Workspace.of(graph), graph.mdp, new_q_values(graph.mdp)
    targets = np.unique(graph.targets_of(alphas.points))
    order = np.argsort(-alphas.points)  # Later nodes mostly lie deeper, so they go first.
    blocks = graph.blocks_at(alphas.points)
    weights = np.zeros_like(charges) if count_weights is None else count_weights
    sweep_work = len(order) * backup_work(graph) * (2 if len(alphas.weighted_counts) else 1)
    min_sweeps = SETTINGS.min_sweeps_a_search + int(SETTINGS.sweeps_a_step / (1 - discount))
    work = 0.0
    while True:
        useful, rows, pruning_work = pruned(graph, alphas)
        best = useful.best(graph.bundle.blocks, graph.beliefs, targets)
        space.next_values[targets], space.next_vectors[targets] = best.values, rows[best.vectors]
        fill_q_values(mdp, space.next_values, charges, discount, q_values)
        actions = q_values[alphas.points, : mdp.n_actions].argmax(axis=1)
        search_work = pruning_work + best.work + len(mdp.edge_targets) + _PYTHON_WORK
        work += search_work

        sweep = _Sweep(order, blocks, actions, charges, weights, discount, tolerance)
        sweeps_left = max(int(search_work / sweep_work), min_sweeps)
        sweeps_left = int(min(sweeps_left, 1 + max_work / sweep_work))
        gains = []
        while sweeps_left > 0:
            check_stop()
            allowed = min(sweeps_left, 1 + int(CALL_WORK / sweep_work))
            gain, n_sweeps = _sweep(space, alphas, sweep, allowed, np.empty_like(space.scratch))
            gains.append(gain)
            work += n_sweeps * sweep_work
            sweeps_left = sweeps_left - allowed if n_sweeps == allowed else 0
        if gains[0] <= tolerance or work >= max_work:
            return work


@bare_kernel
def _sweep(
    space: Workspace, alphas: AlphaVectors, sweep: _Sweep, max_sweeps: int, backup: Floats
) -> tuple[float, int]:
    """Return the first sweep's greatest gain, and the number of sweeps made."""
    first_gain, discount = 0.0, sweep.discount
    for index in range(max_sweeps):
        greatest_gain = 0.0
        for vector in sweep.order:
            node, block, action = alphas.points[vector], sweep.blocks[vector], sweep.actions[vector]
            arm, target = space.blocks.arm_of[block], space.nodes[node]
            first_corner = space.blocks.corner_starts[block]
            size = space.blocks.corner_starts[block + 1] - first_corner
            for position in range(size):
                backup[position] = 0.0
            charge = sweep.charges[arm, action]
            add_backup(space, block, node, action, 1.0, -charge, discount, alphas.values, backup)
            gain = dot(backup, first_corner, space.beliefs, target)
            gain -= dot(alphas.values[vector], first_corner, space.beliefs, target)
            if not gain >= 0:
                continue
            greatest_gain = max(greatest_gain, gain)
            alphas.actions[vector] = action
            for position in range(size):
                alphas.values[vector, position], backup[position] = backup[position], 0.0
            if len(alphas.weighted_counts):
                counts, weight = alphas.weighted_counts, sweep.count_weights[arm, action]
                add_backup(space, block, node, action, 0.0, weight, discount, counts, backup)
                for position in range(size):
                    counts[vector, position] = backup[position]
        if index == 0:
            first_gain = greatest_gain
        if greatest_gain <= sweep.tolerance:
            return first_gain, index + 1
    return first_gain, max_sweeps
