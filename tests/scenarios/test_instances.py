"""An `instance_seed` either gives another problem, or gets a warning."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

import pormab_gym as pg
from pormab_gym.scenarios import families, machines
from pormab_gym.scenarios.suites import SUITES

NO_EFFECT = "instance_seed has no effect"


def with_warnings(function, *arguments, **named):
    """The function's result, and how often it warned of the seed."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", NO_EFFECT)
        return function(*arguments, **named), len(caught)


def test_seed_1_gets_a_warning_in_the_18_scenarios_that_it_leaves_the_same():
    warned_of = []
    for entry in SUITES["standard"] + SUITES["frontier"]:
        arguments = dict(entry.arguments, arms=entry.arms, instance_seed=1)
        problem, count = with_warnings(pg.make_problem, entry.env_id, **arguments)
        assert count == (problem.fingerprint == entry.problem().fingerprint), entry
        warned_of += [entry.env_id.split("-")[1]] * count
    assert len(warned_of) == 18
    assert set(warned_of) == {
        *("Machines", "Bridges", "NonIndexable", "Cycling"),
        *("Fatigue", "Buildings", "UnknownChannels"),
    }


@pytest.mark.parametrize("env_id", families.FAMILIES)
def test_only_two_families_ignore_the_seed_at_every_size(env_id):
    problems = [with_warnings(pg.make_problem, env_id, instance_seed=seed)[0] for seed in range(6)]
    has_one = env_id in ("PORMAB-Fatigue-v0", "PORMAB-UnknownChannels-v0")
    assert (len({problem.fingerprint for problem in problems}) == 1) == has_one
    assert with_warnings(gym.make, env_id, instance_seed="fresh")[1] == has_one


@pytest.mark.parametrize(
    ("family", "arms", "has_one"),
    [
        ("Machines", 100, True),
        ("Machines", 9, False),  # Only one seed in twenty gives another instance.
        ("Cycling", 9, True),
        ("MaternalHealth", 15, True),
        ("MaternalHealth", 16, False),  # Only the last type's starts are rounded.
        ("Buildings", 12, True),
    ],
)
def test_fresh_instances_get_one_warning_if_there_is_one_instance(family, arms, has_one):
    def play():
        env = gym.make(f"PORMAB-{family}-v0", arms=arms, instance_seed="fresh")
        fingerprints = set()
        for seed in range(3 if has_one else 60):
            env.reset(seed=seed)
            fingerprints.add(env.unwrapped.problem.fingerprint)
        return len(fingerprints) == 1

    assert with_warnings(play) == (has_one, has_one)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("budget", [None, 4, np.array([4, 2])])
def test_a_seed_among_the_options_of_reset_gets_the_warning(make, budget):
    env = make("PORMAB-Machines-v0", arms=100, horizon=2, budget=budget)
    env.reset(options={"instance_seed": 0})
    with pytest.warns(UserWarning, match=f"{NO_EFFECT}: with arms=100, PORMAB-Machines-v0 is"):
        env.reset(options={"instance_seed": 5})


def test_a_loop_over_seeds_builds_the_default_once_and_shows_one_warning(monkeypatch):
    built, build = [], machines.machines

    def counted(arms, instance_seed, noise=0.0):
        built.append(instance_seed)
        return build(arms, instance_seed, noise)

    monkeypatch.setattr(machines, "machines", counted)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for seed in (1, 2, 3):
            pg.make_problem("PORMAB-Machines-v0", arms=700, instance_seed=seed)
    assert (sorted(built), len(caught)) == ([0, 1, 2, 3], 1)
