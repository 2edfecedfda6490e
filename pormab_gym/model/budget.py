"""A problem's budget, which is either one number for all steps or a number for each step."""

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError, check_real
from . import checks

# A budget is a number if it is the same in every step, and otherwise an array [step].
Budget = float | Floats


def check_budget(budget: object, horizon: int) -> float | tuple[float, ...]:
    """Validate a user's budget, and return it in the form of `Problem.budget`."""
    if not np.iterable(budget) or isinstance(budget, str | bytes):
        number = check_real("budget", budget, 0) + 0.0  # The addition turns -0.0 into 0.0.
        if number > checks.LARGEST_NUMBER:
            raise PormabError(f"budget is {number:g}; use at most {checks.LARGEST_NUMBER:g}")
        return number
    budgets = checks.numbers("budget", budget, [("step", None, None)])  # type: ignore[arg-type]
    if len(budgets) != horizon:
        raise PormabError(
            f"budget has {len(budgets):,} entries and the horizon is {horizon:,}; give one budget "
            f"for each step, or set horizon={len(budgets)}"
        )
    if budgets.min() < 0:
        step = budgets.argmin()
        raise PormabError(f"budget[step {step}] is {budgets[step]:g}; it cannot be negative")
    return tuple(budgets.tolist())


def at_step(budget: Budget, step: int) -> float:
    """The budget of one step. A step beyond the horizon has the last one's."""
    return float(budget[min(step, len(budget) - 1)]) if isinstance(budget, np.ndarray) else budget


def first_steps(budget: Budget, steps: int | None) -> Budget:
    """The budget over a horizon of `steps`, where None is an infinite horizon."""
    if not isinstance(budget, np.ndarray):
        return budget
    if steps is None:
        raise PormabError("a budget for each step needs a finite horizon; leave out infinite")
    return budget[:steps]


def capped(budget: Budget, most: Budget) -> Budget:
    """The smaller of two budgets in each step."""
    smaller: Floats = np.minimum(budget, most)
    return smaller if smaller.ndim else float(smaller)


def described(budget: Budget | list[float]) -> str:
    """The budget as text, such as `3`, or `0 to 6` if it varies."""
    lowest, highest = np.min(budget), np.max(budget)
    return f"{highest:g}" if lowest == highest else f"{lowest:g} to {highest:g}"
