"""The bound with a price for each step, from a smoothed dual.

Any prices of at least 0 give a valid bound. The dual is convex but has kinks, so the arms' maxima
are softened, the result is minimised, and the bound is then taken unsoftened at the prices found.
The softness falls and the graphs grow until the lower side (`fluid`) is close enough.
If that leaves a gap on a few fully observed arms, their linear programme closes it.
"""

import functools

import numpy as np

from ..effort import Effort
from ..graph.belief_graph import flattened
from ..pomdp.finite import upper_value
from ..pomdp.solver import Solver, Survey
from .fluid import Fluid, fluid_work
from .lbfgs import Descent, Flat
from .occupancy_lp import tighten_by_lp
from .one_price import solve_one_price
from .relaxation import Relaxation, Tolerance

_MOST_ROUNDS, _MOST_STALLS = 60, 3  # a stall is a round in which no cause of the gap was found
_FLAT_SHARE = 0.04  # of the work, for first prices on small graphs
_PRICE_SHARE = 0.08  # of the work that is left, for a round's prices
_PASSES = (2, 500)  # the fewest in a round, and the most
_FIRST_SOFTNESS, _SHARPENING = 0.2, 2.5  # in an arm's gain a step, and its fall in a round
_FINER_PRICES, _FINER_A_STALL = 50, 10  # than the width; the prices' errors add to it
_FINER_PLANS = 3  # the same for what pruning may lose
_SMALL_BLUR = 8  # the width divided by this is not worth removing
_TO_SHARPEN = 4  # the blur is worked on unless the graphs' gap is so many times it
_PROMISING = 0.7  # of the width: a smaller gap is worth finding the lower side for
_WIDE = 0.015  # of the gain; in a wider bound, the lower side needs prices of its own
_MOST_TRIES, _USUAL_TRIES, _TRIES_SHARE = 8, 4, 0.2  # at such prices, and their share of the work
_SETTLED = 0.03  # of the width: a try that changes less is the last
_FIRST_REACH, _MOST_REACH = 2.0, 10.0  # times the clearing prices' mean change


def solve_step_prices(one_price: Relaxation, tolerance: Tolerance, effort: Effort) -> Relaxation:
    """A fork of a finite-horizon relaxation that is solved for one price, tightened."""
    relaxation, horizon = one_price.fork(), one_price.horizon
    slack = np.min(relaxation.budget) >= relaxation.dearest
    if slack or horizon.steps == 1:  # the two are the same
        if not relaxation.within(tolerance):
            solve_one_price(relaxation, tolerance, effort)
    else:
        relaxation.lower = relaxation.passive - relaxation.margin.free
        softness = _FIRST_SOFTNESS * relaxation.gain / (relaxation.arms * horizon.length)
        if softness > 0 and not relaxation.within(tolerance):
            _Rounds(relaxation, tolerance, effort, softness).run()
            if not relaxation.within(tolerance):
                tighten_by_lp(relaxation, effort)
    relaxation.prices = np.broadcast_to(relaxation.prices, horizon.weights.shape).copy()
    return relaxation


def steps_work(one_price: Relaxation) -> float:
    """About the least that gives both sides: one round on its graphs, and the fluid policy."""
    search = one_price.search(Effort())
    return (_PASSES[0] + 1) * search.pass_work + search.plan_work + fluid_work(search)


