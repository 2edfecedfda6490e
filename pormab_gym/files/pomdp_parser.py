"""The syntax of Cassandra's `.pomdp` format: from a file's text to its headers and entries.

After a preamble of headers, a file has entries that assign to three arrays::

    T: action : state : next state                  probability
    O: action : next state : observation            probability
    R: action : state : next state : observation    reward

An index is a number, a name or the wildcard `*`. An entry may leave out its last one or two
indices, and then gives a row or a matrix. A later entry overwrites an earlier one. The entries are
only collected here, and `pomdp_reader.py` evaluates them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError, check_choice
from .._util.remarks import remarks_at
from ..model.rounding import ROW_TOLERANCE, describe_bad_sum, rescale_rows
from . import limits
from .pomdp_tokens import (
    ENTRY_SECTIONS,
    INDEX,
    NUMBER,
    REQUIRED_HEADERS,
    SECTIONS,
    START_MODES,
    Tokens,
)
from .text import errors_at

# This index is the wildcard, which sets one value along a whole axis.
WILDCARD = slice(None)
# This index also covers a whole axis, but with a value for each position.
_EACH = slice(0, None)


class Entry(NamedTuple):
    """The assignment `array[indices] = values` to one of T, O and R."""

    indices: tuple[int | slice, ...]
    values: Floats


@dataclass
class Axis:
    """The states, the actions or the observations of a file."""

    meaning: str
    size: int
    index_by_name: dict[str, int]  # This is empty if the file gives only a count.

    @property
    def names(self) -> list[str] | None:
        return list(self.index_by_name) or None

    def index(self, token: str) -> int:
        """The index that a name or a number stands for."""
        if token in self.index_by_name:
            return self.index_by_name[token]
        if INDEX.fullmatch(token) and int(token) < self.size:
            return int(token)
        if self.index_by_name and not NUMBER.fullmatch(token):
            check_choice(self.meaning, token, self.index_by_name)
        raise PormabError(f"{self.meaning} {token[:40]!r} is not from 0 to {self.size - 1}")

    def label(self, index: int) -> str:
        names = self.names
        return f"{self.meaning} {names[index] if names else index}"


class WriteCounter:
    """Counts the numbers that a file sets, so that wildcards cannot make reading take hours."""

    def __init__(self) -> None:
        self._total = 0

    def add(self, count: int) -> None:
        self._total += count
        limits.check_limit("entries set by wildcards", self._total, limits.WILDCARD_WRITES)


class ParsedFile:
    """The headers and entries of a `.pomdp` file, which the constructor parses.

    A fault that leaves the rest of the file readable is appended to `faults`, so that one run shows
    them all. Any other fault is raised.

    Attributes:
        discount: The discount factor.
        reward_sign: 1 if the values are rewards, and -1 if they are costs.
        states, actions, observations: The three axes.
        is_mdp: Whether the file has no observations. It is then given one for each state.
        start: The start belief `[state]`.
        entries: The entries of `"T"`, `"O"` and `"R"`, each in the file's order.
        row_lines: For `"T"` and `"O"`, the line `[action, state]` that last set each row, or 0.
        writes: The count of the numbers that have been set.
    """

    def __init__(self, text: str, faults: list[str]) -> None:
        self._tokens = Tokens(text)
        self._faults = faults
        self.discount = 1.0
        self.reward_sign = 1.0
        self.writes = WriteCounter()
        self._read_preamble()
        n_rows = self.actions.size, self.states.size
        self.row_lines = {section: np.zeros(n_rows, np.int64) for section in "TO"}
        self.entries: dict[str, list[Entry]] = {section: [] for section in ENTRY_SECTIONS}
        if self.is_mdp:
            self.entries["O"].append(Entry((WILDCARD,), _identity(self.states.size)))
        while self._tokens.peek():
            self._read_entry()

    def axes(self, section: str) -> tuple[Axis, ...]:
        """The axes that an entry of T, O or R may index."""
        if section == "O":
            return self.actions, self.states, self.observations
        if section == "R" and not self.is_mdp:
            return self.actions, self.states, self.states, self.observations
        return self.actions, self.states, self.states

    def _take_section(self) -> tuple[str, str]:
        """Take a section's keyword and colon. Returns the keyword, and the mode of `start`."""
        tokens = self._tokens
        section = tokens.take()
        if section.startswith("/"):
            raise tokens.fault("in this format a comment starts with #")
        if NUMBER.fullmatch(section):
            raise tokens.fault(f"{section[:40]} is one number too many for the entry before it")
        with errors_at(f"line {tokens.line}"):
            check_choice("keyword", section, SECTIONS)
        mode = tokens.take() if section == "start" and tokens.peek() in START_MODES else ""
        if not tokens.take_if(":"):
            raise tokens.unexpected(tokens.take(), f"':' after {section}")
        return section, mode

    def _read_preamble(self) -> None:
        tokens = self._tokens
        line_of: dict[str, int] = {}
        axes: dict[str, Axis] = {}
        start_mode = ""
        start_words = ["uniform"]
        while tokens.peek() not in (*ENTRY_SECTIONS, ""):
            section, mode = self._take_section()
            if section in line_of:
                raise tokens.fault(
                    f"'{section}' is already given on line {line_of[section]}; remove one"
                )
            line_of[section] = tokens.line
            if section == "discount":
                self._read_discount()
            elif section == "values":
                self._read_reward_sign()
            elif section == "start":
                # The states may not be known yet, so these words are interpreted at the end.
                start_mode = mode
                start_words = tokens.take_until_section(limits.STATES)
            else:
                axes[section] = self._read_axis(section)

        if missing := [f"'{header}:'" for header in REQUIRED_HEADERS if header not in line_of]:
            fault = tokens.fault(f"the headers end without {', '.join(missing)}; add that")
            if "states" not in axes or "actions" not in axes:
                raise fault
            self._faults.append(str(fault))
        self.states = axes["states"]
        self.actions = axes["actions"]
        self.is_mdp = "observations" not in axes
        self.observations = axes.get("observations", Axis("observation", self.states.size, {}))
        limits.check_sizes(self.states.size, self.actions.size, self.observations.size)
        place = f"line {line_of.get('start')}"
        with errors_at(place), errors_at("start"), remarks_at(place):
            self.start = _start_belief(self.states, start_mode, start_words)

    def _read_discount(self) -> None:
        self.discount = self._tokens.take_number("the discount")
        if not 0 <= self.discount <= 1:
            self._faults.append(str(self._tokens.fault("the discount must be from 0 to 1")))

    def _read_reward_sign(self) -> None:
        word = ":" if self._tokens.at_section() else self._tokens.take()
        if word == "cost":
            self.reward_sign = -1.0
        elif word != "reward":
            self._faults.append(str(self._tokens.unexpected(word, "'reward' or 'cost'")))

    def _read_axis(self, section: str) -> Axis:
        """Read the count or the names of the states, the actions or the observations."""
        meaning = section.removesuffix("s")
        words = self._tokens.take_until_section(limits.SIGNALS)
        if len(words) == 1 and INDEX.fullmatch(words[0]) and int(words[0]) > 0:
            return Axis(meaning, int(words[0]), {})
        index_by_name: dict[str, int] = {}
        for word in words or [":"]:
            if NUMBER.fullmatch(word) or word in (":", "*"):
                raise self._tokens.unexpected(word, f"a count of {section} of at least 1, or names")
            if word in index_by_name:
                raise self._tokens.fault(f"two {section} are named {word!r}; rename one")
            index_by_name[word] = len(index_by_name)
        return Axis(meaning, len(index_by_name), index_by_name)

    def _read_entry(self) -> None:
        tokens = self._tokens
        section, _ = self._take_section()
        if section not in ENTRY_SECTIONS:
            raise tokens.fault(f"'{section}' comes after the first T, O or R entry; move it up")
        if section == "O" and self.is_mdp:
            raise tokens.fault("an O entry needs the header 'observations:'; add that")
        axes = self.axes(section)
        indices = self._read_indices(axes)
        shape = tuple(axis.size for axis in axes[len(indices) :])
        if len(shape) > 2:
            raise tokens.fault("a reward entry needs an action and a state: 'R: action : state'")
        is_mdp_reward = section == "R" and self.is_mdp
        # Some writers put a colon before a single number, or a wildcard for an MDP's observation.
        if not shape and tokens.take_if(":") and is_mdp_reward and tokens.take_if("*"):
            tokens.take_if(":")
        values, lines = self._read_values(section, shape)
        if is_mdp_reward:
            self.entries[section] += _with_observation_axis(Entry(indices, values))
        else:
            self.entries[section].append(Entry(indices, values))
        if section != "R":
            indexed_axes = zip(axes, indices, strict=False)
            n_copies = math.prod(axis.size for axis, index in indexed_axes if index == WILDCARD)
            self.writes.add(n_copies * math.prod(shape))
            self.row_lines[section][indices[:2]] = lines

    def _read_indices(self, axes: tuple[Axis, ...]) -> tuple[int | slice, ...]:
        """Read an entry's indices, of which there is at least one."""
        indices: list[int | slice] = []
        for axis in axes:
            if indices and not self._tokens.take_if(":"):
                break
            token = self._tokens.take()
            try:
                indices.append(WILDCARD if token == "*" else axis.index(token))
            except PormabError as error:
                raise self._tokens.fault(str(error)) from None
        return tuple(indices)

    def _read_values(self, section: str, shape: tuple[int, ...]) -> tuple[Floats, int | list[int]]:
        """Read a number, a row or a matrix. Returns it, and the line on which each row starts."""
        tokens = self._tokens
        are_probabilities = section != "R"
        is_matrix = len(shape) == 2
        if are_probabilities and shape:
            if tokens.take_if("uniform"):
                return np.array(1 / shape[-1]), tokens.line
            if section == "T" and tokens.take_if("reset"):
                return self.start, tokens.line
            if is_matrix and shape[0] == shape[1] and tokens.take_if("identity"):
                return _identity(shape[0]), tokens.line
        count = math.prod(shape)
        row_length = shape[-1] if shape else 1
        expected = f"{count:,} numbers for this {section} entry" if shape else "a number"
        values = []
        lines = []
        for position in range(count):
            value = tokens.take_number(expected)
            if are_probabilities and value < 0:
                raise tokens.fault(f"{value:g}: a probability cannot be negative")
            values.append(value)
            if position % row_length == 0:
                lines.append(tokens.line)
        return np.reshape(values, shape), lines if is_matrix else lines[0]


