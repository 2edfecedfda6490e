"""Warnings about a model, said once for an arm or a file however many rows they concern."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from .errors import warn

# By advice: the first case, and the count of all.
_held: ContextVar[dict[str, tuple[str, int]] | None] = ContextVar("held", default=None)


def remark(case: str, advice: str, count: int = 1) -> None:
    if (held := _held.get()) is None:
        warn(f"{case}{f' (and {count - 1:,} more)' * (count > 1)}; {advice}")
    else:
        first, before = held.get(advice, (case, 0))
        held[advice] = first, before + count


@contextlib.contextmanager
def remarks_at(place: object = None) -> Iterator[None]:
    """Join the remarks that give the same advice. After an error, none is made."""
    held: dict[str, tuple[str, int]] = {}
    token = _held.set(held)
    try:
        yield
    finally:
        _held.reset(token)
    for advice, (case, count) in held.items():
        remark(case if place is None else f"{place}: {case}", advice, count)
