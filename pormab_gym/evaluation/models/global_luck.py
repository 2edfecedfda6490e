"""Random generators that other people's code shares, under our control for a block."""

import functools
import random
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class _Generator(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], object]


def _adapted(source: Any) -> _Generator:
    if isinstance(source, np.random.BitGenerator):
        return _Generator(lambda: source.state, functools.partial(setattr, source, "state"))
    if hasattr(source, "getstate"):
        return _Generator(source.getstate, source.setstate)
    if hasattr(source, "manual_seed"):
        return _Generator(source.get_state, source.set_state)
    return _Generator(functools.partial(source.get_state, legacy=False), source.set_state)


def states_of(generators: Sequence[Any]) -> list[tuple[Any, Any]]:
    """For `GlobalLuck`: each of Python's, NumPy's or PyTorch's generators, with its state now."""
    return [(source, _adapted(source).get_state()) for source in generators]


class GlobalLuck:
    """Inside `with`, Python's, NumPy's and PyTorch's global generators follow from the `words`.

    The `others` start from the states given. A later block goes on where the last one ended, and
    outside the blocks all are left as they were.
    """

    def __init__(self, *words: int, others: Sequence[tuple[Any, Any]] = ()) -> None:
        torch = sys.modules.get("torch")
        devices = [torch.default_generator, *torch.cuda.default_generators] if torch else []
        self._globals, self._others = [random, np.random, *devices], [one for one, _ in others]
        self._generators = list(map(_adapted, self._others + self._globals))
        self._states, self._words = [state for _, state in others], words

    def __enter__(self) -> None:
        self._outer = [generator.get_state() for generator in self._generators]
        for generator, state in zip(self._generators, self._states, strict=False):
            generator.set_state(state)
        if len(self._states) < len(self._generators):
            seeds = np.random.SeedSequence(self._words).generate_state(len(self._globals))
            for source, seed in zip(self._globals, seeds.tolist(), strict=True):
                getattr(source, "manual_seed", source.seed)(seed)

    def __exit__(self, *_: object) -> None:
        self._states = [generator.get_state() for generator in self._generators]
        for generator, state in zip(self._generators, self._outer, strict=True):
            generator.set_state(state)

    @property
    def others(self) -> list[tuple[Any, Any]]:
        """As the last block left them."""
        return list(zip(self._others, self._states, strict=False))
