"""Today's plan, as a table for the people who carry it out."""

from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Floats, Ints
from ..._util.text import printable
from ...files.output import check_not_input
from ...files.text import PathLike
from ...model.arm import Arm
from ...model.kinds import SEPARATOR
from ..fitting.report import state_labels
from ..reading.labels import action_labels
from ..reading.writer import PLAN, check_table, write_table

if TYPE_CHECKING:
    import pandas as pd

_GOOD = 0.05  # A gain that may be off by a larger share of itself is marked as rough.
_MOST_DIGITS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `plan` returns.

    Attributes:
        units: the IDs, in the order of the arrays.
        actions: `[unit]`, as numbers.
        beliefs: `[unit, state]` before today's action, over the problem's states.
        gains: `[unit]`, what its action adds to its value, over doing nothing today.
        rough: `[unit]`, whether its gain is not proven to within 5%.
        costs: `[unit]`. They add up to at most `budget`.
        step: today's number or date.
    """

    units: tuple[str, ...]
    actions: Ints
    beliefs: Floats
    gains: Floats
    costs: Floats
    budget: float
    step: str
    _source: str | None  # the log's file, if it has one
    _groups: list[tuple[Arm, str | None]]
    _group_of: Ints
    _worth: Floats  # [unit]: the most that a unit of cost would gain
    _errors: Floats  # [unit]: the most by which its gain can be off

    @property
    def rough(self) -> NDArray[np.bool_]:
        errors = self._errors + np.abs(self._rounded_gains().astype(float) - self.gains)
        return np.asarray(errors > _GOOD * np.maximum(np.abs(self.gains) - self._errors, 0))

    def _rounded_gains(self) -> NDArray[Any]:
        """As decimals, to the last digit whose unit is at least the error.

        A gain keeps one digit at least, and two if its error is within 5%.
        """
        fewest = np.where(self._errors <= _GOOD * np.abs(self.gains), 2, 1)
        first_place = np.floor(np.log10(np.abs(self.gains) + (self.gains == 0)))
        error_place = np.ceil(np.log10(np.maximum(self._errors, 1e-300)))
        digits = np.clip(first_place - error_place + 1, fewest, _MOST_DIGITS).astype(int).tolist()
        pairs = zip(self.gains.tolist(), digits, strict=True)
        return np.array([Decimal(f"{gain:.{count - 1}e}" if gain else 0) for gain, count in pairs])

    def _columns(self) -> dict[str, NDArray[Any]]:
        count = len(self.units)
        actions, groups = np.empty(count, object), np.empty(count, object)
        chances: dict[str, Floats] = {}
        for index, (arm, name) in enumerate(self._groups):
            own = np.flatnonzero(self._group_of == index)
            actions[own] = np.array(action_labels(arm).written, object)[self.actions[own]]
            groups[own] = name
            for label, states in _summaries(arm).items():
                if f"p({label})" not in chances:
                    chances[f"p({label})"] = np.full(count, np.nan)
                chances[f"p({label})"][own] = self.beliefs[own[:, None], states].sum(axis=1)
        chances = dict(sorted(chances.items(), key=lambda pair: pair[0].startswith("p(kind ")))
        columns = {"arm": np.array(self.units, object), "action": actions}
        columns |= {"cost": self.costs, "gain": self.gains, **chances}
        if len(self._groups) > 1 and any(groups):
            columns["group"] = groups
        if (rough := self.rough).any():
            columns["rough"] = rough
        return columns

    def to_frame(self) -> "pd.DataFrame":
        """A row for each unit: `arm`, `action`, `cost`, `gain`, and the chances of its states.

        If some gains are rough, a last column `rough` says which.
        """
        import pandas as pd

        return pd.DataFrame(self._columns())

    def save(self, path: PathLike) -> None:
        """Write that table as .csv or .xlsx: first those served, then those next in line."""
        check_table(path, len(self.units))
        check_not_input(path, [self._source])
        header, columns = sorted_table(self)
        columns[3] = list(map(float, columns[3]))
        texts = {cell for own in columns for cell in own if isinstance(cell, str)}
        write_table(path, header, zip(*columns, strict=True), texts, PLAN)

    def __repr__(self) -> str:
        pairs = Counter(zip(self._group_of.tolist(), self.actions.tolist(), strict=True))
        counts = Counter[str]()
        for (group, action), count in sorted(pairs.items(), key=lambda pair: pair[0][1]):
            counts[action_labels(self._groups[group][0]).written[action]] += count
        listed = ", ".join(f"{name[:30]} {count:,}" for name, count in counts.items())
        spent = f"It costs {self.costs.sum():,.10g} of {self.budget:,.10g}."
        return printable(f"Plan for step {self.step}: {listed}. {spent}")


def sorted_table(plan: Plan) -> tuple[list[str], list[list[Any]]]:
    """The header and the columns, with numbers rounded for reading. Gains are decimals."""
    served, columns = plan.actions > 0, plan._columns()
    order = np.lexsort((-np.where(served, plan.gains, plan._worth), ~served))
    columns["gain"], cells = plan._rounded_gains(), []
    if "rough" in columns:
        columns["rough"] = np.where(columns["rough"], "yes", "no")
    for name, own in columns.items():
        if name.startswith("p("):
            own = np.where(np.isnan(own), None, own.round(4))  # type: ignore[call-overload]
        cells.append(own[order].tolist())
    cells[2] = [int(cost) if cost.is_integer() and cost < 1e15 else cost for cost in cells[2]]
    return list(columns), cells


def _summaries(arm: Arm) -> dict[str, list[int]]:
    """The states that each column adds up: those of one name in any kind, then each kind's."""
    names = state_labels(arm)
    if len(set(names)) < len(names):
        names = [f"{name} #{state}" for state, name in enumerate(names)]
    kinds, _, inner = zip(*(name.partition(SEPARATOR) for name in names), strict=True)
    moves, kind_of = arm.moves.entries, np.unique(kinds, return_inverse=True)[1]
    apart = (kind_of[moves.rows % arm.n_states] == kind_of[moves.columns]).all()
    found: dict[str, list[int]] = {}
    hidden = all(inner) and apart and kind_of.max() > 0 and not set(kinds) & set(inner)
    for labels in (inner, kinds) if hidden else (names,):
        for state, label in enumerate(labels):
            found.setdefault(label, []).append(state)
    return found
