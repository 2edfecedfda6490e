"""The search for the bound with a price for each step.

The dual is convex but has kinks. So the arms' maxima are smoothed, the smoothed dual is minimised,
and the bound is then taken without smoothing at the prices found. From round to round the graphs
grow and the temperature falls, whichever causes more of the gap. If a gap is left on a few fully
observed arms, their linear programme closes it.

This module only schedules. The sides are proven in `step_bounds.py` and `occupancy_lp.py`.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..graph.smoothing import sparsemax
from ..pomdp.refinement import GraphSolution
from ..pomdp.solver import Solver
from ..settings import SETTINGS
from ..work_limit import WorkLimit
from .certificate import Tolerance
from .coarse_dual import CoarseDual
from .fluid import fluid_work
from .lbfgs import PriceOptimiser
from .occupancy_lp import tighten_by_lp
from .one_price import solve_one_price
from .relaxation import Relaxation
from .step_bounds import prove_lower, prove_upper


def solve_step_prices(one_price: Relaxation, tolerance: Tolerance, limit: WorkLimit) -> Relaxation:
    """Return a tightened fork of a finite-horizon relaxation that was solved for one price."""
    relaxation, horizon = one_price.fork(), one_price.horizon
    proof = relaxation.proof
    if horizon.steps == 1 or np.min(proof.budget) >= relaxation.max_spend:
        # With one step, or a budget that never binds, the two relaxations are the same.
        if not proof.is_within(tolerance):
            solve_one_price(relaxation, tolerance, limit)
    else:
        proof.reset_lower()
        temperature = SETTINGS.first_temperature * proof.gain / (proof.n_arms * horizon.length)
        if temperature > 0 and not proof.is_within(tolerance):
            _Rounds(relaxation, tolerance, limit, temperature).run()
            if not proof.is_within(tolerance):
                tighten_by_lp(relaxation, limit)
    proof.prices = np.broadcast_to(proof.prices, horizon.weights.shape).copy()
    return relaxation


def least_work_for_step_prices(one_price: Relaxation) -> float:
    """Estimate the work for both sides: one round on the present graphs, and the fluid policy."""
    search = one_price.search(WorkLimit())
    n_passes = SETTINGS.min_price_passes + 1
    return n_passes * search.graph_work + search.policy_work + fluid_work(search)


class _Gap(NamedTuple):
    """The causes of the bound's width, as one round measured them."""

    graph_error: float
    smoothing_error: float
    solutions: list[GraphSolution]

    @property
    def total(self) -> float:
        return self.graph_error + self.smoothing_error


