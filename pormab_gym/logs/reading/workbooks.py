"""Merged cells and formulas without results, which openpyxl does not report as it streams rows.

Both are found by one quick search of the sheet's XML.
"""

import functools
import re
import zipfile
from collections.abc import Collection, Iterator
from typing import BinaryIO, NamedTuple

from ..._util.errors import PormabError, warn
from ..wording import and_more

# A sheet's XML is searched in blocks of this many bytes, so that it is never all in memory.
_BLOCK_BYTES = 2**20
# Each block starts with this much of the last one, which is more than any formula takes.
_OVERLAP_BYTES = 2**16
_MERGE = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):([A-Z]{1,3})(\d{1,7})"')
# This quick search spares most blocks the slow one that follows it.
_ANY_FORMULA = re.compile(rb"f(?<=[<:]f)[ >/]")
# This matches a cell with a formula. Its groups are the cell's attributes and the stored result.
_FORMULA = re.compile(
    rb"<(?:\w+:)?c( [^<>]*)?>\s*<(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>\s*)?"
    rb"(?:<(?:\w+:)?v ?/>\s*|<(?:\w+:)?v>([^<]*)</(?:\w+:)?v>\s*)?</(?:\w+:)?c>"
)
_REFERENCE = re.compile(rb' r="([A-Z]{1,3})(\d{1,7})"')
_RECALCULATE = (
    "open the workbook in a spreadsheet, recalculate it (Ctrl+Shift+F9 in LibreOffice), and save it"
)


class LogArea(NamedTuple):
    """The part of a sheet that holds a log. Rows count from 1, and columns from 0."""

    header_end: int  # the header's last row
    columns: Collection[int]
    period_rows: Collection[int]  # the header's rows, if they name periods


class Merge(NamedTuple):
    """A range of merged cells, with both ends included. Rows count from 1, and columns from 0."""

    top: int
    bottom: int
    left: int
    right: int


class Formula(NamedTuple):
    row: int  # It is 0 if the cell does not say where it is.
    column: int
    name: str  # what messages call the cell


class Markup(NamedTuple):
    """What a search of one sheet's XML has found."""

    merges: list[Merge]
    without_result: list[Formula]
    with_doubtful_zero: list[Formula]  # Their result is 0, in a workbook that awaits calculation.
    has_results: bool  # whether any formula has some other result


class _Fill(NamedTuple):
    """A merged cell's text, which goes in one column of the rows that follow."""

    last_row: int
    text: str


def awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Return whether a workbook asks to be calculated when it is opened.

    XlsxWriter does that, and stores 0 as the result of every formula.
    """
    for name in archive.namelist():
        if name.endswith("workbook.xml"):
            return bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read(name)))
    return False


@functools.cache
def _column(letters: bytes) -> int:
    """Return the index of a column such as `AB`, where `A` is 0."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def scan(source: BinaryIO, zeros_are_doubtful: bool) -> Markup:
    """Search a sheet's XML for merged cells and formulas."""
    merges: set[Merge] = set()
    without_result: set[Formula] = set()
    with_doubtful_zero: set[Formula] = set()
    has_results = False
    block = b""
    while new_bytes := source.read(_BLOCK_BYTES):
        block = block[-_OVERLAP_BYTES:] + new_bytes
        for left, top, right, bottom in _MERGE.findall(block):
            merges.add(Merge(int(top), int(bottom), _column(left), _column(right)))
        if not _ANY_FORMULA.search(block):
            continue
        for attributes, result in _FORMULA.findall(block):
            if not result and b't="str"' not in attributes:  # Empty text is a result too.
                without_result.add(_formula(attributes))
            elif result == b"0" and zeros_are_doubtful:
                with_doubtful_zero.add(_formula(attributes))
            else:
                has_results = True
    return Markup(sorted(merges), sorted(without_result), sorted(with_doubtful_zero), has_results)


def _formula(attributes: bytes) -> Formula:
    if not (cell := _REFERENCE.search(attributes)):
        return Formula(0, 0, "a cell")
    letters, row = cell.groups()
    return Formula(int(row), _column(letters), f"cell {(letters + row).decode()}")


def check_formulas(markup: Markup, area: LogArea) -> None:
    """Refuse a formula that was never computed, if the log needs its result."""

    def is_needed(cell: Formula) -> bool:
        is_in_body = cell.row > area.header_end and cell.column in area.columns
        return is_in_body or cell.row in area.period_rows or not cell.row

    uncomputed = list(filter(is_needed, markup.without_result))
    zeros = list(filter(is_needed, markup.with_doubtful_zero))
    if not markup.has_results:
        uncomputed += zeros
    if uncomputed:
        raise PormabError(
            f"{uncomputed[0].name} has a formula that was never computed; {_RECALCULATE}"
        )
    if zeros:
        warn(
            f"{zeros[0].name} has a formula whose result of 0 may never have been computed; "
            + _RECALCULATE
        )


def unmerged(
    rows: Iterator[list[str]], markup: Markup, area: LogArea, notes: list[str]
) -> Iterator[list[str]]:
    """Yield the rows, with each merged cell's value copied to all of its range below the header.

    A row that holds nothing but one cell across several of the log's columns is a footnote or a
    subheading. It is made blank, and named in a note.
    """
    # For each row, these are the merges that start in it, each with the log's columns it covers.
    merges_from: dict[int, list[tuple[Merge, list[int]]]] = {}
    for merge in markup.merges:
        columns = [column for column in area.columns if merge.left <= column <= merge.right]
        if merge.top > area.header_end and columns:
            merges_from.setdefault(merge.top, []).append((merge, columns))
    if not merges_from:
        yield from rows
        return
    fill_of_column: dict[int, _Fill] = {}
    footnotes = []
    width = max(area.columns) + 1
    for number, row in enumerate(rows, 1):
        if fill_of_column:
            fill_of_column = {
                column: fill for column, fill in fill_of_column.items() if fill.last_row >= number
            }
        for merge, columns in merges_from.get(number, ()):
            text = row[merge.left] if merge.left < len(row) else ""
            if text and len(columns) > 1 and sum(map(bool, row)) == 1 and not fill_of_column:
                footnotes.append(text)
                row[merge.left] = ""
            elif text and merge.bottom >= number:
                fill_of_column |= dict.fromkeys(columns, _Fill(merge.bottom, text))
        if fill_of_column:
            row.extend([""] * (width - len(row)))
            for column, fill in fill_of_column.items():
                row[column] = fill.text
        yield row
    if footnotes:
        more = and_more(len(footnotes))
        notes.append(f"The text {footnotes[0][:30]!r}{more}, merged across its row, is not used.")
