"""Minimising a smooth dual over a price for each step, by projected L-BFGS.

A pass over the graphs is dear, and the dual changes a little from round to round. So the method's
memory of the curvature lasts across rounds, which SciPy's does not, and failed steps add to it too.
"""

from collections import deque
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._jit.threads import each
from ..._util.arrays import Floats
from ...model.budget import Budget
from ..effort import shared_work
from ..graph.belief_graph import Mdp
from ..graph.upper_bound import backward_induction, follow, sweep_work
from ..horizon import Horizon
from ..pomdp.search import total
from ..pomdp.solver import Outcome

Extra = TypeVar("Extra")

_MEMORY = 50  # pairs; neighbouring steps' prices are closely coupled
_PATIENCE = 10  # the method gains in bursts, so its progress is judged over this many passes
_PATIENT_WORK = 2e7  # or over those that take so many operations, if they are fewer
_LONGEST = 2  # a step, in units of the highest price
_LEAST_BUDGET = 0.01  # of the dearest actions' cost, so that a tiny budget still gives a unit


class Point(NamedTuple, Generic[Extra]):
    prices: Floats
    dual: float
    unspent: Floats  # [step], discounted: the dual's slope
    outcome: Outcome
    extra: Extra


class Descent:
    """For a `budget` at each step of `horizon`, where prices are about `unit`."""

    def __init__(self, horizon: Horizon, budget: Budget, dearest: float, unit: float) -> None:
        self._allowances = budget * horizon.weights
        # In these units the curvature is near 1 at every step, however far it is discounted.
        self._scales = unit / np.sqrt(horizon.weights)
        self._unit = unit * max(float(np.mean(budget)), _LEAST_BUDGET * dearest)
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
        self.passes = 0  # of the last search
        self.promise = 0.0  # about what further passes could have gained

    def minimise(
        self,
        evaluate: Callable[[Floats], tuple[Outcome, Extra]],
        prices: Floats,
        close: float,
        most_passes: int,
        pass_work: float,
    ) -> Point[Extra]:
        """The best point found, until further passes gain less than `close`."""

        def at(prices: Floats) -> Point[Extra]:
            outcome, extra = evaluate(prices)
            dual = outcome.value + float(prices @ self._allowances)
            return Point(prices, dual, self._allowances - outcome.spend, outcome, extra)

        best, reach = at(prices), 1.0
        duals, patience = [best.dual], int(np.clip(_PATIENT_WORK / pass_work, 1, _PATIENCE))
        while True:
            slope = best.unspent * self._scales / self._unit
            direction = self._direction(slope, (best.prices > 0) | (slope < 0))
            self.passes, self.promise = len(duals), -float(direction @ slope) * self._unit / 2
            stalled = len(duals) > patience and duals[-1 - patience] - best.dual <= close
            stalled &= self.promise <= close or len(duals) > 2 * _PATIENCE
            stalled |= patience == 1 and self.promise <= close and len(self._pairs) > 2
            # Where the dual is straight, only a limit keeps the step finite.
            move = direction * self._scales
            most = _LONGEST * max(best.prices.max(), self._scales[0])
            reach = min(reach, most / max(np.abs(direction).max() * self._scales[0], 1e-9 * most))
            prices = np.clip(best.prices + reach * move, 0.0, best.prices + most)
            if (
                stalled
                or len(duals) >= most_passes
                or not np.isfinite(prices).all()
                or (prices == best.prices).all()
            ):
                return best
            trial = at(prices)
            step = (prices - best.prices) / self._scales
            turn = trial.unspent * self._scales / self._unit - slope
            if step @ turn > 1e-6 * abs(step @ slope):
                self._pairs.append((step, turn))
            if trial.dual < best.dual:
                straight = step @ turn < 0.1 * abs(step @ slope)
                best, reach = trial, 3 * reach if straight else min(3 * reach, 1.0)
            else:
                reach = min(reach, 1.0) / 2
            duals.append(best.dual)

    def _direction(self, slope: Floats, free: NDArray[np.bool_]) -> Floats:
        """The quasi-Newton step, in the prices that are `free` to move."""
        pairs = [(step * free, turn * free) for step, turn in self._pairs]
        usable = [
            (s, y, product)
            for s, y in pairs
            if (product := s @ y) > 1e-8 * np.sqrt((s @ s) * (y @ y))
        ]
        direction: Floats = -slope * free
        factors = []
        for step, turn, product in reversed(usable):
            factors.append(step @ direction / product)
            direction -= factors[-1] * turn
        if usable:
            direction *= np.median([product / (turn @ turn) for _, turn, product in usable[-5:]])
        for (step, turn, product), factor in zip(usable, reversed(factors), strict=True):
            direction += (factor - turn @ direction / product) * step
        return direction


class Flat:
    """The dual on `flattened` graphs, whose passes are quick."""

    def __init__(self, parts: list[tuple[Mdp, Floats]], horizon: Horizon) -> None:
        self.parts, self._discount = parts, horizon.discount
        works = [
            (1.7 * sweep_work(mdp) + 10 * mdp.costs.size) * (horizon.steps or 1) for mdp, _ in parts
        ]
        self.pass_work = shared_work(works) + 2e5 * len(parts)

    def outcome(self, prices: Floats, softness: float) -> tuple[Outcome, None]:
        def solve(part: tuple[Mdp, Floats]) -> Outcome:
            mdp, start = part
            values, first = backward_induction(mdp, prices, self._discount, softness)
            flows = follow(mdp, start, values, self._discount, softness, np.full(len(prices), -1))
            return Outcome(float((start * first).sum()), flows.reward, flows.spend)

        return total(each(solve, self.parts, self.pass_work / 20)), None
