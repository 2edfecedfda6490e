"""Splitting each state into the two labels that a rendering shows.

A state may combine a hidden *kind*, which never changes, a *known part*, such as an age, and a
*condition*, such as the damage to a road. A rendering shows the beliefs about the condition and
about the kind, and leaves the known part out. In a plain arm, the condition is the state itself.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Ints
from ..._util.text import printable
from ...model.arm import Arm
from ...model.kinds import SEPARATOR, kinds_of
from ...model.problem import Problem
from ...solvers.graph.bundle import known_part

# Longer names are cut to this many characters, so that they fit a legend.
_MAX_NAME_LENGTH = 24


class Labelling(NamedTuple):
    """A label for every state of every arm."""

    label_of: Ints  # [arm, state]
    names: list[str]  # [label]: the arms' own names if they all agree, and otherwise numbers


class _ArmLabelling(NamedTuple):
    label_of: Ints  # [state]
    names: tuple[str, ...] = ()  # [label], or empty if the arm does not name them


def label_states(problem: Problem) -> tuple[Labelling, Labelling]:
    """Return the labelling of the states by their condition, and that by their kind."""
    splits: dict[object, tuple[_ArmLabelling, _ArmLabelling]] = {}
    by_type = []
    for arm in problem.arm_types:
        structure = arm.moves.key, arm.emissions.key, (arm.belief > 0).tobytes(), arm.state_names
        if structure not in splits:
            splits[structure] = _split_states(arm)
        by_type.append(splits[structure])
    conditions, kinds = zip(*by_type, strict=True)
    return _merge_conditions(problem, conditions), _merge_kinds(problem, kinds)


def _merge_conditions(problem: Problem, by_type: Sequence[_ArmLabelling]) -> Labelling:
    count = max(labelling.label_of.max() for labelling in by_type) + 1
    names = _common_names({labelling.names for labelling in by_type}, count, "state")
    return Labelling(_stack_by_arm(problem, [labelling.label_of for labelling in by_type]), names)


def _merge_kinds(problem: Problem, by_type: Sequence[_ArmLabelling]) -> Labelling:
    """Among arms with hidden kinds, those that have a single kind get the extra label "known"."""
    labels = [labelling.label_of for labelling in by_type]
    count = max(label_of.max() for label_of in labels) + 1
    with_kinds = [labelling for labelling in by_type if labelling.label_of.any()]
    names = _common_names({labelling.names for labelling in with_kinds}, count, "kind")
    if 0 < len(with_kinds) < len(by_type):
        labels = [label_of if label_of.any() else label_of + count for label_of in labels]
        names.append("known")
    return Labelling(_stack_by_arm(problem, labels), names)


def _common_names(candidates: set[tuple[str, ...]], count: int, noun: str) -> list[str]:
    """Return the one candidate if it names all `count` labels, and otherwise number the labels."""
    names = next(iter(candidates)) if len(candidates) == 1 else ()
    if len(names) != count or not all(names):
        return [f"{noun} {number}" for number in range(count)]
    return [printable(name)[:_MAX_NAME_LENGTH] for name in names]


def _stack_by_arm(problem: Problem, by_type: Sequence[Ints]) -> Ints:
    width = problem.belief_shape[1]
    table: Ints = np.array([np.pad(labels, (0, width - len(labels))) for labels in by_type])
    return table[problem.type_of]


def _split_states(arm: Arm) -> tuple[_ArmLabelling, _ArmLabelling]:
    """Label one arm's states by condition and by kind.

    Names such as `age 3: cracked` say what the condition is. Without them, the condition is the
    state's position among the states of its kind, or among those with the same known part.
    """
    names = arm.state_names or ()
    kind_of = kinds_of(arm)  # this is -1 for a state that the arm can never be in
    known_part_of = known_part(arm, arm.belief[None])
    is_composite = kind_of.any() or known_part_of.any()
    if is_composite and names and all(SEPARATOR in name for name in names):
        return _split_by_names(names, kind_of)
    kinds = _ArmLabelling(np.maximum(kind_of, 0))
    if kinds.label_of.any():
        return _ArmLabelling(_positions_within(kind_of)), kinds
    # Where nearly all of the state is known, taking that out would leave nothing to show.
    if 0 < 2 * known_part_of.max() < arm.n_states:
        return _ArmLabelling(_positions_within(known_part_of)), kinds
    return _ArmLabelling(np.arange(arm.n_states), names), kinds


def _split_by_names(names: Sequence[str], kind_of: Ints) -> tuple[_ArmLabelling, _ArmLabelling]:
    """A name's last field is the condition. The first fields that a kind's states share name it."""
    fields = [name.split(SEPARATOR) for name in names]  # [state][field]
    condition_names = tuple(dict.fromkeys(state_fields[-1] for state_fields in fields))
    number_of = {name: number for number, name in enumerate(condition_names)}
    condition_of = np.array([number_of[state_fields[-1]] for state_fields in fields])
    kind_labels = np.maximum(kind_of, 0)
    kind_names = tuple(
        _common_prefix([fields[state][:-1] for state in np.flatnonzero(kind_of == kind)])
        for kind in range(kind_labels.max() + 1)
    )
    return _ArmLabelling(condition_of, condition_names), _ArmLabelling(kind_labels, kind_names)


def _common_prefix(names: list[list[str]]) -> str:
    columns = zip(*names, strict=False)
    shared = itertools.takewhile(lambda column: len(set(column)) == 1, columns)
    return SEPARATOR.join(column[0] for column in shared)


def _positions_within(group_of: Ints) -> Ints:
    """Return `[state]`: how many earlier states are in the same group."""
    positions = np.zeros(len(group_of), np.int64)
    for group in np.unique(group_of):
        members = np.flatnonzero(group_of == group)
        positions[members] = np.arange(len(members))
    return positions
