"""`pormab indices`."""

import math
from typing import Annotated, Any

import numpy as np
import typer

from .._util.arrays import Floats
from .._util.errors import PormabError, check_integer, warn_ignored
from ..files.output import claim_outputs
from ..files.text import errors_at
from ..model.arm import Arm
from ..runs.names import path_in, read_problem
from ..solvers.indices.indexability import Indexability, check_indexability
from ..solvers.indices.price_path import levels_of
from ..solvers.indices.whittle import whittle_indices
from ..solvers.pomdp.beliefs import check_beliefs
from .arguments import ForceOption, JsonOption, PlotOption, ProblemArgument
from .output import action_labels, print_json, print_table, say, state_labels


def indices(
    scenario: ProblemArgument = "PORMAB-v0",
    arm: Annotated[int, typer.Option(help="Which of the problem's arms, counted from 0.")] = 0,
    belief: Annotated[
        list[str] | None,
        typer.Option(
            metavar="P,P,...",
            help="A belief, as in 0.2,0.8; may be repeated. Default: each state, and the start.",
        ),
    ] = None,
    discount: Annotated[
        float | None, typer.Option(help="A discount to use in place of the problem's.")
    ] = None,
    price: Annotated[
        float | None,
        typer.Option(
            help="The price at which --plot shows the best actions of an arm with three states. "
            "Default: the bound's price."
        ),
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
        # These modules load matplotlib, which is slow to import.
        from ..files.pictures import INDICES_PICTURE, check_ending
        from . import plots

        check_ending(plot)
        claim_outputs([path_in(scenario)], [(plot, INDICES_PICTURE)], force)
    model = problem.arms[check_integer("--arm", arm, 0, problem.n_arms - 1)]
    draws_regions = plot is not None and plots.has_action_regions(model, problem.discount)
    if price is not None and not draws_regions:
        warn_ignored("--price", "it is for the --plot of an arm with three states and a discount")
    if model.n_actions < 2:
        raise PormabError(f"arm {arm} has only one action, and so no index; choose another --arm")

    if belief:
        belief_labels = belief
        beliefs = np.concatenate([_parse_belief(text, model.n_states) for text in belief])
    else:
        belief_labels = [*state_labels(model), "start"]
        beliefs = np.vstack([np.eye(model.n_states), model.belief])
    # The axes are [belief, step from one action up to the next in order of cost].
    index_values = whittle_indices(model, beliefs, problem.discount)
    verdict = check_indexability(model, problem.discount)

    if json:
        print_json(
            {
                "problem": problem.name,
                "arm": arm,
                "discount": problem.discount,
                "levels": levels_of(model).tolist(),
                "beliefs": beliefs.tolist(),
                "indices": [list(map(_json_number, row)) for row in index_values.tolist()],
                "indexable": verdict.indexable,
                "witness": _json_witness(verdict),
                "verdict": str(verdict),
            }
        )
    else:
        say(f"{problem.name}, arm {arm}, discount {problem.discount:g}", style="bold")
        _print_index_table(model, belief_labels, index_values)
        say(f"Indexability: {verdict}.")
    if plot is not None:
        plots.plot_indices(problem, arm, price, plot)


def _parse_belief(text: str, n_states: int) -> Floats:
    """Read the value of one `--belief`, as an array with axes `[1, state]`."""
    with errors_at(f"--belief {text}"):
        try:
            probabilities = [float(word) for word in text.replace(",", " ").split()]
        except ValueError:
            raise PormabError("write numbers with commas between, as in 0.2,0.8") from None
        return check_beliefs(probabilities, n_states)


def _json_number(number: float) -> float | str:
    """Write an infinite index as text, since JSON has no such number."""
    return number if math.isfinite(number) else str(number)


def _json_witness(verdict: Indexability) -> dict[str, Any] | None:
    witness = verdict.witness
    if witness is None:
        return None
    return {
        "belief": witness.belief.tolist(),
        "prices": witness.prices,
        "actions": witness.actions,
        "margin": witness.margin,
    }


def _print_index_table(arm: Arm, belief_labels: list[str], index_values: Floats) -> None:
    """Print a row for each belief, or a row for each step if that makes a narrower table."""
    actions = action_labels(arm)
    step_labels = [f"up to {actions[action]}" for action in levels_of(arm)[1:]]
    if len(step_labels) > len(belief_labels):
        header = ["Step", *belief_labels]
        labelled_values = zip(step_labels, index_values.T, strict=True)
    else:
        header = ["Belief", *step_labels]
        labelled_values = zip(belief_labels, index_values, strict=True)
    rows = [[label, *(f"{index:z.5g}" for index in values)] for label, values in labelled_values]
    print_table(header, rows, text_columns={0})
