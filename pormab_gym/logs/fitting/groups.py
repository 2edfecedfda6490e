"""A log in a model's terms: which arm each unit is, and the histories of each arm's units."""

import re
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError, ignored, warn
from ..._util.remarks import remark, remarks_at
from ...files.problem_file import FITTED
from ...files.text import at
from ...model.arm import Arm
from ...model.problem import Problem
from ..reading.cells import Column
from ..reading.labels import Labels, action_labels, groups_of, signal_labels
from ..reading.log import Log
from ..reading.translation import place_of, translated
from .passes import Histories, filtered
from .timing import Timing, histories_of, one_sided_actions

IN_ORDER = 1000  # with more units, a fit's arms stand group by group, since a file lists each run

_Membership = tuple[list[Arm], list[str | None], Ints]  # each group's arm and name; [unit] group


class Group(NamedTuple):
    """The units that share one of the model's arms."""

    arm: Arm
    name: str | None  # by which the log picks the arm
    units: Ints  # among the log's
    histories: Histories
    timing: Timing
    events_only: bool  # whether some action's rows seem to record only one of its signals


def grouped(log: Log, problem: Problem) -> list[Group]:
    """At least one for each different arm, though it may have no unit."""
    with at(log.source), remarks_at(log.source):
        arms, names, group_of = _membership(log, problem)
        rows, order = translated(log, arms, group_of), np.argsort(group_of, kind="stable")
        members = np.split(order, np.searchsorted(group_of[order], np.arange(1, len(arms))))
        groups = []
        for arm, name, units in zip(arms, names, members, strict=True):
            histories, timing = histories_of(log, arm, units, rows)
            events_only = log.default_signal is None and _warn_of_events(arm, histories)
            groups.append(Group(arm, name, units, histories, timing, events_only))
            if timing.ambiguous:
                remark(
                    f"each signal is credited to the {_neighbour(timing)} step's action, and the "
                    "signals' chances depend on the action",
                    "if a signal comes from its own row's action, give the arm signal_from="
                    + ('"next"' if timing.after else '"current"'),
                )
            if log.default_signal is None and timing.ruled_out.any():
                entry = log.entries.starts[units[timing.ruled_out.argmax()]]
                remark(
                    f"{place_of(log, entry)}: the model's start belief rules out this signal",
                    "so first rows without an action count as passive steps, not as baselines. If "
                    "they show the start, give those states a chance in the start belief",
                    int(timing.ruled_out.sum()),
                )
    return groups


def _neighbour(timing: Timing) -> str:
    return "following" if timing.after else "previous"


def _warn_of_events(arm: Arm, histories: Histories) -> bool:
    one_sided = one_sided_actions(arm, histories)
    for action, signal in one_sided:
        remark(
            f"the rows of action {action_labels(arm).written[action]!r} show only signal "
            f"{signal_labels(arm).written[signal]!r}, and its other steps count as not seen",
            "if the log records only events, the results are wrong until you say what the other "
            "steps showed, with --default-signal (default_signal= in Python)",
        )
    return bool(one_sided)


def _membership(log: Log, problem: Problem) -> _Membership:
    arms, arm_of, labels = groups_of(problem)
    names, all_first = [arm.name for arm in arms], np.zeros(len(log.units), np.int64)
    if log.groups is not None:
        return _by_group(log, log.groups, arms, arm_of, labels)
    if len(arms) == 1:
        return arms, names, all_first
    counted = log.units == tuple(map(str, range(problem.n_arms)))
    fitted = FITTED.search(problem.name or "")
    # This is how a large fit's arms stand, whatever the order of its units.
    by_groups = len(arms) < problem.n_arms > IN_ORDER and all(names) and arm_of == sorted(arm_of)
    by_groups = by_groups and not (fitted and fitted["by_id"])
    if counted and not (by_groups and fitted) and not set(names).intersection(log.units):
        if by_groups:
            warn(
                f"{log.source}: each ID is taken as a position among the model's arms. That is "
                f"wrong if the model is a fit of over {IN_ORDER:,} units, whose arms stand group "
                f"by group; add a column 'group' with one of {labels}"
            )
        return arms, names, np.array(arm_of)
    by_name = [
        arm if (arm := labels.find(unit)) is None or names[arm] else None for unit in log.units
    ]
    if None not in by_name:
        return arms, names, np.array(by_name)
    if len({arm.replace(name=None) for arm in arms[:1000]}) == len(problem.arm_types) == 1:
        return arms[:1], [None], all_first
    positions = set(map(str, range(problem.n_arms)))
    unknown = [unit for unit, arm in zip(log.units, by_name, strict=True) if arm is None]
    unit = next((unit for unit in unknown if unit not in positions), unknown[0])
    raise PormabError(
        f"the model has {len(arms):,} different arms, and nothing says which of them unit "
        f"{unit!r} is; add a column 'group' with one of {labels}, or "
        "give a model with one arm"
    )


