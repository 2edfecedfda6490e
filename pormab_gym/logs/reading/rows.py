"""Which of a log's rows count, and in what order. A row that does not count is named in a note."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError, warn
from ...files import limits
from ..wording import and_more
from .cells import NO_COLUMN, Codes, Column
from .header import Header, Rows
from .steps import Calendar

# These three match what stands in place of an ID: a total, a failed formula and a missing value.
_TOTAL = re.compile(r"(?i:(?:grand |sub-?)?totals?|sum|average):?")
_FAILED = re.compile(r"#N/A|#NV|#[A-Z][A-Z/0_]*[!?]|#{3,}|Err:\d{3}|NaN|nan")
_MISSING = re.compile(r"NA|N/A|n/a|<NA>|None|NULL|null|[-\u2013\u2014]+")
_NO_ID = re.compile(f"{_TOTAL.pattern}|{_FAILED.pattern}|{_MISSING.pattern}")
# Steps may be the months, weeks or days of a year if their smallest and largest numbers lie within
# one of these pairs of inclusive ranges.
_YEAR_SPANS = (((0, 1), (12, 12)), ((0, 5), (48, 53)), ((0, 7), (360, 366)))


class Table(NamedTuple):
    """A source's cells, before any row is dropped."""

    header: Header
    head: Rows  # the source's first rows, with all their columns
    fields: dict[str, Column]  # each is [row, column]
    unheaded: set[int]  # the columns with text but no heading
    first_row: int  # the number that messages give to the fields' first row


class FilledRows(NamedTuple):
    """The rows of a table that count."""

    fields: dict[str, Column]  # each is [row, column]
    numbers: Codes  # [row]: its number in the source
    has_entry: NDArray[np.bool_]  # [row]: false if it only gives its unit's group

    def select(self, rows: Ints) -> "FilledRows":
        fields = {field: column.select(rows).compacted() for field, column in self.fields.items()}
        return FilledRows(fields, self.numbers[rows], self.has_entry[rows])


class Records(NamedTuple):
    """A long log's rows or a wide log's filled periods, in source order. Each is `[record]`."""

    units: Ints
    steps: Ints
    times: Floats  # They order the records within a step.
    actions: Column
    signals: Column
    rows: Codes


def filled_rows(table: Table, notes: list[str]) -> FilledRows:
    """Drop blank rows and repeated headers, and refuse a row that lacks its ID or its step."""
    fields = table.fields
    arms = fields["arm"].codes[:, 0]
    is_header = _repeated_headers(table)
    filled = {field: column.is_filled().any(axis=1) for field, column in fields.items()}
    entry_fields = {"step", "action", "signal"}
    if table.header.periods:
        entry_fields.add("arm")  # In a wide log, a row with only an ID is a new unit.
    has_entry = (
        np.any([filled[field] for field in entry_fields & filled.keys()], axis=0) & ~is_header
    )
    _check_ids(table, has_entry)
    if not has_entry.any():
        raise PormabError("has a header but no rows; add one for each unit")
    for field in ("arm", "step"):
        if field in fields and (blank := has_entry & (fields[field].codes[:, 0] == 0)).any():
            _refuse_blank(table, field, int(blank.argmax()))
    has_text = np.any([column.codes.any(axis=1) for column in fields.values()], axis=0)
    skipped = has_text & ~has_entry & ~is_header
    names_group = np.zeros_like(has_entry)
    _note_rows(is_header, table.first_row, "repeats the header", notes)
    _note_rows(skipped, table.first_row, "has no step, action or signal", notes)
    if skipped.any():
        is_unit = np.isin(arms, arms[has_entry])
        names_group = skipped & is_unit & filled.get("group", False)
        if len(lost := np.flatnonzero(skipped & ~is_unit & filled["arm"])):
            unit = fields["arm"].labels[arms[lost[0]]]
            count = len(np.unique(arms[lost]))
            warn(
                f"row {lost[0] + table.first_row:,}: arm {unit[:40]!r}{and_more(count)} has no "
                "row with a step, and is left out; if it is a unit, give the step at which it "
                "started"
            )
    all_rows = FilledRows(fields, np.arange(len(arms), dtype=np.int32) + table.first_row, has_entry)
    is_needed = has_entry | names_group
    return all_rows if is_needed.all() else all_rows.select(np.flatnonzero(is_needed))


def _note_rows(skipped: NDArray[np.bool_], first: int, reason: str, notes: list[str]) -> None:
    if count := int(skipped.sum()):
        notes.append(f"Row {skipped.argmax() + first:,}{and_more(count)} {reason}, and is skipped.")


def _repeated_headers(table: Table) -> NDArray[np.bool_]:
    """Say for each row whether it repeats the header, as it does where files were joined.

    In a wide log, a repeated header with other periods is an error.
    """
    header = table.header
    arms = table.fields["arm"]
    is_header, has_heading = np.zeros((2, len(arms.codes)), bool)
    for header_row in header.rows:
        cells = dict(enumerate(header_row))
        if (heading := cells.get(header.columns["arm"][0], "")) not in arms.labels:
            continue
        matches = arms.codes[:, 0] == arms.labels.index(heading)
        if not matches.any():
            continue
        has_heading |= matches & bool(heading)
        has_text = np.full(len(matches), bool(heading))
        for field in ("action", "signal") if header.periods else ("signal",):
            column = table.fields.get(field, NO_COLUMN)
            code_of = {label: code for code, label in enumerate(column.labels)}
            for codes, index in zip(column.codes.T, header.columns.get(field, ()), strict=True):
                is_same = codes == code_of.get(cells.get(index, ""), -1)
                matches &= is_same | ((codes == 0) & bool(header.periods))
                has_text |= codes > 0
        is_header |= matches & has_text
    if header.periods and (differs := has_heading & ~is_header).any():
        raise PormabError(
            f"row {differs.argmax() + table.first_row:,} looks like a header with other periods "
            "than the first has; give each period its own columns under one header"
        )
    return is_header


