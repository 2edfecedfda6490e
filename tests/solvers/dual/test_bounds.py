import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.sparse import block_diag

import pormab_gym as pg
from pormab_gym.solvers.scoring.score_scale import score_scale

from support import (
    TINY_VALUES,
    arms,
    feasible_actions,
    joint_kernel,
    observed_arm,
    problems,
    tiny,
    tree_value,
)

PRINTED = 5.1e-7  # the reference values have six decimals


@pytest.mark.parametrize("name", TINY_VALUES)
def test_tiny_problems_match_the_reference(name):
    problem, values = tiny(name), TINY_VALUES[name]
    assert pg.passive_value(problem) == pytest.approx(values["passive"], abs=PRINTED)
    assert pg.optimal_value(problem) == pytest.approx(values["optimum"], abs=PRINTED)
    for tol in (1e-3, 1e-6):
        one, steps = (pg.lagrangian_bound(problem, p, tol=tol) for p in ("one", "per-step"))
        for bound, key in ((one, "one_price_bound"), (steps, "per_step_price_bound")):
            assert bound.lower - PRINTED <= values[key] <= bound.upper + PRINTED
            assert bound.converged
            assert bound.upper - bound.lower <= tol * problem.n_arms
        assert steps.upper <= one.upper
        assert (one.prices.shape, steps.prices.shape) == ((1,), (problem.horizon,))


@pytest.mark.parametrize("name", TINY_VALUES)
@pytest.mark.parametrize(
    ("prices", "key"), [("one", "one_price_bound"), ("per-step", "per_step_price_bound")]
)
def test_the_interval_holds_when_the_work_limit_ends_the_search(name, prices, key):
    bound = pg.lagrangian_bound(tiny(name), prices, tol=0, max_points=1)
    assert bound.lower - PRINTED <= TINY_VALUES[name][key] <= bound.upper + PRINTED
    assert not bound.converged


def joint_value(problem, actions, price=0.0):
    """The whole joint belief tree, with `price` paid for the unspent budget."""
    kernels = [joint_kernel(arm) for arm in problem.arms]

    def value(beliefs, left):
        totals = []
        for joint in actions:
            pairs = list(zip(problem.arms, beliefs, joint, kernels, strict=True))
            total = price * problem.budget
            total += sum(b @ arm.rewards[a] - price * arm.costs[a] for arm, b, a, _ in pairs)
            for masses in (
                itertools.product(*(b @ k[a] for _, b, a, k in pairs)) if left > 1 else ()
            ):
                if chance := np.prod([mass.sum() for mass in masses]):
                    following = [mass / mass.sum() for mass in masses]
                    total += problem.discount * chance * value(following, left - 1)
            totals.append(total)
        return max(totals)

    return value([arm.belief for arm in problem.arms], problem.horizon)


@given(problems(most_arms=2))
def test_the_optimum_equals_brute_force_and_priced_arms_decouple(problem):
    assert pg.optimal_value(problem) == pytest.approx(
        joint_value(problem, feasible_actions(problem))
    )
    every = list(itertools.product(*(range(arm.n_actions) for arm in problem.arms)))
    parts = [
        pg.arm_value(arm, problem.discount, 0.3, horizon=problem.horizon, tol=1e-8).upper
        for arm in problem.arms
    ]
    allowance = problem.budget * sum(problem.discount**step for step in range(problem.horizon))
    assert sum(parts) + 0.3 * allowance == pytest.approx(joint_value(problem, every, 0.3))


@settings(max_examples=100)
@given(problems())
def test_the_bounds_are_in_order_and_hold_at_their_prices(problem):
    one, steps = (pg.lagrangian_bound(problem, prices) for prices in ("one", "per-step"))
    assert pg.passive_value(problem) - 1e-9 <= pg.optimal_value(problem) <= steps.upper
    assert steps.lower <= steps.upper <= one.upper
    weights = problem.discount ** np.arange(problem.horizon)
    for bound in (one, steps):
        prices = np.broadcast_to(bound.prices, problem.horizon)
        dual = sum(tree_value(arm, arm.belief, problem.discount, prices) for arm in problem.arms)
        assert bound.lower <= dual + problem.budget * weights @ prices <= bound.upper
        assert bound.converged


