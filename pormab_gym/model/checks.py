"""Checks that turn a user's arrays into clean ones, or say which entry is wrong.

In each of them, `field` is the argument's name as an error message should give it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats
from .._util.errors import PormabError
from .rounding import describe_bad_sum, rescale_rows

# Larger numbers are refused, since sums of their squares could overflow.
LARGEST_NUMBER = 1e100
# This is the advice for the commonest mistake, since most other libraries put the state first.
SWAP_ADVICE = "the action comes first, so swap the first two axes"

# An axis is described by its meaning, its size if that is known, and its indices' names if any.
Axis = tuple[str, int | None, Sequence[str] | None]


def numbers(field: str, values: ArrayLike, axes: Sequence[Axis]) -> Floats:
    """A C-ordered float copy of `values`, which must be finite and have these axes."""
    try:
        original = np.asarray(values)
        if original.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(original, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise PormabError(
            f"{field} must be an array {_layout(axes)} of real numbers, with rows of equal length"
        ) from None
    check_shape(field, array.shape, axes)
    check_finite(
        array.ravel(), lambda position: place(field, axes, np.unravel_index(position, array.shape))
    )
    array += 0.0  # This turns -0.0 into 0.0, so that equal arrays have equal bytes.
    return array


def probabilities(field: str, values: ArrayLike, axes: Sequence[Axis]) -> Floats:
    """Like `numbers`, for an array whose rows are distributions. Near misses are rescaled."""
    array = numbers(field, values, axes)
    check_rows(field, array.reshape(-1, array.shape[-1]), axes, array.shape)
    return array


def check_finite(values: Floats, place_of: Callable[[int], str]) -> None:
    """Refuse a NaN or a huge number in a flat array. `place_of` names a position in it."""
    is_usable = np.abs(values) <= LARGEST_NUMBER
    if not is_usable.all():
        position = int(is_usable.argmin())
        raise PormabError(
            f"{place_of(position)} is {values[position]}; "
            f"use a finite number of size at most {LARGEST_NUMBER:g}"
        )


def check_shape(field: str, shape: tuple[int, ...], axes: Sequence[Axis]) -> None:
    """Refuse a shape that does not fit the axes."""
    if _fits(shape, axes):
        return
    expected = ", ".join("at least 1" if size is None else str(size) for _, size, _ in axes)
    message = f"{field} has shape {shape}; it must be {_layout(axes)} = ({expected})"
    swapped = (*reversed(shape[:2]), *shape[2:])
    raise PormabError(f"{message}; {SWAP_ADVICE}" if _fits(swapped, axes) else message)


def _fits(shape: tuple[int, ...], axes: Sequence[Axis]) -> bool:
    return len(shape) == len(axes) and all(
        size > 0 and expected in (None, size)
        for size, (_, expected, _) in zip(shape, axes, strict=True)
    )


def _layout(axes: Sequence[Axis]) -> str:
    return "[" + ", ".join(meaning for meaning, _, _ in axes) + "]"


def check_rows(
    field: str, rows: Floats, axes: Sequence[Axis], shape: tuple[int, ...], first_row: int = 0
) -> None:
    """Check that `rows[row, column]` are distributions, and rescale near misses in place.

    They are the rows, from `first_row` on, of an array with these axes and this shape.
    """

    def place_of(row: int, *column: int) -> str:
        *row_index, _ = np.unravel_index((first_row + row) * shape[-1], shape)
        return place(field, axes, [*map(int, row_index), *column])

    if rows.min() < 0:
        row, column = np.argwhere(rows < 0)[0]
        raise PormabError(
            f"{place_of(row, column)} is {rows[row, column]:g}; a probability cannot be negative"
        )
    if bad_rows := rescale_rows(rows, place_of):
        row = bad_rows[0]
        raise PormabError(f"{place_of(row)} {describe_bad_sum(rows[row].sum())}")


def place(field: str, axes: Sequence[Axis], indices: ArrayLike) -> str:
    """Name an entry or a row of an array, as in `transitions[action 1 ('visit'), state 0]`."""
    parts = [
        f"{meaning} {index}" + (f" ({names[index]!r})" if names and index < len(names) else "")
        for (meaning, _, names), index in zip(axes, np.asarray(indices).tolist(), strict=False)
    ]
    return f"{field}[{', '.join(parts)}]" if parts else field


def optional_name(value: object) -> str | None:
    """Return the argument `name` if it is text or None."""
    if value is None or isinstance(value, str):
        return value
    raise PormabError(f"name must be text, not {type(value).__name__}")


def optional_names(field: str, values: object) -> tuple[str, ...] | None:
    """Return a list of texts as a tuple, or None for None."""
    if values is None:
        return None
    if isinstance(values, list | tuple | np.ndarray) and all(isinstance(v, str) for v in values):
        return tuple(str(value) for value in values)
    raise PormabError(f"{field} must be a list of texts")
