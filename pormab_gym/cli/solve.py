"""`pormab bound` and `pormab indices`."""

import math
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from .._util.arrays import Floats
from .._util.errors import PormabError, check_integer, check_real, ignored
from ..files.output import claim_outputs
from ..files.text import at
from ..runs.names import path_in, read_problem
from ..solvers.dual.lagrangian import DEFAULT_TOL, lagrangian_bound
from ..solvers.horizon import passive_value
from ..solvers.indices.indexability import check_indexability
from ..solvers.indices.price_path import levels_of
from ..solvers.indices.whittle import whittle_indices
from ..solvers.pomdp.beliefs import check_beliefs
from .arguments import ForceOption, JsonOption, ProblemArgument
from .output import print_json, print_table, rounded_outwards, say
from .worth import show_worth

PlotOption = Annotated[Path | None, typer.Option(help="Draw to a .png, .svg or .pdf file.")]


def bound(
    scenario: ProblemArgument = "PORMAB-v0",
    prices: Annotated[str, typer.Option(help="one, or per-step (tighter and slower).")] = "one",
    infinite: Annotated[
        bool, typer.Option("--infinite", help="Bound the infinite-horizon value.")
    ] = False,
    horizon: Annotated[int | None, typer.Option(help="In place of the problem's.")] = None,
    tol: Annotated[float, typer.Option(help="The wanted width, an arm.")] = DEFAULT_TOL,
    max_points: Annotated[
        int | None, typer.Option(help="A limit in beliefs an arm type, in place of the default.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(help="A limit in seconds, in place of the default.")
    ] = None,
    json: JsonOption = False,
    plot: PlotOption = None,
    budgets: Annotated[
        str | None,
        typer.Option(
            metavar="B,B,...",
            help="Show the bound and the best planner's value at each, in place of the problem's.",
        ),
    ] = None,
    force: ForceOption = False,
) -> None:
    """Prove an upper bound on every policy's value."""
    problem = read_problem(scenario)
    if horizon is not None and infinite:
        ignored("--horizon", "--infinite is given too")
    if horizon is not None:
        problem = problem.replace(horizon=horizon)
    if plot is not None:
        from ..files.pictures import BOUND_PICTURE, BUDGETS_PICTURE, check_ending
        from . import plots

        check_ending(plot)
        kind = BOUND_PICTURE if budgets is None else BUDGETS_PICTURE
        claim_outputs([path_in(scenario)], [(plot, kind)], force)
    if time_limit is not None:
        check_real("--time-limit", time_limit, 0)
    if budgets is not None:
        if infinite:
            raise PormabError(
                "--budgets plays planners, which need a horizon; leave out --infinite"
            )
        show_worth(problem, budgets, prices, (tol, max_points, time_limit), json, plot)
        return
    found = lagrangian_bound(
        problem, prices, infinite, tol, max_points=max_points, time_limit=time_limit
    )
    passive = passive_value(problem, infinite)
    if json:
        print_json(
            {"problem": problem.name, "horizon": None if infinite else problem.horizon}
            | {"lower": found.lower, "upper": found.upper, "converged": found.converged}
            | {"passive": passive, "prices": found.prices.tolist()}
        )
    else:
        low, high = found.prices.min(), found.prices.max()
        steps = "an infinite horizon" if infinite else f"{problem.horizon} steps"
        say(f"{problem.name}, over {steps}", style="bold")
        lower, upper = rounded_outwards(found.lower, found.upper)
        say(f"Upper bound  {upper:.9g}")
        say(f"Relaxation   from {lower:.9g} to {upper:.9g}")
        say(f"Passive      {passive:.8g}")
        say(f"Price        {low:.5g}" + (f" to {high:.5g}, by step" if high > low else ""))
        if not found.converged:
            say("The bound holds, but is wider than --tol: a longer --time-limit narrows it.")
    if plot is not None:
        plots.plot_bound(problem, found, infinite, plot)


def indices(
    scenario: ProblemArgument = "PORMAB-v0",
    arm: Annotated[int, typer.Option(help="Which of the problem's arms.")] = 0,
    belief: Annotated[
        list[str] | None,
        typer.Option(
            metavar="P,P,...",
            help="A belief, as in 0.2,0.8; may be repeated. Default: each state, and the start.",
        ),
    ] = None,
    discount: Annotated[float | None, typer.Option(help="In place of the problem's.")] = None,
    price: Annotated[
        float | None,
        typer.Option(help="For the plot's action regions (three states). Default: the bound's."),
    ] = None,
    json: JsonOption = False,
    plot: PlotOption = None,
    force: ForceOption = False,
) -> None:
    """Compute an arm's Whittle indices, and test indexability."""
    problem = read_problem(scenario)
    if discount is not None:
        problem = problem.replace(discount=discount)
    if plot is not None:
        from ..files.pictures import INDICES_PICTURE, check_ending
        from . import plots

        check_ending(plot)
        claim_outputs([path_in(scenario)], [(plot, INDICES_PICTURE)], force)
    model = problem.arms[check_integer("--arm", arm, 0, problem.n_arms - 1)]
    if price is not None and (plot is None or model.n_states != 3 or problem.discount == 1):
        ignored("--price", "it is for the --plot of an arm with three states and a discount")
    if model.n_actions < 2:
        raise PormabError(f"arm {arm} has only one action, and so no index; choose another --arm")
    if belief:
        labels, beliefs = belief, np.concatenate([_belief(text, model.n_states) for text in belief])
    else:
        names = model.state_names or [f"state {state}" for state in range(model.n_states)]
        labels, beliefs = [*names, "start"], np.vstack([np.eye(model.n_states), model.belief])
    found = whittle_indices(model, beliefs, problem.discount)
    verdict, levels = check_indexability(model, problem.discount), levels_of(model)
    if json:
        proof = verdict.witness
        witness = proof and vars(proof) | {"belief": proof.belief.tolist()}
        written = [[x if math.isfinite(x) else str(x) for x in row] for row in found.tolist()]
        print_json(
            {"problem": problem.name, "arm": arm, "discount": problem.discount}
            | {"levels": levels.tolist(), "beliefs": beliefs.tolist(), "indices": written}
            | {"indexable": verdict.indexable, "witness": witness, "verdict": str(verdict)}
        )
    else:
        actions = model.action_names or [f"action {action}" for action in range(model.n_actions)]
        say(f"{problem.name}, arm {arm}, discount {problem.discount:g}", style="bold")
        rows = [[f"{index:z.5g}" for index in row] for row in found]
        steps = [f"up to {actions[action]}" for action in levels[1:]]
        if len(steps) > len(labels):
            print_table(["Step", *labels], list(zip(steps, *rows, strict=True)), {0})
        else:
            labelled = [[label, *row] for label, row in zip(labels, rows, strict=True)]
            print_table(["Belief", *steps], labelled, {0})
        say(f"Indexability: {verdict}.")
    if plot is not None:
        plots.plot_indices(problem, arm, price, plot)


def _belief(text: str, states: int) -> Floats:
    with at(f"--belief {text}"):
        try:
            numbers = [float(word) for word in text.replace(",", " ").split()]
        except ValueError:
            raise PormabError("write numbers with commas between, as in 0.2,0.8") from None
        return check_beliefs(numbers, states)
