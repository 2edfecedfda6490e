"""The bound on arms whose structure the solvers exploit, against brute force."""

import functools
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.optimize import linprog

import pormab_gym as pg
from pormab_gym.solvers import work_limit
from pormab_gym.solvers.cache import kept_work
from pormab_gym.solvers.dual.budget_sweep import bounds_by_budget
from pormab_gym.solvers.dual.lagrangian import bound_curve
from pormab_gym.solvers.dual.repeated_actions import best_repetition
from pormab_gym.solvers.graph.bundle import known_part
from pormab_gym.solvers.horizon import Horizon
from pormab_gym.solvers.policies.action_values import values_at_price
from pormab_gym.solvers.policies.planning_points import planning_basis
from pormab_gym.solvers.pomdp.search import Search
from pormab_gym.solvers.scoring.optimal import TooLarge
from pormab_gym.solvers.scoring.score_scale import score_scale
from pormab_gym.solvers.settings import SETTINGS

from support import DISCOUNTS, arms, joint_kernel, observed_arm, padded, random_arm, tree_value

SEEDS = st.integers(0, 2**32)
TIMINGS = st.sampled_from(["current", "next"])


def ageing(rng, timing, ages=7, hidden=2):
    """A known age beside a hidden state, with the states shuffled. The second action renews."""
    parts = [random_arm(rng, hidden, 2, 2, signal_from=timing) for _ in range(ages)]
    moves = np.zeros((2, ages, hidden, ages, hidden))
    for age, part in enumerate(parts):
        moves[0, age, :, min(age + 1, ages - 1)], moves[1, age, :, 0] = part.transitions
    order = rng.permutation(ages * hidden)
    moves = moves.reshape(2, len(order), -1)[:, order][:, :, order]
    signals = np.concatenate([part.signals for part in parts], axis=1)[:, order]
    rewards = np.concatenate([part.rewards for part in parts], axis=1)[:, order]
    belief = np.pad(parts[0].belief, (0, len(order) - hidden))[order]
    return pg.Arm(moves, signals, rewards, None, belief, timing), order // hidden


def kinds(rng, timing, count):
    parts = [random_arm(rng, 2, 2, 2) for _ in range(count)]
    moves = [block_diag(*(part.transitions[action] for part in parts)) for action in range(2)]
    tables = (np.concatenate([getattr(p, n) for p in parts], 1) for n in ("signals", "rewards"))
    return pg.Arm(moves, *tables, signal_from=timing)


@st.composite
def structured_arms(draw):
    rng, timing = np.random.default_rng(draw(SEEDS)), draw(TIMINGS)
    makers = [
        lambda: ageing(rng, timing)[0],
        lambda: kinds(rng, timing, draw(st.sampled_from([2, 8]))),
        lambda: padded(draw(arms(most_actions=2)), 15, rng)[0],
        lambda: draw(arms()),
    ]
    return draw(st.sampled_from(makers))()


@st.composite
def structured_problems(draw):
    """Arms that are alike but for a factor or a start, some of them only nearly so."""
    rng, chosen = np.random.default_rng(draw(SEEDS)), []
    for arm in draw(st.lists(structured_arms(), min_size=1, max_size=2)):
        finals = draw(st.sampled_from([0, 0, 3])) * rng.normal(size=arm.n_states)
        for _ in range(draw(st.integers(1, 3))):
            factor = draw(st.sampled_from([1, 0.3, 7]))
            blur = draw(st.sampled_from([0, 1e-12, 0.01]))
            start = (
                rng.random(arm.n_states) * (arm.belief > 0) if draw(st.booleans()) else arm.belief
            )
            rewards = factor * arm.rewards + blur * rng.random(arm.rewards.shape)
            ending = factor * finals * (1 + draw(st.sampled_from([0, 1e-12, 0.01])))
            scaled = arm.replace(rewards=rewards, costs=factor * arm.costs, final_rewards=ending)
            chosen.append(scaled.replace(belief=start / start.sum()))
    horizon, budgets = draw(st.integers(1, 3)), st.sampled_from([1, 0.3, 4, 0])
    budget = draw(budgets | st.lists(budgets, min_size=horizon, max_size=horizon))
    return pg.Problem(chosen, budget, draw(DISCOUNTS), horizon)


def spendable(problem):
    return np.minimum(problem.budget, sum(arm.costs.max() for arm in problem.arms))


