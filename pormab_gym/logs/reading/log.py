"""A log, once it is read. It knows no model, so its actions and signals are still text."""

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._util.arrays import Ints
from ..._util.text import printable
from ...files import limits
from .cells import Codes, Column, cleaned
from .sheets import as_text
from .steps import Calendar, step_at

if TYPE_CHECKING:
    import pandas as pd


class Entries(NamedTuple):
    """A log's rows or filled cells, by unit and then by step.

    With `repeats="dearest"` a unit may have several in one step, in the order of their times.
    """

    starts: Ints  # [unit + 1], into the others
    steps: Ints
    actions: Column
    signals: Column
    rows: Codes  # in the source

    @property
    def units(self) -> Ints:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


def check_total_steps(entries: Entries, n_steps: int, starts_together: bool) -> None:
    counts = np.diff(entries.starts)
    lengths = n_steps - entries.steps[entries.starts[:-1][counts > 0]]
    total = len(counts) * n_steps if starts_together else int(lengths.sum())
    limits.check_log("steps of all units, with the missing ones,", total, limits.LOG_STEPS)


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """`units` has the IDs, in natural order, and `n_steps` counts the steps from first to last.

    `notes` has sentences that name what the reader left out, and how it read what was unclear.
    The other attributes are not public.
    """

    units: tuple[str, ...]
    n_steps: int
    entries: Entries
    groups: Column | None  # [unit]
    calendar: Calendar
    source: str  # for messages
    default_action: str | None
    mixed: bool  # whether a signal's cell may also hold the action
    readings: str | None  # whether a row's signal was seen "before" or "after" its action
    default_signal: str | None
    starts_together: bool  # in a wide log with a default signal, whose blank cells are steps too
    date_format: str | None
    path: str | None  # the file's absolute path when it was read
    notes: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """One row for each unit and step that the log names. Blank cells are missing values."""
        import pandas as pd

        def texts(column: Column) -> "pd.Categorical[str]":
            return pd.Categorical.from_codes(column.codes - 1, pd.Index(column.labels[1:]))

        entries, calendar, unit = self.entries, self.calendar, self.calendar.unit
        counts = np.round(calendar.origin + calendar.spacing * entries.steps, 9)
        columns = {
            "arm": texts(Column(entries.units.astype(np.int32) + 1, ["", *self.units])),
            "step": counts.astype(f"datetime64[{unit}]").astype("datetime64[s]")
            if unit
            else counts,
            "action": texts(entries.actions),
            "signal": texts(entries.signals),
        }
        if self.groups is not None:
            columns["group"] = texts(self.groups.of(entries.units))
        return pd.DataFrame(columns)

    def step_of(self, label: object) -> int:
        """The step, from 0, in which a user's `today` falls. It may lie outside the log."""
        is_typed = isinstance(label, str | numbers.Real)  # a date object has no format
        return step_at(
            cleaned(as_text(label)), self.calendar, self.date_format if is_typed else None
        )

    @property
    def step_length(self) -> str | None:
        """In words, if the steps are dates."""
        return self.calendar.length if self.calendar.unit and self.n_steps > 1 else None

    def __str__(self) -> str:
        calendar, units = self.calendar, len(self.units)
        each = f" of {self.step_length}" if self.step_length else ""
        return (
            f"{units:,} unit{'s' * (units != 1)}, {self.n_steps:,} step{'s' * (self.n_steps != 1)}"
            f"{each} from {calendar.label(0)} to {calendar.label(self.n_steps - 1)}"
        )

    def __repr__(self) -> str:
        return printable("\n".join([f"<Log: {self}>", *self.notes]), keep="\n")
