"""Road segments: IMP-act's model (AI-for-Infrastructure-Management/imp-act).

The chances, costs, start, horizon and forced replacement are published. The lengths and a budget
for each year are ours, and the traffic's delay is left out. Money is in millions.
"""

import numpy as np

from ..._util.arrays import Floats
from ...model.arm import Arm
from ...model.problem import Problem
from ..parts import between, blurred, budget_for, drawn_arms, tidy

_AGES, _WORST = 50, 4
_MONEY = np.array([0.003, 0.01, 2.003, 7.503, 35])  # a mile
_FORCED, _FINAL = 42, np.array([0, 2, 2, 7.5, 42])
_MINOR = [
    [0.97, 0.03, 0, 0, 0],
    [0.85, 0.12, 0.03, 0, 0],
    [0.45, 0.4, 0.12, 0.03, 0],
    [0, 0.45, 0.4, 0.12, 0.03],
    [0, 0, 0.45, 0.4, 0.15],
]
_MAJOR = [
    [1, 0, 0, 0, 0],
    [0.95, 0.05, 0, 0, 0],
    [0.8, 0.2, 0, 0, 0],
    [0.7, 0.25, 0.05, 0, 0],
    [0.45, 0.35, 0.2, 0, 0],
]
# (worst readings in a row, age, damage). Only the two worst damages can read as the worst.
_STATES = [(n, age, d) for n in range(3) for age in range(_AGES) for d in range(3 if n else 0, 5)]


def _readings(wrong: float) -> Floats:
    rows = wrong * (np.eye(5, k=1) + np.eye(5, k=-1))
    return tidy(rows + np.diag(1 - rows.sum(axis=1)))


def _mile(noise: float) -> Arm:
    rough, close = _readings(0.2), _readings(0.05)
    close[_WORST] = np.eye(5)[_WORST]
    readings = np.array([rough, close, rough, rough, np.eye(5)[[0] * 5]])
    run, age, damage = np.array(_STATES).T
    worse = 0.03 + np.outer(np.arange(_AGES), np.array([0.13, 0.19, 0.262, 0.392]) / (_AGES - 1))
    wear = np.array([np.diag(row, 1) + np.diag(np.append(1 - row, 1)) for row in worse])[
        age, damage
    ]
    rows = np.array([wear, wear, np.array(_MINOR)[damage], np.array(_MAJOR)[damage]])
    # The count of worst readings is part of the state, so the move decides whether this is one.
    worst = readings[:4, None, damage, _WORST]
    counted = np.where(run == 0, 1 - worst, worst * (run == run[:, None] + 1))
    moves = np.zeros((5, len(run), len(run)))
    moves[:4] = rows[..., damage] * counted * (age == np.minimum(age + 1, _AGES - 1)[:, None])
    moves[4, :, 0], moves[:, run == 2] = 1, np.eye(len(run))[0]
    others = readings[:, damage] * (np.arange(5) < _WORST)
    others[1, damage == _WORST, 3] = 1  # never met: an inspection always reads the worst damage
    signals = np.where(run[:, None] > 0, np.eye(5)[_WORST], others / others.sum(2, keepdims=True))
    signals[:, (age == 0) & (run == 0)] = np.eye(5)[0]  # a forced replacement reads as any other
    rewards = -np.where(run == 2, _FORCED, _MONEY[:, None])
    rewards[4, damage == _WORST] = -_FORCED
    return Arm(
        tidy(moves),
        tidy(blurred(signals, noise)),
        rewards,
        tidy(_MONEY - _MONEY[0]),
        np.pad([0.6, 0.134, 0.133, 0.133], (0, len(run) - 4)),
        "next",
        final_rewards=-_FINAL[damage],
        state_names=[f"age {a}{f', {n} worst' * (n > 0)}: damage {d}" for n, a, d in _STATES],
        action_names=["nothing", "inspect", "minor repair", "major repair", "replace"],
        signal_names=[f"damage {d}" for d in range(5)],
    )


def roads(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """Segments of road wear faster with age. Two worst readings in a row force a replacement."""
    mile = _mile(noise)

    def segment(rng: np.random.Generator) -> Arm:
        miles = between(rng, 0.5, 8)
        money = ("rewards", "final_rewards", "costs")
        return mile.replace(**{field: miles * getattr(mile, field) for field in money})

    segments = drawn_arms(segment, arms, arms, instance_seed)
    # The source gives 60 segments 200 for five years. 16 affords any segment's minor repair.
    return Problem(segments, budget_for(arms, 2 / 3, 16), discount=1, horizon=50)
