"""Point-based value iteration for a finite horizon: one pass of backups, from the last step back.

Not every point keeps a vector. In each step, the point whose backed-up value the new vectors miss
by the most gets the next one, until all points are within a tolerance. Pruning loses value but
never validity, since each vector that stays is still a real policy's value.
"""

from typing import NamedTuple

import numpy as np

from ..._jit.decorators import bare_kernel, routine
from ..._jit.threads import check_stop, kernel_slices
from ..._util.arrays import Floats, Ints
from .alpha_vectors import (
    AlphaVectors,
    Workspace,
    add_backup,
    backup_work,
    choose_next_vectors,
    points_by_block,
)
from .belief_graph import Graph
from .envelope import dot, transpose_sets
from .smoothing import NO_SMOOTHING, Smoothing, smooth_max
from .sparse_loops import OVERRUN
from .upper_bound import q_value

# The layers of `_Buffers`: the finished vectors, those of the step before that are being made, and
# then one layer for each first action.
_FINISHED, _NEW, _FIRST_ACTION = range(3)


class Pruning(NamedTuple):
    """How far the vectors that are kept may fall short of a point's backed-up value."""

    tolerance: float
    max_vectors: int = 2**30  # in one block's set
    # In the set of one first action, a point may also lose this share of that action's regret.
    regret_share: float = 0.0
    relative_tolerance: float = 0.0  # Any point may also lose this share of its value.


class _Buffers(NamedTuple):
    set_starts: Ints  # [layer, block + 1]
    values: Floats  # [layer, vector, position]
    weighted_counts: Floats  # [layer, vector, position]; without vectors if they are not tracked
    actions: Ints  # [layer, vector]
    points: Ints  # [layer, vector]
    columns: Floats  # the finished values, as `transpose_sets` writes them
    q_values: Floats  # [point of one block, action]
    policy: Floats  # [action]
    wanted: Floats  # [point of one block]: the value that it should have
    shortfalls: Floats  # [point of one block]: how far the vectors so far are below that


class _Pass(NamedTuple):
    """What stays the same in all steps."""

    points: Ints  # sorted by block
    point_starts: Ints  # [block + 1]
    count_weights: Floats  # [arm, action]
    discount: float
    smoothing: Smoothing
    pruning: Pruning
    backup_work: float


