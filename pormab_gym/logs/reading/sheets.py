"""The rows of a CSV file or a workbook, as text.

pandas's readers drop the cells of an overlong row and a workbook's number formats, so rows come
from the `csv` module and openpyxl. They are counted as a spreadsheet counts them.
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
from collections.abc import Callable, Collection, Iterator
from typing import Any, BinaryIO, NamedTuple, TextIO

import numpy as np

from ..._util.errors import PormabError, check_choice, ignored
from ..._util.remarks import remark
from ...files import limits
from ...files.text import PathLike
from . import workbooks

HEAD = 50  # the header is looked for in so many rows
SAVE_AS = "save it as .csv or .xlsx"
_BLOCK, _LONGEST_ROW = 2**20, 2**22  # characters
_OTHER_FILES = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF file",
}
# Binary files and UTF-16 have NULs close together, and so does a file that lost a piece.
_CLOSE_NULS = re.compile("\0.?\0", re.DOTALL)


class Use(NamedTuple):
    """The part of a sheet that holds a log."""

    header_rows: int  # down to the header's end
    columns: Collection[int]
    period_rows: Collection[int]  # the header's rows, from 1, if they name periods


class Sheet(NamedTuple):
    """One way to read a file: a workbook's sheet, or text with one separator."""

    name: str | None
    head: Callable[[], list[list[str]]]
    # From the first row, and adding to the notes. The rows of only one sheet may be taken.
    rows: Callable[[Use, list[str]], Iterator[list[str]]]
    is_hidden: bool = False


@contextlib.contextmanager
def sheets(path: PathLike, sheet: str | None, encoding: str | None) -> Iterator[list[Sheet]]:
    """All of a workbook's sheets, after a check that `sheet` is one of them."""
    try:
        with _opened(path) as file:
            limits.check_log("bytes", os.fstat(file.fileno()).st_size, limits.LOG_BYTES)
            start = file.peek(4)[:4]
            for mark, what in _OTHER_FILES.items():
                if start.startswith(mark):
                    raise PormabError(f"is {what}; {SAVE_AS}, or give a DataFrame in Python")
            if start == b"PK\x03\x04":
                if encoding is not None:
                    ignored("encoding", "the log is a workbook")
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", module="openpyxl")
                    yield _workbook(file, sheet)
                return
            if sheet is not None:
                ignored("sheet", "the log is not a workbook")
            _check_lines(file)
            with _decoded(file, encoding or json.detect_encoding(start)) as text:
                yield _separated(text)
    except OSError as error:
        raise PormabError(f"cannot be read: {error.strerror}") from None


def _opened(path: PathLike) -> io.BufferedReader:
    try:
        return open(os.fspath(path), "rb")
    except ValueError:
        raise PormabError("is not a usable path") from None


def _check_lines(file: BinaryIO) -> None:
    """Counting them is far quicker than reading them."""
    if file.seekable() and os.fstat(file.fileno()).st_size > limits.LOG_ROWS:
        blocks = iter(functools.partial(file.read, _BLOCK), b"")
        lines = sum(block.count(b"\n") or block.count(b"\r") for block in blocks)
        limits.check_log("rows", lines - HEAD, limits.LOG_ROWS)
        file.seek(0)


def _decoded(file: BinaryIO, encoding: str) -> TextIO:
    """Bytes that are not UTF-8 are kept, and guessed at only in the cells that are used."""
    try:
        lenient = codecs.lookup(encoding).name.startswith("utf-8")
        return io.TextIOWrapper(file, encoding, "surrogateescape" if lenient else None, "")
    except (LookupError, TypeError, ValueError):
        raise PormabError(f"unknown encoding {encoding!r}; give one such as cp1251") from None


def _blocks(text: TextIO) -> Iterator[str]:
    """Of whole lines."""
    size = lines = 0
    try:
        while block := text.read(_BLOCK):
            block += text.readline(_LONGEST_ROW)
            limits.check_log("characters in a row", len(block) - _BLOCK + 1, _LONGEST_ROW)
            limits.check_log("bytes", size := size + len(block), limits.LOG_BYTES)
            if "\0" in (block := block.rstrip("\0\x1a")):
                block = _without_nuls(block, lines, text.encoding)
            lines += _line_ends(block)
            yield block
    except UnicodeError:
        raise PormabError(
            f"is not text in {text.encoding}; save it as UTF-8, or give --encoding"
        ) from None


