"""What `leaderboard` returns in Python."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .._util.arrays import Floats
from .._util.errors import PormabError, check_choice
from .._util.text import printable
from ..evaluation.statistics import mean_difference
from ..files.text import PathLike
from .formats import notebook_html, plain_text_report, records
from .ranking import ScenarioRanking
from .report_files import write_report

if TYPE_CHECKING:
    import pandas as pd


class Comparison(NamedTuple):
    """The paired difference between two agents, as `Standings.compare` returns it.

    Attributes:
        one: The first agent's name.
        other: The second agent's name.
        difference: By how much the first agent is ahead. It is negative if that agent is behind.
        low: The lower end of the difference's 95% interval.
        high: The upper end of that interval.
        unit: `"points"` for score points, or `"in value"` on a scenario that has no scores.
    """

    one: str
    other: str
    difference: float
    low: float
    high: float
    unit: str

    @property
    def better(self) -> str | None:
        """The name of the significantly better agent, or None if the interval contains 0."""
        if self.low > 0:
            return self.one
        if self.high < 0:
            return self.other
        return None

    def __repr__(self) -> str:
        if self.low > 0:
            verdict = "is better than"
        elif self.high < 0:
            verdict = "is worse than"
        else:
            verdict = "cannot be told apart from"
        interval = f"95% interval {self.low:+.3g} to {self.high:+.3g}"
        return printable(
            f"{self.one} {verdict} {self.other}: {self.difference:+.3g} {self.unit} ({interval})"
        )


class Standings:
    """The rankings that `leaderboard` returns. A terminal or a notebook shows them as tables."""

    def __init__(self, rankings: list[ScenarioRanking]) -> None:
        self._rankings = rankings

    def to_frame(self) -> "pd.DataFrame":
        """Return the rankings at full precision.

        Returns:
            A DataFrame with a row for each scenario and agent, and the columns of the CSV report.
        """
        import pandas as pd

        return pd.DataFrame(records(self._rankings))

    def save(self, path: PathLike) -> None:
        """Write the rankings as a report.

        If the file holds anything but an earlier report, that content is kept beside it under
        another name, with a warning.

        Args:
            path: The file to write. Its ending chooses the format: `.html`, `.md`, `.csv` or
                `.tex`.
        """
        write_report(self._rankings, Path(path))

    def compare(self, one: str, other: str, scenario: str | None = None) -> Comparison:
        """Estimate by how much one agent is better than another.

        Both agents played the same episode seeds, so their returns are compared in pairs.

        Args:
            one: The first agent's name, as the tables show it.
            other: The second agent's name.
            scenario: The name of the scenario to compare them on. By default the difference is
                the mean over all scenarios.

        Returns:
            The first agent's lead with its 95% interval, in score points. On a scenario that has
            no scores, it is in units of value.

        Raises:
            PormabError: If a name is unknown, if either agent failed, or if the mean is over
                several scenarios of which one has no scores.
        """
        rankings = self._rankings
        if scenario is not None:
            by_name = {ranking.scenario.name: ranking for ranking in rankings}
            rankings = [by_name[check_choice("scenario", scenario, by_name)]]
        unscored = [ranking.scenario.name for ranking in rankings if not ranking.scale.is_defined]
        if unscored and len(rankings) > 1:
            raise PormabError(f"{unscored[0]} has no scores to average; name one scenario")

        pairs = []
        total_rounding = 0.0
        for ranking in rankings:
            factor = 1.0 if unscored else ranking.scale.points(1.0)
            pairs.append((factor * _returns(ranking, one), factor * _returns(ranking, other)))
            total_rounding += factor * ranking.scenario.bound_rounding
        lead = mean_difference(pairs)
        # A difference that floating-point error could explain is never significant.
        margin = lead.margin + total_rounding / len(rankings)
        unit = "in value" if unscored else "points"
        return Comparison(one, other, lead.mean, lead.mean - margin, lead.mean + margin, unit)

    def __repr__(self) -> str:
        return plain_text_report(self._rankings)

    def _repr_html_(self) -> str:
        return notebook_html(self._rankings)


def _returns(ranking: ScenarioRanking, agent: str) -> Floats:
    """Return the agent's returns on this scenario, with axes `[training seed, episode]`."""
    row_of_agent = {row.agent: row for row in ranking.rows}
    row = row_of_agent[check_choice("agent", agent, row_of_agent)]
    if row.error is not None:
        raise PormabError(
            f"{agent} failed on {ranking.scenario.name}, so it cannot be compared there: "
            f"{row.error}"
        )
    return row.returns
