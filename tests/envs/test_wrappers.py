import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import pormab_gym as pg

from support import feasible_actions, tiny

PROBLEM = tiny("unequal-arms")


def strict(problem=PROBLEM):
    return gym.make("PORMAB-v0", problem=problem, on_overspend="raise")


@pytest.mark.parametrize(
    "wrappers",
    [
        [pg.BeliefObservation],
        [pg.ScoreActions],
        [pg.DiscreteActions],
        [pg.OneArmAtATime],
        [pg.TimeLeftObservation],
        [pg.HiddenState],
        [lambda env: pg.HiddenState(env, observe=True)],
        [pg.BeliefObservation, pg.TimeLeftObservation, pg.OneArmAtATime],
    ],
)
def test_both_checkers_pass_and_the_spec_remakes_the_stack(wrappers):
    env = gym.make("PORMAB-v0", problem=PROBLEM)
    for wrapper in wrappers:
        env = wrapper(env)
    check_for_sb3(env)
    with pytest.warns(UserWarning, match="is different from the unwrapped version"):
        check_env(env, skip_render_check=True)
    assert gym.make(env.spec).observation_space == env.observation_space


def test_beliefs_come_arm_after_arm_without_padding():
    env, plain = pg.BeliefObservation(strict()), strict()
    beliefs = [arm.belief for arm in PROBLEM.arms]
    assert env.reset(seed=0)[0] == pytest.approx(np.concatenate(beliefs))
    plain.reset(seed=0)
    for action in feasible_actions(PROBLEM)[-3:]:
        steps = zip(PROBLEM.arms, beliefs, action, plain.step(action)[0], strict=False)
        beliefs = [arm.update(*step) for arm, *step in steps]
        assert env.step(action)[0] == pytest.approx(np.concatenate(beliefs))


def test_scores_become_the_best_feasible_action():
    env = pg.ScoreActions(strict())
    env.action_space.seed(0)
    cuts = np.cumsum([arm.n_actions - 1 for arm in PROBLEM.arms])[:-1]
    for seed in range(30):
        env.reset(seed=seed)
        scores = env.action_space.sample()
        values = [np.append(0, part) for part in np.split(scores, cuts)]
        best = max(feasible_actions(PROBLEM), key=lambda joint: sum(map(np.take, values, joint)))
        assert tuple(env.step(scores)[0][PROBLEM.n_arms :]) == best
    with pytest.raises(pg.PormabError, match="score of arm 0, action 1"):
        env.step(scores * np.nan)


@pytest.mark.parametrize("name", ["unequal-arms", "fractional-costs", "zero-budget"])
def test_discrete_actions_and_masks_reach_exactly_the_feasible_set(name):
    problem = tiny(name)
    feasible = feasible_actions(problem)
    assert list(map(tuple, pg.DiscreteActions(strict(problem)).joint_actions)) == feasible
    env, reached = pg.OneArmAtATime(strict(problem)), []
    for joint in itertools.product(range(env.action_space.n), repeat=problem.n_arms):
        env.reset(seed=0)
        if all(env.action_masks()[action] and env.step(action) for action in joint):
            reached.append(joint)
    assert reached == feasible


def test_one_arm_at_a_time_keeps_the_discounted_return_up_to_a_constant():
    env, plain, joint = pg.OneArmAtATime(strict()), strict(), feasible_actions(PROBLEM)[-1]
    env.reset(seed=1)
    plain.reset(seed=1)
    fine = [env.step(action)[1] for action in joint * PROBLEM.horizon]
    coarse = [plain.step(joint)[1] for _ in range(PROBLEM.horizon)]
    assert np.polyval(fine[::-1], env.discount) == pytest.approx(
        env.discount ** (PROBLEM.n_arms - 1) * np.polyval(coarse[::-1], PROBLEM.discount)
    )


def test_a_masked_choice_is_cut_down_or_refused():
    env = pg.OneArmAtATime(gym.make("PORMAB-v0", arms=3, budget=3))
    env.reset(seed=0)
    info = [env.step(2) for _ in range(3)][-1][4]
    assert info == {"overspent": False, "requested_cost": 3, "cost": 3}
    env = pg.OneArmAtATime(gym.make("PORMAB-v0", budget=1, on_overspend="raise"))
    env.reset(seed=0)
    with pytest.raises(pg.PormabError, match=r"action 2 is masked for arm 0; choose from \[0, 1\]"):
        env.step(2)


def test_time_left_counts_down():
    steps = pg.TimeLeftObservation(strict())
    shares = pg.TimeLeftObservation(pg.BeliefObservation(strict()))
    for env, top in ((steps, PROBLEM.horizon), (shares, 1)):
        seen = [env.reset(seed=0)[0][-1]]
        seen += [env.step([0] * PROBLEM.n_arms)[0][-1] for _ in range(PROBLEM.horizon)]
        assert seen == pytest.approx(np.linspace(top, 0, PROBLEM.horizon + 1))


def test_the_reward_is_that_of_the_hidden_states():
    env = pg.HiddenState(strict())
    info = env.reset(seed=2)[1]
    for joint in feasible_actions(PROBLEM)[-4:]:
        pairs = zip(PROBLEM.arms, joint, info["states"], strict=True)
        expected = [arm.rewards[action, state] for arm, action, state in pairs]
        _, reward, _, _, info = env.step(joint)
        assert info["arm_rewards"].tolist() == expected
        assert reward == pytest.approx(sum(expected))


def delayed(env):
    return gym.wrappers.DelayObservation(env, 3)


def blanked(env):
    return gym.wrappers.TransformObservation(env, np.zeros_like, env.observation_space)


def test_beliefs_pass_a_wrapper_that_changes_nothing_and_no_delay_is_dropped_unseen():
    envs = [pg.BeliefObservation(e) for e in (strict(), gym.wrappers.DelayObservation(strict(), 0))]
    assert envs[0].reset(seed=0)[0].tolist() == envs[1].reset(seed=0)[0].tolist()
    with pytest.warns(UserWarning, match="DelayObservation, for the arm's own belief"):
        pg.OneArmAtATime(delayed(envs[0]))
    with pytest.warns(UserWarning, match="TransformObservation, for the states"):
        pg.HiddenState(blanked(strict()), observe=True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pg.DiscreteActions(gym.make("PORMAB-v0", arms=1000)), "too many joint actions"),
        (lambda: pg.BeliefObservation(gym.make("CartPole-v1")), "wraps one PORMAB env"),
        (lambda: pg.BeliefObservation(gym.make_vec("PORMAB-v0", 2)), "observation='beliefs'"),
        (lambda: pg.BeliefObservation(pg.TimeLeftObservation(strict())), "before that wrapper"),
        (lambda: pg.BeliefObservation(delayed(strict())), "discard what DelayObservation did"),
        (lambda: pg.BeliefObservation(blanked(strict())).reset(), "what TransformObservation did"),
        (lambda: pg.ScoreActions(pg.DiscreteActions(strict())), "another action wrapper"),
    ],
)
def test_misuse_says_what_to_do(build, message):
    with pytest.raises(pg.PormabError, match=message):
        build()
