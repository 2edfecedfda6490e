"""Reading the rows of a packed stochastic matrix in compiled code, be it dense or sparse.

A loop over a row's entries is written in the same way for both forms::

    first, count = span(numbers, matrix, width, row)
    for index in range(count):
        column, probability = entry(numbers, matrix, first, index)

Here `numbers` is `Tables.numbers`, and `width` is the matrix's number of columns.
"""

import numpy as np

from .._jit.decorators import leaf
from .._util.arrays import Floats
from .tables import Matrix


@leaf
def row_span(numbers: Floats, matrix: Matrix, width: int, row: int) -> tuple[int, int]:
    """The position of a row's first stored entry, and the number of its stored entries."""
    if matrix.starts == 0:
        return row * width, width
    first = int(numbers[np.uint64(matrix.starts + row)])
    return first, int(numbers[np.uint64(matrix.starts + row + 1)]) - first


@leaf
def row_entry(numbers: Floats, matrix: Matrix, first: int, index: int) -> tuple[int, float]:
    """The column and the probability of entry number `index` in the row that starts at `first`."""
    column = (
        index if matrix.starts == 0 else int(numbers[np.uint64(matrix.columns + first + index)])
    )
    return column, numbers[np.uint64(matrix.chances + first + index)]


@leaf
def probability_at(numbers: Floats, matrix: Matrix, width: int, row: int, column: int) -> float:
    """The probability at a row and a column. A sparse row is searched by bisection."""
    first, count = row_span(numbers, matrix, width, row)
    if matrix.starts == 0:
        return float(numbers[np.uint64(matrix.chances + first + column)])
    while count > 1:
        half = count // 2
        if numbers[np.uint64(matrix.columns + first + half)] <= column:
            first += half
        count -= half
    nearest_column, probability = row_entry(numbers, matrix, first, count - 1)
    return probability if nearest_column == column else 0.0


@leaf
def add_row(
    numbers: Floats, matrix: Matrix, width: int, row: int, weight: float, out: Floats
) -> tuple[int, int]:
    """Add `weight` times a row to `out[column]`, and return the range of columns that it covers."""
    first, count = row_span(numbers, matrix, width, row)
    zero = count - count  # A literal 0 would make Numba compile `row_entry` once more.
    first_column, _ = row_entry(numbers, matrix, first, zero)
    last_column, _ = row_entry(numbers, matrix, first, count - 1)
    if last_column + 1 - first_column == count:
        # The columns are contiguous, so this loop vectorises.
        for index in range(count):
            probability = numbers[np.uint64(matrix.chances + first + index)]
            out[np.uint64(first_column + index)] += weight * probability
    else:
        for index in range(count):
            column, probability = row_entry(numbers, matrix, first, index)
            out[np.uint64(column)] += weight * probability
    return first_column, last_column + 1
