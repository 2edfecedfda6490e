"""The allocator, which turns each action's value into one step's joint action.

Every planner that weighs actions by their values ends in `allocate`. It maximises::

    sum over arms i of values[i, a_i]   subject to   sum over arms i of cost_i(a_i) <= budget,

which is a multiple-choice knapsack. Planners do not look inside the constraints. Kernels reach the
same allocator through `compiled.py`. Rules that maximise no value are in `priority.py`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._util.arrays import Floats, Ints, Keys
from ..._util.errors import PormabError, check_integer
from ...model.budget import Budget
from ...model.problem import Problem, budget_of, budget_varies, tables_at
from ...model.tables import ACTIONS, BUDGET_TOLERANCE, COSTS, Tables
from .knapsack import capacity, solve_batch


class StepConstraints(NamedTuple):
    """What the joint action of one step must satisfy."""

    tables: Tables  # It holds the arms' costs and this step's budget.


def constraints_at(problem: Problem, step: int) -> StepConstraints:
    return StepConstraints(tables_at(problem, step))


def allocate(values: Floats, constraints: StepConstraints, tie_keys: Keys) -> Ints:
    """Return the allowed `actions[episode, arm]` of greatest total `values[episode, arm, action]`.

    The values must be valid, as `knapsack` checks. Each episode's random key breaks its ties.
    """
    actions, _ = solve_batch(constraints.tables, values, tie_keys)
    return actions


def knapsack(
    problem: Problem,
    values: ArrayLike,
    rng: np.random.Generator | int | None = None,
    *,
    step: int | None = None,
) -> Ints:
    """Return the actions of greatest total value that fit the problem's budget.

    The result is exact for whole costs (or decimals of up to three places) and for up to 30 arms,
    unless that takes over ten million partial solutions. Otherwise the time is near-linear, and
    the result is within one arm's value of the optimum. It never leaves an arm a better action
    that still fits.

    Args:
        problem: It gives the costs and the budget.
        values: `[arm, action]` or `[episode, arm, action]`, with any padding where an arm has
            fewer actions. `-inf` forbids an action other than the first.
        rng: A generator or a seed, which breaks ties.
        step: The step whose budget is meant. It is needed if the budget changes between steps.

    Returns:
        The actions, as `[arm]` or `[episode, arm]`.
    """
    if step is None and budget_varies(problem):
        raise PormabError("the budget changes from step to step; say which, as in step=view.step")
    last_step = problem.horizon - 1 if budget_varies(problem) else None
    step = check_integer("step", 0 if step is None else step, 0, last_step)
    n_actions = problem.tables.by_arm(ACTIONS)
    shape = (problem.n_arms, int(n_actions.max()))
    array = np.array(values, dtype=np.float64, order="C")
    if array.ndim not in (2, 3) or array.shape[-2:] != shape:
        raise PormabError(f"values has shape {array.shape}; it must end in [arm, action] = {shape}")
    batch = array.reshape(-1, *shape)
    action = np.arange(shape[1])
    is_forbidden = np.isneginf(batch) & (action > 0)
    is_invalid = ~np.isfinite(batch) & (action < n_actions[:, None]) & ~is_forbidden
    if is_invalid.any():
        episode, arm, bad_action = np.argwhere(is_invalid)[0]
        value = batch[episode, arm, bad_action]
        raise PormabError(f"values[arm {arm}, action {bad_action}] is {value}; make it finite")
    keys = np.random.default_rng(rng).integers(2**64, size=len(batch), dtype=np.uint64)
    return allocate(batch, constraints_at(problem, step), keys).reshape(array.shape[:-1])


def costs_by_type(problem: Problem) -> Floats:
    """Return `costs[type, action]`, padded with zeros."""
    numbers, layout = problem.tables.numbers, problem.tables.layout
    actions = np.arange(layout[:, ACTIONS].max())
    costs = numbers.take(layout[:, COSTS, None] + actions, mode="clip")
    return np.where(actions < layout[:, ACTIONS, None], costs, 0.0)


def cost_rows(problem: Problem) -> Floats:
    """Return `costs[arm, action]`, padded with zeros."""
    return costs_by_type(problem)[problem.type_of]


def usable_budget(problem: Problem) -> Budget:
    """Return the budget, rounded down to what whole units of cost can add up to."""
    tables, budget = problem.tables, budget_of(problem)

    def usable(budget: float) -> float:
        whole = capacity(tables._replace(budget=budget)) * tables.cost_unit
        return whole if tables.cost_unit and whole < budget * (1 - BUDGET_TOLERANCE) else budget

    return usable(budget) if isinstance(budget, float) else np.array(list(map(usable, budget)))