def _line_ends(text: str) -> int:
    return text.count("\n") or text.count("\r")


def _without_nuls(block: str, lines_before: int, encoding: str) -> str:
    def line_at(position: int) -> str:
        return f"line {lines_before + _line_ends(block[:position]) + 1:,}"

    if close := _CLOSE_NULS.search(block):
        raise PormabError(
            f"is not text in {encoding}, or is damaged, since {line_at(close.start())} has several "
            f"NUL characters; {SAVE_AS}, or give --encoding"
        )
    place = line_at(block.index("\0"))
    remark(
        f"{place} has a NUL character, which was removed",
        "check that no text was lost there",
        block.count("\0"),
    )
    return block.replace("\0", "")


def _separated(text: TextIO) -> list[Sheet]:
    blocks = _blocks(text)
    first = re.sub(r"\r\r+\n", "\n", next(blocks, "").lstrip("\ufeff"))
    top = list(itertools.islice(io.StringIO(first, newline=""), HEAD))

    def sheet(separator: str) -> Sheet:
        streams = (io.StringIO(block, newline="") for block in itertools.chain([first], blocks))
        lines = itertools.chain.from_iterable(streams)
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        head: list[list[str]] = []
        with contextlib.suppress(csv.Error):
            head.extend(csv.reader(top, delimiter=separator, skipinitialspace=True))
        return Sheet(None, lambda: head, lambda _use, _notes: rows)

    return list(map(sheet, ",;\t| "))


@contextlib.contextmanager
def _damage() -> Iterator[None]:
    try:
        yield
    except (PormabError, MemoryError, Warning):
        raise
    except Exception:  # openpyxl lets those of its zip and XML readers through
        raise PormabError(f"is a damaged workbook, or another kind of zip; {SAVE_AS}") from None


def _workbook(file: BinaryIO, wanted: str | None) -> list[Sheet]:
    import openpyxl

    with _damage():
        data = file if file.seekable() else io.BytesIO(file.read(limits.WORKBOOK_BYTES))
        # `zipfile` gives no more of a part than the size that is listed for it.
        archive = zipfile.ZipFile(data)
        unpacked = sum(part.file_size for part in archive.infolist())
        limits.check_log("bytes of an unpacked workbook", unpacked, limits.WORKBOOK_BYTES)
        book = openpyxl.load_workbook(data, read_only=True, data_only=True, keep_links=False)
        pages = {page.title: page for page in book.worksheets}
        awaits_calculation = workbooks.awaits_calculation(archive)
    if wanted is not None:
        check_choice("sheet", wanted, pages)

    def sheet(page: Any) -> Sheet:
        def rows(use: Use, notes: list[str]) -> Iterator[list[str]]:
            with _damage(), page._get_source() as source:
                markup = workbooks.scan(source, awaits_calculation)
            workbooks.check_formulas(markup, use.header_rows, use.columns, use.period_rows)
            return workbooks.unmerged(_rows(page), markup, use.header_rows, use.columns, notes)

        head = functools.cache(lambda: list(itertools.islice(_rows(page), HEAD)))
        return Sheet(page.title, head, rows, page.sheet_state != "visible")

    return list(map(sheet, pages.values()))


def _rows(page: Any) -> Iterator[list[str]]:
    with _damage():
        page.reset_dimensions()  # many programs write wrong ones
        cells = 0
        for number, row in enumerate(page.iter_rows(), 1):
            limits.check_log("rows of a sheet", number, limits.SHEET_ROWS)
            limits.check_log("cells", cells := cells + len(row), limits.LOG_ROWS)
            yield [_shown(cell) if cell.value is not None else "" for cell in row]


def _shown(cell: Any) -> str:
    text = as_text(cell.value)
    if cell.data_type == "n" and not (zeros := cell.number_format).strip("0") and text.isdigit():
        return text.zfill(len(zeros))  # the number 7, shown as 007
    return text


def as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, datetime.date):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return str(value).removesuffix(".0")
    return str(value)
