"""Merging runs into one ranking for each scenario, and rankings over several."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import PormabError
from ..solvers.yardstick import Yardstick
from .results_file import Protocol, Run, Scenario
from .statistics import Estimate, difference, suite_score, summarise


class Rank(NamedTuple):
    place: int  # by mean value; equal means share one
    best: int  # behind only the agents that are significantly better
    worst: int  # ahead of only those that are significantly worse


@dataclass
class Row:
    """An agent on a scenario, with one run for each training seed."""

    runs: list[Run]
    rank: Rank | None = None  # None if it failed
    tied_with: tuple[str, ...] = ()  # the agents that cannot be told apart from it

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


@dataclass
class Suite:
    arms: int | None  # None: every scenario
    rows: list[SuiteRow]  # the best first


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
    scenario = _tightest(runs)
    finished = sorted((row for row in rows if row.error is None), key=lambda row: -row.value.mean)
    _rank(finished, scenario.bound_rounding)
    return Board(
        scenario, first.protocol, finished + [row for row in rows if row.error is not None]
    )


def _tightest(runs: list[Run]) -> Scenario:
    """The lowest bound scores every agent, so one file's wrong figure must not pass unseen."""
    lowest = min(runs, key=lambda run: run.scenario.upper_bound)
    tightest = lowest.scenario
    for run in runs:
        other = run.scenario
        slack = 4 * (other.bound_rounding + tightest.bound_rounding)
        floor = other.upper_bound - other.bound_width - slack
        if not math.isclose(other.passive, tightest.passive, rel_tol=1e-9, abs_tol=slack):
            field = "passive"
        elif other.bound_method == tightest.bound_method and tightest.upper_bound < floor:
            field = "upper_bound"
        else:
            continue
        raise PormabError(
            f"{other.name}: {field} is {getattr(tightest, field):.12g} in the run of "
            f"{lowest.agent!r} and {getattr(other, field):.12g} in that of {run.agent!r}, though "
            "the problem is the same, so one is wrong; run both again with one release"
        )
    return tightest


def _rank(rows: list[Row], rounding: float) -> None:
    returns = [row.returns for row in rows]
    gaps = np.array([[difference(other, own) for other in returns] for own in returns])
    for row, (leads, _, margins) in zip(rows, (part.T for part in gaps), strict=True):
        clear = np.abs(leads) > margins + rounding
        row.rank = Rank(
            place=1 + int((leads > rounding).sum()),
            best=1 + int((clear & (leads > 0)).sum()),
            worst=len(rows) - int((clear & (leads < 0)).sum()),
        )
        unclear = (other for other, sure in zip(rows, clear, strict=True) if not sure)
        row.tied_with = tuple(other.agent for other in unclear if other is not row)


def rank_suites(boards: Sequence[Board]) -> list[Suite]:
    """Over all scenarios with scores, and over each size at which further agents are complete."""
    scored = [board for board in boards if board.stick.has_scale]
    whole = Suite(None, _suite_rows(scored))
    parts = [
        Suite(arms, _suite_rows([board for board in scored if board.scenario.arms == arms]))
        for arms in sorted({board.scenario.arms for board in scored})
        if any(board.scenario.arms != arms for board in scored)
    ]
    return [whole] * bool(whole.rows) + [p for p in parts if len(p.rows) > len(whole.rows)]


def _suite_rows(boards: Sequence[Board]) -> list[SuiteRow]:
    """The agents that finished every scenario, if there are several scenarios."""
    by_agent: dict[str, list[Floats]] = {}
    for board in boards:
        for row in board.rows:
            if row.error is None:
                by_agent.setdefault(row.agent, []).append(board.scores(row.returns))
    rows = [
        SuiteRow(agent, *suite_score(scores), np.array([part.mean() for part in scores]))
        for agent, scores in by_agent.items()
        if len(scores) == len(boards) > 1
    ]
    return sorted(rows, key=lambda row: -row.score)
