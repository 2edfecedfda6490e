"""What `evaluate` returns."""

from dataclasses import dataclass

from .._util.arrays import Floats
from .._util.text import printable
from ..model.problem import Problem
from ..solvers.dual.score_scale import score_scale
from .statistics import summarise

NO_SCORE = "the bound equals the passive value, to within rounding at the size of the rewards"
_WIDE = 0.1  # score points, which is the last digit shown; a wider bound is named beside the score


@dataclass(frozen=True, eq=False)
class Result:
    """An agent's episodes on one problem. The bound is computed when first asked for.

    Attributes:
        returns: `[episode]`, whose mean estimates the agent's value. With `reduce_variance` the
            luck is taken out of them; otherwise they are `raw_returns`.
        raw_returns: `[episode]`, the discounted rewards as they fell.
        seeds: `env.reset(seed=seeds[i])` starts episode `i` again.
        seconds: the time spent in the agent's `reset` and `act`.
    """

    problem: Problem
    agent: str
    returns: Floats
    raw_returns: Floats
    seeds: tuple[int, ...]
    seconds: float

    @property
    def mean(self) -> float:
        return summarise(self.returns[None]).mean

    @property
    def stderr(self) -> float:
        return summarise(self.returns[None]).stderr

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the value."""
        mean, _, margin = summarise(self.returns[None])
        return mean - margin, mean + margin

    @property
    def passive(self) -> float:
        """The exact value of doing nothing: a score of 0."""
        return score_scale(self.problem).passive

    @property
    def upper_bound(self) -> float:
        """Proven to be at least every policy's value: a score of 100."""
        return score_scale(self.problem).upper

    @property
    def score(self) -> float | None:
        """`100 * (mean - passive) / (upper_bound - passive)`; None if the two ends are equal."""
        stick = score_scale(self.problem)
        return stick.score(self.mean) if stick.is_defined else None

    @property
    def score_interval(self) -> tuple[float, float] | None:
        (low, high), stick = self.interval, score_scale(self.problem)
        return (stick.score(low), stick.score(high)) if stick.is_defined else None

    @property
    def bound_width(self) -> float | None:
        """In score points: the most by which more computation could lower the bound."""
        stick = score_scale(self.problem)
        return stick.points(stick.width) if stick.is_defined else None

    def __repr__(self) -> str:
        (low, high), stick = self.interval, score_scale(self.problem)
        text = f"{printable(self.agent)}: value {self.mean:.6g} ± {(high - low) / 2:.2g}"
        if self.score is None:
            return f"{text}, no score: {NO_SCORE}"
        text += f", score {self.score:.1f} ± {stick.score(high) - self.score:.1f}"
        width = stick.points(stick.width)
        return text + (f" (the bound is {width:.1f} points wide)" if width > _WIDE else "")
