"""Printing. Text from users is never read as markup, and its control characters are escaped."""

import contextlib
import json
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from .._util.progress import told_to
from .._util.text import printable


def console(stderr: bool = False) -> Console:
    shown = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not shown.is_terminal:
        shown.width = 200  # a file or a pipe has no edge to wrap at
    return shown


def say(text: str, stderr: bool = False, style: str = "", prose: bool = False) -> None:
    """Only `prose` is wrapped at words; other lines stay whole, so that they can be copied."""
    shown = console(stderr)
    shown.print(
        Text(printable(text, keep="\n"), style), soft_wrap=not (prose and shown.is_terminal)
    )


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], words: Collection[int]
) -> None:
    """`words` are the columns that are not numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, heading in enumerate(header):
        wordy = column in words
        table.add_column(
            Text(printable(heading)),
            justify="left" if wordy else "right",
            no_wrap=not wordy,
            overflow="fold",
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console().print(table)


def rounded_outwards(lower: float, upper: float) -> tuple[float, float]:
    """To eight digits, so that the printed interval holds too."""
    unit = 10.0 ** (math.floor(math.log10(max(abs(upper), abs(lower), 1e-9))) - 7)
    return math.floor(lower / unit) * unit, math.ceil(upper / unit) * unit


def print_json(data: dict[str, Any]) -> None:
    print(json.dumps(data, allow_nan=False))


@contextlib.contextmanager
def progress_bars() -> Iterator[Progress]:
    """On standard error, and only if that is a terminal. They replace the library's own line."""
    shown = console(stderr=True)
    label = TextColumn(
        "{task.description}", markup=False, table_column=Column(no_wrap=True, ratio=3)
    )
    bars = Progress(
        label,
        BarColumn(None, table_column=Column(ratio=1)),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=shown,
        transient=True,
        expand=True,
        disable=not shown.is_terminal,
    )
    with bars, told_to(lambda share: None):
        yield bars
