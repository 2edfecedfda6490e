"""`pormab train`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from .._util.errors import PormabError, one_line, warn
from .._util.text import printable
from ..evaluation.agent import Training
from ..evaluation.registry import load_factory, make_agent
from ..evaluation.runner import evaluate
from ..files.output import claim_outputs, is_foreign, warning_if_unwritten
from ..runs.names import one_named, path_in, read_problem, set_option
from .arguments import ProblemArgument
from .output import progress_bars, say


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
    steps: Annotated[int | None, typer.Option(help="Default: the learner's own.")] = None,
    seed: Annotated[int | None, typer.Option(help="The training seed. Default: 0.")] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace the folder's curve.png, whatever it holds.")
    ] = False,
) -> None:
    """Train a learner, with checkpoints and a learning curve."""
    from ..files.pictures import LEARNING_CURVE
    from .plots import plot_curve

    name, options = one_named(agent)
    problem = read_problem(scenario)
    with _faults_of(name):
        factory = load_factory(name)
    if not getattr(factory, "learns", False):
        raise PormabError(f"agent {name!r} does not learn; choose a learner, such as ppo")
    for key, value in (("steps", steps), ("seed", seed), ("out", str(out))):
        if value is not None:
            set_option(options, key, value)
    curve = out / "curve.png"
    if keep_curve := not force and is_foreign(curve, LEARNING_CURVE):
        warn(f"{curve} is not an earlier learning curve, so it is left alone; --force replaces it")
    elif curve.exists():
        claim_outputs([path_in(scenario)], [(curve, LEARNING_CURVE)], force)
    try:
        with _faults_of(name), progress_bars() as bars:
            task = bars.add_task(printable(f"Training {name}"), total=1)

            def progress(share: float) -> None:
                bars.update(task, completed=share)
                if bars.disable:
                    say(f"Trained {share:.0%}", stderr=True)

            learner = make_agent(name, problem, **options | {"out": out, "progress": progress})
    except KeyboardInterrupt:
        say("Interrupted: run the same command to resume.", stderr=True)
        raise typer.Exit(130) from None
    if isinstance(training := getattr(learner, "training", None), Training):
        summary = f"{training.steps:,} steps in {training.seconds:.0f} s."
        if not keep_curve:
            with warning_if_unwritten():
                plot_curve(problem, name, training, curve)
                summary += f" Curve: {curve}"
        say(summary)
    with _faults_of(name):
        say(repr(evaluate(problem, learner)))
    say(f"To rank it: pormab leaderboard {scenario} --agents {name},checkpoint={out}")


@contextlib.contextmanager
def _faults_of(agent: str) -> Iterator[None]:
    try:
        yield
    except (PormabError, MemoryError):
        raise
    except Exception as error:
        say(f"Error: agent {agent!r} failed: {one_line(error)}", stderr=True)
        raise typer.Exit(1) from None
