"""Reading a packed table of chances, whole or sparse, in compiled code.

Unsigned indices spare the check for negative ones.
"""

import numpy as np

from .._jit.decorators import leaf
from .._util.arrays import Floats
from .tables import Matrix


@leaf
def span(numbers: Floats, matrix: Matrix, width: int, row: int) -> tuple[int, int]:
    """A row's first entry, and how many it has."""
    if matrix.starts == 0:
        return row * width, width
    first = int(numbers[np.uint64(matrix.starts + row)])
    return first, int(numbers[np.uint64(matrix.starts + row + 1)]) - first


@leaf
def entry(numbers: Floats, matrix: Matrix, first: int, index: int) -> tuple[int, float]:
    """The column and the chance of a row's entry number `index`."""
    column = (
        index if matrix.starts == 0 else int(numbers[np.uint64(matrix.columns + first + index)])
    )
    return column, numbers[np.uint64(matrix.chances + first + index)]


@leaf
def chance_at(numbers: Floats, matrix: Matrix, width: int, row: int, column: int) -> float:
    first, count = span(numbers, matrix, width, row)
    if matrix.starts == 0:
        return float(numbers[np.uint64(matrix.chances + first + column)])
    while count > 1:
        half = count // 2
        if numbers[np.uint64(matrix.columns + first + half)] <= column:
            first += half
        count -= half
    found, chance = entry(numbers, matrix, first, count - 1)
    return chance if found == column else 0.0


@leaf
def add_row(
    numbers: Floats, matrix: Matrix, width: int, row: int, weight: float, out: Floats
) -> tuple[int, int]:
    """Add `weight` times a row to `out`. Returns the range of columns that this can change."""
    first, count = span(numbers, matrix, width, row)
    low = entry(numbers, matrix, first, count - count)[0]
    high = entry(numbers, matrix, first, count - 1)[0] + 1
    if high - low == count:  # no gaps, so the loop vectorises
        for index in range(count):
            out[np.uint64(low + index)] += (
                weight * numbers[np.uint64(matrix.chances + first + index)]
            )
    else:
        for index in range(count):
            column, chance = entry(numbers, matrix, first, index)
            out[np.uint64(column)] += weight * chance
    return low, high
