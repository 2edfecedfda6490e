"""Merging runs into one ranking for each scenario, and one over the suite."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..errors import PormabError
from ..solvers.yardstick import Yardstick
from .results_file import Protocol, Run, Scenario
from .statistics import Estimate, difference, suite_score, summarise


@dataclass
class Row:
    """An agent on a scenario, with one run for each training seed."""

    runs: list[Run]
    rank: int | None = None  # one more than the number of agents that are significantly better
    tied: bool = False  # whether some other agent cannot be told apart from it

    @property
    def agent(self) -> str:
        return self.runs[0].agent

    @property
    def error(self) -> str | None:
        return next((run.error for run in self.runs if run.error is not None), None)

    @property
    def returns(self) -> Floats:
        """`[training seed, episode]`"""
        return np.array([run.returns for run in self.runs])

    @property
    def value(self) -> Estimate:
        return summarise(self.returns)

    @property
    def seconds(self) -> float:
        return float(np.mean([run.seconds for run in self.runs]))


@dataclass
class Board:
    scenario: Scenario
    protocol: Protocol
    rows: list[Row]  # the best first, and failed ones last

    @property
    def stick(self) -> Yardstick:
        return self.scenario.yardstick

    def scores(self, values: Floats) -> Floats:
        return self.stick.points(1.0) * (values - self.stick.passive)


@dataclass
class SuiteRow:
    agent: str
    score: float  # the interquartile mean over the scenarios
    low: float
    high: float
    scores: Floats  # [scenario]


def rank_runs(runs: Sequence[Run]) -> list[Board]:
    """One board a problem. Runs that cannot be compared fairly are refused."""
    named: dict[str, Scenario] = {}
    groups: dict[str, list[Run]] = {}
    for run in runs:
        scenario = run.scenario
        if named.setdefault(scenario.name, scenario).fingerprint != scenario.fingerprint:
            raise PormabError(
                f"two different problems are both named {scenario.name!r} (fingerprints "
                f"{named[scenario.name].fingerprint[:12]} and {scenario.fingerprint[:12]}), so "
                "their results cannot be ranked together; report them apart"
            )
        groups.setdefault(scenario.fingerprint, []).append(run)
    return [_board(group) for group in groups.values()]


def _board(runs: list[Run]) -> Board:
    first = runs[0]
    cells: dict[str, dict[int | None, Run]] = {}
    for run in runs:
        if run.protocol != first.protocol:
            raise PormabError(
                f"{first.scenario.name}: {first.agent!r} was run with {first.protocol} and "
                f"{run.agent!r} with {run.protocol}, so they cannot be ranked together; "
                "run one of them again with the other's settings"
            )
        seeds = cells.setdefault(run.agent, {})
        known = seeds.setdefault(run.training_seed, run)
        if known.error is not None:
            seeds[run.training_seed] = run
        elif run.error is None and not np.allclose(known.raw_returns, run.raw_returns, 1e-9, 0):
            raise PormabError(
                f"{first.scenario.name}: two files give different returns for {run.agent!r}; "
                'leave one out, or change its "agent" to a name of its own'
            )
    rows = [Row(list(seeds.values())) for seeds in cells.values()]
    scenario = min((run.scenario for run in runs), key=lambda scenario: scenario.upper_bound)
    finished = sorted((row for row in rows if row.error is None), key=lambda row: -row.value.mean)
    for row in finished:
        gaps = [difference(other.returns, row.returns) for other in finished if other is not row]
        clear = [abs(gap.mean) > gap.margin + scenario.bound_rounding for gap in gaps]
        row.rank = 1 + sum(sure and gap.mean > 0 for sure, gap in zip(clear, gaps, strict=True))
        row.tied = not all(clear)
    return Board(
        scenario, first.protocol, finished + [row for row in rows if row.error is not None]
    )


def rank_suite(boards: Sequence[Board]) -> list[SuiteRow]:
    """The agents that have a score on every scenario that gives scores, if there are several."""
    scored = [board for board in boards if board.stick.has_scale]
    by_agent: dict[str, list[Floats]] = {}
    for board in scored:
        for row in board.rows:
            if row.error is None:
                by_agent.setdefault(row.agent, []).append(board.scores(row.returns))
    rows = [
        SuiteRow(agent, *suite_score(scores), np.array([part.mean() for part in scores]))
        for agent, scores in by_agent.items()
        if len(scores) == len(scored) > 1
    ]
    return sorted(rows, key=lambda row: -row.score)