class FiniteBackups:
    """Alpha vectors at a graph's `points`, for a number of steps that grows with each `advance`.

    Args:
        smoothing: the vectors hold this policy's smoothed values. With any smoothing they include
            its bonus, so they are no lower bound.
        count_weights: `[arm, action]`, if the vectors are to carry their weighted action counts.

    Attributes:
        n_steps: the steps so far.
        work: the operations so far.
    """

    def __init__(
        self,
        graph: Graph,
        points: Ints,
        discount: float,
        pruning: Pruning,
        smoothing: Smoothing = NO_SMOOTHING,
        count_weights: Floats | None = None,
    ) -> None:
        points, point_starts = points_by_block(graph, points)
        n_points, n_actions = np.diff(point_starts), graph.mdp.n_actions
        blocks, n_layers = graph.bundle.blocks, _FIRST_ACTION + n_actions
        n_vectors, length = int(np.minimum(n_points, pruning.max_vectors).sum()), blocks.max_size
        n_counted = 0 if count_weights is None else n_vectors
        self._buffers = buffers = _Buffers(
            set_starts=np.tile(np.arange(len(n_points) + 1), (n_layers, 1)),
            values=np.zeros((n_layers, n_vectors, length)),
            weighted_counts=np.zeros((_FIRST_ACTION, n_counted, length)),
            actions=np.zeros((n_layers, n_vectors), np.int64),
            points=np.zeros((n_layers, n_vectors), np.int64),
            columns=np.zeros(n_vectors * length + OVERRUN),
            q_values=np.empty((n_points.max(), n_actions)),
            policy=np.empty(n_actions),
            wanted=np.empty(n_points.max()),
            shortfalls=np.empty(n_points.max()),
        )
        # With no step left, each block has one vector, which holds the final rewards.
        if graph.bundle.final_rewards.any():
            positions = np.arange(blocks.n_corners) - blocks.corner_starts[blocks.block_of]
            values, set_starts = buffers.values[_FINISHED], buffers.set_starts[_FINISHED]
            values[blocks.block_of, positions] = graph.bundle.final_rewards
            transpose_sets(values, set_starts, blocks.corner_starts, buffers.columns)
        self._space = Workspace.of(graph)
        self._pass = _Pass(
            points=points,
            point_starts=point_starts,
            count_weights=np.zeros((0, 0)) if count_weights is None else count_weights,
            discount=float(discount),
            smoothing=smoothing,
            pruning=pruning,
            backup_work=backup_work(graph),
        )
        self.pruning, self.n_steps, self.work = pruning, 0, 0.0

    def advance(self, charges: Floats, by_action: bool = False) -> None:
        """Put the steps of `charges[step, arm, action]` in front of those so far.

        With `by_action`, the first of these steps also gets its `vectors_by_action`.
        """
        least_work = len(self._pass.points) * self._pass.backup_work
        step_work = max(self.work / max(self.n_steps, 1), least_work)
        for steps in reversed(kernel_slices(len(charges), 4 * step_work)):
            check_stop()
            ends_by_action = bool(by_action and steps.start == 0)
            self.work += _advance(
                self._space, self._buffers, self._pass, charges[steps], ends_by_action, self.n_steps
            )
            self.n_steps += steps.stop - steps.start

    def vectors(self) -> AlphaVectors:
        buffers = self._buffers
        used = _FINISHED, slice(buffers.set_starts[_FINISHED, -1])
        return AlphaVectors(
            buffers.set_starts[_FINISHED].copy(),
            buffers.values[used].copy(),
            buffers.weighted_counts[used].copy(),
            buffers.actions[used].copy(),
            buffers.points[used].copy(),
        )

    def vectors_by_action(self) -> AlphaVectors:
        """Return a set for each first action. That first action itself is not charged for."""
        buffers = self._buffers
        set_sizes = np.diff(buffers.set_starts[_FIRST_ACTION:])
        used = np.arange(buffers.values.shape[1]) < set_sizes.sum(axis=1, keepdims=True)
        values = buffers.values[_FIRST_ACTION:][used]
        actions, points = (
            buffers.actions[_FIRST_ACTION:][used],
            buffers.points[_FIRST_ACTION:][used],
        )
        return AlphaVectors(np.append(0, set_sizes.cumsum()), values, values[:0], actions, points)


@bare_kernel
def _advance(
    space: Workspace,
    buffers: _Buffers,
    pass_: _Pass,
    charges: Floats,
    by_action: bool,
    n_steps_before: int,
) -> float:
    length, n_actions = buffers.values.shape[2], len(buffers.policy)
    n_blocks, finished_starts = len(pass_.point_starts) - 1, buffers.set_starts[_FINISHED]
    work = 0.0
    for step in range(len(charges) - 1, -1, -1):
        search, step_charges = n_steps_before + len(charges) - step, charges[step]
        n_layers = _FIRST_ACTION + n_actions * (by_action and step == 0)
        for block in range(n_blocks):
            points = pass_.points[pass_.point_starts[block] : pass_.point_starts[block + 1]]
            for index, node in enumerate(points):
                work += choose_next_vectors(
                    space, buffers.columns, finished_starts, length, node, search
                )
                for action in range(n_actions):
                    buffers.q_values[index, action] = q_value(
                        space.mdp, space.next_values, step_charges, pass_.discount, node, action
                    )
            arm_charges = step_charges[space.blocks.arm_of[block]]
            for layer in range(_NEW, n_layers):
                work += _fill_set(space, buffers, pass_, layer, block, points, arm_charges)
        _finish_step(buffers)
        corner_starts = space.blocks.corner_starts
        transpose_sets(buffers.values[_FINISHED], finished_starts, corner_starts, buffers.columns)
    return work


