"""The report: one HTML page that needs no other file."""

import base64
import math
from collections.abc import Sequence
from importlib.resources import files

import jinja2

from .charts import Charts
from .ranking import Board, rank_suites
from .tables import LEGEND, board_table, suite_table


def html_report(boards: Sequence[Board]) -> str:
    charts, sections = Charts(boards), []
    for suite in rank_suites(boards):
        bars = [_bar(row.score, row.low, row.high) for row in suite.rows]
        pictures = [("Performance profiles", charts.profiles(suite.rows))]
        sections.append((suite_table(suite), bars, pictures))
    for board in boards:
        bars, pictures = [], []
        if board.stick.is_defined and board.rows[0].error is None:
            scores = [(100, 0), *(board.score(row) for row in board.rows if row.error is None)]
            bars = [_bar(score, score - margin, score + margin) for score, margin in scores]
            pictures = [("Score against time", charts.score_and_time(board))]
            if curves := charts.learning_curves(board):
                pictures.append(("Learning curves", curves))
        sections.append((board_table(board), bars, pictures))
    runs = [run for board in boards for row in board.rows for run in row.runs]
    versions = sorted({f"{name} {number}" for run in runs for name, number in run.versions.items()})
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(
        sections=sections, legend=LEGEND, versions=versions
    )


def _bar(score: float, low: float, high: float) -> list[float]:
    """Where a bar and its interval end, in percent of the way to the bound."""
    ends = (score if math.isnan(value) else value for value in (score, low, high))
    return [round(min(max(value, 0.0), 104.0), 2) for value in ends]
