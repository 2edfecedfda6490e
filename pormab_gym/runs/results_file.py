"""Result files: finished runs as versioned JSON."""

import json
from collections.abc import Iterable
from io import BufferedReader
from pathlib import Path
from typing import Annotated, NamedTuple, Self

import pydantic

from .._util.errors import PormabError
from ..files.documents import Record, format_document, read_document
from ..files.output import OutputKind
from ..files.text import PathLike, errors_at, write_atomically
from ..solvers.scoring.score_scale import ScoreScale

FORMAT, VERSION = "pormab-results", 2
# A larger file is refused before it is read into memory.
_MAX_FILE_BYTES = 2**30

Number = Annotated[float, pydantic.Field(ge=-1e150, le=1e150)]
Numbers = Annotated[list[Number], pydantic.Field(fail_fast=True)]
Pair = Annotated[Numbers, pydantic.Field(min_length=2, max_length=2)]
Seconds = Annotated[float, pydantic.Field(ge=0, le=1e12)]


class Scenario(Record):
    name: str
    fingerprint: str
    arms: int
    budget: float | Pair  # A budget that changes by step is kept as its minimum and maximum.
    discount: float
    horizon: int
    passive: Number
    upper_bound: Number
    bound_width: Number
    bound_method: str
    bound_rounding: Number
    bound_seconds: Seconds

    @property
    def score_scale(self) -> ScoreScale:
        return ScoreScale(
            self.passive, self.upper_bound, self.bound_width, self.bound_method, self.bound_rounding
        )


class Protocol(Record):
    episodes: int = pydantic.Field(ge=1)
    seed: int
    reduce_variance: bool


class TrainingRecord(Record):
    steps: int
    seconds: Seconds
    curve: list[Pair]  # [steps, value]


class Run(Record):
    """One cell: an agent, with one training seed if it learns, on one scenario."""

    scenario: Scenario
    protocol: Protocol
    agent: str  # It includes the options, as on the command line.
    options: dict[str, bool | int | float | str]
    given: str
    training_seed: int | None = None
    training: TrainingRecord | None = None
    seconds: Seconds = 0.0  # This is the time to plan or train, and to act.
    error: str | None = None
    warnings: list[str] = pydantic.Field(default_factory=list)
    versions: dict[str, str] = pydantic.Field(default_factory=dict)
    code: str = ""  # It is a digest of the agent's code and the packages, or empty if unknown.
    inputs: str = ""  # It is a digest of all that decides the returns.
    late_imports: dict[str, str] = pydantic.Field(default_factory=dict)  # digests by path
    returns: Numbers = pydantic.Field(default_factory=list)
    raw_returns: Numbers = pydantic.Field(default_factory=list)

    @pydantic.model_validator(mode="after")
    def _one_return_an_episode(self) -> Self:
        lengths = {len(self.returns), len(self.raw_returns)}
        if self.error is None and lengths != {self.protocol.episodes}:
            raise ValueError(f"it must hold {self.protocol.episodes} returns, one an episode")
        return self

    @property
    def key(self) -> "CellKey":
        return CellKey(self.scenario.name, self.agent, self.training_seed)


class CellKey(NamedTuple):
    """What identifies a cell. A store holds at most one run for each key."""

    scenario: str
    agent: str
    training_seed: int | None


class _ResultFile(Record):
    format: str = FORMAT
    version: int = VERSION
    runs: list[Run]


def _names_the_format(file: BufferedReader) -> bool:
    """A result file that is damaged or too new counts too, so that reading reports the fault."""
    content = file.read(_MAX_FILE_BYTES)
    return f'"{FORMAT}"' in content.decode(json.detect_encoding(content), "replace")


RESULTS = OutputKind("result file", _names_the_format)


def read_runs(path: PathLike) -> list[Run]:
    """Return the runs in a result file, or in all `.json` files of a folder."""
    if Path(path).is_dir():
        files = sorted(file for file in Path(path).glob("*.json") if not file.name.startswith("."))
        if not files:
            raise PormabError(f"{path}: holds no result files; make some with leaderboard --out")
        return [run for file in files for run in read_runs(file)]
    with errors_at(path):
        return read_document(path, _ResultFile, FORMAT, VERSION, _MAX_FILE_BYTES).runs


def write_runs(path: PathLike, runs: Iterable[Run]) -> None:
    file = _ResultFile(runs=list(runs))
    # Version 1 is written whenever it suffices, so that older releases can read the file.
    if not any(isinstance(run.scenario.budget, list) for run in file.runs):
        file.version = 1
    write_atomically(path, format_document(file.model_dump()) + "\n")
