"""`read_log`."""

import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._util.arrays import Ints
from ..._util.errors import PormabError, check_choice, ignored, warn
from ..._util.progress import shown
from ..._util.remarks import remarks_at
from ...files import limits
from ...files.text import PathLike, at
from .cells import BLANK, Codes, Column, and_more, cleaned, folded, listed, read_frame, read_rows
from .header import Header, Names, account_for_rest, find_header, no_header
from .log import Entries, Log, check_total_steps
from .rows import Records, Table, filled_rows, in_order
from .sheets import HEAD, Sheet, Use, as_text, sheets
from .steps import Calendar, Timeline, steps_of

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "Log | PathLike | pd.DataFrame"


@shown("reading the log")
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
    """Read who got which action when, and what was seen.

    Args:
        source: a CSV file, an `.xlsx` workbook or a DataFrame. It has the columns `arm`, `step`,
            `action`, `signal` and perhaps `group`; or `arm`, and columns for each period.
        columns: other headings, as in `{"arm": "Patient"}`. `{"group": None}` leaves that out.
        date_format: as for `strptime`, where day and month cannot be told apart.
        every: the length of a step, such as `"week"`, `"2 months"`, or 7 for numbered steps.
            Each row then counts for the step that it falls in, or for the nearest one if the
            steps' numbers have fractions.
        default_action: that of rows which name none. Default: the passive action.
        sheet: a workbook's, if several hold a log.
        encoding: a text file's, if it is none of UTF-8, UTF-16, UTF-32 and Windows-1252.
        readings: whether a row's signal was seen `"before"` or `"after"` its action. Default: as
            the arm's `signal_from` says.
        default_signal: what a missing row or a blank cell showed, for a log that records only
            events. Default: nothing was seen there.
        repeats: how to combine a unit's rows in one step: keep the `"first"` or the `"last"`, or
            take the `"dearest"` action with the last signal seen. Default: they are an error.
    """
    if readings is not None:
        check_choice("readings", readings, ("before", "after"))
    if repeats is not None:
        check_choice("repeats", repeats, ("first", "last", "dearest"))
    names, is_path = Names(columns), isinstance(source, str | os.PathLike)
    place = str(source) if is_path else "the DataFrame"
    default = None if default_action is None else cleaned(as_text(default_action))
    notes: list[str] = []
    with at(place), remarks_at(place):
        if isinstance(source, str | os.PathLike):
            table = _from_file(source, names, bool(default), sheet, encoding, notes)
        else:
            for option in ["sheet"] * (sheet is not None) + ["encoding"] * (encoding is not None):
                ignored(option, "the log is a DataFrame")
            table = _from_frame(source, names, bool(default))
        header = table.header
        labels = {*table.fields["signal"].labels, *table.fields.get("action", BLANK).labels}
        account_for_rest(header, table.head, table.stray, labels, notes)
        fields, rows, has_entry = filled_rows(table, notes)
        del table  # Its columns are as large as the log.
        units, unit_of = _units(fields["arm"], rows)
        groups = _groups(fields["group"], units, unit_of, rows) if "group" in fields else None
        if not has_entry.all():
            kept = np.flatnonzero(has_entry)
            fields = {field: column.of(kept).used() for field, column in fields.items()}
            rows, unit_of = rows[kept], unit_of[kept]
        records, calendar = _records(header, fields, rows, unit_of, date_format, every, notes)
        entries = _entries(records, in_order(records, units, calendar, repeats, notes), len(units))
        starts_together = header.periods is not None and default_signal is not None
        _check_histories(entries, units, starts_together)
        if not default and default_signal is None:
            _check_end(entries, calendar)
    mixed = header.periods is not None and "action" not in fields
    return Log(
        units,
        int(entries.steps.max()) + 1,
        entries,
        groups,
        calendar,
        place,
        default,
        mixed,
        readings,
        None if default_signal is None else cleaned(as_text(default_signal)),
        starts_together,
        date_format,
        os.path.abspath(place) if is_path else None,
        tuple(notes),
    )


def as_log(source: Source) -> Log:
    return source if isinstance(source, Log) else read_log(source)