@routine
def _finish_step(buffers: _Buffers) -> None:
    """Copy the new vectors over the finished ones."""
    values, counts = buffers.values, buffers.weighted_counts
    for block in range(buffers.set_starts.shape[1]):
        buffers.set_starts[_FINISHED, block] = buffers.set_starts[_NEW, block]
    for vector in range(buffers.set_starts[_FINISHED, -1]):
        buffers.actions[_FINISHED, vector] = buffers.actions[_NEW, vector]
        buffers.points[_FINISHED, vector] = buffers.points[_NEW, vector]
        for position in range(values.shape[2]):
            values[_FINISHED, vector, position] = values[_NEW, vector, position]
        for position in range(values.shape[2] if counts.shape[1] else 0):
            counts[_FINISHED, vector, position] = counts[_NEW, vector, position]


@routine
def _first_step_policy(buffers: _Buffers, layer: int, point: int, smoothing: Smoothing) -> float:
    """Fill `buffers.policy` for one point of a layer, and return its value."""
    policy = buffers.policy
    if layer == _NEW:
        for action in range(len(policy)):
            policy[action] = buffers.q_values[point, action]
        return smooth_max(policy, smoothing)
    for action in range(len(policy)):
        policy[action] = action == layer - _FIRST_ACTION
    return float(buffers.q_values[point, layer - _FIRST_ACTION])


@routine
def _fill_set(
    space: Workspace,
    buffers: _Buffers,
    pass_: _Pass,
    layer: int,
    block: int,
    points: Ints,
    charges: Floats,
) -> float:
    """Make one block's vectors in one layer, under `charges[action]`. Returns the work done."""
    pruning, discount, policy = pass_.pruning, pass_.discount, buffers.policy
    wanted, shortfalls = buffers.wanted, buffers.shortfalls
    for point in range(len(points)):
        value, best = _first_step_policy(buffers, layer, point, pass_.smoothing), -np.inf
        for action in range(len(policy)):
            best = max(best, buffers.q_values[point, action])
        wanted[point] = value - pruning.regret_share * max(best - value, 0)
        wanted[point] -= pruning.relative_tolerance * abs(value)
        shortfalls[point] = np.inf
    vector = first_vector = buffers.set_starts[layer, block]
    arm, first_corner = space.blocks.arm_of[block], space.blocks.corner_starts[block]
    values, counts = buffers.values, buffers.weighted_counts
    is_counted = layer == _NEW and counts.shape[1] > 0
    worst, n_backups, work = len(points) - 1, 0, 25.0 * len(points)
    while vector - first_vector < pruning.max_vectors and shortfalls[worst] > pruning.tolerance:
        node, alpha = points[worst], values[layer, vector]
        smoothing_bonus = _first_step_policy(buffers, layer, worst, pass_.smoothing)
        likeliest = 0
        for action in range(len(policy)):
            smoothing_bonus -= policy[action] * buffers.q_values[worst, action]
            likeliest = action if policy[action] > policy[likeliest] else likeliest
        for position in range(len(alpha)):
            alpha[position] = smoothing_bonus
        for position in range(len(alpha) if is_counted else 0):
            counts[layer, vector, position] = 0.0
        for action in range(len(policy)):
            share = policy[action]
            if not share > 0:
                continue
            charge = share * charges[action] if layer == _NEW else 0.0
            later = share * discount
            add_backup(space, block, node, action, share, -charge, later, values[_FINISHED], alpha)
            if is_counted:
                weight, out = share * pass_.count_weights[arm, action], counts[layer, vector]
                add_backup(space, block, node, action, 0.0, weight, later, counts[_FINISHED], out)
            n_backups += 1 + is_counted
        buffers.actions[layer, vector], buffers.points[layer, vector] = likeliest, node
        vector += 1

        # The new vector may serve other points too. The one that is left worst off goes next.
        unpaid = 0.0 if layer == _NEW else charges[likeliest]
        shortfalls[worst] = largest = -np.inf
        for point in range(len(points)):
            if shortfalls[point] > pruning.tolerance:
                target = space.nodes[points[point]]
                value = dot(alpha, first_corner, space.beliefs, target) - unpaid
                shortfalls[point] = min(shortfalls[point], wanted[point] - value)
                work += 6 + space.beliefs.starts[target + 1] - space.beliefs.starts[target]
                if shortfalls[point] > largest:
                    worst, largest = point, shortfalls[point]
    buffers.set_starts[layer, block + 1] = vector
    return float(n_backups * pass_.backup_work + work)
