"""The bound with one price, by cutting planes.

Every policy gives a line, `reward + price * (allowance - spend)`, and the bound at a price is the
highest line there. The belief graphs' best policies give the upper side. The lowest point under
the lines of *real* policies is the value of a mixture of two that keeps the budget on average:
the lower side.
"""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np

from ..arm.interval import MOST_ROUNDS
from ..arm.solver import ArmSolver, Outcome
from .relaxation import MANY_TYPES, Relaxation, Tolerance

_MOST_CUTS = 80  # on the graphs; a guard, since a dozen usually do
_REAL_CUTS, _REAL_CUTS_OF_MANY = 12, 4  # on real policies, which are far dearer
# A round searches this many times as finely as the wanted width, or as the graphs' present gap.
_FINER_THAN_WIDTH, _FINER_THAN_GAP = 10, 30
_ROUGHEST = 1e-3  # of the gain: the price must be near enough to show where the graphs should grow
_WORTH_FINER = 4  # on full graphs, a finer search pays if the width is so few times its roughness
_FIRST_LOOK = 1e-4  # of the first arm's range of rewards: the accuracy that sets the scale
_AROUND_LAST = (0.97, 1.02)  # two prices that usually enclose the best after the graphs have grown
_AROUND_KINK = (0.99, 1.01)  # there two policies are mixed, and both sides' errors count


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


def cutting_planes(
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
            price, lowest = lines.lowest()
            best = min(tried.values())
            if best - lowest <= close(best) or price in tried:
                break
            waiting = [price]
    price = min(tried, key=lambda price: (tried[price], price))
    return price, tried[price]


def solve_one_price(relaxation: Relaxation, tolerance: Tolerance) -> Relaxation:
    """Tighten `relaxation` in place, from wherever it stands."""
    search = _Search(relaxation, tolerance)
    for _ in range(MOST_ROUNDS):
        price = search.tighten_upper()
        if search.tighten_lower(price) or not search.refine(price):
            break
    return relaxation


class _Search:
    def __init__(self, relaxation: Relaxation, tolerance: Tolerance):
        self.relaxation, self.tolerance = relaxation, tolerance
        self.real = Lines(relaxation.passive, relaxation.allowance)
        # Between the two sides at the best price, in the last round.
        self.gap = 0.0 if all(solver.exact for solver in relaxation.solvers) else math.inf

    @property
    def done(self) -> bool:
        return self.relaxation.within(self.tolerance)

    def close(self, upper: float) -> float:
        """How finely to search: no finer than the graphs deserve."""
        rough = min(self.gap / _FINER_THAN_GAP, _ROUGHEST * abs(upper - self.relaxation.passive))
        return max(self.relaxation.width(self.tolerance, upper) / _FINER_THAN_WIDTH, rough)

    def total(self, method: Callable[..., Outcome], price: float) -> Outcome:
        relaxation = self.relaxation
        prices, first = relaxation.horizon.constant(price), math.isinf(relaxation.upper)
        close = self.close(relaxation.passive if first else relaxation.upper)
        accuracy = close / 2 / relaxation.counts.sum()
        if first:
            accuracy = max(accuracy, _FIRST_LOOK * float(np.ptp(relaxation.solvers[0].arm.rewards)))
        return relaxation.total(lambda solver: method(solver, prices, accuracy))

    def tighten_upper(self) -> float:
        """Returns the best price for the graphs as they are."""
        relaxation = self.relaxation

        def evaluate(price: float) -> Outcome:
            outcome = self.total(ArmSolver.upper_side, price)
            relaxation.offer_upper(outcome.value + price * relaxation.allowance, np.array([price]))
            return outcome

        if math.isinf(relaxation.upper):
            evaluate(0.0)
        lines, first = Lines(relaxation.passive, relaxation.allowance), relaxation.prices
        return cutting_planes(evaluate, lines, (first * _AROUND_LAST).tolist(), self.close)[0]

    def tighten_lower(self, price: float) -> bool:
        """Find the graphs' errors at `price`; if they are small, see whether that is enough."""
        relaxation, outcome = self.relaxation, self.total(ArmSolver.assess, price)
        self.real.add(outcome.reward, float(outcome.spend.sum()))
        self.gap = relaxation.upper - outcome.value - price * relaxation.allowance
        if self.gap <= relaxation.width(self.tolerance):
            self.certify(price)
        return self.done

    def certify(self, price: float) -> None:
        relaxation, assess = self.relaxation, functools.partial(self.total, ArmSolver.assess)
        most = _REAL_CUTS_OF_MANY if len(relaxation.solvers) > MANY_TYPES else _REAL_CUTS
        cutting_planes(assess, self.real, [price * side for side in _AROUND_KINK], self.close, most)
        price, lower = self.real.lowest()
        relaxation.lower = max(relaxation.lower, lower - relaxation.margin(price))

    def refine(self, price: float) -> bool:
        """Returns whether another round can help."""
        relaxation = self.relaxation
        if relaxation.refine():
            return True
        self.certify(price)
        if not self.done and relaxation.refine():
            return True
        rough, self.gap = self.close(relaxation.upper), 0.0
        finer, width = self.close(relaxation.upper) < rough, relaxation.upper - relaxation.lower
        return not self.done and finer and width < _WORTH_FINER * rough
