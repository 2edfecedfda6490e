"""Problems of real size, for the benchmarks. docs/performance.md credits their sources."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

import pormab_gym as pg
from pormab_gym._util.arrays import Floats

# These are a road's transitions under a repair, in percent, with axes [damage, next damage].
_MINOR_REPAIR = [
    [97, 3, 0, 0, 0],
    [85, 12, 3, 0, 0],
    [45, 40, 12, 3, 0],
    [0, 45, 40, 12, 3],
    [0, 0, 45, 40, 15],
]
_MAJOR_REPAIR = [
    [100, 0, 0, 0, 0],
    [95, 5, 0, 0, 0],
    [80, 20, 0, 0, 0],
    [70, 25, 5, 0, 0],
    [45, 35, 20, 0, 0],
]


class _Component(NamedTuple):
    """A type of building component, whose wear in a step follows a Weibull law."""

    weibull_shape: float
    weibull_scale: float
    replacement_cost: int
    inspection_cost: int


_COMPONENTS = [
    _Component(2.00, 37.22, 251, 4),
    _Component(1.89, 46.37, 220, 3),
    _Component(1.88, 25.83, 130, 2),
    _Component(1.72, 44.70, 108, 2),
    _Component(1.68, 33.05, 93, 1),
    _Component(2.28, 65.69, 86, 1),
    _Component(2.48, 44.95, 84, 1),
    _Component(1.77, 36.92, 49, 1),
    _Component(1.66, 32.60, 45, 1),
    _Component(1.57, 39.79, 40, 1),
    _Component(1.26, 30.97, 24, 1),
    _Component(1.39, 28.72, 22, 1),
]


def roads(count: int = 200, ages: int = 50) -> pg.Problem:
    """Return road segments whose rewards and costs are in proportion to their lengths."""
    mile = _mile_of_road(ages)
    lengths = np.random.default_rng(0).uniform(0.5, 8, count).round(2)
    arms = [
        mile.replace(rewards=mile.rewards * length, costs=mile.costs * length) for length in lengths
    ]
    return pg.Problem(arms, budget=0.12 * lengths.sum(), discount=1, horizon=50)


def _mile_of_road(ages: int) -> pg.Arm:
    """Return a mile of road, with five damage levels at each age and money in millions.

    The actions are to do nothing, inspect, make a minor repair, make a major one, and replace.
    """
    # The axes are [action, age, damage, next age, next damage].
    transitions = np.zeros((5, ages, 5, ages, 5))
    for age in range(ages):
        worsening = 0.03 + (np.array([0.16, 0.22, 0.292, 0.422]) - 0.03) * age / (ages - 1)
        wear = np.diag(worsening, 1) + np.diag(np.append(1 - worsening, 1))
        by_action = [wear, wear, np.divide(_MINOR_REPAIR, 100), np.divide(_MAJOR_REPAIR, 100)]
        transitions[:4, age, :, min(age + 1, ages - 1)] = by_action
    transitions[4, :, :, 0, 0] = 1

    routine_signals = _damage_signals(error=0.2)
    inspection_signals = _damage_signals(error=0.05)
    # An inspection never mistakes the worst damage.
    inspection_signals[4] = np.eye(5)[4]
    new_road_signals = np.eye(5)[[0] * 5]
    by_action = [
        routine_signals,
        inspection_signals,
        routine_signals,
        routine_signals,
        new_road_signals,
    ]
    signals = np.tile(by_action, (1, ages, 1))

    costs = np.array([0.003, 0.01, 2.003, 7.503, 35])
    # In the source, two worst signals in a row force a replacement. Here the worst damage is
    # charged the average cost of that instead.
    worst_damage_charge = np.outer([1, 1, 0, 0, 7 / 42], [0, 0, 0, 0, 42])
    return pg.Arm(
        transitions.reshape(5, 5 * ages, -1),
        signals,
        rewards=np.tile(-costs[:, None] - worst_damage_charge, ages),
        costs=costs - costs[0],
        belief=np.pad([0.6, 0.134, 0.133, 0.133], (0, 5 * ages - 4)),
        signal_from="next",
    )


def _damage_signals(error: float) -> Floats:
    """Return `[damage, signal]`, where each neighbouring level has the probability `error`."""
    mistakes = error * (np.eye(5, k=1) + np.eye(5, k=-1))
    return np.asarray(mistakes + np.diag(1 - mistakes.sum(axis=1)))


def buildings(count: int = 60) -> pg.Problem:
    """Return building components, taking each of the twelve types in turn."""
    types = [_component_arm(component) for component in _COMPONENTS]
    arms = [types[index % len(types)] for index in range(count)]
    return pg.Problem(arms, budget=10 * count, discount=1, horizon=100)


def _component_arm(component: _Component) -> pg.Arm:
    """Return a component whose condition runs from 100 down to 0, where it stays for good.

    The actions are to do nothing, inspect, and replace. The last two show the condition. The
    reward is 1 in every step in which the condition is above 0.
    """
    condition = np.arange(101)
    shape = component.weibull_shape
    scaled_loss = (102 - condition) / component.weibull_scale
    density = scaled_loss ** (shape - 1) * np.exp(-(scaled_loss**shape))
    wear = np.tril(np.tile(density, (101, 1)))
    wear /= wear.sum(axis=1, keepdims=True)
    renewal = np.eye(101)[np.where(condition > 0, 100, 0)]
    # Signals 0 to 100 are the condition, and signal 101 says that nothing was seen.
    no_signal = np.eye(102)[[101] * 101]
    exact_signal = np.eye(101, 102)
    return pg.Arm(
        [wear, wear, renewal],
        [no_signal, exact_signal, exact_signal],
        rewards=np.tile(condition > 0, (3, 1)),
        costs=[0, component.inspection_cost, component.replacement_cost],
        belief=np.eye(101)[100],
        signal_from="next",
    )


def different_arms(count: int = 1000) -> pg.Problem:
    """Return outreach arms that all differ, half with three states and half with four."""
    three_states, four_states = (
        pg.make_problem(arms=count // 2, types=count // 2, states=states, instance_seed=states)
        for states in (3, 4)
    )
    return three_states.replace(arms=three_states.arms + four_states.arms, budget=0.3 * count)


def dense(states: int, actions: int, signals: int) -> pg.Problem:
    """Return ten arms of one type, whose probabilities are random and have no structure."""
    rng = np.random.default_rng(0)
    rewards = rng.random((actions, states)) + 0.1 * np.arange(actions)[:, None]
    transitions = rng.dirichlet([0.3] * states, (actions, states))
    signal_probabilities = rng.dirichlet([0.3] * signals, (actions, states))
    return pg.Problem([pg.Arm(transitions, signal_probabilities, rewards)] * 10, budget=actions)


def hidden_patients(count: int = 300) -> pg.Problem:
    """Return arms that are each one of three outreach patients, whose signals differ too."""
    return _hidden_kinds(pg.make_problem(arms=3, types=3).arms, count)


def hidden_responses(count: int = 300, apart: float = 1.0) -> pg.Problem:
    """Return patients who respond to calls, only to visits, or to neither.

    Left alone, the three kinds behave alike, so only acting can tell them apart.

    Args:
        count: The number of arms.
        apart: How far each kind's transitions lie from those of one outreach patient, from 0 to 1.
    """
    patient = pg.make_problem(arms=1, noise=0.3).arms[0]
    kinds = []
    # For each kind, this lists the patient's action whose effect each of its own actions has.
    for effective_actions in ([0, 2, 2], [0, 0, 2], [0, 0, 0]):
        response = patient.transitions[effective_actions]
        transitions = apart * response + (1 - apart) * patient.transitions
        kinds.append(patient.replace(transitions=transitions, rewards=[[0, 0.5, 1]] * 3))
    return _hidden_kinds(kinds, count)


def _hidden_kinds(kinds: Sequence[pg.Arm], count: int) -> pg.Problem:
    """Return two years of weekly steps, for arms that are each an unknown one of three kinds."""
    transitions = [block_diag(*(kind.transitions[action] for kind in kinds)) for action in range(3)]
    signals = np.concatenate([kind.signals for kind in kinds], axis=1)
    rewards = np.concatenate([kind.rewards for kind in kinds], axis=1)
    arm = pg.Arm(transitions, signals, rewards, belief=np.repeat([0.3, 0.3, 0.4], 3) / 3)
    return pg.Problem([arm] * count, budget=0.3 * count, discount=0.99, horizon=104)
