"""The two ends of the score's scale."""

from typing import NamedTuple

from ..model.problem import Problem
from .bound import standard_step_prices
from .shared import once_per_problem


class Yardstick(NamedTuple):
    passive: float
    upper: float  # no policy's value is above it
    width: float  # the most by which `upper` could fall with more computation of the same kind
    method: str
    rounding: float  # the part of `upper` that only covers floating-point error


@once_per_problem
def yardstick(problem: Problem) -> Yardstick:
    found = standard_step_prices(problem)
    relaxation = found.relaxation
    width, rounding = found.upper - found.lower, relaxation.margin(found.prices)
    return Yardstick(relaxation.passive, found.upper, width, "per-step prices", rounding)
