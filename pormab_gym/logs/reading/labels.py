"""What a log calls a model's actions, signals and arms."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..._util.text import inert
from ...model.arm import Arm
from ...model.input_forms import is_identity
from ...model.problem import Problem
from .cells import cleaned, folded

_NUMBER = re.compile(r"[+-]?\d{1,15}(?:[.,]\d{1,20})?(?:[eE][+-]\d\d)?")


def _loosely(label: str) -> str | float:
    return float(label.replace(",", ".")) if _NUMBER.fullmatch(label) else folded(label)


class Labels:
    """A name in any letter case, or a number that counts from 0 unless some name is a number.

    A name that is blank, or the same as another, cannot be used. `written` has each one's label.
    If `numbers` are given, they stand in for such names, and the others have no number.
    """

    def __init__(self, names: Sequence[str | None], numbers: Sequence[int] | None = None) -> None:
        texts = [cleaned(inert(name or "")) for name in names]
        counts = Counter(texts)
        texts = [text if counts[text] == 1 else "" for text in texts]
        numeric = any(map(_NUMBER.fullmatch, texts))
        if numeric and not all(texts):
            texts, numeric = [""] * len(texts), False
        self._texts = texts
        self.written = [
            text or str(numbers[at] if numbers else at) for at, text in enumerate(texts)
        ]
        self._exact = {cleaned(names[at] or ""): at for at, text in enumerate(texts) if text}
        self._exact |= {text: at for at, text in enumerate(self.written)}
        loose = Counter(map(_loosely, self.written))
        self._loose = {
            _loosely(own): at for own, at in self._exact.items() if loose[_loosely(own)] < 2
        }
        if numbers is None and not numeric:
            self._loose |= {float(at): at for at in range(len(texts))}

    def find(self, label: str) -> int | None:
        return self._exact.get(label, self._loose.get(_loosely(label)))

    def is_numbered(self, index: int) -> bool:
        return not self._texts[index]

    def __str__(self) -> str:
        return ", ".join(repr(own[:30]) for own in self.written[:12]) + ", ..." * (
            len(self.written) > 12
        )


def action_labels(arm: Arm) -> Labels:
    return Labels(arm.action_names or [None] * arm.n_actions)


def signal_labels(arm: Arm) -> Labels:
    """Signals that are the states go by those names, unless they have their own."""
    names = arm.signal_names or (is_identity(arm.emissions) and arm.state_names)
    return Labels(names or [None] * arm.n_signals)


def groups_of(problem: Problem) -> tuple[list[Arm], list[int], Labels]:
    """The different arms, which of them each arm is, and their labels.

    An arm without a name goes by its first position in the problem.
    """
    index_of: dict[int, int] = {}  # a problem keeps equal arms as one object
    group_of = [index_of.setdefault(id(arm), len(index_of)) for arm in problem.arms]
    positions = np.unique(group_of, return_index=True)[1].tolist()
    arms = [problem.arms[position] for position in positions]
    return arms, group_of, Labels([arm.name for arm in arms], positions)
