"""Rankings as tables of text, before any format's escaping."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._util.text import printable
from ..evaluation.result import NO_SCORE
from ..model.budget import described
from .ranking import Board, Row, Suite, rank_suites

LEGEND = (
    "± is the 95% interval. Score: 0 is doing nothing, 100 the upper bound. Range: the ranks that "
    "an agent could have, where paired differences cannot tell it apart from others. Time is for "
    "planning or training, and acting."
)
_ABOVE_THE_BOUND = (
    "is clearly above the proven bound, so its row is not to be trusted: it saw more than signals, "
    "or its episodes are too few to have met a rare loss."
)


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    words: set[int]  # the columns that hold words, not numbers
    notes: list[str]


def all_tables(boards: Sequence[Board]) -> list[Table]:
    return [*map(board_table, boards), *map(suite_table, rank_suites(boards))]


def board_table(board: Board) -> Table:
    scenario, stick = board.scenario, board.stick
    scale = stick.upper - stick.passive if stick.is_defined else abs(stick.upper) or 1
    digits = min(max(3 - math.floor(math.log10(scale)), 0), 12)
    top = [f"{stick.upper:.{digits}f}", "100.0" if stick.is_defined else "-"]
    rows = [["", "", "upper bound", "", *top, _duration(scenario.bound_seconds)]]
    method = f"Bound: {stick.method}"
    if stick.is_defined:
        notes = [f"{method}, numerical width {stick.points(stick.width):.2f} points."]
    else:
        notes = [f"{method}. No scores: {NO_SCORE}."]
    for row in board.rows:
        notes += _notes(row)
        if row.rank is None:
            rows.append(["", "", row.agent, row.runs[0].given, "failed", "-", "-"])
            continue
        mean, _, margin = row.value
        score = with_margin(*board.score(row), 1) if stick.is_defined else "-"
        if mean - 2 * margin > stick.upper + 1e-9 * abs(stick.upper):
            notes.append(f"{row.agent} {_ABOVE_THE_BOUND}")
        place, best, worst = row.rank
        rank = [str(place), f"{best}\N{EN DASH}{worst}" if best < worst else ""]
        value = with_margin(mean, margin, digits)
        rows.append([*rank, row.agent, row.runs[0].given, value, score, _duration(row.seconds)])
    title = (
        f"{scenario.name}: {_arms(scenario.arms)}, "
        f"budget {described(scenario.budget)}, {board.protocol.episodes:,} episodes"
    )
    header = ["Rank", "Range", "Agent", "Given", "Value", "Score", "Time"]
    return _table(title, header, rows, {2, 3}, notes)


def suite_table(suite: Suite) -> Table:
    cells = [
        [
            row.agent,
            f"{row.score:z.1f}",
            "?" if math.isnan(row.low) else f"{row.low:z.1f} to {row.high:z.1f}",
            f"{row.scores.min():z.1f}",
        ]
        for row in suite.rows
    ]
    count = len(suite.rows[0].scores)
    title = f"All {count} scenarios"
    if suite.arms is not None:
        title = f"The {count} scenarios with {_arms(suite.arms)}"
    title += ": interquartile mean score"
    notes = ["Only agents that finished them all. The interval is from a stratified bootstrap."]
    if mixed := [row.agent for row in suite.rows if row.mixed]:
        notes.append(f"Code or packages differed between scenarios for: {'; '.join(mixed)}.")
    return _table(title, ["Agent", "Score", "95% interval", "Worst"], cells, {0}, notes)


def with_margin(mean: float, margin: float, digits: int) -> str:
    return f"{mean:z.{digits}f} ± " + ("?" if math.isnan(margin) else f"{margin:.{digits}f}")


def _notes(row: Row) -> list[str]:
    if row.error is not None:
        return [f"{row.agent} failed: {row.error}"]
    notes = list(dict.fromkeys(warning for run in row.runs for warning in run.warnings))
    if training := row.runs[0].training:
        seeds = f"{len(row.runs)} training seed{'s' * (len(row.runs) > 1)}"
        notes.insert(0, f"{row.agent}: {training.steps:,} steps, {seeds}.")
    return notes


def _arms(count: int) -> str:
    return f"{count:,} arm{'s' * (count != 1)}"


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds < 1 else f"{seconds:.1f} s"


def _table(
    title: str, header: list[str], rows: list[list[str]], words: set[int], notes: list[str]
) -> Table:
    cells = [[printable(cell) for cell in row] for row in rows]
    sentences = [printable(note) + "." * (not note.endswith((".", "?", "!"))) for note in notes]
    return Table(printable(title), header, cells, words, sentences)