class _Rounds:
    def __init__(
        self, relaxation: Relaxation, tolerance: Tolerance, effort: Effort, softness: float
    ) -> None:
        self.relaxation, self.tolerance, self.softness = relaxation, tolerance, softness
        horizon, price = relaxation.horizon, float(relaxation.prices[0])
        unit = max(price, softness * relaxation.arms / relaxation.dearest)
        self.descent = Descent(horizon, relaxation.budget, relaxation.dearest, unit)
        self.prices, self.search = horizon.constant(price), relaxation.search(effort)
        for solver in relaxation.solvers:
            solver.spends = False

    @property
    def width(self) -> float:
        return max(self.relaxation.width(self.tolerance), 1e-9 * self.relaxation.gain)

    def run(self) -> None:
        relaxation, search, stalls = self.relaxation, self.search, 0
        gap, tried = max(search.error, self.width), False
        self._first_prices(gap)
        self.slack = gap / _FINER_PLANS / relaxation.arms
        for _ in range(_MOST_ROUNDS * (search.effort.left > search.pass_work)):
            width = self.width
            graphs, blur, surveys = self._tighten(max(width, gap / 2) / _FINER_A_STALL**stalls)
            gap = graphs + blur
            relaxation.show(gap)
            if (tried := gap <= _PROMISING * width) and self._tighten_lower(1):
                return
            effort, reserve = search.effort, fluid_work(search)
            if gap > _WIDE * relaxation.gain:
                reserve = max(
                    reserve,
                    min(_USUAL_TRIES * reserve, _TRIES_SHARE * (effort.spent + effort.left)),
                )
            if blind := tried and graphs < width / 2:
                search.each(Solver.blame_distance, surveys)
            grew = (blind or graphs > blur / 2) and relaxation.refine(
                search, self.tolerance, max(gap, width), reserve, blind
            )
            if not grew and not search.ended:
                search.end_round(reserve)
            sharpen = blur > max(graphs / _TO_SHARPEN if grew else 0, width / _SMALL_BLUR)
            stalls += not (grew or sharpen)
            if search.ended or stalls > _MOST_STALLS:
                break
            self.softness /= _SHARPENING if sharpen else 1
        if not tried:
            self._tighten_lower(_MOST_TRIES)

    def _first_prices(self, gap: float) -> None:
        effort, relaxation = self.search.effort, self.relaxation
        if effort.left <= 0:
            return
        flat = Flat(list(map(flattened, relaxation.coarse)), relaxation.horizon)
        most = int(min(_FLAT_SHARE * effort.left / flat.pass_work, _PASSES[1]))
        if most > _PASSES[0]:
            soft = functools.partial(flat.outcome, softness=self.softness)
            limits = gap / _FINER_PRICES, most, flat.pass_work
            self.prices = self.descent.minimise(soft, self.prices, *limits).prices
            effort.spend(self.descent.passes * flat.pass_work)
            self.search.end_round(0.0)

    def _tighten(self, scale: float) -> tuple[float, float, list[Survey]]:
        """Improve the prices, for a gap of about `scale`, and find the errors at them.

        Returns the gaps that the graphs and the softness cause, and the surveys.
        """
        relaxation, search = self.relaxation, self.search
        most = int(np.clip(_PRICE_SHARE * search.effort.left / search.pass_work, *_PASSES))
        soft = functools.partial(search.survey, accuracy=0.0, softness=self.softness)
        limits = scale / _FINER_PRICES, most, search.pass_work
        point = self.descent.minimise(soft, self.prices, *limits)
        self.prices, self.slack = point.prices, scale / _FINER_PLANS / relaxation.arms
        high = sum(search.each(lambda solver: upper_value(solver, point.prices)))
        allowance = float(point.prices @ (relaxation.budget * relaxation.horizon.weights))
        relaxation.offer_upper(high + allowance, point.prices)
        low = search.lower_side(point.prices, self.slack, point.extra).value
        softened = point.outcome.reward + float(point.prices @ point.unspent)
        # At prices that suit the graphs, a real policy may do well by spending far too little.
        return max(high - low, search.error / 2), high + allowance - softened, point.extra

    def _tighten_lower(self, tries: int) -> bool:
        """Returns whether the bound is now narrow enough."""
        relaxation, search, prices = self.relaxation, self.search, self.prices
        weights, effort, reach = relaxation.horizon.weights, search.effort, _FIRST_REACH
        last: tuple[float, float] | None = None
        for _ in range(tries * effort.allows(fluid_work(search))):
            before, known = effort.spent, relaxation.lower
            fluid = Fluid(search, relaxation.budget, prices, self.softness, self.slack)
            value, cleared = fluid.value(clear=True)
            # Clearing each step's budget is a feedback loop, which on some arms is unstable.
            # The planned prices then do far better, so they always get one try.
            if last is None and relaxation.upper - value > self.width:
                value = max(value, fluid.value(clear=False)[0])
            relaxation.offer_lower(value, prices)
            relaxation.show(relaxation.upper - relaxation.lower)
            level, miss = float(weights @ prices), float(weights @ (cleared - prices))
            settled = last and abs(value - known) < _SETTLED * (relaxation.upper - value)
            wide = relaxation.upper - value > _WIDE * relaxation.gain
            if not wide or settled or not level + miss > 0 or effort.left < effort.spent - before:
                break
            # Wide graphs misjudge the prices. One step's price clears with less of a change than
            # all steps' together, so the level moves further, by the secant method.
            if last and (level - last[0]) * (miss - last[1]) < 0:
                reach = min((last[0] - level) / (miss - last[1]), _MOST_REACH)
            moved = np.clip(level + reach * miss, level / 2, 2 * level or np.inf)
            prices, last = (prices + cleared) * (moved / (2 * level + miss)), (level, miss)
        return relaxation.within(self.tolerance)
