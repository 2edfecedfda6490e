import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import pormab_gym as pg


def test_a_road_gives_its_age_and_warnings_as_one_number_and_then_its_damage():
    full = pg.BeliefObservation(gym.make("PORMAB-Roads-v0", arms=40))
    compact = pg.BeliefObservation(gym.make("PORMAB-Roads-v0", arms=40), compact=True)
    compact = gym.make(EnvSpec.from_json(compact.spec.to_json()))
    vector = gym.make_vec("PORMAB-Roads-v0", 2, arms=40, observation="compact")
    assert (full.observation_space.shape, compact.observation_space.shape) == ((18_000,), (240,))
    assert vector.sub_env().observation_space == compact.observation_space
    for env in (full, compact, vector):
        env.reset(seed=0)
    names, parts, rng = full.unwrapped.problem.arms[0].state_names, {}, np.random.default_rng(0)
    for _ in range(50):
        action = rng.choice(3, 40, p=[0.7, 0.28, 0.02])
        beliefs, rows = (env.step(action)[0].reshape(40, -1) for env in (full, compact))
        assert vector.step(np.tile(action, (2, 1)))[0][0].tolist() == rows.ravel().tolist()
        for belief, (number, *rest) in zip(beliefs, rows, strict=True):
            part = names[belief.argmax()].partition(":")[0]
            states = [state for state, name in enumerate(names) if name.startswith(part + ":")]
            assert rest == [*belief[states], *[0] * (5 - len(states))]
            assert parts.setdefault(number, part) == part
    ages = [int(parts[number][4:]) for number in sorted(parts) if "worst" not in parts[number]]
    assert ages == sorted(set(ages))
    assert len(parts) == len(set(parts.values())) > len(ages) > 40


def test_arms_without_a_known_part_keep_their_beliefs_and_a_model_can_be_scored():
    arms = [pg.make_problem(f"PORMAB-{name}-v0").arms[0] for name in ("Outreach", "Fatigue")]
    problem = pg.Problem(arms, 20, horizon=3)
    env = pg.BeliefObservation(gym.make("PORMAB-v0", problem=problem), compact=True)
    first = env.reset(seed=0)[0]
    assert first == pytest.approx([*arms[0].belief, 0, *arms[1].belief[:30]])
    assert env.step([0, 0])[0][3] == pytest.approx(1 / 30)
    in_turn = pg.OneArmAtATime(env)
    in_turn.reset(seed=0)
    assert in_turn.step(0)[0][-31:].tolist() == first[3:].tolist()

    class RepairAtAgeTwo:
        def predict(self, observations, **_):
            return np.column_stack([0 * observations[:, 3], 2 * (observations[:, 3] > 0.05)]), None

    ours = pg.evaluate(problem, pg.model_agent(RepairAtAgeTwo(), env), 2, reduce_variance=False)
    theirs = pg.evaluate(problem, lambda b: [0, 2 * b[1, 60:].any()], 2, reduce_variance=False)
    assert ours.returns.tolist() == theirs.returns.tolist()


def test_it_says_so_where_it_changes_nothing():
    with pytest.warns(UserWarning, match="no arm of this problem has a known part"):
        env = pg.BeliefObservation(gym.make("PORMAB-v0"), compact=True)
    assert env.reset(seed=0)[0] == pytest.approx([1 / 3] * 30)
