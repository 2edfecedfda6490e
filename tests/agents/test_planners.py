import warnings

import numpy as np
import pytest
from hypothesis import given

import pormab_gym as pg
from pormab_gym.evaluation import runner

from support import (
    PLANNERS,
    TINY_VALUES,
    feasible_actions,
    joint_kernel,
    observed_arm,
    problems,
    tiny,
    total_cost,
)

pytestmark = pytest.mark.filterwarnings("ignore:whittle may act poorly")


def first_actions(name, problem, episodes=1, **options):
    agent = pg.make_agent(name, problem, **options)
    agent.reset(episodes, np.random.default_rng(0))
    beliefs = np.zeros((episodes, problem.n_arms, max(arm.n_states for arm in problem.arms)))
    for index, arm in enumerate(problem.arms):
        beliefs[:, index, : arm.n_states] = arm.belief
    nothing = np.zeros((episodes, problem.n_arms), int)
    return agent.act(pg.View(beliefs, nothing, nothing, 0))


def static(rewards, costs=None):
    return observed_arm(np.ones((len(rewards), 1, 1)), np.c_[rewards], costs=costs)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name == "unequal-arms" else pytest.mark.slow)
        for name in TINY_VALUES
    ],
)
def test_no_agent_beats_the_optimum_and_two_meet_their_exact_values(name):
    problem, values = tiny(name), TINY_VALUES[name]
    for agent in PLANNERS:
        result = pg.evaluate(problem, agent, episodes=3000)
        slack = 4 * result.stderr + 1e-6
        assert result.mean <= values["optimum"] + slack, agent
        if agent in ("passive", "optimal"):
            exact = values["passive" if agent == "passive" else "optimum"]
            assert result.mean == pytest.approx(exact, abs=slack)


@pytest.mark.slow
@given(problems())
def test_every_planner_keeps_the_budget_on_odd_problems(problem):
    optimum = pg.optimal_value(problem)
    for agent in PLANNERS:
        result = pg.evaluate(problem, agent, episodes=400)  # an overspend would raise
        # A signal too rare for these episodes can hide a little of the spread.
        assert result.mean <= optimum + 5 * result.stderr + 0.01, agent


@pytest.mark.parametrize("name", PLANNERS)
def test_results_do_not_depend_on_the_batches(name, monkeypatch):
    problem = pg.make_problem("PORMAB-Cycling-v0", arms=7, horizon=12)
    whole = pg.evaluate(problem, name, episodes=300, seed=2)
    monkeypatch.setattr(runner, "_MAX_BATCH_ENTRIES", 7 * 3 * 11)
    parts = pg.evaluate(problem, name, episodes=50, seed=2)
    assert parts.returns.tolist() == whole.returns[:50].tolist()


@pytest.mark.parametrize("name", sorted(set(PLANNERS) - {"passive", "optimal"}))
def test_ties_favour_no_position(name):
    counts = first_actions(name, pg.Problem([static([0, 1])] * 4, 1, horizon=5), 4000).sum(axis=0)
    assert counts == pytest.approx([1000] * 4, abs=110)


def test_random_spends_the_budget():
    for budget in (3, 17, 50):
        problem = pg.make_problem(budget=budget, horizon=2)
        spent = {total_cost(problem, joint) for joint in first_actions("random", problem, 100)}
        assert spent == {min(budget, 20)}


def test_greedy_takes_the_highest_reward_first_and_knapsack_the_best_sum():
    problem = pg.Problem([static([0, 4, 5]), static([0, 3, 3.5]), static([1, 1, 1])], 2, horizon=2)
    assert first_actions("greedy", problem).tolist() == [[2, 0, 0]]
    assert first_actions("knapsack", problem).tolist() == [[1, 1, 0]]
    assert first_actions("greedy", problem.replace(budget=3)).tolist() == [[2, 1, 0]]
    assert first_actions("greedy", problem.replace(budget=9)).tolist() == [[2, 2, 0]]


@pytest.mark.parametrize("name", ["three-arms", "unequal-arms", "fractional-costs"])
def test_myopic_and_lemma_3_maximise_their_own_objectives(name):
    problem = tiny(name)
    price = pg.make_agent("lagrangian-knapsack", problem).price
    assert price == pytest.approx(pg.lagrangian_bound(problem).prices[0], rel=0.02)

    def exact(arm):
        return pg.exact_values(arm, problem.discount, price, horizon=problem.horizon - 1).vectors

    for agent, later in (("myopic", lambda arm: arm.rewards[:1]), ("lagrangian-knapsack", exact)):
        values = [
            arm.rewards @ arm.belief
            + problem.discount * (arm.belief @ joint_kernel(arm) @ later(arm).T).max(2).sum(1)
            for arm in problem.arms
        ]
        best = max(feasible_actions(problem), key=lambda joint: sum(map(np.take, values, joint)))
        assert tuple(first_actions(agent, problem)[0]) == best


def test_lagrangian_stops_at_the_clearing_price_and_then_spends_what_is_left():
    arms = [static([0, 10], [0, 2]), static([0, 8], [0, 2]), static([0, 1], [0, 1])]
    problem = pg.Problem(arms, 3, horizon=5)
    assert first_actions("lagrangian", problem, spend_leftover=False).tolist() == [[1, 0, 0]]
    assert first_actions("lagrangian", problem).tolist() == [[1, 0, 1]]


