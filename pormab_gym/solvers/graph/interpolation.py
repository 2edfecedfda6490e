"""Choosing a belief graph's links. Any choice keeps the bound valid.

A target's best links are a small linear programme: pack nodes under its belief so that they gain
the most over the corners, which take what is left. It is solved over a few candidates. The first
are the nodes that gain the most alone (the sawtooth bound), and each further scan of all nodes adds
those that the solution's plane lies farthest above.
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

MOST_SCANS = 4
_MOST_BUCKETS = 48  # a scan takes the best node of each bucket
_MOST_PIVOTS = 40  # after each scan; a mixture that is not the best is still valid
_LEAST_PIVOT = 1e-10  # a smaller one would magnify rounding errors too much
_DUST = 1e-16  # is added to a belief's entries, so that those below rounding rule out no node

Singles = NDArray[np.float32]  # enough to pick candidates, and twice as quick


class _Nodes(NamedTuple):
    targets: Ints  # [node]
    heights: Floats  # [node, action]
    by_block: Ints  # the nodes but the corners, sorted
    firsts: Ints  # [block + 1], into `by_block`
    block_of: Ints  # [corner]
    masks: Keys  # as `by_block`


class _Pool(NamedTuple):
    """The nodes that lie within one support."""

    row_of: Ints  # [corner]: its position in the support, or -1
    members: Ints
    columns: Singles  # [row, member]
    gains: Singles  # [action, member]
    shares: Singles  # [member]: one over the most weight that it can have
    scores: Singles  # [member]
    best: Singles  # [bucket]
    chosen: NDArray[np.int32]  # [bucket]


class _Programme(NamedTuple):
    """Rows are scaled so that the belief is all ones, and columns so that their largest is 1."""

    nodes: Ints  # [column]
    scales: Floats  # [column]
    gains: Floats  # [column]
    reduced: Floats  # [column]
    columns: Floats  # [row, column]
    basis: Ints  # [row]: a column, or -1 less the row of a corner
    touched: Ints  # [row]: whether that column of the inverse differs from the identity's
    inverse: Floats  # [column, row]
    rows: Floats  # the five below


_BELIEF, _AMOUNTS, _PLANE, _DIRECTION, _RESIDUAL = range(5)


def link_work(graph: Graph, targets: Ints, scans: Ints, nodes: int) -> Floats:
    """`[target]`: about the operations that `relink` takes, if all of a block's nodes fit."""
    blocks, sizes = graph.bundle.blocks, graph.beliefs.sizes[targets]
    counts = np.bincount(graph.blocks_at(slice(nodes)))[blocks.holding(graph.beliefs, targets)]
    buckets, pivots = np.minimum(2 * sizes + 8, _MOST_BUCKETS), np.minimum(sizes, _MOST_PIVOTS)
    work: Floats = scans * (600 + counts / 2 + sizes * (counts / 8 + buckets * (4 + pivots / 2)))
    return work


