"""`pormab bound --budgets`, which shows what a larger budget is worth.

At each budget, the optimal value lies between the best planner's value and the upper bound.
"""

from typing import NamedTuple

from .._util.errors import PormabError, check_choice, check_real
from ..evaluation.result import Result
from ..evaluation.runner import evaluate
from ..model.problem import Problem
from ..solvers.dual.budget_sweep import bounds_by_budget
from ..solvers.dual.certificate import Bound
from ..solvers.horizon import check_episode_length, passive_value
from ..solvers.pomdp.interval import check_points
from .output import print_json, print_table, rounded_outwards, say

# Both of these play at each budget, and the one with the higher mean return is shown.
_PLANNERS = ("lp-update", "lagrangian-knapsack")

# Each budget takes a bound and two evaluations, so a longer list is refused.
_MAX_BUDGETS = 100


class SweepPoint(NamedTuple):
    """The upper bound and the best planner's result at one budget."""

    budget: float
    bound: Bound
    result: Result

    @property
    def margin(self) -> float:
        """Half the width of the 95% interval of the planner's value."""
        _, high = self.result.interval
        return high - self.result.mean


def parse_budgets(text: str) -> list[float]:
    """Read the value of `--budgets`, and return its distinct numbers in increasing order."""
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        raise PormabError(f"--budgets is {text!r}; write numbers as in 1,2,4,8") from None
    if len(numbers) > _MAX_BUDGETS:
        raise PormabError(f"--budgets has {len(numbers):,} entries; give at most {_MAX_BUDGETS}")
    return sorted({check_real("each of --budgets", number, 0) for number in numbers})


def sweep_budgets(
    problem: Problem,
    budgets: list[float],
    prices: str,
    tol: float,
    max_points: int | None,
    time_limit: float | None,
) -> list[SweepPoint]:
    """Bound and play the problem at each budget. The other arguments are `lagrangian_bound`'s."""
    per_step = check_choice("prices", prices, ("one", "per-step")) == "per-step"
    check_episode_length(problem, "playing episodes")
    variants = [problem.replace(budget=budget) for budget in budgets]
    tol = check_real("tol", tol, 0)
    bounds = bounds_by_budget(variants, per_step, tol, check_points(max_points), time_limit)
    sweep = []
    for budget, variant, bound in zip(budgets, variants, bounds, strict=True):
        results = [evaluate(variant, planner) for planner in _PLANNERS]
        sweep.append(SweepPoint(budget, bound, max(results, key=lambda result: result.mean)))
    return sweep


def print_sweep_json(problem: Problem, sweep: list[SweepPoint]) -> None:
    entries = [
        {
            "budget": point.budget,
            "lower": point.bound.lower,
            "upper": point.bound.upper,
            "converged": point.bound.converged,
            "planner": point.result.agent,
            "value": point.result.mean,
            "interval": point.result.interval,
        }
        for point in sweep
    ]
    print_json(
        {
            "problem": problem.name,
            "horizon": problem.horizon,
            "passive": passive_value(problem),
            "budgets": entries,
        }
    )


def print_sweep(problem: Problem, sweep: list[SweepPoint]) -> None:
    rows = []
    previous: SweepPoint | None = None
    for point in sweep:
        lower, upper = rounded_outwards(point.bound.lower, point.bound.upper)
        marginal_gain = ""
        if previous is not None:
            slope = (point.result.mean - previous.result.mean) / (point.budget - previous.budget)
            marginal_gain = f"{slope:z.3g}"
        rows.append(
            [
                f"{point.budget:g}",
                f"{upper:.9g}",
                f"{upper - lower:.2g}",
                f"{point.result.mean:.6g} ± {point.margin:.2g}",
                marginal_gain,
                point.result.agent,
            ]
        )
        previous = point
    say(f"{problem.name}, over {problem.horizon} steps", style="bold")
    header = ["Budget", "Upper bound", "Its width", "Best planner", "Gain a unit", ""]
    print_table(header, rows, text_columns={5})
    say(f"Doing nothing is worth {passive_value(problem):.6g}. The gain is over the row before.")
    if not all(point.bound.converged for point in sweep):
        say("Some bounds are wider than --tol, and still hold: --time-limit narrows them.")
