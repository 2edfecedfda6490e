"""Merged cells and formulas without results, which openpyxl does not report as it streams rows.

Both are found by one quick search of the sheet's XML.
"""

import functools
import re
import zipfile
from collections.abc import Collection, Iterator
from typing import BinaryIO, NamedTuple

from ..._util.errors import PormabError, warn

_BLOCK, _OVERLAP = 2**20, 2**16  # bytes; the overlap is longer than any formula
_MERGE = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):([A-Z]{1,3})(\d{1,7})"')
_ANY_FORMULA = re.compile(rb"f(?<=[<:]f)[ >/]")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c( [^<>]*)?>\s*<(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>\s*)?"
    rb"(?:<(?:\w+:)?v ?/>\s*|<(?:\w+:)?v>([^<]*)</(?:\w+:)?v>\s*)?</(?:\w+:)?c>"
)
_REFERENCE = re.compile(rb' r="([A-Z]{1,3})(\d{1,7})"')
_RECALCULATE = (
    "open the workbook in a spreadsheet, recalculate it (Ctrl+Shift+F9 in LibreOffice), and save it"
)


class Merge(NamedTuple):
    """Rows count from 1 and columns from 0. Both ends are included."""

    top: int
    bottom: int
    left: int
    right: int


class Formula(NamedTuple):
    row: int  # 0 if the cell does not say where it is
    column: int
    name: str


class Markup(NamedTuple):
    merges: list[Merge]
    blank: list[Formula]  # with no result
    zero: list[Formula]  # with a result of 0, in a workbook that asks to be calculated
    has_results: bool  # whether any formula has another result


def awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """XlsxWriter stores 0 for each formula, and asks the spreadsheet to calculate them all."""
    parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
    return any(re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read(name)) for name in parts[:1])


@functools.cache
def _column(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - 64, letters, 0) - 1


def scan(source: BinaryIO, zeros_are_doubtful: bool) -> Markup:
    merges, blank, zero = set[Merge](), set[Formula](), set[Formula]()
    has_results, block = False, b""
    while more := source.read(_BLOCK):
        block = block[-_OVERLAP:] + more
        for left, top, right, bottom in _MERGE.findall(block):
            merges.add(Merge(int(top), int(bottom), _column(left), _column(right)))
        for attributes, result in _FORMULA.findall(block) if _ANY_FORMULA.search(block) else ():
            if not result and b't="str"' not in attributes:
                blank.add(_formula(attributes))
            elif result == b"0" and zeros_are_doubtful:
                zero.add(_formula(attributes))
            else:
                has_results = True
    return Markup(sorted(merges), sorted(blank), sorted(zero), has_results)


def _formula(attributes: bytes) -> Formula:
    if not (cell := _REFERENCE.search(attributes)):
        return Formula(0, 0, "a cell")
    return Formula(int(cell[2]), _column(cell[1]), f"cell {(cell[1] + cell[2]).decode()}")


def check_formulas(
    markup: Markup, header_rows: int, columns: Collection[int], period_rows: Collection[int]
) -> None:
    """Refuse a formula that was never computed, if the log needs its result."""

    def is_needed(cell: Formula) -> bool:
        below = cell.row > header_rows and cell.column in columns
        return below or cell.row in period_rows or not cell.row

    blank, zero = (list(filter(is_needed, cells)) for cells in (markup.blank, markup.zero))
    if uncomputed := blank or ([] if markup.has_results else zero):
        raise PormabError(
            f"{uncomputed[0].name} has a formula that was never computed; {_RECALCULATE}"
        )
    if zero:
        warn(
            f"{zero[0].name} has a formula whose result of 0 may never have been computed; "
            + _RECALCULATE
        )


def unmerged(
    rows: Iterator[list[str]],
    markup: Markup,
    header_rows: int,
    columns: Collection[int],
    notes: list[str],
) -> Iterator[list[str]]:
    """The rows, with each merged cell's value in all of its range below the header.

    A row that holds nothing but one cell across several of the log's columns is a footnote or a
    subheading, and comes blank.
    """
    starting: dict[int, list[tuple[Merge, list[int]]]] = {}
    for merge in markup.merges:
        places = [place for place in columns if merge.left <= place <= merge.right]
        if merge.top > header_rows and places:
            starting.setdefault(merge.top, []).append((merge, places))
    if not starting:
        yield from rows
        return
    fills: dict[int, tuple[int, str]] = {}  # by column: the last row to fill, and the text
    footnotes, width = [], max(columns) + 1
    for number, row in enumerate(rows, 1):
        for merge, places in starting.get(number, ()):
            text = row[merge.left] if merge.left < len(row) else ""
            is_continued = any(bottom >= number for bottom, _ in fills.values())
            if text and len(places) > 1 and sum(map(bool, row)) == 1 and not is_continued:
                footnotes.append(text)
                row[merge.left] = ""
            elif text:
                fills |= dict.fromkeys(places, (merge.bottom, text))
        if fills := {place: fill for place, fill in fills.items() if fill[0] >= number}:
            row.extend([""] * (width - len(row)))
            for place, (_, text) in fills.items():
                row[place] = text
        yield row
    if footnotes:
        more = f" (and {len(footnotes) - 1:,} more)" * (len(footnotes) > 1)
        notes.append(f"The text {footnotes[0][:30]!r}{more}, merged across its row, is not used.")