def _from_file(
    path: PathLike,
    names: Names,
    has_default: bool,
    sheet: str | None,
    encoding: str | None,
    notes: list[str],
) -> Table:
    with sheets(path, sheet, encoding) as ways:
        way, header = _chosen(ways, sheet, names, has_default)
        if others := [other.name for other in ways if other.name not in (None, way.name)]:
            notes.append(
                f"Only sheet {way.name!r} is read, and not {listed(list(map(str, others)), 8)}."
            )
        used = header.used
        header_rows = range(header.rows - len(header.lines) + 1, header.rows + 1)
        rows = way.rows(Use(header.rows, used, header_rows if header.periods else ()), notes)
        headed = [bool(heading) or place in used for place, heading in enumerate(header.headings)]
        fields, stray = read_rows(rows, header.rows, headed, header.places, way.name is None)
        return Table(header, way.head(), fields, stray, header.rows + 1)


def _chosen(
    ways: list[Sheet], sheet: str | None, names: Names, has_default: bool
) -> tuple[Sheet, Header]:
    """The one sheet, or the first separator, that gives a log."""
    offered = [way for way in ways if way.name in (None, sheet) or not (sheet or way.is_hidden)]
    logs = []
    for way in offered:
        if (header := find_header(way.head(), names, has_default)) is not None:
            logs.append((way, header))
            if way.name is None:
                break
    if len(logs) > 1:
        raise PormabError(
            f"the sheets {', '.join(repr(way.name) for way, _ in logs)} each hold a log; choose "
            "one with --sheet (sheet= in Python), or join them"
        )
    if logs:
        return logs[0]
    hidden = [way for way in ways if way.is_hidden and sheet is None]
    for way in hidden:
        if find_header(way.head(), names, has_default):
            raise PormabError(
                f"the log is on the hidden sheet {way.name!r}; unhide it, or choose it with "
                "--sheet (sheet= in Python)"
            )
    fault = no_header([way.head() for way in offered], names)
    if hidden:
        fault += f". Hidden sheets, here {listed([str(way.name) for way in hidden])}, need --sheet"
    raise PormabError(fault)


def _from_frame(frame: object, names: Names, has_default: bool) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise PormabError(f"a log is a path or a pandas DataFrame, not a {type(frame).__name__}")
    if levels := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(levels, allow_duplicates=True)
    head = [
        ["" if pd.isna(cell) else as_text(cell) for cell in frame.columns.get_level_values(level)]
        for level in range(frame.columns.nlevels)
    ]
    if (header := find_header(head, names, has_default)) is None:
        raise PormabError(no_header([head], names))
    if header.periods is not None and len(header.used) < frame.shape[1]:
        top = frame.head(HEAD)
        cells = np.where(top.isna(), "", top.to_numpy(object))
        head += [list(map(as_text, row)) for row in cells]
    stray = {place for place, heading in enumerate(header.headings) if not heading} - header.used
    return Table(header, head, read_frame(frame, header.places), stray, 0)


def _records(
    header: Header,
    fields: dict[str, Column],
    rows: Codes,
    unit_of: Ints,
    date_format: str | None,
    every: float | str | None,
    notes: list[str],
) -> tuple[Records, Calendar]:
    """One for each row, or for each period of a row in which a cell is filled."""
    signals = fields["signal"]
    actions = _widened(fields.get("action", BLANK), signals.codes.shape)
    cells: tuple[slice, int] | tuple[Ints, ...]
    if header.periods is None:
        cells = slice(None), 0
        timeline = _steps_by_row(fields["step"], rows, date_format, every, notes)
    else:
        cells = row_of, column_of = np.nonzero(actions.codes | signals.codes)
        timeline = _steps_by_column(header, column_of, date_format, every, notes)
        rows, unit_of = rows[row_of], unit_of[row_of]
    actions, signals = (Column(codes[cells], labels) for codes, labels in (actions, signals))
    return Records(
        unit_of, timeline.steps, timeline.times, actions, signals, rows
    ), timeline.calendar


def _entries(records: Records, order: Ints, n_units: int) -> Entries:
    actions, signals = records.actions.of(order), records.signals.of(order)
    if len(order) < len(records.rows):
        actions, signals = actions.used(), signals.used()
    starts = np.searchsorted(records.units[order], np.arange(n_units + 1))
    return Entries(starts, records.steps[order], actions, signals, records.rows[order])


