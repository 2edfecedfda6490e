"""Rankings as tables of text, before any format's escaping."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..text import printable
from .ranking import Board, Row, SuiteRow
from .result import NO_SCORE

LEGEND = (
    "± is the 95% interval. Score: 0 is doing nothing, 100 the upper bound. Rank: one more than "
    'the number of agents that are significantly better; "=" marks an agent that cannot be told '
    "apart from another. Time is for planning or training, and acting."
)


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    words: set[int]  # the columns that hold words, not numbers
    notes: list[str]


def board_table(board: Board) -> Table:
    scenario, stick = board.scenario, board.stick
    scale = stick.upper - stick.passive if stick.has_scale else abs(stick.upper) or 1
    digits = min(max(3 - math.floor(math.log10(scale)), 0), 12)
    top = ["", "upper bound", "", f"{stick.upper:.{digits}f}", "100.0" if stick.has_scale else "-"]
    rows = [[*top, _duration(scenario.bound_seconds)]]
    method = f"Bound: {stick.method}"
    if stick.has_scale:
        notes = [f"{method}, numerical width {stick.points(stick.width):.2f} points."]
    else:
        notes = [f"{method}. No scores: {NO_SCORE}."]
    for row in board.rows:
        notes += _notes(row)
        if row.error is not None:
            rows.append(["", row.agent, row.runs[0].given, "failed", "-", "-"])
            continue
        mean, _, margin = row.value
        score = "-"
        if stick.has_scale:
            score = with_margin(stick.points(mean - stick.passive), stick.points(margin), 1)
        rank = f"{row.rank}{'=' if row.tied else ''}"
        value = with_margin(mean, margin, digits)
        rows.append([rank, row.agent, row.runs[0].given, value, score, _duration(row.seconds)])
    title = (
        f"{scenario.name}: {scenario.arms:,} arm{'s' * (scenario.arms != 1)}, "
        f"budget {scenario.budget:g}, {board.protocol.episodes:,} episodes"
    )
    return _table(title, ["Rank", "Agent", "Given", "Value", "Score", "Time"], rows, {1, 2}, notes)


def suite_table(rows: Sequence[SuiteRow]) -> Table:
    cells = [
        [
            row.agent,
            f"{row.score:z.1f}",
            f"{row.low:z.1f} to {row.high:z.1f}",
            f"{row.scores.min():z.1f}",
        ]
        for row in rows
    ]
    title = f"All {len(rows[0].scores)} scenarios: interquartile mean score"
    note = "Only agents that finished every scenario. The interval is a stratified bootstrap."
    return _table(title, ["Agent", "Score", "95% interval", "Worst"], cells, {0}, [note])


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


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds < 1 else f"{seconds:.1f} s"


def _table(
    title: str, header: list[str], rows: list[list[str]], words: set[int], notes: list[str]
) -> Table:
    cells = [[printable(cell) for cell in row] for row in rows]
    return Table(printable(title), header, cells, words, [printable(note) for note in notes])
