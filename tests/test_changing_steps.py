"""A budget for each step and final rewards, through the envs, the optimum and the planners."""

import functools
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pormab_gym as pg

from support import PLANNERS, joint_kernel, problems, random_arm, total_cost, tree_value

pytestmark = pytest.mark.filterwarnings("ignore:whittle may act poorly")
ARM = random_arm(np.random.default_rng(0), 2, 3, 2, final_rewards=[-3, 5])
PROBLEM = pg.Problem([ARM, ARM.replace(final_rewards=None), ARM], [2, 0, 5, 1], 0.9, 4)


@st.composite
def changing_problems(draw):
    problem, rng = draw(problems()), np.random.default_rng(draw(st.integers(0, 2**32)))
    arms = [
        arm.replace(final_rewards=draw(st.sampled_from([3, 0])) * rng.normal(size=arm.n_states))
        for arm in problem.arms
    ]
    return problem.replace(arms=arms, budget=rng.choice([0, 1, 1.5, 2, 100], problem.horizon))


def tree(problem, passive=False):
    """The best value over all joint histories."""
    arms, kernels = problem.arms, list(map(joint_kernel, problem.arms))

    def value(beliefs, step):
        if step == problem.horizon:
            return sum(
                belief @ arm.final_rewards for arm, belief in zip(arms, beliefs, strict=True)
            )
        found = []
        for joint in itertools.product(*(range(1 if passive else arm.n_actions) for arm in arms)):
            if total_cost(problem, joint) <= problem.budget[step] + 1e-9:
                own = list(zip(arms, kernels, beliefs, joint, strict=True))
                total = sum(belief @ arm.rewards[action] for arm, _, belief, action in own)
                for masses in itertools.product(*(b @ kernel[a] for _, kernel, b, a in own)):
                    if chance := np.prod([mass.sum() for mass in masses]):
                        after = [mass / mass.sum() for mass in masses]
                        total += problem.discount * chance * value(after, step + 1)
                found.append(total)
        return max(found)

    return value([arm.belief for arm in arms], 0)


@given(changing_problems().filter(lambda problem: problem.n_arms * problem.horizon < 9))
def test_the_optimum_and_the_passive_value_equal_brute_force(problem):
    best = tree(problem)
    assert pg.optimal_value(problem) == pytest.approx(best)
    assert pg.passive_value(problem) == pytest.approx(tree(problem, passive=True))
    assert best <= pg.lagrangian_bound(problem, "per-step").upper
    assert pg.evaluate(problem, "passive", 2).upper_bound == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("steps", [1, 3])
def test_one_arms_values_include_the_final_reward(steps):
    exact = tree_value(ARM, ARM.belief, 0.9, [0.2] * steps)
    assert pg.arm_value(ARM, 0.9, 0.2, horizon=steps, tol=1e-7).upper == pytest.approx(exact)
    for solve in (pg.exact_values, pg.pbvi):
        assert solve(ARM, 0.9, 0.2, horizon=steps).value(ARM.belief) == pytest.approx(exact, 1e-4)


@pytest.mark.filterwarnings("ignore:final_rewards has no effect")
@settings(max_examples=10)
@given(changing_problems())
def test_every_planner_keeps_each_steps_budget(problem):
    for name in PLANNERS:  # the harness refuses any overspending
        result = pg.evaluate(problem, name, 20)
        assert result.mean <= result.upper_bound + 6 * result.raw_returns.std() + 1e-9


def test_the_optimal_agent_earns_the_optimum_with_and_without_the_control_variate():
    result = pg.evaluate(PROBLEM, "optimal", 4000)
    for returns in (result.returns, result.raw_returns):
        assert abs(returns.mean() - pg.optimal_value(PROBLEM)) < 4 * returns.std() / 4000**0.5
    assert result.returns.std() < result.raw_returns.std() / 3


@pytest.mark.parametrize("name", sorted(set(PLANNERS) - {"passive", "random", "whittle"}))
def test_planners_pay_for_what_only_the_final_reward_repays(name):
    mend = pg.Arm([np.eye(2), [[0, 1]] * 2], "observed", [[0, 0], [-1, -1]], belief=[1, 0])
    problem = pg.Problem([mend.replace(final_rewards=[0, 10])] * 3, [0, 0, 2], 0.9, 3)
    assert pg.evaluate(problem, name, 2).mean == pytest.approx(2 * (10 * 0.9**3 - 0.9**2))


@pytest.mark.parametrize("name", ["lagrangian", "lagrangian-knapsack", "whittle"])
def test_planners_time_what_pays_only_at_the_very_end(name):
    onwards = np.eye(7)[[0, 2, 3, 4, 5, 6, 6]]  # state 5 comes five steps after the start
    tables = [onwards, np.eye(7)[[1, 2, 3, 4, 5, 6, 6]]], "observed", [[0] * 7, [-1] * 7]
    arm = pg.Arm(*tables, belief=np.eye(7)[0], final_rewards=10 * np.eye(7)[5])
    assert pg.evaluate(pg.Problem([arm] * 3, 3, 1, 12), name, 2).mean == pytest.approx(27)


def test_whittle_leaves_final_rewards_out_as_it_says():
    arm = pg.Arm([np.eye(2), [[0, 1]] * 2], "observed", [[0, 0.1], [0, 0]], belief=[1, 0])
    problem = pg.Problem([arm.replace(final_rewards=[0, -1000])], 1, 0.999, 3)
    with pytest.warns(UserWarning, match="final_rewards has no effect"):
        assert pg.evaluate(problem, "whittle", 2).mean < -990


