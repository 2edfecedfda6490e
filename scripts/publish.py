"""Rewrites the tables of results in the README and the docs, from the result files in results/.

    .venv/bin/python scripts/publish.py

A page marks the place of a table with `<!-- generated: NAME -->` and `<!-- end -->`. The function
`pages` lists the names. `publish_pictures.py` redraws the pictures.
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pormab_gym as pg
from pormab_gym.evaluation.statistics import difference
from pormab_gym.report.formats import markdown_table
from pormab_gym.report.ranking import AgentRow, ScenarioRanking, rank_runs
from pormab_gym.report.suite_ranking import SuiteRanking, rank_suites
from pormab_gym.report.tables import suite_table, with_margin
from pormab_gym.runs.results_file import Run, read_runs
from pormab_gym.scenarios.families import STANDARD_FAMILIES, scenario_name
from pormab_gym.scenarios.suites import SUITES
from pormab_gym.solvers.scoring.score_scale import EXACT

ROOT = Path(__file__).parents[1]

# The standard suite has each family with these numbers of arms.
STANDARD_SIZES = (10, 100, 1000)

# These are the methods of Meshram and Kaza's paper, with the best of which lp-update is compared.
PAPER_AGENTS = (
    "greedy",
    "knapsack",
    "lagrangian",
    "lagrangian-knapsack",
    "whittle",
    "rollout",
    "lookahead",
)

# The learners' tables show these planners too, for comparison.
REFERENCE_PLANNERS = ("lp-update", "myopic", "random")

# The table of transfer between sizes gives each checkpoint's lead over this planner.
TRANSFER_BASELINE = "lagrangian-knapsack"

# These are the two forms of shared-ppo: one acts on beliefs, and the other on signals.
SHARED_PPO_FORMS = ("shared-ppo", "shared-ppo,given=signals")

_GENERATED_BLOCK = re.compile(
    r"(?s)(?P<start><!-- generated: (?P<name>\w+) -->\n).*?(?P<end><!-- end -->)"
)


class StandardScenario(NamedTuple):
    family: str
    arms: int


StandardRankings = dict[StandardScenario, ScenarioRanking]

# These rankings are keyed by the label that a table shows for their scenario.
LabelledRankings = dict[str, ScenarioRanking]


def family_of(name: str) -> str:
    """Return `Outreach` for an env ID or a scenario's name such as `PORMAB-Outreach-v0,arms=10`."""
    return name.split("-")[1]


def published_runs(name: str) -> list[Run]:
    return read_runs(ROOT / "results" / f"{name}.json")


def load(name: str, planners: StandardRankings | None = None) -> StandardRankings:
    """Rank a result file of standard scenarios, in the order of the families and then by size.

    Args:
        name: The file's name in results/, without its ending.
        planners: If given, the planners that learners are compared with are added from it.
    """
    runs = []
    for ranking in (planners or {}).values():
        for row in ranking.rows:
            if row.agent in (*REFERENCE_PLANNERS, TRANSFER_BASELINE):
                runs += row.runs
    rankings = {
        StandardScenario(family_of(ranking.scenario.name), ranking.scenario.arms): ranking
        for ranking in rank_runs(runs + published_runs(name))
    }
    families = [family_of(env_id) for env_id in STANDARD_FAMILIES]
    order = sorted(rankings, key=lambda scenario: (families.index(scenario.family), scenario.arms))
    return {scenario: rankings[scenario] for scenario in order}


def load_frontier(with_learners: bool = False) -> LabelledRankings:
    """Rank the results of the frontier suite, in the suite's order."""
    runs = published_runs("frontier")
    if with_learners:
        runs += published_runs("frontier-learners")
    ranking_of_name = {ranking.scenario.name: ranking for ranking in rank_runs(runs)}
    rankings = {}
    for entry in SUITES["frontier"]:
        arguments = [f"{argument}={value}" for argument, value in entry.arguments]
        label = ", ".join([family_of(entry.env_id), f"{entry.arms:,}", *arguments])
        name = scenario_name(entry.env_id, dict(entry.arguments, arms=entry.arms))
        rankings[label] = ranking_of_name[name]
    return rankings


def at_size(rankings: StandardRankings, arms: int) -> LabelledRankings:
    """Return the rankings with this many arms, labelled by family."""
    return {
        scenario.family: ranking for scenario, ranking in rankings.items() if scenario.arms == arms
    }


def has_hidden_kinds(label: str) -> bool:
    return label.startswith("Unknown")


def row_of(ranking: ScenarioRanking, agent: str) -> AgentRow:
    return next(row for row in ranking.rows if row.agent == agent)


