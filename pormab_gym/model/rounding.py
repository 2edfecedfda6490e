"""Rows of probabilities that do not quite sum to 1: which are rescaled, and which are wrong.

Papers print probabilities to a few decimals, so a row such as 0.17, 0.41, 0.41 should be accepted.
A typing error should not. A row is therefore rescaled only if its miss is tiny, or if some true
distribution would round to it.
"""

import math
from collections.abc import Callable

import numpy as np

from .._util.arrays import Floats
from .._util.remarks import remark

# Published models miss 1 by up to this much, so such a row is rescaled without a warning.
ROW_TOLERANCE = 1.0001e-5
# A row that misses by no more than this is left untouched, so that checking twice changes nothing.
_FLOAT_TOLERANCE = 1e-14
# No larger miss is put down to rounding, which in a long row could explain any typing error.
_MAX_ROUNDING_MISS = 0.05
# No larger miss is put down to a uniform distribution having been rounded or truncated.
_MAX_UNIFORM_MISS = 0.025
# A row counts as rounded if its entries have this many decimals.
_DECIMALS = range(2, 9)
# A rounded number may also have this relative error, from having been stored in 32 bits.
_FLOAT32_ERROR = 1e-7


def rescale_rows(rows: Floats, place_of: Callable[[int], str], max_faults: int = 1) -> list[int]:
    """Make each of `rows[row, column]` sum to 1 in place, unless it is wrong.

    Rows that were rounded get one remark between them, in which `place_of` names the first.

    Returns:
        The indices of the wrong rows. The check stops once it has found `max_faults` of them.
    """
    sums = rows.sum(axis=1)
    misses = np.abs(sums - 1)
    is_near = (misses > _FLOAT_TOLERANCE) & (misses <= ROW_TOLERANCE)
    rows[is_near] /= sums[is_near, None]
    wrong_rows = []
    rounded_rows = []
    for row in np.flatnonzero(misses > ROW_TOLERANCE).tolist():
        support = np.flatnonzero(rows[row])
        nonzeros = rows[row, support].tolist()
        if is_rounded_uniform(nonzeros):
            rows[row, support] = 1 / len(support)
            rounded_rows.append(row)
        elif _is_rounded(nonzeros, has_zeros=len(support) < rows.shape[1]):
            rows[row, support] /= math.fsum(nonzeros)
            rounded_rows.append(row)
        else:
            wrong_rows.append(row)
            if len(wrong_rows) == max_faults:
                break
    if rounded_rows:
        first = rounded_rows[0]
        remark(
            f"{place_of(first)} sums to {sums[first]:.6g}",
            "rescaled, since rounding explains the miss",
            len(rounded_rows),
        )
    return wrong_rows


def is_rounded_uniform(nonzeros: list[float]) -> bool:
    """Whether these are a uniform distribution, rounded or truncated as in 0.333, 0.333, 0.333."""
    if len(set(nonzeros)) != 1 or not abs(sum(nonzeros) - 1) < _MAX_UNIFORM_MISS:
        return False
    exact = 1 / len(nonzeros)
    return any(
        nonzeros[0] in (round(exact * scale) / scale, int(exact * scale) / scale)
        for scale in (100, 1000, 10_000, 100_000)
    )


def _is_rounded(nonzeros: list[float], has_zeros: bool) -> bool:
    """Whether some distribution rounds to a row with these non-zeros.

    Each non-zero may be off by half of its last digit. Most zeros in a model are exact, so only one
    of them may hide a small probability.
    """
    miss = math.fsum(nonzeros) - 1
    n_inexact = len(nonzeros) + 1 if has_zeros and miss < 0 else len(nonzeros)
    for decimals in _DECIMALS:
        if all(abs(value - round(value, decimals)) <= _FLOAT32_ERROR * value for value in nonzeros):
            explained: float = n_inexact * 0.5 * 10.0**-decimals
            return abs(miss) <= min(explained, _MAX_ROUNDING_MISS) + 2 * _FLOAT32_ERROR
    return False


def describe_bad_sum(total: float) -> str:
    """The end of the error message for a wrong row with this sum."""
    fault = f"sums to {total:.8g}, not 1"
    if abs(total - 1) <= _MAX_ROUNDING_MISS:
        return f"{fault}; rounding to its own decimals does not explain that, so correct it"
    return f"{fault}; correct it"
