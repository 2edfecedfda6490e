"""Checks that turn a user's arrays into clean ones, or say which entry is wrong."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats
from .._util.errors import PormabError
from .rounding import bad_sum, rescale

LARGEST_NUMBER = 1e100  # beyond this, sums of squares overflow
SWAP = "the action comes first, so swap the first two axes"

Axis = tuple[str, int | None, Sequence[str] | None]  # meaning, size if known, names if any


def numbers(field: str, values: ArrayLike, axes: Sequence[Axis]) -> Floats:
    """A finite, C-ordered copy of `values` with the given axes."""
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise PormabError(
            f"{field} must be an array {_layout(axes)} of real numbers, with rows of equal length"
        ) from None
    check_shape(field, array.shape, axes)
    check_finite(array.ravel(), lambda at: place(field, axes, np.unravel_index(at, array.shape)))
    array += 0.0  # -0.0 becomes 0.0, so that equal arrays have equal bytes
    return array


def check_finite(values: Floats, place_of: Callable[[int], str]) -> None:
    usable = np.abs(values) <= LARGEST_NUMBER
    if not usable.all():
        at = int(usable.argmin())
        raise PormabError(
            f"{place_of(at)} is {values[at]}; "
            f"use a finite number of size at most {LARGEST_NUMBER:g}"
        )


def _layout(axes: Sequence[Axis]) -> str:
    return "[" + ", ".join(axis[0] for axis in axes) + "]"


def check_shape(field: str, shape: tuple[int, ...], axes: Sequence[Axis]) -> None:
    if not _fits(shape, axes):
        wanted = ", ".join("at least 1" if size is None else str(size) for _, size, _ in axes)
        hint = f"; {SWAP}" if _fits((*shape[1::-1], *shape[2:]), axes) else ""
        raise PormabError(
            f"{field} has shape {shape}; it must be {_layout(axes)} = ({wanted}){hint}"
        )


def _fits(shape: tuple[int, ...], axes: Sequence[Axis]) -> bool:
    return len(shape) == len(axes) and all(
        found > 0 and size in (None, found) for found, (_, size, _) in zip(shape, axes, strict=True)
    )


def probabilities(field: str, values: ArrayLike, axes: Sequence[Axis]) -> Floats:
    """Like `numbers`, for an array whose rows are distributions. Near misses are rescaled."""
    array = numbers(field, values, axes)
    check_rows(field, array.reshape(-1, array.shape[-1]), axes, array.shape)
    return array


def check_rows(
    field: str, rows: Floats, axes: Sequence[Axis], shape: tuple[int, ...], first: int = 0
) -> None:
    """Make distributions of an array's `rows[row, column]` from its `first` on, in place."""

    def row_at(row: int, *column: int) -> str:
        at = np.unravel_index((first + row) * shape[-1], shape)[:-1]
        return place(field, axes, [*map(int, at), *column])

    if rows.min() < 0:
        at = np.argwhere(rows < 0)[0]
        raise PormabError(f"{row_at(*at)} is {rows[tuple(at)]:g}; a probability cannot be negative")
    if wrong := rescale(rows, row_at):
        raise PormabError(f"{row_at(wrong[0])} {bad_sum(rows[wrong[0]].sum())}")


def place(field: str, axes: Sequence[Axis], at: ArrayLike) -> str:
    """For example `transitions[action 1 ('visit'), state 0]`."""
    parts = [
        f"{meaning} {index}" + (f" ({names[index]!r})" if names and index < len(names) else "")
        for (meaning, _, names), index in zip(axes, np.asarray(at).tolist(), strict=False)
    ]
    return f"{field}[{', '.join(parts)}]" if parts else field


def optional_name(value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    raise PormabError(f"name must be text, not {type(value).__name__}")


def optional_names(field: str, values: object) -> tuple[str, ...] | None:
    if values is None:
        return None
    if isinstance(values, list | tuple | np.ndarray) and all(isinstance(v, str) for v in values):
        return tuple(str(value) for value in values)
    raise PormabError(f"{field} must be a list of texts")
