"""Maintaining road segments.

Segments of road wear faster as they age. Each has its own length, drawn from 0.5 to 8 miles, which
scales its costs and rewards. A step is a year, and money is in millions.

## States

A state has three parts. The damage, from 0 to 4, is hidden. The age, from 0 to 49, is known, and so
is the number of worst readings in a row, from 0 to 2. A segment starts at age 0, with damage 0 to 3
with probabilities 0.6, 0.134, 0.133 and 0.133.

Without a repair, the damage rises by one with a probability that grows from 0.03 at age 0 to
between 0.16 and 0.422 at age 49. Two worst readings in a row force a replacement in the next step,
whatever the action, and the budget does not pay for it.

## Actions

| Action | Money for a mile | Effect |
| --- | --: | --- |
| Nothing | 0.003 | |
| Inspect | 0.01 | Gives a more accurate reading |
| Minor repair | 2.003 | Usually removes one or two levels of damage |
| Major repair | 7.503 | Usually removes most of the damage |
| Replace | 35 | Resets the damage and the age to 0 |

An action's cost is its money less that of doing nothing.

## Signals

Every step gives a reading of the next damage. It is one level too high, or too low, with
probability 0.2 each. An inspection lowers that to 0.05, and always recognises the worst damage. A
replaced segment reads 0.

## Rewards

The reward is minus the money spent. A forced replacement, or one at the worst damage, takes 42 a
mile. After the last step, the five levels of damage take 0, 2, 2, 7.5 and 42 a mile.

## Arguments

- `budget`: 2/3 for each arm, and at least 16, which pays for a minor repair of any segment.

## Source

The wear, repairs, readings, money, final costs, start, horizon and forced replacement are those of
the repository AI-for-Infrastructure-Management/imp-act. The lengths are ours. The source gives 60
segments 200 million for five years. Here that is spread evenly over the years, and cannot be saved.
Traffic delay is left out, and there is no reading before the first step. The source's returns
therefore do not carry over. The tests check instead that a segment's costs equal those of the
published rules, written out independently.
"""

import numpy as np

from ..._util.arrays import Floats
from ...model.arm import Arm
from ...model.problem import Problem
from ..common import draw_arms, draw_uniform, portable, scaled_budget, with_noise

_N_AGES = 50
_N_DAMAGES = 5
_WORST = _N_DAMAGES - 1
# This many worst readings in a row force a replacement.
_FORCING_STREAK = 2
_ACTION_NAMES = ["nothing", "inspect", "minor repair", "major repair", "replace"]
_INSPECT = _ACTION_NAMES.index("inspect")
_REPLACE = _ACTION_NAMES.index("replace")

# All money is for one mile.
_ACTION_MONEY = np.array([0.003, 0.01, 2.003, 7.503, 35])  # [action]
_FORCED_REPLACEMENT_MONEY = 42
_FINAL_MONEY = np.array([0, 2, 2, 7.5, 42])  # [damage]

# The damage rises with a probability that grows linearly from the first age to the last.
_WEAR_WHEN_NEW = 0.03
_WEAR_INCREASE = np.array([0.13, 0.19, 0.262, 0.392])  # [damage]
_MINOR_REPAIR = np.array(  # [damage, next damage]
    [
        [0.97, 0.03, 0, 0, 0],
        [0.85, 0.12, 0.03, 0, 0],
        [0.45, 0.4, 0.12, 0.03, 0],
        [0, 0.45, 0.4, 0.12, 0.03],
        [0, 0, 0.45, 0.4, 0.15],
    ]
)
_MAJOR_REPAIR = np.array(  # [damage, next damage]
    [
        [1, 0, 0, 0, 0],
        [0.95, 0.05, 0, 0, 0],
        [0.8, 0.2, 0, 0, 0],
        [0.7, 0.25, 0.05, 0, 0],
        [0.45, 0.35, 0.2, 0, 0],
    ]
)

# The streak is the number of worst readings in a row. Only the two worst damages can have one.
_STATES = [
    (streak, age, damage)
    for streak in range(_FORCING_STREAK + 1)
    for age in range(_N_AGES)
    for damage in range(_WORST - 1 if streak else 0, _N_DAMAGES)
]
_STREAK, _AGE, _DAMAGE = np.array(_STATES).T  # Each is [state].
_NEW_STATE = 0


def roads(arms: int, instance_seed: int, noise: float = 0.0) -> Problem:
    """Segments of road wear faster with age. Two worst readings in a row force a replacement."""
    mile = _one_mile(noise)

    def draw_segment(rng: np.random.Generator) -> Arm:
        miles = draw_uniform(rng, 0.5, 8)
        return mile.replace(
            rewards=miles * mile.rewards,
            final_rewards=miles * mile.final_rewards,
            costs=miles * mile.costs,
        )

    segments = draw_arms(draw_segment, arms, types=arms, instance_seed=instance_seed)
    budget = scaled_budget(arms, per_arm=2 / 3, at_least=16)
    return Problem(segments, budget, discount=1, horizon=50)


