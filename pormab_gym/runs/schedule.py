"""Running every agent on every scenario, and keeping each finished cell."""

import functools
import hashlib
import secrets
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .._util.errors import PormabError
from ..model.problem import Problem
from .cells import Description, describe, play, prepare
from .entrants import Entrant
from .pools import Job, Pool, outcome
from .results_file import CellKey, Protocol, Run
from .sources import file_digest
from .store import Store
from .worker import Failure


class Target(NamedTuple):
    """A scenario of a leaderboard, with the episodes to play on it."""

    name: str
    problem: Problem
    protocol: Protocol


class Watcher:
    """Receives a leaderboard's progress."""

    def begin(self, cells: int, kept: int, outdated: int) -> None:
        """Of all the `cells`, `kept` are already done and `outdated` will be replaced."""

    def advance(self, label: str, share: float) -> None:
        """A job has begun, or has done this `share` of its work."""

    def finish(self, label: str, cell: bool) -> None:
        """A job has ended. It was a `cell`, or else a scenario's bound."""


class _Cell(NamedTuple):
    key: CellKey
    entrant: Entrant
    description: Description
    inputs: str

    def is_done_by(self, run: Run) -> bool:
        same_imports = all(
            file_digest(Path(path)) == digest for path, digest in run.late_imports.items()
        )
        return run.error is None and run.inputs == self.inputs and same_imports


@dataclass
class Schedule:
    """Solves each scenario's bound once, and then runs its cells, as workers become free."""

    pool: Pool
    store: Store
    watcher: Watcher
    training_seeds: int = 3
    time_limit: float | None = None  # Each cell may take this many seconds.

    def run(self, targets: Sequence[Target], entrants: Sequence[Entrant]) -> list[Run]:
        """Return the runs in order, reusing those that the store holds from the same inputs."""
        descriptions = self._describe(entrants)
        self._runs: dict[CellKey, Run] = {}
        keys: list[CellKey] = []
        scenarios = deque[tuple[Target, list[_Cell]]]()
        outdated = 0
        for target in targets:
            missing = []
            for cell in self._cells(target, entrants, descriptions):
                keys.append(cell.key)
                run = self.store.find(cell.key)
                if run is not None and cell.is_done_by(run):
                    self._runs[cell.key] = run
                else:
                    missing.append(cell)
                    if run is not None and run.error is None:
                        outdated += 1
            if missing:
                scenarios.append((target, missing))
        self.watcher.begin(len(keys), len(self._runs), outdated)
        self._ready = deque[tuple[Run, _Cell, bytes]]()
        self._running: dict[Future[Any], Callable[[Any], None]] = {}
        while scenarios or self._ready or self._running:
            while (scenarios or self._ready) and len(self._running) < self.pool.slots():
                if self._ready:
                    self._start_cell(*self._ready.popleft())
                else:
                    self._start_scenario(*scenarios.popleft())
            for future in wait(self._running, timeout=5, return_when=FIRST_COMPLETED).done:
                self._running.pop(future)(outcome(future))
        return [self._runs[key] for key in keys]

    def _describe(self, entrants: Sequence[Entrant]) -> list[Description]:
        """A bad name or option stops everything now. A fault is left to become a failed row."""
        futures = [self.pool.submit(self._job(each, describe, each)) for each in entrants]
        descriptions = []
        for result in map(outcome, futures):
            if isinstance(result, Failure):
                if result.refusal:
                    raise PormabError(result.reason)
                # A random digest matches no stored run.
                result = Description("not stated", False, secrets.token_hex(), "")
            descriptions.append(result)
        return descriptions

    def _job(self, entrant: Entrant, function: Callable[..., Any], *arguments: Any) -> Job:
        """Only a built-in agent is trusted to import in time and to leave its process clean."""
        is_registered = not entrant.pickled and ":" not in entrant.name
        is_built_in = is_registered and entrant.module.startswith("pormab_agents.")
        limit = None if is_built_in and function is describe else self.time_limit
        return Job(function, arguments, time_limit=limit, reuse_process=is_built_in)

    def _cells(
        self, target: Target, entrants: Sequence[Entrant], descriptions: Sequence[Description]
    ) -> Iterator[_Cell]:
        for entrant, description in zip(entrants, descriptions, strict=True):
            agent = (entrant.name, entrant.options, entrant.title, description)
            for seed in range(self.training_seeds) if description.seeded else [None]:
                inputs = (target.problem.fingerprint, target.protocol, agent, seed)
                digest = hashlib.sha256(ascii(inputs).encode()).hexdigest()[:32]
                yield _Cell(CellKey(target.name, entrant.label, seed), entrant, description, digest)

    def _start(self, label: str, job: Job, then: Callable[[Any], None]) -> None:
        def ended(result: Any) -> None:
            then(result)
            self.watcher.finish(label, cell=job.function is play)

        self.watcher.advance(label, 0.0)
        self._running[self.pool.submit(job, functools.partial(self.watcher.advance, label))] = ended

    def _start_scenario(self, target: Target, cells: list[_Cell]) -> None:
        def prepared(result: Any) -> None:
            if isinstance(result, Failure):
                raise PormabError(f"{target.name}: the bound failed: {result.reason}")
            scenario, shared = result
            for cell in cells:
                blank = Run(
                    scenario=scenario,
                    protocol=target.protocol,
                    agent=cell.entrant.label,
                    options=cell.entrant.options,
                    given=cell.description.given,
                    training_seed=cell.key.training_seed,
                    inputs=cell.inputs,
                    error="not run",
                )
                self._ready.append((blank, cell, shared))

        self._start(f"{target.name}: bound", Job(prepare, (target.problem, target.name)), prepared)

    def _start_cell(self, blank: Run, cell: _Cell, shared: bytes) -> None:
        def played(result: Run | Failure) -> None:
            run = blank if isinstance(result, Failure) else result
            run.error = result.reason if isinstance(result, Failure) else None
            self.store.keep(run)
            self._runs[run.key] = run

        seed = "" if blank.training_seed is None else f", seed {blank.training_seed}"
        job = self._job(cell.entrant, play, blank, cell.entrant, cell.description, shared)
        self._start(f"{blank.scenario.name}: {blank.agent}{seed}", job, played)
