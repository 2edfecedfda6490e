"""What `evaluate` returns."""

from dataclasses import dataclass

from .._util.arrays import Floats
from .._util.text import printable
from ..model.problem import Problem
from ..solvers.scoring.score_scale import score_scale
from .statistics import summarise

NO_SCORE = "the bound equals the passive value, to within rounding at the size of the rewards"
# A bound that is wider than the last digit of a score, in points, is named beside that score.
_NOTABLE_WIDTH = 0.1


@dataclass(frozen=True, eq=False)
class Result:
    """An agent's episodes on one problem. The bound is computed when first asked for.

    Attributes:
        problem: The problem that was played.
        agent: The agent's name.
        returns: `[episode]`, whose mean estimates the agent's value. With `reduce_variance` they
            include a control variate, and otherwise they are `raw_returns`.
        raw_returns: `[episode]`, the discounted sums of the rewards that were earned.
        seeds: `env.reset(seed=seeds[i])` starts episode `i` again.
        seconds: The time spent in the agent's `reset` and `act`.
        agent_notes: The sentences in the agent's optional `notes` attribute.
    """

    problem: Problem
    agent: str
    returns: Floats
    raw_returns: Floats
    seeds: tuple[int, ...]
    seconds: float
    agent_notes: tuple[str, ...] = ()

    @property
    def mean(self) -> float:
        """The mean of `returns`, which estimates the agent's value."""
        return summarise(self.returns[None]).mean

    @property
    def stderr(self) -> float:
        """The standard error of `mean`."""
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
        scale = score_scale(self.problem)
        return scale.score(self.mean) if scale.is_defined else None

    @property
    def score_interval(self) -> tuple[float, float] | None:
        """The 95% interval of the score, or None if there is no score."""
        (low, high), scale = self.interval, score_scale(self.problem)
        return (scale.score(low), scale.score(high)) if scale.is_defined else None

    @property
    def bound_width(self) -> float | None:
        """The most, in score points, by which more computation could lower the bound."""
        scale = score_scale(self.problem)
        return scale.points(scale.width) if scale.is_defined else None

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each way in which the bound or the agent left its usual method."""
        return score_scale(self.problem).notes + self.agent_notes

    def __repr__(self) -> str:
        return "\n".join([self._summary(), *(f"  Note: {printable(note)}" for note in self.notes)])

    def _summary(self) -> str:
        (low, high), scale = self.interval, score_scale(self.problem)
        text = f"{printable(self.agent)}: value {self.mean:.6g} ± {(high - low) / 2:.2g}"
        if self.score is None:
            return f"{text}, no score: {NO_SCORE}"
        text += f", score {self.score:.1f} ± {scale.score(high) - self.score:.1f}"
        width = scale.points(scale.width)
        return text + (f" (the bound is {width:.1f} points wide)" if width > _NOTABLE_WIDTH else "")
