"""The bound with one price, by cutting planes.

Every policy gives a line, `reward + price * (allowance - spend)`, and the bound at a price is the
highest line there. The belief graphs' best policies give the upper side. The lowest point under
the lines of *real* policies is the value of a mixture of two that keeps the budget on average:
the lower side.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ..effort import Effort
from ..pomdp.search import MOST_ROUNDS, Search
from ..pomdp.solver import Outcome, Survey
from .relaxation import Relaxation, Tolerance

_MOST_CUTS = 80  # on the graphs; a guard, since a dozen usually do
_REAL_CUTS, _RESERVED_CUTS = 12, 3  # on real policies, which are dearer: the most, and the usual
# A round searches this many times as finely as the wanted width, or as the graphs' present gap.
_FINER_THAN_WIDTH, _FINER_THAN_GAP = 10, 30
_ROUGHEST = 3e-3  # of the gain: the price must be near enough to show where the graphs should grow
_ROUGH_PLANS = 5  # pruning may lose this many times as much, since it seldom loses all that it may
_FIRST_LOOK = 1e-4  # of the range of rewards: the accuracy that sets the scale
_OVERSHOOT = 1.5  # of a Newton step, so that the best price is usually enclosed
_DEAR_PASS = 3e6  # operations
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
    more: Callable[[], bool] = lambda: True,
    best: float = math.inf,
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
            best = min(best, *tried.values())
            if best - lowest <= close(best) or price in tried or not more():
                break
            waiting = [price]
    price = min(tried, key=lambda price: (tried[price], price))
    return price, tried[price]


def solve_one_price(
    relaxation: Relaxation, tolerance: Tolerance, effort: Effort, certified: bool = True
) -> Relaxation:
    """Tighten `relaxation` in place, from wherever it stands.

    Unless `certified`, the sides are only compared at the best price, and `lower` is not raised.
    """
    for solver in relaxation.solvers:
        solver.spends = certified or relaxation.horizon.steps is None  # to reprice endless plans
    rounds = _Rounds(relaxation, tolerance, relaxation.search(effort))
    search = rounds.search
    for _ in range(MOST_ROUNDS):
        price, close = rounds.tighten()
        if math.isinf(rounds.gap):
            break
        narrow = rounds.gap <= relaxation.width(tolerance)
        if narrow and certified:
            rounds.certify(price)
        if narrow and (not certified or relaxation.within(tolerance)):
            break
        if narrow:
            rounds.look_again()
        reserve = certified * _RESERVED_CUTS * search.plan_work
        if not relaxation.refine(search, tolerance, rounds.gap, 2 * reserve):
            rounds.gap = min(rounds.gap, close * _FINER_THAN_WIDTH)
            if search.ended or not rounds.close(relaxation.upper) < close / 2:
                if certified and not narrow:
                    rounds.certify(price)
                break
    return relaxation


class _Rounds:
    def __init__(self, relaxation: Relaxation, tolerance: Tolerance, search: Search) -> None:
        self.relaxation, self.tolerance, self.search = relaxation, tolerance, search
        self.real = Lines(relaxation.passive, relaxation.allowance)
        self._curvature = 0.0  # of the dual, near the best price
        self.gap = math.inf  # between the two sides at the best price, in the last round

    def close(self, upper: float) -> float:
        """How finely to search: no finer than the graphs deserve."""
        relaxation = self.relaxation
        if math.isinf(upper):
            spans = (
                np.ptp(solver.graph.mdp.rewards) * solver.mass for solver in relaxation.solvers
            )
            return _FIRST_LOOK * float(sum(spans))
        rough = min(self.gap / _FINER_THAN_GAP, _ROUGHEST * abs(upper - relaxation.passive))
        return max(
            relaxation.width(self.tolerance, upper) / _FINER_THAN_WIDTH,
            rough,
            relaxation.margin.free / 10,
        )

    @property
    def accuracy(self) -> float:
        """For one arm."""
        return self.close(self.relaxation.upper) / 2 / self.relaxation.arms

    def tighten(self) -> tuple[float, float]:
        """Find the graphs' best price, and their errors there. Returns it, and its `close`."""
        relaxation, search = self.relaxation, self.search
        # The best policy that overspends, and the best that does not: (dual, unspent, surveys).
        sides: dict[bool, tuple[float, float, list[Survey]]] = {}

        def evaluate(price: float) -> Outcome:
            outcome, surveys = search.survey(relaxation.horizon.constant(price), self.accuracy)
            dual = outcome.value + price * relaxation.allowance
            relaxation.offer_upper(dual, np.array([price]))
            unspent = relaxation.allowance - float(outcome.spend.sum())
            if dual <= sides.get(unspent < 0, (math.inf,))[0]:
                sides[unspent < 0] = dual, unspent, surveys
            return outcome

        lines, price = Lines(relaxation.passive, relaxation.allowance), float(relaxation.prices[0])
        outcome = evaluate(price)
        lines.add(outcome.reward, float(outcome.spend.sum()))
        ((dual, unspent, _),) = sides.values()
        # Where passes are dear, the last rounds' curvature may show that this price is near enough.
        shift = -unspent / self._curvature if self._curvature > 0 else math.inf
        costly = search.pass_work > _DEAR_PASS
        if not (costly and abs(shift * unspent) / 2 <= self.close(dual)) and (price or unspent < 0):
            reach = np.clip(_OVERSHOOT * shift, -price / 2, price) if shift < math.inf else 0.0
            first = [price + float(reach) if reach else lines.lowest()[0]]
            cutting_planes(evaluate, lines, first, self.close, more=self._affordable, best=dual)
        surveys = min(sides.values(), key=lambda side: side[0])[2]
        price = surveys[0].price
        if not self._affordable() and math.isinf(self.gap):
            return price, 0.0  # the passive value stays the lower side
        if len(sides) == 2:
            (_, over, dear), (_, under, cheap) = sides[True], sides[False]
            share, apart = under / (under - over), cheap[0].price - dear[0].price
            self._curvature = (under - over) / apart if apart > 0 else 0.0
            surveys = [one.mixed(other, share) for one, other in zip(cheap, dear, strict=True)]
        outcome, close = self._real_policy(price, surveys), self.close(relaxation.upper)
        if search.solvers[0].spends:
            self.real.add(outcome.reward, float(outcome.spend.sum()))
        self.gap = relaxation.upper - outcome.value - price * relaxation.allowance
        relaxation.show(self.gap)
        return price, close

    def _affordable(self) -> bool:
        effort = self.search.effort  # agents need a price, so the first is always searched for
        return (effort.left_of_whole if math.isinf(self.gap) else effort.left) > 0

    def _real_policy(self, price: float, surveys: list[Survey] | None = None) -> Outcome:
        horizon = self.relaxation.horizon
        accuracy = self.accuracy * (1 if horizon.steps is None else 2 * _ROUGH_PLANS)
        return self.search.lower_side(horizon.constant(price), accuracy, surveys)

    def look_again(self) -> None:
        """Find the errors at the real policies' best price.

        At the graphs' own, a real policy may match them by not spending at all.
        """
        relaxation, price = self.relaxation, self.real.lowest()[0]
        surveys = self.search.survey(relaxation.horizon.constant(price), self.accuracy)[1]
        self._real_policy(price, surveys)

    def certify(self, price: float) -> None:
        relaxation, first = self.relaxation, [price * side for side in _AROUND_KINK]
        cutting_planes(
            self._real_policy, self.real, first, self.close, _REAL_CUTS, self._affordable
        )
        price, lower = self.real.lowest()
        relaxation.offer_lower(lower, price)
