"""An arm's value as a set of alpha vectors, and sets of beliefs to look at it on."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats, Ints
from ...model import checks


@dataclass(frozen=True, eq=False)
class ValueFunction:
    """The upper envelope of `vectors`. Each is a real policy's value, so it is never too high.

    Attributes:
        vectors: `[vector, state]`, net of the price.
        actions: `[vector]`, each policy's first action.
        error_bound: the exact value is at most this much higher, at every belief.
    """

    vectors: Floats
    actions: Ints
    error_bound: float

    def value(self, beliefs: ArrayLike) -> Floats:
        """The value at one belief `[state]`, or at each of `[belief, state]`."""
        values: Floats = self._products(beliefs).max(axis=-1)
        return values

    def action(self, beliefs: ArrayLike) -> Ints:
        """The first action of the best policy there."""
        actions: Ints = self.actions[self._products(beliefs).argmax(axis=-1)]
        return actions

    def _products(self, beliefs: ArrayLike) -> Floats:
        products = check_beliefs(beliefs, self.vectors.shape[1]) @ self.vectors.T
        return products[0] if np.ndim(beliefs) == 1 else products


def check_beliefs(beliefs: ArrayLike, states: int) -> Floats:
    """`[belief, state]`, from that or from one belief."""
    single = np.ndim(beliefs if isinstance(beliefs, np.ndarray) else np.array(beliefs, object)) == 1
    axes: list[checks.Axis] = [("belief", None, None), ("state", states, None)]
    return np.atleast_2d(checks.probabilities("beliefs", beliefs, axes[single:]))


def grid_resolution(states: int, points: int) -> int:
    """The finest regular grid on the simplex with at most `points` points, or the corners."""
    resolution = 1
    while states > 1 and math.comb(resolution + states, states - 1) <= points:
        resolution += 1
    return resolution


def belief_grid(states: int, resolution: int) -> Floats:
    """All beliefs whose entries are multiples of `1 / resolution`."""
    places = resolution + states - 1  # in a row of stars, with a bar between two states
    bars = np.array(list(itertools.combinations(range(places), states - 1)))[::-1]
    return (np.diff(bars, prepend=-1, append=places) - 1.0) / resolution
