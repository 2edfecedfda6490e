"""`plan`: from a log and the user's options to each unit's belief, and to today's actions.

This module checks the options and filters the histories. `decision.py` then chooses the actions.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError, check_integer, warn
from ..._util.progress import as_activity
from ...files import limits
from ...model.budget import at_step
from ...model.problem import LONGEST_HORIZON, Problem, budget_of, check_problem
from ...model.tables import BUDGET_TOLERANCE
from ...solvers.allocation.allocator import cost_rows
from ..fitting.groups import Group, final_beliefs, split_into_groups
from ..reading.cells import cleaned
from ..reading.ending import check_today, truncate_at_today
from ..reading.labels import action_labels
from ..reading.log import Log
from ..reading.reader import Source, as_log
from ..reading.sheets import as_text
from .decision import decide
from .result import Plan, PlanGroup


@as_activity("planning")
def plan(
    problem: Problem,
    log: Source,
    *,
    budget: float | ArrayLike | None = None,
    steps_left: int | None = None,
    leave_out: Iterable[str | int] | None = None,
    require: Mapping[str, str | int] | Mapping[int, str | int] | None = None,
    today: object = None,
) -> Plan:
    """Choose today's action for each unit of a log. The same input always gives the same plan.

    Each unit's history is filtered to a belief. The prices of the later steps are solved for from
    those beliefs, as `lp-update` does, and today's budget goes to the actions that gain the most.

    Args:
        problem: The model, fitted or not. Its number of arms does not matter, because each of the
            log's units gets one.
        log: A log from `read_log`, or a path or DataFrame that it can read without options.
        budget: The budget for today and each later step, or a list with one for each step. By
            default it is the problem's.
        steps_left: The number of steps to plan for, including today. By default it is the
            problem's horizon.
        leave_out: The IDs of units that get no action, and no row in the plan.
        require: Actions that some units must get, as in `{"007": "visit"}`. They are paid for from
            the budget.
        today: The step or date to plan for. Rows from then on are left out, with a warning. By
            default it is the step after the log's last.

    Returns:
        The plan, with each unit's action, belief and gain.

    Raises:
        PormabError: If the log is impossible under the model, an option names a unit or action
            that does not exist, or the required actions cost more than the budget.
    """
    check_problem(problem)
    remaining = _remaining_problem(problem, budget, steps_left)
    log = as_log(log)
    _check_step_length(problem, log)
    if today is None:
        check_today(log)
        has_started = np.ones(len(log.units), bool)
    else:
        log, has_started = truncate_at_today(log, today)
    if not isinstance(require, Mapping | None):
        raise PormabError(f"require is {require!r}; give a dict such as {{'007': 'visit'}}")
    is_planned = _planned_units(log, has_started, leave_out, require or ())
    groups = _planned_groups(log, problem, is_planned)
    beliefs, group_of_row = _beliefs_today(log, groups, is_planned)
    remaining = remaining.replace(arms=[groups[index].arm for index in group_of_row.tolist()])

    required = _required_actions(log, require or {}, is_planned, remaining)
    costs = cost_rows(remaining)  # [row, action]
    budget_today = at_step(budget_of(remaining), 0)
    spending_limit = budget_today * (1 + BUDGET_TOLERANCE)
    required_cost = sum(costs[row, action] for row, action in required.items())
    if required_cost > spending_limit:
        raise PormabError(
            f"the required actions cost {required_cost:g} and the budget is {budget_today:g}; "
            "require fewer, or raise the budget"
        )
    actions, gains, errors = decide(remaining, beliefs, required)
    rows = np.arange(len(actions))
    affordable_gains = np.where(costs <= spending_limit, gains, 0)
    return Plan(
        units=tuple(log.units[unit] for unit in np.flatnonzero(is_planned)),
        actions=actions,
        beliefs=beliefs,
        gains=gains[rows, actions],
        costs=costs[rows, actions],
        budget=budget_today,
        step=log.calendar.label(log.n_steps),
        _log_path=log.path,
        _groups=[PlanGroup(group.arm, group.name if log.groups else None) for group in groups],
        _group_of_unit=group_of_row,
        _best_gain_per_cost=(affordable_gains / np.maximum(costs, 1e-30)).max(axis=1),
        _errors=errors,
    )


def _remaining_problem(
    problem: Problem, budget: float | ArrayLike | None, steps_left: int | None
) -> Problem:
    """Return the problem whose step 0 is today."""
    horizon = problem.horizon
    if steps_left is not None:
        horizon = check_integer("steps_left", steps_left, 1, LONGEST_HORIZON)
    if budget is None and isinstance(problem.budget, tuple):
        if steps_left is None and len(set(problem.budget)) > 1:
            warn(
                "the problem has a budget for each step, and today gets the first; say where "
                "today is with --steps-left (steps_left= in Python)"
            )
        if horizon > problem.horizon:
            raise PormabError(
                f"steps_left is {horizon:,}, but the problem has budgets for {problem.horizon:,} "
                "steps; give a budget too"
            )
        budget = problem.budget[-horizon:]
    return problem.replace(budget=problem.budget if budget is None else budget, horizon=horizon)


def _check_step_length(problem: Problem, log: Log) -> None:
    """Warn if the problem was fitted to steps of another length than the log's."""
    fitted_length = problem.fit.step_length if problem.fit else None
    if fitted_length and log.step_length not in (None, fitted_length):
        warn(
            f"{log.source}: its steps are of {log.step_length}, and the model was fitted to steps "
            f"of {fitted_length}; give the same --every (every= in Python) as for the fit"
        )


