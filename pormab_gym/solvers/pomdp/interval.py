"""One arm's value at one price, proven on both sides."""

import math
from dataclasses import dataclass

import numpy as np

from ..._util.arrays import Floats
from ..._util.errors import check_integer, check_real
from ..._util.progress import activity, show
from ...model.arm import Arm, check_arm
from ..effort import Effort
from ..graph.belief_graph import is_exact, new_graph, rounding_margins
from ..graph.bundle import one_arm
from ..graph.groups import within_reach
from ..horizon import Horizon, repeated_value
from .infinite import solver_for
from .search import MOST_ROUNDS, Search

# A round's solves are this many times as accurate as the wanted width, or at first the present one.
_FINAL_ACCURACY, _EARLY_ACCURACY = 8, 20


@dataclass(frozen=True)
class Interval:
    """`lower <= the exact value <= upper`. `converged` says whether it is as narrow as asked."""

    lower: float
    upper: float
    converged: bool


def check_points(max_points: int | None) -> float:
    return math.inf if max_points is None else check_integer("max_points", max_points, 1)


def arm_value(
    arm: Arm,
    discount: float,
    price: float = 0.0,
    *,
    horizon: int | None = None,
    tol: float = 1e-3,
    max_points: int | None = None,
    time_limit: float | None = None,
) -> Interval:
    """The best value from `arm.belief`, when each unit of cost is charged `price`.

    The search ends at `tol`, or at a limit on its work that takes under a minute.

    Args:
        horizon: the number of steps; None for an infinite horizon.
        tol: the wanted width.
        max_points: a limit in beliefs, in place of the default one.
        time_limit: a limit in seconds, likewise. Results then vary from run to run.
    """
    span, room = Horizon.checked(discount, horizon), check_points(max_points)
    prices, tol = span.constant(check_real("price", price)), check_real("tol", tol, 0)
    effort = Effort.checked(time_limit, room)
    with activity("bounding the arm's value"):
        span.warn_if_endless(check_arm(arm))
        margin = arm_margin(arm, span, prices)
        (solved,) = within_reach([arm], span.steps)
        solver = solver_for(new_graph(one_arm(solved)), span, solved)
        found = narrow(Search([solver], effort, room), prices, tol, margin)
        if solved is arm:
            return found
        repeated = [arm.belief @ repeated_value(arm, a, span) for a in range(arm.n_actions)]
        low = float(max(repeated - prices[0] * arm.costs * span.length)) - margin
        return Interval(low, found.upper, found.upper - low <= tol)


def arm_margin(arm: Arm, horizon: Horizon, prices: Floats) -> float:
    free, priced = rounding_margins(arm, horizon.length)
    return free + priced * float(np.abs(prices).max())


def narrow(search: Search, prices: Floats, tol: float, margin: float) -> Interval:
    """Refine at fixed prices until the two sides are within `tol`, or work runs out."""
    low, high, mass = -math.inf, math.inf, sum(solver.mass for solver in search.solvers)
    width = max(float(np.ptp(s.graph.mdp.rewards)) for s in search.solvers) * mass  # a first guess
    finest = max(tol, margin) / _FINAL_ACCURACY
    for _ in range(MOST_ROUNDS):
        final = all(is_exact(solver.graph) for solver in search.solvers)
        accuracy = finest if final else max(finest, width / _EARLY_ACCURACY)
        outcome, surveys = search.survey(prices, accuracy / mass)
        high = min(high, outcome.value + margin)
        low = max(low, search.lower_side(prices, accuracy / mass, surveys).value - margin)
        width = high - low
        show(note=f"{width:.2g} wide")
        if width <= tol:
            break
        if not search.refine(max(tol, margin)):
            if accuracy == finest or search.ended:
                break
            width = min(width, accuracy)  # once more, and more accurately
    return Interval(low, high, high - low <= tol)
