"""A problem: arms that share a budget.

The functions after the class give this package what it needs of a problem beyond its public
attributes. They are not methods, so that they stay out of the public interface.
"""

import functools
import hashlib
import os
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats, Ints
from .._util.errors import PormabError, check_integer, check_real
from . import checks
from .arm import Arm, has_final_rewards, last_step_rewards
from .budget import Budget, at_step, check_budget, described
from .frozen import Frozen
from .tables import Tables, pack

# This serves as a horizon that is never reached, and still fits a 32-bit integer.
LONGEST_HORIZON = 10**9


class FitRecord(NamedTuple):
    """What a fitted problem keeps of its fit, so that `plan` can read a log in the same way.

    Attributes:
        step_length: The length of the log's steps, such as "a week", if they were dates.
        arms_in_id_order: Whether the problem's arms are in the order of the units' IDs. If not,
            they are listed group by group, and an ID is no position among them.
    """

    step_length: str | None
    arms_in_id_order: bool


class Problem(Frozen):
    """A partially observable restless bandit: arms, and a budget that they share in each step.

    In every step each arm takes one of its actions, earns a reward, changes its hidden state and
    gives a signal. The arms are independent but for the budget. A policy sees only the signals, and
    aims to::

        maximise    E[ sum over steps t of discount**t * sum over arms i of reward_i(t) ]
        subject to  sum over arms i of cost_i(t) <= budget(t),  for t = 0, ..., horizon - 1

    A problem is immutable, and `replace` makes a changed copy.

    Args:
        arms: The arms, which may differ in every size. Equal arms are stored and solved once.
        budget: The most that one step's actions may cost together, or a list with such a number
            for each step. What a step does not spend is lost.
        discount: The discount factor, from 0 to 1.
        horizon: The number of steps in an episode.
        name: The problem's name in tables and pictures.
        fit: The record that `pg.fit` leaves for `pg.plan`. `replace` and `save` keep it, and
            `replace(fit=None)` drops it. It counts neither for equality nor for the fingerprint.

    Attributes:
        arms: The arms, as a tuple.
        budget: A number, or a tuple with one for each step.
        discount: The discount factor.
        horizon: The number of steps in an episode.
        name: The problem's name, or None.
        fit: None, or for a fitted problem a record with `step_length` and `arms_in_id_order`.
        n_arms: The number of arms.
        arm_types: The arms that differ in their numbers, in order of first appearance.
        type_of: The index of each arm's type in `arm_types`, as an array `[arm]`.

    Raises:
        PormabError: If an argument is invalid.
    """

    _ARGUMENTS = ("arms", "budget", "discount", "horizon", "name", "fit")

    arms: tuple[Arm, ...]
    budget: float | tuple[float, ...]
    discount: float
    horizon: int
    name: str | None
    fit: FitRecord | None
    n_arms: int
    arm_types: tuple[Arm, ...]
    type_of: Ints

    def __init__(
        self,
        arms: Iterable[Arm],
        budget: float | ArrayLike,
        discount: float = 0.95,
        horizon: int = 100,
        *,
        name: str | None = None,
        fit: FitRecord | None = None,
    ) -> None:
        if not isinstance(fit, FitRecord | None):
            raise PormabError(
                f"fit is a {type(fit).__name__}; give None, or the .fit of a fitted problem"
            )
        self._freeze(
            discount=check_real("discount", discount, 0, 1) + 0.0,  # This turns -0.0 into 0.0.
            horizon=check_integer("horizon", horizon, 1, LONGEST_HORIZON),
            name=checks.optional_name(name),
            fit=fit,
        )
        self._freeze(budget=check_budget(budget, self.horizon))
        if not isinstance(arms, Iterable):
            raise PormabError(f"arms must be a list of Arm, such as [arm] * 10, not {arms!r}")
        self._set_arms(tuple(arms))

    def _set_arms(self, arms: tuple[Arm, ...]) -> None:
        """Store one object for all arms that are equal, and sort the arms into types."""
        if not arms:
            raise PormabError("arms is empty; give at least one Arm")
        distinct_arms: dict[Arm, Arm] = {}
        arm_types: list[Arm] = []
        type_by_fingerprint: dict[str, int] = {}
        # Each object is looked at only once, since a list often holds a million times the same.
        arm_by_id: dict[int, Arm] = {}
        type_by_id: dict[int, int] = {}
        for index, arm in enumerate(arms):
            if id(arm) in arm_by_id:
                continue
            if not isinstance(arm, Arm):
                raise PormabError(f"arms[{index}] is a {type(arm).__name__}; give an Arm")
            if arm.fingerprint not in type_by_fingerprint:
                type_by_fingerprint[arm.fingerprint] = len(arm_types)
                arm_types.append(arm)
            arm_by_id[id(arm)] = distinct_arms.setdefault(arm, arm)
            type_by_id[id(arm)] = type_by_fingerprint[arm.fingerprint]
        self._freeze(
            arms=tuple(arm_by_id[id(arm)] for arm in arms),
            n_arms=len(arms),
            arm_types=tuple(arm_types),
            type_of=np.array([type_by_id[id(arm)] for arm in arms], dtype=np.int64),
        )

    @functools.cached_property
    def fingerprint(self) -> str:
        """The SHA-256 digest of all that decides values and trajectories. Names do not count."""
        budget = np.asarray(self._budget).tolist()
        digest = hashlib.sha256(repr((budget, self.discount, self.horizon)).encode())
        digest.update("".join(arm.fingerprint for arm in self.arm_types).encode())
        digest.update(self.type_of.astype("<i8").tobytes())
        return digest.hexdigest()

    @functools.cached_property
    def belief_shape(self) -> tuple[int, int]:
        """The shape `[arm, state]` of all arms' beliefs, padded to the size of the largest arm."""
        return self.n_arms, max(arm.n_states for arm in self.arm_types)

    @functools.cached_property
    def tables(self) -> Tables:
        """The numbers, packed for this package's kernels. Their layout is not public."""
        return pack(self.arm_types, self.type_of, float(np.max(self._budget)))

    @functools.cached_property
    def _budget(self) -> Budget:
        """The budget as an array if it varies, and as a number if all steps have the same."""
        by_step = np.atleast_1d(self.budget)
        by_step.flags.writeable = False
        return by_step if by_step.min() < by_step.max() else float(by_step[0])

    @functools.cached_property
    def _final_rewards(self) -> Floats | None:
        """The final rewards `[arm type, state]`, or None if all are 0."""
        if not has_final_rewards(*self.arm_types):
            return None
        _, width = self.belief_shape
        return np.array(
            [np.pad(arm.final_rewards, (0, width - arm.n_states)) for arm in self.arm_types]
        )

    @functools.cached_property
    def _last_step_tables(self) -> Tables:
        arms = [
            arm.replace(rewards=last_step_rewards(arm, self.discount)) for arm in self.arm_types
        ]
        return pack(arms, self.type_of, at_step(self._budget, self.horizon))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a problem file, which `load_problem` reads back exactly.

        Args:
            path: The file to write. If it holds anything but an earlier saved problem, that is
                kept under another name, with a warning.

        Raises:
            PormabError: If the file cannot be written, or the problem exceeds the limits on files.
        """
        from ..files.problem_file import save_problem

        save_problem(self, path)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Problem):
            return False
        return self._arguments() | {"fit": None} == other._arguments() | {"fit": None}

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        name = f" {self.name!r}" if self.name else ""
        return (
            f"<Problem{name}: {self.n_arms} arms, budget {described(self._budget)}, "
            f"discount {self.discount:g}, horizon {self.horizon}>"
        )


def check_problem(problem: object) -> Problem:
    """Return the argument of a public function if it is a `Problem`."""
    if isinstance(problem, Problem):
        return problem
    if isinstance(getattr(problem, "problem", None), Problem):
        raise PormabError(
            f"problem must be a Problem, not a {type(problem).__name__}; give its .problem"
        )
    raise PormabError(
        f"problem must be a Problem, not {problem!r}; get one from make_problem(env_id), "
        "load_problem(path) or env.unwrapped.problem"
    )


def budget_of(problem: Problem) -> Budget:
    """The budget as a number if it is the same in every step, and otherwise as an array."""
    return problem._budget


def budget_varies(problem: Problem) -> bool:
    """Whether the budget differs between steps."""
    return isinstance(problem._budget, np.ndarray)


def is_time_dependent(problem: Problem) -> bool:
    """Whether some step differs from the others, by its budget or by final rewards."""
    return budget_varies(problem) or problem._final_rewards is not None


def tables_at(problem: Problem, step: int) -> Tables:
    """The tables with this step's budget. `problem.tables` has the largest budget of any step."""
    if isinstance(problem._budget, float):
        return problem.tables
    return problem.tables._replace(budget=at_step(problem._budget, step))


def tables_with_final_rewards(problem: Problem, step: int) -> Tables:
    """Like `tables_at`, but the last step's rewards include the expected final rewards."""
    if step + 1 == problem.horizon and problem._final_rewards is not None:
        return problem._last_step_tables
    return tables_at(problem, step)


def final_rewards(problem: Problem, states: Ints) -> Floats:
    """The final rewards of `states[..., arm]`, discounted by one step to add to the last reward."""
    if problem._final_rewards is None:
        return np.zeros(states.shape)
    return problem.discount * problem._final_rewards[problem.type_of, states]


def with_each_type(problem: Problem, change: Callable[[Arm], Arm]) -> Problem:
    """The problem with every arm changed. `change` is called only once for each arm type."""
    changed = list(map(change, problem.arm_types))
    return problem.replace(arms=[changed[arm_type] for arm_type in problem.type_of])
