"""Putting a log's rows in order, by unit and then by step, and combining those that share both."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...errors import PormabError
from .. import limits
from .cells import Codes
from .steps import Calendar


class Records(NamedTuple):
    """A log's rows or filled cells, in the order of the source. Each array is `[record]`."""

    units: Ints
    steps: Ints
    times: Floats  # finer than the steps
    actions: Codes
    signals: Codes
    rows: Codes


def in_order(
    records: Records,
    units: tuple[str, ...],
    calendar: Calendar,
    repeats: str | None,
    notes: list[str],
) -> Ints:
    """The records that count, by unit and step. With `"dearest"`, a step may keep several."""
    steps, rows = records.steps, records.rows
    if (last := int(steps.max())) >= limits.LOG_SPAN:
        raise PormabError(
            f"row {rows[steps.argmax()]:,}: step {calendar.label(last)} comes {last:,} steps after "
            f"that of row {rows[steps.argmin()]:,}, and the limit is {limits.LOG_SPAN:,}; correct "
            "one, or give a longer step with --every (every= in Python)"
        )
    keys = records.units * (last + 1) + steps
    order = np.argsort(keys, kind="stable")
    if np.diff(keys[order]).all():
        return order
    order = _distinct(records, keys, keep_first=repeats == "first")
    if not len(shared := np.flatnonzero(np.diff(keys[order]) == 0)):
        return order
    if repeats is None:
        earlier, later = np.sort(order[shared[0] : shared[0] + 2])
        place = "another column" if rows[earlier] == rows[later] else f"row {rows[earlier]:,}"
        raise PormabError(
            f"row {rows[later]:,}: arm {units[records.units[later]]!r} has step "
            f"{calendar.label(steps[later])} again, after {place}; keep one of them, since a unit "
            "gets one action in a step, or combine them with --repeats first, last or dearest "
            "(repeats= in Python)"
        )
    combined = order[np.union1d(shared, shared + 1)]
    rule = "dearest action and the last signal seen" if repeats == "dearest" else repeats
    notes.append(
        f"{len(combined):,} rows share their unit and step with another, starting at row "
        f"{rows[combined].min():,}. Each such step keeps the {rule}."
    )
    return order if repeats == "dearest" else np.delete(order, shared + (repeats == "first"))


def _distinct(records: Records, keys: Ints, keep_first: bool) -> Ints:
    """By key, time and row. Of records that are exactly equal, the first or the last stays."""
    contents = (records.signals, records.actions, records.times, keys)
    order = np.lexsort(contents)
    equal = np.all([np.diff(values[order]) == 0 for values in contents], axis=0)
    kept = np.sort(np.delete(order, np.flatnonzero(equal) + keep_first))
    return kept[np.lexsort((records.times[kept], keys[kept]))]
