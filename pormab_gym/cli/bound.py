"""`pormab bound`."""

from typing import Annotated

import typer

from .._util.errors import PormabError, check_real, warn_ignored
from ..files.output import claim_outputs
from ..model.problem import Problem
from ..runs.names import path_in, read_problem
from ..solvers.dual.certificate import Bound
from ..solvers.dual.lagrangian import DEFAULT_TOL, lagrangian_bound
from ..solvers.horizon import passive_value
from .arguments import ForceOption, JsonOption, PlotOption, ProblemArgument
from .budget_sweep import parse_budgets, print_sweep, print_sweep_json, sweep_budgets
from .output import print_json, rounded_outwards, say


def bound(
    scenario: ProblemArgument = "PORMAB-v0",
    prices: Annotated[
        str,
        typer.Option(help="one for a single price, or per-step, which is tighter and slower."),
    ] = "one",
    infinite: Annotated[
        bool, typer.Option("--infinite", help="Bound the infinite-horizon value.")
    ] = False,
    horizon: Annotated[
        int | None, typer.Option(help="A horizon to use in place of the problem's.")
    ] = None,
    tol: Annotated[
        float, typer.Option(help="Stop when the bound's width for each arm is at most this.")
    ] = DEFAULT_TOL,
    max_points: Annotated[
        int | None,
        typer.Option(help="Limit the beliefs for each arm type, in place of the default limit."),
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(help="Limit the seconds, in place of the default limit.")
    ] = None,
    json: JsonOption = False,
    plot: PlotOption = None,
    budgets: Annotated[
        str | None,
        typer.Option(
            metavar="B,B,...",
            help="Show the bound and the best planner's value at each of these budgets, in place "
            "of the problem's own.",
        ),
    ] = None,
    force: ForceOption = False,
) -> None:
    """Prove an upper bound on every policy's value."""
    problem = read_problem(scenario)
    if horizon is not None:
        if infinite:
            warn_ignored("--horizon", "--infinite is given too")
        problem = problem.replace(horizon=horizon)
    if plot is not None:
        # These modules load matplotlib, which is slow to import.
        from ..files.pictures import BOUND_PICTURE, BUDGETS_PICTURE, check_ending
        from . import plots

        check_ending(plot)
        kind = BOUND_PICTURE if budgets is None else BUDGETS_PICTURE
        claim_outputs([path_in(scenario)], [(plot, kind)], force)
    if time_limit is not None:
        check_real("--time-limit", time_limit, 0)

    if budgets is None:
        proven = lagrangian_bound(
            problem, prices, infinite, tol, max_points=max_points, time_limit=time_limit
        )
        if json:
            _print_bound_json(problem, proven, infinite)
        else:
            _print_bound(problem, proven, infinite)
        if plot is not None:
            plots.plot_bound(problem, proven, infinite, plot)
    elif infinite:
        raise PormabError("--budgets plays planners, which need a horizon; leave out --infinite")
    else:
        sweep = sweep_budgets(problem, parse_budgets(budgets), prices, tol, max_points, time_limit)
        if json:
            print_sweep_json(problem, sweep)
        else:
            print_sweep(problem, sweep)
        if plot is not None:
            plots.plot_budget_sweep(problem, sweep, plot)


def _print_bound_json(problem: Problem, proven: Bound, infinite: bool) -> None:
    print_json(
        {
            "problem": problem.name,
            "horizon": None if infinite else problem.horizon,
            "lower": proven.lower,
            "upper": proven.upper,
            "converged": proven.converged,
            "passive": passive_value(problem, infinite),
            "prices": proven.prices.tolist(),
            "notes": list(proven.notes),
        }
    )


def _print_bound(problem: Problem, proven: Bound, infinite: bool) -> None:
    passive = passive_value(problem, infinite)
    duration = "an infinite horizon" if infinite else f"{problem.horizon} steps"
    lower, upper = rounded_outwards(proven.lower, proven.upper)
    price_range = f"{proven.prices.min():.5g}"
    if proven.prices.max() > proven.prices.min():
        price_range += f" to {proven.prices.max():.5g}, by step"
    say(f"{problem.name}, over {duration}", style="bold")
    say(f"Upper bound  {upper:.9g}")
    say(f"Relaxation   from {lower:.9g} to {upper:.9g}")
    say(f"Passive      {passive:.8g}")
    say(f"Price        {price_range}")
    if not proven.converged:
        say("The bound holds, but is wider than --tol: a longer --time-limit narrows it.")
    for note in proven.notes:
        say(note)
