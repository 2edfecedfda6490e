"""Timing two things fairly."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

Output = TypeVar("Output")


class Comparison(NamedTuple):
    ours: float  # seconds
    theirs: float
    ratio: float  # theirs over ours
    note: str = ""


def timed(function: Callable[[], Output]) -> tuple[float, Output]:
    started = time.perf_counter()
    output = function()
    return time.perf_counter() - started, output


def race(
    ours: Callable[[], object], theirs: Callable[[], object], rounds: int, per: int = 1
) -> Comparison:
    """Median times, taken in turns. Call both once before, so that nothing is compiled here."""
    times = [(timed(ours)[0], timed(theirs)[0]) for _ in range(rounds)]
    mine, other = (statistics.median(column) / per for column in zip(*times, strict=True))
    return Comparison(mine, other, other / mine)


def agree(same: object, what: str) -> None:
    if not same:
        raise SystemExit(f"The two sides disagree: {what}")


def in_new_process(
    code: str, environment: dict[str, str] | None = None, cap: float | None = None
) -> str:
    command = [sys.executable, "-P", "-c", code]  # so that a checkout is not found by its folder
    return subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env=environment, timeout=cap
    ).stdout
