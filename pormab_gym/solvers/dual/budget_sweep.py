"""Bounds for several budgets. The graphs do not depend on the budget, so they share rough ones."""

from collections.abc import Sequence

from ..._util.progress import shown
from ...model.problem import Problem
from ..effort import Effort
from .lagrangian import roughly, tightened
from .relaxation import Bound, Relaxation, Tolerance


@shown("bounding at each budget")
def bounds_by_budget(
    problems: Sequence[Problem], per_step: bool, tol: float, points: float, seconds: float | None
) -> list[Bound]:
    """For problems that differ only in their budget. The limits are for each."""
    shared, bounds = Relaxation(problems[0], False), []
    for problem in problems:
        shared.restart(problem, points)
        effort = Effort.checked(seconds, points)
        effort.spend(roughly(shared, effort).spent)
        # Graphs that are fine for one price are dear, and do little for another.
        own = shared.fork()
        bounds.append(Bound(*tightened(problem, own, per_step, Tolerance(per_arm=tol), effort)))
    return bounds
