"""Where a log ends: at the step that the user calls today, or else after its last row."""

import dataclasses

import numpy as np

from ..._util.errors import PormabError, warn
from ...files import limits
from .cells import and_more
from .log import Entries, Log, check_total_steps

_TODAY = "--today (today= in Python)"
_THIN = 0.15  # Last steps that hold at most this share of the usual rows get a warning.


def until(log: Log, today: object) -> tuple[Log, np.ndarray]:
    """The log of the steps before today, and for each unit whether it has started by today.

    If signals are seen before actions, today's rows stay for their signals, at step `n_steps`.
    """
    step, entries = log.step_of(today), log.entries
    label = log.calendar.label(step)
    if step < entries.steps.min():
        raise PormabError(
            f"{log.source}: today is {label}, before the log's first step, "
            f"{log.calendar.label(entries.steps.min())}; give a later one"
        )
    if step >= limits.LOG_SPAN:
        raise PormabError(
            f"{log.source}: today is {label}, which is {step:,} steps after the log's first, and "
            f"the limit is {limits.LOG_SPAN:,}; correct it"
        )
    # A unit with only blank cells counts as new.
    has_begun = (np.diff(entries.starts) == 0) | log.starts_together
    has_begun[entries.units[entries.steps <= step]] = True
    is_reading = (log.readings == "before") & (entries.steps == step) & (entries.signals.codes > 0)
    kept = np.flatnonzero((entries.steps < step) | is_reading)
    earlier = Entries(
        np.searchsorted(kept, entries.starts),
        entries.steps[kept],
        entries.actions.of(kept),
        entries.signals.of(kept),
        entries.rows[kept],
    )
    check_total_steps(earlier, step, log.starts_together)
    _name_what_is_left_out(log, step, is_reading, has_begun)
    return dataclasses.replace(log, n_steps=step, entries=earlier), has_begun


def _name_what_is_left_out(
    log: Log, step: int, is_reading: np.ndarray, has_begun: np.ndarray
) -> None:
    entries = log.entries
    # A row of today that has only a reading is used whole.
    later = np.flatnonzero((entries.steps >= step) & ~(is_reading & (entries.actions.codes == 0)))
    if not len(later):
        return
    message = (
        f"{log.source}: row {entries.rows[later].min():,}{and_more(len(later))} is not before "
        f"today, {log.calendar.label(step)}, and is left out"
    )
    message += ", but for today's signals" * bool(is_reading.any())
    if absent := int(np.count_nonzero(~has_begun)):
        unit = log.units[has_begun.argmin()]
        message += f"; unit {unit!r}{and_more(absent)} starts later, and gets no row"
    warn(message)


def thin_end(log: Log) -> str | None:
    """Describes the log's last steps if they hold very few rows, as appointments to come do."""
    entries = log.entries
    counts = np.bincount(entries.steps, minlength=log.n_steps)
    # A step at which many units enrol does not show how many rows are usual.
    enrolments = entries.steps[entries.starts[:-1][np.diff(entries.starts) > 0]]
    returning = counts - np.bincount(enrolments, minlength=log.n_steps)
    sizes = np.sort(returning if returning.any() else counts)
    usual = sizes[np.searchsorted(sizes.cumsum(), sizes.sum() / 2)]  # the median over the rows
    end = int(np.flatnonzero(counts > usual / 2)[-1]) + 1
    n_steps, n_rows = log.n_steps - end, int(counts[end:].sum())
    rate = min(counts[:end].mean(), usual)
    if not n_steps or n_rows > _THIN * rate * n_steps:
        return None
    last = entries.rows[entries.steps.argmax()]
    return (
        f"{log.source}: after step {log.calendar.label(end - 1)} the log has only {n_rows:,} "
        f"row{'s' * (n_rows > 1)} in {n_steps:,} step{'s' * (n_steps > 1)} (the last is row "
        f"{last:,}), where earlier steps have about {rate:,.0f} each"
    )


def check_today(log: Log) -> None:
    """Warn if the step after the log's last may not be today."""
    entries, following = log.entries, log.calendar.label(log.n_steps)
    last = entries.steps == log.n_steps - 1
    if thin := thin_end(log):
        warn(f"{thin}. The plan is for step {following}; say which step it is with {_TODAY}")
    elif (
        log.readings == "before"
        and entries.actions.codes[~last].any()
        and not entries.actions.codes[last].any()
    ):
        warn(
            f"{log.source}: the last step, {log.calendar.label(log.n_steps - 1)}, has no action, "
            f"and the plan is for step {following}; if its signals are today's, say so "
            f"with {_TODAY}"
        )