def overall_ranking(rankings: Iterable[ScenarioRanking]) -> SuiteRanking:
    return next(suite for suite in rank_suites(list(rankings)) if suite.arms is None)


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    """Return a table whose first `text_columns` are aligned left. Its cells may hold markup."""
    rule = ["---" if column < text_columns else "--:" for column in range(len(header))]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, rule, *rows])


def code(name: str) -> str:
    return f"`{name}`"


def score_cell(ranking: ScenarioRanking, row: AgentRow, decimals: int = 1) -> str:
    score = ranking.score(row)
    return with_margin(score.mean, score.margin, decimals)


def lead_cell(ranking: ScenarioRanking, row: AgentRow, rival: AgentRow, decimals: int = 1) -> str:
    """Return by how many score points `row` is ahead of `rival`, as a paired difference."""
    lead = difference(row.returns, rival.returns)
    return with_margin(ranking.scale.points(lead.mean), ranking.scale.points(lead.margin), decimals)


def score_grid(columns: LabelledRankings, agents: Sequence[str], mark_best: bool) -> str:
    """Return a table of scores with a row for each agent and a column for each scenario.

    With `mark_best`, a score is bold if no other agent is significantly ahead of it.
    """

    def cell(ranking: ScenarioRanking, agent: str) -> str:
        row = row_of(ranking, agent)
        if row.rank is None:
            return "failed"
        text = score_cell(ranking, row).replace(" ", "&nbsp;")
        return f"**{text}**" if mark_best and row.rank.best == 1 else text

    rows = [
        [code(agent), *(cell(ranking, agent) for ranking in columns.values())] for agent in agents
    ]
    return markdown(["Agent", *columns], rows)


def grid_at_size(
    rankings: StandardRankings, arms: int, agents: Sequence[str], mark_best: bool
) -> str:
    return f"**{arms:,} arms**\n\n" + score_grid(at_size(rankings, arms), agents, mark_best)


def quick_scores(rankings: StandardRankings) -> str:
    """Return the quick leaderboard as a single table, with the best agent overall first."""
    agents = [row.agent for row in overall_ranking(rankings.values()).rows]
    return score_grid(at_size(rankings, 10), agents, mark_best=False)


def standard_scores(rankings: StandardRankings) -> str:
    """Return the planners' overall ranking, and their scores at each size."""
    suite = overall_ranking(rankings.values())
    agents = [row.agent for row in suite.rows]
    grids = [grid_at_size(rankings, arms, agents, mark_best=True) for arms in STANDARD_SIZES]
    return "\n".join([markdown_table(suite_table(suite)), *grids])


def standard_leads(rankings: StandardRankings) -> str:
    """Return each family's price, and the best planner's lead over three baselines, at 100 arms."""
    baselines = ("random", "myopic", "open-loop")
    rows = []
    for env_id in STANDARD_FAMILIES:
        ranking = rankings[StandardScenario(family_of(env_id), 100)]
        price = pg.lagrangian_bound(pg.make_problem(env_id, arms=100), tol=0.01).prices[0]
        price_to_one_digit = float(f"{price:.1g}")
        leads = [lead_cell(ranking, ranking.rows[0], row_of(ranking, agent)) for agent in baselines]
        rows.append([family_of(env_id), f"{price_to_one_digit:g}", *leads])
    return markdown(["Family", "Price", *map(code, baselines)], rows)


def standard_gaps(rankings: StandardRankings) -> str:
    """Return each scenario's best score and width, and lp-update's lead over the paper's best."""
    rows = []
    for scenario, ranking in rankings.items():
        best = ranking.rows[0]
        best_of_paper = next(row for row in ranking.rows if row.agent in PAPER_AGENTS)
        scale = ranking.scale
        rows.append(
            [
                f"{scenario.family}, {scenario.arms:,}",
                code(best.agent),
                score_cell(ranking, best, decimals=2),
                "exact" if scale.method == EXACT else f"{scale.points(scale.width):.2f}",
                lead_cell(ranking, row_of(ranking, "lp-update"), best_of_paper, decimals=2),
            ]
        )
    header = ["Scenario", "Best planner", "Score", "Bound's width", "`lp-update`'s lead"]
    return markdown(header, rows, text_columns=2)


