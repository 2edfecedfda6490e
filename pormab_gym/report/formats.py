"""Rankings as Markdown, LaTeX, CSV, plain text, and HTML for a notebook.

The names of agents and scenarios come from users' files. Each format escapes them, so that they
are shown as text and never read as markup or as a formula.
"""

import csv
import html
import io
import math
import re
from collections.abc import Sequence

from .._util.text import aligned, escape_formula, printable
from ..evaluation.statistics import Estimate
from .ranking import AgentRow, ScenarioRanking
from .tables import LEGEND, Table, all_tables

# These are the keys of `records`, in order.
CSV_COLUMNS = (
    "scenario",
    "arms",
    "agent",
    "given",
    "rank",
    "best_rank",
    "worst_rank",
    "tied_with",
    "value",
    "stderr",
    "value_margin",
    "score",
    "score_margin",
    "passive",
    "upper_bound",
    "seconds",
    "training_steps",
    "runs",
    "episodes",
    "seed",
    "reduce_variance",
    "error",
)

# This matches Markdown's punctuation, and the characters that would turn an address into a link.
_MARKDOWN_SPECIALS = re.compile(r"[\\`*_\[\]|~$#!@]|:(?=/)|(?<=www)\.")

# This matches the start of a paragraph that Markdown would read as a list or a heading's rule.
_MARKDOWN_LIST_START = re.compile(r"^(\d*)([-+.)=])")

_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "±": r"$\pm$",
    "\N{EN DASH}": r"\textendash{}",
} | {character: "\\" + character for character in "&%$#_{}"}


def plain_text_report(rankings: Sequence[ScenarioRanking]) -> str:
    paragraphs = []
    for table in all_tables(rankings):
        grid = aligned([table.header, *table.rows], table.text_columns)
        paragraphs.append("\n".join([table.title, grid, *table.notes]))
    return printable("\n\n".join([*paragraphs, LEGEND]), keep="\n")


def markdown_report(rankings: Sequence[ScenarioRanking]) -> str:
    return "\n".join([*map(markdown_table, all_tables(rankings)), LEGEND + "\n"])


def markdown_table(table: Table) -> str:
    header = [_escape_markdown(heading) for heading in table.header]
    rule = ["---" if column in table.text_columns else "--:" for column in range(len(header))]
    body = [[_escape_markdown(cell) for cell in row] for row in table.rows]
    grid = "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *body])
    paragraphs = [f"**{_escape_markdown(table.title)}**", grid]
    if table.notes:
        notes = " ".join(map(_escape_markdown, table.notes))
        paragraphs.append(_MARKDOWN_LIST_START.sub(r"\1\\\2", notes))
    return "\n\n".join(paragraphs) + "\n"


def _escape_markdown(text: str) -> str:
    return html.escape(_MARKDOWN_SPECIALS.sub(r"\\\g<0>", text.strip()), quote=False)


def latex_report(rankings: Sequence[ScenarioRanking]) -> str:
    """Return tables to input into a paper. A table that is wider than the text shrinks to fit."""
    lines = [r"% Needs \usepackage{graphicx}.", f"% {LEGEND}".replace("±", "+-")]
    for table in all_tables(rankings):
        alignments = "".join(
            "l" if column in table.text_columns else "r" for column in range(len(table.header))
        )
        lines += [
            r"\begin{table}[htbp]\centering",
            rf"\caption{{{_escape_latex(table.title)}.}}",
            r"\smallskip\footnotesize\setlength{\tabcolsep}{3pt}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{@{{}}{alignments}@{{}}}}\hline",
            _latex_row(table.header, table.text_columns) + r"\hline",
            *(_latex_row(row, table.text_columns) for row in table.rows),
            r"\hline\end{tabular}}\par\smallskip",
            rf"{{\raggedright {_escape_latex(' '.join(table.notes))}\par}}",
            r"\end{table}",
            "",
        ]
    return "\n".join(lines)


def _latex_row(cells: list[str], text_columns: set[int]) -> str:
    escaped_cells = []
    for column, cell in enumerate(cells):
        escaped = _escape_latex(cell)
        if column not in text_columns:
            # A negative number gets a true minus sign.
            escaped = re.sub(r"-(?=\d)", "$-$", escaped)
        escaped_cells.append(escaped)
    # The empty group keeps the previous row's \\ from reading a leading * as its own.
    return "{}" + " & ".join(escaped_cells) + r" \\"


def _escape_latex(text: str) -> str:
    escaped = "".join(_LATEX_ESCAPES.get(character, character) for character in text)
    # LaTeX would join two hyphens into a dash.
    return re.sub(r"-(?=-)", "-{}", escaped)


def notebook_html(rankings: Sequence[ScenarioRanking]) -> str:
    """Return the tables as a fragment of HTML, without the charts of the full report."""
    elements = []
    for table in all_tables(rankings):
        head = _html_row("th", table.header, table.text_columns)
        body = "".join(_html_row("td", row, table.text_columns) for row in table.rows)
        elements += [
            f"<p><b>{html.escape(table.title)}</b></p>",
            f"<table><thead>{head}</thead><tbody>{body}</tbody></table>",
            f"<p><small>{html.escape(' '.join(table.notes))}</small></p>",
        ]
    elements.append(f"<p><small>{LEGEND}</small></p>")
    # These classes keep a notebook from reading a name between dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(elements)}</div>'


def _html_row(tag: str, cells: list[str], text_columns: set[int]) -> str:
    elements = []
    for column, cell in enumerate(cells):
        alignment = "left" if column in text_columns else "right"
        elements.append(f'<{tag} style="text-align: {alignment}">{html.escape(cell)}</{tag}>')
    return f"<tr>{''.join(elements)}</tr>"


def records(rankings: Sequence[ScenarioRanking]) -> list[dict[str, object]]:
    """Return a record at full precision for each scenario and agent."""
    return [_record(ranking, row) for ranking in rankings for row in ranking.rows]


def _record(ranking: ScenarioRanking, row: AgentRow) -> dict[str, object]:
    scale = ranking.scale
    value = row.value if row.error is None else Estimate(math.nan, math.nan, math.nan)
    points_per_value = scale.points(1.0) if scale.is_defined else math.nan
    return {
        "scenario": ranking.scenario.name,
        "arms": ranking.scenario.arms,
        "agent": row.agent,
        "given": row.given,
        "rank": row.rank.place if row.rank else None,
        "best_rank": row.rank.best if row.rank else None,
        "worst_rank": row.rank.worst if row.rank else None,
        "tied_with": "; ".join(row.tied_with),
        "value": value.mean,
        "stderr": value.stderr,
        "value_margin": value.margin,
        "score": points_per_value * (value.mean - scale.passive),
        "score_margin": points_per_value * value.margin,
        "passive": scale.passive,
        "upper_bound": scale.upper,
        "seconds": row.seconds,
        "training_steps": row.training.steps if row.training else None,
        "runs": len(row.runs),
        "episodes": ranking.protocol.episodes,
        "seed": ranking.protocol.seed,
        "reduce_variance": ranking.protocol.reduce_variance,
        "error": row.error,
    }


def csv_report(rankings: Sequence[ScenarioRanking]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, CSV_COLUMNS, quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    for record in records(rankings):
        writer.writerow({column: _csv_cell(value) for column, value in record.items()})
    return text.getvalue()


def _csv_cell(value: object) -> object:
    """Keep text from being run as a spreadsheet formula, and leave a cell blank for NaN."""
    if isinstance(value, str):
        return escape_formula(value)
    return None if isinstance(value, float) and math.isnan(value) else value
