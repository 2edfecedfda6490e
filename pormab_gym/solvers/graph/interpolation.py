"""Choosing the mixture of nodes that stands in for each target. Any exact mixture keeps the bound.

The best mixture for a belief `b` gives the lower convex hull of the nodes' values `h`::

    minimise  sum over n of  w[n] * h[n]    subject to   sum over n of  w[n] * n = b,   w >= 0.

The corners take up whatever the other nodes leave of `b`, so this is a packing problem, in which a
node gains by how far it lies below the corners' plane. It is solved by the revised simplex method
with column generation. The first columns are the nodes that gain the most alone, as in the sawtooth
bound. Each further scan of all the nodes adds those with the best reduced gains.

The proof relies on two functions. `_find_candidates` admits only nodes whose support lies within
the belief's, and `_verify` checks from scratch that the mixture adds up to the belief, but for
rounding.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._jit.decorators import bare_kernel, leaf, routine
from ..._jit.threads import CALL_WORK, check_stop, over_rows
from ..._util.arrays import Floats, Indices, Ints, Keys
from .belief_graph import Graph, Mdp
from .bundle import Beliefs

MAX_SCANS = 4
# A scan deals the candidates into at most this many buckets, and takes the best one of each.
_MAX_BUCKETS = 48
# The simplex method stops after this many pivots for each scan.
_MAX_PIVOTS = 40
# A smaller pivot would magnify rounding errors too much.
_MIN_PIVOT = 1e-10
# This is added to a belief's entries, so that one which is below rounding rules out no node.
_EPSILON = 1e-16

Singles = NDArray[np.float32]  # These are enough to pick candidates, and twice as quick.


class _Nodes(NamedTuple):
    targets: Ints  # [node]
    heights: Floats  # [node, action]: `h`
    by_block: Ints  # the nodes other than the corners, sorted by block
    block_starts: Ints  # [block + 1], into `by_block`
    block_of: Ints  # [corner]
    support_masks: Keys  # in the order of `by_block`


class _Candidates(NamedTuple):
    """The nodes whose support lies within that of the present target."""

    row_of: Ints  # [corner]: its position in the target's support, or -1
    nodes: Ints  # [candidate]
    beliefs: Singles  # [row, candidate]
    gains: Singles  # [action, candidate]
    inverse_capacities: Singles  # [candidate]: one over the most weight that it can have
    scores: Singles  # [candidate]
    best_scores: Singles  # [bucket]
    best: NDArray[np.int32]  # [bucket]: a candidate, or -1


class _Programme(NamedTuple):
    """Rows are scaled so that the belief is all ones, and columns to a largest entry of 1."""

    nodes: Ints  # [column]
    scales: Floats  # [column]
    gains: Floats  # [column]
    reduced_gains: Floats  # [column]
    matrix: Floats  # [row, column]
    basis: Ints  # [row]: a column, or `-1 - row` for the corner of that row
    inverse: Floats  # [column, row]: of the basis
    is_changed: Ints  # [column]: whether that column of the inverse differs from the identity's
    belief: Floats  # [row]
    solution: Floats  # [row]: the basic variables
    duals: Floats  # [row]
    direction: Floats  # [row]
    residual: Floats  # [row]
    mixture_nodes: Ints  # [row]: the result, as `_verify` leaves it
    mixture_weights: Floats  # [row]


def interpolation_work(graph: Graph, targets: Ints, n_scans: Ints, n_nodes: int) -> Floats:
    """Estimate the operations for each target, if all the nodes of its block are candidates."""
    sizes = graph.beliefs.support_sizes[targets]
    blocks = graph.bundle.blocks.block_of_beliefs(graph.beliefs, targets)
    n_candidates = np.bincount(graph.blocks_at(slice(n_nodes)))[blocks]
    n_buckets, n_pivots = np.minimum(2 * sizes + 8, _MAX_BUCKETS), np.minimum(sizes, _MAX_PIVOTS)
    per_row = n_candidates / 8 + n_buckets * (4 + n_pivots / 2)
    work: Floats = n_scans * (600 + n_candidates / 2 + sizes * per_row)
    return work


def reinterpolate(graph: Graph, heights: Floats, targets: Ints, n_scans: Ints) -> float:
    """Lower the greatest mixed `heights[node, action]` at each target, changing the graph in place.

    Only the first `len(heights)` nodes are used. Returns the operations taken.
    """
    blocks = graph.bundle.blocks
    node_blocks = graph.blocks_at(slice(blocks.n_corners, len(heights)))
    by_block = blocks.n_corners + np.argsort(node_blocks, kind="stable")
    nodes = _Nodes(
        targets=graph.nodes,
        heights=np.ascontiguousarray(heights),
        by_block=by_block,
        block_starts=np.append(0, np.bincount(node_blocks, minlength=len(blocks.arm_of)).cumsum()),
        block_of=blocks.block_of,
        support_masks=graph.support_masks[graph.nodes[by_block]],
    )
    # Targets with the same support come together, so that they share their candidates.
    target_blocks = blocks.block_of_beliefs(graph.beliefs, targets)
    order = np.lexsort((graph.support_masks[targets], target_blocks))
    targets, n_scans = targets[order], n_scans[order]
    expected_work = interpolation_work(graph, targets, n_scans, len(heights)).cumsum()
    cuts = np.flatnonzero(np.diff(expected_work // CALL_WORK)) + 1
    solve, work = functools.partial(_allocate_and_solve, graph, nodes), 0.0
    for run, run_scans in zip(np.split(targets, cuts), np.split(n_scans, cuts), strict=True):
        check_stop()
        if len(run):
            size = min(expected_work[-1], CALL_WORK) / 100
            work += sum(over_rows(solve, run, run_scans, work=size))
    return work


def _allocate_and_solve(graph: Graph, nodes: _Nodes, targets: Ints, n_scans: Ints) -> float:
    starts = graph.beliefs.starts
    n_rows = int((starts[targets + 1] - starts[targets]).max())
    n_candidates = np.diff(nodes.block_starts).max() + _MAX_BUCKETS
    n_columns = n_rows + MAX_SCANS * _MAX_BUCKETS
    candidates = _Candidates(
        row_of=np.full(len(nodes.block_of), -1),
        nodes=np.empty(n_candidates, np.int64),
        beliefs=np.empty((n_rows, n_candidates), np.float32),
        gains=np.empty((nodes.heights.shape[1], n_candidates), np.float32),
        inverse_capacities=np.empty(n_candidates, np.float32),
        scores=np.empty(n_candidates, np.float32),
        best_scores=np.empty(_MAX_BUCKETS, np.float32),
        best=np.empty(_MAX_BUCKETS, np.int32),
    )
    lp = _Programme(
        nodes=np.empty(n_columns, np.int64),
        scales=np.empty(n_columns),
        gains=np.empty(n_columns),
        reduced_gains=np.empty(n_columns),
        matrix=np.empty((n_rows, n_columns)),
        basis=np.empty(n_rows, np.int64),
        inverse=np.empty((n_rows, n_rows)),
        is_changed=np.empty(n_rows, np.int64),
        belief=np.empty(n_rows),
        solution=np.empty(n_rows),
        duals=np.empty(n_rows),
        direction=np.empty(n_rows),
        residual=np.empty(n_rows),
        mixture_nodes=np.empty(n_rows, np.int64),
        mixture_weights=np.empty(n_rows),
    )
    return _solve_each(
        graph.mdp, graph.beliefs, graph.support_masks, nodes, targets, n_scans, candidates, lp
    )


@bare_kernel
def _solve_each(
    mdp: Mdp,
    beliefs: Beliefs,
    support_masks: Keys,
    nodes: _Nodes,
    targets: Ints,
    n_scans: Ints,
    candidates: _Candidates,
    lp: _Programme,
) -> float:
    support, row_of, n_candidates, work = beliefs.corners[:0], candidates.row_of, 0, 0.0
    for index in range(len(targets)):
        target = targets[index]
        first = beliefs.starts[target]
        n_rows = beliefs.starts[target + 1] - first
        same_support = n_rows == len(support)
        for row in range(n_rows if same_support else 0):
            same_support &= support[row] == beliefs.corners[first + row]
        if not same_support:
            for corner in support:
                row_of[corner] = -1
            support = beliefs.corners[first : first + n_rows]
            mask = support_masks[target]
            n_candidates, finding = _find_candidates(beliefs, nodes, support, mask, candidates)
            work += finding
        if n_candidates == 0:
            continue
        # The programme is for the action that is best under the present mixture.
        height_before, action = _mixed_height(mdp, nodes.heights, target)
        for row in range(n_rows):
            lp.belief[row] = beliefs.probabilities[first + row] + _EPSILON
            lp.solution[row], lp.duals[row] = 1.0, 0.0
            lp.basis[row], lp.is_changed[row] = -1 - row, 0
        n_columns, n_present = 0, np.int64(mdp.mixture_sizes[target])
        for scan in range(n_scans[index]):
            n_buckets = _scan(candidates, lp, n_rows, n_candidates, action, scan)
            n_columns_before = n_columns
            # In the first scan, negative buckets stand for the nodes of the present mixture.
            for bucket in range(-n_present if scan == 0 else 0, n_buckets):
                if bucket < 0:
                    node: Any = np.int64(mdp.mixture_nodes[first + n_present + bucket])
                elif candidates.best[bucket] >= 0:
                    node = candidates.nodes[candidates.best[bucket]]
                else:
                    continue
                if node >= len(row_of):  # The corners are the slack variables.
                    n_columns += _add_column(
                        beliefs, nodes, row_of, lp, n_rows, n_columns, node, action
                    )
            n_pivots = _simplex(lp, n_rows, n_columns)
            n_added = n_columns - n_columns_before
            work += 400 + n_candidates / 2 + n_rows * (n_candidates / 8 + 5 * n_added)
            work += n_pivots * (80 + n_columns + n_rows * (10 + n_columns / 5))
            if n_pivots == 0 or n_candidates <= n_buckets:
                break
        if _verify(beliefs, nodes, row_of, lp, support):
            _adopt_if_lower(mdp, nodes.heights, lp, n_rows, target, height_before)
    return work


@leaf
def _mixed_height(mdp: Mdp, heights: Floats, target: int) -> tuple[float, int]:
    """Return the greatest mixed height at a target, and its action."""
    best, best_action, first = -np.inf, 0, mdp.mixture_starts[target]
    for action in range(heights.shape[1]):
        height = 0.0
        for entry in range(first, first + np.int64(mdp.mixture_sizes[target])):
            height += mdp.mixture_weights[entry] * heights[mdp.mixture_nodes[entry], action]
        if height > best:
            best, best_action = height, action
    return best, best_action


@routine
def _find_candidates(
    beliefs: Beliefs, nodes: _Nodes, support: Indices, mask: np.uint64, candidates: _Candidates
) -> tuple[int, float]:
    """Fill `candidates` for a support, and return their number and the operations taken."""
    row_of, n_actions = candidates.row_of, nodes.heights.shape[1]
    for row in range(len(support)):
        row_of[support[row]] = row
    block, count = nodes.block_of[support[0]], 0
    for index in range(nodes.block_starts[block], nodes.block_starts[block + 1]):
        if nodes.support_masks[index] & ~mask:
            continue
        node = nodes.by_block[index]
        first, end = beliefs.starts[nodes.targets[node]], beliefs.starts[nodes.targets[node] + 1]
        for entry in range(first, end):
            if row_of[beliefs.corners[entry]] < 0:
                break
        else:
            for row in range(len(support)):
                candidates.beliefs[row, count] = 0.0
            for entry in range(first, end):
                row = row_of[beliefs.corners[entry]]
                candidates.beliefs[row, count] = beliefs.probabilities[entry]
            for action in range(n_actions):
                candidates.gains[action, count] = _gain(beliefs, nodes, node, action)
            candidates.nodes[count] = node
            count += 1
    n_scanned = nodes.block_starts[block + 1] - nodes.block_starts[block]
    return count, n_scanned + count * len(support) * (3.0 + n_actions)


@leaf
def _gain(beliefs: Beliefs, nodes: _Nodes, node: int, action: int) -> float:
    """Return how far a node lies below the plane through the corners."""
    target, gain = nodes.targets[node], -nodes.heights[node, action]
    for index in range(beliefs.starts[target], beliefs.starts[target + 1]):
        entry = np.uint64(index)
        corner_height = nodes.heights[beliefs.corners[entry], np.uint64(action)]
        gain += beliefs.probabilities[entry] * corner_height
    return float(gain)


@routine
def _scan(
    candidates: _Candidates, lp: _Programme, n_rows: int, count: int, action: int, scan: int
) -> int:
    """Find each bucket's best candidate, and return the number of buckets.

    A candidate's score is its reduced gain, times the most weight that it can have.
    """
    scores, inverse_capacities = candidates.scores, candidates.inverse_capacities
    gains = candidates.gains[action]
    for candidate in range(count):
        scores[candidate] = gains[candidate]
    for candidate in range(count if scan == 0 else 0):
        inverse_capacities[candidate] = 0.0
    for row in range(n_rows):
        entries, factor = candidates.beliefs[row], np.float32(1 / lp.belief[row])
        if scan == 0:
            for candidate in range(count):
                ratio, largest = factor * entries[candidate], inverse_capacities[candidate]
                inverse_capacities[candidate] = ratio if ratio > largest else largest
        elif lp.duals[row] != 0:
            factor *= np.float32(lp.duals[row])
            for candidate in range(count):
                scores[candidate] -= factor * entries[candidate]
    for candidate in range(count):
        scores[candidate] /= inverse_capacities[candidate]
    n_buckets = min((2 * n_rows + 15) // 8 * 8, _MAX_BUCKETS)
    best_scores, best = candidates.best_scores, candidates.best
    for bucket in range(n_buckets):
        scores[count + bucket], best_scores[bucket], best[bucket] = 0.0, 0.0, -1
    for first in range(0, count, n_buckets):
        run = scores[first:]
        for bucket in range(n_buckets):
            is_better = run[bucket] > best_scores[bucket]
            best[bucket] = np.int32(first + bucket) if is_better else best[bucket]
            best_scores[bucket] = run[bucket] if is_better else best_scores[bucket]
    return n_buckets


@leaf
def _add_column(
    beliefs: Beliefs,
    nodes: _Nodes,
    row_of: Ints,
    lp: _Programme,
    n_rows: int,
    column: int,
    node: int,
    action: int,
) -> bool:
    """Make a node the programme's next column if it gains anything, and return whether it does."""
    gain = _gain(beliefs, nodes, node, action)
    if not gain > 0:
        return False
    for row in range(n_rows):
        lp.matrix[row, column] = 0.0
    target, largest = nodes.targets[node], 0.0
    for entry in range(beliefs.starts[target], beliefs.starts[target + 1]):
        row = row_of[beliefs.corners[entry]]
        lp.matrix[row, column] = beliefs.probabilities[entry] / lp.belief[row]
        largest = max(largest, lp.matrix[row, column])
    scale = 1 / largest
    for row in range(n_rows):
        lp.matrix[row, column] *= scale
    lp.nodes[column], lp.scales[column], lp.gains[column] = node, scale, gain * scale
    return True