def relink(graph: Graph, heights: Floats, targets: Ints, scans: Ints) -> float:
    """Link each target to a mixture of nodes whose best `heights[node, action]` is low.

    Only the first `len(heights)` nodes are used. Returns the operations taken.
    """
    blocks, corners = graph.bundle.blocks, len(graph.bundle.blocks.block_of)
    own = graph.blocks_at(slice(corners, len(heights)))
    by_block = corners + np.argsort(own, kind="stable")
    firsts = np.append(0, np.bincount(own, minlength=len(blocks.arm_of)).cumsum())
    masks, heights = graph.masks[graph.nodes[by_block]], np.ascontiguousarray(heights)
    nodes = _Nodes(graph.nodes, heights, by_block, firsts, blocks.block_of, masks)
    # Targets of one support come together, and share their pool.
    order = np.lexsort((graph.masks[targets], blocks.holding(graph.beliefs, targets)))
    targets, scans = targets[order], scans[order]
    work = link_work(graph, targets, scans, len(heights)).cumsum()
    run, done = functools.partial(_run, graph, nodes), 0.0
    cuts = np.flatnonzero(np.diff(work // CALL_WORK)) + 1
    for part in zip(np.split(targets, cuts), np.split(scans, cuts), strict=True):
        check_stop()
        if len(part[0]):
            done += sum(over_rows(run, *part, work=min(work[-1], CALL_WORK) / 100))
    return done


def _run(graph: Graph, nodes: _Nodes, targets: Ints, scans: Ints) -> float:
    starts = graph.beliefs.starts
    rows = int((starts[targets + 1] - starts[targets]).max())
    most, columns = np.diff(nodes.firsts).max() + _MOST_BUCKETS, rows + MOST_SCANS * _MOST_BUCKETS
    pool = _Pool(
        np.full(len(nodes.block_of), -1),
        np.empty(most, np.int64),
        np.empty((rows, most), np.float32),
        np.empty((nodes.heights.shape[1], most), np.float32),
        np.empty(most, np.float32),
        np.empty(most, np.float32),
        np.empty(_MOST_BUCKETS, np.float32),
        np.empty(_MOST_BUCKETS, np.int32),
    )
    programme = _Programme(
        np.empty(columns, np.int64),
        np.empty(columns),
        np.empty(columns),
        np.empty(columns),
        np.empty((rows, columns)),
        np.empty(rows, np.int64),
        np.empty(rows, np.int64),
        np.empty((rows, rows)),
        np.empty((5, rows)),
    )
    return _relink(graph.mdp, graph.beliefs, graph.masks, nodes, targets, scans, pool, programme)


@bare_kernel
def _relink(
    mdp: Mdp,
    beliefs: Beliefs,
    masks: Keys,
    nodes: _Nodes,
    targets: Ints,
    scans: Ints,
    pool: _Pool,
    lp: _Programme,
) -> float:
    support, members, work = beliefs.corners[:0], 0, 0.0
    for index in range(len(targets)):
        target = targets[index]
        first, size = beliefs.starts[target], beliefs.starts[target + 1] - beliefs.starts[target]
        same = size == len(support)
        for row in range(size if same else 0):
            same &= support[row] == beliefs.corners[first + row]
        if not same:
            for corner in support:
                pool.row_of[corner] = -1
            support = beliefs.corners[first : first + size]
            members, gathering = _gather(beliefs, nodes, support, masks[target], pool)
            work += gathering
        if members == 0:
            continue
        before, action = _linked_height(mdp, nodes.heights, target)
        for row in range(size):
            lp.rows[_BELIEF, row] = beliefs.chances[first + row] + _DUST
            lp.rows[_AMOUNTS, row], lp.rows[_PLANE, row] = 1.0, 0.0
            lp.basis[row], lp.touched[row] = -1 - row, 0
        count, hints = 0, np.int64(mdp.degrees[target])
        for scan in range(scans[index]):
            buckets, known = _scan(pool, lp, size, members, action, scan), count
            for candidate in range(-hints if scan == 0 else 0, buckets):
                if candidate < 0:
                    node: Any = np.int64(mdp.links[first + hints + candidate])
                elif pool.chosen[candidate] >= 0:
                    node = pool.members[pool.chosen[candidate]]
                else:
                    continue
                if node >= len(pool.row_of):
                    count += _add(beliefs, nodes, pool.row_of, lp, size, count, node, action)
            pivots = _simplex(lp, size, count)
            work += 400 + members / 2 + size * (members / 8 + 5 * (count - known))
            work += pivots * (80 + count + size * (10 + count / 5))
            if pivots == 0 or members <= buckets:
                break
        if _polish(beliefs, nodes, pool.row_of, lp, support):
            _adopt(mdp, nodes.heights, lp, support, target, before)
    return work


@leaf
def _linked_height(mdp: Mdp, heights: Floats, target: int) -> tuple[float, int]:
    """The greatest mixed height at a target, and its action."""
    best, chosen, first = -np.inf, 0, mdp.starts[target]
    for action in range(heights.shape[1]):
        total = 0.0
        for link in range(first, first + np.int64(mdp.degrees[target])):
            total += mdp.weights[link] * heights[mdp.links[link], action]
        if total > best:
            best, chosen = total, action
    return best, chosen


@routine
def _gather(
    beliefs: Beliefs, nodes: _Nodes, support: Indices, mask: np.uint64, pool: _Pool
) -> tuple[int, float]:
    """Fill the pool. Returns its size, and the operations taken."""
    for row in range(len(support)):
        pool.row_of[support[row]] = row
    block, count, actions = nodes.block_of[support[0]], 0, nodes.heights.shape[1]
    for index in range(nodes.firsts[block], nodes.firsts[block + 1]):
        if nodes.masks[index] & ~mask:
            continue
        node = nodes.by_block[index]
        first, last = beliefs.starts[nodes.targets[node]], beliefs.starts[nodes.targets[node] + 1]
        for entry in range(first, last):
            if pool.row_of[beliefs.corners[entry]] < 0:
                break
        else:
            for row in range(len(support)):
                pool.columns[row, count] = 0.0
            for entry in range(first, last):
                pool.columns[pool.row_of[beliefs.corners[entry]], count] = beliefs.chances[entry]
            for action in range(actions):
                pool.gains[action, count] = _gain(beliefs, nodes, node, action)
            pool.members[count], count = node, count + 1
    work = nodes.firsts[block + 1] - nodes.firsts[block] + count * len(support) * (3.0 + actions)
    return count, work


@leaf
def _gain(beliefs: Beliefs, nodes: _Nodes, node: int, action: int) -> float:
    """How far a node lies below the corners' plane."""
    target, total = nodes.targets[node], -nodes.heights[node, action]
    for entry in range(beliefs.starts[target], beliefs.starts[target + 1]):
        at = np.uint64(entry)
        total += beliefs.chances[at] * nodes.heights[beliefs.corners[at], np.uint64(action)]
    return float(total)


@routine
def _scan(pool: _Pool, lp: _Programme, size: int, members: int, action: int, scan: int) -> int:
    """Put each bucket's most promising member, or -1, in `pool.chosen`. Returns the buckets."""
    scores, shares, gains = pool.scores, pool.shares, pool.gains[action]
    for member in range(members):
        scores[member] = gains[member]
    for member in range(0 if scan else members):
        shares[member] = 0.0
    for row in range(size):
        column, factor = pool.columns[row], np.float32(1 / lp.rows[_BELIEF, row])
        if scan == 0:
            for member in range(members):
                ratio = factor * column[member]
                shares[member] = ratio if ratio > shares[member] else shares[member]
        elif lp.rows[_PLANE, row] != 0:
            factor *= np.float32(lp.rows[_PLANE, row])
            for member in range(members):
                scores[member] -= factor * column[member]
    for member in range(members):
        scores[member] /= shares[member]
    buckets = min((2 * size + 15) // 8 * 8, _MOST_BUCKETS)
    best, chosen = pool.best, pool.chosen
    for bucket in range(buckets):
        scores[members + bucket], best[bucket], chosen[bucket] = 0.0, 0.0, -1
    for first in range(0, members, buckets):
        run = scores[first:]
        for bucket in range(buckets):
            better = run[bucket] > best[bucket]
            chosen[bucket] = np.int32(first + bucket) if better else chosen[bucket]
            best[bucket] = run[bucket] if better else best[bucket]
    return buckets


@leaf
def _add(
    beliefs: Beliefs,
    nodes: _Nodes,
    row_of: Ints,
    lp: _Programme,
    size: int,
    column: int,
    node: int,
    action: int,
) -> bool:
    """Make a node the programme's next column, if it gains anything."""
    gain, largest, target = _gain(beliefs, nodes, node, action), 0.0, nodes.targets[node]
    if not gain > 0:
        return False
    for row in range(size):
        lp.columns[row, column] = 0.0
    for entry in range(beliefs.starts[target], beliefs.starts[target + 1]):
        row = row_of[beliefs.corners[entry]]
        lp.columns[row, column] = beliefs.chances[entry] / lp.rows[_BELIEF, row]
        largest = max(largest, lp.columns[row, column])
    scale = 1 / largest
    for row in range(size):
        lp.columns[row, column] *= scale
    lp.nodes[column], lp.scales[column], lp.gains[column] = node, scale, gain * scale
    return True


@routine
def _solve(lp: _Programme, size: int, given: Floats, out: Floats) -> None:
    """Multiply by the basis's inverse."""
    for row in range(size):
        out[row] = 0.0 if lp.touched[row] else given[row]
    for column in range(size):
        if lp.touched[column] and given[column] != 0:
            factor, inverse = given[column], lp.inverse[column]
            for row in range(size):
                out[row] += factor * inverse[row]


@routine
def _simplex(lp: _Programme, size: int, count: int) -> int:
    """Improve the solution over the first `count` columns, and return the pivots made."""
    amounts, plane, direction = lp.rows[_AMOUNTS], lp.rows[_PLANE], lp.rows[_DIRECTION]
    given, reduced, tolerance = lp.rows[_RESIDUAL], lp.reduced, 0.0
    for column in range(count):
        tolerance = max(tolerance, 1e-9 * lp.gains[column])
    for pivots in range(_MOST_PIVOTS):
        entering, best = count, tolerance
        for column in range(count):
            reduced[column] = lp.gains[column]
        for row in range(size):
            slope, columns = plane[row], lp.columns[row]
            if -slope > best:
                entering, best = -1 - row, -slope
            for column in range(count if slope != 0 else 0):
                reduced[column] -= slope * columns[column]
        for column in range(count):
            if reduced[column] > best:
                entering, best = column, reduced[column]
        if entering == count:
            return pivots
        for row in range(size):
            given[row] = lp.columns[row, entering] if entering >= 0 else row == -1 - entering
        _solve(lp, size, given, direction)
        leaving, step = -1, np.inf
        for row in range(size):
            if direction[row] > _LEAST_PIVOT and amounts[row] < step * direction[row]:
                leaving, step = row, amounts[row] / direction[row]
        if leaving < 0:
            return pivots
        for row in range(0 if lp.touched[leaving] else size):
            lp.inverse[leaving, row] = row == leaving
        lp.touched[leaving], pivot = 1, 1 / direction[leaving]
        for column in range(size):
            inverse = lp.inverse[column]
            if lp.touched[column] and inverse[leaving] != 0:
                factor = inverse[leaving] * pivot
                plane[column] += best * factor
                for row in range(size):
                    inverse[row] -= factor * direction[row]
                inverse[leaving] = factor
        for row in range(size):
            amounts[row] = max(amounts[row] - step * direction[row], 0.0)
        lp.basis[leaving], amounts[leaving] = entering, step
    return _MOST_PIVOTS


@routine
def _polish(
    beliefs: Beliefs, nodes: _Nodes, row_of: Ints, lp: _Programme, support: Indices
) -> bool:
    """Whether the mixture adds up to the belief, after correcting it for rounding.

    It is checked from scratch, so that no error in the pivots can reach the bound. The weights
    are left in the plane's row, and their nodes in `lp.touched`.
    """
    size, amounts, belief = len(support), lp.rows[_AMOUNTS], lp.rows[_BELIEF]
    residual, weights, change = lp.rows[_RESIDUAL], lp.rows[_PLANE], lp.rows[_DIRECTION]
    for _ in range(3):
        for row in range(size):
            residual[row] = belief[row] - _DUST
        for row in range(size):
            column = lp.basis[row]
            weight = amounts[row] * (lp.scales[column] if column >= 0 else belief[-1 - column])
            weights[row] = weight if weight > 4 * _DUST else 0.0
            target = nodes.targets[lp.nodes[column] if column >= 0 else support[-1 - column]]
            for entry in range(beliefs.starts[target], beliefs.starts[target + 1]):
                residual[row_of[beliefs.corners[entry]]] -= weights[row] * beliefs.chances[entry]
        miss = 0.0
        for row in range(size):
            miss += abs(residual[row])
            residual[row] = (residual[row] + _DUST) / belief[row] * (belief[row] > 1e-12)
        if miss <= 1e-14 * size:
            for row in range(size):
                column = lp.basis[row]
                lp.touched[row] = lp.nodes[column] if column >= 0 else support[-1 - column]
            return True
        _solve(lp, size, residual, change)
        for row in range(size):
            amounts[row] = max(amounts[row] + change[row], 0.0)
    return False


@routine
def _adopt(
    mdp: Mdp, heights: Floats, lp: _Programme, support: Indices, target: int, before: float
) -> None:
    """Take the mixture as the target's links, the two heaviest first, if it is lower."""
    weights, linked, first, degree = lp.rows[_PLANE], lp.touched, mdp.starts[target], 0
    for action in range(heights.shape[1]):
        total = 0.0
        for row in range(len(support)):
            total += weights[row] * heights[linked[row], action]
        if not total < before:
            return
    for row in range(len(support)):
        mdp.weights[first + row] = 0.0
        if weights[row] > 0:
            at, degree = first + degree, degree + 1
            mdp.links[at], mdp.weights[at] = linked[row], weights[row]
            for other in (min(first + 1, at), first):
                if mdp.weights[at] > mdp.weights[other]:
                    mdp.links[at], mdp.links[other] = mdp.links[other], mdp.links[at]
                    mdp.weights[at], mdp.weights[other] = mdp.weights[other], mdp.weights[at]
                    at = other
    mdp.degrees[target] = degree