def relaxed_value(problem, per_step):
    """The linear programme over how often each arm takes each action after each history."""
    gains, spends, flows, starts = [], [], [], []

    def add(arm, kernel, mass, step, parent):
        own = range(len(gains), len(gains) + arm.n_actions)
        flows.append({**dict.fromkeys(own, 1), **({} if parent is None else {parent: -1})})
        starts.append(parent is None)
        ending = problem.discount * arm.transitions @ arm.final_rewards
        rewards = arm.rewards + ending * (step + 1 == problem.horizon)
        gains.extend(problem.discount**step * rewards @ mass)
        spends.extend(np.outer(arm.costs * mass.sum(), np.eye(problem.horizon)[step]))
        for action, column in enumerate(own if step + 1 < problem.horizon else ()):
            for following in filter(np.any, mass @ kernel[action]):
                add(arm, kernel, following, step + 1, column)

    for arm in problem.arms:
        add(arm, joint_kernel(arm), arm.belief, 0, None)
    rows = [[row.get(column, 0) for column in range(len(gains))] for row in flows]
    weights = (
        np.eye(problem.horizon)
        if per_step
        else problem.discount ** np.arange(problem.horizon)[None]
    )
    limits = weights @ np.transpose(spends), (weights * spendable(problem)).sum(axis=1)
    return -linprog(-np.array(gains), *limits, rows, starts).fun


LIMITS = st.sampled_from([{}, {"max_points": 1}, {"max_points": 4}, {"time_limit": 0}])


@settings(max_examples=120)
@given(structured_problems(), st.booleans(), LIMITS, st.floats(5, 9))
def test_the_bound_holds_wherever_the_search_stops(problem, per_step, limit, power):
    kept_work(problem).clear()
    with mock.patch.object(SETTINGS, "work_limit", 10**power):
        bound = pg.lagrangian_bound(problem, "per-step" if per_step else "one", tol=1e-5, **limit)
    kept_work(problem).clear()
    exact = relaxed_value(problem, per_step)
    assert bound.lower - 1e-6 <= exact <= bound.upper + 1e-6
    prices = np.broadcast_to(bound.prices, problem.horizon)
    dual = sum(tree_value(arm, arm.belief, problem.discount, prices) for arm in problem.arms)
    assert (
        dual + spendable(problem) * problem.discount ** np.arange(problem.horizon) @ prices
        <= bound.upper
    )


@given(structured_problems(), st.booleans())
def test_the_bound_narrows_to_the_linear_programme(problem, per_step):
    bound = pg.lagrangian_bound(problem, "per-step" if per_step else "one")
    assert bound.converged
    assert bound.upper == pytest.approx(
        relaxed_value(problem, per_step), abs=1.01e-3 * problem.n_arms
    )


@given(SEEDS, TIMINGS, st.floats(0, 1))
def test_an_endless_value_in_blocks_is_that_of_a_long_horizon(seed, timing, price):
    arm = ageing(np.random.default_rng(seed), timing)[0]
    endless, long = (pg.arm_value(arm, 0.6, price, horizon=steps) for steps in (None, 60))
    assert (endless.converged, long.converged) == (True, True)
    assert max(endless.lower, long.lower) <= min(endless.upper, long.upper) + 1e-11


@given(SEEDS, TIMINGS)
def test_the_known_part_is_found_from_the_arrays(seed, timing):
    arm, ages = ageing(np.random.default_rng(seed), timing)
    labels = known_part(arm, arm.belief[None])
    assert np.array_equal(labels[:, None] == labels, ages[:, None] == ages)
    assert not known_part(arm, np.full((1, 14), 1 / 14)).any()  # the first age is unknown


def test_arms_in_proportion_get_one_solve_and_values_in_proportion():
    arm = ageing(np.random.default_rng(0), "next")[0]
    alike = [arm.replace(rewards=x * arm.rewards, costs=x * arm.costs) for x in (1, 0.37, 1e4)]
    problem = pg.Problem([*alike, arm.replace(costs=[0, 2])], 3, 0.9, 2)
    assert planning_basis(problem).groups.group_of.tolist() == [0, 0, 0, 1]
    values = values_at_price(problem, 0.2).at(np.tile(arm.belief, (1, 4, 1)))[0]
    for own, found in zip(problem.arms, values, strict=True):
        exact = tree_value(own, own.belief, 0.9, [0.2] * 2)
        assert (found - 0.2 * own.costs).max() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("agent", ["lp-update", "lagrangian", "myopic"])