def _one_mile(noise: float) -> Arm:
    readings = _readings()
    is_forced = _STREAK == _FORCING_STREAK
    money = np.where(is_forced, _FORCED_REPLACEMENT_MONEY, _ACTION_MONEY[:, None])
    money[_REPLACE, _DAMAGE == _WORST] = _FORCED_REPLACEMENT_MONEY
    return Arm(
        portable(_transitions(readings)),
        portable(with_noise(_signals(readings), noise)),
        rewards=-money,
        costs=portable(_ACTION_MONEY - _ACTION_MONEY[0]),
        belief=np.pad([0.6, 0.134, 0.133, 0.133], (0, len(_STATES) - 4)),
        signal_from="next",
        final_rewards=-_FINAL_MONEY[_DAMAGE],
        state_names=[_state_name(streak, age, damage) for streak, age, damage in _STATES],
        action_names=_ACTION_NAMES,
        signal_names=[f"damage {damage}" for damage in range(_N_DAMAGES)],
    )


def _state_name(streak: int, age: int, damage: int) -> str:
    known_part = f"age {age}, {streak} worst" if streak else f"age {age}"
    return f"{known_part}: damage {damage}"


def _readings() -> Floats:
    """`[action, next damage, reading]`, as published."""

    def off_by_one(probability: float) -> Floats:
        errors = probability * (np.eye(_N_DAMAGES, k=1) + np.eye(_N_DAMAGES, k=-1))
        return portable(errors + np.diag(1 - errors.sum(axis=1)))

    routine = off_by_one(0.2)
    inspected = off_by_one(0.05)
    inspected[_WORST] = np.eye(_N_DAMAGES)[_WORST]
    replaced = np.eye(_N_DAMAGES)[[0] * _N_DAMAGES]
    return np.array([routine, inspected, routine, routine, replaced])


def _transitions(readings: Floats) -> Floats:
    """`[action, state, next state]`

    The streak is part of the state, so the transition itself decides whether the next reading is
    the worst one. `_signals` then gives the reading conditional on that.
    """
    rises = _WEAR_WHEN_NEW + np.outer(np.arange(_N_AGES), _WEAR_INCREASE / (_N_AGES - 1))
    wear_by_age = np.array([np.diag(rise, 1) + np.diag(np.append(1 - rise, 1)) for rise in rises])
    wear = wear_by_age[_AGE, _DAMAGE]  # [state, next damage]

    # For the actions before `_REPLACE`, a transition is the product of one factor for each part.
    next_damage = np.array([wear, wear, _MINOR_REPAIR[_DAMAGE], _MAJOR_REPAIR[_DAMAGE]])
    damage_factor = next_damage[..., _DAMAGE]
    reads_worst = readings[:_REPLACE, None, _DAMAGE, _WORST]  # [action, 1, next state]
    extends_streak = np.equal(_STREAK[:, None] + 1, _STREAK)  # [state, next state]
    streak_factor = np.where(_STREAK == 0, 1 - reads_worst, reads_worst * extends_streak)
    age_factor = np.equal(np.minimum(_AGE + 1, _N_AGES - 1)[:, None], _AGE)

    transitions = np.zeros((len(_ACTION_NAMES), len(_STATES), len(_STATES)))
    transitions[:_REPLACE] = damage_factor * streak_factor * age_factor
    renewal = np.eye(len(_STATES))[_NEW_STATE]
    transitions[_REPLACE] = renewal
    transitions[:, _STREAK == _FORCING_STREAK] = renewal
    return transitions


def _signals(readings: Floats) -> Floats:
    """`[action, next state, signal]`: the reading is the worst exactly if there is a streak."""
    not_worst = readings[:, _DAMAGE] * (np.arange(_N_DAMAGES) < _WORST)
    # An inspection always recognises the worst damage, so these rows are never used. They must
    # still sum to 1.
    not_worst[_INSPECT, _DAMAGE == _WORST, _WORST - 1] = 1
    not_worst /= not_worst.sum(axis=2, keepdims=True)
    certain = np.eye(_N_DAMAGES)
    signals = np.where(_STREAK[:, None] > 0, certain[_WORST], not_worst)
    # Age 0 is reached only by a replacement, which reads 0 even if it was forced.
    signals[:, (_AGE == 0) & (_STREAK == 0)] = certain[0]
    return signals
