"""The Lagrangian bound on every policy's value: which method runs, and with what share of the work.

`certificate.py` states the bound and says why it is valid.
"""

import dataclasses
from typing import Any

import numpy as np

from ..._util.arrays import Floats
from ..._util.errors import PormabError, check_choice, check_flag, check_real
from ..._util.progress import activity, as_activity
from ...model.problem import Problem, check_problem
from ..cache import once_per_problem
from ..graph.belief_graph import is_observed
from ..horizon import Horizon, check_episode_length
from ..pomdp.interval import check_points
from ..prices import top_price
from ..settings import SETTINGS
from ..work_limit import WorkLimit
from .certificate import ONE_PRICE, PER_STEP_PRICES, Bound, Tolerance
from .observed import observed_bound
from .one_price import solve_one_price
from .relaxation import Relaxation
from .repeated_actions import best_repetition
from .step_prices import least_work_for_step_prices, solve_step_prices

DEFAULT_TOL = 1e-3
_BOUNDING = "bounding"
# A plot of the bound has this many prices, from 0 to this multiple of the best one.
_CURVE_POINTS = 51
_CURVE_RANGE = 2.5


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
        problem: the problem.
        prices: `"one"` keeps the budget in discounted total. `"per-step"` keeps it on average in
            every step, which is tighter and slower.
        infinite: bound the infinite-horizon value, not that over `problem.horizon`.
        tol: the wanted width, for each arm.
        max_points: a limit in beliefs for each arm type, in place of the default limit.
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
    points = check_points(max_points)
    if time_limit is not None:
        with activity(_BOUNDING):
            return _bound(problem, per_step, infinite, tolerance, points, time_limit)
    bound = Bound(*_cached_bound(problem, per_step, infinite, tolerance, points))
    return dataclasses.replace(bound, prices=bound.prices.copy())


@once_per_problem(_BOUNDING)
def _cached_bound(
    problem: Problem, per_step: bool, infinite: bool, tolerance: Tolerance, max_points: float
) -> tuple[Any, ...]:
    """Return a `Bound`'s fields, in a form that can be stored on disk."""
    return dataclasses.astuple(_bound(problem, per_step, infinite, tolerance, max_points, None))


def _bound(
    problem: Problem,
    per_step: bool,
    infinite: bool,
    tolerance: Tolerance,
    max_points: float,
    time_limit: float | None,
) -> Bound:
    limit = WorkLimit.from_options(time_limit, max_points)
    if infinite and all(map(is_observed, problem.arm_types)):
        bound = observed_bound(problem, tolerance.per_arm, limit)
        if bound.converged or limit.left < limit.spent:
            return bound
    return tighten(problem, Relaxation(problem, infinite, max_points), per_step, tolerance, limit)


def tighten(
    problem: Problem, relaxation: Relaxation, per_step: bool, tolerance: Tolerance, limit: WorkLimit
) -> Bound:
    """Search from wherever the relaxation stands. Per-step prices start from a single one."""
    first_stage = limit.stage(SETTINGS.first_price_share if per_step else 1)
    solve_one_price(relaxation, tolerance, first_stage)
    if per_step:
        limit.spend(first_stage.spent)
        relaxation = solve_step_prices(relaxation, tolerance, limit)
    _offer_repeated_actions(problem, relaxation, tolerance)
    proof = relaxation.proof
    # Steps that are too far discounted to matter were not solved for, and keep the last price.
    n_prices = problem.horizon if per_step else 1
    prices = np.pad(proof.prices, (0, n_prices - len(proof.prices)), "edge")
    converged = proof.is_within(tolerance)
    return Bound(float(proof.lower), float(proof.upper), prices, converged, relaxation.notes)


def _offer_repeated_actions(problem: Problem, relaxation: Relaxation, tolerance: Tolerance) -> None:
    """Where the search found no real policy that beats doing nothing, try the simplest ones."""
    proof = relaxation.proof
    if proof.lower <= proof.passive and not proof.is_within(tolerance):
        price, value = best_repetition(problem, relaxation.horizon)
        proof.offer_lower(value, price)


@as_activity("bounding at each price")
def bound_curve(problem: Problem, infinite: bool) -> tuple[Floats, Floats]:
    """Return prices around the best single one, and a proven bound at each."""
    relaxation, limit = Relaxation(problem, infinite), WorkLimit()
    first_stage = limit.stage(SETTINGS.first_price_share)
    solve_one_price(relaxation, Tolerance(per_arm=DEFAULT_TOL), first_stage, prove_lower=False)
    horizon, proof, search = relaxation.horizon, relaxation.proof, relaxation.search(limit)
    highest = _CURVE_RANGE * proof.prices[0] or top_price(problem, horizon) or 1
    prices, uppers = np.linspace(0, highest, _CURVE_POINTS), []
    for price in prices:
        graphs, _ = relaxation.solve_graphs(search, horizon.constant(price), DEFAULT_TOL / 10)
        uppers.append(graphs.value + price * proof.total_budget + proof.margin.at(price))
    return prices, np.array(uppers)


@once_per_problem("finding the price", on_disk=False)
def first_search(problem: Problem) -> Relaxation:
    """Find a rough single price and rough graphs. The planners and the score's bound share them."""
    relaxation = Relaxation(problem, infinite=False)
    find_rough_price(relaxation, WorkLimit())
    return relaxation


def find_rough_price(relaxation: Relaxation, limit: WorkLimit) -> None:
    """Use a small share of the limit, and record that work in `relaxation.work_spent`."""
    stage = limit.stage(SETTINGS.first_price_share)
    tolerance = Tolerance(share_of_gain=SETTINGS.first_price_width)
    solve_one_price(relaxation, tolerance, stage, prove_lower=False)
    relaxation.work_spent = stage.spent


def score_bound(problem: Problem) -> tuple[Relaxation, str]:
    """Return the bound against which scores are measured, and the name of its method.

    If a price for every step would exceed the work limit, it uses a single price, and is looser.
    """
    rough, limit = first_search(problem), WorkLimit()
    limit.spend(rough.work_spent)
    tolerance = Tolerance(0.0, SETTINGS.score_width, SETTINGS.score_min_progress)
    if least_work_for_step_prices(rough) < SETTINGS.step_prices_share * limit.left:
        relaxation, method = solve_step_prices(rough, tolerance, limit), PER_STEP_PRICES
    else:
        relaxation, method = rough.fork(), ONE_PRICE
        solve_one_price(relaxation, tolerance, limit)
    _offer_repeated_actions(problem, relaxation, tolerance)
    return relaxation, method
