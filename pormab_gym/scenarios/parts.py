"""What the families share."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats
from .._util.errors import check_integer
from ..model.arm import Arm

DEFAULT_TYPES = 20


def blurred(signals: ArrayLike, noise: ArrayLike) -> Floats:
    """With chance `noise` (one, or one an action), any signal that the action can give."""
    clean = np.asarray(signals, dtype=np.float64)
    possible = clean.any(axis=1, keepdims=True)
    chance = np.reshape(np.asarray(noise, dtype=np.float64), (-1, 1, 1))
    mixed: Floats = (1 - chance) * clean + chance * possible / possible.sum(axis=2, keepdims=True)
    return mixed


def exact_signals(actions: int, states: int) -> Floats:
    """Every action shows the state."""
    return np.tile(np.eye(states), (actions, 1, 1))


def between(rng: np.random.Generator, low: float, high: float) -> float:
    """A uniform draw, rounded so that an exported file is easy to read."""
    return round(low + (high - low) * rng.random(), 3)


def tidy(values: ArrayLike) -> Floats:
    """Without the last bits, in which a matrix product differs from one processor to the next."""
    return np.asarray(values, dtype=np.float64).round(14)


def drawn_arms(
    draw: Callable[[np.random.Generator], Arm], arms: int, types: int | None, instance_seed: int
) -> list[Arm]:
    """`arms` arms, in equal blocks of `types` drawn types. A seed's first types never change."""
    count = min(arms, DEFAULT_TYPES if types is None else check_integer("types", types, 1))
    rng = np.random.default_rng(instance_seed)
    drawn = [draw(rng) for _ in range(count)]
    return [drawn[index * count // arms] for index in range(arms)]


def with_known_starts(arm: Arm, arms: int, shares: Sequence[float], offset: float) -> list[Arm]:
    """Copies of `arm` that each start in a state the planner knows, in the given shares.

    `offset`, from 0 to 1, decides how the shares are rounded to whole arms.
    """
    states = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(arms) + offset) / max(arms, 1))
    starts = [arm.replace(belief=corner) for corner in np.eye(arm.n_states)]
    return [starts[state] for state in states]


def budget_for(arms: int, per_arm: float, dearest: float) -> float:
    """A whole budget in proportion to the arms, which affords the dearest action."""
    return max(round(arms * per_arm), dearest)
