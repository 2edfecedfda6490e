"""The search for the bound with one price.

Each round finds the belief graphs' best price by cutting planes, which gives the upper side. It
then makes real policies at that price, and refines the graphs where the two disagree. At the end,
cutting planes on real policies give the lower side. `certificate.py` says why both sides are valid.
"""

import math
from typing import NamedTuple

import numpy as np

from ..pomdp.refinement import GraphSolution
from ..pomdp.search import Search
from ..prices import PricedValue
from ..settings import SETTINGS
from ..work_limit import WorkLimit
from .certificate import Tolerance
from .cutting_planes import Lines, cutting_planes
from .relaxation import Relaxation

# The lower side starts just below and above the best price, since it mixes a policy from each side.
_AROUND_BEST = (0.99, 1.01)


def solve_one_price(
    relaxation: Relaxation, tolerance: Tolerance, limit: WorkLimit, prove_lower: bool = True
) -> None:
    """Tighten the relaxation in place, from wherever it stands.

    Without `prove_lower`, the sides are only compared at the best price, and `lower` is not raised.
    """
    # At an infinite horizon the vectors' spending also carries them from one price to the next.
    relaxation.track_spending(prove_lower or relaxation.horizon.steps is None)
    proof, search = relaxation.proof, relaxation.search(limit)
    rounds = _Rounds(relaxation, tolerance, search)
    for _ in range(SETTINGS.max_rounds):
        price, accuracy = rounds.find_price_and_gap()
        if math.isinf(rounds.gap):
            return
        is_narrow = rounds.gap <= proof.wanted_width(tolerance)
        if is_narrow:
            if not prove_lower:
                return
            rounds.prove_lower(price)
            if proof.is_within(tolerance):
                return
            rounds.measure_errors_at_real_price()
        reserve = SETTINGS.reserved_policy_passes * search.policy_work if prove_lower else 0.0
        if not relaxation.refine(search, tolerance, rounds.gap, reserve):
            # The graphs cannot improve. One more round helps only if it would be more accurate.
            rounds.gap = min(rounds.gap, accuracy * SETTINGS.price_accuracy_for_width)
            if search.ended or not rounds.accuracy(proof.upper) < accuracy / 2:
                if prove_lower and not is_narrow:
                    rounds.prove_lower(price)
                return


class _Trial(NamedTuple):
    """The graphs' solution at one price."""

    price: float
    dual: float
    slope: float  # of the dual, which is the budget that is left unspent
    solutions: list[GraphSolution]