def _check_ids(table: Table, has_entry: NDArray[np.bool_]) -> None:
    """Refuse an ID that is a total or a failed formula, and warn of one that looks missing."""
    arms = table.fields["arm"]
    for label in filter(_NO_ID.fullmatch, arms.labels):
        has_label = arms.codes[:, 0] == arms.labels.index(label)
        if not (has_label := has_label & has_entry).any():
            continue
        location = f"row {has_label.argmax() + table.first_row:,}: arm {label!r}"
        if _TOTAL.fullmatch(label):
            raise PormabError(
                f"{location} looks like a sum over the units; delete the row, or give the unit "
                "another ID"
            )
        if _FAILED.fullmatch(label):
            raise PormabError(
                f"{location} is a failed formula or a missing value, not an ID; restore the ID, or "
                "delete the row"
            )
        warn(f"{location} looks like a missing ID, and all such rows count as one unit; fill it in")


def _refuse_blank(table: Table, field: str, row: int) -> None:
    """Raise the error for a row whose arm or step is blank."""
    location = f"row {row + table.first_row:,}"
    for column in table.fields.values():
        if _TOTAL.fullmatch(label := column.labels[column.codes[row, 0]]):
            raise PormabError(
                f"{location}: {label!r} looks like a sum over the units; delete the row"
            )
    raise PormabError(f"{location}: the {field} is blank; fill it in, or delete the row")


def sorted_records(
    records: Records,
    units: tuple[str, ...],
    calendar: Calendar,
    repeats: str | None,
    notes: list[str],
) -> Ints:
    """Return the indices of the records that count, sorted by unit and step.

    Several records of a unit in one step are combined as `repeats` says. With `"dearest"` all of
    them stay, since only a model knows the costs.
    """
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
        _warn_of_year_wrap(records, order)
    if np.diff(keys[order]).all():
        return order
    order = _without_duplicates(records, keys, keep_first=repeats == "first")
    shared = np.flatnonzero(np.diff(keys[order]) == 0)  # Each shares its step with the next.
    if not len(shared):
        return order
    if repeats is None:
        earlier, later = np.sort(order[shared[0] : shared[0] + 2])
        location = "another column" if rows[earlier] == rows[later] else f"row {rows[earlier]:,}"
        raise PormabError(
            f"row {rows[later]:,}: arm {units[records.units[later]]!r} has step "
            f"{calendar.label(steps[later])} again, after {location}; keep one of them, since a "
            "unit gets one action in a step, or combine them with --repeats first, last or "
            "dearest (repeats= in Python)"
        )
    combined = order[np.union1d(shared, shared + 1)]
    rule = "dearest action and the last signal seen" if repeats == "dearest" else repeats
    notes.append(
        f"{len(combined):,} rows share their unit and step with another, starting at row "
        f"{rows[combined].min():,}. Each such step keeps the {rule}."
    )
    if repeats == "dearest":
        return order
    return np.delete(order, shared + 1 if repeats == "first" else shared)


def _warn_of_year_wrap(records: Records, order: Ints) -> None:
    """Warn if numbered steps seem to start again at a new year.

    Weeks 27 to 52 followed by weeks 1 to 20 would be read with January before July.
    """
    smallest, largest = records.times.min(), records.times.max()
    spans_a_year = any(
        first_low <= smallest <= first_high and last_low <= largest <= last_high
        for (first_low, first_high), (last_low, last_high) in _YEAR_SPANS
    )
    if not spans_a_year:
        return
    later = _restart_in_source(records, order)
    if later is None and smallest >= 1:
        later = _restart_by_gap(records.times)
    if later is not None:
        warn(
            f"row {records.rows[later]:,}: the steps may wrap round the end of a year, but step "
            f"{records.times[later]:g} is read as coming before step {largest:g}; if it is in "
            "the next year, write dates such as 2026-W01 or 2026-01, or number the steps on"
        )


def _restart_in_source(records: Records, order: Ints) -> int | None:
    """Return the first record at which a unit's numbers start again, if they otherwise rise."""
    sorted_units = records.units[order]
    same_unit = np.diff(sorted_units) == 0
    if not len(units_out_of_order := sorted_units[1:][same_unit & (np.diff(order) < 0)]):
        return None
    numbers_repeat = (same_unit & (np.diff(records.times[order]) == 0)).any()
    if not numbers_repeat and not np.diff(units_out_of_order).all():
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
    over_years = numbers_repeat and (-changes[drops] > numbers.max() / 2).all()
    return int(by_unit[drops + 1].min()) if within_a_year or over_years else None


def _restart_by_gap(numbers: Floats) -> int | None:
    """Return the record with the smallest number, if the numbers are dense but for one gap."""
    gaps = np.sort(np.diff(np.unique(numbers)))
    return int(numbers.argmin()) if len(gaps) > 2 and gaps[-1] >= 3 * gaps[-2] else None


def _without_duplicates(records: Records, keys: Ints, keep_first: bool) -> Ints:
    """Sort the records by key, time and row. Of exactly equal ones, keep the first or the last."""
    contents = (records.signals.codes, records.actions.codes, records.times, keys)
    order = np.lexsort(contents)
    equals_next = np.flatnonzero(
        np.all([np.diff(values[order]) == 0 for values in contents], axis=0)
    )
    remaining = np.sort(np.delete(order, equals_next + 1 if keep_first else equals_next))
    return remaining[np.lexsort((records.times[remaining], keys[remaining]))]
