"""A leaderboard's result in Python."""

import html
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .._util.errors import PormabError, check_choice
from .._util.text import aligned, printable
from ..evaluation.statistics import mean_difference
from ..files.text import PathLike
from .formats import records, write_report
from .ranking import Board, Row
from .tables import LEGEND, all_tables

if TYPE_CHECKING:
    import pandas as pd


class Comparison(NamedTuple):
    """By how much `one` is ahead of `other`, with its 95% interval."""

    one: str
    other: str
    difference: float
    low: float
    high: float
    unit: str  # "points" of score; "in value" on a scenario that has no scores

    @property
    def better(self) -> str | None:
        """None if the interval holds 0."""
        return self.one if self.low > 0 else self.other if self.high < 0 else None

    def __repr__(self) -> str:
        verdict = (
            "is better than"
            if self.low > 0
            else "is worse than"
            if self.high < 0
            else "cannot be told apart from"
        )
        interval = f"95% interval {self.low:+.3g} to {self.high:+.3g}"
        return printable(
            f"{self.one} {verdict} {self.other}: {self.difference:+.3g} {self.unit} ({interval})"
        )


class Standings:
    """What `leaderboard` returns. It shows itself as tables."""

    def __init__(self, boards: list[Board]) -> None:
        self._boards = boards

    def to_frame(self) -> "pd.DataFrame":
        """A row for each scenario and agent, with the columns of the CSV report."""
        import pandas as pd

        return pd.DataFrame(records(self._boards))

    def save(self, path: PathLike) -> None:
        """Write the report, as .html, .md, .csv or .tex.

        If the file holds anything but an earlier report, that is kept beside it, with a warning.
        """
        write_report(self._boards, Path(path))

    def compare(self, one: str, other: str, scenario: str | None = None) -> Comparison:
        """Is `one` better than `other`, and by how much? Episodes are paired by their luck.

        Without a `scenario`, it is the mean over all of them.
        """
        by_name = {board.scenario.name: board for board in self._boards}
        boards = (
            self._boards
            if scenario is None
            else [by_name[check_choice("scenario", scenario, by_name)]]
        )
        unscored = [board.scenario.name for board in boards if not board.stick.is_defined]
        if unscored and len(boards) > 1:
            raise PormabError(f"{unscored[0]} has no scores to average; name one scenario")
        units = [1.0 if unscored else board.stick.points(1.0) for board in boards]
        pairs = [
            (unit * _row(board, one).returns, unit * _row(board, other).returns)
            for board, unit in zip(boards, units, strict=True)
        ]
        mean, _, margin = mean_difference(pairs)
        margin += sum(
            u * b.scenario.bound_rounding for u, b in zip(units, boards, strict=True)
        ) / len(boards)
        return Comparison(
            one, other, mean, mean - margin, mean + margin, "in value" if unscored else "points"
        )

    def __repr__(self) -> str:
        parts = [
            "\n".join(
                [table.title, aligned([table.header, *table.rows], table.words), *table.notes]
            )
            for table in all_tables(self._boards)
        ]
        return printable("\n\n".join([*parts, LEGEND]), keep="\n")

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str], words: set[int]) -> str:
            sides = ("left" if column in words else "right" for column in range(len(cells)))
            pairs = zip(sides, map(html.escape, cells), strict=True)
            return (
                "<tr>"
                + "".join(
                    f'<{tag} style="text-align: {side}">{cell}</{tag}>' for side, cell in pairs
                )
                + "</tr>"
            )

        parts = []
        for table in all_tables(self._boards):
            head = line("th", table.header, table.words)
            rows = "".join(line("td", row, table.words) for row in table.rows)
            parts += [
                f"<p><b>{html.escape(table.title)}</b></p>",
                f"<table><thead>{head}</thead><tbody>{rows}</tbody></table>",
                f"<p><small>{html.escape(' '.join(table.notes))}</small></p>",
            ]
        parts.append(f"<p><small>{LEGEND}</small></p>")
        # The classes keep a notebook from reading a name between dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _row(board: Board, agent: str) -> Row:
    rows = {row.agent: row for row in board.rows}
    row = rows[check_choice("agent", agent, rows)]
    if row.error is not None:
        raise PormabError(
            f"{agent} failed on {board.scenario.name}, so it cannot be compared there: {row.error}"
        )
    return row
