"""Writing a table for a spreadsheet, as CSV or as a workbook. Users' text stays text."""

import csv
import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ...errors import PormabError, check_choice
from ...text import inert, printable
from .. import limits
from ..text import PathLike, at, check_writable, write_atomically

Row = Sequence[str | float | None]
_CHUNK = 400


def check_table(path: PathLike, rows: int = 0) -> bool:
    """Fail before long work. Returns whether it is a workbook."""
    if not isinstance(path, str | Path):
        raise PormabError(f"a table is written to a path, such as 'log.csv', not to {path!r}")
    with at(path):
        ending = check_choice("file ending", Path(path).suffix.lower() or ".csv", (".csv", ".xlsx"))
        if ending == ".xlsx" and rows >= limits.SHEET_ROWS:
            raise PormabError(f"{rows:,} rows are too many for a workbook; write a .csv file")
    if not Path(path).exists() or Path(path).is_file() or Path(path).is_dir():
        check_writable(path)
    return ending == ".xlsx"


def write_table(
    path: PathLike, header: Sequence[str], rows: Iterable[Row], texts: Iterable[str]
) -> None:
    """`texts` has all the distinct text of the rows."""
    known = {*header, *texts}
    if check_table(path):
        write_atomically(path, _workbook(header, rows))
    else:
        write_atomically(path, _csv(itertools.chain([header], rows), known))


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
    page = book.create_sheet("pormab")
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
