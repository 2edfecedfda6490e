"""The upper envelope of a set of vectors, at sparse beliefs."""

import numpy as np

from ..._jit.decorators import bare_kernel, leaf
from ..._util.arrays import Floats, Ints
from .bundle import Beliefs, Blocks
from .sparse_loops import best_vector


@leaf
def search_work(count: int, size: int) -> float:
    """The operations that `best_vector` takes."""
    return 10 + (count + 7) // 8 * (1.5 + 0.3 * size)


@bare_kernel
def lay_out(vectors: Floats, firsts: Ints, corners: Ints, out: Floats) -> None:
    """Write each set's rows of `vectors` as columns, from `out[firsts[set] * width]` on.

    There is a set for each block, or for each action and block.
    """
    for own in range(len(firsts) - 1):
        first, count, block = firsts[own], firsts[own + 1] - firsts[own], own % (len(corners) - 1)
        for vector in range(count):
            for place in range(corners[block + 1] - corners[block]):
                at = np.uint64(first * vectors.shape[1] + place * count + vector)
                out[at] = vectors[np.uint64(first + vector), place]


@leaf
def best_at(
    blocks: Blocks,
    columns: Floats,
    firsts: Ints,
    width: int,
    beliefs: Beliefs,
    row: int,
) -> tuple[float, int, float]:
    """`best_vector` among those that `lay_out` wrote: the product, the row and the work."""
    first, last = beliefs.starts[row], beliefs.starts[row + 1]
    block = blocks.block_of[beliefs.corners[first]]
    start, count = firsts[block], firsts[block + 1] - firsts[block]
    origin = start * width - blocks.firsts[block] * count  # corners then serve as places
    best, at = best_vector(
        columns, beliefs.corners, beliefs.chances, first, last - first, origin, count
    )
    return best, start + at, search_work(count, last - first)


@bare_kernel
def best_at_each(
    blocks: Blocks,
    columns: Floats,
    firsts: Ints,
    width: int,
    beliefs: Beliefs,
    rows: Ints,
    values: Floats,
    chosen: Ints,
) -> float:
    work = 0.0
    for index, row in enumerate(rows):
        for action in range(values.shape[1]):
            own = firsts[action * len(blocks.arm_of) :]
            found = best_at(blocks, columns, own, width, beliefs, row)
            values[index, action], chosen[index, action], work = found[0], found[1], work + found[2]
    return work


@leaf
def dot(vector: Floats, base: int, beliefs: Beliefs, row: int) -> float:
    total = 0.0
    for entry in range(beliefs.starts[row], beliefs.starts[row + 1]):
        at = np.uint64(entry)
        total += vector[np.uint64(np.int64(beliefs.corners[at]) - base)] * beliefs.chances[at]
    return total
