"""Sets of beliefs: a user's, and regular grids."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from ..._util.arrays import Floats
from ...model import checks


def check_beliefs(beliefs: ArrayLike, states: int) -> Floats:
    """Return valid `beliefs[belief, state]`. A single belief becomes one row."""
    single = np.ndim(beliefs if isinstance(beliefs, np.ndarray) else np.array(beliefs, object)) == 1
    axes: list[checks.Axis] = [("belief", None, None), ("state", states, None)]
    return np.atleast_2d(checks.probabilities("beliefs", beliefs, axes[single:]))


def belief_grid(states: int, points: int) -> Floats:
    """The finest regular grid on the simplex with at most `points` points, or the corners."""
    resolution = grid_resolution(states, points)
    places = resolution + states - 1  # This is the "stars and bars" construction.
    bars = np.array(list(itertools.combinations(range(places), states - 1)))[::-1]
    return (np.diff(bars, prepend=-1, append=places) - 1.0) / resolution


def grid_resolution(states: int, points: int) -> int:
    """Return the number whose inverse is the spacing of `belief_grid`."""
    resolution = 1
    while states > 1 and math.comb(resolution + states, states - 1) <= points:
        resolution += 1
    return resolution
