"""Horizons, and the exact value of repeating one action."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError, check_flag, check_integer, check_real
from ..model.arm import Arm, warn_of_final_rewards
from ..model.budget import Budget
from ..model.problem import Problem

# Steps whose discount is below this are left out. The rounding margin of a bound covers them.
_NEGLIGIBLE = 1e-14
# The rounding error in a row's sum grows with each step. For up to this many, that is harmless.
_FEW_STEPS = 256
# Calling a sparse product costs as much as this many of its entries.
_CALL_COST = 5000
# A dense product is this many times as fast, entry for entry.
_DENSE_SPEEDUP = 10
# The solvers take up to this many steps that are not negligible.
MOST_STEPS = 100_000
# This is the limit for work that is done in every step, negligible or not.
LONGEST_EPISODE = 1_000_000


class Horizon(NamedTuple):
    discount: float
    steps: int | None  # None stands for an infinite horizon.

    @classmethod
    def checked(cls, discount: float, steps: int | None) -> "Horizon":
        """The horizon to solve over: without the steps that discounting makes negligible."""
        discount = check_real("discount", discount, 0, 1)
        if steps is None:
            if discount == 1:
                raise PormabError(
                    "an infinite horizon needs a discount below 1; lower it or use a finite horizon"
                )
            return cls(discount, None)
        steps = cls(discount, check_integer("horizon", steps, 1)).steps_that_matter
        if steps > MOST_STEPS:
            raise PormabError(
                f"{steps:,} steps matter at discount {discount:.16g}, and the solvers take at most "
                f"{MOST_STEPS:,}; shorten the horizon or lower the discount"
            )
        return cls(discount, steps)

    @classmethod
    def of(cls, problem: Problem, infinite: bool = False) -> "Horizon":
        return cls.checked(problem.discount, None if infinite else problem.horizon)

    def constant(self, price: float) -> Floats:
        """Return `prices[step]` with one price throughout."""
        return np.full(self.steps or 1, price)

    def total(self, budget: Budget) -> float:
        """The budget of all steps, discounted."""
        if isinstance(budget, np.ndarray):
            return float(budget[: self.steps] @ self.weights)
        return budget * self.length

    def warn_if_endless(self, *arms: Arm) -> None:
        if self.steps is None:
            warn_of_final_rewards("an infinite horizon has no last step", *arms)

    @property
    def steps_that_matter(self) -> int:
        if self.discount == 1:
            return self.steps or 0
        until_negligible = math.ceil(math.log(_NEGLIGIBLE) / math.log(max(self.discount, 1e-300)))
        return min(self.steps or until_negligible, until_negligible)

    @property
    def weights(self) -> Floats:
        """`[step]`: each step's discount. An infinite horizon counts as one step."""
        if self.steps is None:
            return np.array([1 / (1 - self.discount)])
        return self.discount ** np.arange(self.steps, dtype=np.float64)

    @property
    def length(self) -> float:
        """The discounted number of steps."""
        if self.discount == 1:
            return float(self.steps or 0)
        tail = 0.0 if self.steps is None else self.discount**self.steps
        # Near 1, the tail's rounding would be most of what is left of `1 - tail`.
        head = 1 - tail if tail < 0.5 else -math.expm1((self.steps or 0) * math.log(self.discount))
        return head / (1 - self.discount)


def check_episode_length(problem: Problem, work: str) -> None:
    if problem.horizon > LONGEST_EPISODE:
        matter = Horizon(problem.discount, problem.horizon).steps_that_matter
        why = ""
        if matter <= LONGEST_EPISODE:
            why = f": at this discount only the first {matter:,} count"
        raise PormabError(
            f"the horizon of {problem.horizon:,} steps is over the limit of {LONGEST_EPISODE:,} "
            f"for {work}; shorten it{why}"
        )


def repeated_value(arm: Arm, action: int, horizon: Horizon) -> Floats:
    """Return each state's value if `action` is taken at every step, final reward included."""
    n_states, n_steps = arm.n_states, horizon.steps or horizon.steps_that_matter
    rewards = arm.rewards[action]
    values = arm.final_rewards if horizon.steps else np.zeros(n_states)
    is_sparse, rows = arm.moves.sparse, slice(action * n_states, (action + 1) * n_states)
    transitions: Any = arm.moves.matrix[rows] if is_sparse else arm.transitions[action]
    squaring_work = n_states**3 * math.log2(n_steps + 1) / _DENSE_SPEEDUP
    if n_steps * (transitions.size + _CALL_COST) < squaring_work:
        for _ in range(n_steps):
            values = rewards + horizon.discount * (transitions @ values)
        return values
    discounted = horizon.discount * (transitions.toarray() if is_sparse else transitions)
    if horizon.steps is None and horizon.length < _FEW_STEPS:
        return np.asarray(np.linalg.solve(np.eye(n_states) - discounted, rewards), np.float64)
    # In repeated squaring, `rewards` and `discounted` are those of `span` steps together.
    span = 1
    while n_steps:
        if n_steps % 2:
            values = rewards + discounted @ values
        rewards, discounted = rewards + discounted @ rewards, discounted @ discounted
        n_steps, span = n_steps // 2, 2 * span
        if span >= _FEW_STEPS and (row_sum := horizon.discount**span) > _NEGLIGIBLE:
            discounted *= row_sum / discounted.sum(axis=1, keepdims=True)
    return values


def passive_value(problem: Problem, infinite: bool = False) -> float:
    """Return the exact value of leaving every arm passive, which is a score of 0.

    Args:
        problem: the problem.
        infinite: use an infinite horizon in place of `problem.horizon`.
    """
    horizon = Horizon(problem.discount, problem.horizon)
    if check_flag("infinite", infinite):
        horizon = Horizon.of(problem, True)
    values = [arm.belief @ repeated_value(arm, 0, horizon) for arm in problem.arm_types]
    return float(np.bincount(problem.type_of) @ values)
