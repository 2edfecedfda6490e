"""Minimising a smoothed dual over a price for each step, by projected L-BFGS.

The dual's gradient is each step's discounted budget, less its expected spend. A pass over the
graphs is dear, and the dual changes only a little from round to round. So the memory of the
curvature lasts across rounds, which SciPy's does not, and failed steps add to it too.
"""

from collections import deque
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._util.arrays import Floats
from ...model.budget import Budget
from ..horizon import Horizon
from ..prices import PricedValue
from ..settings import SETTINGS

Details = TypeVar("Details")

# A step moves no price by more than this multiple of the highest one.
_MAX_STEP = 2
# A budget counts as at least this share of the greatest spend, so that a tiny one still has a
# scale.
_MIN_BUDGET_SHARE = 0.01


class Iterate(NamedTuple, Generic[Details]):
    prices: Floats
    dual: float
    gradient: Floats  # [step]
    policy: PricedValue
    details: Details  # whatever else the evaluation returned


class PriceOptimiser:
    """For `budget` at each step of `horizon`, where the prices are of about the size `price_unit`.

    Attributes:
        n_passes: the evaluations that the last `minimise` took.
    """

    def __init__(
        self, horizon: Horizon, budget: Budget, max_spend: float, price_unit: float
    ) -> None:
        self._discounted_budgets = budget * horizon.weights
        # In these units the curvature is near 1 at every step, however far it is discounted.
        self._price_units = price_unit / np.sqrt(horizon.weights)
        self._dual_unit = price_unit * max(float(np.mean(budget)), _MIN_BUDGET_SHARE * max_spend)
        # Each pair holds a step and the change in the gradient over it: the usual `s` and `y`.
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=SETTINGS.lbfgs_memory)
        self.n_passes = 0

    def minimise(
        self,
        evaluate: Callable[[Floats], tuple[PricedValue, Details]],
        prices: Floats,
        accuracy: float,
        max_passes: int,
        pass_work: float,
    ) -> Iterate[Details]:
        """Return the best iterate, once further passes would gain less than `accuracy`."""

        def iterate_at(prices: Floats) -> Iterate[Details]:
            policy, details = evaluate(prices)
            dual = policy.value + float(prices @ self._discounted_budgets)
            return Iterate(prices, dual, self._discounted_budgets - policy.spend, policy, details)

        best, step_length = iterate_at(prices), 1.0
        duals = [best.dual]
        while True:
            self.n_passes = len(duals)
            gradient = self._scaled(best.gradient)
            direction = self._direction(gradient, is_free=(best.prices > 0) | (gradient < 0))
            predicted_gain = -float(direction @ gradient) * self._dual_unit / 2
            if len(duals) >= max_passes or self._is_done(
                duals, predicted_gain, accuracy, pass_work
            ):
                return best
            # Where the dual is straight, only this limit keeps the step finite.
            max_move = _MAX_STEP * max(best.prices.max(), self._price_units[0])
            full_move = max(np.abs(direction).max() * self._price_units[0], 1e-9 * max_move)
            step_length = min(step_length, max_move / full_move)
            prices = best.prices + step_length * (direction * self._price_units)
            prices = np.clip(prices, 0.0, best.prices + max_move)
            if not np.isfinite(prices).all() or (prices == best.prices).all():
                return best
            trial = iterate_at(prices)
            step = (prices - best.prices) / self._price_units
            change = self._scaled(trial.gradient) - gradient
            curvature, slope = step @ change, abs(step @ gradient)
            if curvature > 1e-6 * slope:
                self._pairs.append((step, change))
            if trial.dual < best.dual:
                # A step may pass the quasi-Newton one only where the dual is nearly straight.
                step_length = (
                    3 * step_length if curvature < 0.1 * slope else min(3 * step_length, 1)
                )
                best = trial
            else:
                step_length = min(step_length, 1.0) / 2
            duals.append(best.dual)

    def _scaled(self, gradient: Floats) -> Floats:
        scaled: Floats = gradient * self._price_units / self._dual_unit
        return scaled

    def _is_done(
        self, duals: list[float], predicted_gain: float, accuracy: float, pass_work: float
    ) -> bool:
        """The method gains in bursts, so it is judged over several passes if they are cheap."""
        window = int(np.clip(SETTINGS.lbfgs_window_work / pass_work, 1, SETTINGS.lbfgs_window))
        predicts_little = predicted_gain <= accuracy
        if window == 1 and predicts_little and len(self._pairs) > 2:
            return True
        gained_little = len(duals) > window and duals[-1 - window] - duals[-1] <= accuracy
        return gained_little and (predicts_little or len(duals) > 2 * SETTINGS.lbfgs_window)

    def _direction(self, gradient: Floats, is_free: NDArray[np.bool_]) -> Floats:
        """Apply the two-loop recursion, in the prices that are free to move."""
        free_pairs = ((s * is_free, y * is_free) for s, y in self._pairs)
        pairs = [
            (s, y, sy) for s, y in free_pairs if (sy := s @ y) > 1e-8 * np.sqrt((s @ s) * (y @ y))
        ]
        direction: Floats = -gradient * is_free
        alphas = []
        for s, y, sy in reversed(pairs):
            alphas.append(s @ direction / sy)
            direction -= alphas[-1] * y
        if pairs:
            direction *= np.median([sy / (y @ y) for _, y, sy in pairs[-5:]])
        for (s, y, sy), alpha in zip(pairs, reversed(alphas), strict=True):
            direction += (alpha - y @ direction / sy) * s
        return direction
