"""A log in a model's terms: which arm each unit is, and its actions and signals as numbers."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..errors import PormabError, ignored, warn
from ..files.logs.cells import Codes, folded
from ..files.logs.labels import Labels, action_labels, groups_of, signal_labels
from ..files.logs.log import Log
from ..files.text import at
from ..model.arm import Arm
from ..model.problem import Problem
from .passes import Histories, filtered

_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "-", "\u2013", "\u2014", ".", "?"}
_UNSEEN = -1
IN_ORDER = 1000  # with more units, a fit's arms stand group by group, since a file lists each run


class Group(NamedTuple):
    """The units that share one of the model's arms."""

    arm: Arm
    name: str | None  # by which the log picks the arm
    units: Ints  # among the log's
    histories: Histories


def grouped(log: Log, problem: Problem) -> list[Group]:
    """One for each different arm, though it may have no unit."""
    with at(log.source):
        arms, names, group_of = _membership(log, problem)
        histories = _histories(log, arms, group_of)
    order = np.argsort(group_of, kind="stable")
    members = np.split(order, np.searchsorted(group_of[order], np.arange(1, len(arms))))
    return [Group(*own, histories.of(own[2])) for own in zip(arms, names, members, strict=True)]


def _membership(log: Log, problem: Problem) -> tuple[list[Arm], list[str | None], Ints]:
    arms, positions, labels = groups_of(problem)
    names, first = [arm.name for arm in arms], np.zeros(len(log.units), np.int64)
    if len(arms) == 1:
        named = {labels.find(label) for label in log.groups.labels[1:]} if log.groups else set()
        if named == {None}:
            ignored(
                f"{log.source}: the column of groups",
                "the model has only one arm. Give it one for each group, or leave the column out "
                "with --column group= (columns={'group': None} in Python)",
            )
        if len(named) < 2:
            return arms, names, first
    if log.groups is not None:
        found = [labels.find(label) if label else None for label in log.groups.labels]
        group_of = np.array([-1 if own is None else own for own in found])[log.groups.codes]
        for unit in np.flatnonzero(group_of < 0)[:1]:
            label = log.groups.labels[log.groups.codes[unit]]
            what = (
                f"is in group {label!r}, which the model has no arm for"
                if label
                else "has no group"
            )
            raise PormabError(
                f"{_row_of(log, unit)}arm {log.units[unit]!r} {what}; write one of {labels}"
            )
        return arms, list(labels.written), group_of
    counted = len(log.units) == problem.n_arms and log.units == tuple(map(str, range(len(first))))
    regrouped = len(first) > IN_ORDER and all(names) and positions == sorted(positions)
    if counted and not regrouped and not set(names).intersection(log.units):
        return arms, names, np.array(positions)
    found = [
        own if (own := labels.find(unit)) is None or names[own] else None for unit in log.units
    ]
    if None not in found:
        return arms, names, np.array(found)
    if len({arm.replace(name=None) for arm in arms[:1000]}) == len(problem.arm_types) == 1:
        return arms[:1], [None], first
    raise PormabError(
        f"the model has {len(arms):,} different arms, and nothing says which of them unit "
        f"{log.units[found.index(None)]!r} is; add a column 'group' with one of {labels}, or "
        "give a model with one arm"
    )


def _row_of(log: Log, unit: int) -> str:
    first, end = log.entries.starts[unit : unit + 2]
    return f"row {log.entries.rows[first]:,}: " if first < end else ""


def _place(log: Log, entry: int) -> str:
    entries = log.entries
    unit = log.units[np.searchsorted(entries.starts, entry, "right") - 1]
    step = log.calendar.label(entries.steps[entry])
    return f"row {entries.rows[entry]:,}: arm {unit!r}, step {step}"


def _histories(log: Log, arms: list[Arm], group_of: Ints) -> Histories:
    entries, counts = log.entries, np.diff(log.entries.starts)
    began = np.full(len(counts), log.n_steps)
    began[counts > 0] = entries.steps[entries.starts[:-1][counts > 0]]
    ends = (log.n_steps - began).cumsum()
    unseen = np.array([arm.n_signals for arm in arms], np.int32)[group_of]
    signals = np.repeat(unseen, log.n_steps - began)
    actions, places = np.zeros_like(signals), np.repeat(ends - log.n_steps, counts) + entries.steps
    wordings: dict[object, int] = {}  # arms that have the same names are translated together
    keys = ((a.action_names, a.n_actions, a.signal_names, a.n_signals) for a in arms)
    wording_of = np.array([wordings.setdefault(key, index) for index, key in enumerate(keys)])
    by_entry = np.repeat(wording_of[group_of].astype(np.int32), counts)
    for index in np.unique(wording_of[group_of]):
        own = np.flatnonzero(by_entry == index)
        actions[places[own]], seen = _translated(log, arms[index], own)
        signals[places[own]] = np.where(seen == _UNSEEN, arms[index].n_signals, seen)
    return Histories(ends - (log.n_steps - began), ends, actions, signals)


