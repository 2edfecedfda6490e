"""Bounds for several budgets. The graphs do not depend on the budget, so they share rough ones."""

from collections.abc import Sequence

from ..._util.progress import as_activity
from ...model.problem import Problem
from ..work_limit import WorkLimit
from .certificate import Bound, Tolerance
from .lagrangian import find_rough_price, tighten
from .relaxation import Relaxation


@as_activity("bounding at each budget")
def bounds_by_budget(
    problems: Sequence[Problem], per_step: bool, tol: float, points: float, seconds: float | None
) -> list[Bound]:
    """Bound problems that differ only in their budget. Each gets the whole of the limits."""
    shared, bounds = Relaxation(problems[0], infinite=False), []
    for problem in problems:
        shared.restart(problem, points)
        limit = WorkLimit.from_options(seconds, points)
        find_rough_price(shared, limit)
        limit.spend(shared.work_spent)
        # Graphs that are refined for one price are dear, and do little for another.
        bounds.append(tighten(problem, shared.fork(), per_step, Tolerance(per_arm=tol), limit))
    return bounds
