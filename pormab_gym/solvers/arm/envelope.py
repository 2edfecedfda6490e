"""The upper envelope of a set of vectors, at many beliefs at once."""

import numpy as np

from ...arrays import Floats, Indices, Ints
from ...compiled import kernel, leaf, routine

BLOCK = 128  # beliefs handled together: a block's rows stay in the fastest cache
VALUE, ROW = range(2)  # the rows of `best_in_block`'s answer


@routine
def best_in_block(vectors: Floats, block: Floats, count: int, work: Floats) -> None:
    """For the first `count` columns of `block[state, BLOCK]`, find the best of `vectors`.

    `work[3, BLOCK]` gets its product with the column at `VALUE`, and its row at `ROW`.
    """
    best, which, partial = work[VALUE], work[ROW], work[2]
    states = vectors.shape[1]
    # The last three states are summed in the loop that takes the maximum. Most arms have no more.
    x, y, z = block[max(states - 3, 0)], block[max(states - 2, 0)], block[states - 1]
    for column in range(count):
        best[column], which[column], partial[column] = -np.inf, 0.0, 0.0
    for row in range(len(vectors)):
        vector = vectors[row]
        for state in range(states - 3):
            carried, weight = 1.0 if state else 0.0, vector[state]
            for column in range(count):
                partial[column] = carried * partial[column] + weight * block[state, column]
        a = vector[states - 3] if states > 2 else 0.0
        b = vector[states - 2] if states > 1 else 0.0
        c = vector[states - 1]
        for column in range(count):
            value = partial[column] + a * x[column] + b * y[column] + c * z[column]
            better = value > best[column]
            which[column] = row if better else which[column]
            best[column] = value if better else best[column]


@kernel
def best_vectors(vectors: Floats, beliefs: Floats, values: Floats, rows: Indices) -> None:
    """Fill in the greatest product of each belief with a vector, and that vector's row."""
    block, work = np.empty((beliefs.shape[1], BLOCK)), np.empty((3, BLOCK))
    for first in range(0, len(beliefs), BLOCK):
        count = min(BLOCK, len(beliefs) - first)
        for column in range(count):
            for state in range(len(block)):
                block[state, column] = beliefs[first + column, state]
        best_in_block(vectors, block, count, work)
        for column in range(count):
            values[first + column], rows[first + column] = work[VALUE, column], work[ROW, column]


@leaf
def dot(vectors: Floats, row: int, beliefs: Floats, index: int) -> float:
    total = 0.0
    for state in range(vectors.shape[1]):
        total += vectors[row, state] * beliefs[index, state]
    return total


@kernel
def prune(vectors: Floats, beliefs: Floats, tolerance: float, most: int) -> Ints:
    """Few rows of `vectors` that come within `tolerance` of each row's value at its own belief.

    The row whose belief is served worst is added next, up to `most` rows.
    """
    count = len(vectors)
    own, lacking = np.empty(count), np.full(count, np.inf)
    for row in range(count):
        own[row] = dot(vectors, row, beliefs, row)
    kept, size, worst = np.empty(count, np.int64), 0, count - 1
    while size < min(most, count) and lacking[worst] > tolerance:
        added = kept[size] = worst
        size += 1
        lacking[added], furthest = 0.0, -np.inf
        for row in range(count):
            lacking[row] = min(lacking[row], own[row] - dot(vectors, added, beliefs, row))
            if lacking[row] > furthest:
                worst, furthest = row, lacking[row]
    return kept[:size]
