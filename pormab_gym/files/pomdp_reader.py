"""Reading Cassandra's `.pomdp` format: from the entries that `pomdp_parser.py` finds to an `Arm`.

A few lines with wildcards can define arrays that would not fit in memory. So the entries are
replayed on only a few actions of T and O at a time, of which the non-zeros are kept, and on one
state of R at a time, which is reduced to its expectation::

    rewards[a, s] = sum over t and o of T[a, s, t] * O[a, t, o] * R[a, s, t, o]
"""

import itertools
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError
from .._util.remarks import remarks_at
from ..model.arm import Arm
from ..model.problem import Problem
from ..model.rounding import describe_bad_sum, rescale_rows
from ..model.stochastic_table import SparseRows, stochastic_table_of
from . import limits
from .pomdp_parser import WILDCARD, Entry, ParsedFile
from .text import PathLike, errors_at, read_text

# An error message lists at most this many of a file's faults.
_MAX_FAULTS = 10
# In a large file, about this many entries of T and O are dense at a time, or else one action's.
_DENSE_ENTRIES_AT_ONCE = 4_000_000
# Replaying an entry takes as long as setting this many numbers, and counts as such.
_WRITES_PER_REPLAY = 200


def read_pomdp(path: PathLike, horizon: int = 100) -> Problem:
    """Read a file in Cassandra's `.pomdp` format as a problem of one arm.

    The format has no action costs, so the arm gets the default costs 0, 1, 2, ... Rewards that
    depend on the next state or the signal are reduced to their expectation, and `values: cost` is
    negated. A file without `observations:` is an MDP, and gives an observed arm.

    Args:
        path: The file to read.
        horizon: The problem's horizon, which the format does not give.

    Returns:
        A problem with the file's discount and a budget that never binds. It is named after the
        file, and its arm has `signal_from="next"`.

    Raises:
        PormabError: If the file cannot be read, is invalid, or exceeds the limits on files. The
            message names the lines that are wrong.
    """
    with errors_at(path):
        text = read_text(path)
    return parse_pomdp(text, path, horizon)


def parse_pomdp(text: str, path: PathLike, horizon: int = 100) -> Problem:
    """`read_pomdp` for a file whose text has already been read."""
    faults: list[str] = []
    with errors_at(path), remarks_at(path):
        try:
            file = ParsedFile(text, faults)
            transitions, signals, rewards = _evaluate(file, faults)
        except PormabError as error:
            faults.append(str(error))
        if faults:
            raise PormabError("\n  ".join(faults[:_MAX_FAULTS]))
        arm = Arm(
            transitions=stochastic_table_of(_shape(file, "T"), transitions),
            signals=stochastic_table_of(_shape(file, "O"), signals),
            rewards=file.reward_sign * rewards,
            belief=file.start,
            signal_from="next",
            state_names=file.states.names,
            action_names=file.actions.names,
            signal_names=file.observations.names,
        )
    return Problem([arm], float(arm.costs.max()), file.discount, horizon, name=Path(path).stem)


def _shape(file: ParsedFile, section: str) -> tuple[int, ...]:
    return tuple(axis.size for axis in file.axes(section))


class _EntryIndex:
    """Finds the entries that apply to an action, or to an action and a state, in the file's order.

    A key holds an entry's first indices, with None for a wildcard.
    """

    def __init__(self, entries: list[Entry], key_length: int) -> None:
        self._entries = entries
        self._positions: dict[tuple[int | None, ...], list[int]] = {}
        for position, entry in enumerate(entries):
            key = tuple(None if isinstance(i, slice) else i for i in entry.indices[:key_length])
            self._positions.setdefault(key, []).append(position)

    def count(self, key: tuple[int | None, ...]) -> int:
        return len(self._positions.get(key, ()))

    def find(self, keys: Iterable[tuple[int | None, ...]]) -> list[Entry]:
        positions = sorted(position for key in keys for position in self._positions.get(key, ()))
        return [self._entries[position] for position in positions]


