"""What the benchmarks share: timing our code beside a peer's, and printing Markdown tables."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

Output = TypeVar("Output")


class Comparison(NamedTuple):
    """Our time and a peer's for the same work.

    Attributes:
        ours: Our seconds.
        theirs: The peer's seconds.
        ratio: The peer's time divided by ours, so that above 1 we are faster.
        note: Anything else that the table's row should say.
    """

    ours: float
    theirs: float
    ratio: float
    note: str = ""


def timed(function: Callable[[], Output]) -> tuple[float, Output]:
    """Call a function, and return the seconds that it took and its result."""
    started = time.perf_counter()
    output = function()
    return time.perf_counter() - started, output


def seconds_of(function: Callable[[], object]) -> float:
    """Call a function, and return the seconds that it took."""
    seconds, _ = timed(function)
    return seconds


def race(
    ours: Callable[[], object], theirs: Callable[[], object], rounds: int, per: int = 1
) -> Comparison:
    """Compare the median times of two functions.

    They take turns, so that a change in the machine's load affects both. Call each once
    beforehand, so that no compiling is timed.

    Args:
        ours: Does the work with our code.
        theirs: Does the same work with the peer's.
        rounds: How many times each is called.
        per: The units of work in one call, such as steps. The times returned are for one unit.
    """
    our_times = []
    their_times = []
    for _ in range(rounds):
        our_times.append(seconds_of(ours))
        their_times.append(seconds_of(theirs))
    our_median = statistics.median(our_times) / per
    their_median = statistics.median(their_times) / per
    return Comparison(our_median, their_median, their_median / our_median)


def agree(same: object, what: str) -> None:
    """Stop the benchmark unless `same` is true: the time of a wrong answer means nothing."""
    if not same:
        raise SystemExit(f"The two sides disagree: {what}")


def in_new_process(code: str, variables: dict[str, str] | None = None) -> str:
    """Run Python code in a new process that can import these scripts, and return what it prints.

    Args:
        code: The program.
        variables: Environment variables to set, in addition to this process's own.
    """
    search_path = [os.environ.get("PYTHONPATH"), str(Path(__file__).parent)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, search_path))}
    # With -P, a checkout in the working directory does not hide the installed package.
    command = [sys.executable, "-P", "-c", code]
    finished = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env=environment | (variables or {})
    )
    return finished.stdout


def print_header(*headings: str, text_columns: int = 1) -> None:
    """Start a Markdown table. Its first `text_columns` are aligned left, and the rest right."""
    print_row(*headings)
    print_row(*("---" if column < text_columns else "--:" for column in range(len(headings))))


def print_row(*cells: str) -> None:
    """Print a row of a Markdown table at once, since the next one may take minutes."""
    print(f"| {' | '.join(cells)} |", flush=True)
