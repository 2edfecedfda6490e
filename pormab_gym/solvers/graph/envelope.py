"""The upper envelope of a set of alpha vectors, evaluated at sparse beliefs.

The vectors of one set are stored as the columns of a matrix, so that one vector instruction
multiplies a belief's entry with several of them.
"""

import numpy as np

from ..._jit.decorators import bare_kernel, leaf
from ..._util.arrays import Floats, Ints
from .bundle import Beliefs, Blocks
from .sparse_loops import best_vector


@leaf
def search_work(n_vectors: int, support_size: int) -> float:
    """Estimate the operations that `best_vector` takes."""
    return 10 + (n_vectors + 7) // 8 * (1.5 + 0.3 * support_size)


@bare_kernel
def transpose_sets(vectors: Floats, set_starts: Ints, corner_starts: Ints, columns: Floats) -> None:
    """Write each set's rows of `vectors` as columns, from `set_starts[set] * length` on.

    There is a set for each block, or for each action and block.
    """
    length = vectors.shape[1]
    for index in range(len(set_starts) - 1):
        first = set_starts[index]
        n_vectors = set_starts[index + 1] - first
        block = index % (len(corner_starts) - 1)
        for vector in range(n_vectors):
            for position in range(corner_starts[block + 1] - corner_starts[block]):
                entry = np.uint64(first * length + position * n_vectors + vector)
                columns[entry] = vectors[np.uint64(first + vector), position]


@leaf
def best_at(
    blocks: Blocks, columns: Floats, set_starts: Ints, length: int, beliefs: Beliefs, row: int
) -> tuple[float, int, float]:
    """Return the best value at one belief, the vector that gives it, and the operations taken."""
    first = beliefs.starts[row]
    size = beliefs.starts[row + 1] - first
    block = blocks.block_of[beliefs.corners[first]]
    first_vector = set_starts[block]
    n_vectors = set_starts[block + 1] - first_vector
    # From this origin, a corner's number serves as its position in the block.
    origin = first_vector * length - blocks.corner_starts[block] * n_vectors
    value, vector = best_vector(
        columns, beliefs.corners, beliefs.probabilities, first, size, origin, n_vectors
    )
    return value, first_vector + vector, search_work(n_vectors, size)


@bare_kernel
def best_at_each(
    blocks: Blocks,
    columns: Floats,
    set_starts: Ints,
    length: int,
    beliefs: Beliefs,
    rows: Ints,
    values: Floats,
    vectors: Ints,
) -> float:
    """Fill `values[row, action]` and `vectors[row, action]`, and return the operations taken."""
    total_work = 0.0
    for index, row in enumerate(rows):
        for action in range(values.shape[1]):
            action_starts = set_starts[action * len(blocks.arm_of) :]
            value, vector, work = best_at(blocks, columns, action_starts, length, beliefs, row)
            values[index, action], vectors[index, action] = value, vector
            total_work += work
    return total_work


@leaf
def dot(vector: Floats, first_corner: int, beliefs: Beliefs, row: int) -> float:
    """Return the value at one belief of a vector, whose block starts at `first_corner`."""
    total = 0.0
    for index in range(beliefs.starts[row], beliefs.starts[row + 1]):
        entry = np.uint64(index)
        position = np.uint64(np.int64(beliefs.corners[entry]) - first_corner)
        total += vector[position] * beliefs.probabilities[entry]
    return total
