"""Horizons, and the exact value of repeating one action."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._util.arrays import Floats
from .._util.errors import PormabError, check_flag, check_integer, check_real
from ..model.arm import Arm, warn_of_final_rewards
from ..model.budget import Budget
from ..model.problem import Problem

# Steps that weigh less than this together are left out; `rounding_margins` covers them.
_NEGLIGIBLE = 1e-14
# A row's rounding error grows with each step that it is applied. Up to this many, that is harmless.
_SHORT = 256
_CALL, _PRODUCT_SPEED = 5000, 10  # in entries of a sparse product: a call, and a whole one's pace
MOST_STEPS = 100_000  # that are not negligible, for a solver
LONGEST_EPISODE = 1_000_000  # for work that is done for every step, negligible or not


class Horizon(NamedTuple):
    discount: float
    steps: int | None  # None: infinite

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
        """`[step]`: one price throughout."""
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
        most = math.ceil(math.log(_NEGLIGIBLE) / math.log(max(self.discount, 1e-300)))
        return min(self.steps or most, most)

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
        why = f": at this discount only the first {matter:,} count" * (matter <= LONGEST_EPISODE)
        raise PormabError(
            f"the horizon of {problem.horizon:,} steps is over the limit of {LONGEST_EPISODE:,} "
            f"for {work}; shorten it{why}"
        )


def repeated_value(arm: Arm, action: int, horizon: Horizon) -> Floats:
    """`[state]`: the discounted reward of taking `action` at every step, and the final one."""
    states, steps = arm.n_states, horizon.steps or horizon.steps_that_matter
    reward, total, span = arm.rewards[action], arm.final_rewards * bool(horizon.steps), 1
    sparse, own = arm.moves.sparse, slice(action * states, (action + 1) * states)
    rows: Any = arm.moves.matrix[own] if sparse else arm.transitions[action]
    # One step at a time, unless products of whole matrices are less work.
    if steps * (rows.size + _CALL) < states**3 * math.log2(steps + 1) / _PRODUCT_SPEED:
        for _ in range(steps):
            total = reward + horizon.discount * (rows @ total)
        return total
    moves = horizon.discount * (rows.toarray() if sparse else rows)
    if horizon.steps is None and horizon.length < _SHORT:
        return np.asarray(np.linalg.solve(np.eye(states) - moves, reward), np.float64)
    while steps:  # by doubling: `reward` and `moves` are those of `span` steps
        if steps % 2:
            total = reward + moves @ total
        reward, moves, steps, span = reward + moves @ reward, moves @ moves, steps // 2, 2 * span
        if span >= _SHORT and (weight := horizon.discount**span) > _NEGLIGIBLE:
            moves *= weight / moves.sum(axis=1, keepdims=True)
    return total


def passive_value(problem: Problem, infinite: bool = False) -> float:
    """The exact value of leaving every arm passive."""
    horizon = Horizon(problem.discount, problem.horizon)
    if check_flag("infinite", infinite):
        horizon = Horizon.of(problem, True)
    values = [arm.belief @ repeated_value(arm, 0, horizon) for arm in problem.arm_types]
    return float(np.bincount(problem.type_of) @ values)
