"""The Lagrangian bound on every policy's value."""

import functools

import numpy as np

from ...arrays import Floats
from ...errors import PormabError, check_choice, check_flag, check_real
from ...model.problem import Problem, check_problem
from ..arm.graph import is_observed
from ..arm.solver import ArmSolver
from ..cache import once_per_problem
from ..horizon import check_episode_length
from ..prices import top_price
from .observed import observed_bound
from .one_price import solve_one_price
from .relaxation import Bound, Relaxation, Tolerance
from .step_prices import solve_step_prices

DEFAULT_TOL = 1e-3
# Agents and scores use a width that does not depend on the rewards' unit: 0.05 score points.
STANDARD = Tolerance(share=5e-4)
_CURVE_REACH, _CURVE_POINTS = 2.5, 51  # a plot's prices, in units of the best one


def lagrangian_bound(
    problem: Problem,
    prices: str = "one",
    infinite: bool = False,
    tol: float = DEFAULT_TOL,
    *,
    max_points: int | None = None,
) -> Bound:
    """Bound the value of every policy that sees only signals, by charging for spending.

    Args:
        prices: `"one"` keeps the budget in discounted total. `"per-step"` keeps it on average in
            every step, which is tighter and slower.
        infinite: bound the infinite-horizon value, not that over `problem.horizon`.
        tol: the wanted width, an arm.
        max_points: the work limit, in beliefs an arm type. By default it falls as arms grow in
            size and number.
    """
    check_problem(problem)
    infinite = check_flag("infinite", infinite)
    tolerance = Tolerance(per_arm=check_real("tol", tol, 0))
    if check_choice("prices", prices, ("one", "per-step")) == "one":
        observed = infinite and all(map(is_observed, problem.arm_types))
        if observed and (bound := observed_bound(problem, tolerance.per_arm)).converged:
            return bound
        found, count = _one_price(problem, infinite, tolerance, max_points), 1
    elif infinite:
        raise PormabError("per-step prices need a finite horizon; use prices='one' with infinite")
    else:
        check_episode_length(problem, "per-step prices")
        found = solve_step_prices(_one_price(problem, False, tolerance, max_points), tolerance)
        count = problem.horizon
    # Steps too far discounted to matter are not solved for, and keep the last price.
    padded = np.pad(found.prices, (0, count - len(found.prices)), "edge")
    return Bound(found.lower, found.upper, padded, found.within(tolerance))


def bound_curve(problem: Problem, infinite: bool) -> tuple[Floats, Floats]:
    """Prices around the best single one, and a proven bound at each."""
    relaxation = _one_price(problem, infinite, Tolerance(per_arm=DEFAULT_TOL), None).fork()
    horizon, uppers = relaxation.horizon, []
    top = _CURVE_REACH * relaxation.prices[0] or top_price(problem, horizon) or 1
    for price in (prices := np.linspace(0, top, _CURVE_POINTS)):
        by_step = horizon.constant(price)
        solve = functools.partial(ArmSolver.upper_side, prices=by_step, accuracy=DEFAULT_TOL / 10)
        uppers.append(relaxation.total(solve).value + price * problem.budget * horizon.length)
    return prices, np.array(uppers) + relaxation.margin(prices)


@once_per_problem
def _one_price(
    problem: Problem, infinite: bool, tolerance: Tolerance, max_points: int | None
) -> Relaxation:
    if infinite or max_points is not None or tolerance.per_arm > DEFAULT_TOL:
        return solve_one_price(Relaxation(problem, infinite, max_points), tolerance)
    known = standard_one_price(problem)
    if known.within(tolerance) or all(solver.room <= 0 for solver in known.solvers):
        return known
    return solve_one_price(known.fork(), tolerance)


@once_per_problem
def standard_one_price(problem: Problem) -> Relaxation:
    return solve_one_price(Relaxation(problem, False, None), STANDARD)


def price_or_best(problem: Problem, price: float | None) -> float:
    """A planner's `price` option, which defaults to the one-price bound's."""
    if price is None:
        return float(standard_one_price(problem).prices[0])
    return check_real("price", price, 0)
