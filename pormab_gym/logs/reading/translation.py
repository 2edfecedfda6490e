"""A log's actions and signals, translated from its text to a model's numbers."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Ints
from ..._util.errors import PormabError, warn
from ...model.arm import Arm
from .cells import Codes, Column, folded
from .labels import Labels, action_labels, signal_labels
from .log import Log

# A blank cell gets this number, and later takes the log's default action or signal.
BLANK = -1
# A cell that says "NA" or holds a dash gets this one. It never takes the default.
MISSING = -2

_MISSING_TEXT = re.compile(r"n/?a|#n/a|nan|null|<na>|[-\u2013\u2014]+|[.?]")
_TRUTH_VALUES = {"false": 0, "no": 0, "true": 1, "yes": 1}


class TranslatedRows(NamedTuple):
    """Some of a log's entries in a model's numbers."""

    actions: Codes  # [entry], with the default action filled in
    signals: Codes  # [entry], which may be `BLANK` or `MISSING`
    no_action: NDArray[np.bool_]  # [entry]: whether it is passive only because it names no action

    def select(self, entries: Ints) -> "TranslatedRows":
        return TranslatedRows(self.actions[entries], self.signals[entries], self.no_action[entries])


class _MixedCell(NamedTuple):
    action: int
    signal: int


def translate_log(log: Log, arms: list[Arm], group_of_unit: Ints) -> TranslatedRows:
    """Translate all entries, each by the labels of `arms[group_of_unit[unit]]`."""
    count = len(log.entries.steps)
    rows = TranslatedRows(
        np.zeros(count, np.int32), np.zeros(count, np.int32), np.zeros(count, bool)
    )
    # Arms that have the same labels are translated together, as the first of them.
    first_arm_with: dict[object, int] = {}
    representatives = []
    for index, arm in enumerate(arms):
        labels = arm.action_names, arm.n_actions, tuple(signal_labels(arm).written)
        representatives.append(first_arm_with.setdefault(labels, index))
    arm_of_unit = np.array(representatives, np.int32)[group_of_unit]
    arm_of_entry = np.repeat(arm_of_unit, np.diff(log.entries.starts))
    for representative in np.unique(arm_of_unit):
        entries = np.flatnonzero(arm_of_entry == representative)
        part = _translate_entries(log, arms[representative], entries)
        rows.actions[entries] = part.actions
        rows.signals[entries] = part.signals
        rows.no_action[entries] = part.no_action
    return rows


def describe_entry(log: Log, entry: int) -> str:
    """Name an entry's row, unit and step, for a message."""
    entries = log.entries
    unit = log.units[np.searchsorted(entries.starts, entry, "right") - 1]
    step = log.calendar.label(entries.steps[entry])
    return f"row {entries.rows[entry]:,}: arm {unit!r}, step {step}"


def default_signal_of(log: Log, arm: Arm) -> int | None:
    if log.default_signal is None:
        return None
    labels = signal_labels(arm)
    if (signal := _read_cell("default signal", log.default_signal, labels)) < 0:
        raise PormabError(f"the default signal is {log.default_signal!r}; give one of {labels}")
    return signal


def _translate_entries(log: Log, arm: Arm, entries: Ints) -> TranslatedRows:
    action_names, signal_names = action_labels(arm), signal_labels(arm)
    default = max(_read_cell("default action", log.default_action or "", action_names), 0)

    def by_label(column: Column, meaning: Callable[[str], int]) -> Codes:
        """Translate each label once. An error names the first row that has the label."""
        codes = column.codes[entries]
        table = np.zeros(len(column.labels), np.int32)
        for code in np.flatnonzero(np.bincount(codes)):
            try:
                table[code] = meaning(column.labels[code])
            except PormabError as error:
                entry = min(entries[codes == code], key=log.entries.rows.__getitem__)
                raise PormabError(f"{describe_entry(log, entry)}: {error}") from None
        return table[codes]

    cells = log.entries.signals
    if log.has_mixed_cells:
        actions = by_label(
            cells, lambda cell: _read_mixed_cell(cell, action_names, signal_names).action
        )
        signals = by_label(
            cells, lambda cell: _read_mixed_cell(cell, action_names, signal_names).signal
        )
        if log.default_action is None and arm.n_actions > 1 and not (actions > 0).any():
            warn(
                f"{log.source}: no cell names an action, so all count as "
                f"{action_names.written[0]!r}; if a filled cell means another, give "
                "--default-action (default_action= in Python)"
            )
    else:
        actions = by_label(
            log.entries.actions, lambda cell: _read_cell("action", cell, action_names)
        )
        signals = by_label(cells, lambda cell: _read_cell("signal", cell, signal_names))
        if any(_truth_value(cell, signal_names) is not None for cell in cells.labels):
            warn(
                f"{log.source}: the signals false or no count as {signal_names.written[0]!r}, and "
                f"true or yes as {signal_names.written[1]!r}; if that is wrong, write the names"
            )
    filled = np.where(actions == BLANK, np.int32(default), np.maximum(actions, 0))
    return TranslatedRows(filled, signals, no_action=(actions < 0) & (filled == 0))


def _truth_value(cell: str, labels: Labels) -> int | None:
    """Read false or no as the first of two labels, and true or yes as the second.

    That does not apply if any of those words is itself one of the labels.
    """
    if len(labels.written) != 2 or _TRUTH_VALUES.keys() & map(folded, labels.written):
        return None
    return _TRUTH_VALUES.get(folded(cell))


def _read_cell(what: str, cell: str, labels: Labels) -> int:
    """Return the index that a cell names, `BLANK` or `MISSING`. Errors call it a `what`."""
    if not cell:
        return BLANK
    for number in (labels.find(cell), _truth_value(cell, labels)):
        if number is not None:
            return number
    if _MISSING_TEXT.fullmatch(folded(cell)):
        return MISSING
    more = ", or leave it blank if none was seen" if what == "signal" else ""
    raise PormabError(f"the model has no {what} {cell[:40]!r}; write one of {labels}{more}")


def _read_mixed_cell(cell: str, actions: Labels, signals: Labels) -> _MixedCell:
    """Read a cell that holds an action, a signal, or `action: signal`. A number is a signal."""
    signal = signals.find(cell)
    action = None if cell[:1].isdigit() else actions.find(cell)
    if signal is not None and action is not None:
        raise PormabError(f"{cell!r} is both an action and a signal; write action: signal")
    if signal is not None:
        return _MixedCell(BLANK, signal)
    if action is not None:
        return _MixedCell(action, BLANK)
    for mark in re.finditer(r"[:/;,]", cell[:500]):
        if (action := actions.find(cell[: mark.start()].strip())) is not None:
            return _MixedCell(action, _read_cell("signal", cell[mark.end() :].strip(), signals))
    if cell and not _MISSING_TEXT.fullmatch(folded(cell)):
        raise PormabError(
            f"the model has no signal or action {cell[:40]!r}; write one of {signals}, one of "
            f"{actions}, or action: signal"
        )
    return _MixedCell(MISSING, MISSING)