def _identity(size: int) -> Floats:
    """The identity matrix, as a view that takes the memory of only two rows."""
    (row,) = np.eye(1, 2 * size - 1, size - 1)
    return np.lib.stride_tricks.sliding_window_view(row, size)[::-1]


def _with_observation_axis(entry: Entry) -> list[Entry]:
    """Rewrite an MDP's reward entry as a POMDP's, which holds for every observation."""
    if len(entry.indices) == 3:
        return [Entry((*entry.indices, WILDCARD), entry.values)]
    if len(entry.indices) == 2:
        return [Entry((*entry.indices, _EACH, WILDCARD), entry.values[:, None])]
    return [
        Entry((*entry.indices, state, _EACH, WILDCARD), row[:, None])
        for state, row in enumerate(entry.values)
    ]


def _start_belief(states: Axis, mode: str, words: list[str]) -> Floats:
    """Interpret `start`, which is `uniform`, a distribution, or a list of states.

    The belief is uniform over the listed states, or over all others if the mode is `exclude`.
    """
    if not mode and words == ["uniform"]:
        return np.full(states.size, 1 / states.size)
    is_one_state = len(words) == 1 and INDEX.fullmatch(words[0]) and int(words[0]) < states.size
    if not mode and not is_one_state and all(NUMBER.fullmatch(word) for word in words):
        return _checked_distribution(np.array(words, dtype=np.float64), states.size)
    is_listed = np.isin(np.arange(states.size), [states.index(word) for word in words])
    support = ~is_listed if mode == "exclude" else is_listed
    if not support.any():
        raise PormabError("leaves no state to start in; keep at least one")
    return support.astype(np.float64) / float(support.sum())


def _checked_distribution(belief: Floats, n_states: int) -> Floats:
    if len(belief) != n_states:
        raise PormabError(f"has {len(belief)} numbers; give {n_states}, one a state")
    # A number that is only a little over 1 is left to the check of the sum.
    if not 0 <= belief.min() <= belief.max() <= 2:
        raise PormabError("probabilities must be from 0 to 1")
    if abs(belief.sum() - 1) <= ROW_TOLERANCE:
        return belief / float(belief.sum())
    if rescale_rows(belief[None], lambda _: "start"):
        raise PormabError(describe_bad_sum(belief.sum()))
    return belief
