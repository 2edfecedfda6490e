"""Seeding the global random generators for a block of other people's code."""

import random
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class _Generator(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], object]
    seed: Callable[[int], object]


def _generators() -> dict[str, _Generator]:
    found = {
        "python": _Generator(random.getstate, random.setstate, random.seed),
        "numpy": _Generator(np.random.get_state, np.random.set_state, np.random.seed),
    }
    if torch := sys.modules.get("torch"):
        devices = [torch.default_generator, *torch.cuda.default_generators]
        for index, one in enumerate(devices):
            found[f"torch {index}"] = _Generator(one.get_state, one.set_state, one.manual_seed)
    return found


class GlobalLuck:
    """Inside `with`, Python's, NumPy's and PyTorch's global generators follow from the `words`.

    A later block goes on where the last one ended. Outside, the generators are left as they were.
    """

    def __init__(self, *words: int) -> None:
        self._words = words
        self._own: dict[str, Any] = {}

    def __enter__(self) -> None:
        self._outer = []
        for index, (name, generator) in enumerate(_generators().items()):
            self._outer.append((name, generator, generator.get_state()))
            if name in self._own:
                generator.set_state(self._own[name])
            else:
                sequence = np.random.SeedSequence(self._words, spawn_key=(index,))
                generator.seed(int(sequence.generate_state(1)[0]))

    def __exit__(self, *_: object) -> None:
        for name, generator, state in self._outer:
            self._own[name] = generator.get_state()
            generator.set_state(state)
        self._outer = []
