"""The labels by which a log names a model's actions, signals and arms."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._util.text import escape_formula
from ...model.arm import Arm
from ...model.input_forms import is_identity
from ...model.problem import Problem
from .cells import cleaned, folded

_NUMBER = re.compile(r"[+-]?\d{1,15}(?:[.,]\d{1,20})?(?:[eE][+-]\d\d)?")


def _loose_key(label: str) -> str | float:
    """Return a key that is equal for "2" and "2.0", and for names in any letter case."""
    return float(label.replace(",", ".")) if _NUMBER.fullmatch(label) else folded(label)


class Labels:
    """The labels of some things, such as an arm's actions.

    A thing goes by its name, in any letter case, or by its index, unless some name is itself a
    number. A name that is blank, or the same as another, cannot be used.

    Args:
        names: Each thing's name, if it has one.
        numbers: The number that stands for each thing that has no usable name. If these are given,
            the things that have names cannot be called by a number.

    Attributes:
        written: Each thing's label, as it is written in tables and messages.
    """

    def __init__(self, names: Sequence[str | None], numbers: Sequence[int] | None = None) -> None:
        texts = [cleaned(escape_formula(name or "")) for name in names]
        counts = Counter(texts)
        usable_names = [text if counts[text] == 1 else "" for text in texts]
        has_numeric_name = any(map(_NUMBER.fullmatch, usable_names))
        if has_numeric_name and not all(usable_names):
            # Such a name could be confused with the number of a thing that has none.
            usable_names = [""] * len(names)
            has_numeric_name = False
        self._usable_names = usable_names
        self.written = [
            name or str(numbers[index] if numbers else index)
            for index, name in enumerate(usable_names)
        ]
        self._by_exact_label = {
            cleaned(name or ""): index for index, name in enumerate(names) if usable_names[index]
        }
        self._by_exact_label |= {label: index for index, label in enumerate(self.written)}
        key_counts = Counter(map(_loose_key, self.written))
        self._by_loose_key = {
            _loose_key(label): index
            for label, index in self._by_exact_label.items()
            if key_counts[_loose_key(label)] < 2
        }
        if numbers is None and not has_numeric_name:
            self._by_loose_key |= {float(index): index for index in range(len(names))}

    def find(self, label: str) -> int | None:
        """Return the index of the thing that a label names, if any."""
        return self._by_exact_label.get(label, self._by_loose_key.get(_loose_key(label)))

    def is_numbered(self, index: int) -> bool:
        """Return whether a thing goes by a number, because it has no usable name."""
        return not self._usable_names[index]

    def __str__(self) -> str:
        text = ", ".join(repr(label[:30]) for label in self.written[:12])
        return f"{text}, ..." if len(self.written) > 12 else text


class DistinctArms(NamedTuple):
    """A problem's arms without repeats. Arms that differ only in their names are distinct."""

    arms: list[Arm]
    index_of_arm: list[int]  # for each of `problem.arms`, its index in `arms`
    labels: Labels  # An arm without a name goes by its first position in the problem.


def state_labels(arm: Arm) -> Sequence[str]:
    return arm.state_names or [f"state {state}" for state in range(arm.n_states)]


def action_labels(arm: Arm) -> Labels:
    return Labels(arm.action_names or [None] * arm.n_actions)


def signal_labels(arm: Arm) -> Labels:
    """Unnamed signals that show the state exactly go by the states' names."""
    names = arm.signal_names or (is_identity(arm.emissions) and arm.state_names)
    return Labels(names or [None] * arm.n_signals)


def distinct_arms(problem: Problem) -> DistinctArms:
    index_of_id: dict[int, int] = {}  # A problem stores equal arms as one object.
    index_of_arm = [index_of_id.setdefault(id(arm), len(index_of_id)) for arm in problem.arms]
    _, first_positions = np.unique(index_of_arm, return_index=True)
    arms = [problem.arms[position] for position in first_positions]
    labels = Labels([arm.name for arm in arms], first_positions.tolist())
    return DistinctArms(arms, index_of_arm, labels)