def test_the_infinite_bound_equals_hawkins_linear_programme():
    rng = np.random.default_rng(0)
    models = [observed_arm(rng.dirichlet([0.5] * 4, (3, 4)), rng.random((3, 4))) for _ in range(5)]
    rows, limits = [], []
    for index, arm in enumerate(models):
        for action, state in np.ndindex(3, 4):
            row = np.zeros(21)
            row[4 * index : 4 * index + 4] = 0.9 * arm.transitions[action, state] - np.eye(4)[state]
            row[20] = -arm.costs[action]
            rows.append(row)
            limits.append(-arm.rewards[action, state])
    exact = linprog([0.25] * 20 + [2 / 0.1], rows, limits, bounds=[(None, None)] * 20 + [(0, None)])
    # The first action is chosen before the state is seen, so start each arm in a known state.
    known = [arm.replace(belief=corner) for arm in models for corner in np.eye(4)]
    bound = pg.lagrangian_bound(pg.Problem(known, 8, 0.9), infinite=True, tol=1e-6)
    assert bound.lower - 1e-8 <= 4 * exact.fun <= bound.upper + 1e-8
    assert bound.converged
    assert bound.prices[0] == pytest.approx(exact.x[-1], abs=1e-4)


@given(arms(most_states=4), st.sampled_from([0, 0.5, 2, 50]))
def test_the_shortcut_for_fully_observed_arms_agrees_with_a_long_horizon(arm, budget):
    seen = observed_arm(arm.transitions, arm.rewards, costs=arm.costs, belief=arm.belief)
    problem = pg.Problem([seen] * 3, budget, 0.8, horizon=200)
    endless, long = (
        pg.lagrangian_bound(problem, infinite=flag, tol=1e-6) for flag in (True, False)
    )
    assert (endless.converged, long.converged) == (True, True)
    assert max(endless.lower, long.lower) <= min(endless.upper, long.upper)


def test_the_cycling_example_has_its_published_per_step_bound():
    bound = pg.lagrangian_bound(
        pg.make_problem("PORMAB-Cycling-v0", arms=300), "per-step", tol=1e-4
    )
    assert bound.converged
    assert bound.upper / 300 == pytest.approx(7.8538, abs=1.5e-4)


def occupancy_optimum(problem):
    """The per-step relaxation of observed arms whose start is known, as a dense LP."""
    steps, types, counts = problem.horizon, problem.arm_types, np.bincount(problem.type_of)
    weights, later = problem.discount ** np.arange(steps), np.eye(steps, k=-1)
    rewards, spends, flows, starts = [], [], [], []
    for arm, count in zip(types, counts, strict=True):
        moves = arm.transitions.reshape(-1, arm.n_states)
        earned = np.outer(weights, arm.rewards)
        earned[-1] += problem.discount**steps * moves @ arm.final_rewards
        rewards.append(earned.ravel())
        spends.append(np.kron(np.eye(steps), np.repeat(arm.costs, arm.n_states)))
        here = np.tile(np.eye(arm.n_states), arm.n_actions)
        flows.append(np.kron(np.eye(steps), here) - np.kron(later, moves.T))
        starts.append(np.kron(np.eye(steps)[0], count * arm.belief))
    budgets = np.broadcast_to(problem.budget, steps)
    equalities = block_diag(flows), np.concatenate(starts)
    return -linprog(-np.concatenate(rewards), np.hstack(spends), budgets, *equalities).fun


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(2, 40), st.sampled_from([1, 0.97, 0.5]), st.booleans())
@pytest.mark.slow
def test_on_observed_arms_both_sides_meet_at_the_linear_programme(seed, steps, discount, varies):
    rng, models = np.random.default_rng(seed), []
    for states, actions in rng.integers(2, 5, (2, 2)):
        moves = rng.dirichlet([0.1] * states, (actions, states))
        rewards = rng.random((actions, states)) * np.arange(actions)[:, None]
        arm = observed_arm(moves, rewards, final_rewards=3 * rng.random(states))
        models += [arm.replace(belief=corner) for corner in np.eye(states)[:2]]
    problem = pg.Problem(5 * models, 12 * rng.random(steps if varies else None), discount, steps)
    bound, exact = pg.lagrangian_bound(problem, "per-step", tol=1e-6), occupancy_optimum(problem)
    assert bound.lower - 1e-5 <= exact <= bound.upper + 1e-5
    assert bound.converged


@pytest.mark.parametrize(("discount", "horizon"), [(1, 700), (1, 250), (0.99, 1200)])
@pytest.mark.slow
def test_the_score_of_long_cycling_episodes_is_proven_to_a_twentieth_of_a_point(discount, horizon):
    stick = score_scale(
        pg.make_problem("PORMAB-Cycling-v0", arms=60, discount=discount, horizon=horizon)
    )
    assert 0 <= stick.points(stick.width) <= 0.05


@pytest.mark.slow
def test_an_unstable_clearing_price_does_not_widen_a_bound_that_has_no_linear_programme():
    problem = pg.make_problem("PORMAB-Cycling-v0", arms=60, discount=1, horizon=300, noise=0.001)
    stick = score_scale(problem)
    assert 0 <= stick.points(stick.width) <= 0.3


