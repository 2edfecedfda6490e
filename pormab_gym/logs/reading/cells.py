"""Columns of text, each stored as its distinct labels and a code for every cell.

A log has millions of cells but few distinct texts, so each text is cleaned and parsed only once.
"""

import csv
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Ints
from ..._util.errors import PormabError
from ..._util.remarks import remark
from ...files import limits
from ...files.text import UNDECODED
from .sheets import as_text

if TYPE_CHECKING:
    import pandas as pd

Codes = NDArray[np.int32]
# For each of a log's fields, such as "signal", these are the indices of the columns that hold it.
FieldColumns = Mapping[str, Sequence[int]]

# Rows are read this many at a time. So few are freed before the garbage collector visits them.
_CHUNK_ROWS = 400
# These two are tables for `str.translate`. They drop invisible marks and make spaces ordinary.
_INVISIBLE_MARKS = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060"))
_NO_BREAK_SPACES = dict.fromkeys(map(ord, "\xa0\u202f"), " ")
# People write '=text and ="007" so that a spreadsheet keeps a cell as text.
_ESCAPED_TEXT = re.compile(r"""'(\s*[-=+@\uff0d\uff1d\uff0b\uff20].*)|="(.*)\"""", re.DOTALL)
_DASHES = "-\u2013\u2014"


class Column(NamedTuple):
    """The cells of one field. Cell `i` has the text `labels[codes[i]]`."""

    codes: Codes  # [row], or [row, column] while a field may still have several columns
    labels: list[str]  # The first is the empty text, so a blank cell has code 0.

    def select(self, rows: Ints) -> "Column":
        return Column(self.codes[rows], self.labels)

    def is_filled(self) -> NDArray[np.bool_]:
        """Say for each cell whether it holds more than dashes."""
        return np.array([bool(label.strip(_DASHES)) for label in self.labels])[self.codes]

    def compacted(self) -> "Column":
        """Drop the labels that no cell has."""
        is_used = np.zeros(len(self.labels), bool)
        is_used[0] = True
        is_used[self.codes] = True
        new_codes = (is_used.cumsum() - 1).astype(np.int32)
        return Column(new_codes[self.codes], list(itertools.compress(self.labels, is_used)))


# This stands for a field that the log has no column for.
NO_COLUMN = Column(np.zeros((0, 0), np.int32), [""])


def cleaned(text: str) -> str:
    """Return a cell's text as its writer sees it: decoded, normalised, unescaped and stripped."""
    if not text.isascii():
        if UNDECODED.search(text):
            text = text.encode(errors="surrogateescape").decode("cp1252", "replace")
            remark(
                f"{text[:40]!r} is not UTF-8, and was read as Windows-1252",
                "if that is wrong, give --encoding (encoding= in Python)",
            )
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE_MARKS)).translate(
            _NO_BREAK_SPACES
        )
    text = text.replace("_x000D_", "")  # That is how a workbook stores a carriage return.
    escaped = _ESCAPED_TEXT.fullmatch(text := text.strip())
    return (escaped[1] or escaped[2]).strip() if escaped else text


