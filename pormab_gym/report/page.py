"""The HTML report: one page that needs no other file. Its template is `page.html`."""

import base64
import math
from collections.abc import Sequence
from importlib.resources import files
from typing import NamedTuple

import jinja2

from .charts import Charts
from .ranking import ScenarioRanking
from .suite_ranking import SuiteRanking, rank_suites
from .tables import LEGEND, Table, scenario_table, suite_table

# The template leaves room for a bar to pass the bound by 4%, as a sample mean may.
_MAX_BAR_PERCENT = 104.0


class _Bar(NamedTuple):
    """Where a score's bar and its interval end, in percent of the way to the bound."""

    score: float
    low: float
    high: float


class _Section(NamedTuple):
    """A table, a bar for each of its rows that has a score, and PNG charts by description."""

    table: Table
    bars: list[_Bar]
    charts: dict[str, bytes]


def html_report(rankings: Sequence[ScenarioRanking]) -> str:
    """Return the page, on which the rankings over several scenarios come first."""
    charts = Charts(rankings)
    sections = [_suite_section(suite, charts) for suite in rank_suites(rankings)]
    sections += [_scenario_section(ranking, charts) for ranking in rankings]
    runs = [run for ranking in rankings for row in ranking.rows for run in row.runs]
    versions = sorted({f"{name} {number}" for run in runs for name, number in run.versions.items()})
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(sections=sections, legend=LEGEND, versions=versions)


def _suite_section(suite: SuiteRanking, charts: Charts) -> _Section:
    bars = [_bar(row.score, row.low, row.high) for row in suite.rows]
    profiles = charts.performance_profiles(suite.rows)
    return _Section(suite_table(suite), bars, {"Performance profiles": profiles})


def _scenario_section(ranking: ScenarioRanking, charts: Charts) -> _Section:
    table = scenario_table(ranking)
    if not (ranking.scale.is_defined and ranking.finished_rows):
        return _Section(table, bars=[], charts={})
    # The table's first row is the upper bound.
    bars = [_bar(100, 100, 100)]
    for score in map(ranking.score, ranking.finished_rows):
        bars.append(_bar(score.mean, score.mean - score.margin, score.mean + score.margin))
    pictures = {"Score against time": charts.score_against_time(ranking)}
    if curves := charts.learning_curves(ranking):
        pictures["Learning curves"] = curves
    return _Section(table, bars, pictures)


def _bar(score: float, low: float, high: float) -> _Bar:
    """Clip a score and its interval to the track. An unknown interval is drawn as a point."""

    def position(end: float) -> float:
        percent = score if math.isnan(end) else end
        return round(min(max(percent, 0.0), _MAX_BAR_PERCENT), 2)

    return _Bar(position(score), position(low), position(high))
