"""The rows of a CSV file or a workbook, as text.

The readers of pandas drop the cells of an overlong row, and a workbook's number formats. So the
rows come from the `csv` module and from openpyxl. They are numbered as a spreadsheet numbers them.
"""

import codecs
import contextlib
import csv
import datetime
import functools
import io
import itertools
import json
import numbers
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple, TextIO

import numpy as np

from ..._util.errors import PormabError, check_choice, warn_ignored
from ..._util.remarks import remark
from ...files import limits
from ...files.text import PathLike
from . import workbooks
from .workbooks import LogArea

# The header is looked for in this many rows, which are called the head.
HEAD_ROWS = 50
_SAVE_AS = "save it as .csv or .xlsx"
# Text is read in blocks of about this many characters, so that it is never all in memory.
_BLOCK_SIZE = 2**20
# A longer line than this is refused, for the same reason.
_MAX_ROW_LENGTH = 2**22
# The separators are tried in this order.
_SEPARATORS = ",;\t| "
_ZIP_SIGNATURE = b"PK\x03\x04"
# Files that start with these bytes are no logs, and the error says what they are.
_OTHER_FILES = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF file",
}
# Binary files and UTF-16 have NULs close together, and so does a file that lost a piece.
_CLOSE_NULS = re.compile("\0.?\0", re.DOTALL)


class Sheet(NamedTuple):
    """One way to read a file: a sheet of a workbook, or a text file with one separator."""

    name: str | None  # It is None for a text file.
    head: Callable[[], list[list[str]]]
    # This yields all rows from the first, and may add notes. Call it for only one sheet of a file.
    rows: Callable[[LogArea, list[str]], Iterator[list[str]]]
    is_hidden: bool = False


@contextlib.contextmanager
def open_sheets(path: PathLike, sheet: str | None, encoding: str | None) -> Iterator[list[Sheet]]:
    """Open a file, and give every way to read it. If `sheet` is given, a workbook must have it."""
    try:
        with _opened(path) as file:
            limits.check_log("bytes", os.fstat(file.fileno()).st_size, limits.LOG_BYTES)
            start = file.peek(4)[:4]
            for signature, kind in _OTHER_FILES.items():
                if start.startswith(signature):
                    raise PormabError(f"is {kind}; {_SAVE_AS}, or give a DataFrame in Python")
            if start == _ZIP_SIGNATURE:
                if encoding is not None:
                    warn_ignored("encoding", "the log is a workbook")
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", module="openpyxl")
                    yield _workbook_sheets(file, sheet)
                return
            if sheet is not None:
                warn_ignored("sheet", "the log is not a workbook")
            _check_line_count(file)
            with _decoded(file, encoding or json.detect_encoding(start)) as text:
                yield _text_sheets(text)
    except OSError as error:
        raise PormabError(f"cannot be read: {error.strerror}") from None


def _opened(path: PathLike) -> io.BufferedReader:
    try:
        return open(os.fspath(path), "rb")
    except ValueError:
        raise PormabError("is not a usable path") from None


def _check_line_count(file: BinaryIO) -> None:
    """Refuse a file with too many lines at once. Counting them is far quicker than parsing."""
    if file.seekable() and os.fstat(file.fileno()).st_size > limits.LOG_ROWS:
        blocks = iter(functools.partial(file.read, _BLOCK_SIZE), b"")
        lines = sum(block.count(b"\n") or block.count(b"\r") for block in blocks)
        limits.check_log("rows", lines - HEAD_ROWS, limits.LOG_ROWS)
        file.seek(0)


def _decoded(file: BinaryIO, encoding: str) -> TextIO:
    """Open the file as text. Bytes that are not UTF-8 are kept, for `cleaned` to decode."""
    try:
        lenient = codecs.lookup(encoding).name.startswith("utf-8")
        return io.TextIOWrapper(file, encoding, "surrogateescape" if lenient else None, "")
    except (LookupError, TypeError, ValueError):
        raise PormabError(f"unknown encoding {encoding!r}; give one such as cp1251") from None


def _blocks(text: TextIO) -> Iterator[str]:
    """Yield the text in blocks of whole lines, without NUL characters."""
    size = lines = 0
    try:
        while block := text.read(_BLOCK_SIZE):
            block += text.readline(_MAX_ROW_LENGTH)
            limits.check_log("characters in a row", len(block) - _BLOCK_SIZE + 1, _MAX_ROW_LENGTH)
            limits.check_log("bytes", size := size + len(block), limits.LOG_BYTES)
            if "\0" in (block := block.rstrip("\0\x1a")):
                block = _without_nuls(block, lines, text.encoding)
            lines += _count_lines(block)
            yield block
    except UnicodeError:
        raise PormabError(
            f"is not text in {text.encoding}; save it as UTF-8, or give --encoding"
        ) from None


