"""Where a log ends: at the step that the user calls today, or else after its last row."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from ..._util.errors import PormabError, warn
from ...files import limits
from ..wording import and_more, counted
from .log import Entries, Log, check_total_steps

_TODAY = "--today (today= in Python)"
# There is a warning if the log's last steps hold at most this share of the usual number of rows.
_SPARSE_SHARE = 0.15


def truncate_at_today(log: Log, today: object) -> tuple[Log, NDArray[np.bool_]]:
    """Return the log of the steps before today, and for each unit whether it has started by today.

    If signals are seen before actions, today's rows stay for their signals, at step `n_steps`.
    """
    step = log.step_of(today)
    entries = log.entries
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
    # A unit that has only blank cells counts as new, and so as starting today.
    has_started = (np.diff(entries.starts) == 0) | log.starts_together
    has_started[entries.units[entries.steps <= step]] = True
    is_todays_signal = (
        (log.readings == "before") & (entries.steps == step) & (entries.signals.codes > 0)
    )
    retained = np.flatnonzero((entries.steps < step) | is_todays_signal)
    earlier = Entries(
        np.searchsorted(retained, entries.starts),
        entries.steps[retained],
        entries.actions.select(retained),
        entries.signals.select(retained),
        entries.rows[retained],
    )
    check_total_steps(earlier, step, log.starts_together)
    _warn_of_later_rows(log, step, is_todays_signal, has_started)
    return dataclasses.replace(log, n_steps=step, entries=earlier), has_started


def _warn_of_later_rows(
    log: Log, step: int, is_todays_signal: NDArray[np.bool_], has_started: NDArray[np.bool_]
) -> None:
    entries = log.entries
    # Nothing is lost from a row of today that has a signal and no action.
    is_used_whole = is_todays_signal & (entries.actions.codes == 0)
    later = np.flatnonzero((entries.steps >= step) & ~is_used_whole)
    if not len(later):
        return
    message = (
        f"{log.source}: row {entries.rows[later].min():,}{and_more(len(later))} is not before "
        f"today, {log.calendar.label(step)}, and is left out"
    )
    if is_todays_signal.any():
        message += ", but for today's signals"
    if absent := int(np.count_nonzero(~has_started)):
        unit = log.units[has_started.argmin()]
        message += f"; unit {unit!r}{and_more(absent)} starts later, and gets no row"
    warn(message)


def describe_sparse_ending(log: Log) -> str | None:
    """Describe the log's last steps if they hold very few rows, as appointments to come do."""
    entries = log.entries
    counts = np.bincount(entries.steps, minlength=log.n_steps)  # [step]
    # Units' first rows are left out, since a step at which many enrol is no usual one.
    first_steps = entries.steps[entries.starts[:-1][np.diff(entries.starts) > 0]]
    later_counts = counts - np.bincount(first_steps, minlength=log.n_steps)
    sizes = np.sort(later_counts if later_counts.any() else counts)
    # The usual count is that of the step in which the median row lies.
    usual_count = sizes[np.searchsorted(sizes.cumsum(), sizes.sum() / 2)]
    dense_end = int(np.flatnonzero(counts > usual_count / 2)[-1]) + 1
    n_steps = log.n_steps - dense_end
    n_rows = int(counts[dense_end:].sum())
    rows_per_step = min(counts[:dense_end].mean(), usual_count)
    if not n_steps or n_rows > _SPARSE_SHARE * rows_per_step * n_steps:
        return None
    last_row = entries.rows[entries.steps.argmax()]
    return (
        f"{log.source}: after step {log.calendar.label(dense_end - 1)} the log has only "
        f"{counted(n_rows, 'row')} in {counted(n_steps, 'step')} (the last is row {last_row:,}), "
        f"where earlier steps have about {rows_per_step:,.0f} each"
    )


def check_today(log: Log) -> None:
    """Warn if the step after the log's last may not be today."""
    entries = log.entries
    following = log.calendar.label(log.n_steps)
    in_last_step = entries.steps == log.n_steps - 1
    if ending := describe_sparse_ending(log):
        warn(f"{ending}. The plan is for step {following}; say which step it is with {_TODAY}")
    elif (
        log.readings == "before"
        and entries.actions.codes[~in_last_step].any()
        and not entries.actions.codes[in_last_step].any()
    ):
        warn(
            f"{log.source}: the last step, {log.calendar.label(log.n_steps - 1)}, has no action, "
            f"and the plan is for step {following}; if its signals are today's, say so "
            f"with {_TODAY}"
        )
