"""On problems small enough to solve exactly: is the gap the bound's, or the agent's?

.venv/bin/python scripts/gap.py
"""

from pathlib import Path

import numpy as np

import pormab_gym as pg

TINY = Path(__file__).parents[1] / "tests" / "data" / "tiny"


def observed(problem: pg.Problem, step: int = 1) -> pg.Problem:
    """The same arms, fully observed, with every `step`th action."""
    arms = [
        pg.Arm(
            arm.transitions[::step],
            np.tile(np.eye(arm.n_states), (len(arm.costs[::step]), 1, 1)),
            arm.rewards[::step],
            arm.costs[::step],
            arm.belief,
            "next",
        )
        for arm in problem.arms
    ]
    return problem.replace(arms=arms)


def main() -> None:
    names = ("three-arms", "negative-rewards", "unequal-arms", "fractional-costs")
    cases = {name: pg.load_problem(TINY / f"{name}.json") for name in names}
    for family in ("Cycling", "NonIndexable"):
        for arms in (10, 20):
            cases[f"{family}, {arms}"] = pg.make_problem(f"PORMAB-{family}-v0", arms=arms)
    cases["MaternalHealth, 10, observed"] = observed(pg.make_problem("PORMAB-MaternalHealth-v0"))
    cases["Bridges, 10, observed"] = observed(pg.make_problem("PORMAB-Bridges-v0"), step=3)
    print("| Problem | Optimum | `lp-update` | with `window=0` | `lagrangian-knapsack` |")
    print("| --- | --: | --: | --: | --: |")
    for name, problem in cases.items():
        passive = pg.passive_value(problem)
        unit = 100 / (pg.lagrangian_bound(problem, "per-step", tol=1e-4).upper - passive)
        cells = [name, f"{unit * (pg.optimal_value(problem) - passive):.1f}"]
        for agent in (
            pg.make_agent("lp-update", problem),
            pg.make_agent("lp-update", problem, window=0),
            pg.make_agent("lagrangian-knapsack", problem),
        ):
            result = pg.evaluate(problem, agent, episodes=4000)
            margin = unit * (result.interval[1] - result.mean)
            cells.append(f"{unit * (result.mean - passive):.1f} ± {margin:.1f}")
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
