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
from .fluid import open_loop_value, repriced_value
from .relaxation import Relaxation, Solution, Tolerance

_MOST_ROUNDS = 30
_WORK = 2e10  # graph edges visited by the price search, in all


def smoothed_prices(
    relaxation: Relaxation, prices: Floats, temperature: float, close: float, most_passes: int
) -> tuple[Floats, float, int]:
    """Minimise the softened dual from `prices`, until a dozen steps gain less than `close`.

    Returns the prices, the softmax policy's value net of them, and the passes used.
    """
    weights = relaxation.horizon.weights
    allowances = relaxation.budget * weights
    # In these units the curvature is near 1 at every step, however far it is discounted.
    price_unit = max(prices.mean(), temperature * relaxation.counts.sum() / relaxation.dearest)
    value_unit = price_unit * max(relaxation.budget, 0.01 * relaxation.dearest)
    scales = price_unit / np.sqrt(weights)
    best: list[tuple[float, Floats, float]] = []  # the best so far, after each pass

    def dual(point: Floats) -> tuple[float, Floats]:
        trial = point * scales
        outcome = relaxation.total(lambda solver: solver.ceiling(trial, 0.0, temperature))
        value, unspent = outcome.value + trial @ allowances, allowances - outcome.spend
        found = value, trial, outcome.reward + trial @ unspent
        best.append(found if not best or value < best[-1][0] else best[-1])
        return (value - best[0][0]) / value_unit, unspent * scales / value_unit

    def stop(point: Floats) -> None:
        if len(best) >= most_passes or (len(best) > 12 and best[-13][0] - best[-1][0] <= close):
            raise StopIteration

    minimize(  # type: ignore[call-overload]
        dual,
        prices / scales,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * len(prices),
        callback=stop,
        options={"maxcor": 30, "ftol": 0, "gtol": 1e-13, "maxfun": most_passes},
    )
    return best[-1][1], float(best[-1][2]), len(best)


def solve_step_prices(one_price: Solution, tolerance: Tolerance) -> Solution:
    """Tighten a finite-horizon one-price solution."""
    relaxation = one_price.relaxation.fork()
    weights = relaxation.horizon.weights
    prices = best_prices = np.full(len(weights), one_price.prices[0])
    upper, lower = one_price.upper, relaxation.passive - relaxation.margin.free
    if relaxation.budget >= relaxation.dearest or len(weights) == 1:
        lower = one_price.lower  # the two relaxations are the same
    temperature = 0.1 * (upper - relaxation.passive) / (relaxation.counts.sum() * weights.sum())
    work, stalls = _WORK, 0
    for left in range(_MOST_ROUNDS - 1, -1, -1):
        width = relaxation.width(tolerance, upper)
        if upper - lower <= width or lower == one_price.lower or not temperature > 0:
            break
        close = max(width, 1e-9 * (upper - relaxation.passive)) / 100 / 10**stalls
        most_passes = int(np.clip(work / relaxation.size / 3, 15, 2000))
        prices, soft, passes = smoothed_prices(relaxation, prices, temperature, close, most_passes)
        work -= (passes + 15) * relaxation.size
        hard = _ceiling(relaxation, prices)
        if hard + relaxation.margin(prices) < upper:
            upper, best_prices = hard + relaxation.margin(prices), prices
        softness, last = hard - soft, work <= 0 or left == 0
        relaxation.each(functools.partial(_assess, prices=prices, temperature=temperature))
        error = relaxation.error
        if softness + error <= width or last:
            lower = max(lower, _floor(relaxation, prices, temperature, width, upper))
            if upper - lower <= width or last:
                break
        # Work on the larger of the two causes of the gap.
        grew = error > softness / 2 and error > width / 50 and relaxation.refine()
        if softness > max(error / 4 if grew else 0, width / 8):
            temperature /= 3
        elif not grew:
            if softness + error > width:
                lower = max(lower, _floor(relaxation, prices, temperature, width, upper))
            # At a tie a link can be right in value and still wrong in when it spends.
            relaxation.each(functools.partial(ArmSolver.assess_spread, at=(prices, temperature)))
            stalls += not relaxation.refine()
            temperature *= 1 if stalls else 3
            if stalls > 2:
                break
    converged = upper - lower <= relaxation.width(tolerance, upper)
    return Solution(lower, upper, best_prices, converged, relaxation)


def _ceiling(relaxation: Relaxation, prices: Floats) -> float:
    value = relaxation.total(lambda solver: solver.ceiling(prices, 0.0)).value
    return value + relaxation.budget * float(prices @ relaxation.horizon.weights)


def _assess(solver: ArmSolver, prices: Floats, temperature: float) -> None:
    solver.forget_errors()
    solver.assess(prices, 0.0, temperature)


def _floor(
    relaxation: Relaxation, prices: Floats, temperature: float, width: float, upper: float
) -> float:
    arm_steps = relaxation.counts.sum() * relaxation.horizon.length
    value = repriced_value(relaxation, prices, temperature, width / arm_steps / 10)
    if upper - value > width:
        value = max(value, open_loop_value(relaxation, prices, temperature))
    return value - relaxation.margin(prices)