def _by_group(
    log: Log, column: Column, different: list[Arm], arm_of: list[int], labels: Labels
) -> _Membership:
    """A group is an arm's name, or the position in the problem of an arm that has none."""
    arms, names = list(different), list[str | None](labels.written)
    group_of_label, group_at = [], dict[int, int]()
    for label in column.labels:
        group = labels.find(label) if label else None
        number = re.fullmatch(r"(\d{1,9})(?:[.,]0+)?", label)
        if group is None and number and (position := int(number[1])) < len(arm_of):
            arm = arm_of[position]
            if labels.is_numbered(arm):  # It equals an earlier arm, and is a group of its own.
                if position not in group_at:
                    group_at[position] = len(arms)
                    arms.append(different[arm])
                    names.append(str(position))
                group = group_at[position]
        group_of_label.append(-1 if group is None else group)
    group_of, known = np.array(group_of_label)[column.codes], set(group_of_label[1:])
    if len(different) == 1:
        unused = known == {-1} or (-1 in known and labels.is_numbered(0))
        if unused:
            ignored(
                f"{log.source}: the column of groups",
                "the model has only one arm. Give it one for each group, or leave the column out "
                "with --column group= (columns={'group': None} in Python)",
            )
        if unused or len(known) < 2:
            return different, [different[0].name], np.zeros(len(log.units), np.int64)
    for unit in np.flatnonzero(group_of < 0)[:1]:
        label = column.labels[column.codes[unit]]
        what = f"is in group {label!r}, which the model has no arm for" if label else "has no group"
        raise PormabError(
            f"{_row_of(log, unit)}arm {log.units[unit]!r} {what}; write one of {labels}"
        )
    if group_at and {names[group] for group in known} == set(map(str, range(len(different)))):
        position = min(group_at)
        warn(
            f"{log.source}: groups '{labels.written[arm_of[position]]}' and '{position}' get "
            "equal arms, since a number is a position among all of the problem's arms; if the "
            f"groups are meant to be its different arms, write {labels}"
        )
    return arms, names, group_of


def _row_of(log: Log, unit: int) -> str:
    first, end = log.entries.starts[unit : unit + 2]
    return f"row {log.entries.rows[first]:,}: " if first < end else ""


def beliefs_of(log: Log, group: Group) -> Floats:
    """`[unit, state]` after the log's last step. An impossible signal is an error."""
    arm, histories = group.arm, group.histories
    beliefs, faults = filtered(arm, histories)
    if not len(faulty := np.flatnonzero(faults >= 0)):
        return beliefs
    unit, fault = group.units[faulty[0]], faults[faulty[0]]
    first, end = log.entries.starts[unit : unit + 2]
    step = fault - histories.origins[faulty[0]] + group.timing.shift
    entry = first + max(int(np.searchsorted(log.entries.steps[first:end], step, "right")) - 1, 0)
    action, signal = histories.actions[fault] % arm.n_actions, histories.signals[fault]
    ever = arm.emissions.matrix[action * arm.n_states : (action + 1) * arm.n_states][
        :, [signal]
    ].sum()
    if not ever:
        why, fix = "in any state", "signals"
    elif fault == histories.firsts[faulty[0]]:
        why, fix = "at a unit's start", "start belief, transitions or signals"
    else:
        why, fix = "after this unit's earlier steps", "start belief, transitions or signals"
    if group.timing.shift and histories.actions[fault] < arm.n_actions:
        why += (
            f". That is the {_neighbour(group.timing)} step's action, since --readings "
            f"(readings= in Python) is {log.readings!r}"
        )
    more = f" ({len(faulty) - 1:,} more of the units have such a row)" * (len(faulty) > 1)
    raise PormabError(
        f"{log.source}: {place_of(log, entry)}: by the model, action "
        f"{action_labels(arm).written[action]!r} cannot give signal "
        f"{signal_labels(arm).written[signal]!r} {why}{more}; correct the row, or give it a small "
        f"chance in the model's {fix}"
    )
