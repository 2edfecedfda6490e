"""`pormab leaderboard` and `pormab report`."""

import functools
import importlib.util
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich.progress import Progress, TaskID

from .._util.errors import PormabError, ignored
from .._util.text import printable
from ..files.output import claim_outputs
from ..report.formats import report_kind, write_report
from ..report.leaderboard import EPISODES, TRAINING_SEEDS, is_report, ranked
from ..report.ranking import Board, rank_runs
from ..report.tables import LEGEND, all_tables
from ..runs.names import path_in
from ..runs.results_file import RESULTS, read_runs
from ..runs.schedule import Watcher
from .arguments import ForceOption
from .output import print_table, progress_bars, say

_LEARNERS = "ppo,steps=409600,shared-ppo,steps=1000000"  # so that the default run takes minutes
_PLANNERS = "passive,random,greedy,knapsack,myopic,lagrangian,lagrangian-knapsack,lp-update"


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
            "Default: the fast planners, and ppo and shared-ppo with the rl extra.",
        ),
    ] = None,
    episodes: Annotated[
        int | None, typer.Option(help=f"Default: the suite's, or {EPISODES}.")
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
    ] = TRAINING_SEEDS,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="For one agent on one scenario.")
    ] = None,
    raw: Annotated[bool, typer.Option("--raw", help="Do not reduce the variance.")] = False,
    force: ForceOption = False,
) -> None:
    """Rank agents against the proven bound. The exit status is 1 if any agent failed."""
    out = outs[-1] if outs else None
    for other in (outs or [])[:-1]:
        ignored(f"--out {other}", "only the last counts; pormab report writes several files")
    if out is not None and (is_report(out) or out.suffix.lower() == ".json"):
        kind = report_kind(out) if is_report(out) else RESULTS
        claim_outputs(list(map(path_in, scenarios or ())), [(out, kind)], force)
    agents, tell = (
        _default_agents() if agents is None else agents,
        functools.partial(say, stderr=True),
    )
    options = episodes, seed, training_seeds, out, workers, scheduler, time_limit, not raw
    try:
        with progress_bars() as bars:
            found = ranked(_Bars(bars), tell, scenarios or "quick", agents, *options)
    except KeyboardInterrupt:
        advice = "run the same command to resume"
        if out is None or is_report(out):
            advice = "give --out a folder to keep finished runs"
        say(f"Interrupted: {advice}.", stderr=True)
        raise typer.Exit(130) from None
    _show(found._boards)
    if out is not None and is_report(out):
        found.save(out)
    if any(row.error is not None for board in found._boards for row in board.rows):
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
    force: ForceOption = False,
) -> None:
    """Merge result files into one ranking for each problem."""
    claim_outputs(results, [(path, report_kind(path)) for path in dict.fromkeys(out or ())], force)
    runs = [run for path in results for run in read_runs(path)]
    if not runs:
        raise PormabError("the files hold no runs; make some with pormab leaderboard --out")
    boards = rank_runs(runs)
    for path in out or []:
        write_report(boards, path)
        say(f"Wrote {path}")
    if not out:
        _show(boards)


def _default_agents() -> list[str]:
    if all(map(importlib.util.find_spec, ("stable_baselines3", "sb3_contrib"))):
        return [_PLANNERS, _LEARNERS]
    say('Leaving out the learners, which need the rl extra: pip install ".[rl]"', stderr=True)
    return [_PLANNERS]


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
