"""Rewrites the docs' tables and pictures from the result files in results/.

.venv/bin/python scripts/publish.py
"""

import re
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

import gymnasium as gym
import matplotlib.image
import numpy as np
from matplotlib.ticker import LogLocator

import pormab_gym as pg
from pormab_gym._util.figures import figure, image_bytes
from pormab_gym.evaluation.statistics import difference
from pormab_gym.report.formats import markdown_table
from pormab_gym.report.ranking import Board, Row, rank_runs, rank_suites
from pormab_gym.report.tables import LEGEND, board_table, suite_table, with_margin
from pormab_gym.runs.results_file import Run, read_runs
from pormab_gym.scenarios.families import STANDARD_FAMILIES, scenario_name
from pormab_gym.scenarios.suites import SUITES
from pormab_gym.solvers.dual.score_scale import EXACT

ROOT = Path(__file__).parents[1]
SIZES = {10: 95, 100: 98, 1000: 99}  # arms: the score aimed for
PAPERS = {"greedy", "knapsack", "lagrangian", "lagrangian-knapsack", "whittle"}
PAPERS |= {"rollout", "lookahead"}
REFERENCES = {"lp-update", "myopic", "random", "lagrangian-knapsack"}  # shown beside learners
SHARED = "shared-ppo", "shared-ppo,given=signals"

Boards = dict[tuple[str, int], Board]  # by family and arms


def short(name: str) -> str:
    return name.split("-")[1]


def by_family(runs: Sequence[Run]) -> Boards:
    order = [short(env_id) for env_id in STANDARD_FAMILIES]
    keyed = {(short(board.scenario.name), board.scenario.arms): board for board in rank_runs(runs)}
    return dict(sorted(keyed.items(), key=lambda item: (order.index(item[0][0]), item[0][1])))


def load(name: str, beside: Boards | None = None) -> Boards:
    """A result file's boards. `beside` lends them the rows of the agents in `REFERENCES`."""
    runs = read_runs(ROOT / "results" / f"{name}.json")
    rows = [row for board in (beside or {}).values() for row in board.rows]
    return by_family([run for row in rows if row.agent in REFERENCES for run in row.runs] + runs)


def at_size(boards: Boards, arms: int) -> dict[str, Board]:
    return {family: board for (family, size), board in boards.items() if size == arms}


def table(header: Sequence[str], rows: Iterable[Sequence[object]], words: int = 1) -> str:
    rule = ["---"] * words + ["--:"] * (len(header) - words)
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in [header, rule, *rows])


def row_of(board: Board, agent: str) -> Row:
    return next(row for row in board.rows if row.agent == agent)


def score(board: Board, row: Row, digits: int = 1) -> str:
    return with_margin(*board.score(row), digits)


def lead(board: Board, one: Row, other: Row, digits: int = 1) -> str:
    mean, _, margin = difference(one.returns, other.returns)
    return with_margin(board.stick.points(mean), board.stick.points(margin), digits)


def grid(columns: dict[str, Board], agents: Sequence[str], bold: bool) -> str:
    """`bold` marks the scores that no other is significantly ahead of."""

    def cell(board: Board, agent: str) -> str:
        row = row_of(board, agent)
        if row.error is not None:
            return "failed"
        text = score(board, row).replace(" ", "&nbsp;")
        return f"**{text}**" if bold and row.rank and row.rank.best == 1 else text

    rows = [[f"`{agent}`", *(cell(b, agent) for b in columns.values())] for agent in agents]
    return table(["Agent", *columns], rows)


def sized_grid(boards: Boards, arms: int, agents: Sequence[str], bold: bool) -> str:
    return f"**{arms:,} arms**\n\n" + grid(at_size(boards, arms), agents, bold)


def standard(boards: Boards) -> str:
    suite = rank_suites(list(boards.values()))[0]
    agents = [row.agent for row in suite.rows]
    grids = [sized_grid(boards, arms, agents, bold=True) for arms in SIZES]
    return "\n".join([markdown_table(suite_table(suite)), *grids])


def discrimination(boards: Boards) -> str:
    others, rows = ("random", "myopic", "open-loop"), []
    for env_id in STANDARD_FAMILIES:
        board = boards[short(env_id), 100]
        price = pg.lagrangian_bound(pg.make_problem(env_id, arms=100), tol=0.01).prices[0]
        leads = [lead(board, board.rows[0], row_of(board, agent)) for agent in others]
        rows.append([short(env_id), f"{float(f'{price:.1g}'):g}", *leads])
    return table(["Family", "Price", *(f"`{agent}`" for agent in others)], rows)


