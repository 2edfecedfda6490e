"""Columns of text, each kept as its distinct labels and a code for every cell."""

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
Places = Mapping[str, Sequence[int]]  # the columns that hold each of a log's fields

_CHUNK = 400  # rows at a time: so few are freed before the garbage collector looks at them
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060"))
_SPACES = dict.fromkeys(map(ord, "\xa0\u202f"), " ")
# A spreadsheet keeps these as text, though they start like a formula, even in full width.
_GUARDED = re.compile(r"""'(\s*[-=+@\uff0d\uff1d\uff0b\uff20].*)|="(.*)\"""", re.DOTALL)
_DASHES = "-\u2013\u2014"


class Column(NamedTuple):
    codes: Codes
    labels: list[str]  # the first is blank

    def of(self, cells: Ints) -> "Column":
        return Column(self.codes[cells], self.labels)

    def filled(self) -> NDArray[np.bool_]:
        """Whether each cell holds more than dashes."""
        return np.array([bool(label.strip(_DASHES)) for label in self.labels])[self.codes]

    def used(self) -> "Column":
        """Without the labels that no cell has."""
        kept = np.zeros(len(self.labels), bool)
        kept[self.codes], kept[0] = True, True
        codes = (kept.cumsum() - 1).astype(np.int32)[self.codes]
        return Column(codes, list(itertools.compress(self.labels, kept)))


BLANK = Column(np.zeros((0, 0), np.int32), [""])  # for a field that has no column


def cleaned(text: str) -> str:
    if not text.isascii():
        if UNDECODED.search(text):
            text = text.encode(errors="surrogateescape").decode("cp1252", "replace")
            remark(
                f"{text[:40]!r} is not UTF-8, and was read as Windows-1252",
                "if that is wrong, give --encoding (encoding= in Python)",
            )
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE)).translate(_SPACES)
    text = text.replace("_x000D_", "")  # a workbook's carriage return
    guarded = _GUARDED.fullmatch(text := text.strip())
    return (guarded[1] or guarded[2]).strip() if guarded else text


def listed(texts: Sequence[str], most: int = 12) -> str:
    """Users' texts for a message, clipped."""
    shown = ", ".join(repr(text[:30]) for text in texts[:most])
    return shown + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def and_more(count: int) -> str:
    """What follows the first of so many cases in a message."""
    return f" (and {count - 1:,} more)" * (count > 1)


def folded(text: str) -> str:
    """What is left of a name without its case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def column_of(codes: Codes, texts: Iterable[str]) -> Column:
    labels = {"": 0}
    same = [labels.setdefault(cleaned(text), len(labels)) for text in texts]
    return Column(np.array(same, np.int32)[codes], list(labels))


def read_rows(
    rows: Iterator[list[str]], skip: int, headed: Sequence[bool], places: Places, is_text: bool
) -> tuple[dict[str, Column], set[int]]:
    """Each field's `[row, column]` below the header, and the columns with text but no heading.

    `headed` says which columns have a heading or are used. Rows of text may not be wider than it.
    """
    known = {field: defaultdict[str, int](itertools.count().__next__) for field in places}
    parts: dict[str, list[Codes]] = {
        f: [np.zeros((len(own), 0), np.int32)] for f, own in places.items()
    }
    width, most = len(headed), max(map(len, places.values()))
    unheaded = {place for place in range(width) if not headed[place]}
    needed, stray = 1 + max(*map(max, places.values()), *unheaded), set[int]()
    done = len(_next_rows(rows, 0, skip))
    while chunk := _next_rows(rows, done, _CHUNK):
        limits.check_log("rows", (done + len(chunk) - skip) * most, limits.LOG_ROWS)
        if max(map(len, chunk)) > width:
            if is_text:
                _check_widths(chunk, done, width)
            else:
                stray.update(
                    at for row in chunk for at in range(width, len(row)) if row[at].strip()
                )
        if min(map(len, chunk)) < needed:
            chunk = [row + [""] * (needed - len(row)) for row in chunk]
        columns = list(zip(*chunk, strict=False))
        stray.update([place for place in unheaded - stray if "".join(columns[place]).strip()])
        for field, own in places.items():
            texts = itertools.chain.from_iterable(columns[place] for place in own)
            codes = np.fromiter(map(known[field].__getitem__, texts), np.int32)
            parts[field].append(codes.reshape(len(own), -1))
        done += len(chunk)
    fields = {field: column_of(np.hstack(parts.pop(field)).T, known[field]) for field in places}
    return fields, stray


def _next_rows(rows: Iterator[list[str]], done: int, count: int) -> list[list[str]]:
    chunk: list[list[str]] = []
    try:
        chunk.extend(itertools.islice(rows, count))
    except csv.Error:
        raise PormabError(
            f"row {done + len(chunk) + 1:,}: a cell starts with a quotation mark and does not end "
            'with one, or is far too long; close it, and write a mark inside it as ""'
        ) from None
    return chunk


def _check_widths(chunk: list[list[str]], done: int, width: int) -> None:
    for number, row in enumerate(chunk, done + 1):
        if "".join(row[width:]).strip():
            raise PormabError(
                f"row {number:,} has {len(row):,} cells and the header has {width}; put text that "
                "holds the separator in quotation marks, or give every column a heading"
            )


def read_frame(frame: "pd.DataFrame", places: Places) -> dict[str, Column]:
    limits.check_log("rows", len(frame) * max(map(len, places.values())), limits.LOG_ROWS)
    found = {}
    for field, own in places.items():
        texts, columns = [""], []
        for place in own:
            try:
                codes, values = frame.iloc[:, place].factorize()
            except (TypeError, NotImplementedError):  # the second is Arrow's
                raise PormabError(
                    f"column {frame.columns[place]!r} holds lists; give one value in each cell"
                ) from None
            columns.append(np.where(codes < 0, 0, codes + len(texts)).astype(np.int32))
            texts.extend(map(as_text, values))
        found[field] = column_of(np.stack(columns, axis=1), texts)
    return found