@pytest.mark.parametrize("seed", range(5))
def test_whittle_buys_the_levels_with_the_highest_positive_indices(seed):
    rng = np.random.default_rng(seed)
    rewards = rng.random((12, 1, 4)) * np.array([[0], [1], [1.4]]) - [[0], [0.2], [0.4]]
    arms = [observed_arm(rng.dirichlet([9] * 4, (3, 4)), r, belief=np.eye(4)[0]) for r in rewards]
    indices = np.array([pg.whittle_indices(arm, arm.belief, 0.95)[0] for arm in arms])
    for budget in (5, 24):
        cutoff = max(np.sort(indices.ravel())[-budget] - 1e-12, 0)
        (actions,) = first_actions("whittle", pg.Problem(arms, budget))
        above, tied = ((indices > cutoff + shift).sum(axis=1) for shift in (2e-12, 0))
        assert np.all((above <= actions) & (actions <= tied))
        assert actions.sum() == min(budget, tied.sum())


def test_whittle_warns_on_an_arm_that_is_not_indexable_and_still_acts():
    problem = pg.make_problem("PORMAB-NonIndexable-v0")
    with pytest.warns(UserWarning, match="arm 0 is not indexable"):
        assert first_actions("whittle", problem).sum() == 3
    with warnings.catch_warnings(action="error"):
        pg.make_agent("whittle", problem.replace(discount=0.8))


def test_lp_update_closes_the_gap_where_the_whittle_policy_cycles():
    problem = pg.make_problem("PORMAB-Cycling-v0", arms=1000)
    assert pg.evaluate(problem, "lp-update", episodes=20).score_interval[0] >= 98.5
    assert pg.evaluate(problem, "whittle", episodes=20).score == pytest.approx(92.4, abs=0.8)


def test_rollouts_improve_on_their_base_policies():
    problem = pg.make_problem("PORMAB-Machines-v0", horizon=50)
    scores = {
        name: pg.evaluate(problem, name, 20).score for name in ("greedy", "lookahead", "rollout")
    }
    assert scores["greedy"] == pytest.approx(0, abs=1e-6)
    assert min(scores["lookahead"], scores["rollout"]) > 90


@pytest.mark.parametrize("name", PLANNERS)
def test_a_view_that_cannot_be_right_is_named(name):
    problem, nothing = tiny("three-arms"), np.zeros((1, 3), int)
    agent, even = pg.make_agent(name, problem), np.full((1, 3, 3), 1 / 3)
    agent.reset(1, np.random.default_rng(0))

    def act(beliefs, step=0):
        return agent.act(pg.View(beliefs, nothing, nothing, step))

    for arguments, message in [
        ([even[:, :2]], r"must be \(3, 3\)$"),
        ([even[0]], r"\[episode, arm, state\].*pass beliefs\[None\]"),
        ([even * [[1], [np.nan], [1]]], "belief of arm 1 in episode 0"),
        ([even, -1], "step must be a whole number of at least 0"),
    ]:
        with pytest.raises(pg.PormabError, match=message):
            act(*arguments)
    with pytest.warns(UserWarning, match="does not sum to 1"):
        act(2 * even)
    late = f"past the problem's last step, {problem.horizon - 1}"
    if name in ("passive", "random", "greedy", "knapsack", "whittle"):  # these are still right
        with pytest.warns(UserWarning, match=late):
            act(even, problem.horizon)
    else:
        with pytest.raises(pg.PormabError, match=late):
            act(even, problem.horizon)


@pytest.mark.parametrize("name", ["optimal", "open-loop"])
def test_an_agent_that_follows_the_episode_notices_a_missing_step(name):
    agent, nothing = pg.make_agent(name, tiny("three-arms")), np.zeros((1, 3), int)
    agent.reset(1, np.random.default_rng(0))
    agent.act(pg.View(np.full((1, 3, 3), 1 / 3), nothing, nothing, 0))
    with pytest.raises(pg.PormabError, match="step 2 came in place of step 1"):
        agent.act(pg.View(np.full((1, 3, 3), 1 / 3), nothing, nothing, 2))


@pytest.mark.parametrize("value", [0.5, 2, "no"])
def test_a_planners_flag_must_be_true_or_false(value):
    with pytest.raises(pg.PormabError, match="spend_leftover must be true or false"):
        pg.make_agent("lagrangian", pg.make_problem(arms=2, horizon=2), spend_leftover=value)


@pytest.mark.parametrize("name", ["rollout", "lookahead"])
def test_rollouts_look_far_enough_to_inspect_bridges(name):
    problem = pg.make_problem("PORMAB-Bridges-v0", arms=30, horizon=50)
    ours, blind = (pg.evaluate(problem, agent, 4).score for agent in (name, "open-loop"))
    assert ours > blind + 10
    quick = pg.make_agent(name, pg.make_problem("PORMAB-Channels-v0", horizon=50))
    assert quick.depth < pg.make_agent(name, problem).depth
