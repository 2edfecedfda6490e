"""The per-arm view: a row of features for each arm, for a network that all arms share."""

import functools

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._jit.decorators import kernel
from .._jit.threads import over_rows
from .._util.arrays import Floats, Ints
from ..model.arm import Arm
from ..model.budget import at_step
from ..model.problem import Problem, budget_of
from .compact import CompactBeliefs

Features = NDArray[np.float32]
_MOST_TABLE = 1024  # numbers; larger arms are described by their costs and rewards alone


class ArmView:
    """Each row has, zero-padded to the largest arm:

    1. the belief, the `"compact"` belief, or the last of the `"signals"` (one-hot, with a last
       entry for "none yet"), in `width` numbers;
    2. the last executed action, one-hot;
    3. the share of the horizon that is left, and the share of the arms' dearest actions that this
       step's budget could pay for;
    4. with `parameters`, the arm's own numbers. They are the last `n_parameters`.
    """

    def __init__(self, problem: Problem, given: str, parameters: bool) -> None:
        self.problem, self._signals = problem, given == "signals"
        self.compact = CompactBeliefs(problem) if given == "compact" else None
        sizes = np.max([arm.emissions.shape for arm in problem.arm_types], axis=0).tolist()
        self._actions, states, signals = sizes
        self.width = signals + 1 if self._signals else states
        if self.compact:
            self.width = int(self.compact.sizes.max())
        self._own = _parameters(problem, sizes) if parameters else np.zeros((1, 0), np.float32)
        self._dearest = np.array([a.costs.max() for a in problem.arm_types])[problem.type_of].sum()
        self.n_parameters = self._own.shape[1]
        shape = problem.n_arms, self.width + self._actions + 2 + self.n_parameters
        self.space = gym.spaces.Box(-1.0 if parameters else 0.0, 1.0, shape, np.float32)

    def __call__(self, beliefs: Floats, observations: Ints, step: int) -> Features:
        """`[episode, arm, feature]`, from a simulator's arrays."""
        problem, out = self.problem, np.empty((len(beliefs), *self.space.shape), np.float32)
        if self._signals:
            beliefs = np.zeros((len(out), 0, 0))
        elif self.compact:
            beliefs = np.ascontiguousarray(self.compact(beliefs))
        left = max(1 - step / problem.horizon, 0.0)
        paid = min(at_step(budget_of(problem), step) / (self._dearest or 1), 1.0)
        fixed = self.width, self._actions, left, paid, self._own, problem.type_of
        over_rows(functools.partial(_fill, *fixed), beliefs, observations, out, work=out.size / 40)
        return out


def _parameters(problem: Problem, sizes: list[int]) -> Features:
    """`[type, number]`. Costs and rewards are in units of the problem's largest."""
    (actions, states, signals), types = sizes, problem.arm_types
    cost = max(arm.costs.max() for arm in types) or 1
    reward = max(np.abs(arm.rewards).max() for arm in types) or 1
    whole = actions * states * (states + signals) <= _MOST_TABLE

    def padded(table: Floats, *shape: int) -> Floats:
        return np.pad(
            table, [(0, to - own) for to, own in zip(shape, table.shape, strict=True)]
        ).ravel()

    def numbers(arm: Arm) -> list[Floats]:
        costs, rewards = padded(arm.costs / cost, actions), arm.rewards / reward
        if not whole:
            summaries = np.array([rewards.min(axis=1), rewards.mean(axis=1), rewards.max(axis=1)])
            return [costs, padded(summaries.T, actions, 3)]
        moves = padded(arm.transitions, actions, states, states)
        return [
            costs,
            padded(rewards, actions, states),
            moves,
            padded(arm.signals, actions, states, signals),
        ]

    return np.array([np.concatenate(numbers(arm)) for arm in types], np.float32)


@kernel
def _fill(
    width: int,
    actions: int,
    left: float,
    paid: float,
    own: Features,
    type_of: Ints,
    beliefs: Floats,
    observations: Ints,
    out: Features,
) -> None:
    arms, rest, one = len(type_of), np.uint64(width + actions), np.uint64(1)
    for episode in range(len(out)):
        rows, seen = out[episode], observations[episode]
        flat = rows.reshape(-1)
        for index in range(len(flat)):
            flat[index] = 0
        for arm in range(arms):
            rows[arm, np.uint64(width + seen[np.uint64(arms + arm)])] = 1
            rows[arm, rest], rows[arm, rest + one] = left, paid
        if beliefs.shape[1] == 0:
            for arm in range(arms):
                rows[arm, np.uint64(seen[arm])] = 1
        for state in range(beliefs.shape[2] if width <= 4 else 0):  # short inner loops are slow
            for arm in range(arms):
                rows[arm, state] = beliefs[episode, arm, state]
        for arm in range(beliefs.shape[1] if width > 4 else 0):
            for state in range(width):
                rows[arm, state] = beliefs[episode, arm, state]
        for arm in range(arms if own.shape[1] else 0):
            for index in range(own.shape[1]):
                rows[arm, np.uint64(width + actions + 2 + index)] = own[type_of[arm], index]
