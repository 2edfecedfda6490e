"""A problem's budget: one for all steps, or one for each."""

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError, check_real
from . import checks

Budget = float | Floats  # for all steps, or `[step]`


def checked(budget: object, horizon: int) -> float | tuple[float, ...]:
    if not np.iterable(budget) or isinstance(budget, str | bytes):
        number = check_real("budget", budget, 0) + 0.0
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
    return float(budget[min(step, len(budget) - 1)]) if isinstance(budget, np.ndarray) else budget


def first_steps(budget: Budget, steps: int | None) -> Budget:
    if not isinstance(budget, np.ndarray):
        return budget
    if steps is None:
        raise PormabError("a budget for each step needs a finite horizon; leave out infinite")
    return budget[:steps]


def capped(budget: Budget, most: Budget) -> Budget:
    least: Floats = np.minimum(budget, most)
    return least if least.ndim else float(least)


def described(budget: Budget | list[float]) -> str:
    least, most = np.min(budget), np.max(budget)
    return f"{most:g}" if least == most else f"{least:g} to {most:g}"
