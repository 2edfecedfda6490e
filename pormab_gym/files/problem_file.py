"""Problem files, which hold a `Problem` as JSON. docs/problems.md describes the format."""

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
from ..model.frozen import constructor_arguments
from ..model.problem import FitRecord, Problem
from ..model.stochastic_table import StochasticTable
from . import limits
from .documents import (
    BACKSLASH_ADVICE,
    Record,
    WholeNumber,
    format_document,
    parse_document,
    without_comments,
)
from .output import OutputKind, write_output
from .pomdp_reader import parse_pomdp, read_pomdp
from .pomdp_tokens import starts_with_header
from .table_forms import (
    FAIL_FAST,
    NumberOrRow,
    Rewards,
    Row,
    Signals,
    Transitions,
    is_written_sparse,
    to_argument,
    to_json,
)
from .text import PathLike, errors_at, read_text

FORMAT = "pormab-problem"
# Version 2 adds lists of non-zeros, `dynamics_of`, a budget for each step, and final rewards.
# Version 3 adds `fit`.
VERSION = 3

# These are the keys that `dynamics_of` takes from an earlier arm.
_DYNAMICS_KEYS = ("transitions", "signals", "signal_from")
# This matches the start of a JSON object, after any white space and comments.
_JSON_START = re.compile(r"(?:\s|(?:#|//).*|/\*(?s:.*?)\*/)*+\{")

# This matches what `fit` adds to the guess's name. It marks a fit only in versions 1 and 2.
FITTED_NAME_ENDING = re.compile(
    r"(^|, )fitted( to steps of [^,]*)?(?P<in_id_order>, in the order of the IDs)?$"
)

_Names = Annotated[list[str], FAIL_FAST]


class _ArmEntry(Record):
    """The schema of an entry of `"arms"`. Its keys are written in this order."""

    name: str | None = None
    count: WholeNumber = pydantic.Field(default=1, ge=1)
    pomdp: str | None = None
    dynamics_of: WholeNumber | None = None
    state_names: _Names | None = None
    action_names: _Names | None = None
    signal_names: _Names | None = None
    transitions: Transitions | None = None
    signals: Signals | None = None
    rewards: Rewards | None = None
    costs: Row | None = None
    belief: Row | None = None
    final_rewards: Row | None = None
    signal_from: str | None = None


class _FitEntry(Record):
    """The schema of `"fit"`, which has the fields of a `FitRecord`. Every key is optional."""

    step_length: str | None = None
    arms_in_id_order: bool = True


class _ProblemFile(Record):
    """The schema of the file. Its keys are written in this order."""

    format: str
    version: int
    name: str | None = None
    discount: float = 0.95
    budget: NumberOrRow
    horizon: WholeNumber = 100
    fit: _FitEntry | None = None
    arms: Annotated[list[_ArmEntry], FAIL_FAST]


def load_problem(path: PathLike) -> Problem:
    """Read a problem file, or a `.pomdp` file as `read_pomdp` does.

    The format is recognised by the file's content, whatever its name.

    Args:
        path: The file. It may be in UTF-8, UTF-16 or UTF-32, with any line ends.

    Returns:
        The problem. If `Problem.save` wrote the file, it equals the problem that was saved.

    Raises:
        PormabError: If the file cannot be read, is invalid, or exceeds the limits on files. The
            message names the file and the place in it.
    """
    with errors_at(path):
        text = read_text(path)
    has_pomdp_name = str(path).lower().endswith((".pomdp", ".mdp"))
    if starts_with_header(text) or (has_pomdp_name and not _JSON_START.match(text)):
        return parse_pomdp(text, path)
    with errors_at(path), remarks_at(path):
        file = parse_document(without_comments(text), _ProblemFile, FORMAT, VERSION)
        arms = _build_arms(file.arms, Path(path).parent)
        return Problem(
            arms, file.budget, file.discount, file.horizon, name=file.name, fit=_fit_record(file)
        )


def _fit_record(file: _ProblemFile) -> FitRecord | None:
    if file.fit is not None:
        return FitRecord(**dict(file.fit))
    return _fit_record_from_name(file) if file.version < 3 else None


