"""A log that has been read. It knows no model, so its actions and signals are still text."""

import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._util.arrays import Ints
from ..._util.text import printable
from ...files import limits
from ..wording import counted
from .cells import Codes, Column, cleaned
from .sheets import as_text
from .steps import Calendar, step_at

if TYPE_CHECKING:
    import pandas as pd


class Entries(NamedTuple):
    """A long log's rows, or a wide log's filled periods, sorted by unit and then by step.

    With `repeats="dearest"` a unit may have several in one step, in the order of their times.
    """

    starts: Ints  # [unit + 1]: unit `i` has the entries from `starts[i]` up to `starts[i + 1]`
    steps: Ints  # [entry], counted from 0
    actions: Column  # [entry]
    signals: Column  # [entry]
    rows: Codes  # [entry]: its row's number in the source, for messages

    @property
    def units(self) -> Ints:
        """`[entry]`: the position of its unit in `Log.units`."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


def check_total_steps(entries: Entries, n_steps: int, starts_together: bool) -> None:
    """Refuse a log whose histories would be too large once the missing steps are filled in."""
    counts = np.diff(entries.starts)
    lengths = n_steps - entries.steps[entries.starts[:-1][counts > 0]]
    total = len(counts) * n_steps if starts_together else int(lengths.sum())
    limits.check_log("steps of all units, with the missing ones,", total, limits.LOG_STEPS)


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Who got which action when, and what was seen, as `read_log` returns it.

    Only the attributes below and `to_frame` are public.

    Attributes:
        units: The IDs as text, in natural order, so that "2" comes before "10".
        n_steps: The number of steps from the log's first to its last.
        notes: Sentences that say what the reader left out, and how it read what was unclear.
    """

    units: tuple[str, ...]
    n_steps: int
    entries: Entries
    groups: Column | None  # [unit]
    calendar: Calendar
    source: str  # what messages call the log
    default_action: str | None
    has_mixed_cells: bool  # whether a signal's cell may also hold the action
    readings: str | None  # whether a row's signal was seen "before" or "after" its action
    default_signal: str | None
    starts_together: bool  # whether all units start at step 0, as in a wide log of events
    date_format: str | None
    path: str | None  # the file's absolute path when it was read
    notes: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """List the log as it was read.

        Returns:
            A row for each unit and step that the log names, with the columns `arm`, `step`,
            `action`, `signal` and perhaps `group`. A blank cell is a missing value.
        """
        import pandas as pd

        def texts(column: Column) -> "pd.Categorical[str]":
            return pd.Categorical.from_codes(column.codes - 1, pd.Index(column.labels[1:]))

        entries = self.entries
        calendar = self.calendar
        steps = np.round(calendar.origin + calendar.spacing * entries.steps, 9)
        if calendar.unit:
            steps = steps.astype(f"datetime64[{calendar.unit}]").astype("datetime64[s]")
        columns = {
            "arm": texts(Column(entries.units.astype(np.int32) + 1, ["", *self.units])),
            "step": steps,
            "action": texts(entries.actions),
            "signal": texts(entries.signals),
        }
        if self.groups is not None:
            columns["group"] = texts(self.groups.select(entries.units))
        return pd.DataFrame(columns)

    def step_of(self, label: object) -> int:
        """Return the step, from 0, in which a user's `today` falls. It may lie outside the log."""
        # The log's format applies to text and numbers, and not to a date object.
        date_format = self.date_format if isinstance(label, str | numbers.Real) else None
        return step_at(cleaned(as_text(label)), self.calendar, date_format)

    @property
    def step_length(self) -> str | None:
        """The length of a step in words, such as "a week", if the steps are dates."""
        return self.calendar.length if self.calendar.unit and self.n_steps > 1 else None

    def __str__(self) -> str:
        steps = counted(self.n_steps, "step")
        if self.step_length:
            steps += f" of {self.step_length}"
        first, last = self.calendar.label(0), self.calendar.label(self.n_steps - 1)
        return f"{counted(len(self.units), 'unit')}, {steps} from {first} to {last}"

    def __repr__(self) -> str:
        return printable("\n".join([f"<Log: {self}>", *self.notes]), keep="\n")
