"""`pormab leaderboard` and `pormab report`."""

import functools
import importlib.util
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich.progress import Progress, TaskID

from .._util.errors import PormabError, warn_ignored
from .._util.text import printable
from ..files.output import claim_outputs
from ..report.ranking import ScenarioRanking, rank_runs
from ..report.report_files import is_report, report_kind, write_report
from ..report.running import (
    DEFAULT_EPISODES,
    DEFAULT_TRAINING_SEEDS,
    LeaderboardOptions,
    run_leaderboard,
)
from ..report.tables import LEGEND, all_tables
from ..runs.names import path_in
from ..runs.results_file import RESULTS, read_runs
from ..runs.schedule import Watcher
from .arguments import ForceOption
from .output import EXIT_AGENT_FAILED, EXIT_INTERRUPTED, print_table, progress_bars, say

# Without --agents, these are ranked: the simple baselines, the paper's methods and lp-update.
_DEFAULT_PLANNERS = (
    "passive",
    "random",
    "greedy",
    "knapsack",
    "myopic",
    "lagrangian",
    "lagrangian-knapsack",
    "whittle",
    "rollout",
    "lp-update",
)

# These train for fewer steps than usual, so that the default leaderboard takes only minutes.
_DEFAULT_LEARNERS = ("ppo,steps=409600", "shared-ppo,steps=1000000")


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
            f"Default: {', '.join(_DEFAULT_PLANNERS)}, and with the rl extra ppo and shared-ppo.",
        ),
    ] = None,
    episodes: Annotated[
        int | None,
        typer.Option(
            help=f"Episodes on each scenario. Default: the suite's number, or {DEFAULT_EPISODES}."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed from which the episodes' seeds derive.")] = 0,
    outs: Annotated[
        list[Path] | None,
        typer.Option(
            "--out",
            help="A folder or .json file that keeps each finished run, so that the same command "
            "resumes. A .html, .md, .csv or .tex file gets only the ranking.",
        ),
    ] = None,
    workers: Annotated[int, typer.Option(help="Worker processes on this machine.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    training_seeds: Annotated[
        int, typer.Option(help="How many times each learner is trained on each scenario.")
    ] = DEFAULT_TRAINING_SEEDS,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="The time that one agent may take on one scenario."),
    ] = None,
    raw: Annotated[
        bool, typer.Option("--raw", help="Score the raw returns, without the control variate.")
    ] = False,
    force: ForceOption = False,
) -> None:
    """Rank agents against the proven bound. The exit status is 1 if any agent failed."""
    out = _last_output(outs or [])
    if out is not None and (is_report(out) or out.suffix.lower() == ".json"):
        kind = report_kind(out) if is_report(out) else RESULTS
        claim_outputs([path_in(scenario) for scenario in scenarios or ()], [(out, kind)], force)
    if agents is None:
        agents = _default_agents()
    options = LeaderboardOptions(
        episodes=episodes,
        seed=seed,
        training_seeds=training_seeds,
        out=out,
        workers=workers,
        scheduler=scheduler,
        time_limit=time_limit,
        reduce_variance=not raw,
        from_command_line=True,
    )
    notify = functools.partial(say, stderr=True)
    try:
        with progress_bars() as bars:
            watcher = _ProgressBars(bars)
            rankings = run_leaderboard(scenarios or "quick", agents, options, watcher, notify)
    except KeyboardInterrupt:
        if out is None or is_report(out):
            notify("Interrupted: give --out a folder to keep finished runs.")
        else:
            notify("Interrupted: run the same command to resume.")
        raise typer.Exit(EXIT_INTERRUPTED) from None
    # The tables are printed first, so that they are not lost if the report cannot be written.
    _print_rankings(rankings)
    if out is not None and is_report(out):
        write_report(rankings, out)
    if any(ranking.failed_rows for ranking in rankings):
        raise typer.Exit(EXIT_AGENT_FAILED)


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
    report_paths = out or []
    outputs = [(path, report_kind(path)) for path in dict.fromkeys(report_paths)]
    claim_outputs(results, outputs, force)
    runs = [run for path in results for run in read_runs(path)]
    if not runs:
        raise PormabError("the files hold no runs; make some with pormab leaderboard --out")
    rankings = rank_runs(runs)
    if not report_paths:
        _print_rankings(rankings)
    for path in report_paths:
        write_report(rankings, path)
        say(f"Wrote {path}")


def _last_output(paths: list[Path]) -> Path | None:
    """Return the last `--out`, and warn that any before it have no effect."""
    for path in paths[:-1]:
        warn_ignored(f"--out {path}", "only the last counts; pormab report writes several files")
    return paths[-1] if paths else None


def _default_agents() -> list[str]:
    if all(map(importlib.util.find_spec, ("stable_baselines3", "sb3_contrib"))):
        return [*_DEFAULT_PLANNERS, *_DEFAULT_LEARNERS]
    say('Leaving out the learners, which need the rl extra: pip install ".[rl]"', stderr=True)
    return list(_DEFAULT_PLANNERS)


def _print_rankings(rankings: Sequence[ScenarioRanking]) -> None:
    for table in all_tables(rankings):
        say(table.title, style="bold")
        print_table(table.header, table.rows, table.text_columns)
        say("\n".join([*table.notes, ""]), style="dim", prose=True)
    say(LEGEND, style="dim", prose=True)


class _ProgressBars(Watcher):
    """Shows progress bars on a terminal, and elsewhere prints a line for each finished run."""

    def __init__(self, bars: Progress) -> None:
        self._bars = bars
        self._task_of_label: dict[str, TaskID] = {}
        # The pool's threads report progress at the same time, so this guards the dictionary.
        self._lock = threading.Lock()

    def begin(self, cells: int, reused: int, outdated: int) -> None:
        if reused:
            self._bars.console.print(f"Reusing {reused} of {cells} runs.")
        if outdated:
            self._bars.console.print(f"Replacing {outdated} of {cells} runs, whose inputs changed.")
        self._finished = reused
        self._total = cells
        self._overall_task = self._bars.add_task("All runs", total=cells, completed=reused)

    def advance(self, label: str, share: float) -> None:
        with self._lock:
            if label not in self._task_of_label:
                self._task_of_label[label] = self._bars.add_task(printable(label), total=None)
            if share:
                self._bars.update(self._task_of_label[label], total=1, completed=share)

    def finish(self, label: str, cell: bool) -> None:
        with self._lock:
            self._bars.remove_task(self._task_of_label.pop(label))
        if cell:
            self._finished += 1
            self._bars.update(self._overall_task, completed=self._finished)
            if self._bars.disable:
                say(f"[{self._finished}/{self._total}] {label}", stderr=True)
