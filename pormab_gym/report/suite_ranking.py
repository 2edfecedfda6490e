"""Ranking agents over several scenarios, by the interquartile mean of their scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._util.arrays import Floats
from ..evaluation.statistics import suite_score
from .ranking import ScenarioRanking


@dataclass
class SuiteRow:
    """One agent's results over several scenarios.

    Attributes:
        agent: The agent's name, with its options.
        score: The interquartile mean of `scenario_scores`.
        low: The lower end of that score's 95% interval.
        high: The upper end.
        scenario_scores: The agent's mean score on each scenario, with axis `[scenario]`.
        code_differs: Whether the agent's code or packages differed between the scenarios.
    """

    agent: str
    score: float
    low: float
    high: float
    scenario_scores: Floats
    code_differs: bool


@dataclass
class SuiteRanking:
    """The agents that finished all of several scenarios.

    Attributes:
        arms: The number of arms in these scenarios, or None if the ranking is over all sizes.
        rows: The agents from best to worst.
    """

    arms: int | None
    rows: list[SuiteRow]


def rank_suites(rankings: Sequence[ScenarioRanking]) -> list[SuiteRanking]:
    """Rank the agents over all the scenarios that have scores.

    An agent may have been entered at only one number of arms. So the scenarios of one size get a
    further ranking, if it holds more agents than the overall one.
    """
    scored = [ranking for ranking in rankings if ranking.scale.is_defined]
    overall_rows = _suite_rows(scored)
    suites = [SuiteRanking(None, overall_rows)] if overall_rows else []
    sizes = sorted({ranking.scenario.arms for ranking in scored})
    if len(sizes) > 1:
        for arms in sizes:
            rows = _suite_rows([ranking for ranking in scored if ranking.scenario.arms == arms])
            if len(rows) > len(overall_rows):
                suites.append(SuiteRanking(arms, rows))
    return suites


def _suite_rows(rankings: Sequence[ScenarioRanking]) -> list[SuiteRow]:
    """Return a row for each agent that finished every scenario, if there are at least two."""
    if len(rankings) < 2:
        return []
    # Each agent has one array for each scenario, with axes [training seed, episode].
    scores_of_agent: dict[str, list[Floats]] = {}
    code_digests_of_agent: dict[str, set[str]] = {}
    for ranking in rankings:
        for row in ranking.finished_rows:
            scores_of_agent.setdefault(row.agent, []).append(ranking.to_scores(row.returns))
            code_digests = code_digests_of_agent.setdefault(row.agent, set())
            if row.runs[0].code:
                code_digests.add(row.runs[0].code)
    rows = []
    for agent, scores in scores_of_agent.items():
        if len(scores) == len(rankings):
            score, low, high = suite_score(scores)
            scenario_means = np.array([episode_scores.mean() for episode_scores in scores])
            code_differs = len(code_digests_of_agent[agent]) > 1
            rows.append(SuiteRow(agent, score, low, high, scenario_means, code_differs))
    return sorted(rows, key=lambda row: -row.score)