def _fit_record_from_name(file: _ProblemFile) -> FitRecord | None:
    """Recover the record of a fit that was saved before version 3, which kept it in its name."""
    ending = FITTED_NAME_ENDING.search(file.name or "")
    steps = re.search(r"fitted to steps of ([^,]+)", file.name or "")
    if not ending and not steps:
        return None
    # Those releases listed the arms group by group only in a fit of over 1,000 units.
    may_be_by_group = len(file.arms) > 1 and sum(entry.count for entry in file.arms) > 1000
    in_id_order = not may_be_by_group or bool(ending and ending["in_id_order"])
    return FitRecord(steps[1] if steps else None, in_id_order)


def _build_arms(entries: list[_ArmEntry], folder: Path) -> list[Arm]:
    """The arms of all entries, each repeated by its count, if they are within the limits."""
    limits.check_limit("arms", sum(entry.count for entry in entries), limits.ARMS)
    arms: list[Arm] = []
    arm_by_entry: list[Arm] = []
    arm_by_file: dict[Path, Arm] = {}
    stored_tables: set[StochasticTable] = set()
    n_stored = 0
    for index, entry in enumerate(entries):
        with errors_at(f"arms[{index}]"), remarks_at(f"arms[{index}]"):
            arm = _build_arm(entry, folder, arm_by_entry, arm_by_file)
            limits.check_sizes(arm.n_states, arm.n_actions, arm.n_signals)
        new_tables = {arm.moves, arm.emissions} - stored_tables
        stored_tables |= new_tables
        n_stored += sum(table.size for table in new_tables)
        limits.check_stored(n_stored)
        arm_by_entry.append(arm)
        arms += [arm] * entry.count
    max_states = max((arm.n_states for arm in arm_by_entry), default=0)
    limits.check_limit("arms times states", len(arms) * max_states, limits.BELIEF_ENTRIES)
    return arms


def _build_arm(
    entry: _ArmEntry, folder: Path, earlier_arms: list[Arm], arm_by_file: dict[Path, Arm]
) -> Arm:
    arguments: dict[str, Any] = {
        key: to_argument(key, value) for key, value in entry if value is not None
    }
    del arguments["count"]
    if "pomdp" in arguments:
        _check_no_conflict(arguments, "pomdp", (*_DYNAMICS_KEYS, "rewards", "dynamics_of"))
        return _included_arm(arguments.pop("pomdp"), folder, arm_by_file).replace(**arguments)
    if "dynamics_of" in arguments:
        _check_no_conflict(arguments, "dynamics_of", _DYNAMICS_KEYS)
        index = arguments.pop("dynamics_of")
        if not 0 <= index < len(earlier_arms):
            raise PormabError(
                f'"dynamics_of" is {index}; give an earlier entry\'s position in "arms", from 0'
            )
        source = constructor_arguments(earlier_arms[index])
        arguments |= {key: source[key] for key in _DYNAMICS_KEYS}
    for key in ("transitions", "signals", "rewards"):
        if key not in arguments:
            other = '"observed" if the state is seen' if key == "signals" else 'a "pomdp" file'
            raise PormabError(f'"{key}" is missing; add it, or give {other}')
    return Arm(**arguments)


def _check_no_conflict(arguments: dict[str, Any], source: str, excluded: tuple[str, ...]) -> None:
    for key in excluded:
        if key in arguments:
            raise PormabError(f'"{key}" and "{source}" both define the arm; remove one')


def _included_arm(name: str, folder: Path, arm_by_file: dict[Path, Arm]) -> Arm:
    """The arm of the `.pomdp` file that an entry names. Each file is read only once."""
    path = folder / name.replace("\\", "/")
    if path not in arm_by_file:
        try:
            exists = path.is_file()
        except OSError:
            exists = False
        if not exists:
            # JSON has read the "\t" of a Windows path such as "models\tank.pomdp" as a tab.
            has_escape = any(character in name for character in "\b\f\n\r\t")
            advice = BACKSLASH_ADVICE if has_escape else "give a path from this file's folder"
            raise PormabError(f'"pomdp": there is no file {str(path)!r}; {advice}')
        (arm_by_file[path],) = read_pomdp(path).arms
    return arm_by_file[path]


