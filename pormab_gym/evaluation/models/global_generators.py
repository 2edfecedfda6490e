"""Seeding the global random generators for a block of other people's code."""

import random
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np


def generators_among(objects: Sequence[Any]) -> list[Any]:
    """Return those of `objects` that are random generators of Python, NumPy or PyTorch."""
    types: list[type] = [np.random.Generator, np.random.RandomState, random.Random]
    if torch := sys.modules.get("torch"):
        types.append(torch.Generator)
    return [candidate for candidate in objects if isinstance(candidate, tuple(types))]


def get_state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if hasattr(generator, "getstate"):
        return generator.getstate()
    if hasattr(generator, "manual_seed"):
        return generator.get_state()
    return generator.get_state(legacy=False)


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif hasattr(generator, "setstate"):
        generator.setstate(state)
    else:
        generator.set_state(state)


class SeededGlobalGenerators:
    """A context in which the global generators of Python, NumPy and PyTorch follow from `entropy`.

    Each `with` block continues the streams where the previous block left them. Outside the blocks,
    every generator is as it would have been without them.

    Attributes:
        states: the state of each generator after the last block. It begins with those in `others`,
            which are further generators to control, each with the state to start it from.
    """

    def __init__(self, *entropy: int, others: dict[Any, Any] | None = None) -> None:
        self.states = dict(others or {})
        self._unseeded: list[Any] = [random, np.random]
        if torch := sys.modules.get("torch"):
            self._unseeded += [torch.default_generator, *torch.cuda.default_generators]
        self._entropy = entropy

    def __enter__(self) -> None:
        self._outer_states = {each: get_state(each) for each in [*self.states, *self._unseeded]}
        for generator, state in self.states.items():
            _set_state(generator, state)
        if self._unseeded:
            seeds = np.random.SeedSequence(self._entropy).generate_state(len(self._unseeded))
            for generator, seed in zip(self._unseeded, seeds.tolist(), strict=True):
                getattr(generator, "manual_seed", generator.seed)(seed)
            self._unseeded = []

    def __exit__(self, *_: object) -> None:
        for generator, outer_state in self._outer_states.items():
            self.states[generator] = get_state(generator)
            _set_state(generator, outer_state)
