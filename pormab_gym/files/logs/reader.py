"""`read_log`."""

import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ...arrays import Floats, Ints
from ...errors import PormabError, check_choice, ignored, warn
from ...progress import shown
from ...remarks import remarks_at
from .. import limits
from ..text import PathLike, at
from .cells import Codes, Column, cleaned, folded, read_frame, read_rows
from .header import Header, Names, find_header, no_header
from .log import Entries, Log
from .order import Records, in_order
from .sheets import as_text, sheets
from .steps import Calendar, steps_of

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "Log | PathLike | pd.DataFrame"
_TOTAL = re.compile(r"(?i)(?:(?:grand |sub-?)?totals?|sum|average):?")
_Read = tuple[Header, dict[str, Column], int]  # each field's `[row, column]`; the first's number


@shown("reading the log")
def read_log(
    source: "PathLike | pd.DataFrame",
    *,
    columns: Mapping[str, str | None] | None = None,
    date_format: str | None = None,
    every: int | str | None = None,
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
            Each row then counts for the step that it falls in.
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
            header, fields, first = _from_file(source, names, bool(default), sheet, encoding)
        else:
            for option in ["sheet"] * (sheet is not None) + ["encoding"] * (encoding is not None):
                ignored(option, "the log is a DataFrame")
            header, fields, first = _from_frame(source, names, bool(default))
        fields, rows = _filled_rows(header, fields, first)
        units, unit_of = _units(fields["arm"], rows)
        groups = _groups(fields["group"], units, unit_of, rows) if "group" in fields else None
        blank = Column(np.zeros_like(fields["signal"].codes), [""])
        actions, signals = fields.get("action", blank), fields["signal"]
        if header.periods is None:
            steps, times, calendar = _steps_by_row(fields["step"], rows, date_format, every)
            cells: tuple[Ints, ...] = np.arange(len(rows)), np.zeros(len(rows), np.int64)
        else:
            cells = np.nonzero(actions.codes | signals.codes)
            steps, times, calendar = _steps_by_column(header, cells[1], date_format, every)
        records = Records(
            unit_of[cells[0]],
            steps,
            times,
            actions.codes[cells],
            signals.codes[cells],
            rows[cells[0]],
        )
        order = in_order(records, units, calendar, repeats, notes)
        row, column = cells[0][order], cells[1][order]
        starts = np.searchsorted(unit_of[row], np.arange(len(units) + 1))
        own = (Column(one.codes[row, column], one.labels) for one in (actions, signals))
        entries = Entries(starts, steps[order], next(own), next(own), rows[row])
        _check_histories(entries, units)
        if not default and default_signal is None:
            _check_end(entries, calendar)
    mixed = header.periods is not None and "action" not in fields
    return Log(
        units,
        int(steps.max()) + 1,
        entries,
        groups,
        calendar,
        place,
        default,
        mixed,
        readings,
        None if default_signal is None else cleaned(as_text(default_signal)),
        date_format,
        os.path.abspath(place) if is_path else None,
        tuple(notes),
    )


def as_log(source: Source) -> Log:
    return source if isinstance(source, Log) else read_log(source)


def _from_file(
    path: PathLike, names: Names, has_default: bool, sheet: str | None, encoding: str | None
) -> _Read:
    with sheets(path, sheet, encoding) as ways:
        found = []
        for way in ways:
            if (header := find_header(way.head, names, has_default)) is not None:
                found.append((way, header))
                if way.name is None:
                    break
        if not found:
            raise PormabError(no_header([way.head for way in ways], names))
        if len(found) > 1:
            listed = ", ".join(repr(way.name) for way, _ in found)
            raise PormabError(
                f"the sheets {listed} each hold a log; choose one with --sheet (sheet= in "
                "Python), or join them"
            )
        way, header = found[0]
        width = len(header.cells) if way.name is None else None
        return header, read_rows(way.rows, header.rows, width, header.places), header.rows + 1


def _from_frame(frame: object, names: Names, has_default: bool) -> _Read:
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
    return header, read_frame(frame, header.places), 0


def _filled_rows(
    header: Header, fields: dict[str, Column], first: int
) -> tuple[dict[str, Column], Codes]:
    """Without blank rows and repeats of the header, and with the numbers of those that stay."""
    filled = np.any([own.codes.any(axis=1) for own in fields.values()], axis=0)
    again = np.ones(len(filled), bool)
    for field in ("arm", "signal"):
        own, place = fields[field], header.places[field][0]
        again &= np.array([label == header.cells[place] for label in own.labels])[own.codes[:, 0]]
    if not len(kept := np.flatnonzero(filled & ~again)):
        raise PormabError("has a header but no rows; add one for each unit")
    rows = (kept + first).astype(np.int32)
    fields = {field: own.of(kept).used() for field, own in fields.items()}
    for field in ("arm", "step"):
        if field in fields and not (codes := fields[field].codes).all():
            raise PormabError(
                f"row {rows[codes.argmin()]:,}: the {field} is blank; fill it in, also in merged "
                "cells, or delete the row"
            )
    return fields, rows


def _naturally(label: str) -> tuple[str, str]:
    """So that 2 comes before 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label.casefold()), label


def _units(arms: Column, rows: Codes) -> tuple[tuple[str, ...], Ints]:
    """The IDs, and each row's position among them."""
    labels, codes = arms.labels, arms.codes[:, 0]
    limits.check_log("units", len(labels) - 1, limits.ARMS)
    for code in (code for code, label in enumerate(labels) if _TOTAL.fullmatch(label)):
        raise PormabError(
            f"row {rows[(codes == code).argmax()]:,}: arm {labels[code]!r} looks like a sum over "
            "the units; delete the row, or give the unit another ID"
        )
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
    codes, own = np.array(same, np.int32)[groups.codes[:, 0]], np.zeros(len(units), np.int32)
    named = np.flatnonzero(codes)
    own[unit_of[named[::-1]]] = codes[named[::-1]]
    for row in named[own[unit_of[named]] != codes[named]][:1]:
        raise PormabError(
            f"row {rows[row]:,}: arm {units[unit_of[row]]!r} is in group "
            f"{groups.labels[codes[row]]!r}, but before in {groups.labels[own[unit_of[row]]]!r}; "
            "give it one group"
        )
    return Column(own, groups.labels).used()


def _steps_by_row(
    column: Column, rows: Codes, date_format: str | None, every: int | str | None
) -> tuple[Ints, Floats, Calendar]:
    codes = column.codes[:, 0] - 1
    steps, times, calendar = steps_of(
        column.labels[1:], lambda at: f"row {rows[(codes == at).argmax()]:,}", date_format, every
    )
    return steps[codes], times[codes], calendar


def _steps_by_column(
    header: Header, columns: Ints, date_format: str | None, every: int | str | None
) -> tuple[Ints, Floats, Calendar]:
    """For the cells in these of the periods' columns."""
    periods, places = header.periods or [], header.places["signal"]
    steps, times, calendar = steps_of(
        periods, lambda at: f"column {places[at] + 1}", date_format, every
    )
    if not len(columns):
        raise PormabError("has nothing under any period; fill in what was done or seen")
    if (last := steps[columns].max()) < steps.max():
        warn(
            f"the columns after step {calendar.label(last)} are blank, so the log ends there; if "
            "they have passed, write the passive action in one cell of the last"
        )
    return steps[columns], times[columns], calendar


def _check_histories(entries: Entries, units: tuple[str, ...]) -> None:
    empty = np.diff(entries.starts) == 0
    if empty.any():
        more = f" (and {empty.sum() - 1:,} more)" * int(empty.sum() > 1)
        warn(f"arm {units[empty.argmax()]!r}{more} has only blank cells, and counts as a new unit")
    total = int((entries.steps.max() + 1 - entries.steps[entries.starts[:-1][~empty]]).sum())
    limits.check_log("steps of all units, with the missing ones,", total, limits.LOG_STEPS)


def _check_end(entries: Entries, calendar: Calendar) -> None:
    filled = entries.steps[(entries.actions.codes | entries.signals.codes) > 0]
    if len(filled) and (blank := entries.steps.max() - filled.max()) > 1:
        warn(
            f"the rows of the {blank:,} steps after {calendar.label(filled.max())} are blank, and "
            "count as passive steps that have passed; if they are still to come, delete them"
        )