def _count_lines(text: str) -> int:
    return text.count("\n") or text.count("\r")


def _without_nuls(block: str, lines_before: int, encoding: str) -> str:
    def line_at(position: int) -> str:
        return f"line {lines_before + _count_lines(block[:position]) + 1:,}"

    if close := _CLOSE_NULS.search(block):
        raise PormabError(
            f"is not text in {encoding}, or is damaged, since {line_at(close.start())} has "
            f"several NUL characters; {_SAVE_AS}, or give --encoding"
        )
    location = line_at(block.index("\0"))
    remark(
        f"{location} has a NUL character, which was removed",
        "check that no text was lost there",
        block.count("\0"),
    )
    return block.replace("\0", "")


def _text_sheets(text: TextIO) -> list[Sheet]:
    """Return a sheet for each separator. They share one stream of the text."""
    blocks = _blocks(text)
    first_block = re.sub(r"\r\r+\n", "\n", next(blocks, "").lstrip("\ufeff"))
    head_lines = list(itertools.islice(io.StringIO(first_block, newline=""), HEAD_ROWS))

    def sheet(separator: str) -> Sheet:
        streams = (
            io.StringIO(block, newline="") for block in itertools.chain([first_block], blocks)
        )
        lines = itertools.chain.from_iterable(streams)
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        head: list[list[str]] = []
        with contextlib.suppress(csv.Error):
            head.extend(csv.reader(head_lines, delimiter=separator, skipinitialspace=True))
        return Sheet(None, lambda: head, lambda _area, _notes: rows)

    return list(map(sheet, _SEPARATORS))


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    """Turn any error in reading a workbook into one that says that the file is damaged."""
    try:
        yield
    except (PormabError, MemoryError, Warning):
        raise
    except Exception:  # openpyxl lets the errors of its zip and XML readers through.
        raise PormabError(f"is a damaged workbook, or another kind of zip; {_SAVE_AS}") from None


def _workbook_sheets(file: BinaryIO, sheet_name: str | None) -> list[Sheet]:
    import openpyxl

    with _reporting_damage():
        data = file if file.seekable() else io.BytesIO(file.read(limits.WORKBOOK_BYTES))
        # `zipfile` gives no more of a part than the size that is listed for it.
        archive = zipfile.ZipFile(data)
        unpacked = sum(part.file_size for part in archive.infolist())
        limits.check_log("bytes of an unpacked workbook", unpacked, limits.WORKBOOK_BYTES)
        book = openpyxl.load_workbook(data, read_only=True, data_only=True, keep_links=False)
        worksheets = {worksheet.title: worksheet for worksheet in book.worksheets}
        awaits_calculation = workbooks.awaits_calculation(archive)
    if sheet_name is not None:
        check_choice("sheet", sheet_name, worksheets)

    def sheet(worksheet: Any) -> Sheet:
        def rows(area: LogArea, notes: list[str]) -> Iterator[list[str]]:
            # openpyxl has no public way to reach a sheet's XML.
            with _reporting_damage(), worksheet._get_source() as source:
                markup = workbooks.scan(source, awaits_calculation)
            workbooks.check_formulas(markup, area)
            return workbooks.unmerged(_worksheet_rows(worksheet), markup, area, notes)

        head = functools.cache(
            lambda: list(itertools.islice(_worksheet_rows(worksheet), HEAD_ROWS))
        )
        return Sheet(worksheet.title, head, rows, worksheet.sheet_state != "visible")

    return list(map(sheet, worksheets.values()))


def _worksheet_rows(worksheet: Any) -> Iterator[list[str]]:
    with _reporting_damage():
        worksheet.reset_dimensions()  # Many programs store the wrong size.
        cells = 0
        for number, row in enumerate(worksheet.iter_rows(), 1):
            limits.check_log("rows of a sheet", number, limits.SHEET_ROWS)
            limits.check_log("cells", cells := cells + len(row), limits.LOG_ROWS)
            yield [_cell_text(cell) if cell.value is not None else "" for cell in row]


def _cell_text(cell: Any) -> str:
    """Return a cell's text, with the leading zeros that its number format shows, as in 007."""
    text = as_text(cell.value)
    if cell.data_type == "n" and not (zeros := cell.number_format).strip("0") and text.isdigit():
        return text.zfill(len(zeros))
    return text


def as_text(value: object) -> str:
    """Return a value as it would stand in a CSV file: 7.0 as 7, and a midnight as its date."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, datetime.date):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return str(value).removesuffix(".0")
    return str(value)