@pytest.mark.slow
def test_a_learner_says_that_it_does_not_see_the_step():
    pytest.importorskip("stable_baselines3")
    with pytest.warns(UserWarning, match="ppo is not shown the step"):
        pg.make_agent("ppo", PROBLEM, steps=64)


def test_lp_update_prepares_for_a_season_without_budget():
    base = pg.make_problem(arms=100, types=4, horizon=24)
    problem = base.replace(budget=base.budget * np.tile([3, 3, 0, 0, 0, 0], 4))
    ours, steady = (pg.evaluate(problem, name, 40) for name in ("lp-update", "lagrangian-knapsack"))
    assert ours.bound_width < 0.1
    assert ours.score > max(steady.score, 97)


def test_the_envs_cut_to_each_budget_and_pay_the_final_rewards_once():
    env = pg.HiddenState(gym.make("PORMAB-v0", problem=PROBLEM, render_mode="ansi"))
    envs = gym.make_vec("PORMAB-v0", 1, problem=PROBLEM)
    states = env.reset(seed=3)[1]["states"]
    envs.reset(seed=3)
    for step, budget in enumerate(PROBLEM.budget):
        observation, reward, *_, info = env.step([2, 2, 2])
        expected = ARM.rewards[observation[3:], states]
        states = info["states"]
        expected += 0.9 * ARM.final_rewards[states] * [1, 0, 1] * (step == 3)
        assert (info["cost"], info["arm_rewards"]) == (budget, pytest.approx(expected))
        assert reward == envs.step([[2, 2, 2]])[1][0] == pytest.approx(expected.sum())
        assert f"{budget:g} of {budget:g}" in env.render()


@pytest.mark.parametrize("wrapper", [pg.ScoreActions, pg.OneArmAtATime, pg.DiscreteActions])
def test_action_wrappers_spend_each_steps_budget(wrapper):
    mode = "cut" if wrapper is pg.DiscreteActions else "raise"
    env = wrapper(gym.make("PORMAB-v0", problem=PROBLEM, on_overspend=mode))
    dearest = {
        pg.ScoreActions: lambda: np.tile([0.5, 1], 3),
        pg.OneArmAtATime: lambda: np.flatnonzero(env.action_masks())[-1],
        pg.DiscreteActions: lambda: env.action_space.n - 1,
    }[wrapper]
    for _ in range(2):
        env.reset()
        costs, ended = [], False
        while not ended:
            *_, ended, info = env.step(dearest())
            costs.append(info.get("cost"))
        assert [cost for cost in costs if cost is not None] == list(PROBLEM.budget)


def test_a_model_is_scored_through_its_wrappers_on_each_steps_budget():
    env = pg.OneArmAtATime(pg.BeliefObservation(gym.make("PORMAB-v0", problem=PROBLEM)))
    agent = pg.model_agent(lambda observations: np.full(len(observations), 2), env)
    rule = [[2, 0, 0], [0, 0, 0], [2, 2, 1], [1, 0, 0]]
    steps = itertools.chain.from_iterable([actions] * 5 for actions in rule)
    expected = pg.evaluate(PROBLEM, lambda beliefs: next(steps), 5)
    assert pg.evaluate(PROBLEM, agent, 5).returns == pytest.approx(expected.returns)


def test_they_are_kept_and_count_in_the_fingerprint_only_where_they_matter(tmp_path):
    PROBLEM.save(tmp_path / "p.json")
    assert pg.load_problem(tmp_path / "p.json") == pickle.loads(pickle.dumps(PROBLEM)) == PROBLEM
    changed = PROBLEM.replace(budget=[2, 0, 1, 5]), PROBLEM.replace(arms=[ARM] * 3)
    assert len({one.fingerprint for one in (PROBLEM, *changed)}) == 3
    assert PROBLEM.replace(budget=[2] * 4).fingerprint == PROBLEM.replace(budget=2).fingerprint
    assert ARM.replace(final_rewards=[0, 0]) == ARM.replace(final_rewards=None)


@pytest.mark.parametrize(
    "use",
    [
        functools.partial(pg.lagrangian_bound, PROBLEM.replace(budget=1), infinite=True),
        functools.partial(pg.make_agent, "whittle", PROBLEM),
        functools.partial(pg.whittle_indices, ARM, np.eye(2), 0.9),
        functools.partial(pg.write_pomdp, ARM, "a.pomdp", 0.9),
        *(
            functools.partial(solve, ARM, 0.5)
            for solve in (pg.arm_value, pg.exact_values, pg.pbvi, pg.rollout_values)
        ),
    ],
)
def test_a_method_without_a_last_step_says_so(use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="final_rewards has no effect"):
        use()


@pytest.mark.filterwarnings("ignore:final_rewards has no effect")
@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: PROBLEM.replace(horizon=5), "budget has 4 entries and the horizon is 5"),
        (lambda: PROBLEM.replace(budget=[1, -1, 1, 1]), r"budget\[step 1\] is -1"),
        (lambda: ARM.replace(final_rewards=[1]), r"final_rewards has shape \(1,\)"),
        (lambda: pg.lagrangian_bound(PROBLEM, infinite=True), "needs a finite horizon"),
        (lambda: pg.two_timescale(PROBLEM, "rollout"), "miss final rewards"),
        (lambda: pg.knapsack(PROBLEM, np.ones((3, 3))), "say which, as in step="),
        (lambda: pg.evaluate(PROBLEM, lambda _: [1, 0, 0]), "step 1.*over the budget of 0"),
    ],
)
def test_bad_use_is_named(use, message):
    with pytest.raises(pg.PormabError, match=message):
        use()
