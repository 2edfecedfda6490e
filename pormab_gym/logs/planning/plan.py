"""`plan`: from a log and the user's options to each unit's belief, and to today's actions."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..._util.arrays import Ints
from ..._util.errors import PormabError, check_integer, warn
from ..._util.progress import shown
from ...files import limits
from ...model.budget import at_step
from ...model.problem import LONGEST_HORIZON, Problem, budget_of, check_problem
from ...model.tables import BUDGET_TOLERANCE
from ...solvers.allocation.allocator import cost_rows
from ..fitting.groups import Group, beliefs_of, grouped
from ..reading.cells import cleaned
from ..reading.ending import check_today, until
from ..reading.labels import action_labels
from ..reading.log import Log
from ..reading.reader import Source, as_log
from ..reading.sheets import as_text
from .decision import decide
from .result import Plan


@shown("planning")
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
    """Choose today's actions. The same input gives the same plan.

    Args:
        problem: fitted or not. Its count of arms does not matter: each of the log's units gets one.
        log: from `read_log`, or a path or DataFrame that it reads without options.
        budget: for today and the later steps, if not the problem's; or a list, one for each.
        steps_left: with today's. Default: the problem's horizon.
        leave_out: units that get nothing, and no row.
        require: the action of some units, as in `{"007": "visit"}`. It is paid from the budget.
        today: the step or date to plan for; rows from then on are left out, with a warning.
            Default: the step after the log's last.
    """
    problem = _from_today(check_problem(problem), budget, steps_left)
    log = as_log(log)
    fitted_to = (problem.name or "").partition("fitted to steps of ")[2].partition(",")[0]
    if fitted_to and log.step_length not in (None, fitted_to):
        warn(
            f"{log.source}: its steps are of {log.step_length}, and the model was fitted to steps "
            f"of {fitted_to}; give the same --every (every= in Python) as for the fit"
        )
    if today is None:
        check_today(log)
        kept = np.ones(len(log.units), bool)
    else:
        log, kept = until(log, today)
    if not isinstance(require, Mapping | None):
        raise PormabError(f"require is {require!r}; give a dict such as {{'007': 'visit'}}")
    for unit in _positions(log, require or (), "require"):
        if not kept[unit]:
            raise PormabError(f"require: unit {log.units[unit]!r} starts after today; remove it")
    kept[_positions(log, () if leave_out is None else leave_out, "leave_out")] = False
    if not kept.any():
        raise PormabError("leave_out has every unit of the log; keep at least one")
    rows, groups = kept.cumsum() - 1, []
    for group in grouped(log, problem):
        if len(own := np.flatnonzero(kept[group.units])):
            groups.append(group._replace(units=group.units[own], histories=group.histories.of(own)))
    if log.n_steps > 1 and not any(own.histories.seen(own.arm.n_signals) for own in groups):
        warn(f"{log.source}: every signal is blank, so the beliefs follow from the actions alone")
    shape = int(kept.sum()), max(group.arm.n_states for group in groups)
    limits.check_limit("units times states", shape[0] * shape[1], limits.BELIEF_ENTRIES)
    beliefs, group_of = np.zeros(shape), np.zeros(shape[0], np.int64)
    for index, group in enumerate(groups):
        beliefs[rows[group.units], : group.arm.n_states] = beliefs_of(log, group)
        group_of[rows[group.units]] = index
    problem = problem.replace(arms=[groups[index].arm for index in group_of.tolist()])
    required, costs = _required(log, require or {}, kept, groups, group_of), cost_rows(problem)
    spend, limit = sum(costs[pair] for pair in required.items()), at_step(budget_of(problem), 0)
    if spend > limit * (1 + BUDGET_TOLERANCE):
        raise PormabError(
            f"the required actions cost {spend:g} and the budget is {limit:g}; require fewer, or "
            "raise the budget"
        )
    actions, gains, errors = decide(problem, beliefs, required)
    chosen = np.arange(len(actions)), actions
    affordable = np.where(costs <= limit * (1 + BUDGET_TOLERANCE), gains, 0)
    return Plan(
        tuple(log.units[unit] for unit in np.flatnonzero(kept)),
        actions,
        beliefs,
        gains[chosen],
        costs[chosen],
        limit,
        log.calendar.label(log.n_steps),
        log.path,
        [(group.arm, group.name if log.groups else None) for group in groups],
        group_of,
        (affordable / np.maximum(costs, 1e-30)).max(axis=1),
        errors,
    )


def _from_today(
    problem: Problem, budget: float | ArrayLike | None, steps_left: int | None
) -> Problem:
    steps = problem.horizon
    if steps_left is not None:
        steps = check_integer("steps_left", steps_left, 1, LONGEST_HORIZON)
    if budget is None and isinstance(problem.budget, tuple):
        if steps_left is None and len(set(problem.budget)) > 1:
            warn(
                "the problem has a budget for each step, and today gets the first; say where "
                "today is with --steps-left (steps_left= in Python)"
            )
        if steps > problem.horizon:
            raise PormabError(
                f"steps_left is {steps:,}, but the problem has budgets for {problem.horizon:,} "
                "steps; give a budget too"
            )
        budget = problem.budget[-steps:]
    return problem.replace(budget=problem.budget if budget is None else budget, horizon=steps)


def _positions(log: Log, units: Iterable[str | int], option: str) -> list[int]:
    given = [units] if isinstance(units, str) or not isinstance(units, Iterable) else list(units)
    known = {unit: position for position, unit in enumerate(log.units if given else ())}
    for unit in (labels := [cleaned(as_text(unit)) for unit in given]):
        if unit not in known:
            like = (
                own for own in known if own.casefold().lstrip("0") == unit.casefold().lstrip("0")
            )
            fix = next(map("did you mean {!r}?".format, like), "write its ID as the log does")
            raise PormabError(f"{option}: {log.source} has no unit {unit[:40]!r}; {fix}")
    return [known[unit] for unit in labels]


def _required(
    log: Log,
    require: Mapping[str, str | int] | Mapping[int, str | int],
    kept: np.ndarray,
    groups: list[Group],
    group_of: Ints,
) -> dict[int, int]:
    """Actions by row of the plan."""
    rows, found = kept.cumsum() - 1, dict[int, int]()
    for unit, action in zip(_positions(log, require, "require"), require.values(), strict=True):
        if not kept[unit]:
            raise PormabError(f"unit {log.units[unit]!r} is both left out and required; choose one")
        labels = action_labels(groups[group_of[rows[unit]]].arm)
        if (own := labels.find(cleaned(as_text(action)))) is None:
            raise PormabError(
                f"require: unit {log.units[unit]!r} has no action {action!r}; give one of {labels}"
            )
        if found.setdefault(int(rows[unit]), own) != own:
            raise PormabError(f"require: unit {log.units[unit]!r} is given two actions; keep one")
    return found
