"""An arm's value as a set of alpha vectors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._util.arrays import Floats, Ints
from .beliefs import check_beliefs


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
