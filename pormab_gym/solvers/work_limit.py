"""The limit on a search: a count of operations, so that results repeat, or else seconds.

Each kernel reports its operations, in a unit that takes about a nanosecond.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._util import progress
from .._util.errors import check_real
from .._util.stopwatch import clock
from .settings import SETTINGS

# Under a time limit, the speed is at first taken to be this many operations a second. That guess
# weighs as much as this many seconds of measurement.
_GUESSED_SPEED = 5e8
_GUESS_SECONDS = 0.02


def parallel_work(parts: ArrayLike) -> float:
    """Count work whose parts can run at once as if on two threads, whatever the machine has."""
    return float(max(np.sum(parts) / 2, np.max(parts)))


class WorkLimit:
    """The operations that a search has spent, and those that it has left.

    A limit in seconds leaves out the time for compiling.
    """

    def __init__(self, work: float | None = None, seconds: float | None = None) -> None:
        self.spent = 0.0
        self._work = SETTINGS.work_limit if work is None else work
        self._seconds, self._started = seconds, clock()
        self._parent: WorkLimit | None = None

    @classmethod
    def from_options(cls, time_limit: float | None, max_points: float) -> "WorkLimit":
        """Either of a user's limits takes the place of the default one."""
        if time_limit is not None:
            return cls(math.inf, check_real("time_limit", time_limit, 0))
        return cls(None if math.isinf(max_points) else math.inf)

    def spend(self, work: float) -> None:
        self.spent += work
        progress.report_progress(share=self.spent / (self.spent + max(self.left, 0.0) + 1))

    @property
    def left(self) -> float:
        if self._seconds is None:
            return self._work - self.spent
        elapsed = clock() - self._started
        speed = (self.spent + _GUESSED_SPEED * _GUESS_SECONDS) / (elapsed + _GUESS_SECONDS)
        return (self._seconds - elapsed) * speed

    def allows(self, work: float) -> bool:
        """Whether a last piece of work would overrun the limit by little or nothing."""
        left = max(self.left, 0.0)
        return work < left + SETTINGS.overrun * (self.spent + left)

    @property
    def left_if_needed(self) -> float:
        """What a small first stage may take for work that it must finish: half of the whole."""
        return self.left if self._parent is None else self._parent.left / 2 - self.spent

    def stage(self, share: float) -> "WorkLimit":
        """Return a separate limit for a first stage, which gets a share of what is left."""
        seconds = self._seconds and max(self._seconds - (clock() - self._started), 0.0)
        stage = WorkLimit(share * (self._work - self.spent), seconds and share * seconds)
        stage._parent = self if share < 0.5 else None
        return stage
