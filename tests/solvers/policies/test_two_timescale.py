import pytest

import pormab_gym as pg

from support import tiny


@pytest.mark.parametrize("infinite", [False, True])
@pytest.mark.parametrize("start", [0, 1000])
@pytest.mark.parametrize("family", ["Outreach", "Cycling"])
def test_two_timescales_reach_the_default_search(family, start, infinite):
    problem = pg.make_problem(f"PORMAB-{family}-v0", arms=5)
    bound = pg.lagrangian_bound(problem, infinite=infinite)
    trace = pg.two_timescale(problem, price=start, infinite=infinite)
    assert trace.converged
    assert trace.prices[0] == start
    assert trace.upper >= bound.lower
    assert (trace.upper, trace.estimate) == pytest.approx((bound.upper,) * 2, rel=1e-3)


@pytest.mark.parametrize("start", [0, 100])
def test_two_timescales_over_rollouts_find_the_price(start):
    problem = pg.make_problem(arms=4, budget=1, discount=0.8, horizon=30)
    trace = pg.two_timescale(problem, "rollout", start)
    assert trace.upper == pytest.approx(pg.lagrangian_bound(problem).upper, rel=2e-3)


def test_two_timescales_stop_at_price_0_when_the_budget_is_slack():
    trace = pg.two_timescale(tiny("slack-budget"), price=5)
    assert (trace.price, trace.converged) == (0, True)
