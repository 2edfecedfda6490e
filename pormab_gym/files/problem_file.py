"""Problem files: a `Problem` as JSON."""

import itertools
import json
import math
import re
from io import BufferedReader
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pydantic

from .._util.errors import PormabError
from .._util.remarks import remarks_at
from ..model.arm import Arm, has_final_rewards
from ..model.problem import Problem
from ..model.stochastic_table import StochasticTable
from . import limits
from .documents import BACKSLASH, Record, Whole, format_document, parse_document, without_comments
from .output import OutputKind, write_output
from .pomdp_reader import parse_pomdp, read_pomdp
from .pomdp_tokens import starts_with_header
from .table_forms import OneOrRow, Rewards, Row, Signals, Transitions, for_arm, is_listed, written
from .text import PathLike, at, read_text

FORMAT, VERSION = "pormab-problem", 2
_DYNAMICS = ("transitions", "signals", "signal_from")

# How the name of a fitted problem ends. `BY_ID` marks a large fit whose arms are in that order.
BY_ID = "in the order of the IDs"
FITTED = re.compile(rf"(^|, )fitted( to steps of [^,]*)?(?P<by_id>, {BY_ID})?$")

Names = Annotated[list[str], pydantic.Field(fail_fast=True)]


class _ArmEntry(Record):
    name: str | None = None
    count: Whole = pydantic.Field(default=1, ge=1)
    pomdp: str | None = None
    dynamics_of: Whole | None = None
    state_names: Names | None = None
    action_names: Names | None = None
    signal_names: Names | None = None
    transitions: Transitions | None = None
    signals: Signals | None = None
    rewards: Rewards | None = None
    costs: Row | None = None
    belief: Row | None = None
    final_rewards: Row | None = None
    signal_from: str | None = None


class _ProblemFile(Record):
    format: str
    version: int
    name: str | None = None
    discount: float = 0.95
    budget: OneOrRow
    horizon: Whole = 100
    arms: Annotated[list[_ArmEntry], pydantic.Field(fail_fast=True)]


def load_problem(path: PathLike) -> Problem:
    """Read a problem file, or one in Cassandra's format as `read_pomdp` does, whatever its name."""
    with at(path):
        text = read_text(path)
    is_json = re.match(r"(?:\s|(?:#|//).*|/\*(?s:.*?)\*/)*+\{", text)
    if starts_with_header(text) or (str(path).lower().endswith((".pomdp", ".mdp")) and not is_json):
        return parse_pomdp(text, path)
    with at(path), remarks_at(path):
        file = parse_document(without_comments(text), _ProblemFile, FORMAT, VERSION)
        limits.check_limit("arms", sum(entry.count for entry in file.arms), limits.ARMS)
        arms: list[Arm] = []
        earlier: list[Arm] = []
        included: dict[Path, Arm] = {}
        counted: set[StochasticTable] = set()
        entries = widest = 0
        for index, entry in enumerate(file.arms):
            with at(f"arms[{index}]"), remarks_at(f"arms[{index}]"):
                earlier.append(arm := _build_arm(entry, Path(path).parent, earlier, included))
                limits.check_sizes(arm.n_states, arm.n_actions, arm.n_signals)
            entries += sum(table.size for table in {arm.moves, arm.emissions} - counted)
            counted |= {arm.moves, arm.emissions}
            limits.check_stored(entries)
            arms += [arm] * entry.count
            widest = max(widest, arm.n_states)
        limits.check_limit("arms times states", len(arms) * widest, limits.BELIEF_ENTRIES)
        return Problem(arms, file.budget, file.discount, file.horizon, name=file.name)


def _build_arm(
    entry: _ArmEntry, folder: Path, earlier: list[Arm], included: dict[Path, Arm]
) -> Arm:
    given: dict[str, Any] = {key: for_arm(key, value) for key, value in entry if value is not None}
    given.pop("count")
    if "pomdp" in given:
        _check_alone(given, "pomdp", (*_DYNAMICS, "rewards", "dynamics_of"))
        return _included(given.pop("pomdp"), folder, included).replace(**given)
    if "dynamics_of" in given:
        _check_alone(given, "dynamics_of", _DYNAMICS)
        if not 0 <= (index := given.pop("dynamics_of")) < len(earlier):
            raise PormabError(
                f'"dynamics_of" is {index}; give an earlier entry\'s position in "arms", from 0'
            )
        given |= {key: earlier[index]._arguments()[key] for key in _DYNAMICS}
    for key in ("transitions", "signals", "rewards"):
        if key not in given:
            other = '"observed" if the state is seen' if key == "signals" else 'a "pomdp" file'
            raise PormabError(f'"{key}" is missing; add it, or give {other}')
    return Arm(**given)


