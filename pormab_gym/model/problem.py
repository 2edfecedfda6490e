"""A problem: arms that share a budget."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from .._util.arrays import Floats, Ints
from .._util.errors import PormabError, check_integer, check_real
from . import budget as budgets
from . import checks
from .arm import Arm, has_final_rewards, last_rewards
from .frozen import Frozen
from .tables import Tables, pack

LONGEST_HORIZON = 10**9


class Problem(Frozen):
    """Arms, and the most that may be spent on them in each step. Immutable.

    Args:
        arms: they may differ in every size. Equal arms are stored and solved once.
        budget: the most that one step's actions may cost together; or a list, one for each step.
        discount: from 0 to 1.
        horizon: the steps in an episode.
        name: shown in tables and pictures.

    Attributes:
        arm_types: the arms with different numbers, in order of first appearance.
        type_of: `[arm]`, each arm's position in `arm_types`.
    """

    _ARGUMENTS = ("arms", "budget", "discount", "horizon", "name")

    arms: tuple[Arm, ...]
    budget: float | tuple[float, ...]
    discount: float
    horizon: int
    name: str | None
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
    ) -> None:
        self._freeze(
            discount=check_real("discount", discount, 0, 1) + 0.0,
            horizon=check_integer("horizon", horizon, 1, LONGEST_HORIZON),
            name=checks.optional_name(name),
        )
        self._freeze(budget=budgets.checked(budget, self.horizon))
        if not isinstance(arms, Iterable):
            raise PormabError(f"arms must be a list of Arm, such as [arm] * 10, not {arms!r}")
        given = tuple(arms)
        if not given:
            raise PormabError("arms is empty; give at least one Arm")
        stored: dict[Arm, Arm] = {}
        types: dict[str, tuple[int, Arm]] = {}
        seen: dict[int, tuple[Arm, int]] = {}  # by id, so that a million copies are hashed once
        for index, arm in enumerate(given):
            if id(arm) not in seen:
                if not isinstance(arm, Arm):
                    raise PormabError(f"arms[{index}] is a {type(arm).__name__}; give an Arm")
                arm_type, _ = types.setdefault(arm.fingerprint, (len(types), arm))
                seen[id(arm)] = stored.setdefault(arm, arm), arm_type
        self._freeze(
            arms=tuple(seen[id(arm)][0] for arm in given),
            n_arms=len(given),
            arm_types=tuple(arm for _, arm in types.values()),
            type_of=np.array([seen[id(arm)][1] for arm in given], dtype=np.int64),
        )

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of everything that decides values and trajectories. Names do not count."""
        budget = np.asarray(self._budget).tolist()
        digest = hashlib.sha256(repr((budget, self.discount, self.horizon)).encode())
        digest.update("".join(arm.fingerprint for arm in self.arm_types).encode())
        digest.update(self.type_of.astype("<i8").tobytes())
        return digest.hexdigest()

    @functools.cached_property
    def belief_shape(self) -> tuple[int, int]:
        """`[arm, state]`, padded to the largest arm."""
        return self.n_arms, max(arm.n_states for arm in self.arm_types)

    @functools.cached_property
    def tables(self) -> Tables:
        """The numbers, packed for this package's kernels. Their layout is not public."""
        return pack(self.arm_types, self.type_of, float(np.max(self._budget)))

    @functools.cached_property
    def _budget(self) -> budgets.Budget:
        given = np.atleast_1d(self.budget)
        given.flags.writeable = False
        return given if given.min() < given.max() else float(given[0])

    @functools.cached_property
    def _final_rewards(self) -> Floats | None:
        """`[type, state]`, unless all are 0."""
        if not has_final_rewards(*self.arm_types):
            return None
        width = self.belief_shape[1]
        return np.array([np.pad(a.final_rewards, (0, width - a.n_states)) for a in self.arm_types])

    @functools.cached_property
    def _last_tables(self) -> Tables:
        ending = [arm.replace(rewards=last_rewards(arm, self.discount)) for arm in self.arm_types]
        return pack(ending, self.type_of, budgets.at_step(self._budget, self.horizon))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a problem file, which `load_problem` reads back exactly."""
        from ..files.problem_file import save_problem

        save_problem(self, path)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._arguments() == other._arguments()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        name = f" {self.name!r}" if self.name else ""
        return (
            f"<Problem{name}: {self.n_arms} arms, budget {budgets.described(self._budget)}, "
            f"discount {self.discount:g}, horizon {self.horizon}>"
        )


def check_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        if isinstance(getattr(problem, "problem", None), Problem):
            raise PormabError(
                f"problem must be a Problem, not a {type(problem).__name__}; give its .problem"
            )
        raise PormabError(
            f"problem must be a Problem, not {problem!r}; get one from make_problem(env_id), "
            "load_problem(path) or env.unwrapped.problem"
        )
    return problem


def budget_of(problem: Problem) -> budgets.Budget:
    """A number if it is the same in every step."""
    return problem._budget


def budget_varies(problem: Problem) -> bool:
    return isinstance(problem._budget, np.ndarray)


def needs_the_step(problem: Problem) -> bool:
    """Whether some step differs from the others, by its budget or by final rewards."""
    return budget_varies(problem) or problem._final_rewards is not None


def tables_at(problem: Problem, step: int) -> Tables:
    """With that step's budget, where `problem.tables` has the largest."""
    if isinstance(problem._budget, float):
        return problem.tables
    return problem.tables._replace(budget=budgets.at_step(problem._budget, step))


def tables_with_ending(problem: Problem, step: int) -> Tables:
    """In which the last step's rewards include the mean of the final rewards."""
    last = step + 1 == problem.horizon and problem._final_rewards is not None
    return problem._last_tables if last else tables_at(problem, step)


def final_rewards(problem: Problem, states: Ints) -> Floats:
    """For the last `states[..., arm]`, discounted by one step as the last reward includes them."""
    if problem._final_rewards is None:
        return np.zeros(states.shape)
    return problem.discount * problem._final_rewards[problem.type_of, states]


def with_each_type(problem: Problem, change: Callable[[Arm], Arm]) -> Problem:
    """The problem with `change` made to every arm, and called once for each arm type."""
    changed = list(map(change, problem.arm_types))
    return problem.replace(arms=[changed[arm_type] for arm_type in problem.type_of])
