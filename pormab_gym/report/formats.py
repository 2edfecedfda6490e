"""Rankings as Markdown, LaTeX and CSV. Names stay text in each."""

import csv
import io
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from .._util.errors import check_choice
from .._util.text import inert
from ..files.output import OutputKind, matching, write_output
from ..files.text import at
from ..logs.reading.writer import table_with
from .ranking import Board
from .tables import LEGEND, Table, all_tables

_LATEX = {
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


def markdown_table(table: Table) -> str:
    def text(words: str) -> str:
        escaped = re.sub(r"[\\`*_\[\]|~$#!@]|:(?=/)|(?<=www)\.", r"\\\g<0>", words.strip())
        return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    rule = ["---" if column in table.words else "--:" for column in range(len(table.header))]
    rows = [list(map(text, table.header)), rule, *([text(c) for c in row] for row in table.rows)]
    parts = [f"**{text(table.title)}**", "\n".join(f"| {' | '.join(row)} |" for row in rows)]
    if table.notes:  # a note must not start a list
        parts.append(re.sub(r"^(\d*)([-+.)=])", r"\1\\\2", " ".join(map(text, table.notes))))
    return "\n\n".join(parts) + "\n"


def markdown(boards: Sequence[Board]) -> str:
    return "\n".join([*map(markdown_table, all_tables(boards)), LEGEND + "\n"])


def latex(boards: Sequence[Board]) -> str:
    """Tables to input into a paper. One that is wider than the text shrinks to fit."""

    def text(words: str) -> str:
        escaped = "".join(_LATEX.get(character, character) for character in words)
        return re.sub(r"-(?=-)", "-{}", escaped)  # two hyphens would become a dash

    def line(cells: list[str], words: set[int]) -> str:
        shown = [
            text(cell) if column in words else re.sub(r"-(?=\d)", "$-$", text(cell))
            for column, cell in enumerate(cells)
        ]
        return "{}" + " & ".join(shown) + r" \\"

    lines = [r"% Needs \usepackage{graphicx}.", f"% {LEGEND}".replace("±", "+-")]
    for table in all_tables(boards):
        columns = "".join("l" if c in table.words else "r" for c in range(len(table.header)))
        lines += [
            r"\begin{table}[htbp]\centering",
            rf"\caption{{{text(table.title)}.}}",
            r"\smallskip\footnotesize\setlength{\tabcolsep}{3pt}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}\hline",
            line(table.header, table.words) + r"\hline",
            *(line(row, table.words) for row in table.rows),
            r"\hline\end{tabular}}\par\smallskip",
            rf"{{\raggedright {text(' '.join(table.notes))}\par}}",
            r"\end{table}",
            "",
        ]
    return "\n".join(lines)


def records(boards: Sequence[Board]) -> list[dict[str, object]]:
    """One for each agent and scenario, at full precision."""
    found = []
    for board in boards:
        scenario, stick = board.scenario, board.stick
        for row in board.rows:
            mean, stderr, margin = row.value if row.error is None else [math.nan] * 3
            unit = stick.points(1.0) if stick.is_defined else math.nan
            training = row.runs[0].training
            record = {"scenario": scenario.name, "arms": scenario.arms, "agent": row.agent}
            place, best, worst = row.rank or [None] * 3
            record |= {"given": row.runs[0].given, "rank": place, "best_rank": best}
            record |= {"worst_rank": worst, "tied_with": "; ".join(row.tied_with)}
            record |= {"value": mean, "stderr": stderr, "value_margin": margin}
            record |= {"score": unit * (mean - stick.passive), "score_margin": unit * margin}
            record |= {"passive": stick.passive, "upper_bound": stick.upper}
            record |= {"seconds": row.seconds, "training_steps": training and training.steps}
            record |= {"runs": len(row.runs), **board.protocol.model_dump(), "error": row.error}
            found.append(record)
    return found


def csv_text(boards: Sequence[Board]) -> str:
    rows = [{key: _csv_cell(value) for key, value in own.items()} for own in records(boards)]
    text = io.StringIO()
    writer = csv.DictWriter(text, _CSV_COLUMNS, quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _csv_cell(value: object) -> object:
    if isinstance(value, str):
        return inert(value)
    return None if isinstance(value, float) and math.isnan(value) else value


def _html(boards: Sequence[Board]) -> str:
    from .page import html_report

    return html_report(boards)


def _report_between(start: str, end: str) -> OutputKind:
    """`start` and `end` are patterns. A report to which somebody has added at either is theirs."""
    return matching("report", rf"{start}(?s:.*){end}\n*\Z".encode())


_CSV_COLUMNS = (
    *("scenario", "arms", "agent", "given", "rank", "best_rank", "worst_rank", "tied_with"),
    *("value", "stderr", "value_margin", "score", "score_margin", "passive", "upper_bound"),
    *("seconds", "training_steps", "runs", "episodes", "seed", "reduce_variance", "error"),
)
_HTML_START = r"<!doctype html>\n(?:<.*>\n){4}<title>PO-RMAB leaderboard</title>"
_LATEX_START = r"% Needs \\usepackage\{graphicx\}\.\n% \+- is the 95% interval"

# For each file ending: what writes the report, and what recognises an earlier one.
FORMATS: dict[str, tuple[Callable[[Sequence[Board]], str], OutputKind]] = {
    ".html": (_html, _report_between(_HTML_START, r"</script>\n</body>\n</html>")),
    ".md": (markdown, _report_between(r"\*\*.*\*\*\n\n\| Rank \|", re.escape(LEGEND))),
    ".csv": (csv_text, table_with("report", _CSV_COLUMNS)),
    ".tex": (latex, _report_between(_LATEX_START, r"\\par\}\n\\end\{table\}")),
}


def report_kind(path: Path) -> OutputKind:
    with at(path):
        return FORMATS[check_choice("file ending", path.suffix.lower(), FORMATS)][1]


def write_report(boards: Sequence[Board], path: Path) -> None:
    kind = report_kind(path)
    write_output(path, FORMATS[path.suffix.lower()][0](boards), kind)