def targets(boards: Boards) -> str:
    rows = []
    for (family, arms), board in boards.items():
        best, stick = board.rows[0], board.stick
        rival = next(row for row in board.rows if row.agent in PAPERS)
        missed = stick.score(best.value.mean) < SIZES[arms]
        rows.append(
            [
                f"{family}, {arms:,}",
                f"`{best.agent}`",
                score(board, best, 2),
                f"**{SIZES[arms]}: missed**" if missed else SIZES[arms],
                "exact" if stick.method == EXACT else f"{stick.points(stick.width):.2f}",
                lead(board, row_of(board, "lp-update"), rival, 2),
            ]
        )
    header = ["Scenario", "Best planner", "Score", "Aim", "Bound's width", "`lp-update`'s lead"]
    return table(header, rows, words=2)


def learners(boards: Boards) -> str:
    """With the best planner, `myopic` and `random` beside them."""
    summary, grids = [], []
    for arms in SIZES:
        own, agents = list(at_size(boards, arms).values()), []
        for entry in rank_suites(own)[0].rows:
            runs = [run for board in own for run in row_of(board, entry.agent).runs]
            training = runs[0].training
            if training or entry.agent in ("lp-update", "myopic", "random"):
                agents.append(entry.agent)
                summary.append(
                    [
                        f"{arms:,}",
                        f"`{entry.agent}`",
                        runs[0].given,
                        f"{training.steps / 1e6:.1f}" if training else "",
                        f"{np.median([run.seconds for run in runs]):.2f}",
                        with_margin(entry.score, entry.high - entry.score, 1),
                        f"{entry.scores.min():z.1f}",
                    ]
                )
        grids.append(sized_grid(boards, arms, agents, bold=False))
    header = ["Arms", "Agent", "Given", "Million steps", "Seconds", "Score", "Worst"]
    return "\n".join([table(header, summary, words=3), *grids])


def transfer(boards: Boards) -> str:
    rows = [
        [
            row.agent.rpartition("=")[2],
            f"{board.scenario.arms:,}",
            score(board, row),
            lead(board, row, row_of(board, "lagrangian-knapsack")),
        ]
        for board in boards.values()
        for row in sorted(board.rows, key=lambda row: row.agent)
        if row.runs[0].training
    ]
    return table(["Checkpoint", "Arms", "Score", "Over `lagrangian-knapsack`"], rows)


def frontier_boards(*others: str) -> dict[str, Board]:
    """In the suite's order, by short names. `others` are further result files."""
    files = [ROOT / "results" / f"{name}.json" for name in ("frontier", *others)]
    boards = {b.scenario.name: b for b in rank_runs([r for f in files for r in read_runs(f)])}
    named = {}
    for env_id, arms, _, arguments in SUITES["frontier"]:
        label = [short(env_id), f"{arms:,}", *(f"{name}={value}" for name, value in arguments)]
        named[", ".join(label)] = boards[scenario_name(env_id, dict(arguments, arms=arms))]
    return named


def frontier_learners(boards: dict[str, Board]) -> str:
    agents, rows = ("lp-update", *SHARED, "myopic", "random"), []
    for name, board in boards.items():
        found = {row.agent: score(board, row) for row in board.rows}
        rows.append([name, *(found[agent] for agent in agents)])
    return table(["Scenario", *(f"`{agent}`" for agent in agents)], rows)


def frontier_scores(boards: dict[str, Board]) -> str:
    agents = [row.agent for row in rank_suites(list(boards.values()))[0].rows]
    agents += sorted({row.agent for board in boards.values() for row in board.rows} - set(agents))
    parts = [
        {name: board for name, board in boards.items() if name.startswith("Unknown") == hidden}
        for hidden in (False, True)
    ]
    return "\n".join(grid(part, agents, bold=True) for part in parts)


def frontier_gaps(boards: dict[str, Board]) -> str:
    rows = []
    for name, board in boards.items():
        best, stick = board.rows[0], board.stick
        rest, width = 100 - stick.score(best.value.mean), stick.points(stick.width)
        parts = f"{width:.2f}", f"{max(rest - width, 0):.1f} to {rest:.1f}"
        rows.append([name, f"`{best.agent}`", score(board, best), *parts])
    return table(["Scenario", "Best planner", "Score", "Bound's width", "Open"], rows, words=2)


def frontier_leads(boards: dict[str, Board]) -> str:
    others = "open-loop", "myopic", "thompson", "certainty-equivalent"
    rows = [
        [name, *(lead(board, board.rows[0], row_of(board, agent)) for agent in others)]
        for name, board in boards.items()
    ]
    rows = [row if row[0].startswith("Unknown") else [*row[:3], "", ""] for row in rows]
    return table(["Scenario", *(f"`{agent}`" for agent in others)], rows)