@routine
def _apply_inverse(lp: _Programme, n_rows: int, vector: Floats, out: Floats) -> None:
    for row in range(n_rows):
        out[row] = 0.0 if lp.is_changed[row] else vector[row]
    for column in range(n_rows):
        if lp.is_changed[column] and vector[column] != 0:
            factor, inverse = vector[column], lp.inverse[column]
            for row in range(n_rows):
                out[row] += factor * inverse[row]


@routine
def _simplex(lp: _Programme, n_rows: int, n_columns: int) -> int:
    """Improve the solution over the columns so far, and return the number of pivots."""
    solution, duals, direction, reduced = lp.solution, lp.duals, lp.direction, lp.reduced_gains
    entering_column, tolerance = lp.residual, 0.0
    for column in range(n_columns):
        tolerance = max(tolerance, 1e-9 * lp.gains[column])
    for n_pivots in range(_MAX_PIVOTS):
        # The variable with the greatest reduced gain enters the basis.
        entering, best_gain = n_columns, tolerance
        for column in range(n_columns):
            reduced[column] = lp.gains[column]
        for row in range(n_rows):
            dual, entries = duals[row], lp.matrix[row]
            if -dual > best_gain:
                entering, best_gain = -1 - row, -dual
            for column in range(n_columns if dual != 0 else 0):
                reduced[column] -= dual * entries[column]
        for column in range(n_columns):
            if reduced[column] > best_gain:
                entering, best_gain = column, reduced[column]
        if entering == n_columns:
            return n_pivots

        # The ratio test picks the variable that leaves.
        for row in range(n_rows):
            is_corner = row == -1 - entering
            entering_column[row] = lp.matrix[row, entering] if entering >= 0 else is_corner
        _apply_inverse(lp, n_rows, entering_column, direction)
        leaving, step = -1, np.inf
        for row in range(n_rows):
            if direction[row] > _MIN_PIVOT and solution[row] < step * direction[row]:
                leaving, step = row, solution[row] / direction[row]
        if leaving < 0:
            return n_pivots

        # The pivot updates the inverse, the duals and the solution.
        for row in range(0 if lp.is_changed[leaving] else n_rows):
            lp.inverse[leaving, row] = row == leaving
        lp.is_changed[leaving] = 1
        inverse_pivot = 1 / direction[leaving]
        for column in range(n_rows):
            inverse = lp.inverse[column]
            if lp.is_changed[column] and inverse[leaving] != 0:
                factor = inverse[leaving] * inverse_pivot
                duals[column] += best_gain * factor
                for row in range(n_rows):
                    inverse[row] -= factor * direction[row]
                inverse[leaving] = factor
        for row in range(n_rows):
            solution[row] = max(solution[row] - step * direction[row], 0.0)
        lp.basis[leaving], solution[leaving] = entering, step
    return _MAX_PIVOTS


