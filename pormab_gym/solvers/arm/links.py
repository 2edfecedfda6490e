"""Choosing a belief graph's links. Any choice keeps the bound valid."""

import numpy as np

from ...arrays import Floats, Indices, Ints
from ...compiled import kernel, leaf, routine
from .graph import Graph, linked_value

MOST_PIVOTS = 30  # for one target; a mixture that is not the best is still valid
_LEAST_PIVOT = 1e-9  # a smaller one would magnify rounding errors too much

# A programme's states and nodes by row, the basis's inverse, four rows to work in, and one a node.
_Arrays = tuple[Indices, Indices, Floats, Floats, Floats]


@kernel
def relink(graph: Graph, heights: Floats, targets: Ints) -> None:
    """Link each of `targets` to the mixture of nodes with the least `heights[node]`.

    Only the first `len(heights)` nodes are used. Each target is a small linear programme, solved
    by the simplex method from the corners, on the states that the target gives weight to.
    """
    states, count = graph.beliefs.shape[1], len(heights)
    columns = np.empty((states, count))
    for node in range(count):
        for state in range(states):
            columns[state, node] = graph.beliefs[graph.nodes[node], state]
    basis, work = np.empty(states, np.uint32), np.empty((4, states))
    support, inverse, reduced = basis.copy(), np.empty((states, states)), np.empty(count)
    arrays, tolerance = (support, basis, inverse, work, reduced), 0.0
    for height in heights:
        tolerance = max(tolerance, 1e-13 * abs(height))
    for target in targets:
        belief = graph.beliefs[target]
        stale = graph.links[target, 0] >= count
        hints = graph.links[target, : 0 if stale else graph.degrees[target]]
        mixture, height, size, sound = work[0], 0.0, 0, False
        for looser in (1.0, 1e4, 1e8):  # nodes that nearly coincide make the pivots inexact
            size = _simplex(columns, heights, belief, hints, tolerance * looser, arrays)
            sound = _polish(columns, belief, size, arrays)
            if sound:
                break
        for row in range(size):
            height += mixture[row] * heights[basis[row]]
        if not sound:
            if not stale:
                continue
            for row in range(size):
                basis[row], mixture[row] = support[row], belief[support[row]]
        elif not stale and height >= linked_value(graph, heights, target):
            continue
        degree = 0
        for row in range(size):
            if mixture[row] > 0:
                graph.links[target, degree] = basis[row]
                graph.weights[target, degree] = mixture[row]
                degree += 1
        graph.degrees[target] = degree


@leaf
def _polish(columns: Floats, belief: Floats, size: int, arrays: _Arrays) -> bool:
    """Whether the mixture adds up to the belief, after correcting it for rounding.

    It is checked from scratch, so that no error in the pivots can reach the bound.
    """
    support, basis, inverse, work, _ = arrays
    mixture, residual = work[0], work[1]
    for _ in range(3):
        miss = 0.0
        for state in range(len(belief)):
            residual[state] = belief[state]
            for row in range(size):
                residual[state] -= mixture[row] * columns[state, basis[row]]
            miss += abs(residual[state])
        if miss <= 1e-14 * len(belief):
            return True
        for row in range(size):
            for column in range(size):
                mixture[row] += inverse[row, column] * residual[support[column]]
            mixture[row] = max(mixture[row], 0.0)
    return False


@routine
def _simplex(
    columns: Floats,
    heights: Floats,
    belief: Floats,
    hints: Indices,
    tolerance: float,
    arrays: _Arrays,
) -> int:
    """Leave the nodes in `basis[:size]` and their weights in `work[0]`, and return `size`."""
    support, basis, inverse, work, reduced = arrays
    mixture, plane, direction, pivot_row = work[0], work[1], work[2], work[3]
    size = 0
    for state in range(len(belief)):
        plane[state] = -1e200  # rules out nodes with weight outside the support
        if belief[state] > 0:
            support[size], basis[size], mixture[size] = state, state, belief[state]
            plane[state] = heights[state]
            size += 1
    for row in range(size):
        for column in range(size):
            inverse[row, column] = row == column
    searches = 0
    for _ in range(MOST_PIVOTS + 2 * len(hints)):
        entering, lowest = -1, -tolerance
        if searches == 0:  # the old links are a cheap way to get close
            for node in hints:
                above = heights[node]
                for state in range(len(belief)):
                    above -= plane[state] * columns[state, node]
                if above < lowest:
                    entering, lowest = node, above
        if entering < 0:
            entering = _lowest_under(columns, heights, plane, reduced)
            lowest, searches = reduced[entering], searches + 1
        if lowest >= -tolerance or searches > MOST_PIVOTS:
            break
        leaving, step = -1, np.inf
        for row in range(size):
            total = 0.0
            for column in range(size):
                total += inverse[row, column] * columns[support[column], entering]
            direction[row] = total
            if total > _LEAST_PIVOT and mixture[row] < step * total:
                leaving, step = row, mixture[row] / total
        if leaving < 0:
            break
        for column in range(size):
            pivot_row[column] = inverse[leaving, column] / direction[leaving]
            plane[support[column]] += lowest * pivot_row[column]
        for row in range(size):
            mixture[row] = max(mixture[row] - step * direction[row], 0.0)
            for column in range(size):
                inverse[row, column] -= direction[row] * pivot_row[column]
        for column in range(size):
            inverse[leaving, column] = pivot_row[column]
        basis[leaving], mixture[leaving] = entering, step
    return size


@routine
def _lowest_under(columns: Floats, heights: Floats, plane: Floats, reduced: Floats) -> int:
    """The node that lies farthest below `plane`; `reduced` gets each node's height above it."""
    count = len(heights)
    for node in range(count):
        reduced[node] = heights[node]
    for state in range(len(plane)):
        slope = plane[state]
        for node in range(count):
            reduced[node] -= slope * columns[state, node]
    # Negative doubles order as their bit patterns do, and a maximum of integers vectorises.
    bits, top = reduced.view(np.uint64), np.uint64(0)
    for node in range(count):
        top = max(top, bits[node])
    for node in range(count):
        if bits[node] == top:
            return node
    return 0
