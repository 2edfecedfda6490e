"""`leaderboard`, which the command runs too."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from .._util.errors import PormabError, check_flag, check_integer, check_real, ignored, warn
from .._util.progress import activity, show
from ..evaluation.runner import MOST_EPISODES
from ..files.output import warning_if_unwritten
from ..files.text import PathLike, at, check_writable
from ..model.problem import Problem, check_problem
from ..runs.entrants import entrants_of
from ..runs.names import read_problem
from ..runs.pools import open_pool
from ..runs.results_file import Protocol
from ..runs.schedule import Schedule, Target, Watcher
from ..runs.store import Store, open_store
from ..scenarios.suites import SUITES
from ..solvers.horizon import check_episode_length
from .formats import FORMATS
from .ranking import rank_runs
from .standings import Standings

EPISODES, TRAINING_SEEDS = 200, 3
Scenarios = str | PathLike | Problem


def leaderboard(
    scenarios: Scenarios | Iterable[Scenarios],
    agents: Any,
    episodes: int | None = None,
    seed: int = 0,
    training_seeds: int = TRAINING_SEEDS,
    out: PathLike | None = None,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    time_limit: float | None = None,
    reduce_variance: bool = True,
) -> Standings:
    """Rank agents against the proven bound, as `pormab leaderboard` does.

    Args:
        scenarios: one or several env IDs, suites, files or `Problem`s. Text may have options, as in
            `"PORMAB-v0,arms=100"`.
        agents: one or several, or a dict of them by label. Each is a name with any options; a
            class, or a function whose argument is called `problem`; a function of one episode's
            beliefs; or an agent. They run in worker processes, and one that fails gets a warning.
        episodes: default: the suite's, or 200.
        seed: decides the episodes' luck.
        training_seeds: how often each learner is trained.
        out: a folder or .json file that keeps each finished run, so that the same call resumes.
            A .html, .md, .csv or .tex file gets only the ranking.
        workers: processes on this machine.
        scheduler: the address of a Dask cluster to run on instead.
        time_limit: seconds for one agent on one scenario.
        reduce_variance: as for `evaluate`.
    """
    limits = workers, scheduler, time_limit, reduce_variance
    with activity("ranking"):
        found = ranked(
            _Line(), warn, scenarios, agents, episodes, seed, training_seeds, out, *limits
        )
    for board in found._boards:
        for row in board.rows:
            if row.error is not None:
                warn(f"{row.agent} failed on {board.scenario.name}: {row.error}")
    if out is not None and is_report(out):
        with warning_if_unwritten():
            found.save(out)
    return found


def is_report(out: PathLike) -> bool:
    return Path(out).suffix.lower() in FORMATS


def ranked(
    watcher: Watcher,
    tell: Callable[[str], object],
    scenarios: Scenarios | Iterable[Scenarios],
    agents: Any,
    episodes: int | None,
    seed: int,
    training_seeds: int,
    out: PathLike | None,
    workers: int,
    scheduler: str | None,
    time_limit: float | None,
    reduce_variance: bool,
) -> Standings:
    def named(option: str) -> str:
        return option if isinstance(watcher, _Line) else "--" + option.replace("_", "-")

    seed = check_integer(named("seed"), seed, 0)
    check_integer(named("training_seeds"), training_seeds, 1, 1000)
    if episodes is not None:
        episodes = check_integer(named("episodes"), episodes, 2, MOST_EPISODES)
    if time_limit is not None:
        check_real(named("time_limit"), time_limit, 0.001, 1e9)
    if scheduler is not None and workers != 1:
        ignored(named("workers"), "the cluster runs a cell on each of its threads")
    if not isinstance(out, str | os.PathLike | None):
        raise PormabError(f"out must be a path, not {out!r}")
    entrants = entrants_of(agents)
    targets = _targets(scenarios, episodes, seed, check_flag("reduce_variance", reduce_variance))
    if out is not None and is_report(out):
        check_writable(out)
    store = Store() if out is None or is_report(out) else open_store(Path(out))
    with open_pool(workers, scheduler, tell) as pool:
        runs = Schedule(pool, store, watcher, training_seeds, time_limit).run(targets, entrants)
    if training_seeds != TRAINING_SEEDS and all(run.training_seed is None for run in runs):
        ignored(named("training_seeds"), "no agent was trained on the leaderboard's seeds")
    return Standings(rank_runs(runs))


def _targets(scenarios: object, episodes: int | None, seed: int, reduced: bool) -> list[Target]:
    several = isinstance(scenarios, Iterable) and not isinstance(scenarios, str)
    targets: dict[str, Target] = {}
    for given in scenarios if several else [scenarios]:  # type: ignore[attr-defined]
        if isinstance(given, str) and given in SUITES:
            found = [(entry.problem(), entry.episodes) for entry in SUITES[given]]
        elif isinstance(given, str | os.PathLike):
            found = [(read_problem(os.fspath(given)), EPISODES)]
        else:
            found = [(check_problem(given), EPISODES)]
        for problem, usual in found:
            name = problem.name or f"problem {problem.fingerprint[:8]}"
            with at(name):
                check_episode_length(problem, "playing episodes")
            if any(
                t.name == name and t.problem.fingerprint != problem.fingerprint
                for t in targets.values()
            ):
                name = f"{name} ({problem.fingerprint[:8]})"
            protocol = Protocol(episodes=episodes or usual, seed=seed, reduce_variance=reduced)
            first = targets.setdefault(problem.fingerprint, Target(name, problem, protocol))
            if first.name != name:
                ignored(repr(name), f"it is the same problem as {first.name!r}")
    if not targets:
        raise PormabError("scenarios is empty; give some, such as 'quick' or 'PORMAB-v0'")
    return list(targets.values())


class _Line(Watcher):
    """Counts on the library's progress line."""

    def begin(self, cells: int, kept: int, outdated: int) -> None:
        self._done, self._cells = kept, cells
        self.finish("", cell=False)

    def finish(self, label: str, cell: bool) -> None:
        self._done += cell
        show(note=f"{self._done} of {self._cells} runs done")
