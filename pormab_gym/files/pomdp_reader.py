"""Reading Cassandra's `.pomdp` format."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError, check_choice
from .._util.remarks import remarks_at
from ..model.arm import Arm
from ..model.problem import Problem
from ..model.rounding import ROW_TOLERANCE, bad_sum, rescale
from ..model.stochastic_table import Entries, stochastic_table_of
from . import limits
from .pomdp_tokens import HEADERS, INDEX, NUMBER, SECTIONS, Tokens
from .text import PathLike, at, read_text

_ALL, _EACH = slice(None), slice(0, None)  # with one value for all, and with one for each
_MOST_FAULTS = 10
_AT_ONCE = 4_000_000  # entries that are written out together, if one action has no more
_ENTRY_COST = 200  # replaying an entry takes as long as setting this many numbers

Where = tuple[int | slice, ...]


def read_pomdp(path: PathLike, horizon: int = 100) -> Problem:
    """A problem of one arm, with the file's discount and a budget that never binds.

    The format has no horizon and no action costs: the arm gets the default costs 0, 1, 2, ...
    Rewards that depend on the next state or the signal are reduced to their expectation. A file
    without `observations:` is an MDP, and gives an observed arm.
    """
    with at(path):
        text = read_text(path)
    return parse_pomdp(text, path, horizon)


def parse_pomdp(text: str, path: PathLike, horizon: int = 100) -> Problem:
    with at(path), remarks_at(path):
        reader = _Reader(text)
        arm = reader.read()
    return Problem([arm], float(arm.costs.max()), reader.discount, horizon, name=Path(path).stem)


def _identity(size: int) -> Floats:
    """The identity matrix, as a view of one row of numbers."""
    row = np.eye(1, 2 * size - 1, size - 1)[0]
    return np.lib.stride_tricks.sliding_window_view(row, size)[::-1]


@dataclass
class _Axis:
    meaning: str
    size: int
    names: dict[str, int]

    def index(self, token: str) -> int:
        if token in self.names:
            return self.names[token]
        if INDEX.fullmatch(token) and int(token) < self.size:
            return int(token)
        if self.names and not NUMBER.fullmatch(token):
            check_choice(self.meaning, token, self.names)
        raise PormabError(f"{self.meaning} {token[:40]!r} is not from 0 to {self.size - 1}")

    def label(self, index: int) -> str:
        return f"{self.meaning} {list(self.names)[index] if self.names else index}"


class _Reader:
    """Faults that leave the rest readable are collected, so that one run shows them all."""

    def __init__(self, text: str) -> None:
        self.tokens = Tokens(text)
        self.faults: list[str] = []
        self.discount, self.sign = 1.0, 1.0
        self.axes: dict[str, _Axis] = {}
        self.writes, self.observed = 0, False

    def read(self) -> Arm:
        try:
            self._read_preamble()
            states, actions, signals = (self.axes[name] for name in HEADERS[2:])
            self.shapes = {
                "T": (actions, states, states),
                "O": (actions, states, signals),
                "R": (actions, states, states, signals),
            }
            self.lines = {key: np.zeros((actions.size, states.size), np.int64) for key in "TO"}
            self.entries: dict[str, list[tuple[Where, Floats]]] = {key: [] for key in "TOR"}
            if self.observed:
                self.shapes["R"] = self.shapes["T"]
                self.entries["O"].append(((_ALL,), _identity(states.size)))
            while self.tokens.peek():
                self._read_entry()
            tables, rewards = self._build()
        except PormabError as error:
            self.faults.append(str(error))
        if self.faults:
            raise PormabError("\n  ".join(self.faults[:_MOST_FAULTS]))
        return Arm(
            stochastic_table_of((actions.size, states.size, states.size), tables["T"]),
            stochastic_table_of((actions.size, states.size, signals.size), tables["O"]),
            self.sign * rewards,
            belief=self.start,
            signal_from="next",
            state_names=list(states.names) or None,
            action_names=list(actions.names) or None,
            signal_names=list(signals.names) or None,
        )

    def _take_section(self) -> tuple[str, str]:
        """The next section's keyword, and `include`, `exclude` or nothing."""
        tokens = self.tokens
        key = tokens.take()
        if key.startswith("/"):
            raise tokens.fault("in this format a comment starts with #")
        if NUMBER.fullmatch(key):
            raise tokens.fault(f"{key[:40]} is one number too many for the entry before it")
        with at(f"line {tokens.line}"):
            check_choice("keyword", key, SECTIONS)
        mode = tokens.take() if key == "start" and tokens.peek() in ("include", "exclude") else ""
        if not tokens.skip(":"):
            raise tokens.unexpected(tokens.take(), f"':' after {key}")
        return key, mode

    def _read_preamble(self) -> None:
        tokens = self.tokens
        lines: dict[str, int] = {}
        start = ("", ["uniform"])
        while tokens.peek() not in ("T", "O", "R", ""):
            key, mode = self._take_section()
            if key in lines:
                raise tokens.fault(f"'{key}' is already given on line {lines[key]}; remove one")
            lines[key] = tokens.line
            if key == "discount":
                self.discount = tokens.number("the discount")
                if not 0 <= self.discount <= 1:
                    self.faults.append(f"line {tokens.line}: the discount must be from 0 to 1")
            elif key == "values":
                word = "" if tokens.at_section() else tokens.take()
                self.sign = -1.0 if word == "cost" else 1.0
                if word not in ("reward", "cost"):
                    self.faults.append(str(tokens.unexpected(word or ":", "'reward' or 'cost'")))
            elif key == "start":
                start = mode, tokens.until_section(limits.STATES)
            else:
                self.axes[key] = self._read_axis(key)
        if "states" in lines and "observations" not in lines:
            self.axes["observations"] = _Axis("observation", self.axes["states"].size, {})
            self.observed = True
        missing = [f"'{key}:'" for key in HEADERS[:-1] if key not in lines]
        if missing:
            fault = f"line {tokens.line}: the headers end without {', '.join(missing)}; add that"
            if len(self.axes) < 3:
                raise PormabError(fault)
            self.faults.append(fault)
        limits.check_sizes(*(self.axes[key].size for key in HEADERS[2:]))
        with at(place := f"line {lines.get('start')}"), at("start"), remarks_at(place):
            self.start = self._start_belief(*start)

    def _read_axis(self, key: str) -> _Axis:
        words = self.tokens.until_section(limits.SIGNALS)
        if len(words) == 1 and INDEX.fullmatch(words[0]) and int(words[0]) > 0:
            return _Axis(key[:-1], int(words[0]), {})
        names: dict[str, int] = {}
        for word in words or [":"]:
            if NUMBER.fullmatch(word) or word in ":*":
                raise self.tokens.unexpected(word, f"a count of {key} of at least 1, or names")
            if word in names:
                raise self.tokens.fault(f"two {key} are named {word!r}; rename one")
            names[word] = len(names)
        return _Axis(key[:-1], len(names), names)

    def _start_belief(self, mode: str, words: list[str]) -> Floats:
        states = self.axes["states"]
        if not mode and words == ["uniform"]:
            return np.full(states.size, 1 / states.size)
        one_index = len(words) == 1 and INDEX.fullmatch(words[0]) and int(words[0]) < states.size
        if not mode and not one_index and all(NUMBER.fullmatch(word) for word in words):
            belief = np.array(words, dtype=np.float64)
            if len(belief) != states.size:
                raise PormabError(f"has {len(belief)} numbers; give {states.size}, one a state")
            if not 0 <= belief.min() <= belief.max() <= 2:
                raise PormabError("probabilities must be from 0 to 1")
            if abs(belief.sum() - 1) > ROW_TOLERANCE:
                if rescale(belief[None], lambda _: "start"):
                    raise PormabError(bad_sum(belief.sum()))
                return belief
        else:
            listed = np.isin(np.arange(states.size), [states.index(word) for word in words])
            belief = (listed != (mode == "exclude")).astype(np.float64)
            if not belief.any():
                raise PormabError("leaves no state to start in; keep at least one")
        return belief / float(belief.sum())

    def _read_entry(self) -> None:
        tokens = self.tokens
        key, _ = self._take_section()
        if key not in self.shapes:
            raise tokens.fault(f"'{key}' comes after the first T, O or R entry; move it up")
        if key == "O" and self.observed:
            raise tokens.fault("an O entry needs the header 'observations:'; add that")
        axes = self.shapes[key]
        where: list[int | slice] = []
        while not where or (len(where) < len(axes) and tokens.skip(":")):
            token = tokens.take()
            try:
                where.append(_ALL if token == "*" else axes[len(where)].index(token))
            except PormabError as error:
                raise tokens.fault(str(error)) from None
        shape = tuple(axis.size for axis in axes[len(where) :])
        if len(shape) > 2:
            raise tokens.fault("a reward entry needs an action and a state: 'R: action : state'")
        if not shape:
            self._skip_to_number(key)
        values, lines = self._read_values(key, shape)
        if key == "R" and self.observed and shape:
            rows = enumerate(values) if len(shape) == 2 else [(where[1], values)]
            self.entries[key] += [((where[0], at, _EACH, _ALL), row[:, None]) for at, row in rows]
        else:
            no_signal = [_ALL] * (key == "R" and self.observed)
            self.entries[key].append(((*where, *no_signal), values))
        if key != "R":
            spread = [axis.size for axis, part in zip(axes, where, strict=False) if part == _ALL]
            self._count_writes(math.prod(spread) * math.prod(shape))
            self.lines[key][tuple(where[:2])] = lines

    def _skip_to_number(self, key: str) -> None:
        """Some writers put a colon before an entry's number, or a wildcard for an MDP's signal."""
        tokens = self.tokens
        if tokens.skip(":") and key == "R" and self.observed and tokens.skip("*"):
            tokens.skip(":")

    def _read_values(self, key: str, shape: tuple[int, ...]) -> tuple[Floats, int | list[int]]:
        """An entry, row or matrix, and the line on which each of its rows starts."""
        tokens = self.tokens
        if key != "R" and shape:
            if tokens.skip("uniform"):
                return np.array(1 / shape[-1]), tokens.line
            if key == "T" and tokens.skip("reset"):
                return self.start, tokens.line
            if len(shape) == 2 and shape[0] == shape[1] and tokens.skip("identity"):
                return _identity(shape[0]), tokens.line
        count, lines, values = math.prod(shape), [], []
        wanted = f"{count:,} numbers for this {key} entry" if shape else "a number"
        for index in range(count):
            values.append(tokens.number(wanted))
            if key != "R" and values[-1] < 0:
                raise tokens.fault(f"{values[-1]:g}: a probability cannot be negative")
            if not shape or index % shape[-1] == 0:
                lines.append(tokens.line)
        return np.reshape(values, shape), lines if len(shape) == 2 else lines[0]

    def _count_writes(self, count: int) -> None:
        self.writes += count
        limits.check_limit("entries set by wildcards", self.writes, limits.WRITES)

    def _build(self) -> tuple[dict[str, Entries], Floats]:
        """The tables T and O, and the rewards. Only a few actions' tables are whole at a time."""
        actions, states, signals = (axis.size for axis in self.shapes["O"])
        step = max(_AT_ONCE // (states * (states + signals)), 1)
        if actions * states * (states + signals) <= limits.NUMBERS:
            step = actions  # so that no entry is replayed twice
        by_action = {key: self._grouped(key, 1) for key in "TO"}
        by_row, rewards, stored = self._grouped("R", 2), np.zeros((actions, states)), 0
        parts: dict[str, list[Entries]] = {"T": [], "O": []}
        faults: dict[str, list[str]] = {"T": [], "O": []}
        for first in range(0, actions, step):
            run = range(first, min(first + step, actions))
            whole = {key: self._replayed(key, run, by_action[key]) for key in "TO"}
            for key, table in whole.items():
                faults[key] += self._check_rows(key, first, table)
                stored += int(np.count_nonzero(table))
                limits.check_stored(stored)
                parts[key].append(Entries.of(table))
            if not (self.faults or faults["T"] or faults["O"]):
                for action, moves, shown in zip(run, whole["T"], whole["O"], strict=True):
                    rewards[action] = list(self._expected_rewards(action, moves, shown, by_row))
        self.faults += faults["T"] + faults["O"]
        return {key: Entries.joined(found) for key, found in parts.items()}, rewards

    def _grouped(self, key: str, axes: int) -> dict[tuple[int, ...], list[int]]:
        """The entries' positions, by what they say for the first axes. -1 is a wildcard."""
        groups: dict[tuple[int, ...], list[int]] = {}
        for order, (where, _) in enumerate(self.entries[key]):
            own = tuple(-1 if isinstance(part, slice) else part for part in where[:axes])
            groups.setdefault(own, []).append(order)
        return groups

    def _replayed(self, key: str, run: range, groups: dict[tuple[int, ...], list[int]]) -> Floats:
        table = np.zeros((len(run), *(axis.size for axis in self.shapes[key][1:])))
        if run.start:
            self._count_writes(_ENTRY_COST * len(groups.get((-1,), ())))
        for order in sorted(order for action in (-1, *run) for order in groups.get((action,), ())):
            (action, *rest), values = self.entries[key][order]
            table[action if isinstance(action, slice) else action - run.start, *rest] = values
        return table

    def _check_rows(self, key: str, first: int, table: Floats) -> list[str]:
        """Rescale the rows of the actions from `first` on, and return their faults."""
        (actions, states, _), rows = self.shapes[key], table.reshape(-1, table.shape[2])
        lines = self.lines[key][first:].ravel()

        def place(row: int) -> str:
            action, state = divmod(row, states.size)
            name = f"the {key} row of {actions.label(first + action)}, {states.label(state)}"
            return f"line {lines[row]}: {name}" if lines[row] else name

        return [
            f"{place(row)} {bad_sum(rows[row].sum()) if lines[row] else 'is never set; add it'}"
            for row in rescale(rows, place, _MOST_FAULTS)
        ]

    def _expected_rewards(
        self, action: int, moves: Floats, signals: Floats, groups: dict[tuple[int, ...], list[int]]
    ) -> Iterator[float]:
        """Replay the entries on one state at a time: the whole table may be huge."""
        for state, row in enumerate(moves):
            keys = [(a, s) for a in (action, -1) for s in (state, -1)]
            orders = sorted(order for key in keys for order in groups.get(key, ()))
            self._count_writes(_ENTRY_COST * len(orders))
            table = np.zeros((1, 1))  # [next state, signal], widened only where it varies
            for order in orders:
                where, values = self.entries["R"][order]
                varies = [len(where) <= axis or where[axis] != _ALL for axis in (2, 3)]
                for axis, size in enumerate(signals.shape):
                    if varies[axis] and table.shape[axis] < size:
                        table = np.repeat(table, size, axis)
                        self._count_writes(table.size)
                self._count_writes(table[where[2:]].size)
                table[where[2:]] = values
            if table.size == 1:
                yield table[0, 0]
            else:
                by_next = table[:, 0] if table.shape[1] == 1 else (table * signals).sum(1)
                yield (row * by_next).sum()
