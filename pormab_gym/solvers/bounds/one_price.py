"""The bound with one price, by cutting planes.

Every policy gives a line, `reward + price * (allowance - spend)`, and the bound at a price is the
highest line there. The belief graphs' best policies give the upper side. The lowest point under
the lines of *real* policies is the value of a mixture of two that keeps the budget on average:
the lower side.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ..arm.interval import MOST_ROUNDS
from ..arm.solver import ArmSolver, Outcome
from .relaxation import MANY_TYPES, Relaxation, Solution, Tolerance

_MOST_CUTS = 80


class Lines:
    """Policies' lines, starting with the passive one."""

    def __init__(self, passive: float, allowance: float) -> None:
        self.allowance = allowance
        self._rewards, self._slopes = [passive], [allowance]

    def add(self, reward: float, spend: float) -> None:
        self._rewards.append(reward)
        self._slopes.append(self.allowance - spend)

    def lowest(self) -> tuple[float, float]:
        """The price of at least 0 at which the highest line is lowest, and its height there."""
        rewards, slopes = np.array(self._rewards), np.array(self._slopes)
        falling = slopes < 0
        # Each falling line is below some rising one from their first crossing on.
        crossings = (rewards[falling, None] - rewards[~falling]) / (
            slopes[~falling] - slopes[falling, None]
        )
        price = float(crossings.min(axis=1).max(initial=0.0))
        return price, float((rewards + price * slopes)[~falling].max())


def descend(
    evaluate: Callable[[float], Outcome],
    lines: Lines,
    first: Iterable[float],
    close: Callable[[float], float],
    most_cuts: int = _MOST_CUTS,
) -> tuple[float, float]:
    """Try the `first` prices, then the lowest point of the lines, until it is `close(best)`.

    Returns the best price tried, and the value of `evaluate` there with the allowance added.
    """
    tried: dict[float, float] = {}
    waiting = list(dict.fromkeys(first))
    for _ in range(most_cuts):
        price = waiting.pop(0)
        outcome = evaluate(price)
        lines.add(outcome.reward, float(outcome.spend.sum()))
        tried[price] = outcome.value + price * lines.allowance
        if not waiting:
            price, floor = lines.lowest()
            best = min(tried.values())
            if best - floor <= close(best) or price in tried:
                break
            waiting = [price]
    price = min(tried, key=lambda price: (tried[price], price))
    return price, tried[price]


def solve_one_price(
    relaxation: Relaxation, tolerance: Tolerance, known: Solution | None = None
) -> Solution:
    """Refine `relaxation` in place. `known` is an earlier solution to go on from."""
    search = _Search(relaxation, tolerance, known)
    for _ in range(MOST_ROUNDS):
        price = search.lower_the_ceiling()
        if search.raise_the_floor(price) or not search.refine(price):
            break
    return Solution(search.lower, search.upper, np.array([search.price]), search.done, relaxation)


class _Search:
    def __init__(self, relaxation: Relaxation, tolerance: Tolerance, known: Solution | None):
        self.relaxation, self.tolerance = relaxation, tolerance
        self.allowance = relaxation.budget * relaxation.horizon.length
        self.real = Lines(relaxation.passive, self.allowance)
        self.lower, self.upper, self.price = -math.inf, math.inf, 0.0
        if known:
            self.lower, self.upper, self.price = known.lower, known.upper, known.prices[0]
        self.gap = math.inf  # between the two sides at the best price, in the last round
        if all(solver.exact for solver in relaxation.solvers):
            self.gap = 0.0

    @property
    def done(self) -> bool:
        return self.upper - self.lower <= self.relaxation.width(self.tolerance, self.upper)

    def close(self, upper: float) -> float:
        """How finely to search: no finer than the graphs deserve."""
        rough = min(self.gap / 30, 1e-3 * abs(upper - self.relaxation.passive))
        return max(self.relaxation.width(self.tolerance, upper) / 10, rough)

    def total(self, method: Callable[..., Outcome], price: float) -> Outcome:
        relaxation = self.relaxation
        prices = np.full(relaxation.horizon.steps or 1, price)
        known = self.upper if math.isfinite(self.upper) else relaxation.passive
        accuracy = self.close(known) / 2 / relaxation.counts.sum()
        if not math.isfinite(self.upper):
            accuracy = max(accuracy, 1e-4 * float(np.ptp(relaxation.solvers[0].arm.rewards)))
        return relaxation.total(lambda solver: method(solver, prices, accuracy))

    def lower_the_ceiling(self) -> float:
        """Returns the best price for the graphs as they are."""

        def ceiling(price: float) -> Outcome:
            outcome = self.total(ArmSolver.ceiling, price)
            margin = self.relaxation.margin(price)
            upper = outcome.value + price * self.allowance + margin
            if upper < self.upper:
                self.upper, self.price = upper, price
            return outcome

        if not math.isfinite(self.upper):
            ceiling(0.0)  # a first, rough look sets the scale
        lines = Lines(self.relaxation.passive, self.allowance)
        return descend(ceiling, lines, [0.97 * self.price, 1.02 * self.price], self.close)[0]

    def raise_the_floor(self, price: float) -> bool:
        """Find the graphs' errors at `price`; if they are small, see whether that is enough."""
        outcome = self.total(ArmSolver.assess, price)
        self.real.add(outcome.reward, float(outcome.spend.sum()))
        self.gap = self.upper - outcome.value - price * self.allowance
        if self.gap <= self.relaxation.width(self.tolerance, self.upper):
            self.certify(price)
        return self.done

    def certify(self, price: float) -> None:
        # At a kink the budget is kept by mixing two policies: both sides' errors count.
        first = [price * 0.99, price * 1.01]
        most = 4 if len(self.relaxation.solvers) > MANY_TYPES else 12
        assess = lambda price: self.total(ArmSolver.assess, price)  # noqa: E731
        descend(assess, self.real, first, self.close, most)
        price, floor = self.real.lowest()
        self.lower = max(self.lower, floor - self.relaxation.margin(price))

    def refine(self, price: float) -> bool:
        """Returns whether another round can help."""
        if self.relaxation.refine():
            return True
        self.certify(price)
        if not self.done and self.relaxation.refine():
            return True
        rough, self.gap = self.close(self.upper), 0.0
        return (
            not self.done and self.close(self.upper) < rough and self.upper - self.lower < 4 * rough
        )
