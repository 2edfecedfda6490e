"""The limit on a search: a count of operations, so that results repeat, or else seconds."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._util import progress
from .._util.errors import check_real
from .._util.stopwatch import clock

# Each kernel counts its operations so that one takes about a nanosecond.
DEFAULT_WORK = 2e10
_OVERRUN = 0.25  # of the limit
# Operations a second until they have been measured, and the weight of that guess in seconds.
_FIRST_PACE, _FIRST_SECONDS = 5e8, 0.02


def shared_work(parts: ArrayLike) -> float:
    """What counts of work whose parts can run at once: as on two threads, whatever the cores."""
    return float(max(np.sum(parts) / 2, np.max(parts)))


class Effort:
    """What a search has spent, and what it has left. Seconds leave out compiling."""

    def __init__(self, work: float | None = None, seconds: float | None = None) -> None:
        work = DEFAULT_WORK if work is None else work
        self.spent, self._work, self._seconds, self._started = 0.0, work, seconds, clock()
        self._whole: Effort | None = None

    @classmethod
    def checked(cls, time_limit: float | None, points: float) -> "Effort":
        """A user's limit takes the place of the default."""
        if time_limit is not None:
            return cls(math.inf, check_real("time_limit", time_limit, 0))
        return cls(DEFAULT_WORK if math.isinf(points) else math.inf)

    def spend(self, work: float) -> None:
        self.spent += work
        progress.show(share=self.spent / (self.spent + max(self.left, 0.0) + 1))

    @property
    def left(self) -> float:
        """In operations."""
        if self._seconds is None:
            return self._work - self.spent
        taken = clock() - self._started
        pace = (self.spent + _FIRST_PACE * _FIRST_SECONDS) / (taken + _FIRST_SECONDS)
        return (self._seconds - taken) * pace

    def allows(self, work: float) -> bool:
        """Whether a last piece of work passes the limit by little."""
        left = max(self.left, 0.0)
        return work < left + _OVERRUN * (self.spent + left)

    @property
    def left_of_whole(self) -> float:
        """For work that a first stage must finish, even past its own limit."""
        return self.left if self._whole is None else self._whole.left / 2 - self.spent

    def part(self, share: float) -> "Effort":
        """A limit of its own, for a first stage."""
        seconds = self._seconds and max(self._seconds - (clock() - self._started), 0.0)
        part = Effort(share * (self._work - self.spent), seconds and share * seconds)
        part._whole = self if share < 0.5 else None
        return part
