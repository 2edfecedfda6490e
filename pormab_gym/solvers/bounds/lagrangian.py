"""The Lagrangian bound on every policy's value."""

import functools
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...errors import PormabError, check_choice, check_flag, check_real
from ...model.problem import Problem, check_problem
from ..arm.graph import is_observed
from ..arm.solver import ArmSolver
from ..cache import once_per_problem
from ..horizon import check_episode_length, top_price
from .observed import observed_bound
from .one_price import solve_one_price
from .relaxation import Relaxation, Solution, Tolerance
from .step_prices import solve_step_prices

DEFAULT_TOL = 1e-3
# Agents and scores use a width that does not depend on the rewards' unit: 0.05 score points.
STANDARD = Tolerance(share=5e-4)


@dataclass(frozen=True, eq=False)
class Bound:
    """`lower <= the relaxation's exact value <= upper`, so no policy's value is above `upper`.

    Attributes:
        prices: the prices at which `upper` holds: `[1]`, or `[step]` for per-step prices.
        converged: whether the width is within `tol` an arm. The interval holds either way.
    """

    lower: float
    upper: float
    prices: Floats
    converged: bool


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
        if infinite and all(map(is_observed, problem.arm_types)):
            lower, upper, price = observed_bound(problem, tol)
            if upper - lower <= tol * problem.n_arms:
                return Bound(lower, upper, np.array([price]), True)
        found = _one_price(problem, infinite, tolerance, max_points)
        return Bound(found.lower, found.upper, found.prices.copy(), found.converged)
    if infinite:
        raise PormabError("per-step prices need a finite horizon; use prices='one' with infinite")
    check_episode_length(problem, "per-step prices")
    found = solve_step_prices(_one_price(problem, False, tolerance, max_points), tolerance)
    # Steps too far discounted to matter are not solved for, and keep the last price.
    by_step = np.pad(found.prices, (0, problem.horizon - len(found.prices)), "edge")
    return Bound(found.lower, found.upper, by_step, found.converged)


def bound_curve(problem: Problem, infinite: bool) -> tuple[Floats, Floats]:
    """Prices around the best single one, and a proven bound at each."""
    found = _one_price(problem, infinite, Tolerance(per_arm=DEFAULT_TOL), None)
    relaxation, horizon = found.relaxation.fork(), found.relaxation.horizon
    top = 2.5 * found.prices[0] or max(top_price(arm, horizon) for arm in problem.arm_types) or 1
    prices, uppers = np.linspace(0, top, 51), []
    for price in prices:
        by_step = np.full(horizon.steps or 1, price)
        total = relaxation.total(
            functools.partial(ArmSolver.ceiling, prices=by_step, accuracy=1e-4)
        )
        uppers.append(total.value + price * problem.budget * horizon.length)
    return prices, np.array(uppers) + relaxation.margin(prices)


@once_per_problem
def _one_price(
    problem: Problem, infinite: bool, tolerance: Tolerance, max_points: int | None
) -> Solution:
    if infinite or max_points is not None or tolerance.per_arm > DEFAULT_TOL:
        return solve_one_price(Relaxation(problem, infinite, max_points), tolerance)
    known = standard_one_price(problem)
    if known.upper - known.lower <= known.relaxation.width(tolerance, known.upper):
        return known._replace(converged=True)
    if all(solver.room <= 0 for solver in known.relaxation.solvers):
        return known._replace(converged=False)
    return solve_one_price(known.relaxation.fork(), tolerance, known)


@once_per_problem
def standard_one_price(problem: Problem) -> Solution:
    return solve_one_price(Relaxation(problem, False, None), STANDARD)


@once_per_problem
def standard_step_prices(problem: Problem) -> Solution:
    return solve_step_prices(standard_one_price(problem), STANDARD)


def price_or_best(problem: Problem, price: float | None) -> float:
    """A planner's `price` option, which defaults to the one-price bound's."""
    if price is None:
        return float(standard_one_price(problem).prices[0])
    return check_real("price", price, 0)