def _check_alone(given: dict[str, Any], source: str, others: tuple[str, ...]) -> None:
    for key in others:
        if key in given:
            raise PormabError(f'"{key}" and "{source}" both define the arm; remove one')


def _included(name: str, folder: Path, included: dict[Path, Arm]) -> Arm:
    path = folder / name.replace("\\", "/")
    if path not in included:
        try:
            found = path.is_file()
        except OSError:
            found = False
        if not found:
            escaped = any(mark in name for mark in "\b\f\n\r\t")
            fix = BACKSLASH if escaped else "give a path from this file's folder"
            raise PormabError(f'"pomdp": there is no file {str(path)!r}; {fix}')
        included[path] = read_pomdp(path).arms[0]
    return included[path]


def save_problem(problem: Problem, path: PathLike) -> None:
    if str(path).lower().endswith(".pomdp"):
        raise PormabError(f"{path}: name a problem file *.json, or use write_pomdp for one arm")
    with at(f"{path}: could not be read back, so it was not written"):
        text = format_problem(problem)
    write_output(path, text, _SAVED_PROBLEM)


def _saved_name(file: BufferedReader) -> str | None:
    """The problem's name, which may be empty, if the file is laid out exactly as we write it."""
    content = file.read(limits.FILE_BYTES * 2).replace(b"\r\n", b"\n")
    if not content.startswith(f'{{\n "format": "{FORMAT}",\n'.encode()):
        return None
    document = json.loads(content)
    rewritten = (format_document(document) + "\n").encode("utf-8", "backslashreplace")
    return str(document.get("name", "")) if rewritten == content else None


_SAVED_PROBLEM = OutputKind("output of Problem.save", lambda file: _saved_name(file) is not None)
FITTED_PROBLEM = OutputKind(
    "fitted problem", lambda file: bool(FITTED.search(_saved_name(file) or ""))
)


def format_problem(problem: Problem) -> str:
    """The text of a problem file that is within the reader's limits."""
    limits.check_limit("arms", problem.n_arms, limits.ARMS)
    limits.check_limit("arms times states", math.prod(problem.belief_shape), limits.BELIEF_ENTRIES)
    runs = [(arm, sum(1 for _ in run)) for arm, run in itertools.groupby(problem.arms)]
    entries: list[dict[str, Any]] = []
    first_with: dict[object, int] = {}
    stored = 0
    for arm, count in runs:
        limits.check_sizes(arm.n_states, arm.n_actions, arm.n_signals)
        own = arm._arguments() | {"count": count}
        dynamics = tuple(own[key] for key in _DYNAMICS)
        if is_listed(arm.moves) and dynamics in first_with:
            own |= dict.fromkeys(_DYNAMICS) | {"dynamics_of": first_with[dynamics]}
        else:
            first_with[dynamics] = len(entries)
            limits.check_stored(stored := stored + arm.moves.size + arm.emissions.size)
        entries.append(_ordered(_ArmEntry, own))
    # The first version is written where it serves, so that the first release can read it too.
    later = any(is_listed(arm.moves) or is_listed(arm.emissions) for arm in problem.arm_types)
    later |= isinstance(problem.budget, tuple) or has_final_rewards(*problem.arm_types)
    document = {"format": FORMAT, "version": VERSION if later else 1} | problem._arguments()
    document["arms"] = entries
    text = format_document(_ordered(_ProblemFile, document)) + "\n"
    limits.check_limit("bytes", len(text.encode(errors="replace")), limits.FILE_BYTES)
    return text


def _ordered(model: type[Record], values: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _plain(value) for key in model.model_fields if (value := values.get(key)) is not None
    }


def _plain(value: object) -> object:
    if isinstance(value, StochasticTable):
        return written(value)
    return value.tolist() if isinstance(value, np.ndarray) else value
