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
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple, TextIO

import numpy as np

from ...errors import PormabError, check_choice, ignored, warn
from .. import limits
from ..text import PathLike

HEAD = 50  # the header is looked for in so many rows
SAVE_AS = "save it as .csv or .xlsx"
_BLOCK, _LONGEST_ROW = 2**20, 2**22  # characters
_OTHER_FILES = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF file",
}


class Sheet(NamedTuple):
    """One way to read a file: a workbook's sheet, or text with one separator."""

    name: str | None
    head: list[list[str]]
    rows: Iterator[list[str]]  # from the first; those of only one sheet may be taken


@contextlib.contextmanager
def sheets(path: PathLike, sheet: str | None, encoding: str | None) -> Iterator[list[Sheet]]:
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
    size = 0
    try:
        while block := text.read(_BLOCK):
            block += text.readline(_LONGEST_ROW)
            limits.check_log("characters in a row", len(block) - _BLOCK + 1, _LONGEST_ROW)
            limits.check_log("bytes", size := size + len(block), limits.LOG_BYTES)
            if "\0" in (block := block.rstrip("\0\x1a")):
                raise PormabError(f"is not text in {text.encoding}; {SAVE_AS}, or give --encoding")
            yield block
    except UnicodeError:
        raise PormabError(
            f"is not text in {text.encoding}; save it as UTF-8, or give --encoding"
        ) from None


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
        return Sheet(None, head, rows)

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
        unpacked = sum(part.file_size for part in zipfile.ZipFile(data).infolist())
        limits.check_log("bytes of an unpacked workbook", unpacked, limits.WORKBOOK_BYTES)
        book = openpyxl.load_workbook(data, read_only=True, data_only=True, keep_links=False)
        pages = {page.title: page for page in book.worksheets}
        shown = [name for name, page in pages.items() if page.sheet_state == "visible"]
    return [
        Sheet(name, list(itertools.islice(_rows(pages[name]), HEAD)), _rows(pages[name], True))
        for name in (shown if wanted is None else [check_choice("sheet", wanted, pages)])
    ]


def _rows(page: Any, whole: bool = False) -> Iterator[list[str]]:
    with _damage():
        page.reset_dimensions()  # many programs write wrong ones
        cells = 0
        for number, row in enumerate(page.iter_rows(), 1):
            limits.check_log("rows of a sheet", number, limits.SHEET_ROWS)
            limits.check_log("cells", cells := cells + len(row), limits.LOG_ROWS)
            yield [_shown(cell) if cell.value is not None else "" for cell in row]
        if whole and _has_bare_formulas(page):
            warn(
                f"sheet {page.title!r} has formulas whose results were never stored, which count "
                "as blank; open it in a spreadsheet, and save it"
            )


def _has_bare_formulas(page: Any) -> bool:
    bare = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
    with getattr(page, "_get_source", io.BytesIO)() as source:
        return any(map(bare.search, iter(functools.partial(source.read, _BLOCK), b"")))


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