def _planned_units(
    log: Log,
    has_started: NDArray[np.bool_],
    leave_out: Iterable[str | int] | None,
    required_ids: Iterable[str | int],
) -> NDArray[np.bool_]:
    """Return `[unit]`: whether each of the log's units gets a row in the plan."""
    for unit in _find_units(log, required_ids, "require"):
        if not has_started[unit]:
            raise PormabError(f"require: unit {log.units[unit]!r} starts after today; remove it")
    is_planned = has_started.copy()
    if leave_out is not None:
        is_planned[_find_units(log, leave_out, "leave_out")] = False
    if not is_planned.any():
        raise PormabError("leave_out has every unit of the log; keep at least one")
    return is_planned


def _planned_groups(log: Log, problem: Problem, is_planned: NDArray[np.bool_]) -> list[Group]:
    """Divide the planned units among the problem's arms. Every group has some."""
    groups = []
    for group in split_into_groups(log, problem):
        members = np.flatnonzero(is_planned[group.units])
        if len(members):
            histories = group.histories.select(members)
            groups.append(group._replace(units=group.units[members], histories=histories))
    if log.n_steps > 1 and not any(group.histories.has_signals(group.arm) for group in groups):
        warn(f"{log.source}: every signal is blank, so the beliefs follow from the actions alone")
    return groups


def _beliefs_today(
    log: Log, groups: list[Group], is_planned: NDArray[np.bool_]
) -> tuple[Floats, Ints]:
    """Return the beliefs `[row, state]`, padded with zeros, and the group of each row."""
    row_of_unit = is_planned.cumsum() - 1
    n_rows = int(is_planned.sum())
    n_states = max(group.arm.n_states for group in groups)
    limits.check_limit("units times states", n_rows * n_states, limits.BELIEF_ENTRIES)
    beliefs = np.zeros((n_rows, n_states))
    group_of_row = np.zeros(n_rows, np.int64)
    for index, group in enumerate(groups):
        beliefs[row_of_unit[group.units], : group.arm.n_states] = final_beliefs(log, group)
        group_of_row[row_of_unit[group.units]] = index
    return beliefs, group_of_row


def _find_units(log: Log, ids: Iterable[str | int], option: str) -> list[int]:
    """Return the positions in `log.units` of the IDs that an option names. One may stand alone."""
    is_single = isinstance(ids, str) or not isinstance(ids, Iterable)
    labels = [cleaned(as_text(unit)) for unit in ([ids] if is_single else ids)]
    if not labels:
        return []
    position_of = {unit: position for position, unit in enumerate(log.units)}
    for label in labels:
        if label not in position_of:
            loose_label = label.casefold().lstrip("0")
            similar = [unit for unit in log.units if unit.casefold().lstrip("0") == loose_label]
            fix = f"did you mean {similar[0]!r}?" if similar else "write its ID as the log does"
            raise PormabError(f"{option}: {log.source} has no unit {label[:40]!r}; {fix}")
    return [position_of[label] for label in labels]


def _required_actions(
    log: Log,
    require: Mapping[str, str | int] | Mapping[int, str | int],
    is_planned: NDArray[np.bool_],
    problem: Problem,
) -> dict[int, int]:
    """Return the required actions by row of the plan. The problem has an arm for each row."""
    row_of_unit = is_planned.cumsum() - 1
    required: dict[int, int] = {}
    for unit, name in zip(_find_units(log, require, "require"), require.values(), strict=True):
        if not is_planned[unit]:
            raise PormabError(f"unit {log.units[unit]!r} is both left out and required; choose one")
        row = int(row_of_unit[unit])
        labels = action_labels(problem.arms[row])
        action = labels.find(cleaned(as_text(name)))
        if action is None:
            raise PormabError(
                f"require: unit {log.units[unit]!r} has no action {name!r}; give one of {labels}"
            )
        if required.setdefault(row, action) != action:
            raise PormabError(f"require: unit {log.units[unit]!r} is given two actions; keep one")
    return required