@pytest.mark.parametrize("timing", ["current", "next"])
def test_the_control_variate_keeps_the_mean_of_arms_in_blocks(agent, timing):
    arm = ageing(np.random.default_rng(1), timing)[0]
    alike = [arm.replace(rewards=x * arm.rewards, costs=x * arm.costs) for x in (1, 1.5, 2)]
    result = pg.evaluate(pg.Problem(alike * 4, 4, 0.9, 10), agent, 600)
    luck = result.raw_returns - result.returns
    assert abs(luck.mean()) < 4 * luck.std() / np.sqrt(len(luck))
    assert result.returns.std() < result.raw_returns.std() / 2
    assert result.mean < result.upper_bound + 4 * result.stderr
    assert result.score > (90 if agent == "lp-update" else 50)


def test_a_belief_over_several_blocks_is_valued_as_if_the_block_were_told():
    arm, ages = ageing(np.random.default_rng(2), "next")
    look_up = functools.partial(values_at_price(pg.Problem([arm], 1, 0.9, 4), 0.1).at)
    parts = np.array([(ages == age) / 14 for age in range(7)])[:, None]
    assert look_up(parts.sum(axis=0, keepdims=True))[0] == pytest.approx(look_up(parts).sum(axis=0))


def test_an_arm_too_dense_for_a_graph_keeps_a_valid_interval(monkeypatch):
    arm = random_arm(np.random.default_rng(3), 14, 2, 3)
    problem = pg.Problem([arm] * 2, 1, 0.9, 3)
    monkeypatch.setattr(SETTINGS, "max_first_entries", 10)
    value = pg.arm_value(arm, 0.9, 0.3, horizon=3)
    truth = tree_value(arm, arm.belief, 0.9, [0.3] * 3)
    assert value.lower <= truth < value.upper - 0.01
    with mock.patch(f"{score_scale.__module__}.optimal_value", side_effect=TooLarge(problem, "")):
        stick = score_scale(problem)
    assert stick.passive < stick.upper - stick.width <= relaxed_value(problem, True) <= stick.upper
    assert pg.evaluate(problem, "lp-update", 50).mean > stick.passive
    assert stick.method == "per-step prices, with the densest arms' states revealed"
    for result in (value, pg.lagrangian_bound(problem), stick.notes):
        assert "see their states" in repr(result)


@pytest.mark.slow
def test_results_do_not_depend_on_the_threads(monkeypatch):
    found = []
    for threads in (1, 2):
        monkeypatch.setattr("pormab_gym._jit.threads.thread_count", lambda threads=threads: threads)
        problem = pg.make_problem(arms=40, states=4, horizon=20)
        kept_work(problem).clear()
        result = pg.evaluate(problem, "lp-update", 5)
        found.append((result.upper_bound, result.returns.tolist()))
    assert found[0] == found[1]


@pytest.mark.parametrize("limit", [-1, float("nan"), "soon"])
def test_a_time_limit_must_be_seconds(limit):
    with pytest.raises(pg.PormabError, match="time_limit"):
        pg.lagrangian_bound(pg.make_problem(), time_limit=limit)
    with pytest.raises(pg.PormabError, match="time_limit"):
        pg.arm_value(pg.make_problem().arms[0], 0.9, time_limit=limit)


def test_a_longer_time_limit_gives_a_narrower_bound(monkeypatch):
    """On a clock that ticks each time it is read, so that nothing is timed."""
    problem, widths = pg.make_problem(arms=6, states=4, horizon=12), []
    for limit in (0, 3):
        monkeypatch.setattr(work_limit, "clock", iter(np.arange(10**6) / 100).__next__)
        bound = pg.lagrangian_bound(problem, tol=0, time_limit=limit)
        widths.append(bound.upper - bound.lower)
    assert 0 < widths[1] < widths[0] / 20


def test_a_huge_number_hides_no_difference_between_the_others():
    def arm(reward, cost, penalty):
        return pg.Arm(
            np.ones((3, 1, 1)), np.ones((3, 1, 1)), [[0], [reward], [penalty]], [0, cost, 1]
        )

    bound = pg.lagrangian_bound(pg.Problem([arm(1, 1e-12, 1), arm(1, 4e-11, 1)], 2e-12, 0.9, 5))
    assert bound.lower <= (1 + 1 / 40) * (1 - 0.9**5) / 0.1 <= bound.upper < 4.3
    problem = pg.Problem([arm(0.01, 1, -1e12), arm(0.02, 1, -1e12)], 1)
    assert planning_basis(problem).groups.group_of.tolist() == [0, 1]


