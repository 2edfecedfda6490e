"""What is proven must hold in exact arithmetic, over the inputs' whole range."""

from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pormab_gym as pg
from pormab_gym.solvers.horizon import Horizon
from pormab_gym.solvers.scoring.optimal import TooLarge
from pormab_gym.solvers.scoring.score_scale import score_scale

import exactly
from exactly import SCALES, UNITS, ExactArm, fractions, wide_arms, wide_problems
from support import DISCOUNTS, arms, observed_arm, tiny

BELOW_1 = DISCOUNTS.filter(lambda discount: discount < 1)


def test_a_discount_near_1_does_not_cancel():
    arm = pg.Arm([[[1]], [[1]]], [[[1]], [[1]]], [[0], [1]])
    for prices in ("one", "per-step"):
        bound = pg.lagrangian_bound(pg.Problem([arm] * 2, 1, 1 - 7.5e-9, 2), prices)
        assert bound.lower <= 1.9999999925 <= bound.upper


@given(DISCOUNTS, st.integers(1, 300))
def test_the_discounted_length_is_right_to_rounding(discount, steps):
    exact = steps if discount == 1 else (1 - Fraction(discount) ** steps) / (1 - Fraction(discount))
    assert Horizon(discount, steps).length == pytest.approx(float(exact), rel=1e-15)


@st.composite
def contests(draw):
    """Ordinary numbers, whose margin is narrow, and a budget that binds."""
    arm = draw(arms(most_states=2, most_actions=2))
    arm = arm.replace(rewards=arm.rewards + np.c_[[0, 3]], costs=[0, 1])
    return pg.Problem([arm] * 2, 1, draw(DISCOUNTS), draw(st.integers(2, 3)))


@settings(max_examples=200)
@example(pg.Problem([observed_arm(np.ones((2, 1, 1)), [[0], [1e20]])] * 2, 5e-324, 1, 2))
@given(st.one_of(wide_problems(), contests()))
def test_the_bounds_hold(problem):
    relaxed, best = exactly.one_price_relaxation(problem), exactly.optimum(problem)
    one, steps = (pg.lagrangian_bound(problem, prices) for prices in ("one", "per-step"))
    assert one.lower <= relaxed <= one.upper
    assert steps.lower <= relaxed
    for bound in (one, steps):
        prices = fractions(np.broadcast_to(bound.prices, problem.horizon))
        assert bound.lower <= exactly.dual(problem, prices)[0] <= bound.upper
        assert best <= bound.upper
    with mock.patch(f"{score_scale.__module__}.optimal_value", side_effect=TooLarge(problem, "")):
        assert best <= score_scale.__wrapped__(problem).upper  # as for a problem of real size
    stick = score_scale(problem)
    assert stick.upper - 2 * stick.width <= best <= stick.upper
    assert abs(pg.optimal_value(problem) - best) <= stick.rounding


@given(st.data(), SCALES, DISCOUNTS, st.integers(1, 4), st.floats(-2, 2), st.sampled_from([1, 500]))
def test_one_arms_values_hold(data, unit, discount, steps, price, points):
    arm, price = data.draw(wide_arms(unit)), price * unit
    truth = ExactArm(arm).best(Fraction(discount), [Fraction(price)] * steps)[0]
    interval = pg.arm_value(arm, discount, price, horizon=steps, tol=0, max_points=points)
    assert interval.lower <= truth <= interval.upper
    rounding = 1e-13 * steps * (np.abs(arm.rewards).max() + abs(price) * 3) + 1e-300
    for solve in (pg.exact_values, pg.pbvi):
        found = solve(arm, discount, price, horizon=steps)
        assert (
            -rounding <= truth - Fraction(found.value(arm.belief)) <= found.error_bound + rounding
        )


def seen(arm):
    return observed_arm(arm.transitions, arm.rewards, costs=arm.costs, belief=arm.belief)


@given(st.data(), UNITS, BELOW_1, st.floats(0, 3))
def test_endless_values_hold(data, units, discount, budget):
    arm = seen(data.draw(wide_arms(*units)))
    model, problem = ExactArm(arm), pg.Problem([arm], budget * units[1], discount)
    bound, exact = pg.lagrangian_bound(problem, infinite=True), Fraction(discount)
    price = Fraction(bound.prices[0])
    truth = (model.observed_scores(exact, price) @ model.belief).max()
    assert bound.lower <= truth + price * Fraction(problem.budget) / (1 - exact) <= bound.upper
    interval = pg.arm_value(arm, discount, bound.prices[0])
    assert interval.lower <= truth <= interval.upper


@given(st.data(), SCALES, BELOW_1)
def test_the_passive_value_is_exact_at_any_discount(data, unit, discount):
    arm = data.draw(wide_arms(unit))
    model, problem = ExactArm(arm), pg.Problem([arm], 1, discount, 10**9)
    truth = model.belief @ model.endless(Fraction(discount), [0] * arm.n_states, model.rewards)
    slack = 1e-12 * np.abs(arm.rewards[0]).max() / (1 - discount) + 1e-300
    assert abs(pg.passive_value(problem, infinite=True) - truth) <= slack
    steady = problem.replace(arms=[arm.replace(rewards=np.ones_like(arm.rewards))], discount=1)
    assert pg.passive_value(steady) == pytest.approx(10**9, rel=1e-12)


@given(st.data(), UNITS, DISCOUNTS.map(lambda discount: min(discount, 0.99999)))
def test_an_index_is_where_the_exact_policy_changes(data, units, discount):
    arm, cost_unit = data.draw(wide_arms(max(units[0], 1e-200))), max(units[1], 1e-300)
    arm = observed_arm(arm.transitions[:2], arm.rewards[:2], costs=[0, cost_unit])
    model, indices = ExactArm(arm), pg.whittle_indices(arm, np.eye(arm.n_states), discount)[:, 0]
    for state, index in enumerate(fractions(indices)):
        near = (abs(index) + Fraction(np.ptp(arm.rewards)) / Fraction(cost_unit)) / 10**4
        below, above = (model.observed_scores(Fraction(discount), index + s) for s in (-near, near))
        assert below[1, state] >= below[0, state]
        assert above[1, state] <= above[0, state]


def test_what_rounding_would_decide_is_refused_or_warned_of():
    arm = observed_arm(np.ones((2, 1, 1)), [[0], [1]])
    with pytest.raises(pg.PormabError, match="rounding would decide the indices"):
        pg.whittle_indices(arm, [1], 1 - 1e-12)  # 1 is right, and rounding gave infinity
    with pytest.warns(UserWarning, match="rounding can spoil"):
        assert pg.whittle_indices(arm, [1], 1 - 1e-7).tolist() == [[1]]
    problem = pg.Problem([arm] * 2, 1, 1 - 1e-12, 3)
    assert pg.evaluate(problem, "whittle", 2).score == pytest.approx(100)
    with pytest.raises(pg.PormabError, match="costs and the budget in a smaller unit"):
        pg.lagrangian_bound(pg.Problem([arm.replace(costs=[0, 1e-310])], 0))


@pytest.mark.parametrize("unit", [2.0**-700, 2.0**300])
@pytest.mark.slow
def test_the_rewards_unit_changes_no_score(unit):
    problem = tiny("three-arms")
    scaled = problem.replace(arms=[arm.replace(rewards=unit * arm.rewards) for arm in problem.arms])
    plain, other = (pg.evaluate(p, "myopic", reduce_variance=False) for p in (problem, scaled))
    assert other.score_interval == pytest.approx(plain.score_interval)