def _widened(column: Column, shape: tuple[int, ...]) -> Column:
    """With blank cells for the actions that have no column."""
    if column.codes.shape == shape:
        return column
    codes = np.zeros(shape, np.int32)
    codes[: len(column.codes), : column.codes.shape[1]] = column.codes
    return Column(codes, column.labels)


def _naturally(label: str) -> tuple[str, str]:
    """So that 2 comes before 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label.casefold()), label


def _units(arms: Column, rows: Codes) -> tuple[tuple[str, ...], Ints]:
    """The IDs, and each row's position among them."""
    labels, codes = arms.labels, arms.codes[:, 0]
    limits.check_log("units", len(labels) - 1, limits.ARMS)
    order = sorted(range(1, len(labels)), key=lambda code: _naturally(labels[code]))
    seen: dict[str, int] = {}
    for code in order:
        key = re.sub(r"^0+(?=\d)|\.0$", "", folded(labels[code]))
        if (other := seen.setdefault(key, code)) != code:
            warn(
                f"{labels[other]!r} (row {rows[(codes == other).argmax()]:,}) and {labels[code]!r} "
                f"(row {rows[(codes == code).argmax()]:,}) count as two units; if they are one, "
                "spell them alike"
            )
            break
    position = np.zeros(len(labels), np.int64)
    position[order] = np.arange(len(order))
    return tuple(labels[code] for code in order), position[codes]


def _groups(groups: Column, units: tuple[str, ...], unit_of: Ints, rows: Codes) -> Column:
    """`[unit]`. One of a unit's rows is enough to name it."""
    first: dict[str, int] = {}
    same = [first.setdefault(folded(label), code) for code, label in enumerate(groups.labels)]
    codes, group_of = np.array(same, np.int32)[groups.codes[:, 0]], np.zeros(len(units), np.int32)
    named = np.flatnonzero(codes)
    group_of[unit_of[named[::-1]]] = codes[named[::-1]]
    for row in named[group_of[unit_of[named]] != codes[named]][:1]:
        earlier = groups.labels[group_of[unit_of[row]]]
        raise PormabError(
            f"row {rows[row]:,}: arm {units[unit_of[row]]!r} is in group "
            f"{groups.labels[codes[row]]!r}, but before in {earlier!r}; give it one group"
        )
    return Column(group_of, groups.labels).used()


def _steps_by_row(
    column: Column,
    rows: Codes,
    date_format: str | None,
    every: float | str | None,
    notes: list[str],
) -> Timeline:
    codes = column.codes[:, 0] - 1

    def where(label: int) -> str:
        return f"row {rows[(codes == label).argmax()]:,}"

    return steps_of(column.labels[1:], where, date_format, every, notes).of(codes)


def _steps_by_column(
    header: Header,
    columns: Ints,
    date_format: str | None,
    every: float | str | None,
    notes: list[str],
) -> Timeline:
    """For the cells in these of the periods' columns."""
    periods, places = header.periods or [], header.places["signal"]
    timeline = steps_of(periods, lambda at: f"column {places[at] + 1}", date_format, every, notes)
    steps, _, calendar = timeline
    if not len(columns):
        raise PormabError("has nothing under any period; fill in what was done or seen")
    if (last := steps[columns].max()) < steps.max():
        warn(
            f"the columns after step {calendar.label(last)} are blank, so the log ends there; if "
            "they have passed, write the passive action in one cell of the last"
        )
    return timeline.of(columns)


def _check_histories(entries: Entries, units: tuple[str, ...], starts_together: bool) -> None:
    empty = np.diff(entries.starts) == 0
    if empty.any() and not starts_together:
        more = and_more(int(empty.sum()))
        warn(f"arm {units[empty.argmax()]!r}{more} has only blank cells, and counts as a new unit")
    check_total_steps(entries, int(entries.steps.max()) + 1, starts_together)


def _check_end(entries: Entries, calendar: Calendar) -> None:
    filled = entries.steps[(entries.actions.codes | entries.signals.codes) > 0]
    if len(filled) and (blank := entries.steps.max() - filled.max()) > 1:
        warn(
            f"the rows of the {blank:,} steps after {calendar.label(filled.max())} are blank, and "
            "count as passive steps that have passed; if they are still to come, delete them "
            "or give plan --today (today= in Python)"
        )
