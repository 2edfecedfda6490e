"""A problem: arms that share a budget."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterable

import numpy as np

from ..arrays import Ints
from ..errors import PormabError, check_integer, check_real
from . import checks
from .arm import Arm
from .frozen import Frozen
from .tables import Tables, pack

LONGEST_HORIZON = 10**9


class Problem(Frozen):
    """Arms, and the most that may be spent on them in each step. Immutable.

    Args:
        arms: they may differ in every size. Equal arms are stored and solved once.
        budget: the most that one step's actions may cost together.
        discount: from 0 to 1.
        horizon: the steps in an episode.
        name: shown in tables and pictures.

    Attributes:
        arm_types: the arms with different numbers, in order of first appearance.
        type_of: `[arm]`, each arm's position in `arm_types`.
    """

    _ARGUMENTS = ("arms", "budget", "discount", "horizon", "name")

    arms: tuple[Arm, ...]
    budget: float
    discount: float
    horizon: int
    name: str | None
    n_arms: int
    arm_types: tuple[Arm, ...]
    type_of: Ints

    def __init__(
        self,
        arms: Iterable[Arm],
        budget: float,
        discount: float = 0.95,
        horizon: int = 100,
        *,
        name: str | None = None,
    ) -> None:
        self._freeze(
            budget=check_real("budget", budget, 0) + 0.0,
            discount=check_real("discount", discount, 0, 1) + 0.0,
            horizon=check_integer("horizon", horizon, 1, LONGEST_HORIZON),
            name=checks.optional_name(name),
        )
        if self.budget > checks.LARGEST_NUMBER:
            raise PormabError(f"budget is {budget:g}; use at most {checks.LARGEST_NUMBER:g}")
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
        digest = hashlib.sha256(repr((self.budget, self.discount, self.horizon)).encode())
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
        return pack(self.arm_types, self.type_of, self.budget)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a problem file, which `load_problem` reads back exactly."""
        from ..files.problem_file import save_problem  # the one import against the layers

        save_problem(self, path)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._arguments() == other._arguments()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        name = f" {self.name!r}" if self.name else ""
        return (
            f"<Problem{name}: {self.n_arms} arms, budget {self.budget:g}, "
            f"discount {self.discount:g}, horizon {self.horizon}>"
        )


def check_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise PormabError(
            f"problem must be a Problem, not {problem!r}; get one from make_problem(env_id), "
            "load_problem(path) or env.unwrapped.problem"
        )
    return problem


def with_each_type(problem: Problem, change: Callable[[Arm], Arm]) -> Problem:
    """The problem with `change` made to every arm, and called once for each arm type."""
    changed = list(map(change, problem.arm_types))
    return problem.replace(arms=[changed[arm_type] for arm_type in problem.type_of])
