"""Do nothing."""

import numpy as np

from pormab_gym import View
from pormab_gym._util.arrays import Ints

from .base import Planner


class Passive(Planner):
    """Leaves every arm passive. Its value is the score's 0."""

    given = "nothing"
    timeless = True

    def act(self, view: View) -> Ints:
        self._check(view)
        return np.zeros(view.beliefs.shape[:2], dtype=np.int64)
