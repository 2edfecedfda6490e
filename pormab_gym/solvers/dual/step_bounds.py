"""Proving the two sides of the per-step bound at given prices. `step_prices.py` chooses those."""

import numpy as np

from ..._util.arrays import Floats
from ..pomdp.finite import graph_value
from ..pomdp.search import Search
from ..settings import SETTINGS
from .fluid import FluidPolicy, fluid_work
from .relaxation import Relaxation


def prove_upper(relaxation: Relaxation, search: Search, prices: Floats) -> float:
    """Offer the dual at `prices[step]`, without smoothing. Returns the graphs' value there."""
    arm_values = sum(search.map(graph_value, relaxation.charges(prices)))
    relaxation.proof.offer_upper(arm_values, prices)
    return arm_values


def prove_lower(
    relaxation: Relaxation,
    search: Search,
    prices: Floats,
    temperature: float,
    accuracy: float,
    wanted_width: float,
    max_attempts: int,
) -> None:
    """Offer the value of the fluid policy that is planned at `prices[step]`, if the work allows.

    A wide graph misjudges the prices. So while the bound is wide, the policy is planned again at
    prices that are nearer to those which cleared its budgets.
    """
    proof, limit, weights = relaxation.proof, search.limit, relaxation.horizon.weights
    if not limit.allows(fluid_work(search)):
        return
    level_step = _Secant()
    for attempt in range(max_attempts):
        spent_before, lower_before = limit.spent, proof.lower
        policy = FluidPolicy(relaxation, search, prices, temperature, accuracy)
        value, clearing_prices = policy.evaluate(clear=True)
        # Clearing each step's budget is a feedback loop, which on some arms is unstable. The
        # planned prices then do far better, so they always get one try.
        if attempt == 0 and proof.upper - value > wanted_width:
            value = max(value, policy.evaluate(clear=False)[0])
        relaxation.offer_policy(value, prices)
        relaxation.show_width(proof.upper - proof.lower)

        gap, change = proof.upper - value, abs(value - lower_before)
        level, miss = float(weights @ prices), float(weights @ (clearing_prices - prices))
        is_settled = attempt > 0 and change < SETTINGS.fluid_settled_share * gap
        is_affordable = limit.left >= limit.spent - spent_before
        is_wide = gap > SETTINGS.wide_bound * proof.gain
        if is_settled or not (is_wide and is_affordable and level + miss > 0):
            return
        prices = (prices + clearing_prices) * (level_step.next(level, miss) / (2 * level + miss))


class _Secant:
    """The secant method for the planned prices' `level`, which is their discounted sum.

    `miss` is the clearing prices' level less the planned one, and should become 0. Each step clears
    with a smaller change than all steps need together, so the level moves further than the miss.
    """

    def __init__(self) -> None:
        self._factor = SETTINGS.first_secant_factor
        self._last: tuple[float, float] | None = None

    def next(self, level: float, miss: float) -> float:
        if self._last is not None:
            last_level, last_miss = self._last
            if (level - last_level) * (miss - last_miss) < 0:
                factor = (last_level - level) / (miss - last_miss)
                self._factor = min(factor, SETTINGS.max_secant_factor)
        self._last = level, miss
        return float(np.clip(level + self._factor * miss, level / 2, 2 * level or np.inf))
