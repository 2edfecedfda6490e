"""Today's plan, as a table for the people who carry it out."""

from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Floats, Ints
from ..._util.text import printable
from ...files.output import check_not_input
from ...files.text import PathLike
from ...model.arm import Arm
from ...model.kinds import SEPARATOR
from ..reading.labels import action_labels, state_labels
from ..reading.writer import PLAN, check_table, write_table

if TYPE_CHECKING:
    import pandas as pd

# A gain that may be off by a larger share of itself is marked as rough.
_MAX_RELATIVE_ERROR = 0.05
# Even an exact gain is shown with no more significant digits than this.
_MAX_DIGITS = 5


class PlanGroup(NamedTuple):
    arm: Arm
    name: str | None  # It is None if the log has no column of groups.


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Today's action for each unit of a log. Printing it gives a summary in one line.

    Attributes:
        units: The IDs, in the order of the arrays.
        actions: `[unit]`, each unit's action as a number.
        beliefs: `[unit, state]`, the beliefs before today's actions, over the problem's states.
        gains: `[unit]`, what each unit's action adds to its value, over doing nothing today.
        costs: `[unit]`, the cost of each unit's action. They add up to at most `budget`.
        budget: Today's budget.
        step: Today's number or date.
    """

    units: tuple[str, ...]
    actions: Ints
    beliefs: Floats
    gains: Floats
    costs: Floats
    budget: float
    step: str
    _log_path: str | None  # The plan is never saved over this file.
    _groups: list[PlanGroup]
    _group_of_unit: Ints  # [unit]
    _best_gain_per_cost: Floats  # [unit], over the affordable actions; it ranks those not served
    _errors: Floats  # [unit]: the most by which its gain can be off

    @property
    def rough(self) -> NDArray[np.bool_]:
        """`[unit]`, whether each gain, as it is printed, is not proven to within 5%."""
        rounding_errors = np.abs(self._rounded_gains().astype(float) - self.gains)
        smallest_gains = np.maximum(np.abs(self.gains) - self._errors, 0)
        return np.asarray(self._errors + rounding_errors > _MAX_RELATIVE_ERROR * smallest_gains)

    def to_frame(self) -> "pd.DataFrame":
        """List the plan as a table.

        Returns:
            A row for each unit, with `arm`, `action`, `cost`, `gain`, and a column `p(name)` with
            the probability of each state and kind. A column `group` follows if the units are in
            several groups, and a column `rough` if any gain is rough.
        """
        import pandas as pd

        return pd.DataFrame(self._columns())

    def save(self, path: PathLike) -> None:
        """Write the table of `to_frame`, with those served first and then those next in line.

        Args:
            path: The file to write, ending in `.csv` or `.xlsx`. It may not be the log itself.
        """
        check_table(path, len(self.units))
        check_not_input(path, [self._log_path])
        columns = display_columns(self)
        columns["gain"] = list(map(float, columns["gain"]))
        texts = {cell for column in columns.values() for cell in column if isinstance(cell, str)}
        write_table(path, list(columns), zip(*columns.values(), strict=True), texts, PLAN)

    def __repr__(self) -> str:
        pair_counts = Counter(zip(self._group_of_unit.tolist(), self.actions.tolist(), strict=True))
        counts = Counter[str]()
        for action in np.unique(self.actions).tolist():
            for (group, other_action), count in pair_counts.items():
                if other_action == action:
                    counts[action_labels(self._groups[group].arm).written[action]] += count
        actions = ", ".join(f"{name[:30]} {count:,}" for name, count in counts.items())
        spending = f"It costs {self.costs.sum():,.10g} of {self.budget:,.10g}."
        return printable(f"Plan for step {self.step}: {actions}. {spending}")

    def _rounded_gains(self) -> NDArray[Any]:
        """Return the gains as decimals, rounded to the last digit that is worth their error.

        Every gain keeps at least one digit, and two if its error is within 5%.
        """
        sizes = np.abs(self.gains)
        min_digits = np.where(self._errors <= _MAX_RELATIVE_ERROR * sizes, 2, 1)
        leading_power = np.floor(np.log10(np.where(sizes == 0, 1, sizes)))
        error_power = np.ceil(np.log10(np.maximum(self._errors, 1e-300)))
        digits = np.clip(leading_power - error_power + 1, min_digits, _MAX_DIGITS).astype(int)
        pairs = zip(self.gains.tolist(), digits.tolist(), strict=True)
        return np.array([Decimal(f"{gain:.{count - 1}e}" if gain else 0) for gain, count in pairs])

    def _columns(self) -> dict[str, NDArray[Any]]:
        n_units = len(self.units)
        action_names = np.empty(n_units, object)
        group_names = np.empty(n_units, object)
        probabilities: dict[str, Floats] = {}  # It is NaN where a unit's arm has no such state.
        for index, group in enumerate(self._groups):
            units = np.flatnonzero(self._group_of_unit == index)
            labels = np.array(action_labels(group.arm).written, object)
            action_names[units] = labels[self.actions[units]]
            group_names[units] = group.name
            for label, states in _marginals(group.arm).items():
                heading = f"p({label})"
                if heading not in probabilities:
                    probabilities[heading] = np.full(n_units, np.nan)
                probabilities[heading][units] = self.beliefs[units[:, None], states].sum(axis=1)
        columns: dict[str, NDArray[Any]] = {
            "arm": np.array(self.units, object),
            "action": action_names,
            "cost": self.costs,
            "gain": self.gains,
        }
        for heading in sorted(probabilities, key=lambda heading: heading.startswith("p(kind ")):
            columns[heading] = probabilities[heading]
        if len(self._groups) > 1 and any(group_names):
            columns["group"] = group_names
        if (rough := self.rough).any():
            columns["rough"] = rough
        return columns


def display_columns(plan: Plan) -> dict[str, list[Any]]:
    """Return a plan's columns by heading, sorted and rounded for reading. The gains are decimals.

    Those who are served come first, by falling gain, and then the rest by who is next in line.
    """
    is_served = plan.actions > 0
    order = np.lexsort((-np.where(is_served, plan.gains, plan._best_gain_per_cost), ~is_served))
    columns = plan._columns() | {"gain": plan._rounded_gains()}
    cells = {}
    for heading, column in columns.items():
        if heading == "rough":
            column = np.where(column, "yes", "no")
        elif heading.startswith("p("):
            column = np.where(np.isnan(column), None, column.round(4))  # type: ignore[call-overload]
        cells[heading] = column[order].tolist()
    cells["cost"] = [
        int(cost) if cost.is_integer() and cost < 1e15 else cost for cost in cells["cost"]
    ]
    return cells


def _marginals(arm: Arm) -> dict[str, list[int]]:
    """Return the states that each column of probabilities adds up, by the column's label.

    A mixture's states have names such as "kind 1: ill". It gets a column for "ill" over all kinds,
    and one for "kind 1" over all its states. Any other arm gets a column for each state.
    """
    names = state_labels(arm)
    if len(set(names)) < len(names):
        names = [f"{name} #{state}" for state, name in enumerate(names)]
    kind_names, _, inner_names = zip(*(name.partition(SEPARATOR) for name in names), strict=True)
    _, kind_of_state = np.unique(kind_names, return_inverse=True)
    moves = arm.moves.entries
    is_mixture = (
        all(inner_names)
        and kind_of_state.max() > 0
        and (kind_of_state[moves.rows % arm.n_states] == kind_of_state[moves.columns]).all()
        and not set(kind_names) & set(inner_names)
    )
    states_of_label: dict[str, list[int]] = {}
    for labels in (inner_names, kind_names) if is_mixture else (names,):
        for state, label in enumerate(labels):
            states_of_label.setdefault(label, []).append(state)
    return states_of_label
