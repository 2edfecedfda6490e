"""Each planner must be at least as good as it should be. test_planners.py tests them from above."""

import re

import numpy as np
import pytest

import pormab_gym as pg
from pormab_gym.evaluation import runner

from support import PLANNERS, ROOT, TINY_VALUES, observed_arm, random_arm, tiny

pytestmark = pytest.mark.filterwarnings("ignore:whittle may act poorly")

# These plan to the horizon with point-based values.
POINT_BASED = [
    "lagrangian",
    "lagrangian-knapsack",
    "lp-update",
    "tree-search",
    "thompson",
    "certainty-equivalent",
]


def test_random_earns_the_mean_over_the_arms():
    arms = [observed_arm(np.ones((2, 1, 1)), [[0], [reward]]) for reward in (1, 2, 9)]
    result = pg.evaluate(pg.Problem(arms, 1, 1.0, 5), "random", 1000)
    assert result.mean == pytest.approx(5 * 4, abs=4 * result.stderr)


@pytest.fixture(scope="module")
def channels():
    """Equal, positively correlated channels, of which the likeliest to be good is best to use."""
    transitions = [[[0.9, 0.1], [0.2, 0.8]]] * 2
    signals = [[[1, 0], [1, 0]], [[1, 0], [0, 1]]]
    arms = [
        pg.Arm(
            transitions, signals, [[0, 0], [0, 1]], belief=[1 - good, good], signal_from="current"
        )
        for good in (0.3, 0.5, 0.4)
    ]
    problem = pg.Problem(arms, 1, 0.9, 6)
    likeliest = pg.evaluate(problem, lambda b: np.eye(3, dtype=int)[b[:, 1].argmax()], 300)
    assert likeliest.mean == pytest.approx(pg.optimal_value(problem), abs=4 * likeliest.stderr)
    return likeliest


@pytest.mark.parametrize("name", sorted(set(PLANNERS) - {"passive", "random", "open-loop"}))
def test_planners_use_signals_as_the_optimal_rule_does(name, channels):
    # Ignoring the signals loses a sixth. Only the sampling planners may lose anything.
    share = 0.97 if name in ("rollout", "lookahead") else 0.999
    assert pg.evaluate(channels.problem, name, 300).mean >= share * channels.mean


@pytest.mark.parametrize("name", sorted(set(PLANNERS) - {"passive", "random"}))
def test_planners_invest_for_as_long_as_they_can_see_the_payoff(name):
    # The first arm pays 1 at once. The second pays 3 two steps after each action, and its state is
    # the last two actions.
    quick = observed_arm(np.ones((2, 1, 1)), [[0], [1]])
    transitions = [np.eye(4)[[2 * (state % 2) + action for state in range(4)]] for action in (0, 1)]
    slow = observed_arm(transitions, [[0, 0, 3, 3]] * 2, belief=np.eye(4)[0])
    problem, weights = pg.Problem([quick, slow], 1, 0.9, 6), 0.9 ** np.arange(6)
    if name in ("greedy", "knapsack", "myopic"):  # They never see the payoff.
        rewards = [1, 1, 1, 1, 1, 1]
    elif name == "whittle":  # It does not know that the last two investments come too late.
        rewards = [0, 0, 3, 3, 3, 3]
    else:
        rewards = [0, 0, 3, 3, 4, 4]
    assert pg.evaluate(problem, name, 2).raw_returns == pytest.approx(weights @ rewards)


@pytest.mark.parametrize("name", POINT_BASED)
def test_point_based_planners_are_optimal_if_the_budget_never_binds(name):
    values, result = TINY_VALUES["slack-budget"], pg.evaluate(tiny("slack-budget"), name, 200)
    pruning = 0.005 * (values["optimum"] - values["passive"])
    assert result.mean >= values["optimum"] - pruning - 4 * result.stderr


def test_the_window_of_lp_update_gains_over_the_planned_prices():
    problem = pg.make_problem("PORMAB-Cycling-v0", arms=30, horizon=30)
    corrected, planned = (
        pg.evaluate(problem, pg.make_agent("lp-update", problem, window=window, softness=1), 200)
        for window in (20, 0)
    )
    assert corrected.interval[0] > planned.interval[1]


def test_myopic_is_the_planner_that_the_docs_give_to_copy(monkeypatch):
    page = (ROOT / "docs" / "agents.md").read_text("utf-8")
    names = {"np": np, "pg": pg}
    exec(re.search(r"(?ms)^class OneStepAhead.*?(?=^\S)", page)[0], names)
    rng = np.random.default_rng(0)
    arms = [random_arm(rng), random_arm(rng, 2, 2), random_arm(rng, 4)]
    arms = [arm.replace(final_rewards=3 * rng.random(arm.n_states)) for arm in arms]
    problem = pg.Problem(arms, [2, 1, 3, 2], 0.9, 4)
    copied = pg.evaluate(problem, names["OneStepAhead"](problem), 50)
    assert copied.returns == pytest.approx(pg.evaluate(problem, "myopic", 50).returns)

    tied = pg.Problem(arms[:1] * 3, 1, 0.9, 4)
    whole = pg.evaluate(tied, names["OneStepAhead"](tied), 20)
    monkeypatch.setattr(runner, "_MAX_BATCH_ENTRIES", 7 * 9)
    in_batches = pg.evaluate(tied, names["OneStepAhead"](tied), 20)
    assert in_batches.returns.tolist() == whole.returns.tolist()