def save_problem(problem: Problem, path: PathLike) -> None:
    """Implement `Problem.save`."""
    if str(path).lower().endswith(".pomdp"):
        raise PormabError(f"{path}: name a problem file *.json, or use write_pomdp for one arm")
    with errors_at(f"{path}: could not be read back, so it was not written"):
        text = format_problem(problem)
    write_output(path, text, _SAVED_PROBLEM)


def format_problem(problem: Problem) -> str:
    """The text of the problem's file. A problem that exceeds the reader's limits is refused."""
    limits.check_limit("arms", problem.n_arms, limits.ARMS)
    limits.check_limit("arms times states", math.prod(problem.belief_shape), limits.BELIEF_ENTRIES)
    fields = constructor_arguments(problem) | {
        "format": FORMAT,
        "version": _oldest_version(problem),
        "arms": _arm_entries(problem),
    }
    text = format_document(_json_object(_ProblemFile, fields)) + "\n"
    limits.check_limit("bytes", len(text.encode(errors="replace")), limits.FILE_BYTES)
    return text


def _oldest_version(problem: Problem) -> int:
    """The oldest version of the format that can hold the problem, so that old releases read it."""
    if problem.fit is not None:
        return 3
    has_sparse_table = any(
        is_written_sparse(arm.moves) or is_written_sparse(arm.emissions)
        for arm in problem.arm_types
    )
    has_budget_list = isinstance(problem.budget, tuple)
    return 2 if has_sparse_table or has_budget_list or has_final_rewards(*problem.arm_types) else 1


def _arm_entries(problem: Problem) -> list[dict[str, Any]]:
    """An entry for each run of equal arms. Sparse dynamics that recur are written only once."""
    entries: list[dict[str, Any]] = []
    entry_with_dynamics: dict[object, int] = {}
    n_stored = 0
    for arm, copies in itertools.groupby(problem.arms):
        limits.check_sizes(arm.n_states, arm.n_actions, arm.n_signals)
        fields = constructor_arguments(arm) | {"count": sum(1 for _ in copies)}
        dynamics = tuple(fields[key] for key in _DYNAMICS_KEYS)
        if is_written_sparse(arm.moves) and dynamics in entry_with_dynamics:
            for key in _DYNAMICS_KEYS:
                del fields[key]
            fields["dynamics_of"] = entry_with_dynamics[dynamics]
        else:
            entry_with_dynamics[dynamics] = len(entries)
            n_stored += arm.moves.size + arm.emissions.size
            limits.check_stored(n_stored)
        entries.append(_json_object(_ArmEntry, fields))
    return entries


def _json_object(schema: type[Record], fields: dict[str, Any]) -> dict[str, Any]:
    """The fields that are not None, as JSON values in the order of the schema."""
    return {
        key: _json_value(fields[key]) for key in schema.model_fields if fields.get(key) is not None
    }


def _json_value(value: object) -> object:
    if isinstance(value, StochasticTable):
        return to_json(value)
    if isinstance(value, FitRecord):
        return _json_object(_FitEntry, value._asdict())
    return value.tolist() if isinstance(value, np.ndarray) else value


def _saved_document(file: BufferedReader) -> dict[str, Any] | None:
    """The file's JSON object, if the file is laid out exactly as we write it."""
    content = file.read(limits.FILE_BYTES * 2).replace(b"\r\n", b"\n")
    if not content.startswith(f'{{\n "format": "{FORMAT}",\n'.encode()):
        return None
    document: dict[str, Any] = json.loads(content)
    rewritten = (format_document(document) + "\n").encode("utf-8", "backslashreplace")
    return document if rewritten == content else None


def _is_saved_fit(file: BufferedReader) -> bool:
    document = _saved_document(file)
    if document is None:
        return False
    if document.get("version") in (1, 2):
        return bool(FITTED_NAME_ENDING.search(str(document.get("name", ""))))
    return "fit" in document


_SAVED_PROBLEM = OutputKind(
    "output of Problem.save", lambda file: _saved_document(file) is not None
)
FITTED_PROBLEM = OutputKind("fitted problem", _is_saved_fit)
