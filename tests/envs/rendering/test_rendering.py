import gymnasium as gym
import numpy as np
import pytest

import pormab_gym as pg
from pormab_gym.envs.rendering import picture
from pormab_gym.envs.rendering.summary import summarise_episode
from pormab_gym.model.random_streams import episode_keys

from support import random_arm, tiny


@pytest.mark.parametrize("arms", [10, 1000])
def test_text_shows_the_beliefs_and_the_spend_on_one_screen(arms):
    env = pg.BeliefObservation(gym.make("PORMAB-v0", arms=arms, render_mode="ansi"))
    env.reset(seed=0)
    for _ in range(30):
        beliefs = env.step([2] + [0] * (arms - 1))[0].reshape(arms, 3)
    lines = env.render().splitlines()
    first_row = beliefs[: max(1, arms // 25)].mean(axis=0)
    assert " ".join(f"{share:.2f}" for share in first_row) in lines[2]
    assert f"2 of {0.3 * arms:g}" in lines[-2]
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 80


@pytest.mark.parametrize(
    "problem",
    [tiny("unequal-arms"), pytest.param(pg.make_problem(arms=1000), marks=pytest.mark.slow)],
    ids=repr,
)
def test_pictures_keep_their_size_and_follow_the_episode(problem):
    env = gym.make("PORMAB-v0", problem=problem, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    env.step(np.ones(problem.n_arms, int))
    second = env.render()
    assert (first.shape, first.dtype) == (second.shape, np.uint8)
    assert first.shape == (560, 1008, 3)
    assert (first != second).mean() > 0.005


def test_names_stay_text():
    name = "$\\frac{$\x1b[31m病"
    arm = tiny("three-arms").arms[0].replace(name=name, state_names=[name, "_b", "c"])
    for mode in ("ansi", "rgb_array"):
        envs = gym.make_vec(
            "PORMAB-v0", 2, problem=pg.Problem([arm], 1, name=name), render_mode=mode
        )
        envs.reset(seed=0)
        frames = envs.render()
        assert len(frames) == 2
        if mode == "ansi":
            assert "\x1b" not in frames[0]
            assert "\\x1b[31m病" in frames[0]


@pytest.mark.parametrize("named", [True, False])
def test_a_known_part_or_a_kind_is_taken_out_of_the_state_that_is_shown(named):
    for family, conditions, kinds in (("Fatigue", 30, 1), ("UnknownPatients", 3, 3)):
        arm = pg.make_problem(f"PORMAB-{family}-v0").arms[0]
        problem = pg.Problem([arm if named else arm.replace(state_names=None)], 20)
        env = pg.BeliefObservation(gym.make("PORMAB-v0", problem=problem, render_mode="ansi"))
        env.reset(seed=0)
        belief = [env.step([1])[0] for _ in range(9)][-1].reshape(-1, conditions)
        key = episode_keys([0])[0]
        summary = summarise_episode(problem, key, [(key, np.array([1]))] * 9)
        assert summary.beliefs[0] == pytest.approx(belief.sum(axis=0), abs=1e-6)
        assert summary.expected_states[0, -1] == pytest.approx(
            summary.beliefs[0] @ np.linspace(0, 1, conditions)
        )
        assert summary.kind_beliefs[0] == pytest.approx(
            belief.reshape(kinds, -1).sum(axis=1), abs=1e-6
        )
        likeliest = (
            f"{summary.kind_beliefs.max():.2f} {summary.kind_names[summary.kind_beliefs.argmax()]}"
        )
        assert (likeliest in env.render()) == (kinds > 1)
    assert summary.kind_names[2] == ("nothing helps" if named else "kind 2")


def test_kinds_and_states_keep_their_own_names():
    def summarise(*arms):
        return summarise_episode(pg.Problem(arms, 1), episode_keys([0])[0], [])

    plain = random_arm(np.random.default_rng(0), 2, state_names=["bad: care", "good: care"])
    assert summarise(plain).state_names == ["bad: care", "good: care"]
    kinds = [plain.replace(name=name, state_names=["age 0: x", "age 1: y"]) for name in "abc"]
    mixed = summarise(pg.mixture(kinds, [0, 0.25, 0.75]), plain)
    assert mixed.kind_names == ["b", "c", "known"]
    assert mixed.kind_beliefs == pytest.approx(np.array([[0.25, 0.75, 0], [0, 0, 1]]))


@pytest.mark.slow
def test_a_frame_does_not_depend_on_those_before_it():
    env = gym.make("PORMAB-UnknownPatients-v0", arms=3, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    for _ in range(6):
        env.step([1, 0, 0])
        last = env.render()
    picture._figure_for.cache_clear()
    assert np.array_equal(env.render(), last)
    env.reset(seed=0)
    assert np.array_equal(env.render(), first)
    assert not np.array_equal(first, last)