class _Rounds:
    """What lasts from round to round."""

    def __init__(
        self, relaxation: Relaxation, tolerance: Tolerance, limit: WorkLimit, temperature: float
    ) -> None:
        self._relaxation, self._proof = relaxation, relaxation.proof
        self._tolerance, self._temperature = tolerance, temperature
        self._search = relaxation.search(limit)
        horizon, max_spend, price = relaxation.horizon, relaxation.max_spend, self._proof.prices[0]
        price_unit = max(float(price), temperature * self._proof.n_arms / max_spend)
        self._optimiser = PriceOptimiser(horizon, self._proof.budget, max_spend, price_unit)
        self._prices = horizon.constant(price)
        self._expected_gap = max(self._search.interpolation_error, self._wanted_width())
        relaxation.track_spending(False)

    def run(self) -> None:
        search = self._search
        self._start_on_coarse_graphs()
        last_gap, n_stalls, has_lower = self._expected_gap, 0, False
        n_rounds = SETTINGS.max_step_rounds if search.limit.left > search.graph_work else 0
        for _ in range(n_rounds):
            width = self._wanted_width()
            # After a round that could improve nothing, the prices and policies must be finer.
            self._expected_gap = max(width, last_gap / 2) / SETTINGS.stall_refinement**n_stalls
            gap = self._improve_prices()
            last_gap = gap.total
            has_lower = gap.total <= SETTINGS.promising_gap * width
            if has_lower:
                self._prove_lower(max_attempts=1)
                if self._proof.is_within(self._tolerance):
                    return
            if not self._refine(gap, width, lower_failed=has_lower):
                n_stalls += 1
            if search.ended or n_stalls > SETTINGS.max_stalls:
                break
        if not has_lower:
            self._prove_lower(SETTINGS.max_fluid_attempts)

    def _wanted_width(self) -> float:
        return max(self._proof.wanted_width(self._tolerance), 1e-9 * self._proof.gain)

    def _price_accuracy(self) -> float:
        return self._expected_gap / SETTINGS.step_price_accuracy

    def _policy_accuracy(self) -> float:
        return self._expected_gap / SETTINGS.step_policy_accuracy / self._proof.n_arms

    def _start_on_coarse_graphs(self) -> None:
        limit = self._search.limit
        if limit.left <= 0:
            return
        coarse = CoarseDual(self._relaxation.small_graphs, self._relaxation.horizon)
        affordable = SETTINGS.coarse_price_share * limit.left / coarse.pass_work
        max_passes = int(min(affordable, SETTINGS.max_price_passes))
        if max_passes > SETTINGS.min_price_passes:
            evaluate = functools.partial(coarse.evaluate, smoothing=sparsemax(self._temperature))
            self._prices = self._optimiser.minimise(
                evaluate, self._prices, self._price_accuracy(), max_passes, coarse.pass_work
            ).prices
            limit.spend(self._optimiser.n_passes * coarse.pass_work)
            self._search.end_round(0.0)

    def _improve_prices(self) -> _Gap:
        """Minimise the smoothed dual, prove the upper side there, and measure the errors."""
        relaxation, search = self._relaxation, self._search
        affordable = SETTINGS.round_price_share * search.limit.left / search.graph_work
        max_passes = int(np.clip(affordable, SETTINGS.min_price_passes, SETTINGS.max_price_passes))
        evaluate = functools.partial(
            relaxation.solve_graphs, search, accuracy=0.0, smoothing=sparsemax(self._temperature)
        )
        best = self._optimiser.minimise(
            evaluate, self._prices, self._price_accuracy(), max_passes, search.graph_work
        )
        self._prices = prices = best.prices
        on_graphs = prove_upper(relaxation, search, prices)
        real = search.solve_policies(
            relaxation.charges(prices), self._policy_accuracy(), best.details
        )
        # At prices that suit the graphs, a real policy may do well by spending far too little, so
        # the measured interpolation error counts too.
        graph_error = max(on_graphs - real.value, search.interpolation_error / 2)
        dual = on_graphs + self._proof.budget_worth(prices)
        smoothed_policy_value = best.policy.reward + float(prices @ best.gradient)
        gap = _Gap(graph_error, dual - smoothed_policy_value, best.details)
        relaxation.show_width(gap.total)
        return gap

    def _refine(self, gap: _Gap, width: float, lower_failed: bool) -> bool:
        """Grow the graphs, lower the temperature, or both. Returns whether either was possible."""
        search, reserve = self._search, self._work_for_lower_side(gap)
        # If the lower side fell short although the graphs seem good, they err in their spending.
        errs_in_spend = lower_failed and gap.graph_error < width / 2
        if errs_in_spend:
            search.map(Solver.use_distances_as_errors, gap.solutions)
        grew = False
        if errs_in_spend or gap.graph_error > gap.smoothing_error / 2:
            grew = self._relaxation.refine(
                search, self._tolerance, max(gap.total, width), reserve, fully=errs_in_spend
            )
        if not grew and not search.ended:
            search.end_round(reserve)
        # Lower the temperature only while smoothing causes a fair share of the wanted width, and
        # of the error of graphs that are still growing.
        matters = gap.smoothing_error > SETTINGS.smoothing_share_of_width * width
        if grew:
            matters &= gap.smoothing_error > SETTINGS.smoothing_share_of_graphs * gap.graph_error
        if matters and not search.ended:
            self._temperature /= SETTINGS.cooling
        return grew or matters

    def _work_for_lower_side(self, gap: _Gap) -> float:
        limit, one_attempt = self._search.limit, fluid_work(self._search)
        if gap.total <= SETTINGS.wide_bound * self._proof.gain:
            return one_attempt
        allowed = SETTINGS.fluid_attempts_share * (limit.spent + limit.left)
        return max(one_attempt, min(SETTINGS.usual_fluid_attempts * one_attempt, allowed))

    def _prove_lower(self, max_attempts: int) -> None:
        prove_lower(
            self._relaxation,
            self._search,
            self._prices,
            self._temperature,
            self._policy_accuracy(),
            self._wanted_width(),
            max_attempts,
        )
