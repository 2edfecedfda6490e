"""Rows of chances that miss 1: which are rescaled, and which are wrong."""

import math
from collections.abc import Callable

import numpy as np

from .._util.arrays import Floats
from .._util.remarks import remark

ROW_TOLERANCE = 1.0001e-5  # published models miss 1 by up to this, which passes without a word
_MOST_MISS = 0.05  # in a long row, rounding could explain any slip of the pen
_DECIMALS = range(2, 9)
_SINGLE = 1e-7  # the relative error of a number that has been through 32 bits
_ADVICE = "rescaled, since rounding explains the miss"


def rescale(rows: Floats, place: Callable[[int], str], most_faults: int = 1) -> list[int]:
    """Make each of `rows[row, column]` sum to 1, in place. Returns the first that are wrong."""
    sums = rows.sum(axis=1)
    misses, wrong, rounded = np.abs(sums - 1), [], []
    # Rows that are right to rounding stay untouched, so checking twice changes nothing.
    near = (misses > 1e-14) & (misses <= ROW_TOLERANCE)
    rows[near] /= sums[near, None]
    for row in np.flatnonzero(misses > ROW_TOLERANCE).tolist():
        held = np.flatnonzero(rows[row])
        shares = rows[row, held].tolist()
        if is_rounded_even(shares):
            rows[row, held] = 1 / len(held)
        elif _is_rounded(shares, len(held) < rows.shape[1]):
            rows[row, held] /= math.fsum(shares)
        else:
            wrong.append(row)
            if len(wrong) == most_faults:
                break
            continue
        rounded.append(row)
    if rounded:
        remark(f"{place(rounded[0])} sums to {sums[rounded[0]]:.6g}", _ADVICE, len(rounded))
    return wrong


def is_rounded_even(shares: list[float]) -> bool:
    """Whether these non-zeros are like 0.333 three times, rounded or cut short."""
    if len(set(shares)) != 1 or not abs(sum(shares) - 1) < 0.025:
        return False
    exact, scales = 1 / len(shares), (100, 1000, 10_000, 100_000)
    return any(shares[0] == cut(exact * one) / one for one in scales for cut in (round, int))


def _is_rounded(shares: list[float], has_zeros: bool) -> bool:
    """Whether some true row rounds to these non-zeros. Most zeros are exact, so only one counts."""
    miss = math.fsum(shares) - 1
    for decimals in _DECIMALS:
        if all(abs(share - round(share, decimals)) <= _SINGLE * share for share in shares):
            reach: float = (len(shares) + (has_zeros and miss < 0)) * 0.5 * 10.0**-decimals
            return abs(miss) <= min(reach, _MOST_MISS) + 2 * _SINGLE
    return False


def bad_sum(total: float) -> str:
    near = abs(total - 1) <= _MOST_MISS
    fix = (
        "rounding to its own decimals does not explain that, so correct it"
        if near
        else "correct it"
    )
    return f"sums to {total:.8g}, not 1; {fix}"
