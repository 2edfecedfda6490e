"""`read_log`, which takes a file or a DataFrame through the stages that this package lists."""

import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._util.arrays import Ints
from ..._util.errors import PormabError, check_choice, warn, warn_ignored
from ..._util.progress import as_activity
from ..._util.remarks import remarks_at
from ...files import limits
from ...files.text import PathLike, errors_at
from ..wording import and_more, listed
from .cells import NO_COLUMN, Column, cleaned, folded, read_frame, read_rows
from .header import FieldNames, Header, describe_missing_header, find_header, report_unused
from .log import Entries, Log, check_total_steps
from .rows import FilledRows, Records, Table, filled_rows, sorted_records
from .sheets import HEAD_ROWS, Sheet, as_text, open_sheets
from .steps import Calendar, timeline_of
from .workbooks import LogArea

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "Log | PathLike | pd.DataFrame"


@as_activity("reading the log")
def read_log(
    source: "PathLike | pd.DataFrame",
    *,
    columns: Mapping[str, str | None] | None = None,
    date_format: str | None = None,
    every: float | str | None = None,
    default_action: str | int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    readings: str | None = None,
    default_signal: str | int | None = None,
    repeats: str | None = None,
) -> Log:
    """Read a log of who got which action when, and what was seen.

    Args:
        source: A CSV file, an `.xlsx` workbook or a DataFrame. It has the columns `arm`, `step`,
            `action`, `signal` and perhaps `group`; or it has `arm`, and columns for each period.
        columns: Other headings for those columns, as in `{"arm": "Patient"}`. With
            `{"group": None}`, a column that is headed `group` is not used.
        date_format: The format of the dates, as for `strptime`. It is needed only if the dates do
            not show whether the day or the month comes first.
        every: The length of a step, such as `"week"`, `"2 months"`, or 7 for numbered steps. Each
            row then counts for the step that it falls in, or for the nearest one if the steps'
            numbers have fractions.
        default_action: The action of rows that name none. By default it is the passive action.
        sheet: The sheet of a workbook to read, if several hold a log or it is hidden.
        encoding: A text file's encoding, if it is none of UTF-8, UTF-16, UTF-32 and Windows-1252.
        readings: Whether a row's signal was seen `"before"` or `"after"` its action. By default
            the arm's `signal_from` decides.
        default_signal: The signal that a missing row or a blank cell showed, for a log that records
            only events. By default nothing was seen there.
        repeats: How to combine a unit's rows in one step: keep the `"first"` or the `"last"`, or
            take the `"dearest"` action with the last signal seen. By default they are an error.

    Returns:
        The log, for `fit` and `plan`. It has `units`, `n_steps`, `notes` and `to_frame()`.

    Raises:
        PormabError: If the source is no log, or has a fault. The message names the row and the fix.
    """
    if readings is not None:
        check_choice("readings", readings, ("before", "after"))
    if repeats is not None:
        check_choice("repeats", repeats, ("first", "last", "dearest"))
    names = FieldNames(columns)
    is_path = isinstance(source, str | os.PathLike)
    source_name = str(source) if is_path else "the DataFrame"
    action_label = None if default_action is None else cleaned(as_text(default_action))
    signal_label = None if default_signal is None else cleaned(as_text(default_signal))
    notes: list[str] = []
    with errors_at(source_name), remarks_at(source_name):
        if isinstance(source, str | os.PathLike):
            table = _from_file(source, names, bool(action_label), sheet, encoding, notes)
        else:
            for option, value in (("sheet", sheet), ("encoding", encoding)):
                if value is not None:
                    warn_ignored(option, "the log is a DataFrame")
            table = _from_frame(source, names, bool(action_label))
        header = table.header
        labels = {*table.fields["signal"].labels, *table.fields.get("action", NO_COLUMN).labels}
        report_unused(header, table.head, table.unheaded, labels, notes)
        rows = filled_rows(table, notes)
        del table  # Its columns are as large as the log.

        units, unit_of_row = _units(rows)
        groups = _groups(rows, units, unit_of_row) if "group" in rows.fields else None
        if not rows.has_entry.all():
            unit_of_row = unit_of_row[rows.has_entry]
            rows = rows.select(np.flatnonzero(rows.has_entry))
        if header.periods is None:
            records, calendar = _long_records(rows, unit_of_row, date_format, every, notes)
        else:
            records, calendar = _wide_records(header, rows, unit_of_row, date_format, every, notes)
        order = sorted_records(records, units, calendar, repeats, notes)
        entries = _entries(records, order, len(units))

        n_steps = int(entries.steps.max()) + 1
        starts_together = header.periods is not None and signal_label is not None
        if not starts_together:
            _warn_of_blank_units(entries, units)
        check_total_steps(entries, n_steps, starts_together)
        if not action_label and signal_label is None:
            _warn_of_blank_ending(entries, calendar)
    return Log(
        units=units,
        n_steps=n_steps,
        entries=entries,
        groups=groups,
        calendar=calendar,
        source=source_name,
        default_action=action_label,
        has_mixed_cells=header.periods is not None and "action" not in header.columns,
        readings=readings,
        default_signal=signal_label,
        starts_together=starts_together,
        date_format=date_format,
        path=os.path.abspath(source_name) if is_path else None,
        notes=tuple(notes),
    )


