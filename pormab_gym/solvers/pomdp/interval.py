"""One arm's value at one price, proven on both sides."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._util.arrays import Floats
from ..._util.errors import check_integer, check_real
from ..._util.progress import activity, report_progress
from ...model.arm import Arm, check_arm
from ..graph.belief_graph import is_exact, largest_reward, new_graph, rounding_margin
from ..graph.bundle import one_arm
from ..graph.groups import STATES_REVEALED, tractable
from ..horizon import Horizon, repeated_value
from ..prices import charges_at
from ..settings import SETTINGS
from ..work_limit import WorkLimit
from .infinite import solver_for
from .search import Search


@dataclass(frozen=True)
class Interval:
    """A proven interval: `lower <= the exact value <= upper`.

    Attributes:
        converged: whether it is as narrow as was asked. The interval holds either way.
        notes: a sentence for each way in which the method had to settle for a looser one.
    """

    lower: float
    upper: float
    converged: bool
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        notes = f", notes={self.notes!r}" if self.notes else ""
        sides = f"lower={self.lower!r}, upper={self.upper!r}"
        return f"Interval({sides}, converged={self.converged!r}{notes})"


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
        arm: the arm.
        discount: from 0 to 1, and below 1 for an infinite horizon.
        price: what each unit of cost is charged.
        horizon: the number of steps; None for an infinite horizon.
        tol: the wanted width.
        max_points: a limit in beliefs, in place of the default one.
        time_limit: a limit in seconds, likewise. Results then vary from run to run.
    """
    span, max_nodes = Horizon.checked(discount, horizon), check_points(max_points)
    price, tol = check_real("price", price), check_real("tol", tol, 0)
    limit = WorkLimit.from_options(time_limit, max_nodes)
    with activity("bounding the arm's value"):
        span.warn_if_endless(check_arm(arm))
        charges = charges_at(span.constant(price), arm.costs[None])
        margin = arm_margin(arm, span, charges)
        (solved,) = tractable([arm], span.steps)
        solver = solver_for(new_graph(one_arm(solved)), span, solved)
        interval = narrow(Search([solver], limit, max_nodes), [charges], tol, margin)
        if solved is arm:
            return interval
        # The solver's policies see the state, so the lower side is that of repeating one action.
        rewards = [arm.belief @ repeated_value(arm, a, span) for a in range(arm.n_actions)]
        lower = float(max(rewards - price * arm.costs * span.length)) - margin
        return Interval(lower, interval.upper, interval.upper - lower <= tol, (STATES_REVEALED,))


def arm_margin(arm: Arm, horizon: Horizon, charges: Floats) -> float:
    """Return the allowance for rounding in one arm's value."""
    return rounding_margin(arm, horizon.length, largest_reward(arm) + float(np.abs(charges).max()))


def narrow(search: Search, charges: Sequence[Floats], tol: float, margin: float) -> Interval:
    """Refine under each solver's charges, until the sides are within `tol` or the work runs out."""
    lower, upper = -math.inf, math.inf
    n_arms = sum(solver.n_arms for solver in search.solvers)
    # The range of the rewards is a first guess at the width.
    width = n_arms * max(float(np.ptp(solver.graph.mdp.rewards)) for solver in search.solvers)
    finest = max(tol, margin) / SETTINGS.accuracy_for_tolerance
    for _ in range(SETTINGS.max_rounds):
        is_final = all(is_exact(solver.graph) for solver in search.solvers)
        accuracy = finest if is_final else max(finest, width / SETTINGS.accuracy_for_width)
        solutions = search.solve_graphs(charges, accuracy / n_arms)
        policies = search.solve_policies(charges, accuracy / n_arms, solutions)
        upper = min(upper, sum(solution.value for solution in solutions) + margin)
        lower = max(lower, policies.value - margin)
        width = upper - lower
        report_progress(note=f"{width:.2g} wide")
        if width <= tol:
            break
        if not search.refine(max(tol, margin)):
            if accuracy == finest or search.ended:
                break
            width = min(width, accuracy)  # This gives one more round, at a finer accuracy.
    return Interval(lower, upper, upper - lower <= tol)
