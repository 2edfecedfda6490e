import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import eye, kron

import pormab_gym as pg

from support import feasible_actions, total_cost


def priced(costs, budget):
    """A problem that has nothing but costs."""
    arms = [
        pg.Arm(np.ones((len(c), 1, 1)), np.ones((len(c), 1, 1)), np.zeros((len(c), 1)), c)
        for c in costs
    ]
    return pg.Problem(arms, budget)


def worth(values, actions):
    return values[np.arange(len(values)), list(actions)].sum()


def milp_optimum(costs, values, budget):
    arms, actions = values.shape
    one_each = LinearConstraint(kron(eye(arms), np.ones((1, actions))), 1, 1)
    fits = LinearConstraint(costs.reshape(1, -1), ub=budget)
    options = {"mip_rel_gap": 0}
    found = milp(
        -values.ravel(),
        constraints=[one_each, fits],
        integrality=1,
        bounds=Bounds(0, 1),
        options=options,
    )
    return -found.fun


@settings(max_examples=400)
@given(st.integers(0, 2**32), st.sampled_from(["whole", "real"]), st.booleans())
def test_equals_brute_force(seed, kind, ties):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 5, rng.integers(1, 7))
    draw = (lambda n: rng.integers(0, 6, n)) if kind == "whole" else (lambda n: rng.random(n) * 5)
    problem = priced([[0, *draw(size - 1)] for size in sizes], rng.integers(0, 24) / 2)
    shape = (len(sizes), sizes.max())
    values = rng.integers(-2, 5, shape) * 1.0 if ties else rng.normal(size=shape)
    for arm, model in enumerate(problem.arms):
        values[arm, : model.n_actions] += model.costs
        values[arm, model.n_actions :] = rng.choice([np.nan, 1e9])
    chosen = pg.knapsack(problem, values, rng)
    assert total_cost(problem, chosen) <= problem.budget + 1e-9
    best = max(worth(values, joint) for joint in feasible_actions(problem))
    assert worth(values, chosen) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_many_arms_with_whole_costs_equal_a_dynamic_programme(seed):
    rng = np.random.default_rng(seed)
    arms, dearest = 300, [3, 7, 40][seed % 3]
    costs = np.c_[np.zeros(arms, int), rng.integers(2, dearest + 1, (arms, 3))]
    values = costs + rng.normal(size=costs.shape) * [1, 1e-3, 0, 0.1][seed % 4]
    budget = int(rng.integers(1, arms * dearest // 3))
    best = np.zeros(budget + 1)
    for cost, value in zip(costs, values, strict=True):
        shifted = [np.r_[np.full(c, -np.inf), best][: budget + 1] for c in cost]
        best = (np.array(shifted) + value[:, None]).max(axis=0)
    problem = priced(costs, budget)
    chosen = pg.knapsack(problem, values, rng)
    assert total_cost(problem, chosen) <= budget
    assert worth(values, chosen) == pytest.approx(best[-1], abs=1e-8)


@pytest.mark.parametrize("arms", [25, 400])
def test_real_costs_against_an_integer_programme(arms):
    rng = np.random.default_rng(arms)
    costs = np.c_[np.zeros(arms), rng.random((arms, 2)) * 3]
    values = costs * rng.uniform(0.8, 1.2, costs.shape)
    problem = priced(costs, arms * 0.4)
    chosen = pg.knapsack(problem, values, rng)
    assert total_cost(problem, chosen) <= problem.budget + 1e-9
    shortfall = milp_optimum(costs, values, problem.budget) - worth(values, chosen)
    assert shortfall <= (1e-6 if arms == 25 else values.max())


def test_a_hard_large_instance_ends_within_one_arm_of_the_budget():
    rng = np.random.default_rng(0)
    costs = np.c_[np.zeros(2000), 1 + rng.random(2000)]  # subset sum: every change loses nothing
    chosen = pg.knapsack(priced(costs, 700), costs, rng)
    assert 698 < worth(costs, chosen) <= 700 * (1 + 1e-9)


@pytest.mark.parametrize("message", [0.013, 0.0125, np.pi / 250])
def test_cheap_actions_use_up_what_dear_ones_leave(message):
    rng, costs = np.random.default_rng(0), np.array([0, message, 25])
    values = np.c_[np.zeros(1000), rng.uniform(0, 4e-4, 1000), rng.uniform(0, 1, 1000)]
    chosen = pg.knapsack(priced([costs] * 1000, 2520), values, 0)
    assert np.bincount(chosen).tolist() == [0, 900, 100]
    assert worth(values, chosen) >= milp_optimum(np.tile(costs, (1000, 1)), values, 2520) - 1e-6


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.integers(1, 400), st.integers(0, 9), st.floats(0, 1))
def test_no_arm_is_left_a_better_action_that_fits(seed, arms, decimals, share):
    rng = np.random.default_rng(seed)
    kinds = np.c_[np.zeros(3), (10 ** rng.uniform(-3, 2, (3, 3))).round(decimals)]
    costs = kinds[rng.integers(3, size=arms)]
    values = costs * rng.uniform(rng.choice([-1, 0.5, 0.999]), 1, costs.shape)
    values[:, 1:][rng.random((arms, 3)) < 0.1] = -np.inf
    problem = priced(costs, share * costs.max(axis=1).sum() / 2)
    chosen = np.arange(arms), pg.knapsack(problem, values, rng)
    slack = problem.budget - costs[chosen].sum()
    assert slack >= -1e-9 * problem.budget
    fits = costs - costs[chosen][:, None] <= slack
    assert not (fits & (values > values[chosen][:, None])).any()


@pytest.mark.parametrize(("costs", "budget"), [([0, 1], 2), ([0, 2, 3], 7), ([0, np.pi], 7)])
def test_ties_favour_no_position(costs, budget):
    values = np.tile(costs, (20_000, 5, 1))
    spend = np.take(costs, pg.knapsack(priced([costs] * 5, budget), values, 0))
    stderr = spend.std() / np.sqrt(len(spend))
    assert np.abs(spend.mean(axis=0) - spend.mean()).max() < 4 * stderr


def test_nothing_is_spent_for_no_gain():
    assert not pg.knapsack(priced([[0, 1, 2]] * 4, 3), np.ones((4, 3))).any()


def test_rounding_does_not_waste_the_budget():
    assert pg.knapsack(priced([[0, 0.1], [0, 0.2]], 0.3), [[0, 1], [0, 1]]).tolist() == [1, 1]


def test_minus_infinity_forbids_and_nan_is_refused():
    problem = priced([[0, 1, 2]] * 2, 4)
    assert pg.knapsack(problem, [[0, 1, -np.inf], [0, -np.inf, 5]]).tolist() == [1, 2]
    with pytest.raises(pg.PormabError, match=r"arm 1, action 2\] is nan"):
        pg.knapsack(problem, [[0, 1, 2], [0, 1, np.nan]])
    with pytest.raises(pg.PormabError, match=r"\(2, 3\)"):
        pg.knapsack(problem, [0, 1, 2])
