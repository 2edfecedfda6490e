"""Merging runs into one ranking for each scenario, and rankings over several."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError
from ..evaluation.statistics import Estimate, difference, suite_score, summarise
from ..files.text import at
from ..runs.results_file import Protocol, Run, Scenario
from ..solvers.dual.score_scale import EXACT, ScoreScale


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
    def stick(self) -> ScoreScale:
        return self.scenario.score_scale

    def score(self, row: Row) -> tuple[float, float]:
        """With its margin."""
        mean, _, margin = row.value
        return self.stick.score(mean), self.stick.points(margin)

    def scores(self, values: Floats) -> Floats:
        return self.stick.points(1.0) * (values - self.stick.passive)


@dataclass
class SuiteRow:
    agent: str
    score: float  # the interquartile mean over the scenarios
    low: float
    high: float
    scores: Floats  # [scenario]
    mixed: bool  # whether its code or packages differed between scenarios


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
    by_agent: dict[str, list[Run]] = {}
    for run in runs:
        if run.protocol != first.protocol:
            raise PormabError(
                f"{first.scenario.name}: {first.agent!r} was run with {first.protocol} and "
                f"{run.agent!r} with {run.protocol}, so they cannot be ranked together; "
                "run one of them again with the other's settings"
            )
        by_agent.setdefault(run.agent, []).append(run)
    with at(first.scenario.name):
        rows = [_row(own) for own in by_agent.values()]
    scenario = _tightest(runs)
    finished = sorted((row for row in rows if row.error is None), key=lambda row: -row.value.mean)
    _rank(finished, scenario.bound_rounding)
    return Board(
        scenario, first.protocol, finished + [row for row in rows if row.error is not None]
    )


def _row(runs: list[Run]) -> Row:
    """One agent's runs on one problem, from any number of files."""
    agent, seeds = runs[0].agent, dict[int | None, Run]()
    by_code: dict[str, set[int | None]] = {}
    for run in runs:
        known = seeds.setdefault(run.training_seed, run)
        if known.error is not None:
            seeds[run.training_seed] = run
        elif run.error is None and not _same_episodes(known, run):
            raise PormabError(
                f"two files give different returns for {agent!r}; "
                'leave one out, or change its "agent" to a name of its own'
            )
        if run.error is None and run.code:
            by_code.setdefault(run.code, set()).add(run.training_seed)
    if len(seeds) > 1 and None in seeds and seeds[None].error is not None:
        del seeds[None]  # it once failed before it could say that it learns
    if by_code and set().union(*by_code.values()) not in by_code.values():
        raise PormabError(
            f"the training seeds of {agent!r} were run with different code or packages, so they "
            f"cannot be averaged; run it again with --training-seeds {len(seeds)}, or leave the "
            "older runs out"
        )
    return Row(list(seeds.values()))


def _same_episodes(one: Run, other: Run) -> bool:
    """Two releases' control variates may differ, but only by noise."""
    gap = difference(np.array([one.returns]), np.array([other.returns]))
    apart = abs(gap.mean) > 2 * gap.margin + 1e-9 * np.abs(one.returns).max()
    return np.allclose(one.raw_returns, other.raw_returns, 1e-9, 0) and not apart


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
        elif other.bound_method in (tightest.bound_method, EXACT) and tightest.upper_bound < floor:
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
    scored = [board for board in boards if board.stick.is_defined]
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
    codes: dict[str, set[str]] = {}
    for board in boards:
        for row in board.rows:
            if row.error is None:
                by_agent.setdefault(row.agent, []).append(board.scores(row.returns))
                codes.setdefault(row.agent, set()).update(filter(None, [row.runs[0].code]))
    rows = []
    for agent, scores in by_agent.items():
        if len(scores) == len(boards) > 1:
            means = np.array([part.mean() for part in scores])
            rows.append(SuiteRow(agent, *suite_score(scores), means, len(codes[agent]) > 1))
    return sorted(rows, key=lambda row: -row.score)