def _evaluate(file: ParsedFile, faults: list[str]) -> tuple[SparseRows, SparseRows, Floats]:
    """The non-zeros of T and of O, and the expected rewards `[action, state]`.

    The rows that are not distributions are appended to `faults`.
    """
    n_actions, n_states, n_signals = _shape(file, "O")
    entries_per_action = n_states * (n_states + n_signals)
    if n_actions * entries_per_action <= limits.STORED_ENTRIES:
        actions_at_once = n_actions  # Then no entry is replayed twice.
    else:
        actions_at_once = max(_DENSE_ENTRIES_AT_ONCE // entries_per_action, 1)
    by_action = {section: _EntryIndex(file.entries[section], 1) for section in "TO"}
    rewards_by_row = _EntryIndex(file.entries["R"], 2)

    nonzeros: dict[str, list[SparseRows]] = {"T": [], "O": []}
    row_faults: dict[str, list[str]] = {"T": [], "O": []}
    rewards = np.zeros((n_actions, n_states))
    n_stored = 0
    for first in range(0, n_actions, actions_at_once):
        actions = range(first, min(first + actions_at_once, n_actions))
        dense = {section: _replay(file, section, by_action[section], actions) for section in "TO"}
        for section, table in dense.items():
            row_faults[section] += _check_rows(file, section, first, table)
            n_stored += int(np.count_nonzero(table))
            limits.check_stored(n_stored)
            nonzeros[section].append(SparseRows.of(table))
        if faults or row_faults["T"] or row_faults["O"]:
            continue
        for action, transitions, signals in zip(actions, dense["T"], dense["O"], strict=True):
            for state, row in enumerate(transitions):
                entries = rewards_by_row.find(itertools.product((action, None), (state, None)))
                rewards[action, state] = _expected_reward(file, entries, row, signals)
    faults += row_faults["T"] + row_faults["O"]
    return SparseRows.joined(nonzeros["T"]), SparseRows.joined(nonzeros["O"]), rewards


def _replay(file: ParsedFile, section: str, index: _EntryIndex, actions: range) -> Floats:
    """The dense table T or O for a range of actions."""
    _, n_states, n_columns = _shape(file, section)
    table = np.zeros((len(actions), n_states, n_columns))
    if actions.start > 0:  # The entries for all actions are now replayed once more.
        file.writes.add(_WRITES_PER_REPLAY * index.count((None,)))
    for entry in index.find((action,) for action in (None, *actions)):
        action, *other_indices = entry.indices
        if not isinstance(action, slice):
            action -= actions.start
        table[action, *other_indices] = entry.values
    return table


def _check_rows(file: ParsedFile, section: str, first_action: int, table: Floats) -> list[str]:
    """Rescale the rows of T or O for the actions from `first_action` on, and list their faults."""
    rows = table.reshape(-1, table.shape[-1])
    lines = file.row_lines[section][first_action:].ravel()

    def place_of(row: int) -> str:
        action, state = divmod(row, file.states.size)
        action_label = file.actions.label(first_action + action)
        name = f"the {section} row of {action_label}, {file.states.label(state)}"
        return f"line {lines[row]}: {name}" if lines[row] else name

    faults = []
    for row in rescale_rows(rows, place_of, _MAX_FAULTS):
        fault = describe_bad_sum(rows[row].sum()) if lines[row] else "is never set; add it"
        faults.append(f"{place_of(row)} {fault}")
    return faults


def _expected_reward(
    file: ParsedFile, entries: list[Entry], transitions: Floats, signals: Floats
) -> float:
    """The expected reward of one action in one state.

    Args:
        file: The file, whose count of writes is increased.
        entries: The reward entries that apply to this action and state.
        transitions: Their row `[next state]` of T.
        signals: The action's matrix `[next state, signal]` of O.
    """
    file.writes.add(_WRITES_PER_REPLAY * len(entries))
    # An axis of these rewards [next state, signal] has length 1 until some entry varies along it.
    rewards = np.zeros((1, 1))
    for entry in entries:
        indices = entry.indices[2:]
        for axis, size in enumerate(signals.shape):
            varies = axis >= len(indices) or indices[axis] != WILDCARD
            if varies and rewards.shape[axis] < size:
                rewards = np.repeat(rewards, size, axis)
                file.writes.add(rewards.size)
        file.writes.add(rewards[indices].size)
        rewards[indices] = entry.values
    if rewards.size == 1:
        return rewards.item()
    by_next_state = rewards[:, 0] if rewards.shape[1] == 1 else (rewards * signals).sum(axis=1)
    return float((transitions * by_next_state).sum())
