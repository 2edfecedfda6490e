"""A batch of episodes of one problem. The env, the vector env and the harness all run on it."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._jit.threads import helped, ranges
from .._util.arrays import Floats, Ints, Keys
from .._util.errors import PormabError
from .problem import Problem, final_rewards, tables_at
from .stepping import (
    COUNTS,
    FAULTS,
    REWARD,
    Job,
    Shown,
    advance,
    common_sizes,
    find_fault,
    start,
    tailored,
)

_INT64 = np.dtype(np.int64)
MANY_ARMS = 40_000  # in a step: enough to be worth a kernel of their own, and all the cores
_PART = 1024  # arms that a thread takes at a time
# Helpers leave the last arms to the caller, so that it does not fall asleep waiting for them.
_LEFT_TO_THE_CALLER = 4096


def _rounds(episodes: int, arms: int) -> list[tuple[Ints, int]]:
    """Tables of a step's parts, to be done one after the other, each with the parts to spare."""
    if arms < MANY_ARMS:
        together = max(_PART // arms, 1)
        parts = [(*own, 1, 0, arms) for own in ranges(episodes, together)]
        return [(np.array(parts), _LEFT_TO_THE_CALLER // (together * arms))]
    paying = [(*own, 1, 0, 0) for own in ranges(episodes, 1)]
    moving = [(*own, 0, *some) for own in ranges(episodes, 1) for some in ranges(arms, _PART)]
    return [(np.array(paying), 0), (np.array(moving), _LEFT_TO_THE_CALLER // _PART)]


def _lead(move: Callable[..., None], job: Job, arrays: tuple[Any, ...]) -> None:
    """The caller's share. After a Ctrl-C while it compiles, the helpers move nothing either."""
    try:
        move(job, arrays)
    except BaseException:
        job[3][FAULTS] = 1
        raise


def _as_array(actions: ArrayLike) -> NDArray[Any]:
    try:
        return np.asarray(actions)
    except (TypeError, ValueError, RuntimeError):
        raise PormabError("the action must be an array of whole numbers, one an arm") from None


class Simulator:
    """The hidden states, beliefs and last observations of episodes that advance together.

    The arrays are overwritten in place: copy what you hand out. If it is `lasting`, as an env's is,
    a large batch gets a kernel for its arms' sizes, which gives the same numbers sooner.
    """

    def __init__(self, problem: Problem, episodes: int, lasting: bool = False) -> None:
        self.problem = problem
        self.keys: Keys = np.zeros(episodes, dtype=np.uint64)  # [episode]
        self.states: Ints = np.zeros((episodes, problem.n_arms), dtype=np.int64)
        self.beliefs: Floats = np.zeros((episodes, *problem.belief_shape))  # zero-padded
        # [episode, 2 * arm]: each arm's last signal, then each arm's last executed action
        self.observations: Ints = np.zeros((episodes, 2 * problem.n_arms), dtype=np.int64)
        self.totals: Floats = np.zeros((episodes, 3))  # of the last step, over all arms
        self.steps = 0
        self._large = self.states.size >= MANY_ARMS
        self._tailor = lasting and self._large
        self._sizes: tuple[int, ...] | None = None
        self._unshown = np.empty((episodes, 0), np.float32)
        self._counts = np.zeros(COUNTS, np.int64)  # for `step_alone`
        self._rounds = _rounds(episodes, problem.n_arms)

    @property
    def signals(self) -> Ints:
        return self.observations[:, : self.problem.n_arms]

    @property
    def actions(self) -> Ints:
        return self.observations[:, self.problem.n_arms :]

    def reset(self, keys: Keys) -> None:
        """Start the episodes that `keys` decide."""
        self.keys[:] = keys
        self.totals[:] = 0
        if self._tailor:  # `problem` may be another instance now
            self._sizes = common_sizes(self.problem.tables)
        self.steps = 0
        start(self.problem.tables, self.keys, self.states, self.beliefs, self.observations)

    def step(self, actions: ArrayLike, cut: bool, shown: Shown | None = None) -> None:
        """Advance by `actions[episode, arm]`. A refused action changes nothing.

        An episode's action that costs more than the budget is cut down if `cut`, else refused.
        `shown[episode]` gets the new beliefs, arm after arm.
        """
        tables, wanted = tables_at(self.problem, self.steps), self._as_integers(actions)
        if shown is None:
            shown = self._unshown
        else:
            assert shown.shape == (len(wanted), self.beliefs.size // len(wanted))
        arrays = self.keys, wanted, self.states, self.beliefs, self.observations, self.totals, shown
        move = functools.partial(tailored(self._sizes) if self._sizes else advance, tables[:])
        for parts, spare in self._rounds:
            counts = np.zeros(COUNTS, np.int64)
            job = self.steps, cut, parts, counts
            own = functools.partial(_lead, move, (*job, 0), arrays)
            helped(own, functools.partial(move, (*job, spare), arrays), len(parts), wanted.size)
            if counts[FAULTS]:
                raise self._refusal(wanted, cut)
        self._count_step()

    def step_alone(self, action: ArrayLike, cut: bool) -> tuple[float, float, float]:
        """`step` for a batch of one, with less Python. Returns its `totals`."""
        wanted = _as_array(action)
        if wanted.shape != (self.problem.n_arms,):
            raise PormabError(
                f"the action has shape {wanted.shape}; give one level an arm: "
                f"({self.problem.n_arms},)"
            )
        if self._large:
            self.step(wanted[None], cut)
            return tuple(self.totals[0].tolist())
        if wanted.dtype != _INT64 or not wanted.flags.carray:
            wanted = self._as_integers(wanted[None])[0]
        arrays = self.keys, wanted[None], self.states, self.beliefs, self.observations, self.totals
        counts = self._counts
        counts.fill(0)
        job = self.steps, cut, self._rounds[0][0], counts, 0
        advance(tables_at(self.problem, self.steps)[:], job, (*arrays, self._unshown))
        if counts[FAULTS]:
            raise self._refusal(wanted[None], cut)
        self._count_step()
        return tuple(self.totals.tolist()[0])

    def _count_step(self) -> None:
        self.steps += 1
        if self.steps == self.problem.horizon:
            self.totals[:, REWARD] += final_rewards(self.problem, self.states).sum(axis=1)

    def _refusal(self, wanted: Ints, cut: bool) -> PormabError:
        fault = find_fault(tables_at(self.problem, self.steps), wanted, cut)
        return PormabError(self._describe_fault(wanted, *fault))

    def _as_integers(self, actions: ArrayLike) -> Ints:
        array = _as_array(actions)
        if array.shape != self.states.shape:
            raise PormabError(
                f"the actions have shape {array.shape}; "
                f"they must be [episode, arm] = {self.states.shape}"
            )
        if array.dtype.kind == "f":
            broken = ~(np.abs(array) < 2.0**15) | (array != np.floor(array))
            if broken.any():
                episode, arm = np.argwhere(broken)[0]
                raise PormabError(self._describe_fault(array, episode, arm, 0.0))
        elif array.dtype.kind not in "iub":
            raise PormabError(f"actions must be whole numbers, not of type {array.dtype}")
        if array.dtype == _INT64 and array.flags.carray:
            return array
        return np.array(array, np.int64, order="C")  # a read-only array would be compiled for anew

    def _describe_fault(self, wanted: Ints, episode: int, arm: int, cost: float) -> str:
        where = f"step {self.steps}" + (f", episode {episode}" if len(wanted) > 1 else "")
        if arm < 0:
            return (
                f"{where}: the action costs {cost:.12g}, over the budget of "
                f"{tables_at(self.problem, self.steps).budget:.12g}; choose cheaper actions"
            )
        model = self.problem.arms[arm]
        name = f" ({model.name!r})" if model.name else ""
        return (
            f"{where}: the action for arm {arm}{name} is {wanted[episode, arm]}; "
            f"it must be a whole number from 0 to {model.n_actions - 1}"
        )
