"""Which of a log's rows count, and in what order. A row that does not count is named in a note."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError, warn
from ...files import limits
from .cells import BLANK, Codes, Column, and_more
from .header import Header, Rows
from .steps import Calendar

_TOTAL = re.compile(r"(?i:(?:grand |sub-?)?totals?|sum|average):?")
_FAILED = re.compile(r"#N/A|#NV|#[A-Z][A-Z/0_]*[!?]|#{3,}|Err:\d{3}|NaN|nan")
_MISSING = re.compile(r"NA|N/A|n/a|<NA>|None|NULL|null|[-\u2013\u2014]+")
_NO_ID = re.compile(f"{_TOTAL.pattern}|{_FAILED.pattern}|{_MISSING.pattern}")
# The least and most that the first and the last month, week and day of a year may be numbered.
_YEARS = (((0, 1), (12, 12)), ((0, 5), (48, 53)), ((0, 7), (360, 366)))


class Table(NamedTuple):
    header: Header
    head: Rows  # the source's first rows
    fields: dict[str, Column]  # each one's `[row, column]`
    stray: set[int]  # the columns with text but no heading
    first: int  # the number of the fields' first row


class Records(NamedTuple):
    """A log's rows or filled cells, in the order of the source. Each array is `[record]`."""

    units: Ints
    steps: Ints
    times: Floats  # finer than the steps
    actions: Column
    signals: Column
    rows: Codes


def filled_rows(
    table: Table, notes: list[str]
) -> tuple[dict[str, Column], Codes, NDArray[np.bool_]]:
    """The rows that count, their numbers, and whether each says more than its unit's group."""
    fields, arms = table.fields, table.fields["arm"].codes[:, 0]
    is_header = _repeated_headers(table)
    filled = {field: column.filled().any(axis=1) for field, column in fields.items()}
    telling = {"step", "action", "signal"} | ({"arm"} if table.header.periods else set())
    has_entry = np.any([filled[field] for field in telling & filled.keys()], axis=0) & ~is_header
    _check_ids(table, has_entry)
    if not has_entry.any():
        raise PormabError("has a header but no rows; add one for each unit")
    for field in ("arm", "step"):
        if field in fields and (blank := has_entry & (fields[field].codes[:, 0] == 0)).any():
            _refuse_blank(table, field, int(blank.argmax()))
    has_text = np.any([column.codes.any(axis=1) for column in fields.values()], axis=0)
    skipped, names_group = has_text & ~has_entry & ~is_header, np.zeros_like(has_entry)
    _note_rows(is_header, table.first, "repeats the header", notes)
    _note_rows(skipped, table.first, "has no step, action or signal", notes)
    if skipped.any():
        is_unit = np.isin(arms, arms[has_entry])
        names_group = skipped & is_unit & filled.get("group", False)
        if len(lost := np.flatnonzero(skipped & ~is_unit & filled["arm"])):
            unit, count = fields["arm"].labels[arms[lost[0]]], len(np.unique(arms[lost]))
            warn(
                f"row {lost[0] + table.first:,}: arm {unit[:40]!r}{and_more(count)} has no row "
                "with a step, and is left out; if it is a unit, give the step at which it started"
            )
    kept = np.flatnonzero(has_entry | names_group)
    if len(kept) < len(arms):
        fields = {field: column.of(kept).used() for field, column in fields.items()}
    return fields, (kept + table.first).astype(np.int32), has_entry[kept]


def _note_rows(skipped: NDArray[np.bool_], first: int, reason: str, notes: list[str]) -> None:
    if count := int(skipped.sum()):
        notes.append(f"Row {skipped.argmax() + first:,}{and_more(count)} {reason}, and is skipped.")


def _repeated_headers(table: Table) -> NDArray[np.bool_]:
    """`[row]`. Files that were joined have them, and must have the same periods."""
    header, arms = table.header, table.fields["arm"]
    is_header, has_heading = np.zeros((2, len(arms.codes)), bool)
    for line in header.lines:
        cells = dict(enumerate(line))
        if (heading := cells.get(header.places["arm"][0], "")) not in arms.labels:
            continue
        matches = arms.codes[:, 0] == arms.labels.index(heading)
        if not matches.any():
            continue
        has_heading |= matches & bool(heading)
        has_text = np.full(len(matches), bool(heading))
        for field in ("action", "signal") if header.periods else ("signal",):
            column = table.fields.get(field, BLANK)
            code_of = {label: code for code, label in enumerate(column.labels)}
            for codes, place in zip(column.codes.T, header.places.get(field, ()), strict=True):
                is_same = codes == code_of.get(cells.get(place, ""), -1)
                matches &= is_same | ((codes == 0) & bool(header.periods))
                has_text |= codes > 0
        is_header |= matches & has_text
    if header.periods and (differs := has_heading & ~is_header).any():
        raise PormabError(
            f"row {differs.argmax() + table.first:,} looks like a header with other periods than "
            "the first has; give each period its own columns under one header"
        )
    return is_header