@routine
def _verify(
    beliefs: Beliefs, nodes: _Nodes, row_of: Ints, lp: _Programme, support: Indices
) -> bool:
    """Write the solution as a mixture, and return whether that adds up to the belief.

    The sum is taken from the nodes' own beliefs, so no error in the pivots can reach the bound.
    A small residual gets two rounds of iterative refinement first.
    """
    n_rows, solution, belief, residual = len(support), lp.solution, lp.belief, lp.residual
    for _ in range(3):
        for row in range(n_rows):
            residual[row] = belief[row] - _EPSILON
        for row in range(n_rows):
            column = lp.basis[row]
            weight = solution[row] * (lp.scales[column] if column >= 0 else belief[-1 - column])
            weight = weight if weight > 4 * _EPSILON else 0.0
            node = lp.nodes[column] if column >= 0 else support[-1 - column]
            lp.mixture_nodes[row], lp.mixture_weights[row] = node, weight
            target = nodes.targets[node]
            for entry in range(beliefs.starts[target], beliefs.starts[target + 1]):
                residual[row_of[beliefs.corners[entry]]] -= weight * beliefs.probabilities[entry]
        distance = 0.0
        for row in range(n_rows):
            distance += abs(residual[row])
            residual[row] = (residual[row] + _EPSILON) / belief[row] * (belief[row] > 1e-12)
        if distance <= 1e-14 * n_rows:
            return True
        _apply_inverse(lp, n_rows, residual, lp.direction)
        for row in range(n_rows):
            solution[row] = max(solution[row] + lp.direction[row], 0.0)
    return False


@routine
def _adopt_if_lower(
    mdp: Mdp, heights: Floats, lp: _Programme, n_rows: int, target: int, height_before: float
) -> None:
    """Give the target the programme's mixture, with its two heaviest nodes first."""
    for action in range(heights.shape[1]):
        height = 0.0
        for row in range(n_rows):
            height += lp.mixture_weights[row] * heights[lp.mixture_nodes[row], action]
        if not height < height_before:
            return
    nodes, weights = mdp.mixture_nodes, mdp.mixture_weights
    first, size = mdp.mixture_starts[target], 0
    for row in range(n_rows):
        weights[first + row] = 0.0
        if lp.mixture_weights[row] > 0:
            entry = first + size
            nodes[entry], weights[entry] = lp.mixture_nodes[row], lp.mixture_weights[row]
            size += 1
            for earlier in (min(first + 1, entry), first):
                if weights[entry] > weights[earlier]:
                    nodes[entry], nodes[earlier] = nodes[earlier], nodes[entry]
                    weights[entry], weights[earlier] = weights[earlier], weights[entry]
                    entry = earlier
    mdp.mixture_sizes[target] = size
