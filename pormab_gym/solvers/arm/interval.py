"""One arm's value at one price, proven on both sides."""

import math
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...errors import check_integer, check_real
from ...model.arm import Arm, check_arm
from ..horizon import Horizon
from .growth import default_points
from .solver import ArmSolver

MOST_ROUNDS = 200  # a guard against graphs that gain only a node or two in each
# A round's solves are this many times as accurate as the wanted width, or at first the present one.
_FINAL_ACCURACY, _EARLY_ACCURACY = 8, 20


@dataclass(frozen=True)
class Interval:
    """`lower <= the exact value <= upper`. `converged` says whether it is as narrow as asked."""

    lower: float
    upper: float
    converged: bool


def check_points(max_points: int | None, arm: Arm, arm_types: int = 1) -> int:
    if max_points is None:
        return default_points(arm, arm_types)
    return check_integer("max_points", max_points, 1)


def arm_value(
    arm: Arm,
    discount: float,
    price: float = 0.0,
    *,
    horizon: int | None = None,
    tol: float = 1e-3,
    max_points: int | None = None,
) -> Interval:
    """The best value from `arm.belief`, when each unit of cost is charged `price`.

    Args:
        horizon: the number of steps; None for an infinite horizon.
        tol: the wanted width.
        max_points: the work limit, in beliefs. By default it falls as the arm grows, so that a
            large arm gives a wide interval in seconds.
    """
    span = Horizon.checked(discount, horizon)
    solver = ArmSolver(check_arm(arm), span, check_points(max_points, arm))
    prices = span.constant(check_real("price", price))
    return narrow(solver, prices, check_real("tol", tol, 0))


def narrow(solver: ArmSolver, prices: Floats, tol: float) -> Interval:
    """Refine `solver` at fixed prices until the two sides are within `tol`, or work runs out."""
    margin = solver.margin(prices)
    low, high = -math.inf, math.inf
    width = float(np.ptp(solver.arm.rewards)) * 0.1  # a first guess
    finest = max(tol, margin) / _FINAL_ACCURACY
    for _ in range(MOST_ROUNDS):
        final = solver.exact or solver.room <= 0
        accuracy = finest if final else max(finest, width / _EARLY_ACCURACY)
        high = min(high, solver.upper_side(prices, accuracy).value + margin)
        low = max(low, solver.assess(prices, accuracy).value - margin)
        width = high - low
        if width <= tol:
            break
        if not solver.refine():
            if accuracy == finest:
                break
            width = 0.0  # once more, at full accuracy
    return Interval(low, high, high - low <= tol)