class _Rounds:
    """What lasts from round to round.

    Attributes:
        gap: between the graphs' value and the real policies', at the last round's price.
    """

    def __init__(self, relaxation: Relaxation, tolerance: Tolerance, search: Search) -> None:
        self._relaxation, self._proof = relaxation, relaxation.proof
        self._tolerance, self._search = tolerance, search
        self._real_lines = Lines(self._proof.passive, self._proof.total_budget)
        self._curvature = 0.0  # of the dual, near the best price
        self.gap = math.inf

    def accuracy(self, upper: float) -> float:
        """Return how accurately to minimise the dual, which is no more than the graphs deserve."""
        proof = self._proof
        if math.isinf(upper):
            solvers = self._relaxation.solvers
            span = sum(np.ptp(solver.graph.mdp.rewards) * solver.n_arms for solver in solvers)
            return SETTINGS.first_price_accuracy * float(span)
        for_width = proof.wanted_width(self._tolerance, upper) / SETTINGS.price_accuracy_for_width
        for_gap = self.gap / SETTINGS.price_accuracy_for_gap
        roughest = SETTINGS.roughest_price_accuracy * abs(upper - proof.passive)
        return max(for_width, min(for_gap, roughest), proof.margin.constant / 10)

    def find_price_and_gap(self) -> tuple[float, float]:
        """Return the graphs' best price and its accuracy, and measure the gap there."""
        proof, best = self._proof, self._minimise_on_graphs()
        if math.isinf(self.gap) and not self._has_work_left():
            return best.price, 0.0  # The passive value stays the lower side.
        # The accuracy depends on `gap`, so it must be read before this round updates that.
        accuracy = self.accuracy(proof.upper)
        policy = self._real_policy(best.price, best.solutions)
        if self._search.solvers[0].count_weights is not None:
            self._real_lines.add(policy)
        self.gap = proof.upper - policy.value - best.price * proof.total_budget
        self._relaxation.show_width(self.gap)
        return best.price, accuracy

    def prove_lower(self, price: float) -> None:
        first_prices = [price * factor for factor in _AROUND_BEST]
        cutting_planes(
            self._real_policy,
            self._real_lines,
            first_prices,
            self.accuracy,
            SETTINGS.max_policy_cuts,
            self._has_work_left,
        )
        price, value = self._real_lines.lowest()
        self._relaxation.offer_policy(value, price)

    def measure_errors_at_real_price(self) -> None:
        """At the graphs' best price, a real policy may match them by not spending at all."""
        price, _ = self._real_lines.lowest()
        prices = self._relaxation.horizon.constant(price)
        _, solutions = self._relaxation.solve_graphs(self._search, prices, self._arm_accuracy())
        self._real_policy(price, solutions)

    def _minimise_on_graphs(self) -> _Trial:
        relaxation, proof = self._relaxation, self._proof
        best_by_side: dict[bool, _Trial] = {}  # The key says whether the policy overspends.

        def graph_policy(price: float) -> PricedValue:
            prices = relaxation.horizon.constant(price)
            policy, solutions = relaxation.solve_graphs(self._search, prices, self._arm_accuracy())
            dual = proof.offer_upper(policy.value, np.array([price]))
            slope = proof.total_budget - float(policy.spend.sum())
            if (slope < 0) not in best_by_side or dual <= best_by_side[slope < 0].dual:
                best_by_side[slope < 0] = _Trial(price, dual, slope, solutions)
            return policy

        lines = Lines(proof.passive, proof.total_budget)
        lines.add(graph_policy(float(proof.prices[0])))
        (first,) = best_by_side.values()
        if (price := self._second_price(first, lines)) is not None:
            cutting_planes(
                graph_policy,
                lines,
                [price],
                self.accuracy,
                has_work_left=self._has_work_left,
                best_dual=first.dual,
            )
        best = min(best_by_side.values(), key=lambda trial: trial.dual)
        if len(best_by_side) == 1:
            return best
        over, under = best_by_side[True], best_by_side[False]
        distance = under.price - over.price
        self._curvature = (under.slope - over.slope) / distance if distance > 0 else 0.0
        # The policy that meets the budget mixes these two, so errors count where both of them go.
        share = under.slope / (under.slope - over.slope)
        pairs = zip(under.solutions, over.solutions, strict=True)
        return best._replace(solutions=[thrifty.mixed_with(dear, share) for thrifty, dear in pairs])

    def _second_price(self, first: _Trial, lines: Lines) -> float | None:
        """Take a Newton step with the last round's curvature. None means that `first` will do."""
        if first.price == 0 and first.slope >= 0:
            return None
        if self._curvature > 0:
            step = -first.slope / self._curvature
            is_near = abs(step * first.slope) / 2 <= self.accuracy(first.dual)
            if is_near and self._search.graph_work > SETTINGS.dear_graph_work:
                return None
            if step := np.clip(SETTINGS.newton_overshoot * step, -first.price / 2, first.price):
                return first.price + float(step)
        price, _ = lines.lowest()
        return price

    def _real_policy(self, price: float, guides: list[GraphSolution] | None = None) -> PricedValue:
        horizon, accuracy = self._relaxation.horizon, self._arm_accuracy()
        if horizon.steps is not None:
            accuracy *= SETTINGS.pruning_slack
        charges = self._relaxation.charges(horizon.constant(price))
        value, spend = self._search.solve_policies(charges, accuracy, guides)
        return PricedValue(value, value + price * spend, np.array([spend]))

    def _arm_accuracy(self) -> float:
        return self.accuracy(self._proof.upper) / 2 / self._proof.n_arms

    def _has_work_left(self) -> bool:
        """Planners need a price, so the first round may go past a first stage's own limit."""
        limit = self._search.limit
        return (limit.left_if_needed if math.isinf(self.gap) else limit.left) > 0
