"""Writing a table for a spreadsheet, as CSV or as a workbook. Users' text stays text."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from ..._util.errors import PormabError, check_choice
from ..._util.text import inert, printable
from ...files import limits
from ...files.output import OutputKind, write_output
from ...files.text import PathLike, at, check_writable

Row = Sequence[str | float | None]
_CHUNK = 400
_SHEET = "pormab"


def check_table(path: PathLike, rows: int = 0) -> bool:
    """Fail before long work. Returns whether it is a workbook."""
    if not isinstance(path, str | Path):
        raise PormabError(f"a table is written to a path, such as 'log.csv', not to {path!r}")
    with at(path):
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
    """`texts` has all the distinct text of the rows. By default the header decides the kind."""
    kind = kind or table_with("table with these columns", header)
    if check_table(path):
        write_output(path, _workbook(header, rows), kind)
    else:
        write_output(path, _csv(itertools.chain([header], rows), {*header, *texts}), kind)


def written_rows(file: io.BufferedReader, quoted: bool = False) -> Iterator[Row]:
    """The rows of a table that `write_table` may have written, or else a `ValueError`.

    If `quoted`, a CSV file must have all its text in quotes, and its other cells are numbers.
    """
    try:
        if file.peek(2).startswith(b"PK"):
            import openpyxl

            with warnings.catch_warnings(action="ignore"):
                book = openpyxl.load_workbook(file, read_only=True)
            if book.sheetnames != [_SHEET]:
                raise ValueError("the workbook has other sheets")
            yield from book[_SHEET].iter_rows(values_only=True)  # type: ignore[misc]
        else:
            lines = (line.decode("utf-8-sig") for line in file)
            yield from csv.reader(lines, quoting=csv.QUOTE_NONNUMERIC if quoted else csv.QUOTE_ALL)
    except Exception as error:  # openpyxl lets those of its zip and XML readers through
        raise ValueError("it is not one of our tables") from error


def _table_kind(name: str, is_header: Callable[[Row], bool]) -> OutputKind:
    """A table to which somebody has added a column, even one without a heading, is theirs."""

    def recognises(file: io.BufferedReader) -> bool:
        rows = written_rows(file)
        header = next(rows, ())
        return is_header(header) and all(len(row) <= len(header) for row in rows)

    return OutputKind(name, recognises)


def table_with(name: str, columns: Sequence[str]) -> OutputKind:
    return _table_kind(name, lambda header: list(header) == list(columns))


def _is_plan_header(header: Row) -> bool:
    return list(header[:4]) == ["arm", "action", "cost", "gain"] and all(
        re.fullmatch(r"p\(.*\)|group|rough", str(heading)) for heading in header[4:]
    )


PLAN = _table_kind("plan", _is_plan_header)


def _csv(rows: Iterator[Row], texts: set[str]) -> Iterator[bytes]:
    changed: dict[object, str] = {text: safe for text in texts if (safe := inert(text)) != text}
    if changed:
        rows = ([changed.get(cell, cell) for cell in row] for row in rows)
    if not all(map(str.isascii, texts)):
        yield "\ufeff".encode()  # without which Excel takes it for another encoding
    while chunk := list(itertools.islice(rows, _CHUNK)):
        text = io.StringIO()
        # Quoted, so that a spreadsheet that splits at semicolons finds no formula inside a cell.
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(chunk)
        yield text.getvalue().encode()


def _workbook(header: Sequence[str], rows: Iterable[Row]) -> bytes:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book, data = openpyxl.Workbook(write_only=True), io.BytesIO()
    page = book.create_sheet(_SHEET)
    page.freeze_panes = "A2"
    for column, heading in enumerate(header, 1):
        page.column_dimensions[get_column_letter(column)].width = max(len(heading) + 2, 12)

    def cell(value: str | float | None) -> object:
        if not isinstance(value, str) or not value:
            return value if value != "" else None
        text = WriteOnlyCell(page, printable(value).translate({0xFFFE: "?", 0xFFFF: "?"}))
        text.data_type, text.number_format = "s", "@"
        return text

    for row in itertools.chain([header], rows):
        page.append(list(map(cell, row)))
    book.save(data)
    return data.getvalue()