def as_log(source: Source) -> Log:
    return source if isinstance(source, Log) else read_log(source)


def _from_file(
    path: PathLike,
    names: FieldNames,
    has_default_action: bool,
    sheet_name: str | None,
    encoding: str | None,
    notes: list[str],
) -> Table:
    with open_sheets(path, sheet_name, encoding) as sheets:
        sheet, header = _sheet_with_log(sheets, sheet_name, names, has_default_action)
        if others := [other.name for other in sheets if other.name not in (None, sheet.name)]:
            notes.append(
                f"Only sheet {sheet.name!r} is read, and not {listed(list(map(str, others)), 8)}."
            )
        used = header.used_columns
        header_rows = range(header.end - len(header.rows) + 1, header.end + 1)
        rows = sheet.rows(LogArea(header.end, used, header_rows if header.periods else ()), notes)
        is_headed = [bool(text) or column in used for column, text in enumerate(header.headings)]
        fields, unheaded = read_rows(
            rows, header.end, is_headed, header.columns, is_text=sheet.name is None
        )
        return Table(header, sheet.head(), fields, unheaded, first_row=header.end + 1)


def _sheet_with_log(
    sheets: list[Sheet], sheet_name: str | None, names: FieldNames, has_default_action: bool
) -> tuple[Sheet, Header]:
    """Find the one sheet of a workbook, or the first separator of a text file, that gives a log."""
    eligible = [
        sheet
        for sheet in sheets
        if sheet.name in (None, sheet_name) or not (sheet_name or sheet.is_hidden)
    ]
    logs = []
    for sheet in eligible:
        if (header := find_header(sheet.head(), names, has_default_action)) is not None:
            logs.append((sheet, header))
            if sheet.name is None:
                break
    if len(logs) > 1:
        raise PormabError(
            f"the sheets {', '.join(repr(sheet.name) for sheet, _ in logs)} each hold a log; "
            "choose one with --sheet (sheet= in Python), or join them"
        )
    if logs:
        return logs[0]
    hidden = [sheet for sheet in sheets if sheet.is_hidden and sheet_name is None]
    for sheet in hidden:
        if find_header(sheet.head(), names, has_default_action):
            raise PormabError(
                f"the log is on the hidden sheet {sheet.name!r}; unhide it, or choose it with "
                "--sheet (sheet= in Python)"
            )
    fault = describe_missing_header([sheet.head() for sheet in eligible], names)
    if hidden:
        hidden_names = listed([str(sheet.name) for sheet in hidden])
        fault += f". Hidden sheets, here {hidden_names}, need --sheet"
    raise PormabError(fault)


def _from_frame(frame: object, names: FieldNames, has_default_action: bool) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise PormabError(f"a log is a path or a pandas DataFrame, not a {type(frame).__name__}")
    if levels := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(levels, allow_duplicates=True)
    head = [
        ["" if pd.isna(cell) else as_text(cell) for cell in frame.columns.get_level_values(level)]
        for level in range(frame.columns.nlevels)
    ]
    if (header := find_header(head, names, has_default_action)) is None:
        raise PormabError(describe_missing_header([head], names))
    if header.periods is not None and len(header.used_columns) < frame.shape[1]:
        # The first rows may show that an unused column is a period.
        top = frame.head(HEAD_ROWS)
        cells = np.where(top.isna(), "", top.to_numpy(object))
        head += [list(map(as_text, row)) for row in cells]
    unheaded = {
        column for column, heading in enumerate(header.headings) if not heading
    } - header.used_columns
    return Table(header, head, read_frame(frame, header.columns), unheaded, first_row=0)


def _natural_key(label: str) -> tuple[str, str]:
    """Return a key that sorts the numbers within IDs by value, so that 2 comes before 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label.casefold()), label


def _units(rows: FilledRows) -> tuple[tuple[str, ...], Ints]:
    """Return the IDs in natural order, and the position of each row's ID among them."""
    labels = rows.fields["arm"].labels
    codes = rows.fields["arm"].codes[:, 0]
    limits.check_log("units", len(labels) - 1, limits.ARMS)
    order = sorted(range(1, len(labels)), key=lambda code: _natural_key(labels[code]))

    def describe(code: int) -> str:
        return f"{labels[code]!r} (row {rows.numbers[(codes == code).argmax()]:,})"

    # IDs that differ only in letter case, leading zeros or a final ".0" may be one unit.
    first_code_with: dict[str, int] = {}
    for code in order:
        key = re.sub(r"^0+(?=\d)|\.0$", "", folded(labels[code]))
        if (other := first_code_with.setdefault(key, code)) != code:
            warn(
                f"{describe(other)} and {describe(code)} count as two units; if they are one, "
                "spell them alike"
            )
            break
    position_of_code = np.zeros(len(labels), np.int64)
    position_of_code[order] = np.arange(len(order))
    return tuple(labels[code] for code in order), position_of_code[codes]


