"""A batch of episodes of one problem. The env, the vector env and the harness all run on it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._jit.threads import chunks, with_helpers
from .._util.arrays import Floats, Ints, Keys
from .._util.errors import PormabError
from .problem import Problem, final_rewards, tables_at
from .stepping import (
    FAULTS,
    N_COUNTERS,
    REWARD,
    FlatBeliefs,
    Job,
    Part,
    PlainBatch,
    StridedLayout,
    advance,
    find_fault,
    specialised_advance,
    start,
    strided_layout,
)

# A step of at least this many arms is worth a specialised kernel, and all the cores.
MANY_ARMS = 40_000
# A thread takes about this many arms at a time.
_ARMS_PER_PART = 1024
# The other threads leave this many arms to the caller, so that it does not sleep waiting for them.
_ARMS_LEFT_TO_CALLER = 4096

_INT64 = np.dtype(np.int64)


class Simulator:
    """The hidden states, beliefs and last observations of episodes that advance together.

    Every step overwrites the arrays in place, so copy whatever you hand out.

    Args:
        problem: The problem. It may be replaced before a reset by one with arms of the same sizes.
        episodes: The number of episodes in the batch.
        lasting: Whether the simulator will take many steps, as an env's does. A large batch then
            gets a kernel that is compiled for its arms' sizes, and gives the same numbers sooner.

    Attributes:
        keys: `[episode]`, the keys of the episodes' random streams.
        states: `[episode, arm]`, the hidden states.
        beliefs: `[episode, arm, state]`, padded with zeros to the size of the largest arm.
        observations: `[episode, 2 * arm]`, each arm's last signal and then each arm's last
            executed action.
        totals: `[episode, column]`, the last step's `REWARD`, `REQUESTED` cost and `SPENT` cost.
        steps: The number of steps taken since the last reset.
    """

    def __init__(self, problem: Problem, episodes: int, lasting: bool = False) -> None:
        self.problem = problem
        self.keys: Keys = np.zeros(episodes, dtype=np.uint64)
        self.states: Ints = np.zeros((episodes, problem.n_arms), dtype=np.int64)
        self.beliefs: Floats = np.zeros((episodes, *problem.belief_shape))
        self.observations: Ints = np.zeros((episodes, 2 * problem.n_arms), dtype=np.int64)
        self.totals: Floats = np.zeros((episodes, 3))
        self.steps = 0
        self._is_large = self.states.size >= MANY_ARMS
        self._specialise = lasting and self._is_large
        self._layout: StridedLayout | None = None
        self._no_flat_beliefs = np.empty((episodes, 0), np.float32)
        self._counters = np.zeros(N_COUNTERS, np.int64)
        self._phases = _plan_phases(episodes, problem.n_arms)

    @property
    def signals(self) -> Ints:
        """`[episode, arm]`, the last signals."""
        return self.observations[:, : self.problem.n_arms]

    @property
    def actions(self) -> Ints:
        """`[episode, arm]`, the last executed actions."""
        return self.observations[:, self.problem.n_arms :]

    def reset(self, keys: Keys) -> None:
        """Start the episodes whose random streams have these keys."""
        self.keys[:] = keys
        self.totals[:] = 0
        if self._specialise:  # The problem may have been replaced since the last reset.
            self._layout = strided_layout(self.problem.tables)
        self.steps = 0
        start(self.problem.tables, self.keys, self.states, self.beliefs, self.observations)

    def step(self, actions: ArrayLike, cut: bool, shown: FlatBeliefs | None = None) -> None:
        """Advance every episode by one step. If any action is refused, nothing changes.

        Args:
            actions: `[episode, arm]`.
            cut: Whether a joint action that exceeds the budget is cut down, or is refused.
            shown: An array `[episode, arm * state]` that receives a copy of the new beliefs.
        """
        tables = tables_at(self.problem, self.steps)
        requested = self._as_integers(actions)
        if shown is not None:
            assert shown.shape == (len(requested), self.beliefs.size // len(requested))
        batch = self._batch(requested, self._no_flat_beliefs if shown is None else shown)
        kernel = specialised_advance(self._layout) if self._layout else advance
        run = functools.partial(kernel, tables[:])
        for phase in self._phases:
            job = Job(self.steps, cut, phase.parts, np.zeros(N_COUNTERS, np.int64), 0)
            helper_job = job._replace(parts_to_leave=phase.parts_to_leave)
            with_helpers(
                functools.partial(_run_as_caller, run, job, batch),
                functools.partial(run, tuple(helper_job), batch),
                len(phase.parts),
                requested.size,
            )
            if job.counters[FAULTS]:
                raise self._refusal(requested, cut)
        self._count_step()

    def step_alone(self, action: ArrayLike, cut: bool) -> tuple[float, float, float]:
        """`step` for a batch of one episode, with less overhead. Returns its row of `totals`."""
        requested = _as_array(action)
        if requested.shape != (self.problem.n_arms,):
            raise PormabError(
                f"the action has shape {requested.shape}; give one level an arm: "
                f"({self.problem.n_arms},)"
            )
        requested = requested[None]
        if self._is_large:
            self.step(requested, cut)
        else:
            if requested.dtype != _INT64 or not requested.flags.carray:
                requested = self._as_integers(requested)
            (phase,) = self._phases
            self._counters.fill(0)
            advance(
                tables_at(self.problem, self.steps)[:],
                (self.steps, cut, phase.parts, self._counters, 0),
                self._batch(requested, self._no_flat_beliefs),
            )
            if self._counters[FAULTS]:
                raise self._refusal(requested, cut)
            self._count_step()
        ((reward, requested_cost, spent),) = self.totals.tolist()
        return reward, requested_cost, spent

    def _batch(self, requested: Ints, flat_beliefs: FlatBeliefs) -> PlainBatch:
        return (
            self.keys,
            requested,
            self.states,
            self.beliefs,
            self.observations,
            self.totals,
            flat_beliefs,
        )

    def _count_step(self) -> None:
        """Count the step that was taken, and add the final rewards if it was the last."""
        self.steps += 1
        if self.steps == self.problem.horizon:
            self.totals[:, REWARD] += final_rewards(self.problem, self.states).sum(axis=1)

    def _as_integers(self, actions: ArrayLike) -> Ints:
        """The actions as the one type of array that the kernels are compiled for."""
        array = _as_array(actions)
        if array.shape != self.states.shape:
            raise PormabError(
                f"the actions have shape {array.shape}; "
                f"they must be [episode, arm] = {self.states.shape}"
            )
        if array.dtype.kind == "f":
            invalid = ~(np.abs(array) < 2.0**15) | (array != np.floor(array))
            if invalid.any():
                episode, arm = np.argwhere(invalid)[0]
                raise self._invalid_action(array, episode, arm)
        elif array.dtype.kind not in "iub":
            raise PormabError(f"actions must be whole numbers, not of type {array.dtype}")
        # Numba would compile the kernels again for an array that is read-only or not contiguous.
        if array.dtype == _INT64 and array.flags.carray:
            return array
        return np.array(array, np.int64, order="C")

    def _refusal(self, requested: Ints, cut: bool) -> PormabError:
        """The error for the first action that `find_fault` refuses."""
        tables = tables_at(self.problem, self.steps)
        episode, arm, cost = find_fault(tables, requested, cut)
        if arm >= 0:
            return self._invalid_action(requested, episode, arm)
        return PormabError(
            f"{self._place(episode)}: the action costs {cost:.12g}, over the budget of "
            f"{tables.budget:.12g}; choose cheaper actions"
        )

    def _invalid_action(self, requested: NDArray[Any], episode: int, arm: int) -> PormabError:
        model = self.problem.arms[arm]
        name = f" ({model.name!r})" if model.name else ""
        return PormabError(
            f"{self._place(episode)}: the action for arm {arm}{name} is {requested[episode, arm]}; "
            f"it must be a whole number from 0 to {model.n_actions - 1}"
        )

    def _place(self, episode: int) -> str:
        if len(self.keys) == 1:
            return f"step {self.steps}"
        return f"step {self.steps}, episode {episode}"


def _as_array(actions: ArrayLike) -> NDArray[Any]:
    try:
        return np.asarray(actions)
    except (TypeError, ValueError, RuntimeError):
        raise PormabError("the action must be an array of whole numbers, one an arm") from None


class _Phase(NamedTuple):
    """Parts of a step that threads may do at the same time."""

    parts: Ints  # [part, field of `Part`]
    parts_to_leave: int  # how many the other threads leave to the caller


def _plan_phases(n_episodes: int, n_arms: int) -> list[_Phase]:
    """Divide a step into phases, which are done one after the other."""
    if n_arms < MANY_ARMS:
        episodes_per_part = max(_ARMS_PER_PART // n_arms, 1)
        parts = [
            Part(first, stop, execute=1, arm_start=0, arm_stop=n_arms)
            for first, stop in chunks(n_episodes, episodes_per_part)
        ]
        return [_Phase(np.array(parts), _ARMS_LEFT_TO_CALLER // (episodes_per_part * n_arms))]
    # The budget couples an episode's arms, so only their moves can be divided among threads.
    executing = [
        Part(episode, episode + 1, execute=1, arm_start=0, arm_stop=0)
        for episode in range(n_episodes)
    ]
    moving = [
        Part(episode, episode + 1, execute=0, arm_start=first, arm_stop=stop)
        for episode in range(n_episodes)
        for first, stop in chunks(n_arms, _ARMS_PER_PART)
    ]
    return [
        _Phase(np.array(executing), 0),
        _Phase(np.array(moving), _ARMS_LEFT_TO_CALLER // _ARMS_PER_PART),
    ]


def _run_as_caller(run: Callable[..., None], job: Job, batch: PlainBatch) -> None:
    """Do the caller's share. If Ctrl-C ends it while it compiles, the other threads stop too."""
    try:
        run(tuple(job), batch)
    except BaseException:
        job.counters[FAULTS] = 1
        raise
