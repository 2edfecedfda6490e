"""Writing a table as a CSV file or a workbook, and recognising such a table later.

A user's text stays text: a spreadsheet neither runs it as a formula nor, in a workbook, turns it
into a number.
"""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from ..._util.errors import PormabError, check_choice
from ..._util.text import escape_formula, printable
from ...files import limits
from ...files.output import OutputKind, write_output
from ...files.text import PathLike, check_writable, errors_at

Row = Sequence[str | float | None]
# A CSV file is encoded this many rows at a time, so that it is never all in memory.
_CHUNK_ROWS = 400
_SHEET_NAME = "pormab"


def check_table(path: PathLike, rows: int = 0) -> bool:
    """Check, before long work, that a table can be written. Return whether it is a workbook."""
    if not isinstance(path, str | Path):
        raise PormabError(f"a table is written to a path, such as 'log.csv', not to {path!r}")
    with errors_at(path):
        ending = check_choice("file ending", Path(path).suffix.lower() or ".csv", (".csv", ".xlsx"))
        if ending == ".xlsx" and rows >= limits.SHEET_ROWS:
            raise PormabError(f"{rows:,} rows are too many for a workbook; write a .csv file")
    check_writable(path)
    return ending == ".xlsx"


def write_table(
    path: PathLike,
    header: Sequence[str],
    rows: Iterable[Row],
    texts: Iterable[str],
    kind: OutputKind | None = None,
) -> None:
    """Write a table in the format that the path's ending names.

    Args:
        path: The file to write.
        header: The headings.
        rows: The rows, which are read only once.
        texts: Every distinct text in the rows, so that those which need escaping are known at once.
        kind: The kind of earlier output that may be replaced. By default, a table with this header.
    """
    kind = kind or table_with("table with these columns", header)
    if check_table(path):
        write_output(path, _workbook_bytes(header, rows), kind)
    else:
        write_output(path, _csv_bytes(itertools.chain([header], rows), {*header, *texts}), kind)


def written_rows(file: io.BufferedReader, quoted: bool = False) -> Iterator[Row]:
    """Yield the rows of a table that `write_table` may have written, or raise a `ValueError`.

    If `quoted`, a CSV file must have all its text in quotes, and its other cells are numbers.
    """
    try:
        if file.peek(2).startswith(b"PK"):
            import openpyxl

            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(file, read_only=True)
            if book.sheetnames != [_SHEET_NAME]:
                raise ValueError("the workbook has other sheets")
            yield from book[_SHEET_NAME].iter_rows(values_only=True)  # type: ignore[misc]
        else:
            lines = (line.decode("utf-8-sig") for line in file)
            yield from csv.reader(lines, quoting=csv.QUOTE_NONNUMERIC if quoted else csv.QUOTE_ALL)
    except Exception as error:  # openpyxl lets the errors of its zip and XML readers through.
        raise ValueError("it is not one of our tables") from error


def _table_kind(name: str, is_header: Callable[[Row], bool]) -> OutputKind:
    """Return the kind of table that has such a header, and no cell to the right of it.

    A table to which somebody has added a column, even without a heading, is no longer ours.
    """

    def recognises(file: io.BufferedReader) -> bool:
        rows = written_rows(file)
        header = next(rows, ())
        return is_header(header) and all(len(row) <= len(header) for row in rows)

    return OutputKind(name, recognises)


def table_with(name: str, columns: Sequence[str]) -> OutputKind:
    """Return the kind of output that is a table with exactly these columns."""
    return _table_kind(name, lambda header: list(header) == list(columns))


def _is_plan_header(header: Row) -> bool:
    return list(header[:4]) == ["arm", "action", "cost", "gain"] and all(
        re.fullmatch(r"p\(.*\)|group|rough", str(heading)) for heading in header[4:]
    )


PLAN = _table_kind("plan", _is_plan_header)


def _csv_bytes(rows: Iterator[Row], texts: set[str]) -> Iterator[bytes]:
    escaped: dict[object, str] = {
        text: safe for text in texts if (safe := escape_formula(text)) != text
    }
    if escaped:
        rows = ([escaped.get(cell, cell) for cell in row] for row in rows)
    if not all(map(str.isascii, texts)):
        yield "\ufeff".encode()  # Without this mark, Excel assumes another encoding.
    while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
        text = io.StringIO()
        # Text is quoted, so that a spreadsheet that splits at semicolons finds no formula in it.
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(chunk)
        yield text.getvalue().encode()


def _workbook_bytes(header: Sequence[str], rows: Iterable[Row]) -> bytes:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook(write_only=True)
    worksheet = book.create_sheet(_SHEET_NAME)
    worksheet.freeze_panes = "A2"
    for column, heading in enumerate(header, 1):
        worksheet.column_dimensions[get_column_letter(column)].width = max(len(heading) + 2, 12)

    def cell(value: str | float | None) -> object:
        if not isinstance(value, str) or not value:
            return value if value != "" else None
        text = WriteOnlyCell(worksheet, printable(value).translate({0xFFFE: "?", 0xFFFF: "?"}))
        text.data_type = "s"
        text.number_format = "@"  # The cell stays text even if somebody edits it.
        return text

    for row in itertools.chain([header], rows):
        worksheet.append(list(map(cell, row)))
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()