def _check_ids(table: Table, has_entry: NDArray[np.bool_]) -> None:
    arms = table.fields["arm"]
    for label in filter(_NO_ID.fullmatch, arms.labels):
        has_label = arms.codes[:, 0] == arms.labels.index(label)
        if not (has_label := has_label & has_entry).any():
            continue
        place = f"row {has_label.argmax() + table.first:,}: arm {label!r}"
        if _TOTAL.fullmatch(label):
            raise PormabError(
                f"{place} looks like a sum over the units; delete the row, or give the unit "
                "another ID"
            )
        if _FAILED.fullmatch(label):
            raise PormabError(
                f"{place} is a failed formula or a missing value, not an ID; restore the ID, or "
                "delete the row"
            )
        warn(f"{place} looks like a missing ID, and all such rows count as one unit; fill it in")


def _refuse_blank(table: Table, field: str, row: int) -> None:
    place = f"row {row + table.first:,}"
    for column in table.fields.values():
        if _TOTAL.fullmatch(label := column.labels[column.codes[row, 0]]):
            raise PormabError(f"{place}: {label!r} looks like a sum over the units; delete the row")
    raise PormabError(f"{place}: the {field} is blank; fill it in, or delete the row")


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
    if calendar.unit is None:
        _check_wrap(records, order)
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


def _check_wrap(records: Records, order: Ints) -> None:
    """Weeks 27 to 52 and then 1 to 20 would put January before July."""
    least, most = records.times.min(), records.times.max()
    if not any(
        first[0] <= least <= first[1] and last[0] <= most <= last[1] for first, last in _YEARS
    ):
        return
    later = _restart_in_source(records, order)
    if later is None and least >= 1:
        later = _restart_by_gap(records.times)
    if later is not None:
        warn(
            f"row {records.rows[later]:,}: the steps may wrap round the end of a year, but step "
            f"{records.times[later]:g} is read as coming before step {most:g}; if it is in the "
            "next year, write dates such as 2026-W01 or 2026-01, or number the steps on"
        )


def _restart_in_source(records: Records, order: Ints) -> int | None:
    """The first record at which a unit's numbers start again, if they rise everywhere else."""
    sorted_units = records.units[order]
    same_unit = np.diff(sorted_units) == 0
    if not len(units_out_of_order := sorted_units[1:][same_unit & (np.diff(order) < 0)]):
        return None
    come_again = (same_unit & (np.diff(records.times[order]) == 0)).any()
    if not come_again and not np.diff(units_out_of_order).all():
        return None  # Within one year, no unit's numbers start again twice.
    by_unit = np.argsort(records.units, kind="stable")
    units, numbers = records.units[by_unit], records.times[by_unit]
    changes = np.where(np.diff(units) == 0, np.diff(numbers), 0)
    drops = np.flatnonzero(changes < 0)
    if not 0 < len(drops) < (changes > 0).sum():
        return None
    if all(f"{numbers[drop]:g}" < f"{numbers[drop + 1]:g}" for drop in drops):
        return None  # The rows were sorted as text, which puts 12 before 2.
    firsts = np.searchsorted(units, units[drops])
    lasts = np.searchsorted(units, units[drops], "right") - 1
    within_a_year = np.diff(units[drops]).all() and (numbers[lasts] < numbers[firsts]).all()
    # Over several years the numbers come again, each time after a fall through most of their range.
    over_years = come_again and (-changes[drops] > numbers.max() / 2).all()
    return int(by_unit[drops + 1].min()) if within_a_year or over_years else None


def _restart_by_gap(numbers: Floats) -> int | None:
    """The record of the least number, if the numbers are dense but for one gap among them."""
    gaps = np.sort(np.diff(np.unique(numbers)))
    return int(numbers.argmin()) if len(gaps) > 2 and gaps[-1] >= 3 * gaps[-2] else None


def _distinct(records: Records, keys: Ints, keep_first: bool) -> Ints:
    """By key, time and row. Of records that are exactly equal, the first or the last stays."""
    contents = (records.signals.codes, records.actions.codes, records.times, keys)
    order = np.lexsort(contents)
    equal = np.all([np.diff(values[order]) == 0 for values in contents], axis=0)
    kept = np.sort(np.delete(order, np.flatnonzero(equal) + keep_first))
    return kept[np.lexsort((records.times[kept], keys[kept]))]
