"""The pieces of a leaderboard that run in a worker process."""

import pickle
import warnings
from typing import NamedTuple

from .._util.errors import PormabError
from .._util.progress import told_to
from .._util.stopwatch import billed
from ..evaluation.agent import Training
from ..evaluation.registry import build_agent, check_options, signature_of, takes_option
from ..evaluation.runner import evaluate
from ..model.problem import Problem, budget_of
from ..solvers.cache import kept_work, portable_work
from ..solvers.dual.score_scale import score_scale
from ..solvers.policies.control_variate import baseline_values
from .entrants import Entrant
from .results_file import Run, Scenario, TrainingRecord
from .sources import code_digest, late_imports, options_digest, package_versions
from .worker import Report

_TRAINING_SHARE = 0.9  # of a learner's progress bar; its episodes are the rest


class Description(NamedTuple):
    given: str
    seeded: bool  # whether it trains, and takes its training seed from the leaderboard
    code: str  # a digest
    files: str  # a digest of those that its options name


def describe(entrant: Entrant, report: Report) -> Description:
    digests = _digests(entrant)  # before the import, so that a change between the two is noticed
    factory = entrant.factory()
    check_options(entrant.name, factory, entrant.options)
    fixed = {"seed", "checkpoint", "out"} & {*entrant.options, *getattr(factory, "keywords", ())}
    seeded = bool(getattr(factory, "learns", False)) and not fixed
    if seeded and not takes_option(factory, "seed"):
        raise PormabError(f"agent {entrant.name!r} learns, so it must take an argument named seed")
    return Description(str(getattr(factory, "given", "not stated")), seeded, *digests)


def _digests(entrant: Entrant) -> tuple[str, str]:
    return code_digest(entrant.module) + entrant.digest, options_digest(entrant.options.values())


def prepare(problem: Problem, name: str, report: Report) -> tuple[Scenario, bytes]:
    """Solve what all cells of a scenario share, and return it pickled with the problem."""
    with told_to(report), billed() as bill:  # a solve from the disk counts with the time it took
        stick = score_scale(problem)
    budget = budget_of(problem)
    scenario = Scenario(
        name=name,
        fingerprint=problem.fingerprint,
        arms=problem.n_arms,
        budget=budget if isinstance(budget, float) else [float(budget.min()), float(budget.max())],
        discount=problem.discount,
        horizon=problem.horizon,
        passive=stick.passive,
        upper_bound=stick.upper,
        bound_width=stick.width,
        bound_method=stick.method,
        bound_rounding=stick.rounding,
        bound_seconds=max(bill.seconds, 0.0),
    )
    baseline_values(problem)
    solved_by = code_digest(__name__, as_imported=True)
    return scenario, pickle.dumps((problem, portable_work(problem), solved_by))


def play(blank: Run, entrant: Entrant, expected: Description, shared: bytes, report: Report) -> Run:
    """Fill in `blank`."""
    before = _digests(entrant)
    problem, work, solved_by = pickle.loads(shared)
    kept_work(problem).update(work)
    options, protocol, share = dict(entrant.options), blank.protocol, 0.0
    if blank.training_seed is not None:
        options["seed"] = blank.training_seed
    factory = entrant.factory()
    if "progress" in signature_of(factory).parameters.keys() - options:
        options["progress"], share = lambda done: report(_TRAINING_SHARE * done), _TRAINING_SHARE
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        with billed() as bill:
            agent = build_agent(entrant.name, factory, problem, options)
        result = evaluate(
            problem,
            agent,
            protocol.episodes,
            protocol.seed,
            reduce_variance=protocol.reduce_variance,
            progress=lambda done: report(share + (1 - share) * done),
        )
    run = blank.model_copy()
    run.returns, run.raw_returns = result.returns.tolist(), result.raw_returns.tolist()
    run.warnings = list(dict.fromkeys(str(warning.message)[:300] for warning in caught))[:5]
    run.given = str(getattr(agent, "given", blank.given))
    run.versions, seconds = package_versions(), bill.seconds
    if isinstance(training := getattr(agent, "training", None), Training):
        curve = [[float(steps), float(value)] for steps, value in training.curve]
        run.training = TrainingRecord(steps=training.steps, seconds=training.seconds, curve=curve)
        seconds = training.seconds
    run.code = code_digest(entrant.module, as_imported=True) + entrant.digest
    run.late_imports = late_imports(entrant.module)
    seen = {before, _digests(entrant), (run.code, expected.files)}
    mixed = solved_by != code_digest(__name__, as_imported=True)  # the bound ran on other code
    if mixed or seen != {(expected.code, expected.files)}:
        run.inputs = ""  # so that it is never reused
    if mixed or {code for code, _ in seen} != {expected.code}:
        run.warnings.append(
            f"{entrant.label}: its code changed during the run, or differs between workers; "
            "run the command again."
        )
    run.seconds = max(seconds + result.seconds, 0.0)
    return run
