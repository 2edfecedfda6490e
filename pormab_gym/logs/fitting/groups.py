"""A log in a model's terms: which of the model's arms each unit is, and those units' histories.

A unit's arm is found by the first of these rules that applies:

1. The log has a `group` column, which names the arm.
2. The model has only one distinct arm.
3. The IDs are 0, 1, ..., with one for each of the problem's arms, and so are positions among them.
4. Every ID is the name of an arm.
5. The arms differ only in their names.
"""

import re
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Floats, Ints
from ..._util.errors import PormabError, warn, warn_ignored
from ..._util.remarks import remark, remarks_at
from ...files.text import errors_at
from ...model.arm import Arm
from ...model.problem import Problem
from ..reading.cells import Column
from ..reading.labels import DistinctArms, action_labels, distinct_arms, signal_labels
from ..reading.log import Log
from ..reading.translation import describe_entry, translate_log
from .filtering import filter_histories
from .histories import Histories
from .timing import Timing, build_histories, one_sided_actions

# A fit of more units lists its arms group by group, and not in the order of the IDs. A problem file
# has an entry for each run of equal arms, so it would otherwise grow with the number of units.
MAX_UNITS_IN_ID_ORDER = 1000


class Group(NamedTuple):
    """The units that share one of the model's arms."""

    arm: Arm
    name: str | None  # the label by which the log picks the arm
    units: Ints  # their positions in `log.units`
    histories: Histories
    timing: Timing
    events_only: bool  # whether some action's rows seem to record only one of its signals


class _Membership(NamedTuple):
    arms: list[Arm]  # [group]
    names: list[str | None]  # [group]
    group_of_unit: Ints  # [unit]


def split_into_groups(log: Log, problem: Problem) -> list[Group]:
    """Divide a log's units among a problem's arms. A group may have no units."""
    with errors_at(log.source), remarks_at(log.source):
        arms, names, group_of_unit = _membership(log, problem)
        rows = translate_log(log, arms, group_of_unit)
        order = np.argsort(group_of_unit, kind="stable")
        members = np.split(order, np.searchsorted(group_of_unit[order], np.arange(1, len(arms))))
        groups = []
        for arm, name, units in zip(arms, names, members, strict=True):
            histories, timing = build_histories(log, arm, units, rows)
            events_only = log.default_signal is None and _warn_if_events_only(arm, histories)
            _warn_of_timing(log, units, timing)
            groups.append(Group(arm, name, units, histories, timing, events_only))
    return groups


def _warn_if_events_only(arm: Arm, histories: Histories) -> bool:
    """Warn of each action whose rows seem to record only events. Return whether there is any."""
    one_sided = one_sided_actions(arm, histories)
    for action, signal in one_sided:
        remark(
            f"the rows of action {action_labels(arm).written[action]!r} show only signal "
            f"{signal_labels(arm).written[signal]!r}, and its other steps count as not seen",
            "if the log records only events, the results are wrong until you say what the other "
            "steps showed, with --default-signal (default_signal= in Python)",
        )
    return bool(one_sided)


def _warn_of_timing(log: Log, units: Ints, timing: Timing) -> None:
    if timing.is_ambiguous:
        remark(
            f"each signal is credited to the {_credited_step(timing)} step's action, and the "
            "signals' chances depend on the action",
            "if a signal comes from its own row's action, give the arm signal_from="
            + ('"next"' if timing.seen_after else '"current"'),
        )
    ruled_out = timing.baseline_ruled_out
    if log.default_signal is None and ruled_out.any():
        entry = log.entries.starts[units[ruled_out.argmax()]]
        remark(
            f"{describe_entry(log, entry)}: the model's start belief rules out this signal",
            "so first rows without an action count as passive steps, not as baselines. If "
            "they show the start, give those states a chance in the start belief",
            int(ruled_out.sum()),
        )


def _credited_step(timing: Timing) -> str:
    """Name the step to whose action a shifted signal is credited."""
    return "following" if timing.seen_after else "previous"


def _membership(log: Log, problem: Problem) -> _Membership:
    """Apply the rules at the top of this module."""
    distinct = distinct_arms(problem)
    arms = distinct.arms
    names = [arm.name for arm in arms]
    if log.groups is not None:
        return _membership_by_column(log, log.groups, distinct)
    if len(arms) == 1:
        return _one_group(log, arms[0], names[0])
    if _ids_are_positions(log, problem, distinct):
        return _Membership(arms, names, np.array(distinct.index_of_arm))

    def arm_named(unit: str) -> int | None:
        index = distinct.labels.find(unit)
        return index if index is not None and names[index] else None

    by_name = [arm_named(unit) for unit in log.units]
    if None not in by_name:
        return _Membership(arms, names, np.array(by_name))
    if len(problem.arm_types) == 1 and len({arm.replace(name=None) for arm in arms[:1000]}) == 1:
        return _one_group(log, arms[0], None)
    positions = set(map(str, range(problem.n_arms)))
    unknown = [unit for unit, index in zip(log.units, by_name, strict=True) if index is None]
    unit = next((unit for unit in unknown if unit not in positions), unknown[0])
    raise PormabError(
        f"the model has {len(arms):,} different arms, and nothing says which of them unit "
        f"{unit!r} is; add a column 'group' with one of {distinct.labels}, or "
        "give a model with one arm"
    )


def _one_group(log: Log, arm: Arm, name: str | None) -> _Membership:
    return _Membership([arm], [name], np.zeros(len(log.units), np.int64))