def _translated(log: Log, arm: Arm, own: Ints) -> tuple[Codes, Codes]:
    """The actions and signals of these entries."""
    actions, signals = action_labels(arm), signal_labels(arm)
    default = (
        0 if not log.default_action else _known("default action", log.default_action, actions, 0)
    )

    def each_label(field: str, meaning: Callable[[str], tuple[int, int]]) -> Codes:
        column = getattr(log.entries, field)
        codes, table = column.codes[own], np.zeros((len(column.labels), 2), np.int32)
        for code in np.flatnonzero(np.bincount(codes)):
            try:
                table[code] = meaning(column.labels[code])
            except PormabError as error:
                entry = min(own[codes == code], key=log.entries.rows.__getitem__)
                raise PormabError(f"{_place(log, entry)}: {error}") from None
        found: Codes = table[codes].T
        return found

    if not log.mixed:
        done = each_label("actions", lambda own: (_known("action", own, actions, default), 0))[0]
        return done, each_label(
            "signals", lambda own: (0, _known("signal", own, signals, _UNSEEN))
        )[1]
    done, seen = each_label(
        "signals", lambda own: _action_and_signal(own, actions, signals, default)
    )
    if log.default_action is None and arm.n_actions > 1 and not done.any():
        warn(
            f"{log.source}: no cell names an action, so all count as {actions.written[0]!r}; if "
            "a filled cell means another, give --default-action (default_action= in Python)"
        )
    return done, seen


def _known(what: str, label: str, labels: Labels, blank: int) -> int:
    if (found := labels.find(label)) is not None:
        return found
    if folded(label) in _BLANKS:
        return min(blank, 0) if label else blank  # a dash is never the default action
    more = ", or leave it blank if none was seen" * (what == "signal")
    raise PormabError(f"the model has no {what} {label[:40]!r}; write one of {labels}{more}")


def _action_and_signal(
    label: str, actions: Labels, signals: Labels, default: int
) -> tuple[int, int]:
    """For a cell that holds either or both. A bare number is a signal."""
    signal, action = signals.find(label), None if label[:1].isdigit() else actions.find(label)
    if signal is not None and action is not None:
        raise PormabError(f"{label!r} is both an action and a signal; write action: signal")
    if action is not None:
        return action, _UNSEEN
    for mark in re.finditer(r"[:/;,]", label[:500] if signal is None else ""):
        if (action := actions.find(label[: mark.start()].strip())) is not None:
            return action, _known("signal", label[mark.end() :].strip(), signals, _UNSEEN)
    if signal is None and folded(label) not in _BLANKS:
        raise PormabError(
            f"the model has no signal or action {label[:40]!r}; write one of {signals}, one of "
            f"{actions}, or action: signal"
        )
    return (0, _UNSEEN) if signal is None else (default, signal)


def beliefs_of(log: Log, group: Group) -> Floats:
    """`[unit, state]` after the log's last step. An impossible signal is an error."""
    arm, histories = group.arm, group.histories
    beliefs, faults = filtered(arm, histories)
    if not len(faulty := np.flatnonzero(faults >= 0)):
        return beliefs
    own, fault = group.units[faulty[0]], faults[faulty[0]]
    first, end = log.entries.starts[own : own + 2]
    step = log.n_steps - (histories.ends[faulty[0]] - fault)
    entry = first + int(np.searchsorted(log.entries.steps[first:end], step))
    action, signal = histories.actions[fault], histories.signals[fault]
    ever = arm.emissions.matrix[action * arm.n_states : (action + 1) * arm.n_states][
        :, [signal]
    ].sum()
    why, fix = (
        ("after this unit's earlier steps", "start belief, transitions or signals")
        if ever
        else ("in any state", "signals")
    )
    more = f" ({len(faulty) - 1:,} more of the units have such a row)" * (len(faulty) > 1)
    raise PormabError(
        f"{log.source}: {_place(log, entry)}: by the model, action "
        f"{action_labels(arm).written[action]!r} cannot give signal "
        f"{signal_labels(arm).written[signal]!r} {why}{more}; correct the row, or give it a small "
        f"chance in the model's {fix}"
    )
