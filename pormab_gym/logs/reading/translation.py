"""A log's actions and signals, translated from its text to a model's numbers."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Ints
from ..._util.errors import PormabError, warn
from ...model.arm import Arm
from .cells import Codes, Column, folded
from .labels import Labels, action_labels, signal_labels
from .log import Log

# What stands for an action or a signal where a cell names none. A blank cell takes the log's
# default, but one that says "NA" or holds a dash never does.
BLANK, DASH = -1, -2

_DASHES = re.compile(r"n/?a|#n/a|nan|null|<na>|[-\u2013\u2014]+|[.?]")
_TRUTH_VALUES = {"false": 0, "no": 0, "true": 1, "yes": 1}


class Rows(NamedTuple):
    """Some of a log's entries in a model's numbers. Each is `[entry]`."""

    actions: Codes  # with the default filled in
    signals: Codes  # or `BLANK` or `DASH`
    unnamed: np.ndarray  # whether the action is passive only because the row names none


def translated(log: Log, arms: list[Arm], group_of: Ints) -> Rows:
    """All entries, each in the terms of `arms[group_of[unit]]`."""
    count = len(log.entries.steps)
    rows = Rows(np.zeros(count, np.int32), np.zeros(count, np.int32), np.zeros(count, bool))
    # Arms that have the same names are translated together, as the first of them.
    first_with: dict[object, int] = {}
    wordings = ((a.action_names, a.n_actions, tuple(signal_labels(a).written)) for a in arms)
    wording_of = np.array([first_with.setdefault(key, at) for at, key in enumerate(wordings)])
    by_entry = np.repeat(wording_of[group_of].astype(np.int32), np.diff(log.entries.starts))
    for index in np.unique(wording_of[group_of]):
        entries = np.flatnonzero(by_entry == index)
        for whole, part in zip(rows, _translated(log, arms[index], entries), strict=True):
            whole[entries] = part
    return rows


def place_of(log: Log, entry: int) -> str:
    """An entry's row, unit and step, for a message."""
    entries = log.entries
    unit = log.units[np.searchsorted(entries.starts, entry, "right") - 1]
    step = log.calendar.label(entries.steps[entry])
    return f"row {entries.rows[entry]:,}: arm {unit!r}, step {step}"


def default_signal_of(log: Log, arm: Arm) -> int | None:
    if log.default_signal is None:
        return None
    labels = signal_labels(arm)
    if (signal := _number("default signal", log.default_signal, labels)) < 0:
        raise PormabError(f"the default signal is {log.default_signal!r}; give one of {labels}")
    return signal


def _translated(log: Log, arm: Arm, entries: Ints) -> Rows:
    action_names, signal_names = action_labels(arm), signal_labels(arm)
    default = max(_number("default action", log.default_action or "", action_names), 0)

    def by_label(column: Column, meaning: Callable[[str], int]) -> Codes:
        codes, table = column.codes[entries], np.zeros(len(column.labels), np.int32)
        for code in np.flatnonzero(np.bincount(codes)):
            try:
                table[code] = meaning(column.labels[code])
            except PormabError as error:
                entry = min(entries[codes == code], key=log.entries.rows.__getitem__)
                raise PormabError(f"{place_of(log, entry)}: {error}") from None
        return table[codes]

    cells = log.entries.signals
    if log.mixed:
        actions = by_label(cells, lambda cell: _both(cell, action_names, signal_names)[0])
        signals = by_label(cells, lambda cell: _both(cell, action_names, signal_names)[1])
        if log.default_action is None and arm.n_actions > 1 and not (actions > 0).any():
            warn(
                f"{log.source}: no cell names an action, so all count as "
                f"{action_names.written[0]!r}; if a filled cell means another, give "
                "--default-action (default_action= in Python)"
            )
    else:
        actions = by_label(log.entries.actions, lambda cell: _number("action", cell, action_names))
        signals = by_label(cells, lambda cell: _number("signal", cell, signal_names))
        if any(_truth_value(cell, signal_names) is not None for cell in cells.labels):
            warn(
                f"{log.source}: the signals false or no count as {signal_names.written[0]!r}, and "
                f"true or yes as {signal_names.written[1]!r}; if that is wrong, write the names"
            )
    filled = np.where(actions == BLANK, np.int32(default), np.maximum(actions, 0))
    return Rows(filled, signals, (actions < 0) & (filled == 0))


def _truth_value(cell: str, labels: Labels) -> int | None:
    """Of two actions or signals, false is the first, unless such words are their very names."""
    if len(labels.written) != 2 or _TRUTH_VALUES.keys() & map(folded, labels.written):
        return None
    return _TRUTH_VALUES.get(folded(cell))


def _number(what: str, cell: str, labels: Labels) -> int:
    if not cell:
        return BLANK
    for number in (labels.find(cell), _truth_value(cell, labels)):
        if number is not None:
            return number
    if _DASHES.fullmatch(folded(cell)):
        return DASH
    more = ", or leave it blank if none was seen" * (what == "signal")
    raise PormabError(f"the model has no {what} {cell[:40]!r}; write one of {labels}{more}")


def _both(cell: str, actions: Labels, signals: Labels) -> tuple[int, int]:
    """The action and signal of a cell that holds either or both. A bare number is a signal."""
    signal, action = signals.find(cell), None if cell[:1].isdigit() else actions.find(cell)
    if signal is not None and action is not None:
        raise PormabError(f"{cell!r} is both an action and a signal; write action: signal")
    if signal is not None:
        return BLANK, signal
    if action is not None:
        return action, BLANK
    for mark in re.finditer(r"[:/;,]", cell[:500]):
        if (action := actions.find(cell[: mark.start()].strip())) is not None:
            return action, _number("signal", cell[mark.end() :].strip(), signals)
    if cell and not _DASHES.fullmatch(folded(cell)):
        raise PormabError(
            f"the model has no signal or action {cell[:40]!r}; write one of {signals}, one of "
            f"{actions}, or action: signal"
        )
    return DASH, DASH
