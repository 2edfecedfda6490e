"""`pormab leaderboard` and `pormab report`."""

import functools
import importlib.util
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich.progress import Progress, TaskID

from ..errors import PormabError, check_integer, check_real, ignored
from ..evaluation.registry import locate
from ..evaluation.runner import MOST_EPISODES
from ..files.text import at, check_writable
from ..leaderboard.cells import Entrant
from ..leaderboard.pools import open_pool
from ..leaderboard.results_file import Protocol, read_runs
from ..leaderboard.schedule import Leaderboard, Target, Watcher
from ..leaderboard.store import Store, open_store
from ..report.formats import WRITERS, write_report
from ..report.ranking import Board, rank_runs
from ..report.tables import LEGEND, all_tables
from ..scenarios.suites import SUITES
from ..solvers.horizon import check_episode_length
from ..text import printable
from .arguments import named_options, read_problem
from .output import print_table, progress_bars, say

_SHORT_PPO = "ppo,steps=409600"  # so that the default run takes minutes
_PLANNERS = "passive,random,greedy,knapsack,myopic,lagrangian,lagrangian-knapsack,lp-update"
_EPISODES = 200
_TRAINING_SEEDS = 3


def leaderboard(
    scenarios: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="ENV_ID | FILE | SUITE",
            help="Env IDs with any arguments (PORMAB-v0,arms=100), problem files or suites. "
            "Default: the suite quick.",
            show_default=False,
        ),
    ] = None,
    agents: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LIST",
            help="Names or module:Class, each followed by its options: myopic,ppo,steps=50000. "
            "Default: the fast planners, and ppo if the rl extra is installed.",
        ),
    ] = None,
    episodes: Annotated[
        int | None, typer.Option(help=f"Default: the suite's, or {_EPISODES}.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Decides the episodes' luck.")] = 0,
    outs: Annotated[
        list[Path] | None,
        typer.Option(
            "--out",
            help="A folder or .json file that keeps each finished run, so that the same command "
            "resumes. A .html, .md, .csv or .tex file gets only the ranking.",
        ),
    ] = None,
    workers: Annotated[int, typer.Option(help="Processes on this machine.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    training_seeds: Annotated[
        int, typer.Option(help="How often each learner is trained.")
    ] = _TRAINING_SEEDS,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="For one agent on one scenario.")
    ] = None,
    raw: Annotated[bool, typer.Option("--raw", help="Do not reduce the variance.")] = False,
) -> None:
    """Rank agents against the proven bound. The exit status is 1 if any agent failed."""
    check_integer("--seed", seed, 0)
    check_integer("--training-seeds", training_seeds, 1, 1000)
    if episodes is not None:
        check_integer("--episodes", episodes, 2, MOST_EPISODES)
    if time_limit is not None:
        check_real("--time-limit", time_limit, 0.001, 1e9)
    out = outs[-1] if outs else None
    for other in (outs or [])[:-1]:
        ignored(f"--out {other}", "only the last counts; pormab report writes several files")
    if scheduler is not None and workers != 1:
        ignored("--workers", "the cluster runs a cell on each of its threads")
    entrants = _entrants(agents)
    targets = _targets(scenarios or ["quick"], episodes, seed, not raw)
    only_ranking = out is not None and out.suffix.lower() in WRITERS
    if out is not None and only_ranking:
        check_writable(out)
    store = Store() if out is None or only_ranking else open_store(out)
    try:
        tell = functools.partial(say, stderr=True)
        with open_pool(workers, scheduler, tell) as pool, progress_bars() as bars:
            runner = Leaderboard(pool, store, _Bars(bars), training_seeds, time_limit)
            runs = runner.run(targets, entrants)
    except KeyboardInterrupt:
        advice = "run the same command to resume"
        if out is None or only_ranking:
            advice = "give --out a folder to keep finished runs"
        say(f"Interrupted: {advice}.", stderr=True)
        raise typer.Exit(130) from None
    if training_seeds != _TRAINING_SEEDS and all(run.training_seed is None for run in runs):
        ignored("--training-seeds", "no agent was trained on the leaderboard's seeds")
    boards = rank_runs(runs)
    _show(boards)
    if out is not None and only_ranking:
        write_report(boards, out)
    if any(run.error is not None for run in runs):
        raise typer.Exit(1)


def report(
    results: Annotated[
        list[Path], typer.Argument(help="Result files, or folders of them.", show_default=False)
    ],
    out: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Write a .html, .md, .csv or .tex file; may be repeated."
        ),
    ] = None,
) -> None:
    """Merge result files into one ranking for each problem."""
    runs = [run for path in results for run in read_runs(path)]
    if not runs:
        raise PormabError("the files hold no runs; make some with pormab leaderboard --out")
    boards = rank_runs(runs)
    for path in out or []:
        write_report(boards, path)
        say(f"Wrote {path}")
    if not out:
        _show(boards)


def _entrants(texts: list[str] | None) -> list[Entrant]:
    if texts is None:
        texts = [_PLANNERS, _SHORT_PPO]
        if not all(map(importlib.util.find_spec, ("stable_baselines3", "sb3_contrib"))):
            say('Leaving out ppo, which needs the rl extra: pip install ".[rl]"', stderr=True)
            texts.pop()
    entrants = {entrant.label: entrant for entrant in map(Entrant._make, named_options(texts))}
    if not entrants:
        raise PormabError("--agents is empty; name some, as in --agents random,myopic")
    for entrant in entrants.values():
        locate(entrant.name)
    return list(entrants.values())


def _targets(texts: list[str], episodes: int | None, seed: int, reduced: bool) -> list[Target]:
    targets: dict[str, Target] = {}
    for text in texts:
        if text in SUITES:
            found = [(entry.problem(), entry.episodes) for entry in SUITES[text]]
        else:
            found = [(read_problem(text), _EPISODES)]
        for problem, usual in found:
            name = str(problem.name)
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
    return list(targets.values())


def _show(boards: Sequence[Board]) -> None:
    for table in all_tables(boards):
        say(table.title, style="bold")
        print_table(table.header, table.rows, table.words)
        say("\n".join([*table.notes, ""]), style="dim", prose=True)
    say(LEGEND, style="dim", prose=True)


class _Bars(Watcher):
    """Progress bars on a terminal, and otherwise a line for each finished cell."""

    def __init__(self, bars: Progress) -> None:
        self._bars, self._lock = bars, threading.Lock()
        self._tasks: dict[str, TaskID] = {}

    def begin(self, cells: int, kept: int, outdated: int) -> None:
        if kept:
            self._bars.console.print(f"Reusing {kept} of {cells} runs.")
        if outdated:
            self._bars.console.print(f"Replacing {outdated} of {cells} runs, whose inputs changed.")
        self._done, self._cells = kept, cells
        self._all = self._bars.add_task("All runs", total=cells, completed=kept)

    def advance(self, label: str, share: float) -> None:
        with self._lock:
            if label not in self._tasks:
                self._tasks[label] = self._bars.add_task(printable(label), total=None)
            if share:
                self._bars.update(self._tasks[label], total=1, completed=share)

    def finish(self, label: str, cell: bool) -> None:
        with self._lock:
            self._bars.remove_task(self._tasks.pop(label))
        self._done += cell
        self._bars.update(self._all, completed=self._done)
        if cell and self._bars.disable:
            say(f"[{self._done}/{self._cells}] {label}", stderr=True)
