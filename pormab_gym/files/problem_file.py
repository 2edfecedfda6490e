"""Problem files: a `Problem` as JSON."""

import itertools
import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pydantic

from ..errors import PormabError
from ..model.arm import Arm
from ..model.chances import Chances
from ..model.problem import Problem
from . import limits
from .documents import Record, Whole, format_document, read_document
from .pomdp_reader import read_pomdp
from .text import PathLike, at, write_atomically

FORMAT, VERSION = "pormab-problem", 1

# Stopping at the first bad entry keeps a large bad file from making millions of messages.
Row = Annotated[list[float], pydantic.Field(fail_fast=True)]
Matrix = Annotated[list[Row], pydantic.Field(fail_fast=True)]
Matrices = Annotated[list[Matrix], pydantic.Field(fail_fast=True)]
Names = Annotated[list[str], pydantic.Field(fail_fast=True)]


class _ArmEntry(Record):
    name: str | None = None
    count: Whole = pydantic.Field(default=1, ge=1)
    pomdp: str | None = None
    state_names: Names | None = None
    action_names: Names | None = None
    signal_names: Names | None = None
    transitions: Matrices | None = None
    signals: Matrices | None = None
    rewards: Matrix | None = None
    costs: Row | None = None
    belief: Row | None = None
    signal_from: str | None = None


class _ProblemFile(Record):
    format: str
    version: int
    name: str | None = None
    discount: float = 0.95
    budget: float
    horizon: Whole = 100
    arms: Annotated[list[_ArmEntry], pydantic.Field(fail_fast=True)]


def load_problem(path: PathLike) -> Problem:
    """Read a problem file, or a file named `*.pomdp` as `read_pomdp` does."""
    if str(path).lower().endswith(".pomdp"):
        return read_pomdp(path)
    with at(path):
        file = read_document(path, _ProblemFile, FORMAT, VERSION)
        limits.check_limit("arms", sum(entry.count for entry in file.arms), limits.ARMS)
        arms: list[Arm] = []
        included: dict[Path, Arm] = {}
        counted: set[Chances] = set()
        entries = widest = 0
        for index, entry in enumerate(file.arms):
            with at(f"arms[{index}]"):
                arm = _build_arm(entry, Path(path).parent, included)
                limits.check_sizes(arm.n_states, arm.n_actions, arm.n_signals)
            entries += sum(table.size for table in {arm.moves, arm.emissions} - counted)
            counted |= {arm.moves, arm.emissions}
            limits.check_stored(entries)
            arms += [arm] * entry.count
            widest = max(widest, arm.n_states)
        limits.check_limit("arms times states", len(arms) * widest, limits.BELIEF_ENTRIES)
        return Problem(arms, file.budget, file.discount, file.horizon, name=file.name)


def _build_arm(entry: _ArmEntry, folder: Path, included: dict[Path, Arm]) -> Arm:
    given: dict[str, Any] = {
        key: value for key, value in entry if value is not None and key not in ("count", "pomdp")
    }
    for key in {"transitions", "signals", "belief"} & given.keys():
        given[key] = _restore_even_rows(given[key])
    if entry.pomdp is None:
        for key in ("transitions", "signals", "rewards"):
            if key not in given:
                raise PormabError(f'"{key}" is missing; add it, or name a file with "pomdp"')
        return Arm(**given)
    for key in ("transitions", "signals", "rewards", "signal_from"):
        if key in given:
            raise PormabError(f'"{key}" and "pomdp" both define the arm; remove one')
    path = folder / entry.pomdp.replace("\\", "/")
    if path not in included:
        try:
            found = path.is_file()
        except OSError:
            found = False
        if not found:
            raise PormabError(
                f'"pomdp": there is no file {str(path)!r}; give a path from this file\'s folder'
            )
        included[path] = read_pomdp(path).arms[0]
    return included[path].replace(**given)


def _restore_even_rows(rows: list[Any]) -> list[Any]:
    """Read a row such as 0.333, 0.333, 0.333 as thirds. No other rounding has just one reading."""
    if rows and isinstance(rows[0], list):
        return [_restore_even_rows(row) for row in rows]
    shares = [share for share in rows if share != 0]
    if len(set(shares)) == 1:
        exact = 1 / len(shares)
        for scale in (100, 1000, 10_000, 100_000):
            rounded = (round(exact * scale) / scale, int(exact * scale) / scale)
            if shares[0] in rounded and abs(sum(shares) - 1) < 0.025:
                return [exact if share else 0.0 for share in rows]
    return rows


def save_problem(problem: Problem, path: PathLike) -> None:
    with at(f"{path}: could not be read back, so it was not written"):
        if str(path).lower().endswith(".pomdp"):
            raise PormabError("name a problem file *.json, or use write_pomdp for one arm")
        text = format_problem(problem)
    write_atomically(path, text)


def format_problem(problem: Problem) -> str:
    """The text of a problem file that is within the reader's limits."""
    limits.check_limit("arms", problem.n_arms, limits.ARMS)
    limits.check_limit("arms times states", math.prod(problem.belief_shape), limits.BELIEF_ENTRIES)
    runs = [(arm, sum(1 for _ in run)) for arm, run in itertools.groupby(problem.arms)]
    entries = sum(limits.check_sizes(a.n_states, a.n_actions, a.n_signals) for a, _ in runs)
    limits.check_limit("transition and signal entries", entries, limits.NUMBERS)
    document = {"format": FORMAT, "version": VERSION} | problem._arguments()
    document["arms"] = [
        _ordered(_ArmEntry, arm._arguments() | {"count": count}) for arm, count in runs
    ]
    text = format_document(_ordered(_ProblemFile, document)) + "\n"
    limits.check_limit("bytes", len(text.encode(errors="replace")), limits.FILE_BYTES)
    return text


def _ordered(model: type[Record], values: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _plain(value) for key in model.model_fields if (value := values.get(key)) is not None
    }


def _plain(value: object) -> object:
    if isinstance(value, Chances):
        return np.concatenate(list(value.runs())).reshape(value.shape).tolist()
    return value.tolist() if isinstance(value, np.ndarray) else value
