"""`pormab train`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from .._util.errors import PormabError, describe_error, warn
from .._util.text import printable
from ..evaluation.agent import Agent, Training
from ..evaluation.registry import load_factory, make_agent
from ..evaluation.runner import evaluate
from ..files.output import claim_outputs, is_foreign, warning_if_unwritten
from ..model.problem import Problem
from ..runs.names import parse_name, path_in, read_problem, set_option
from .arguments import ProblemArgument
from .output import EXIT_AGENT_FAILED, EXIT_INTERRUPTED, progress_bars, say


def train(
    agent: Annotated[
        str,
        typer.Argument(help="A learner and its options, as in ppo,width=128.", show_default=False),
    ],
    scenario: ProblemArgument = "PORMAB-v0",
    *,
    out: Annotated[
        Path,
        typer.Option(
            help="The checkpoint's folder. If it holds one, training resumes.", show_default=False
        ),
    ],
    steps: Annotated[
        int | None, typer.Option(help="The steps to train for. Default: the learner's own.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The training seed. Default: 0.")] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace the folder's curve.png, whatever it holds.")
    ] = False,
) -> None:
    """Train a learner, with checkpoints and a learning curve."""
    # These modules load matplotlib, which would slow the start of every other command.
    from ..files.pictures import LEARNING_CURVE
    from .plots import plot_learning_curve

    name, options = parse_name(agent)
    problem = read_problem(scenario)
    with _exit_if_agent_fails(name):
        factory = load_factory(name)
    if not getattr(factory, "learns", False):
        raise PormabError(f"agent {name!r} does not learn; choose a learner, such as ppo")
    for option, value in {"steps": steps, "seed": seed, "out": str(out)}.items():
        if value is not None:
            set_option(options, option, value)

    # The user did not name the picture, so another file in its place does not stop the training.
    curve_path = out / "curve.png"
    may_draw_curve = force or not is_foreign(curve_path, LEARNING_CURVE)
    if not may_draw_curve:
        warn(
            f"{curve_path} is not an earlier learning curve, so it is left alone; "
            "--force replaces it"
        )
    elif curve_path.exists():
        claim_outputs([path_in(scenario)], [(curve_path, LEARNING_CURVE)], force)

    learner = _train_with_progress(name, problem, options | {"out": out})
    training = getattr(learner, "training", None)
    if isinstance(training, Training):
        summary = f"{training.steps:,} steps in {training.seconds:.0f} s."
        if may_draw_curve:
            with warning_if_unwritten():
                plot_learning_curve(problem, name, training, curve_path)
                summary += f" Curve: {curve_path}"
        say(summary)
    with _exit_if_agent_fails(name):
        say(repr(evaluate(problem, learner)))
    say(f"To rank it: pormab leaderboard {scenario} --agents {name},checkpoint={out}")


def _train_with_progress(name: str, problem: Problem, options: dict[str, Any]) -> Agent:
    """Make the learner, which trains it, while showing how far it has come."""
    try:
        with _exit_if_agent_fails(name), progress_bars() as bars:
            task = bars.add_task(printable(f"Training {name}"), total=1)

            def show_progress(share: float) -> None:
                bars.update(task, completed=share)
                if bars.disable:
                    say(f"Trained {share:.0%}", stderr=True)

            return make_agent(name, problem, **(options | {"progress": show_progress}))
    except KeyboardInterrupt:
        say("Interrupted: run the same command to resume.", stderr=True)
        raise typer.Exit(EXIT_INTERRUPTED) from None


@contextlib.contextmanager
def _exit_if_agent_fails(agent: str) -> Iterator[None]:
    """Report an exception from the agent's code in one line. Bad input is left to `main`."""
    try:
        yield
    except (PormabError, MemoryError):
        raise
    except Exception as error:
        say(f"Error: agent {agent!r} failed: {describe_error(error)}", stderr=True)
        raise typer.Exit(EXIT_AGENT_FAILED) from None
