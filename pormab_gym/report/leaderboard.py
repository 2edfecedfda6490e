"""`leaderboard`, the Python form of the command `pormab leaderboard`."""

from collections.abc import Iterable
from typing import Any

from .._util.errors import warn
from .._util.progress import activity, report_progress
from ..files.output import warning_if_unwritten
from ..files.text import PathLike
from ..runs.schedule import Watcher
from .report_files import is_report
from .running import DEFAULT_TRAINING_SEEDS, LeaderboardOptions, ScenarioSource, run_leaderboard
from .standings import Standings


def leaderboard(
    scenarios: ScenarioSource | Iterable[ScenarioSource],
    agents: Any,
    episodes: int | None = None,
    seed: int = 0,
    training_seeds: int = DEFAULT_TRAINING_SEEDS,
    out: PathLike | None = None,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    time_limit: float | None = None,
    reduce_variance: bool = True,
) -> Standings:
    """Rank agents against the proven upper bound, as `pormab leaderboard` does.

    Every agent plays the same episode seeds on every scenario, in a worker process. An agent that
    fails gets a warning and a failed row, and the others go on.

    Args:
        scenarios: One or several env IDs, suites, problem files or `Problem` objects. An ID or a
            file may be followed by options, as in `"PORMAB-v0,arms=100"`.
        agents: One or several agents, or a dict of agents by the label to show. Each may be a
            name with any options, as in `"ppo,steps=50000"`; a class, or a function whose
            argument is called `problem`, which makes an agent for each scenario; a function from
            one episode's beliefs to its actions; or an agent that is already made.
        episodes: The number of episodes on each scenario. The default is the suite's own number,
            or 200 for a scenario that is not given through a suite.
        seed: The seed from which every episode's seed is derived.
        training_seeds: How many times each learner is trained on each scenario.
        out: A folder or a `.json` file that keeps each finished run, so that the same call
            resumes after an interruption. A `.html`, `.md`, `.csv` or `.tex` file gets only the
            final report.
        workers: The number of worker processes on this machine.
        scheduler: The address of a Dask cluster to run on instead.
        time_limit: The seconds that one agent may take on one scenario before it fails. By
            default there is no limit.
        reduce_variance: Whether to subtract a control variate from the returns, as in `evaluate`.

    Returns:
        The `Standings`, which print as tables and have the methods `to_frame`, `compare` and
        `save`.
    """
    options = LeaderboardOptions(
        episodes=episodes,
        seed=seed,
        training_seeds=training_seeds,
        out=out,
        workers=workers,
        scheduler=scheduler,
        time_limit=time_limit,
        reduce_variance=reduce_variance,
    )
    with activity("ranking"):
        rankings = run_leaderboard(scenarios, agents, options, _ProgressLine(), notify=warn)
    for ranking in rankings:
        for row in ranking.failed_rows:
            warn(f"{row.agent} failed on {ranking.scenario.name}: {row.error}")
    standings = Standings(rankings)
    if out is not None and is_report(out):
        with warning_if_unwritten():
            standings.save(out)
    return standings


class _ProgressLine(Watcher):
    """Counts the finished runs on the library's progress line."""

    def __init__(self) -> None:
        self._finished = 0
        self._total = 0

    def begin(self, cells: int, reused: int, outdated: int) -> None:
        self._finished = reused
        self._total = cells
        self._show_count()

    def finish(self, label: str, cell: bool) -> None:
        if cell:
            self._finished += 1
        self._show_count()

    def _show_count(self) -> None:
        report_progress(note=f"{self._finished} of {self._total} runs done")
