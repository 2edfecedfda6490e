"""What the commands print, and the statuses with which they exit.

Text from users is never read as Rich's markup, and its control characters are escaped.
"""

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

from .._util.progress import progress_listener
from .._util.text import printable
from ..model.arm import Arm

EXIT_AGENT_FAILED = 1
EXIT_BAD_INPUT = 2
# This is the status that shells give a process that Ctrl-C has ended.
EXIT_INTERRUPTED = 130

# A file or a pipe has no edge to wrap at, so it is given enough columns for any usual table.
_REDIRECTED_WIDTH = 200


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _REDIRECTED_WIDTH
    return console


def say(text: str, stderr: bool = False, style: str = "", prose: bool = False) -> None:
    """Print a message.

    Args:
        text: One or more lines.
        stderr: Whether to print to standard error.
        style: A style of Rich's, such as `"bold"`.
        prose: Whether to wrap the text at words on a terminal. Other lines stay whole, so that a
            path or a command in them can be copied.
    """
    console = _console(stderr)
    wrap_at_words = prose and console.is_terminal
    console.print(Text(printable(text, keep="\n"), style), soft_wrap=not wrap_at_words)


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: Collection[int]
) -> None:
    """Print a table. Only `text_columns` may wrap; the others hold numbers, aligned right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, heading in enumerate(header):
        is_text = column in text_columns
        table.add_column(
            Text(printable(heading)),
            justify="left" if is_text else "right",
            no_wrap=not is_text,
            overflow="fold",
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    _console().print(table)


def state_labels(arm: Arm) -> list[str]:
    """Return the names of an arm's states, or numbered labels if they have none."""
    return list(arm.state_names or (f"state {state}" for state in range(arm.n_states)))


def action_labels(arm: Arm) -> list[str]:
    """Return the names of an arm's actions, or numbered labels if they have none."""
    return list(arm.action_names or (f"action {action}" for action in range(arm.n_actions)))


def rounded_outwards(lower: float, upper: float) -> tuple[float, float]:
    """Round a proven interval outwards to eight digits, so that the printed one holds too."""
    last_digit = 10.0 ** (math.floor(math.log10(max(abs(upper), abs(lower), 1e-9))) - 7)
    return math.floor(lower / last_digit) * last_digit, math.ceil(upper / last_digit) * last_digit


def print_json(data: dict[str, Any]) -> None:
    print(json.dumps(data, allow_nan=False))


@contextlib.contextmanager
def progress_bars() -> Iterator[Progress]:
    """Show progress bars on standard error, in place of the library's own progress line.

    If standard error is not a terminal, the bars have `disable` set and show nothing.
    """
    console = _console(stderr=True)
    label = TextColumn(
        "{task.description}", markup=False, table_column=Column(no_wrap=True, ratio=3)
    )
    bars = Progress(
        label,
        BarColumn(None, table_column=Column(ratio=1)),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        expand=True,
        disable=not console.is_terminal,
    )
    with bars, progress_listener(lambda share: None):
        yield bars
