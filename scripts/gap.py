"""On problems small enough to solve exactly: is the gap the bound's, or the agent's?

.venv/bin/python scripts/gap.py
"""

from pathlib import Path

import numpy as np

import pormab_gym as pg

TINY = Path(__file__).parents[1] / "tests" / "data" / "tiny"


def observed(problem: pg.Problem) -> pg.Problem:
    """The same arms, which must have their signals from the next state, fully observed."""
    exact = [np.tile(np.eye(arm.n_states), (arm.n_actions, 1, 1)) for arm in problem.arms]
    pairs = zip(problem.arms, exact, strict=True)
    return problem.replace(arms=[arm.replace(signals=signals) for arm, signals in pairs])


def main() -> None:
    names = ("three-arms", "negative-rewards", "unequal-arms", "fractional-costs")
    cases = {name: pg.load_problem(TINY / f"{name}.json") for name in names}
    for family in ("Cycling", "NonIndexable"):
        for arms in (10, 20):
            cases[f"{family}, {arms}"] = pg.make_problem(f"PORMAB-{family}-v0", arms=arms)
    cases["MaternalHealth, 10, observed"] = observed(pg.make_problem("PORMAB-MaternalHealth-v0"))
    print("| Problem | Optimum | `lp-update` | with `window=0` | `lagrangian-knapsack` |")
    print("| --- | --: | --: | --: | --: |")
    for name, problem in cases.items():
        passive = pg.passive_value(problem)
        unit = 100 / (pg.lagrangian_bound(problem, "per-step", tol=1e-4).upper - passive)
        cells = [name, f"{unit * (pg.optimal_value(problem) - passive):.2f}"]
        for agent in (
            pg.make_agent("lp-update", problem),
            pg.make_agent("lp-update", problem, window=0),
            pg.make_agent("lagrangian-knapsack", problem),
        ):
            result = pg.evaluate(problem, agent, episodes=4000)
            margin = unit * (result.interval[1] - result.mean)
            cells.append(f"{unit * (result.mean - passive):.2f} ± {margin:.2f}")
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
