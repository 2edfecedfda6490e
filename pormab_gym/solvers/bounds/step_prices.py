"""The bound with a price for each step, from a smoothed dual.

Any prices of at least 0 give a valid bound. The dual is convex but has kinks, so the arms' maxima
are softened, L-BFGS-B minimises the result, and the bound is then taken unsoftened at the prices
found. The temperature falls and the graphs grow until the lower side (`fluid`) is close enough.
"""

import functools

import numpy as np
from scipy.optimize import minimize

from ...arrays import Floats
from ..arm.solver import ArmSolver
from .fluid import value_at_clearing_prices, value_at_planned_prices
from .relaxation import Relaxation, Tolerance

_WORK = 2e10  # graph edges visited by the price search, in all
_MOST_ROUNDS, _MOST_STALLS = 30, 2  # a stall is a round in which neither cause of the gap shrank
_ROUNDS_AHEAD = 3  # a round may use the work that is left, divided by this
_PASSES = (15, 2000)  # the fewest that still move the prices in a round, and the most
_OTHER_PASSES = 15  # about what the rest of a round costs
_FIRST_WARMTH, _COOLING = 0.1, 3  # the temperature, in an arm's gain a step, and its fall a round
_FINER_THAN_WIDTH, _FINER_A_STALL = 100, 10  # for the prices, whose errors add to the width
_FINER_VECTORS = 10  # the same for the lower side's values
_SMALL_ERROR, _SMALL_SOFTNESS = 50, 8  # the width divided by these is not worth removing
_TO_GROW, _TO_COOL = 2, 4  # a cause of the gap is worked on unless the other is so many times it
_PATIENCE = 12  # L-BFGS-B gains in bursts, so its progress is judged over this many passes
_MEMORY = 30  # its pairs; neighbouring steps' prices are closely coupled
_LEAST_BUDGET = 0.01  # of the dearest actions' cost, so that a tiny budget still gives a unit


def smoothed_prices(
    relaxation: Relaxation, prices: Floats, temperature: float, close: float, most_passes: int
) -> tuple[Floats, float, int]:
    """Minimise the softened dual from `prices`, until further passes gain less than `close`.

    Returns the prices, the softmax policy's value net of them, and the passes used.
    """
    weights = relaxation.horizon.weights
    allowances = relaxation.budget * weights
    # In these units the curvature is near 1 at every step, however far it is discounted.
    price_unit = max(prices.mean(), temperature * relaxation.counts.sum() / relaxation.dearest)
    value_unit = price_unit * max(relaxation.budget, _LEAST_BUDGET * relaxation.dearest)
    scales = price_unit / np.sqrt(weights)
    best: list[tuple[float, Floats, float]] = []  # the best so far, after each pass

    def dual(point: Floats) -> tuple[float, Floats]:
        trial = point * scales
        outcome = relaxation.total(lambda solver: solver.upper_side(trial, 0.0, temperature))
        value, unspent = outcome.value + trial @ allowances, allowances - outcome.spend
        found = value, trial, outcome.reward + trial @ unspent
        best.append(found if not best or value < best[-1][0] else best[-1])
        return (value - best[0][0]) / value_unit, unspent * scales / value_unit

    def stop(point: Floats) -> None:
        stalled = len(best) > _PATIENCE and best[-1 - _PATIENCE][0] - best[-1][0] <= close
        if stalled or len(best) >= most_passes:
            raise StopIteration

    minimize(  # type: ignore[call-overload]
        dual,
        prices / scales,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * len(prices),
        callback=stop,
        options={"maxcor": _MEMORY, "ftol": 0, "gtol": 1e-13, "maxfun": most_passes},
    )
    return best[-1][1], float(best[-1][2]), len(best)


def solve_step_prices(one_price: Relaxation, tolerance: Tolerance) -> Relaxation:
    """A fork of a finite-horizon relaxation that is solved for one price, tightened."""
    relaxation = one_price.fork()
    weights = relaxation.horizon.weights
    prices = relaxation.prices = relaxation.horizon.constant(one_price.prices[0])
    if relaxation.budget < relaxation.dearest and len(weights) > 1:  # else the two are the same
        relaxation.lower = relaxation.passive - relaxation.margin.free
    temperature = _FIRST_WARMTH * relaxation.gain / (relaxation.counts.sum() * weights.sum())
    work, stalls = _WORK, 0
    for left in range(_MOST_ROUNDS - 1, -1, -1):
        width, tight = relaxation.width(tolerance), relaxation.lower == one_price.lower
        if relaxation.within(tolerance) or tight or not temperature > 0:
            break
        close = max(width, 1e-9 * relaxation.gain) / _FINER_THAN_WIDTH / _FINER_A_STALL**stalls
        most_passes = int(np.clip(work / relaxation.size / _ROUNDS_AHEAD, *_PASSES))
        prices, soft, passes = smoothed_prices(relaxation, prices, temperature, close, most_passes)
        work -= (passes + _OTHER_PASSES) * relaxation.size
        softness, last = _tighten_upper(relaxation, prices) - soft, work <= 0 or left == 0
        relaxation.each(functools.partial(_assess, prices=prices, temperature=temperature))
        error = relaxation.error
        if softness + error <= width or last:
            _tighten_lower(relaxation, prices, temperature, width)
            if relaxation.upper - relaxation.lower <= width or last:
                break
        grew = error > max(softness / _TO_GROW, width / _SMALL_ERROR) and relaxation.refine()
        if softness > max(error / _TO_COOL if grew else 0, width / _SMALL_SOFTNESS):
            temperature /= _COOLING
        elif not grew:
            if softness + error > width:
                _tighten_lower(relaxation, prices, temperature, width)
            # At a tie a link can be right in value and still wrong in when it spends.
            relaxation.each(functools.partial(ArmSolver.assess_spread, at=(prices, temperature)))
            stalls += not relaxation.refine()
            temperature *= 1 if stalls else _COOLING
            if stalls > _MOST_STALLS:
                break
    return relaxation


def _tighten_upper(relaxation: Relaxation, prices: Floats) -> float:
    """Returns the dual's value at `prices`, unsoftened."""
    value = relaxation.total(lambda solver: solver.upper_side(prices, 0.0)).value
    value += relaxation.budget * float(prices @ relaxation.horizon.weights)
    relaxation.offer_upper(value, prices)
    return value


def _assess(solver: ArmSolver, prices: Floats, temperature: float) -> None:
    solver.forget_errors()
    solver.assess(prices, 0.0, temperature)


def _tighten_lower(
    relaxation: Relaxation, prices: Floats, temperature: float, width: float
) -> None:
    slack = width / (relaxation.counts.sum() * relaxation.horizon.length) / _FINER_VECTORS
    value = value_at_clearing_prices(relaxation, prices, temperature, slack)
    if relaxation.upper - value > width:
        value = max(value, value_at_planned_prices(relaxation, prices, temperature))
    relaxation.lower = max(relaxation.lower, value - relaxation.margin(prices))
