"""The parts of a leaderboard that run in a worker process.

A cell is one agent, with one training seed if it learns, on one scenario. Its record is a `Run`.
"""

import pickle
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from .._util.errors import PormabError
from .._util.progress import progress_listener
from .._util.stopwatch import time_account
from ..evaluation.agent import Training
from ..evaluation.registry import build_agent, check_options, signature_of, takes_option
from ..evaluation.runner import evaluate
from ..model.problem import Problem, budget_of
from ..solvers.cache import kept_work, portable_work
from ..solvers.policies.control_variate import baseline_values
from ..solvers.scoring.score_scale import score_scale
from . import sources
from .entrants import Entrant
from .results_file import Run, Scenario, TrainingRecord
from .worker import Report

# Training fills this fraction of a learner's progress bar, and its episodes fill the rest.
_TRAINING_SHARE = 0.9
# A run keeps only so many warnings, and so many characters of each, to keep reports readable.
_MAX_WARNINGS = 5
_MAX_WARNING_LENGTH = 300


class Description(NamedTuple):
    """What the schedule must know about an agent before it runs."""

    given: str
    seeded: bool  # True if it trains, and takes its training seed from the leaderboard.
    code_digest: str
    files_digest: str  # It covers the files that the agent's options name.


def describe(entrant: Entrant, report: Report) -> Description:
    """Import the agent and check its options."""
    code, files = _digests_before_import(entrant)
    factory = entrant.factory()
    check_options(entrant.name, factory, entrant.options)
    seed_fixed = {"seed", "checkpoint", "out"} & {
        *entrant.options,
        *getattr(factory, "keywords", ()),
    }
    seeded = bool(getattr(factory, "learns", False)) and not seed_fixed
    if seeded and not takes_option(factory, "seed"):
        raise PormabError(f"agent {entrant.name!r} learns, so it must take an argument named seed")
    return Description(str(getattr(factory, "given", "not stated")), seeded, code, files)


def _digests_before_import(entrant: Entrant) -> tuple[str, str]:
    sources.remove_outdated_pycs(entrant.module)
    code = sources.code_digest(entrant.module) + entrant.digest
    return code, sources.options_digest(entrant.options.values())


def prepare(problem: Problem, name: str, report: Report) -> tuple[Scenario, bytes]:
    """Solve what all cells of a scenario share, and return it pickled with the problem."""
    with (
        progress_listener(report),
        time_account() as account,
    ):  # A cached solve counts with its first duration.
        scale = score_scale(problem)
    budget = budget_of(problem)
    scenario = Scenario(
        name=name,
        fingerprint=problem.fingerprint,
        arms=problem.n_arms,
        budget=budget if isinstance(budget, float) else [float(budget.min()), float(budget.max())],
        discount=problem.discount,
        horizon=problem.horizon,
        passive=scale.passive,
        upper_bound=scale.upper,
        bound_width=scale.width,
        bound_method=scale.method,
        bound_rounding=scale.rounding,
        bound_seconds=max(account.seconds, 0.0),
    )
    baseline_values(problem)
    solver_code = sources.code_digest_as_run(__name__)
    return scenario, pickle.dumps((problem, portable_work(problem), solver_code))


def play(blank: Run, entrant: Entrant, expected: Description, shared: bytes, report: Report) -> Run:
    """Return a copy of `blank` with the agent's results, given the solves from `prepare`."""
    code_before, files_before = _digests_before_import(entrant)
    problem, solves, solver_code = pickle.loads(shared)
    kept_work(problem).update(solves)
    run = blank.model_copy()
    factory = entrant.factory()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        notes = _build_and_evaluate(run, entrant, factory, problem, report)
    messages = [str(warning.message) for warning in caught]
    messages += [f"{entrant.label}: {note}" for note in notes]
    shortened = (message[:_MAX_WARNING_LENGTH] for message in messages)
    run.warnings = list(dict.fromkeys(shortened))[:_MAX_WARNINGS]
    run.versions = sources.package_versions()
    code_after = sources.code_digest_as_run(entrant.module)
    run.code = code_after + entrant.digest if code_after else ""
    run.late_imports = sources.late_imports(entrant.module)
    same_solvers = solver_code == sources.code_digest_as_run(__name__)
    if not (same_solvers and code_before == run.code == expected.code_digest):
        run.inputs = ""  # No cell has these inputs, so the run is never reused.
        run.warnings.append(
            f"{entrant.label}: its code changed during the run, or differs between workers; "
            "run the command again."
        )
    files_after = sources.options_digest(entrant.options.values())
    if not files_before == files_after == expected.files_digest:
        run.inputs = ""
    return run


def _build_and_evaluate(
    run: Run, entrant: Entrant, factory: Callable[..., Any], problem: Problem, report: Report
) -> tuple[str, ...]:
    """Fill in `run`, and return the agent's notes."""
    options = dict(entrant.options)
    if run.training_seed is not None:
        options["seed"] = run.training_seed
    training_share = 0.0
    if "progress" in signature_of(factory).parameters.keys() - options:
        training_share = _TRAINING_SHARE
        options["progress"] = lambda done: report(training_share * done)
    with time_account() as account:
        agent = build_agent(entrant.name, factory, problem, options)
    result = evaluate(
        problem,
        agent,
        run.protocol.episodes,
        run.protocol.seed,
        reduce_variance=run.protocol.reduce_variance,
        progress=lambda done: report(training_share + (1 - training_share) * done),
    )
    run.returns = result.returns.tolist()
    run.raw_returns = result.raw_returns.tolist()
    run.given = str(getattr(agent, "given", run.given))
    build_seconds = account.seconds
    if isinstance(training := getattr(agent, "training", None), Training):
        curve = [[float(steps), float(value)] for steps, value in training.curve]
        run.training = TrainingRecord(steps=training.steps, seconds=training.seconds, curve=curve)
        build_seconds = training.seconds
    run.seconds = max(build_seconds + result.seconds, 0.0)
    return result.agent_notes
