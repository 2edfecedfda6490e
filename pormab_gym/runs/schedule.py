"""Running every agent on every scenario, and keeping each finished cell."""

import functools
import hashlib
import secrets
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .._util.errors import PormabError
from ..model.problem import Problem
from .cells import Description, describe, play, prepare
from .entrants import Entrant
from .pools import Job, Pool, outcome
from .results_file import Place, Protocol, Run
from .sources import file_digest
from .store import Store
from .worker import Failure


class Target(NamedTuple):
    name: str
    problem: Problem
    protocol: Protocol


class Watcher:
    """Is told how a leaderboard is getting on."""

    def begin(self, cells: int, kept: int, outdated: int) -> None:
        """`kept` of the cells are already done, and `outdated` ones will be replaced."""

    def advance(self, label: str, share: float) -> None:
        """A piece of work has begun, or got this far."""

    def finish(self, label: str, cell: bool) -> None:
        """A piece of work has ended: a cell, or a scenario's bound."""


class _Cell(NamedTuple):
    place: Place
    entrant: Entrant
    description: Description
    inputs: str

    def is_done_by(self, run: Run) -> bool:
        imports = all(file_digest(Path(file)) == seen for file, seen in run.late_imports.items())
        return run.error is None and run.inputs == self.inputs and imports


@dataclass
class Schedule:
    pool: Pool
    store: Store
    watcher: Watcher
    training_seeds: int = 3
    time_limit: float | None = None  # for each cell

    def run(self, targets: Sequence[Target], entrants: Sequence[Entrant]) -> list[Run]:
        """The runs, in order. Those that the store holds, from the same inputs, are reused."""
        descriptions = self._describe(entrants)
        self._runs: dict[Place, Run | None] = {}
        scenarios, outdated = deque[tuple[Target, list[_Cell]]](), 0
        for target in targets:
            cells = [c for pair in descriptions for c in self._cells(target, *pair)]
            for cell in cells:
                run = self.store.find(cell.place)
                good = run is not None and cell.is_done_by(run)
                self._runs[cell.place] = run if good else None
                outdated += run is not None and run.error is None and not good
            if missing := [cell for cell in cells if self._runs[cell.place] is None]:
                scenarios.append((target, missing))
        kept = sum(run is not None for run in self._runs.values())
        self.watcher.begin(len(self._runs), kept, outdated)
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
        return [run for run in self._runs.values() if run is not None]

    def _describe(self, entrants: Sequence[Entrant]) -> list[tuple[Entrant, Description]]:
        """A bad name or option stops everything now. A fault is left to become a failed row."""
        futures = [self.pool.submit(self._job(e, describe, e)) for e in entrants]
        found = []
        for entrant, future in zip(entrants, futures, strict=True):
            result = outcome(future)
            if isinstance(result, Failure):
                if result.refusal:
                    raise PormabError(result.reason)
                result = Description("not stated", False, secrets.token_hex(), "")  # never reused
            found.append((entrant, result))
        return found

    def _job(self, entrant: Entrant, function: Callable[..., Any], *arguments: Any) -> Job:
        named = not entrant.pickled and ":" not in entrant.name
        ours = named and entrant.module.startswith("pormab_agents.")
        limit = None if ours and function is describe else self.time_limit
        return Job(function, arguments, time_limit=limit, trusted=ours)

    def _cells(self, target: Target, entrant: Entrant, description: Description) -> list[_Cell]:
        cells = []
        for seed in range(self.training_seeds) if description.seeded else [None]:
            inputs = (target.problem.fingerprint, target.protocol, entrant[:3], seed, description)
            digest = hashlib.sha256(ascii(inputs).encode()).hexdigest()[:32]
            cells.append(_Cell((target.name, entrant.label, seed), entrant, description, digest))
        return cells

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
                    training_seed=cell.place[2],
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
            self._runs[run.place] = run

        seed = "" if blank.training_seed is None else f", seed {blank.training_seed}"
        job = self._job(cell.entrant, play, blank, cell.entrant, cell.description, shared)
        self._start(f"{blank.scenario.name}: {blank.agent}{seed}", job, played)