def _groups(rows: FilledRows, units: tuple[str, ...], unit_of_row: Ints) -> Column:
    """Return each unit's group. One of its rows is enough to name it, and no other may disagree."""
    column = rows.fields["group"]
    labels = column.labels
    first_code_with: dict[str, int] = {}
    merged_codes = [
        first_code_with.setdefault(folded(text), code) for code, text in enumerate(labels)
    ]
    codes = np.array(merged_codes, np.int32)[column.codes[:, 0]]
    named = np.flatnonzero(codes)
    group_of_unit = np.zeros(len(units), np.int32)
    group_of_unit[unit_of_row[named[::-1]]] = codes[named[::-1]]  # The first row is written last.
    conflicts = named[group_of_unit[unit_of_row[named]] != codes[named]]
    if len(conflicts):
        row = conflicts[0]
        unit = unit_of_row[row]
        raise PormabError(
            f"row {rows.numbers[row]:,}: arm {units[unit]!r} is in group {labels[codes[row]]!r}, "
            f"but before in {labels[group_of_unit[unit]]!r}; give it one group"
        )
    return Column(group_of_unit, labels).compacted()


def _actions_and_signals(rows: FilledRows) -> tuple[Column, Column]:
    """Return both as `[row, period]`. The actions are blank where they have no column."""
    signals = rows.fields["signal"]
    actions = rows.fields.get("action", NO_COLUMN)
    if actions.codes.shape == signals.codes.shape:
        return actions, signals
    n_rows, n_columns = actions.codes.shape
    codes = np.zeros(signals.codes.shape, np.int32)
    codes[:n_rows, :n_columns] = actions.codes
    return Column(codes, actions.labels), signals


def _long_records(
    rows: FilledRows,
    unit_of_row: Ints,
    date_format: str | None,
    every: float | str | None,
    notes: list[str],
) -> tuple[Records, Calendar]:
    """Make a record of each row of a long log."""
    # No step is blank here, so the blank label is left out.
    labels = rows.fields["step"].labels[1:]
    label_of_row = rows.fields["step"].codes[:, 0] - 1

    def locate(label: int) -> str:
        return f"row {rows.numbers[(label_of_row == label).argmax()]:,}"

    timeline = timeline_of(labels, locate, date_format, every, notes).select(label_of_row)
    actions, signals = _actions_and_signals(rows)
    records = Records(
        units=unit_of_row,
        steps=timeline.steps,
        times=timeline.times,
        actions=Column(actions.codes[:, 0], actions.labels),
        signals=Column(signals.codes[:, 0], signals.labels),
        rows=rows.numbers,
    )
    return records, timeline.calendar


def _wide_records(
    header: Header,
    rows: FilledRows,
    unit_of_row: Ints,
    date_format: str | None,
    every: float | str | None,
    notes: list[str],
) -> tuple[Records, Calendar]:
    """Make a record of each row and period of a wide log that has an action or a signal."""

    def locate(period: int) -> str:
        return f"column {header.columns['signal'][period] + 1}"

    timeline = timeline_of(header.periods or [], locate, date_format, every, notes)
    actions, signals = _actions_and_signals(rows)
    row_of_record, period_of_record = np.nonzero(actions.codes | signals.codes)
    if not len(row_of_record):
        raise PormabError("has nothing under any period; fill in what was done or seen")
    records = Records(
        units=unit_of_row[row_of_record],
        steps=timeline.steps[period_of_record],
        times=timeline.times[period_of_record],
        actions=Column(actions.codes[row_of_record, period_of_record], actions.labels),
        signals=Column(signals.codes[row_of_record, period_of_record], signals.labels),
        rows=rows.numbers[row_of_record],
    )
    if (last_step := records.steps.max()) < timeline.steps.max():
        warn(
            f"the columns after step {timeline.calendar.label(last_step)} are blank, so the log "
            "ends there; if they have passed, write the passive action in one cell of the last"
        )
    return records, timeline.calendar


def _entries(records: Records, order: Ints, n_units: int) -> Entries:
    """Keep the records in `order`, which is sorted by unit and step."""
    actions, signals = records.actions.select(order), records.signals.select(order)
    if len(order) < len(records.rows):
        actions, signals = actions.compacted(), signals.compacted()
    starts = np.searchsorted(records.units[order], np.arange(n_units + 1))
    return Entries(starts, records.steps[order], actions, signals, records.rows[order])


def _warn_of_blank_units(entries: Entries, units: tuple[str, ...]) -> None:
    is_blank = np.diff(entries.starts) == 0
    if is_blank.any():
        more = and_more(int(is_blank.sum()))
        unit = units[is_blank.argmax()]
        warn(f"arm {unit!r}{more} has only blank cells, and counts as a new unit")


def _warn_of_blank_ending(entries: Entries, calendar: Calendar) -> None:
    filled = entries.steps[(entries.actions.codes | entries.signals.codes) > 0]
    if len(filled) and (blank := entries.steps.max() - filled.max()) > 1:
        warn(
            f"the rows of the {blank:,} steps after {calendar.label(filled.max())} are blank, and "
            "count as passive steps that have passed; if they are still to come, delete them "
            "or give plan --today (today= in Python)"
        )