def test_observed_arms_keep_to_a_limit_too():
    ring = np.roll(np.eye(30), 1, 1)
    arm = observed_arm([ring, ring.T], np.random.default_rng(0).random((2, 30)))
    problem = pg.Problem([arm] * 2, 0.1, 0.999)
    quick, full = (pg.lagrangian_bound(problem, infinite=True, time_limit=t) for t in (0, None))
    assert (quick.converged, full.converged) == (False, True)
    assert quick.lower <= full.lower <= full.upper <= quick.upper


@pytest.mark.parametrize("infinite", [False, True])
def test_the_plotted_curve_is_a_bound_at_each_price(infinite):
    problem = pg.make_problem(arms=3, types=1, budget=1, discount=0.7)
    prices, uppers = bound_curve(problem, infinite)
    for price, upper in zip(prices[::10], uppers[::10], strict=True):
        value = pg.arm_value(problem.arms[0], 0.7, price)
        assert 0 <= upper - 3 * value.lower - price / 0.3 < 0.1


@settings(max_examples=20)
@given(structured_problems(), st.booleans())
def test_bounds_that_share_their_graphs_are_those_of_each_budget(problem, per_step):
    problems = [problem.replace(budget=budget) for budget in (2, 0, 0.5, 100)]
    for own, bound in zip(
        problems, bounds_by_budget(problems, per_step, 1e-3, np.inf, None), strict=True
    ):
        assert bound.lower - 1e-6 <= relaxed_value(own, per_step) <= bound.upper + 1e-6
        assert bound.converged


def test_one_budget_does_not_use_up_the_points_of_the_next():
    problems = [pg.make_problem(arms=3, horizon=20, budget=budget) for budget in (0.3, 2.4)]
    shared = bounds_by_budget(problems, False, 1e-4, 30, None)[1]
    alone = pg.lagrangian_bound(problems[1], tol=1e-4, max_points=30)
    assert shared.upper - shared.lower < 2 * (alone.upper - alone.lower)


def responder():
    """To calls, to visits or to neither: only trying tells."""
    patient = pg.make_problem(arms=1, noise=0.3).arms[0]
    acts_as = [0, 2, 2], [0, 0, 2], [0, 0, 0]
    moves = [block_diag(*patient.transitions[actions]) for actions in np.transpose(acts_as)]
    return pg.Arm(moves, np.tile(patient.signals, (1, 3, 1)), np.tile([0, 0.5, 1], (3, 3)))


def test_a_search_without_room_for_nodes_soon_ends():
    with mock.patch.object(Search, "refine", autospec=True, side_effect=Search.refine) as refine:
        assert not pg.arm_value(responder(), 0.99, 0.3, horizon=60, max_points=200).converged
    assert refine.call_count < 25


def test_sharpened_beliefs_keep_a_hidden_kind_hidden(monkeypatch):
    monkeypatch.setattr(SETTINGS, "work_limit", 5e8)
    solve = functools.partial(pg.arm_value, responder(), 0.99, 0.3, horizon=60)
    found = solve()
    monkeypatch.setattr(SETTINGS, "sharpened_share", 0)
    without = solve()
    assert without.lower <= found.upper < without.upper - (without.upper - without.lower) / 10


@given(structured_problems())
def test_the_best_repetition_is_that_of_a_linear_programme(problem):
    gains, costs, weights = [], [], problem.discount ** np.arange(problem.horizon)
    for arm in problem.arms:
        for moves, rewards in zip(arm.transitions, arm.rewards, strict=True):
            later = [np.linalg.matrix_power(moves, n) @ rewards for n in range(problem.horizon)]
            ending = np.linalg.matrix_power(problem.discount * moves, problem.horizon)
            gains.append((weights @ later + ending @ arm.final_rewards) @ arm.belief)
        costs.extend(arm.costs)
    one_each = block_diag(*(np.ones(arm.n_actions) for arm in problem.arms))
    best = linprog(
        -np.array(gains), [costs], [np.min(problem.budget)], one_each, [1] * problem.n_arms
    )
    assert best_repetition(problem, Horizon.of(problem))[1] == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.slow
def test_a_score_falls_back_on_one_price_where_steps_are_too_many(monkeypatch):
    problem = pg.make_problem(arms=5, discount=1, horizon=300)
    exact = pg.lagrangian_bound(problem)
    monkeypatch.setattr(SETTINGS, "work_limit", 3e8)
    stick = score_scale(problem)
    assert stick.method == "one price"
    assert "uses a single price" in stick.notes[0]
    assert stick.upper - stick.width <= exact.upper
    assert exact.lower <= stick.upper
    assert stick.points(stick.width) < 2
