"""Rankings as tables of plain text. Each output format adds its own escaping and markup."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._util.text import printable
from ..evaluation.result import NO_SCORE
from ..model.budget import described
from ..solvers.scoring.score_scale import ScoreScale
from .ranking import AgentRow, ScenarioRanking
from .suite_ranking import SuiteRanking, rank_suites

# An earlier Markdown report is recognised by this text at its end. If the text changes, reports
# that earlier releases wrote will be replaced only with --force.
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
    """A table whose cells are text without control characters.

    Attributes:
        title: The line above the table.
        header: The columns' headings.
        rows: The cells, by row and then by column.
        text_columns: The columns that hold words and are aligned left. The rest hold numbers.
        notes: Whole sentences to show under the table.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: set[int]
    notes: list[str]


def all_tables(rankings: Sequence[ScenarioRanking]) -> list[Table]:
    """Return a table for each scenario, followed by those over several scenarios."""
    return [*map(scenario_table, rankings), *map(suite_table, rank_suites(rankings))]


def scenario_table(ranking: ScenarioRanking) -> Table:
    """Return one scenario's table, in which the upper bound comes before the agents."""
    scenario = ranking.scenario
    scale = ranking.scale
    decimals = _value_decimals(scale)
    bound_value = f"{scale.upper:.{decimals}f}"
    bound_score = "100.0" if scale.is_defined else "-"
    bound_time = _duration(scenario.bound_seconds)
    rows = [["", "", "upper bound", "", bound_value, bound_score, bound_time]]
    if scale.is_defined:
        notes = [f"Bound: {scale.method}, numerical width {scale.points(scale.width):.2f} points."]
    else:
        notes = [f"Bound: {scale.method}. No scores: {NO_SCORE}."]
    for row in ranking.rows:
        rows.append(_agent_cells(ranking, row, decimals))
        notes += _agent_notes(row, scale)
    title = (
        f"{scenario.name}: {_counted(scenario.arms, 'arm')}, "
        f"budget {described(scenario.budget)}, {ranking.protocol.episodes:,} episodes"
    )
    header = ["Rank", "Range", "Agent", "Given", "Value", "Score", "Time"]
    return _printable_table(title, header, rows, text_columns={2, 3}, notes=notes)


def suite_table(suite: SuiteRanking) -> Table:
    """Return the table of interquartile mean scores over several scenarios."""
    rows = []
    for row in suite.rows:
        interval = "?" if math.isnan(row.low) else f"{row.low:z.1f} to {row.high:z.1f}"
        rows.append([row.agent, f"{row.score:z.1f}", interval, f"{row.scenario_scores.min():z.1f}"])
    count = len(suite.rows[0].scenario_scores)
    if suite.arms is None:
        scope = f"All {count} scenarios"
    else:
        scope = f"The {count} scenarios with {_counted(suite.arms, 'arm')}"
    notes = ["Only agents that finished them all. The interval is from a stratified bootstrap."]
    if changed_agents := [row.agent for row in suite.rows if row.code_differs]:
        names = "; ".join(changed_agents)
        notes.append(f"Code or packages differed between scenarios for: {names}.")
    header = ["Agent", "Score", "95% interval", "Worst"]
    title = f"{scope}: interquartile mean score"
    return _printable_table(title, header, rows, text_columns={0}, notes=notes)


def with_margin(mean: float, margin: float, decimals: int) -> str:
    """Format an estimate as in `94.9 ± 0.1`. A margin that is not known is shown as `?`."""
    margin_text = "?" if math.isnan(margin) else f"{margin:.{decimals}f}"
    return f"{mean:z.{decimals}f} ± {margin_text}"


def _value_decimals(scale: ScoreScale) -> int:
    """Return how many decimals show a value to a tenth of a score point or better."""
    magnitude = scale.upper - scale.passive if scale.is_defined else abs(scale.upper) or 1
    return min(max(3 - math.floor(math.log10(magnitude)), 0), 12)


def _agent_cells(ranking: ScenarioRanking, row: AgentRow, decimals: int) -> list[str]:
    rank = row.rank
    if rank is None:
        return ["", "", row.agent, row.given, "failed", "-", "-"]
    rank_range = f"{rank.best}\N{EN DASH}{rank.worst}" if rank.best < rank.worst else ""
    value = row.value
    value_text = with_margin(value.mean, value.margin, decimals)
    score_text = "-"
    if ranking.scale.is_defined:
        score = ranking.score(row)
        score_text = with_margin(score.mean, score.margin, decimals=1)
    time_text = _duration(row.seconds)
    return [str(rank.place), rank_range, row.agent, row.given, value_text, score_text, time_text]


def _agent_notes(row: AgentRow, scale: ScoreScale) -> list[str]:
    if row.error is not None:
        return [f"{row.agent} failed: {row.error}"]
    notes = []
    if row.training:
        seeds = _counted(len(row.runs), "training seed")
        notes.append(f"{row.agent}: {row.training.steps:,} steps, {seeds}.")
    notes += dict.fromkeys(warning for run in row.runs for warning in run.warnings)
    value = row.value
    if value.mean - 2 * value.margin > scale.upper + 1e-9 * abs(scale.upper):
        notes.append(f"{row.agent} {_ABOVE_THE_BOUND}")
    return notes


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds < 1 else f"{seconds:.1f} s"


def _printable_table(
    title: str, header: list[str], rows: list[list[str]], text_columns: set[int], notes: list[str]
) -> Table:
    """Escape the control characters that a name may hold, and end each note as a sentence."""
    cells = [[printable(cell) for cell in row] for row in rows]
    sentences = [note if note.endswith((".", "?", "!")) else f"{note}." for note in notes]
    return Table(printable(title), header, cells, text_columns, list(map(printable, sentences)))
