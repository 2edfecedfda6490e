import copy
import pickle

import numpy as np
import pytest

import pormab_gym as pg

from support import random_arm

ARM = random_arm(np.random.default_rng(0), states=3, actions=2, signals=4)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": np.ones((2, 3))}, r"transitions has shape \(2, 3\).*next state"),
        ({"transitions": np.ones((2, 3, 4)) / 4}, r"transitions has shape.*\(2, 3, 3\)"),
        ({"transitions": [[[1], [1, 0]]]}, "transitions must be an array.*equal length"),
        ({"signals": ARM.signals[:1]}, r"signals has shape \(1, 3, 4\)"),
        ({"rewards": ARM.rewards.T}, r"rewards has shape \(3, 2\).*\[action, state\] = \(2, 3\)"),
        ({"rewards": [["1"] * 3] * 2}, "rewards must be an array"),
        ({"rewards": ARM.rewards * 1j}, "real numbers"),
        (
            {"transitions": changed(ARM.transitions, (1, 2), [0.5, 0.4, 0])},
            r"transitions\[action 1, state 2\] sums to 0.9",
        ),
        (
            {"signals": changed(ARM.signals, (0, 1), [1.5, -0.5, 0, 0])},
            r"signals\[action 0, state 1, signal 1\] is -0.5",
        ),
        ({"rewards": changed(ARM.rewards, (1, 0), np.nan)}, r"rewards\[action 1, state 0\] is nan"),
        ({"costs": [0, np.inf]}, r"costs\[action 1\] is inf"),
        ({"costs": [0, -1]}, r"costs\[action 1\] is -1.*negative"),
        ({"costs": [1, 2]}, "must cost 0"),
        ({"belief": [0, 0, 0]}, "belief sums to 0"),
        ({"signal_from": "nxt"}, "did you mean 'next'"),
        ({"state_names": ["a", "b"]}, "state_names has 2 names; give 3"),
        (
            {"name": "pump", "action_names": ["rest", "oil"], "costs": [0, -2]},
            r"arm 'pump': costs\[action 1 \('oil'\)\]",
        ),
    ],
)
def test_a_bad_arm_names_the_place(changes, message):
    with pytest.raises(pg.PormabError, match=message):
        ARM.replace(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": -1}, "budget must be a finite number of at least 0, not -1"),
        ({"budget": np.nan}, "budget.*nan"),
        ({"discount": 1.1}, "discount.*from 0 to 1"),
        ({"horizon": 0}, "horizon"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"arms": []}, "arms is empty"),
        ({"arms": ARM}, r"\[arm\] \* 10"),
        ({"arms": [ARM, "x"]}, r"arms\[1\] is a str"),
    ],
)
def test_a_bad_problem_names_the_place(changes, message):
    with pytest.raises(pg.PormabError, match=message):
        pg.Problem([ARM], 1).replace(**changes)


def test_defaults():
    arm = pg.Arm(ARM.transitions, ARM.signals, ARM.rewards)
    assert arm.costs.tolist() == [0, 1]
    assert arm.belief == pytest.approx([1 / 3] * 3)
    assert arm.signal_from == "current"


def test_nothing_can_be_changed_even_in_a_copy():
    rewards = ARM.rewards.copy()
    problem = pg.Problem([ARM.replace(rewards=rewards)], 1)
    rewards[:] = 7
    for twin in (problem, copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert twin == pg.Problem([ARM], 1)
        with pytest.raises(ValueError, match="read-only"):
            twin.arms[0].rewards[0, 0] = 1
        with pytest.raises(AttributeError, match="replace"):
            twin.budget = 2


def test_equal_arms_are_stored_once_whatever_their_names():
    other = ARM.replace(costs=[0, 2])
    problem = pg.Problem([ARM, other, ARM.replace(), ARM.replace(name="twin")], 1)
    assert problem.arm_types == (ARM, other)
    assert problem.type_of.tolist() == [0, 1, 0, 0]
    assert problem.arms[2] is problem.arms[0]
    assert problem.arms[3].name == "twin"


def test_a_near_miss_is_rescaled_once():
    arm = ARM.replace(belief=[0.333333] * 3)
    assert arm.belief == pytest.approx([1 / 3] * 3, abs=1e-15)
    assert arm.replace() == arm
