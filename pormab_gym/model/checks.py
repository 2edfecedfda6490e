"""Checks that turn a user's arrays into clean ones, or say which entry is wrong."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import PormabError
from .chances import Chances, chances_of

ROW_TOLERANCE = 1.0001e-5  # published models miss 1 by up to 1e-5
LARGEST_NUMBER = 1e100  # beyond this, sums of squares overflow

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
    _check_shape(field, array.shape, axes)
    usable = np.abs(array) <= LARGEST_NUMBER
    if not usable.all():
        at = np.argwhere(~usable)[0]
        raise PormabError(
            f"{place(field, axes, at)} is {array[tuple(at)]}; "
            f"use a finite number of size at most {LARGEST_NUMBER:g}"
        )
    array += 0.0  # -0.0 becomes 0.0, so that equal arrays have equal bytes
    return array


def _layout(axes: Sequence[Axis]) -> str:
    return "[" + ", ".join(axis[0] for axis in axes) + "]"


def _check_shape(field: str, shape: tuple[int, ...], axes: Sequence[Axis]) -> None:
    if len(shape) != len(axes) or any(
        found == 0 or size not in (None, found)
        for found, (_, size, _) in zip(shape, axes, strict=True)
    ):
        wanted = ", ".join("at least 1" if size is None else str(size) for _, size, _ in axes)
        raise PormabError(f"{field} has shape {shape}; it must be {_layout(axes)} = ({wanted})")


def chances(field: str, values: ArrayLike | Chances, axes: Sequence[Axis]) -> Chances:
    """Like `probabilities`, for one of an arm's two tables. Another arm's is not copied."""
    if isinstance(values, Chances):
        _check_shape(field, values.shape, axes)
        return values
    array = probabilities(field, values, axes)
    return chances_of(array.shape, array)


def probabilities(field: str, values: ArrayLike, axes: Sequence[Axis]) -> Floats:
    """Like `numbers`, for an array whose rows are distributions. Near misses are rescaled."""
    array = numbers(field, values, axes)
    if array.min() < 0:
        at = np.argwhere(array < 0)[0]
        raise PormabError(
            f"{place(field, axes, at)} is {array[tuple(at)]:g}; a probability cannot be negative"
        )
    sums = array.sum(axis=-1, keepdims=True)
    miss = np.abs(sums - 1)
    if miss.max() > ROW_TOLERANCE:
        at = np.argwhere(miss > ROW_TOLERANCE)[0]
        total = sums[tuple(at)]
        raise PormabError(f"{place(field, axes, at[:-1])} {bad_sum(total)}")
    # Rows that are right to rounding stay untouched, so checking twice changes nothing.
    array /= np.where(miss > 1e-14, sums, 1.0)
    return array


def bad_sum(total: float) -> str:
    fix = "if it is rounded, give six decimals" if abs(total - 1) < 0.025 else "correct it"
    return f"sums to {total:.8g}, not 1; {fix}"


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
