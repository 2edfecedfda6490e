"""Ranking the agents on each scenario.

Agents are ordered by their mean return. All agents play the same episode seeds (common random
numbers), so two are compared by their paired differences. One is *significantly* ahead of another
if the 95% interval of their difference, widened by the rounding error of values, excludes 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._util.arrays import Floats
from ..evaluation.statistics import Estimate, difference, summarise
from ..files.text import errors_at
from ..runs.results_file import Protocol, Run, Scenario, TrainingRecord
from ..solvers.scoring.score_scale import ScoreScale
from .merging import group_by_agent, group_by_problem, one_run_per_training_seed, tightest_scenario


class Rank(NamedTuple):
    """An agent's rank, and the range of ranks that the episodes cannot rule out.

    Attributes:
        place: The rank by mean return, counted from 1. Agents with equal means share a place.
        best: The rank if only the agents that are significantly better were ahead.
        worst: The rank if only the agents that are significantly worse were behind.
    """

    place: int
    best: int
    worst: int


class Score(NamedTuple):
    """A mean score, and half the width of its 95% interval, both in score points."""

    mean: float
    margin: float


@dataclass
class AgentRow:
    """One agent's results on one scenario.

    Attributes:
        runs: One run for each training seed. An agent that does not learn has a single run.
        rank: None if the agent failed.
        tied_with: The agents that are neither significantly ahead of this one nor behind it.
    """

    runs: list[Run]
    rank: Rank | None = None
    tied_with: tuple[str, ...] = ()

    @property
    def agent(self) -> str:
        return self.runs[0].agent

    @property
    def given(self) -> str:
        """What the agent says that it may know, such as the model or only the signals."""
        return self.runs[0].given

    @property
    def training(self) -> TrainingRecord | None:
        """The training of the first seed, or None if the agent does not learn."""
        return self.runs[0].training

    @property
    def error(self) -> str | None:
        """Why the agent failed, if any of its runs did."""
        return next((run.error for run in self.runs if run.error is not None), None)

    @property
    def returns(self) -> Floats:
        """The episodes' returns, with axes `[training seed, episode]`."""
        return np.array([run.returns for run in self.runs])

    @property
    def value(self) -> Estimate:
        """The mean return, with an interval over both the episodes and the training seeds."""
        return summarise(self.returns)

    @property
    def seconds(self) -> float:
        """The mean time of a run: planning or training, and acting."""
        return float(np.mean([run.seconds for run in self.runs]))


@dataclass
class ScenarioRanking:
    """All agents' results on one scenario.

    Attributes:
        scenario: The record with the tightest bound, against which every agent is scored.
        protocol: The episodes that every agent played.
        rows: The agents from best to worst, followed by those that failed.
    """

    scenario: Scenario
    protocol: Protocol
    rows: list[AgentRow]

    @property
    def scale(self) -> ScoreScale:
        return self.scenario.score_scale

    @property
    def finished_rows(self) -> list[AgentRow]:
        return [row for row in self.rows if row.error is None]

    @property
    def failed_rows(self) -> list[AgentRow]:
        return [row for row in self.rows if row.error is not None]

    def score(self, row: AgentRow) -> Score:
        value = row.value
        return Score(self.scale.score(value.mean), self.scale.points(value.margin))

    def to_scores(self, values: Floats) -> Floats:
        """Convert an array of returns or values to scores."""
        return self.scale.points(1.0) * (values - self.scale.passive)


def rank_runs(runs: Sequence[Run]) -> list[ScenarioRanking]:
    """Rank the agents on each problem. Runs that cannot be compared fairly are refused."""
    return [_rank_scenario(problem_runs) for problem_runs in group_by_problem(runs)]


def _rank_scenario(runs: list[Run]) -> ScenarioRanking:
    runs_by_agent = group_by_agent(runs)
    with errors_at(runs[0].scenario.name):
        rows = [AgentRow(one_run_per_training_seed(agent_runs)) for agent_runs in runs_by_agent]
    scenario = tightest_scenario(runs)
    finished = sorted((row for row in rows if row.error is None), key=lambda row: -row.value.mean)
    failed = [row for row in rows if row.error is not None]
    _assign_ranks(finished, scenario.bound_rounding)
    return ScenarioRanking(scenario, runs[0].protocol, finished + failed)


def _assign_ranks(rows: list[AgentRow], rounding: float) -> None:
    """Set each row's `rank` and `tied_with`. A difference within `rounding` counts as none."""
    all_returns = [row.returns for row in rows]
    for row, returns in zip(rows, all_returns, strict=True):
        differences = [difference(rival_returns, returns) for rival_returns in all_returns]
        rival_leads = np.array([estimate.mean for estimate in differences])
        margins = np.array([estimate.margin for estimate in differences])
        significant = np.abs(rival_leads) > margins + rounding
        row.rank = Rank(
            place=1 + int((rival_leads > rounding).sum()),
            best=1 + int((significant & (rival_leads > 0)).sum()),
            worst=len(rows) - int((significant & (rival_leads < 0)).sum()),
        )
        row.tied_with = tuple(
            rival.agent
            for rival, is_significant in zip(rows, significant, strict=True)
            if rival is not row and not is_significant
        )