def _ids_are_positions(log: Log, problem: Problem, distinct: DistinctArms) -> bool:
    """Return whether unit "0" is `problem.arms[0]`, and so on. Warn if that is in doubt."""
    names = [arm.name for arm in distinct.arms]
    if log.units != tuple(map(str, range(problem.n_arms))) or set(names).intersection(log.units):
        return False
    may_be_listed_by_group = (
        problem.n_arms > max(MAX_UNITS_IN_ID_ORDER, len(distinct.arms))
        and all(names)
        and distinct.index_of_arm == sorted(distinct.index_of_arm)
    )
    if not may_be_listed_by_group:
        return True
    if problem.fit is not None:
        return problem.fit.arms_in_id_order
    warn(
        f"{log.source}: each ID is taken as a position among the model's arms. That is "
        f"wrong if the model is a fit of over {MAX_UNITS_IN_ID_ORDER:,} units, whose arms stand "
        f"group by group; add a column 'group' with one of {distinct.labels}"
    )
    return True


def _membership_by_column(log: Log, column: Column, distinct: DistinctArms) -> _Membership:
    """Read each group as an arm's name, or as the position in the problem of an unnamed arm."""
    labels = distinct.labels
    arms = list(distinct.arms)
    names = list[str | None](labels.written)
    # A position whose arm equals an earlier one is not among `labels`, and becomes a further group.
    further_groups: dict[int, int] = {}
    group_of_label = []  # It has -1 for a label that names no arm.
    for label in column.labels:
        group = labels.find(label) if label else None
        if group is None and (position := _unnamed_position(label, distinct)) is not None:
            if position not in further_groups:
                further_groups[position] = len(arms)
                arms.append(distinct.arms[distinct.index_of_arm[position]])
                names.append(str(position))
            group = further_groups[position]
        group_of_label.append(-1 if group is None else group)
    group_of_unit = np.array(group_of_label)[column.codes]
    used_groups = set(group_of_label[1:])  # The first label is the blank.

    if len(distinct.arms) == 1:
        is_unrelated = used_groups == {-1} or (-1 in used_groups and labels.is_numbered(0))
        if is_unrelated:
            warn_ignored(
                f"{log.source}: the column of groups",
                "the model has only one arm. Give it one for each group, or leave the column out "
                "with --column group= (columns={'group': None} in Python)",
            )
        if is_unrelated or len(used_groups) < 2:
            return _one_group(log, arms[0], arms[0].name)
    if (group_of_unit < 0).any():
        unit = int((group_of_unit < 0).argmax())
        label = column.labels[column.codes[unit]]
        fault = (
            f"is in group {label!r}, which the model has no arm for" if label else "has no group"
        )
        first, end = log.entries.starts[unit : unit + 2]
        row = f"row {log.entries.rows[first]:,}: " if first < end else ""
        raise PormabError(f"{row}arm {log.units[unit]!r} {fault}; write one of {labels}")
    used_names = {names[group] for group in used_groups}
    if further_groups and used_names == set(map(str, range(len(distinct.arms)))):
        position = min(further_groups)
        warn(
            f"{log.source}: groups '{labels.written[distinct.index_of_arm[position]]}' and "
            f"'{position}' get equal arms, since a number is a position among all of the "
            f"problem's arms; if the groups are meant to be its different arms, write {labels}"
        )
    return _Membership(arms, names, group_of_unit)


def _unnamed_position(label: str, distinct: DistinctArms) -> int | None:
    """Return the label as a number, if the problem has an unnamed arm at that position."""
    number = re.fullmatch(r"(\d{1,9})(?:[.,]0+)?", label)
    if not number or (position := int(number[1])) >= len(distinct.index_of_arm):
        return None
    return position if distinct.labels.is_numbered(distinct.index_of_arm[position]) else None


def final_beliefs(log: Log, group: Group) -> Floats:
    """Return `[unit, state]` after the log's last step. An impossible signal is an error."""
    filtered = filter_histories(group.arm, group.histories)
    if (filtered.impossible_at >= 0).any():
        raise PormabError(_describe_impossible_signal(log, group, filtered.impossible_at))
    return filtered.beliefs


def _describe_impossible_signal(log: Log, group: Group, impossible_at: Ints) -> str:
    """Say which row has the first impossible signal, why it is impossible, and what to do."""
    arm = group.arm
    histories = group.histories
    affected = np.flatnonzero(impossible_at >= 0)
    member = affected[0]
    position = impossible_at[member]
    unit = group.units[member]
    first, end = log.entries.starts[unit : unit + 2]
    step = position - histories.origins[member] + group.timing.shift
    entry = first + max(int(np.searchsorted(log.entries.steps[first:end], step, "right")) - 1, 0)
    action = histories.actions[position] % arm.n_actions
    signal = histories.signals[position]
    emissions = arm.emissions.matrix[action * arm.n_states : (action + 1) * arm.n_states]

    tables = "start belief, transitions or signals"
    if not emissions[:, [signal]].sum():
        when = "in any state"
        tables = "signals"
    elif position == histories.firsts[member]:
        when = "at a unit's start"
    else:
        when = "after this unit's earlier steps"
    if group.timing.shift and histories.actions[position] < arm.n_actions:
        when += (
            f". That is the {_credited_step(group.timing)} step's action, since --readings "
            f"(readings= in Python) is {log.readings!r}"
        )
    if len(affected) > 1:
        when += f" ({len(affected) - 1:,} more of the units have such a row)"
    return (
        f"{log.source}: {describe_entry(log, entry)}: by the model, action "
        f"{action_labels(arm).written[action]!r} cannot give signal "
        f"{signal_labels(arm).written[signal]!r} {when}; correct the row, or give it a small "
        f"chance in the model's {tables}"
    )
