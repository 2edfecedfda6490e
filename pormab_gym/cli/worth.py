"""`pormab bound --budgets`: what the budget is worth."""

from pathlib import Path

from .._util.errors import PormabError, check_choice, check_real
from ..evaluation.runner import evaluate
from ..model.problem import Problem
from ..solvers.dual.budget_sweep import bounds_by_budget
from ..solvers.horizon import check_episode_length, passive_value
from ..solvers.pomdp.interval import check_points
from .output import print_json, print_table, rounded_outwards, say

_PLANNERS = ("lp-update", "lagrangian-knapsack")
_MOST_BUDGETS = 100


def show_worth(
    problem: Problem,
    text: str,
    prices: str,
    limits: tuple[float, int | None, float | None],
    json: bool,
    plot: Path | None,
) -> None:
    """`limits` are the tolerance, the most points and the seconds."""
    budgets, (tol, points, seconds) = _budgets(text), limits
    per_step = check_choice("prices", prices, ("one", "per-step")) == "per-step"
    check_episode_length(problem, "playing episodes")
    problems, passive = [problem.replace(budget=one) for one in budgets], passive_value(problem)
    terms = check_real("tol", tol, 0), check_points(points), seconds
    bounds = bounds_by_budget(problems, per_step, *terms)
    results = [
        max((evaluate(own, name) for name in _PLANNERS), key=lambda result: result.mean)
        for own in problems
    ]
    rows = list(zip(budgets, bounds, results, strict=True))
    if json:
        entries = [
            {"budget": budget, "lower": bound.lower, "upper": bound.upper}
            | {"converged": bound.converged, "planner": result.agent, "value": result.mean}
            | {"interval": result.interval}
            for budget, bound, result in rows
        ]
        head = {"problem": problem.name, "horizon": problem.horizon, "passive": passive}
        print_json(head | {"budgets": entries})
    else:
        say(f"{problem.name}, over {problem.horizon} steps", style="bold")
        lines, last = [], None
        for budget, bound, result in rows:
            lower, upper = rounded_outwards(bound.lower, bound.upper)
            value = f"{result.mean:.6g} ± {result.interval[1] - result.mean:.2g}"
            rise = f"{(result.mean - last[1]) / (budget - last[0]):z.3g}" if last else ""
            lines.append([f"{budget:g}", f"{upper:.9g}", f"{upper - lower:.2g}", value, rise])
            lines[-1].append(result.agent)
            last = budget, result.mean
        header = ["Budget", "Upper bound", "Its width", "Best planner", "Gain a unit", ""]
        print_table(header, lines, {5})
        say(f"Doing nothing is worth {passive:.6g}. The gain is over the row before.")
        if not all(bound.converged for bound in bounds):
            say("Some bounds are wider than --tol, and still hold: --time-limit narrows them.")
    if plot is not None:
        from .plots import plot_worth

        plot_worth(problem, budgets, bounds, results, passive, plot)


def _budgets(text: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        raise PormabError(f"--budgets is {text!r}; write numbers as in 1,2,4,8") from None
    if len(numbers) > _MOST_BUDGETS:
        raise PormabError(f"--budgets has {len(numbers):,} entries; give at most {_MOST_BUDGETS}")
    return sorted({check_real("each of --budgets", number, 0) for number in numbers})
