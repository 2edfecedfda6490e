"""Warnings about a model that are issued once for an arm or a file, however many rows they concern.

A remark consists of a case, such as "row 3 sums to 0.99", and advice. Inside `remarks_at`, the
remarks that give the same advice are merged into one, which names the first case and counts the
others.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from .errors import warn


@dataclass
class _MergedRemarks:
    first_case: str
    count: int = 0


# The remarks of the innermost `remarks_at` block, by their advice. It is None outside any block.
_pending: ContextVar[dict[str, _MergedRemarks] | None] = ContextVar("pending", default=None)


def remark(case: str, advice: str, count: int = 1) -> None:
    """Warn of `count` cases, of which `case` is the first, now or at the end of `remarks_at`."""
    pending = _pending.get()
    if pending is not None:
        pending.setdefault(advice, _MergedRemarks(case)).count += count
    elif count > 1:
        warn(f"{case} (and {count - 1:,} more); {advice}")
    else:
        warn(f"{case}; {advice}")


@contextlib.contextmanager
def remarks_at(place: object = None) -> Iterator[None]:
    """Merge the block's remarks, and start each with `place`. An error discards them all."""
    pending: dict[str, _MergedRemarks] = {}
    token = _pending.set(pending)
    try:
        yield
    finally:
        _pending.reset(token)
    for advice, merged in pending.items():
        case = merged.first_case if place is None else f"{place}: {merged.first_case}"
        remark(case, advice, merged.count)
