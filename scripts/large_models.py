"""Problems of real size, for the benchmarks. docs/performance.md credits their sources.

They are built from arrays, and not from env IDs, so that earlier releases can be timed on them.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

import pormab_gym as pg

_HORIZON = 50
_MINOR = [
    [97, 3, 0, 0, 0],
    [85, 12, 3, 0, 0],
    [45, 40, 12, 3, 0],
    [0, 45, 40, 12, 3],
    [0, 0, 45, 40, 15],
]
_MAJOR = [
    [100, 0, 0, 0, 0],
    [95, 5, 0, 0, 0],
    [80, 20, 0, 0, 0],
    [70, 25, 5, 0, 0],
    [45, 35, 20, 0, 0],
]
# Weibull shape and scale, and the costs of replacing and of inspecting.
_COMPONENTS = [
    *((2.00, 37.22, 251, 4), (1.89, 46.37, 220, 3), (1.88, 25.83, 130, 2), (1.72, 44.70, 108, 2)),
    *((1.68, 33.05, 93, 1), (2.28, 65.69, 86, 1), (2.48, 44.95, 84, 1), (1.77, 36.92, 49, 1)),
    *((1.66, 32.60, 45, 1), (1.57, 39.79, 40, 1), (1.26, 30.97, 24, 1), (1.39, 28.72, 22, 1)),
]


def _neighbours(wrong: float) -> np.ndarray:
    rows = wrong * (np.eye(5, k=1) + np.eye(5, k=-1))
    return np.asarray(rows + np.diag(1 - rows.sum(axis=1)))


def roads(count: int = 200, ages: int = 50) -> pg.Problem:
    """Five damage states at each age. Money is in millions, and scales with the length."""
    moves = np.zeros((5, ages, 5, ages, 5))
    for age in range(ages):
        worse = 0.03 + (np.array([0.16, 0.22, 0.292, 0.422]) - 0.03) * age / (ages - 1)
        wear = np.diag(worse, 1) + np.diag(np.append(1 - worse, 1))
        rows = [wear, wear, np.divide(_MINOR, 100), np.divide(_MAJOR, 100)]
        moves[:4, age, :, min(age + 1, ages - 1)] = rows
    moves[4, :, :, 0, 0] = 1
    rough, close = _neighbours(0.2), _neighbours(0.05)
    close[4] = np.eye(5)[4]
    signals = np.tile([rough, close, rough, rough, np.eye(5)[[0] * 5]], (1, ages, 1))
    costs = np.array([0.003, 0.01, 2.003, 7.503, 35])
    # Two worst signals in a row force a replacement; here the worst state pays that on average.
    rewards = np.tile(-costs[:, None] - np.outer([1, 1, 0, 0, 7 / 42], [0, 0, 0, 0, 42]), ages)
    start = np.pad([0.6, 0.134, 0.133, 0.133], (0, 5 * ages - 4))
    mile = pg.Arm(moves.reshape(5, 5 * ages, -1), signals, rewards, costs - costs[0], start, "next")
    lengths = np.random.default_rng(0).uniform(0.5, 8, count).round(2)
    arms = [mile.replace(rewards=mile.rewards * x, costs=mile.costs * x) for x in lengths]
    return pg.Problem(arms, 0.12 * lengths.sum(), discount=1, horizon=_HORIZON)


def buildings(count: int = 60) -> pg.Problem:
    """Condition 0 to 100. Inspecting shows it, replacing restores it, and 0 is final."""
    arms, condition = [], np.arange(101)
    for shape, scale, replacing, inspecting in _COMPONENTS:
        x = (102 - condition) / scale
        wear = np.tril(np.tile(x ** (shape - 1) * np.exp(-(x**shape)), (101, 1)))
        wear /= wear.sum(axis=1, keepdims=True)
        renew = np.eye(101)[np.where(condition > 0, 100, 0)]
        nothing, shown = np.eye(102)[[101] * 101], np.eye(101, 102)
        rewards, costs = np.tile(condition > 0, (3, 1)), [0, inspecting, replacing]
        tables = [wear, wear, renew], [nothing, shown, shown]
        arms.append(pg.Arm(*tables, rewards, costs, np.eye(101)[100], "next"))
    return pg.Problem([arms[i % 12] for i in range(count)], 10 * count, discount=1, horizon=100)


def different_arms(count: int = 1000) -> pg.Problem:
    """Outreach arms of three and of four states, no two alike."""
    halves = [
        pg.make_problem(arms=count // 2, types=count // 2, states=states, instance_seed=states)
        for states in (3, 4)
    ]
    return halves[0].replace(arms=halves[0].arms + halves[1].arms, budget=0.3 * count)


def dense(states: int, actions: int, signals: int) -> pg.Problem:
    """Ten arms of one type, whose chances are random and have no structure to find."""
    rng = np.random.default_rng(0)
    tables = (rng.dirichlet([0.3] * size, (actions, states)) for size in (states, signals))
    rewards = rng.random((actions, states)) + 0.1 * np.arange(actions)[:, None]
    return pg.Problem([pg.Arm(next(tables), next(tables), rewards)] * 10, actions)


def _one_of(kinds: Sequence[pg.Arm], count: int) -> pg.Problem:
    """Two years of weeks, for arms of which nobody says which of three kinds they are."""
    moves = [block_diag(*(kind.transitions[action] for kind in kinds)) for action in range(3)]
    signals = np.concatenate([kind.signals for kind in kinds], axis=1)
    rewards = np.concatenate([kind.rewards for kind in kinds], axis=1)
    arm = pg.Arm(moves, signals, rewards, belief=np.repeat([0.3, 0.3, 0.4], 3) / 3)
    return pg.Problem([arm] * count, 0.3 * count, discount=0.99, horizon=104)


def hidden_patients(count: int = 300) -> pg.Problem:
    """The kinds are three outreach patients."""
    return _one_of(pg.make_problem(arms=3, types=3).arms, count)


def hidden_responses(count: int = 300, apart: float = 1.0) -> pg.Problem:
    """A patient responds to calls, to visits or to neither. Left alone, all three are alike.

    With `apart` below 1, each kind's chances lie only that far from one outreach patient's.
    """
    patient, rewards = pg.make_problem(arms=1, noise=0.3).arms[0], [[0, 0.5, 1]] * 3
    moves, acts_as = patient.transitions, ([0, 2, 2], [0, 0, 2], [0, 0, 0])
    own = (apart * moves[actions] + (1 - apart) * moves for actions in acts_as)
    return _one_of([patient.replace(transitions=one, rewards=rewards) for one in own], count)
