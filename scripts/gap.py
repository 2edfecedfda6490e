"""Prints the second table of docs/gap.md.

    .venv/bin/python scripts/gap.py

On problems that are small enough to solve exactly, the optimum splits the gap between a planner
and the bound into the bound's part and the planner's. Here a score of 100 is always the bound with
per-step prices, where a leaderboard would use the optimum itself.
"""

from pathlib import Path

import numpy as np
from timing import print_header, print_row

import pormab_gym as pg

TINY_PROBLEMS = Path(__file__).parents[1] / "tests" / "data" / "tiny"


def fully_observed(problem: pg.Problem) -> pg.Problem:
    """Make each arm's signal its state. The arms must take their signals from the next state."""
    arms = [
        arm.replace(signals=np.tile(np.eye(arm.n_states), (arm.n_actions, 1, 1)))
        for arm in problem.arms
    ]
    return problem.replace(arms=arms)


def solvable_problems() -> dict[str, pg.Problem]:
    names = ("three-arms", "negative-rewards", "unequal-arms", "fractional-costs")
    problems = {name: pg.load_problem(TINY_PROBLEMS / f"{name}.json") for name in names}
    for family in ("Cycling", "NonIndexable"):
        for arms in (10, 20):
            problems[f"{family}, {arms}"] = pg.make_problem(f"PORMAB-{family}-v0", arms=arms)
    maternal_health = pg.make_problem("PORMAB-MaternalHealth-v0")
    problems["MaternalHealth, 10, observed"] = fully_observed(maternal_health)
    return problems


def main() -> None:
    print_header("Problem", "Optimum", "`lp-update`", "with `window=0`", "`lagrangian-knapsack`")
    for name, problem in solvable_problems().items():
        passive = pg.passive_value(problem)
        upper_bound = pg.lagrangian_bound(problem, "per-step", tol=1e-4).upper
        points_per_value = 100 / (upper_bound - passive)
        cells = [f"{points_per_value * (pg.optimal_value(problem) - passive):.2f}"]
        for agent in (
            pg.make_agent("lp-update", problem),
            pg.make_agent("lp-update", problem, window=0),
            pg.make_agent("lagrangian-knapsack", problem),
        ):
            result = pg.evaluate(problem, agent, episodes=4000)
            _, high = result.interval
            score = points_per_value * (result.mean - passive)
            margin = points_per_value * (high - result.mean)
            cells.append(f"{score:.2f} ± {margin:.2f}")
        print_row(name, *cells)


if __name__ == "__main__":
    main()