def learner_scores(rankings: StandardRankings) -> str:
    """Return a summary of the learners and the reference planners, and their scores by size."""
    summary_rows = []
    grids = []
    for arms in STANDARD_SIZES:
        families = at_size(rankings, arms).values()
        agents = []
        for overall in overall_ranking(families).rows:
            runs = [run for ranking in families for run in row_of(ranking, overall.agent).runs]
            training = runs[0].training
            if not training and overall.agent not in REFERENCE_PLANNERS:
                continue
            agents.append(overall.agent)
            summary_rows.append(
                [
                    f"{arms:,}",
                    code(overall.agent),
                    runs[0].given,
                    f"{training.steps / 1e6:.1f}" if training else "",
                    f"{np.median([run.seconds for run in runs]):.2f}",
                    with_margin(overall.score, overall.high - overall.score, decimals=1),
                    f"{overall.scenario_scores.min():z.1f}",
                ]
            )
        grids.append(grid_at_size(rankings, arms, agents, mark_best=False))
    header = ["Arms", "Agent", "Given", "Million steps", "Seconds", "Score", "Worst"]
    return "\n".join([markdown(header, summary_rows, text_columns=3), *grids])


def transfer_scores(rankings: StandardRankings) -> str:
    """Return the scores of checkpoints that were trained with 100 arms, at each size."""
    rows = []
    for scenario, ranking in rankings.items():
        for row in sorted(ranking.rows, key=lambda row: row.agent):
            if row.training:
                _, _, checkpoint = row.agent.rpartition("=")
                lead = lead_cell(ranking, row, row_of(ranking, TRANSFER_BASELINE))
                rows.append([checkpoint, f"{scenario.arms:,}", score_cell(ranking, row), lead])
    return markdown(["Checkpoint", "Arms", "Score", f"Over {code(TRANSFER_BASELINE)}"], rows)


def frontier_scores(rankings: LabelledRankings) -> str:
    """Return the planners' scores, on known models and then on those with hidden kinds."""
    agents = [row.agent for row in overall_ranking(rankings.values()).rows]
    # An agent that failed somewhere has no overall rank, and comes last.
    all_agents = {row.agent for ranking in rankings.values() for row in ranking.rows}
    agents += sorted(all_agents - set(agents))
    hidden = {label: ranking for label, ranking in rankings.items() if has_hidden_kinds(label)}
    known = {label: ranking for label, ranking in rankings.items() if label not in hidden}
    return "\n".join(score_grid(columns, agents, mark_best=True) for columns in (known, hidden))


def frontier_gaps(rankings: LabelledRankings) -> str:
    """Return how much of each gap would remain if the bound had no numerical width."""
    rows = []
    for label, ranking in rankings.items():
        best = ranking.rows[0]
        gap = 100 - ranking.score(best).mean
        width = ranking.scale.points(ranking.scale.width)
        open_gap = f"{max(gap - width, 0):.1f} to {gap:.1f}"
        rows.append([label, code(best.agent), score_cell(ranking, best), f"{width:.2f}", open_gap])
    header = ["Scenario", "Best planner", "Score", "Bound's width", "Open"]
    return markdown(header, rows, text_columns=2)


def frontier_leads(rankings: LabelledRankings) -> str:
    """Return the best planner's lead over the baselines. Two of them apply only to hidden kinds."""
    kind_baselines = ("thompson", "certainty-equivalent")
    baselines = ("open-loop", "myopic", *kind_baselines)
    rows = []
    for label, ranking in rankings.items():
        cells = [label]
        for agent in baselines:
            if agent in kind_baselines and not has_hidden_kinds(label):
                cells.append("")
            else:
                cells.append(lead_cell(ranking, ranking.rows[0], row_of(ranking, agent)))
        rows.append(cells)
    return markdown(["Scenario", *map(code, baselines)], rows)


def frontier_learner_scores(rankings: LabelledRankings) -> str:
    agents = ("lp-update", *SHARED_PPO_FORMS, "myopic", "random")
    rows = [
        [label, *(score_cell(ranking, row_of(ranking, agent)) for agent in agents)]
        for label, ranking in rankings.items()
    ]
    return markdown(["Scenario", *map(code, agents)], rows)


def pages(planners: StandardRankings) -> dict[Path, str]:
    """Return the text of each page, with its generated blocks as they should be."""
    frontier = load_frontier()
    blocks = {
        "quick": quick_scores(load("quick")),
        "standard": standard_scores(planners),
        "discrimination": standard_leads(planners),
        "standard_gaps": standard_gaps(planners),
        "learners": learner_scores(load("learners", planners)),
        "transfer": transfer_scores(load("transfer", planners)),
        "frontier_scores": frontier_scores(frontier),
        "frontier_gaps": frontier_gaps(frontier),
        "frontier_leads": frontier_leads(frontier),
        "frontier_learners": frontier_learner_scores(load_frontier(with_learners=True)),
    }

    def filled_block(match: re.Match[str]) -> str:
        return f"{match['start']}\n{blocks[match['name']]}\n{match['end']}"

    paths = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    return {path: _GENERATED_BLOCK.sub(filled_block, path.read_text("utf-8")) for path in paths}


def main() -> None:
    for path, text in pages(load("planners")).items():
        path.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