def test_a_lower_side_that_fails_on_the_first_graphs_does_not_end_the_search():
    scale = score_scale(pg.make_problem("PORMAB-Machines-v0", arms=100))
    assert scale.points(scale.width) <= 0.05


def test_the_scores_bound_drops_what_only_a_relaxation_can_spend():
    def upper(budget):
        return score_scale(pg.make_problem(arms=4, budget=budget, horizon=30)).upper

    assert (
        upper(1.9)
        == upper(1)
        < pg.lagrangian_bound(pg.make_problem(arms=4, budget=1, horizon=30), "per-step").lower
    )


def test_a_discount_of_1_uses_the_horizon_and_says_what_it_cannot_do():
    problem = pg.make_problem(arms=3, discount=1, horizon=20)
    assert pg.lagrangian_bound(problem).converged
    with pytest.raises(pg.PormabError, match="discount below 1"):
        pg.lagrangian_bound(problem, infinite=True)
    with pytest.raises(pg.PormabError, match="per-step prices need a finite horizon"):
        pg.lagrangian_bound(problem, "per-step", infinite=True)


def test_a_very_long_horizon_gives_the_infinite_bound():
    problem = pg.make_problem(arms=3, discount=0.7, horizon=10**9)
    long, endless = pg.lagrangian_bound(problem), pg.lagrangian_bound(problem, infinite=True)
    assert (endless.converged, long.converged) == (True, True)
    assert long.lower <= endless.upper
    assert endless.lower <= long.upper


@pytest.mark.parametrize("count", [10, 10_000])
def test_a_large_problem_is_refused_with_its_size(count):
    with pytest.raises(pg.PormabError, match=f"{count} arms over 100 steps needs .*\\d.*too many"):
        pg.optimal_value(pg.make_problem(arms=count))


@pytest.mark.filterwarnings("ignore:whittle may act poorly")
@pytest.mark.slow
def test_very_many_arm_types_get_a_bound_and_planners():
    problem = pg.make_problem(arms=320, types=320, horizon=8)
    bound = pg.lagrangian_bound(problem)
    for agent in ("lagrangian", "lp-update", "whittle"):
        result = pg.evaluate(problem, agent, 4)
        assert result.mean < result.upper_bound + 4 * result.stderr <= bound.upper
        assert result.score > 85


def one_state(rewards, costs):
    return observed_arm(np.ones((len(costs), 1, 1)), np.c_[rewards], costs=costs)


def test_an_unfinished_knapsack_is_not_called_the_optimum():
    costs = np.random.default_rng(0).uniform(1, 10, (2, 60))[1]
    problem = pg.Problem([one_state([0, c + 1], [0, c]) for c in costs], costs.sum() / 2, horizon=1)
    with pytest.raises(pg.PormabError, match="60 arms' real costs"):
        pg.optimal_value(problem)
    assert score_scale(problem).upper >= 224.023  # a feasible action, from an integer programme


@pytest.mark.parametrize(("count", "cost"), [(7, 0.142857143), (3, 0.3333333336)])
def test_the_bounds_cover_all_that_the_budgets_tolerance_lets_through(count, cost):
    problem = pg.Problem([one_state([0, 1], [0, cost])] * count, 1, horizon=3)
    result = pg.evaluate(problem, lambda beliefs: [1] * count, 2)
    assert result.score == pytest.approx(100)
    assert result.mean <= pg.lagrangian_bound(problem).upper


def test_a_second_free_action_with_no_budget_keeps_the_bound_narrow():
    rng = np.random.default_rng(0)
    arm = observed_arm(rng.dirichlet([1] * 3, (3, 3)), rng.random((3, 3)), costs=[0, 0, 1])
    assert pg.lagrangian_bound(pg.Problem([arm] * 3, 0), infinite=True).converged


def test_a_bound_widened_by_a_huge_penalty_says_so():
    problem = pg.Problem([one_state([0, 0.01, -1e8], [0, 1, 1])] * 10, 1)
    assert "points wide" in repr(pg.evaluate(problem, "knapsack", 2))


@pytest.mark.parametrize("family", ["Cycling", "Channels"])
@pytest.mark.parametrize("options", [{}, {"infinite": True}, {"prices": "per-step"}])
def test_a_bound_holds_plain_values_whatever_the_tolerances_type(family, options):
    problem = pg.make_problem(f"PORMAB-{family}-v0", arms=2, horizon=3)
    bound = pg.lagrangian_bound(problem, tol=np.float64(0.1), **options)
    assert [type(one) for one in (bound.lower, bound.upper, bound.converged)] == [
        float,
        float,
        bool,
    ]