def folded(text: str) -> str:
    """Return a name without its letter case and spacing, for comparisons."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _cleaned_column(codes: Codes, texts: Iterable[str]) -> Column:
    """Make a column from codes into raw texts, merging those that are equal once cleaned."""
    code_of_label = {"": 0}
    new_codes = [code_of_label.setdefault(cleaned(text), len(code_of_label)) for text in texts]
    return Column(np.array(new_codes, np.int32)[codes], list(code_of_label))


def read_rows(
    rows: Iterator[list[str]],
    header_end: int,
    is_headed: Sequence[bool],
    columns: FieldColumns,
    is_text: bool,
) -> tuple[dict[str, Column], set[int]]:
    """Read the fields from the rows of a file.

    Args:
        rows: All of the file's rows.
        header_end: The number of rows to skip, down to the header's last.
        is_headed: For each column of the header, whether it has a heading or is used.
        columns: The columns to read.
        is_text: Whether it is a text file. A row that is wider than the header is then an error,
            since a stray separator may have shifted its cells.

    Returns:
        Each field's cells `[row, column]`, and the columns that have text but no heading.
    """
    # A text gets the next free code when it is first looked up.
    code_of_text = {field: defaultdict[str, int](itertools.count().__next__) for field in columns}
    chunk_codes: dict[str, list[Codes]] = {
        field: [np.zeros((len(indices), 0), np.int32)] for field, indices in columns.items()
    }
    width = len(is_headed)
    n_periods = max(map(len, columns.values()))
    unheaded = {index for index in range(width) if not is_headed[index]}
    min_width = 1 + max(*map(max, columns.values()), *unheaded)
    unheaded_with_text: set[int] = set()
    n_read = len(_next_rows(rows, 0, header_end))
    while chunk := _next_rows(rows, n_read, _CHUNK_ROWS):
        limits.check_log("rows", (n_read + len(chunk) - header_end) * n_periods, limits.LOG_ROWS)
        if max(map(len, chunk)) > width:
            if is_text:
                _check_widths(chunk, n_read, width)
            else:
                unheaded_with_text.update(
                    index for row in chunk for index in range(width, len(row)) if row[index].strip()
                )
        if min(map(len, chunk)) < min_width:
            chunk = [row + [""] * (min_width - len(row)) for row in chunk]
        by_column = list(zip(*chunk, strict=False))
        for index in unheaded - unheaded_with_text:
            if "".join(by_column[index]).strip():
                unheaded_with_text.add(index)
        for field, indices in columns.items():
            texts = itertools.chain.from_iterable(by_column[index] for index in indices)
            codes = np.fromiter(map(code_of_text[field].__getitem__, texts), np.int32)
            chunk_codes[field].append(codes.reshape(len(indices), -1))
        n_read += len(chunk)
    fields = {
        field: _cleaned_column(np.hstack(chunk_codes.pop(field)).T, code_of_text[field])
        for field in columns
    }
    return fields, unheaded_with_text


def _next_rows(rows: Iterator[list[str]], n_read: int, count: int) -> list[list[str]]:
    """Take up to `count` rows. `n_read` counts the earlier ones, so that an error names its row."""
    chunk: list[list[str]] = []
    try:
        chunk.extend(itertools.islice(rows, count))
    except csv.Error:
        raise PormabError(
            f"row {n_read + len(chunk) + 1:,}: a cell starts with a quotation mark and does not "
            'end with one, or is far too long; close it, and write a mark inside it as ""'
        ) from None
    return chunk


def _check_widths(chunk: list[list[str]], n_read: int, width: int) -> None:
    for number, row in enumerate(chunk, n_read + 1):
        if "".join(row[width:]).strip():
            raise PormabError(
                f"row {number:,} has {len(row):,} cells and the header has {width}; put text that "
                "holds the separator in quotation marks, or give every column a heading"
            )


def read_frame(frame: "pd.DataFrame", columns: FieldColumns) -> dict[str, Column]:
    """Read each field's cells `[row, column]` from a DataFrame. A missing value is a blank."""
    limits.check_log("rows", len(frame) * max(map(len, columns.values())), limits.LOG_ROWS)
    fields = {}
    for field, indices in columns.items():
        texts = [""]
        by_column = []
        for index in indices:
            try:
                codes, values = frame.iloc[:, index].factorize()
            except (TypeError, NotImplementedError):  # An Arrow column raises the second.
                raise PormabError(
                    f"column {frame.columns[index]!r} holds lists; give one value in each cell"
                ) from None
            by_column.append(np.where(codes < 0, 0, codes + len(texts)).astype(np.int32))
            texts.extend(map(as_text, values))
        fields[field] = _cleaned_column(np.stack(by_column, axis=1), texts)
    return fields
