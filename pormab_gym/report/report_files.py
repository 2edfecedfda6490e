"""Writing a report, in the format that its file's ending names."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from .._util.errors import check_choice
from ..files.output import OutputKind, matching, write_output
from ..files.text import PathLike, errors_at
from ..logs.reading.writer import table_with
from .formats import CSV_COLUMNS, csv_report, latex_report, markdown_report
from .ranking import ScenarioRanking
from .tables import LEGEND


class _ReportFormat(NamedTuple):
    """How to write a report, and how to recognise an earlier one that may be replaced."""

    render: Callable[[Sequence[ScenarioRanking]], str]
    kind: OutputKind


def _html_report(rankings: Sequence[ScenarioRanking]) -> str:
    # The page needs matplotlib and Jinja, which are slow to import.
    from .page import html_report

    return html_report(rankings)


def _recognised_by(start: str, end: str) -> OutputKind:
    """Recognise a report by regular expressions for its start and its end.

    A report to which a user has added text at either end no longer matches, and so is protected.
    """
    return matching("report", rf"{start}(?s:.*){end}\n*\Z".encode())


_FORMATS = {
    ".html": _ReportFormat(
        _html_report,
        _recognised_by(
            start=r"<!doctype html>\n(?:<.*>\n){4}<title>PO-RMAB leaderboard</title>",
            end=r"</script>\n</body>\n</html>",
        ),
    ),
    ".md": _ReportFormat(
        markdown_report, _recognised_by(start=r"\*\*.*\*\*\n\n\| Rank \|", end=re.escape(LEGEND))
    ),
    ".csv": _ReportFormat(csv_report, table_with("report", CSV_COLUMNS)),
    ".tex": _ReportFormat(
        latex_report,
        _recognised_by(
            start=r"% Needs \\usepackage\{graphicx\}\.\n% \+- is the 95% interval",
            end=r"\\par\}\n\\end\{table\}",
        ),
    ),
}


def is_report(path: PathLike) -> bool:
    """Return whether the path has the ending of a report, not that of a result file or folder."""
    return Path(path).suffix.lower() in _FORMATS


def report_kind(path: Path) -> OutputKind:
    """Return the kind of output that a report at this path may replace."""
    return _format_of(path).kind


def write_report(rankings: Sequence[ScenarioRanking], path: Path) -> None:
    report_format = _format_of(path)
    write_output(path, report_format.render(rankings), report_format.kind)


def _format_of(path: Path) -> _ReportFormat:
    with errors_at(path):
        return _FORMATS[check_choice("file ending", path.suffix.lower(), _FORMATS)]
