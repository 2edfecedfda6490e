"""The Lagrangian bound on every policy's value."""

import numpy as np

from ..._util.arrays import Floats
from ..._util.errors import PormabError, check_choice, check_flag, check_real
from ..._util.progress import activity, shown
from ...model.problem import Problem, check_problem
from ..cache import once_per_problem
from ..effort import Effort
from ..graph.belief_graph import is_observed
from ..horizon import Horizon, check_episode_length
from ..pomdp.interval import check_points
from ..prices import top_price
from .observed import observed_bound
from .one_price import solve_one_price
from .relaxation import Bound, Relaxation, Tolerance
from .repeated_actions import best_repetition
from .step_prices import solve_step_prices, steps_work

DEFAULT_TOL = 1e-3
_BOUNDING = "bounding"
# Scores use a width that does not depend on the rewards' unit: 0.05 score points.
STANDARD = Tolerance(share=5e-4, patience=3e-3)
# A first search with one price serves the agents, and per-step prices start from its graphs.
_FIRST, _FIRST_SHARE = Tolerance(share=3e-3), 0.08
_MOST_FOR_STEPS = 0.6  # of the limit: if per-step prices need more to start with, one price is used
_CURVE_REACH, _CURVE_POINTS = 2.5, 51  # a plot's prices, in units of the best one

_Sides = tuple[float, float, Floats, bool]  # the fields of a `Bound`


def lagrangian_bound(
    problem: Problem,
    prices: str = "one",
    infinite: bool = False,
    tol: float = DEFAULT_TOL,
    *,
    max_points: int | None = None,
    time_limit: float | None = None,
) -> Bound:
    """Bound the value of every policy that sees only signals, by charging for spending.

    The search ends at `tol`, or at a limit on its work that takes under a minute on two cores.

    Args:
        prices: `"one"` keeps the budget in discounted total. `"per-step"` keeps it on average in
            every step, which is tighter and slower.
        infinite: bound the infinite-horizon value, not that over `problem.horizon`.
        tol: the wanted width, an arm.
        max_points: a limit in beliefs an arm type, in place of the default one.
        time_limit: a limit in seconds, likewise. Results then vary from run to run.
    """
    check_problem(problem)
    infinite = check_flag("infinite", infinite)
    tolerance = Tolerance(per_arm=check_real("tol", tol, 0))
    per_step = check_choice("prices", prices, ("one", "per-step")) == "per-step"
    if per_step and infinite:
        raise PormabError("per-step prices need a finite horizon; use prices='one' with infinite")
    if per_step:
        check_episode_length(problem, "per-step prices")
    Horizon.of(problem, infinite).warn_if_endless(*problem.arm_types)
    terms = per_step, infinite, tolerance, check_points(max_points)
    if time_limit is None:
        found = _kept_bound(problem, *terms)
    else:
        with activity(_BOUNDING):
            found = _bound(problem, *terms, time_limit)
    return Bound(found[0], found[1], found[2].copy(), found[3])


def _bound(
    problem: Problem,
    per_step: bool,
    infinite: bool,
    tolerance: Tolerance,
    points: float,
    time_limit: float | None = None,
) -> _Sides:
    effort = Effort.checked(time_limit, points)
    if infinite and all(map(is_observed, problem.arm_types)):
        quick = observed_bound(problem, tolerance.per_arm, effort)
        if quick.converged or effort.left < effort.spent:
            return quick.lower, quick.upper, quick.prices, quick.converged
    return tightened(problem, Relaxation(problem, infinite, points), per_step, tolerance, effort)


def tightened(
    problem: Problem, found: Relaxation, per_step: bool, tolerance: Tolerance, effort: Effort
) -> _Sides:
    first = effort.part(_FIRST_SHARE if per_step else 1)
    solve_one_price(found, tolerance, first)
    if per_step:
        effort.spend(first.spent)
        found = solve_step_prices(found, tolerance, effort)
    _ensure_lower(problem, found, tolerance)
    # Steps too far discounted to matter are not solved for, and keep the last price.
    count = problem.horizon if per_step else 1
    padded = np.pad(found.prices, (0, count - len(found.prices)), "edge")
    return float(found.lower), float(found.upper), padded, found.within(tolerance)


_kept_bound = once_per_problem(_BOUNDING)(_bound)


def _ensure_lower(problem: Problem, found: Relaxation, tolerance: Tolerance) -> None:
    """Where the plans were too dear or are not real, do better than the passive value."""
    if found.lower <= found.passive and not found.within(tolerance):
        price, value = best_repetition(problem, found.horizon)
        found.lower = max(found.lower, value - found.margin(price))


@shown("bounding at each price")
def bound_curve(problem: Problem, infinite: bool) -> tuple[Floats, Floats]:
    """Prices around the best single one, and a proven bound at each."""
    relaxation, effort = Relaxation(problem, infinite), Effort()
    solve_one_price(relaxation, Tolerance(per_arm=DEFAULT_TOL), effort.part(_FIRST_SHARE), False)
    horizon, search, uppers = relaxation.horizon, relaxation.search(effort), []
    top = _CURVE_REACH * relaxation.prices[0] or top_price(problem, horizon) or 1
    for price in (prices := np.linspace(0, top, _CURVE_POINTS)):
        value = search.survey(horizon.constant(price), DEFAULT_TOL / 10)[0].value
        uppers.append(value + price * relaxation.allowance + relaxation.margin(price))
    return prices, np.array(uppers)


@once_per_problem("finding the price", on_disk=False)
def first_search(problem: Problem) -> Relaxation:
    return roughly(Relaxation(problem, False), Effort())


def roughly(found: Relaxation, whole: Effort) -> Relaxation:
    """Find the price, with a small part of the work."""
    effort = whole.part(_FIRST_SHARE)
    solve_one_price(found, _FIRST, effort, certified=False)
    found.spent = effort.spent
    return found


def standard_bound(problem: Problem) -> tuple[Relaxation, str]:
    """The bound of a score, and the name of its method."""
    first, effort = first_search(problem), Effort()
    effort.spend(first.spent)
    if steps_work(first) < _MOST_FOR_STEPS * effort.left:
        found, method = solve_step_prices(first, STANDARD, effort), "per-step prices"
    else:
        found, method = solve_one_price(first.fork(), STANDARD, effort), "one price"
    _ensure_lower(problem, found, STANDARD)
    return found, method
