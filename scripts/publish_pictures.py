"""Redraws the docs' pictures of results and of episodes, in docs/images/.

    .venv/bin/python scripts/publish_pictures.py

The results are those of the files in results/, whose tables `publish.py` writes.
"""

import math
import textwrap
from pathlib import Path

import gymnasium as gym
import matplotlib.image
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from publish import (
    ROOT,
    SHARED_PPO_FORMS,
    STANDARD_SIZES,
    StandardRankings,
    load,
    load_frontier,
    row_of,
)

import pormab_gym as pg
from pormab_gym._util.figures import figure, image_bytes
from pormab_gym.report.ranking import ScenarioRanking

IMAGES = ROOT / "docs" / "images"

# The picture of the gap has a line for each of these.
GAP_AGENTS = ("myopic", "whittle", "lagrangian", "lagrangian-knapsack", "lp-update")

# A picture has a panel for each title, which shows one scenario or one family's sizes.
Panels = dict[str, list[ScenarioRanking]]


def panels_by_family(rankings: StandardRankings) -> Panels:
    panels: Panels = {}
    for scenario, ranking in rankings.items():
        panels.setdefault(scenario.family, []).append(ranking)
    return panels


def draw_gaps(panels: Panels, path: Path) -> None:
    """Draw the gap for each arm against the number of arms, for the ten standard families."""
    sizes = np.array(STANDARD_SIZES)
    with figure(11, 4.9) as drawing:
        grid = drawing.subplots(2, 5, sharex=True)
        for axes, (family, rankings) in zip(grid.flat, panels.items(), strict=True):
            upper_bounds = np.array([ranking.scale.upper for ranking in rankings])
            for agent in GAP_AGENTS:
                values = [row_of(ranking, agent).value for ranking in rankings]
                gaps = upper_bounds - np.array([value.mean for value in values])
                margins = np.array([value.margin for value in values])
                axes.errorbar(sizes, gaps / sizes, margins / sizes, marker=".", label=agent)
            axes.set(title=family, xscale="log", yscale="log")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            axes.grid(alpha=0.3)
        drawing.supxlabel("arms")
        drawing.supylabel("(bound - value) / arms")
        handles, labels = grid[0, 0].get_legend_handles_labels()
        drawing.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False)
        path.write_bytes(image_bytes(drawing, "png"))


def draw_learning_curves(panels: Panels, columns: int, path: Path) -> None:
    """Draw the learning curves of both forms of `shared-ppo`, with a colour for each size."""
    rows = math.ceil(len(panels) / columns)
    with figure(11, 2.3 * rows + 0.5) as drawing:
        for position, (title, rankings) in enumerate(panels.items(), start=1):
            axes = drawing.add_subplot(rows, columns, position)
            for index, ranking in enumerate(rankings):
                _draw_both_forms(axes, ranking, colour=f"C{index}", name_size=len(rankings) > 1)
            axes.set_title(textwrap.fill(title, 34), fontsize=9)
            axes.grid(alpha=0.3)
        drawing.supxlabel("million steps of single arms")
        drawing.supylabel("score")
        handles, labels = axes.get_legend_handles_labels()
        drawing.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
        path.write_bytes(image_bytes(drawing, "png"))


def _draw_both_forms(axes: Axes, ranking: ScenarioRanking, colour: str, name_size: bool) -> None:
    """Draw each form's mean over the training seeds as a line, and their range as a band."""
    for agent, line_style in zip(SHARED_PPO_FORMS, ("-", "--"), strict=True):
        row = row_of(ranking, agent)
        curves = np.array([run.training.curve for run in row.runs if run.training])
        # Both arrays have axes [training seed, point]. All seeds have the same steps.
        steps, values = np.moveaxis(curves, -1, 0)
        million_steps = steps[0] / 1e6
        scores = ranking.to_scores(values)
        label = f"{row.given}; {ranking.scenario.arms:,} arms" if name_size else row.given
        axes.plot(million_steps, scores.mean(axis=0), line_style, color=colour, label=label)
        lowest = scores.min(axis=0)
        highest = scores.max(axis=0)
        axes.fill_between(million_steps, lowest, highest, color=colour, alpha=0.12, linewidth=0)


def draw_episode(env_id: str, path: Path) -> None:
    """Play one episode of `lp-update`, and save the env's own picture of it."""
    problem = pg.make_problem(env_id)
    env = pg.BeliefObservation(gym.make(env_id, render_mode="rgb_array"))
    agent = pg.make_agent("lp-update", problem)
    agent.reset(1, np.random.default_rng(0))
    # This agent reads only beliefs, so zeros stand in for the view's signals and last actions.
    zeros = np.zeros((1, problem.n_arms), dtype=np.int64)
    beliefs, _ = env.reset(seed=0)
    for step in range(problem.horizon):
        view = pg.View(beliefs.reshape(1, problem.n_arms, -1), zeros, zeros, step)
        beliefs, *_ = env.step(np.asarray(agent.act(view))[0])
    matplotlib.image.imsave(path, np.asarray(env.render()))


def main() -> None:
    planners = load("planners")
    draw_gaps(panels_by_family(planners), IMAGES / "gap.png")
    learners = panels_by_family(load("learners", planners))
    draw_learning_curves(learners, columns=5, path=IMAGES / "curves.png")
    frontier = {label: [ranking] for label, ranking in load_frontier(with_learners=True).items()}
    draw_learning_curves(frontier, columns=4, path=IMAGES / "frontier-curves.png")
    draw_episode("PORMAB-v0", IMAGES / "episode.png")
    draw_episode("PORMAB-UnknownPatients-v0", IMAGES / "kinds.png")


if __name__ == "__main__":
    main()