def pages(planners: Boards) -> dict[Path, str]:
    """Each page, with its generated blocks as they should be."""
    quick = [markdown_table(board_table(board)) for board in load("quick").values()]
    frontier = frontier_boards()
    blocks = {
        "frontier_scores": frontier_scores(frontier),
        "frontier_gaps": frontier_gaps(frontier),
        "frontier_leads": frontier_leads(frontier),
        "frontier_learners": frontier_learners(frontier_boards("frontier-learners")),
        "quick": "\n".join([*quick, LEGEND + "\n"]),
        "standard": standard(planners),
        "discrimination": discrimination(planners),
        "targets": targets(planners),
        "learners": learners(load("learners", planners)),
        "transfer": transfer(load("transfer", planners)),
    }
    return {
        page: re.sub(
            r"(?s)(<!-- generated: (\w+) -->\n).*?(<!-- end -->)",
            lambda match: f"{match[1]}\n{blocks[match[2]]}\n{match[3]}",
            page.read_text("utf-8"),
        )
        for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    }


def draw_gaps(boards: Boards) -> bytes:
    with figure(11, 4.9) as drawing:
        panels = drawing.subplots(2, 5, sharex=True)
        for axes, family in zip(panels.flat, map(short, STANDARD_FAMILIES), strict=True):
            own = [boards[family, arms] for arms in SIZES]
            for agent in ("myopic", "whittle", "lagrangian", "lagrangian-knapsack", "lp-update"):
                values = np.array([row_of(board, agent).value for board in own])
                gaps = ([board.stick.upper for board in own] - values[:, 0]) / list(SIZES)
                axes.errorbar(
                    list(SIZES), gaps, values[:, 2] / list(SIZES), marker=".", label=agent
                )
            axes.set(title=family, xscale="log", yscale="log")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.grid(alpha=0.3)
        drawing.supxlabel("arms")
        drawing.supylabel("(bound - value) / arms")
        handles, labels = panels[0, 0].get_legend_handles_labels()
        drawing.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False)
        return image_bytes(drawing, "png")


def draw_curves(panels: dict[str, list[Board]], columns: int) -> bytes:
    """Both forms of `shared-ppo`: the mean over the training seeds, and their range."""
    with figure(11, 2.3 * (rows := -(-len(panels) // columns)) + 0.5) as drawing:
        for place, (title, boards) in enumerate(panels.items(), 1):
            axes = drawing.add_subplot(rows, columns, place)
            for index, board in enumerate(boards):
                for agent, style in zip(SHARED, ("-", "--"), strict=True):
                    runs = row_of(board, agent).runs
                    curves = np.array([run.training.curve for run in runs if run.training])
                    steps, scores = curves[0, :, 0] / 1e6, board.scores(curves[..., 1])
                    label = runs[0].given + f"; {board.scenario.arms:,} arms" * (len(boards) > 1)
                    axes.plot(steps, scores.mean(axis=0), style, color=f"C{index}", label=label)
                    span = scores.min(axis=0), scores.max(axis=0)
                    axes.fill_between(steps, *span, color=f"C{index}", alpha=0.12, linewidth=0)
            axes.set_title(textwrap.fill(title, 34), fontsize=9)
            axes.grid(alpha=0.3)
        drawing.supxlabel("million steps of single arms")
        drawing.supylabel("score")
        handles, labels = axes.get_legend_handles_labels()
        drawing.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
        return image_bytes(drawing, "png")


def draw_episode(path: Path, env_id: str) -> None:
    problem = pg.make_problem(env_id)
    env = pg.BeliefObservation(gym.make(env_id, render_mode="rgb_array"))
    agent, nothing = pg.make_agent("lp-update", problem), np.zeros((1, 10), dtype=np.int64)
    agent.reset(1, np.random.default_rng(0))
    beliefs = env.reset(seed=0)[0]
    for step in range(problem.horizon):
        view = pg.View(beliefs.reshape(1, 10, -1), nothing, nothing, step)
        beliefs = env.step(np.asarray(agent.act(view))[0])[0]
    matplotlib.image.imsave(path, np.asarray(env.render()))


if __name__ == "__main__":
    planners = load("planners")
    for path, text in pages(planners).items():
        path.write_text(text, "utf-8")
    (ROOT / "docs" / "images" / "gap.png").write_bytes(draw_gaps(planners))
    trained, frontier = load("learners", planners), frontier_boards("frontier-learners")
    families = {name: [trained[name, arms] for arms in SIZES] for name in at_size(trained, 10)}
    hard = {name: [board] for name, board in frontier.items()}
    (ROOT / "docs" / "images" / "curves.png").write_bytes(draw_curves(families, 5))
    (ROOT / "docs" / "images" / "frontier-curves.png").write_bytes(draw_curves(hard, 4))
    draw_episode(ROOT / "docs" / "images" / "episode.png", "PORMAB-v0")
    draw_episode(ROOT / "docs" / "images" / "kinds.png", "PORMAB-UnknownPatients-v0")
