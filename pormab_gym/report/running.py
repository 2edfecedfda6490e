"""Checking a leaderboard's arguments and running it, for both the function and the command."""

import dataclasses
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self

from .._util.errors import PormabError, check_flag, check_integer, check_real, warn_ignored
from ..evaluation.runner import MAX_EPISODES
from ..files.text import PathLike, check_writable, errors_at
from ..model.problem import Problem, check_problem
from ..runs.entrants import entrants_of
from ..runs.names import read_problem
from ..runs.pools import open_pool
from ..runs.results_file import Protocol
from ..runs.schedule import Schedule, Target, Watcher
from ..runs.store import Store, open_store
from ..scenarios.suites import SUITES
from ..solvers.horizon import check_episode_length
from .ranking import ScenarioRanking, rank_runs
from .report_files import is_report

# A scenario outside a suite gets this many episodes, since no suite says how many it needs.
DEFAULT_EPISODES = 200

# Each learner is trained this many times, so that its interval includes the spread over seeds.
DEFAULT_TRAINING_SEEDS = 3

# A scenario is an env ID, a suite's name, the path of a problem file, or a problem.
ScenarioSource = str | PathLike | Problem


@dataclasses.dataclass(frozen=True, kw_only=True)
class LeaderboardOptions:
    """The options of `leaderboard`, whose docstring describes them.

    Attributes:
        from_command_line: Whether messages spell an option as `--time-limit` or as `time_limit`.
    """

    episodes: int | None
    seed: int
    training_seeds: int
    out: PathLike | None
    workers: int
    scheduler: str | None
    time_limit: float | None
    reduce_variance: bool
    from_command_line: bool = False

    def spelling(self, option: str) -> str:
        """Return an option's name as the user wrote it."""
        return "--" + option.replace("_", "-") if self.from_command_line else option

    def checked(self) -> Self:
        """Refuse bad values, and return the options with their numbers as plain Python ones."""
        seed = check_integer(self.spelling("seed"), self.seed, 0)
        check_integer(self.spelling("training_seeds"), self.training_seeds, 1, 1000)
        episodes = self.episodes
        if episodes is not None:
            episodes = check_integer(self.spelling("episodes"), episodes, 2, MAX_EPISODES)
        if self.time_limit is not None:
            check_real(self.spelling("time_limit"), self.time_limit, 0.001, 1e9)
        if self.scheduler is not None and self.workers != 1:
            warn_ignored(self.spelling("workers"), "the cluster runs a cell on each of its threads")
        if not isinstance(self.out, str | os.PathLike | None):
            raise PormabError(f"out must be a path, not {self.out!r}")
        reduce_variance = check_flag("reduce_variance", self.reduce_variance)
        return dataclasses.replace(
            self, seed=seed, episodes=episodes, reduce_variance=reduce_variance
        )


def run_leaderboard(
    scenarios: ScenarioSource | Iterable[ScenarioSource],
    agents: Any,
    options: LeaderboardOptions,
    watcher: Watcher,
    notify: Callable[[str], object],
) -> list[ScenarioRanking]:
    """Run every agent on every scenario, and rank the runs.

    If `options.out` names a report, the caller writes it, after it has shown the rankings.

    Args:
        scenarios: As for `leaderboard`.
        agents: As for `leaderboard`.
        options: The other arguments of `leaderboard`, not yet checked.
        watcher: Receives the progress.
        notify: Shows the user a message about the cluster.
    """
    options = options.checked()
    entrants = entrants_of(agents)
    targets = _targets(scenarios, options)
    store = _open_store(options.out)
    with open_pool(options.workers, options.scheduler, notify) as pool:
        schedule = Schedule(pool, store, watcher, options.training_seeds, options.time_limit)
        runs = schedule.run(targets, entrants)
    any_trained = any(run.training_seed is not None for run in runs)
    if options.training_seeds != DEFAULT_TRAINING_SEEDS and not any_trained:
        reason = "no agent was trained on the leaderboard's seeds"
        warn_ignored(options.spelling("training_seeds"), reason)
    return rank_runs(runs)


def _open_store(out: PathLike | None) -> Store:
    """Return the store for finished runs. It is on disk only if `out` is not a report."""
    if out is None:
        return Store()
    if is_report(out):
        check_writable(out)
        return Store()
    return open_store(Path(out))


def _targets(scenarios: object, options: LeaderboardOptions) -> list[Target]:
    """Return each distinct problem with its protocol, under a name that no other one has."""
    sources = [scenarios]
    if isinstance(scenarios, Iterable) and not isinstance(scenarios, str):
        sources = list(scenarios)
    target_of_fingerprint: dict[str, Target] = {}
    for source in sources:
        for problem, default_episodes in _problems_with_episodes(source):
            name = problem.name or f"problem {problem.fingerprint[:8]}"
            with errors_at(name):
                check_episode_length(problem, "playing episodes")
            name_is_taken = any(
                target.name == name and fingerprint != problem.fingerprint
                for fingerprint, target in target_of_fingerprint.items()
            )
            if name_is_taken:
                name = f"{name} ({problem.fingerprint[:8]})"
            protocol = Protocol(
                episodes=options.episodes or default_episodes,
                seed=options.seed,
                reduce_variance=options.reduce_variance,
            )
            target = Target(name, problem, protocol)
            earlier = target_of_fingerprint.setdefault(problem.fingerprint, target)
            if earlier.name != name:
                warn_ignored(repr(name), f"it is the same problem as {earlier.name!r}")
    if not target_of_fingerprint:
        raise PormabError("scenarios is empty; give some, such as 'quick' or 'PORMAB-v0'")
    return list(target_of_fingerprint.values())


def _problems_with_episodes(source: object) -> list[tuple[Problem, int]]:
    """Return the problems that one source stands for, each with its default episodes."""
    if isinstance(source, str) and source in SUITES:
        return [(entry.problem(), entry.episodes) for entry in SUITES[source]]
    if isinstance(source, str | os.PathLike):
        return [(read_problem(os.fspath(source)), DEFAULT_EPISODES)]
    return [(check_problem(source), DEFAULT_EPISODES)]
